"""How the graph and the catalogue reach the tasks, and that the way changes no row."""

import os
from contextlib import ExitStack

import numpy as np
import pytest
from pyspark.sql import functions as F

from prefdiff_spark import Graph, Method
from prefdiff_spark._blocks import broadcasting
from prefdiff_spark._blocks.arrow_batches import Part
from prefdiff_spark._blocks.stages import Stages
from prefdiff_spark._engines.contract import Query, Trial
from prefdiff_spark._engines.degrees import Size
from prefdiff_spark._engines.tiled import tiling
from prefdiff_spark._method.method import scorer
from prefdiff_spark._runtime.frames import is_classic
from tests.dense import frame, generated_links

PD = Method("pd", epsilon=-0.5)


def rows_of(spark):
    with Graph(frame(spark, generated_links(2)), engine="tiled") as graph:
        lists = graph.recommend(PD, top=4, explain=2).lists
        return sorted(lists.collect())


def test_the_shuffle_and_plain_python_give_the_usual_rows(spark, monkeypatch):
    usual = rows_of(spark)
    monkeypatch.setattr(broadcasting, "MOST_BYTES", 0)
    monkeypatch.setattr(tiling, "MOST_INTERPRETED_SECONDS", 1)
    assert usual and rows_of(spark) == usual


@pytest.mark.parametrize(("users", "interpret"), [(400, True), (4_000_000, False)])
def test_one_target_in_a_large_graph_gets_compiled_kernels(users, interpret, monkeypatch):
    """Each user and each item has five links, so the target's own work is alike at any size."""
    monkeypatch.setattr(tiling, "MOST_INTERPRETED_SECONDS", 1e-4)
    graph = Size(5 * users, users, users, 0, 5, 25 * users, users, 5, 25 * users, 125 * users)
    target = graph._replace(links=5, known=1)
    query = Query([Trial(0, scorer(PD))], top=5)
    assert (
        tiling.plan_passes(query, {0: graph}, {0: target}, users, 2**30, 2).interpret == interpret
    )


def test_many_new_users_of_a_small_graph_get_compiled_kernels(monkeypatch):
    monkeypatch.setattr(tiling, "MOST_INTERPRETED_SECONDS", 1e-4)
    graph = Size(2000, 400, 400, 0, 5, 10_000, 400, 5, 10_000, 50_000)
    newcomers = graph._replace(links=0, known=200_000)
    query = Query([Trial(0, scorer(PD))], top=5)
    assert not tiling.plan_passes(query, {0: graph}, {0: newcomers}, 400, 2**30, 2).interpret


@pytest.mark.classic
@pytest.mark.parametrize(("task_memory", "is_broadcast"), [(2**23, True), (2**21, False)])
def test_no_more_than_the_limit_reaches_the_driver(spark, monkeypatch, task_memory, is_broadcast):
    """Four parts of 256 KiB, against a limit of a quarter of the task's memory."""

    def parts(task):
        yield Part(0, task, 0, np.full(2**15, task))

    def sums(task, table):
        yield {"total": np.array([sum(part.sum() for part in table.parts_in(0))])}

    collected = []
    to_arrow = broadcasting.to_arrow
    monkeypatch.setattr(
        broadcasting, "to_arrow", lambda rows: collected.append(to_arrow(rows)) or collected[-1]
    )
    stages = Stages(spark, task_memory)
    with ExitStack() as cache:
        table = broadcasting.for_every_task(stages.in_every_task(parts, 4), 4, task_memory, cache)
        totals = stages.in_every_task(sums, 3, "total long", table=table)
        assert [row.total for row in totals.collect()] == [6 * 2**15] * 3
    assert isinstance(table, broadcasting.BroadcastTable) == is_broadcast
    assert collected[0].nbytes <= task_memory / 4
    assert [row.total for row in totals.collect()] == [6 * 2**15] * 3  # with the cache closed


@pytest.mark.classic
def test_an_executor_fetches_a_large_table_once(spark, monkeypatch):
    """The store is that of the local session, which is one executor."""

    def parts(task):
        yield Part(0, task, 0, np.full(2**15, task))

    def sums(task, graph, other=None):
        tables = [graph] if other is None else [graph, other]
        total = sum(part.sum() for table in tables for part in table.parts_in(0))
        file = os.fstat(graph._spool._file.fileno())
        yield {"task": task, "total": np.array([total]), "file": np.array([file.st_mtime_ns])}

    monkeypatch.setattr(broadcasting, "MOST_BYTES", 0)
    arrow = spark._jvm.org.apache.spark.sql.util.ArrowUtils.rootAllocator()
    held_before = arrow.getAllocatedMemory()
    stages, schema = Stages(spark, 2**30), "task int, total long, file long"
    with ExitStack() as cache:
        graph = broadcasting.for_every_task(stages.in_every_task(parts, 4), 4, 2**30, cache)
        alone = stages.in_every_task(sums, 3, schema, graph=graph).collect()
        other = stages.in_every_task(parts, 2)
        both = stages.in_every_task(sums, 2, schema, graph=graph, other=other).collect()
    assert sorted(row[:2] for row in alone) == [(task, 6 * 2**15) for task in range(3)]
    assert sorted(row[:2] for row in both) == [(task, 7 * 2**15) for task in range(2)]
    assert len({row.file for row in alone + both}) == 1
    assert arrow.getAllocatedMemory() == held_before  # Spark 4 leaks if a task stops reading


@pytest.mark.parametrize(
    ("results", "heap", "most"),
    [
        ("1g", "8g", 2**28),
        ("0", "8g", 2**28),
        ("100m", "8g", 50 * 2**20),
        ("2048KB", "8g", 2**20),
        ("1g", "1g", 2**26),
    ],
)
def test_the_limit_stays_within_the_drivers_own(results, heap, most):
    driver = {"spark.driver.maxResultSize": results, "spark.driver.memory": heap}
    assert broadcasting.most_bytes(2**32, driver) == most


@pytest.mark.long
def test_a_million_long_ids_make_no_large_message(spark):
    """User u holds the items 4u to 4u + 4, and so shares one with each of two other users."""
    ids = spark.range(0, 1_250_000, 1, 2).selectExpr("id div 5 as user", "id - id div 5 as n")
    links = ids.select("user", F.md5(F.col("n").cast("string")).alias("item"))
    users = spark.range(7, 8).toDF("user")
    with Graph(links, engine="tiled") as graph:
        lists = graph.recommend(PD, top=8, users=users, explain=1).lists
        if not is_classic(spark):
            assert lists._plan.to_proto(spark.client).ByteSize() < 2**20
        found = {row.item for row in lists.collect()}
    wanted = (
        links.where("user in (6, 8)").select("item").subtract(links.where("user = 7")[["item"]])
    )
    assert found == {row.item for row in wanted.collect()}
