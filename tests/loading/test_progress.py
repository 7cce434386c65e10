import time

from prefdiff_spark._cli import progress
from prefdiff_spark._loading.result import Result


def test_a_log_file_gets_lines_of_progress(sqlite, load, night, monkeypatch):
    batches = Result.batches

    def slowly(result, table):
        for batch in batches(result, table):
            yield batch
            time.sleep(0.1)

    monkeypatch.setattr(Result, "batches", slowly)
    monkeypatch.setattr(progress, "QUIET_SECONDS", 0.01)
    assert "Loading: 6 of 8 rows done" in load(night(1), sqlite).err
