"""The tutorial's commands, as its reader types them, against the output that it shows."""

import os
import re
import sqlite3
import subprocess
import sys
from contextlib import closing
from pathlib import Path

import pandas as pd
import pytest

from tests.conftest import ROOT

PAGE = (ROOT / "docs/tutorial.md").read_text()
STEPS = re.findall(r"```(sh|sql)\n(.*?)```\n\n```text\n(.*?)```", PAGE, re.DOTALL)


def shell(commands, folder):
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    done = subprocess.run(
        ["bash", "-ec", commands],
        cwd=folder,
        env=os.environ | {"PATH": path},
        capture_output=True,
        text=True,
        check=False,
    )
    assert done.returncode == 0, done.stderr
    return [line.split() for line in done.stdout.splitlines()]


def query(statement, folder):
    with closing(sqlite3.connect(folder / "out/shop.db")) as database:
        rows = database.execute(statement)
        return [[column[0] for column in rows.description], *([*map(str, row)] for row in rows)]


@pytest.mark.slow
def test_each_step_gives_what_the_page_shows(tmp_path):
    (tmp_path / "conf").symlink_to(ROOT / "conf")
    assert len(STEPS) == PAGE.count("```sh") + PAGE.count("```sql") == 7
    for language, commands, shown in STEPS:
        found = (shell if language == "sh" else query)(commands, tmp_path)
        without_timing = [line for line in found if line[:1] not in (["Written"], ["Loaded"])]
        assert without_timing == [line.split() for line in shown.splitlines()]

    lists = pd.read_parquet(tmp_path / "out/lists/recommendations")
    lists = lists.merge(pd.read_csv(tmp_path / "out/catalogue.csv"), left_on="item", right_on="sku")
    assert len(lists) == 5000 and lists.groupby(["user", "brand"]).size().max() == 3
    assert not lists["item"].isin(pd.read_csv(tmp_path / "out/discontinued.csv")["sku"]).any()

    (line,) = re.findall(r"```cron\n.*? && (.*)\n```", PAGE)
    nightly = shell(line.replace(".venv/bin/", "").replace(r"\%", "%"), tmp_path)
    assert nightly[-1][0] == "Loaded"
