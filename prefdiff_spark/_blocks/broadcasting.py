"""A table of blocks that every task needs goes through the driver, if it is small enough.

A broadcast reaches each executor once, and a Python worker keeps it while its tasks use it.
A `LargeTable` also reaches each executor once, past the driver, but needs a cache and a shuffle.
"""

import os
import re
from collections.abc import Mapping
from contextlib import ExitStack
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc
from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as F

from prefdiff_spark._blocks.large_tables import LargeTable
from prefdiff_spark._blocks.local_table import LocalTable
from prefdiff_spark._runtime.frames import is_classic, persisted, to_arrow
from prefdiff_spark._runtime.sharing import broadcast

MOST_BYTES = 256 * 2**20  # that pass through the driver: 120 million links at two bytes each
SHARE_OF_TASK_MEMORY = 1 / 4  # a worker holds the table for a moment, and then keeps it on disk
# What one table may take of each of these settings, which are both 1g by default. The graph, the
# targets and the seed columns may all be on the heap at once, as task results and as broadcasts.
SHARES_OF_THE_DRIVER = {"spark.driver.maxResultSize": 1 / 2, "spark.driver.memory": 1 / 16}


class BroadcastTable:
    """Only a task may read `value`.

    Spark frees it once no plan refers to it. It is never unpersisted: an executor would delete its
    file but remember the path, and a result that is computed again would fail.
    """

    def __init__(self, spark: SparkSession, pieces: pa.Table) -> None:
        self._broadcast = broadcast(spark, _Pieces(pieces))

    @property
    def value(self) -> LocalTable:
        return self._broadcast.value


Table = DataFrame | BroadcastTable | LargeTable


def for_every_task(pieces: DataFrame, n_parts: int, task_memory: int, cache: ExitStack) -> Table:
    """A table of up to `n_parts` parts, in the form that suits its size and the session."""
    spark = pieces.sparkSession
    if not is_classic(spark):  # Connect has no broadcast and no RDD, so each task fetches it
        return persisted(pieces, cache)
    driver = {name: str(spark.conf.get(name, "1g")) for name in SHARES_OF_THE_DRIVER}
    most_for_a_part = most_bytes(task_memory, driver) // n_parts
    # Of a part that is too large, only the first piece comes, which tells its size.
    rows = to_arrow(pieces.where((F.col("size") <= most_for_a_part) | (F.col("offset") == 0)))
    if (pc.max(rows["size"]).as_py() or 0) <= most_for_a_part:
        return BroadcastTable(spark, rows)
    cached = persisted(pieces, cache)
    if cached is pieces or os.name != "posix":  # Windows cannot rename or remove an open file
        return cached
    return LargeTable(cached)


def most_bytes(task_memory: int, driver: Mapping[str, str]) -> int:
    """`driver` has sizes such as "1g", by Spark's setting."""
    limits = [MOST_BYTES, task_memory * SHARE_OF_TASK_MEMORY]
    for name, size in driver.items():
        if match := re.fullmatch(r"([1-9]\d*)([kmgtp]?)b?", size.strip().lower()):  # 0 is no limit
            n_bytes = int(match[1]) * 1024 ** " kmgtp".index(match[2] or " ")
            limits.append(n_bytes * SHARES_OF_THE_DRIVER[name])
    return int(min(limits))


class _Pieces:
    """Rows that are unpickled as a `LocalTable`, so that a worker keeps them on its disk."""

    def __init__(self, rows: pa.Table) -> None:
        self._rows = rows

    def __reduce__(self) -> tuple[Any, ...]:
        return LocalTable.of, (self._rows.to_batches(),)
