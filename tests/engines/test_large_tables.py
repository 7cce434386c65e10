"""An executor's store of large tables, without Spark."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from prefdiff_spark._blocks import large_tables
from prefdiff_spark._blocks.arrow_batches import Part
from prefdiff_spark._blocks.large_tables import MOST_KEPT, Delivery, Place, must_fetch
from tests.engines.tasks import emitted

PIECES = emitted([Part(0, block, 0, np.arange(500) + block) for block in range(3)]).combine_chunks()
TOTAL = 3 * 124_750 + 1500


@pytest.fixture(autouse=True)
def local_folder(tmp_path, monkeypatch):
    monkeypatch.setenv("SPARK_LOCAL_DIRS", f"{tmp_path},elsewhere")


def offered():
    return PIECES.to_batches(7)[::-1]


def fetch(name, batches):
    """As a task does."""
    place = Place(name, len(PIECES))
    delivery = Delivery(place)
    for batch in batches if must_fetch(place) else ():
        delivery.receive(batch)
    return delivery.table()


def total(table):
    return sum(part.sum() for part in table.parts_in(0))


def test_of_tasks_that_start_together_only_one_reads():
    streams = [iter(offered()) for _ in range(6)]
    with ThreadPoolExecutor(6) as pool:
        assert [total(t) for t in pool.map(fetch, ["a"] * 6, streams)] == [TOTAL] * 6
    assert sorted(len(list(stream)) for stream in streams) == [0] + [len(offered())] * 5


def test_after_a_fetch_that_breaks_off_the_next_task_fetches_for_itself(monkeypatch):
    monkeypatch.setattr(large_tables, "PATIENCE_SECONDS", 0.1)
    with pytest.raises(OSError, match="did not reach this task whole"):
        fetch("a", offered()[:-1])
    assert total(fetch("a", offered())) == TOTAL
    assert total(fetch("a", [])) == TOTAL


def test_two_tasks_that_both_fetch_leave_one_copy():
    place = Place("a", len(PIECES))
    assert must_fetch(place)
    deliveries = [Delivery(place), Delivery(place)]
    for batch in offered():
        for delivery in deliveries:
            delivery.receive(batch)
    assert [total(delivery.table()) for delivery in deliveries] == [TOTAL] * 2
    assert len(list(place.folder.rglob("parts"))) == 1
    assert total(fetch("a", [])) == TOTAL


def test_the_least_recently_used_tables_go_while_their_readers_go_on(tmp_path):
    first = fetch("first", offered())
    for number in range(MOST_KEPT + 2):
        fetch("graph", offered())
        fetch(str(number), offered())
    kept = {folder.name for folder in (tmp_path / "prefdiff-tables").iterdir()}
    assert len(kept) == MOST_KEPT and "graph" in kept and "first" not in kept
    assert total(first) == TOTAL
