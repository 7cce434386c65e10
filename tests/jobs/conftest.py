import json
from dataclasses import dataclass
from pathlib import Path

import pandas as pd
import pytest

from prefdiff_spark._cli import main, session


@dataclass
class Outcome:
    status: int
    out: str
    err: str
    folder: Path

    @property
    def manifest(self):
        return json.loads((self.folder / "_manifest.json").read_text())

    def table(self, name):
        assert self.status == 0, self.err
        return pd.read_parquet(self.folder / name)


@pytest.fixture
def job(spark, tmp_path, capsys, monkeypatch):
    """Run a job in this process, on the suite's session."""
    monkeypatch.setattr(session, "start", lambda settings, cleanup: spark)
    monkeypatch.setattr(main, "prepare_executors", lambda spark, packages: None)

    def run(name, *flags, output=tmp_path / "result"):
        status = main.main([name, *map(str, flags), "--output", str(output)])
        return Outcome(status, *capsys.readouterr(), output)

    return run


def rows(folder, name="recommendations"):
    table = pd.read_parquet(folder / name)
    return table.sort_values([table.columns[0], "rank"], ignore_index=True)
