"""Jobs inside someone else's Python process."""

import runpy
import sys

import pytest

from prefdiff_spark._cli import main
from tests.conftest import ROOT


def test_a_job_leaves_a_running_session_as_it_was(spark, tmp_path, monkeypatch):
    (tmp_path / "links.csv").write_text("user,item\na,x\nb,x\nb,y\n")
    flags = ["--input", tmp_path / "links.csv", "--output", tmp_path / "out", "--method", "nbi"]
    monkeypatch.setattr(sys, "argv", ["similar.py", "--engine", "join", *map(str, flags)])
    monkeypatch.setattr(sys, "path", [*sys.path])
    before = spark.sql("set").collect()
    runpy.run_path(str(ROOT / "jobs/similar.py"), run_name="__main__")  # and raises no SystemExit
    assert spark.read.parquet(str(tmp_path / "out/similar")).count() == 2
    assert spark.sql("set").collect() == before


@pytest.mark.parametrize("name", ["recommend", "similar", "evaluate", "study"])
def test_a_failed_job_exits_with_its_status(name, monkeypatch):
    monkeypatch.setattr(sys, "argv", [name, "--no-such-flag"])
    monkeypatch.setattr(sys, "path", [*sys.path])
    with pytest.raises(SystemExit) as stopped:
        runpy.run_path(str(ROOT / f"jobs/{name}.py"), run_name="__main__")
    assert stopped.value.code == 2


def test_under_connect_a_job_points_to_the_library(tmp_path, monkeypatch, capsys):
    monkeypatch.setenv("SPARK_REMOTE", "sc://127.0.0.1")
    assert main.main(["recommend", "--input", "links", "--output", str(tmp_path / "out")]) == 2
    assert "prefdiff_spark.Graph" in capsys.readouterr().err
