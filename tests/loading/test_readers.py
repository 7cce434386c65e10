"""What a reader sees while loads run, wait for each other, and are killed."""

import signal
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, contextmanager
from threading import Event

import pytest

from prefdiff_spark._loading import database
from tests.conftest import ROOT
from tests.loading.conftest import STATE, whole

# More than SQLite's cache holds, so that uncommitted pages reach the disk.
LARGE = {"users": 2400, "top": 50}
LARGE_ROWS = 120_000


@contextmanager
def reader(shop):
    """Keeps asking, and yields the states it has seen. Waiting a second for a lock is an error."""
    seen, started, done = set(), Event(), Event()

    def ask():
        with closing(shop.connect()) as connection:
            connection.execute(
                "PRAGMA busy_timeout = 1000" if shop.is_sqlite else "SET lock_timeout = '1s'"
            )
            while True:
                is_last = done.wait(0.005)
                seen.add(connection.execute(STATE).fetchall()[0])
                started.set()
                if is_last:
                    return

    with ThreadPoolExecutor(1) as thread:
        asking = thread.submit(ask)
        try:
            assert started.wait(30)
            yield seen
        finally:
            done.set()
            asking.result()


@contextmanager
def long_reader(shop):
    with closing(shop.connect()) as connection:
        connection.execute("BEGIN" if shop.is_sqlite else "BEGIN ISOLATION LEVEL REPEATABLE READ")
        connection.execute(STATE).fetchall()
        yield connection


@contextmanager
def load_paused(moment, folder, shop):
    command = [sys.executable, "-m", "tests.loading.victim", moment]
    command += ["--input", folder, "--to", shop.url]
    pipes = dict.fromkeys(["stdin", "stdout", "stderr"], subprocess.PIPE)
    with subprocess.Popen(command, cwd=ROOT, text=True, **pipes) as process:
        try:
            assert process.stdout.readline().strip() == moment, process.stderr.read()
            yield process
        finally:
            process.kill()


def wait_for_log(caplog, words):
    deadline = time.monotonic() + 30
    while words not in caplog.text:
        assert time.monotonic() < deadline, caplog.text
        time.sleep(0.01)


@pytest.mark.long
@pytest.mark.parametrize("moment", ["middle", "before the commit", "after the commit"])
def test_a_kill_loses_nothing_and_blocks_no_retry(shop, load, night, moment):
    load(night(1), shop)
    survivor = whole(2, LARGE_ROWS) if moment == "after the commit" else whole(1)
    with reader(shop) as seen:
        with load_paused(moment, night(2, **LARGE), shop):
            assert shop.state() == survivor
        assert shop.state() == survivor
        load(night(3), shop)
    assert {whole(1), whole(3)} <= seen <= {whole(1), survivor, whole(3)}


@pytest.mark.long
def test_a_kill_that_races_the_commit(shop, load, night):
    load(night(1), shop)
    with reader(shop) as seen:
        with load_paused("before the commit", night(2, **LARGE), shop) as process:
            print(file=process.stdin, flush=True)
            time.sleep(0.001)
        load(night(3), shop)
    assert {whole(1), whole(3)} <= seen <= {whole(1), whole(2, LARGE_ROWS), whole(3)}


@pytest.mark.long
def test_a_scheduler_may_stop_a_load(shop, load, night):
    load(night(1), shop)
    with load_paused("middle", night(2), shop) as process:
        process.send_signal(signal.SIGTERM)
        assert process.wait(30) == 1
        assert "Stopped by SIGTERM. The tables hold" in process.stderr.read()
    assert shop.state() == whole(1)


@pytest.mark.long
@pytest.mark.parametrize("is_first", [True, False])
def test_a_second_load_waits_for_the_first(shop, load, night, caplog, is_first):
    if not is_first:
        load(night(1), shop)
    if not shop.is_sqlite:
        shop.url += "?options=-cdefault_transaction_isolation%3Dserializable"
    with ThreadPoolExecutor(1) as thread, load_paused("middle", night(2), shop) as first:
        second = thread.submit(load, night(3), shop)
        wait_for_log(caplog, "Waiting for another load")
        first.communicate("\n")
        assert first.returncode == 0
        second.result()
    assert shop.state() == whole(3)


def test_a_long_reader_keeps_its_lists_and_holds_nobody_up(shop, load, night):
    load(night(1), shop)
    with reader(shop) as seen, long_reader(shop) as report:
        load(night(2), shop)
        assert report.execute(STATE).fetchall() == [whole(1)]
    assert seen == {whole(1), whole(2)}


def test_a_new_column_waits_for_a_long_reader_and_lets_others_by(postgresql, load, night, caplog):
    load(night(1), postgresql)
    with reader(postgresql) as seen, ThreadPoolExecutor(1) as thread:
        with long_reader(postgresql):
            loading = thread.submit(load, night(2, reason=["again"] * 6), postgresql)
            wait_for_log(caplog, "Waiting for a long transaction")
            time.sleep(1.2)  # longer than the reader will wait
        loading.result()
    assert seen == {whole(1), whole(2)}


def test_a_load_does_not_wait_for_ever(postgresql, load, night, monkeypatch):
    monkeypatch.setattr(database, "PATIENCE", 0.1)
    load(night(1), postgresql)
    with long_reader(postgresql):
        outcome = load(night(2, reason=["again"] * 6), postgresql, status=1)
    assert "a long transaction on recommendations, to add reason" in outcome.err
    assert postgresql.state() == whole(1)


def test_a_snapshot_from_before_the_first_load_finds_no_empty_table(postgresql, load, night):
    with postgresql.connect() as early:
        early.execute("BEGIN ISOLATION LEVEL REPEATABLE READ")
        early.execute("SELECT 1")
        load(night(1), postgresql)
        assert early.execute(STATE).fetchall() == [whole(1)]
