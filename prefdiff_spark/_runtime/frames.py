"""Small helpers on DataFrames that work alike on Spark 3.5, 4.x and Connect."""

import json
import logging
from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from typing import Any
from uuid import uuid4
from weakref import WeakSet

import pandas as pd
import pyarrow as pa
from pyspark import StorageLevel
from pyspark.errors import PySparkException
from pyspark.sql import Column, DataFrame, SparkSession
from pyspark.sql import functions as F
from pyspark.sql.pandas.types import to_arrow_schema

log = logging.getLogger(__name__)

BROADCAST_ROWS = 2_000_000  # some tens of MB, which a driver of the default size can hold
MOST_PLAN_NODES = 300  # under Connect. The tiled engine's tuning has up to about 250.
_uncached: WeakSet[SparkSession] = WeakSet()  # sessions that have refused to cache


def persisted(frame: DataFrame, cache: ExitStack) -> DataFrame:
    """A frame with a cache of its own until `cache` closes, if the platform allows caching.

    Spark finds a cache by its plan, and two reads of a folder have one plan even if its files
    have changed. A filter that no other plan has tells them apart; the optimiser removes it.
    The cache is on disk: the system keeps that in spare memory, while a heap would not shrink.
    """
    spark = frame.sparkSession
    if spark in _uncached:
        return frame
    unique = frame.where(F.lit(uuid4().hex).isNotNull())
    try:
        cache.callback(unique.persist(StorageLevel.DISK_ONLY).unpersist)
    except PySparkException as error:
        _uncached.add(spark)
        cause = str(error).partition("\n")[0]
        log.warning("Spark refuses to cache, so work is repeated and takes longer: %s", cause)
    return unique


def keep(frame: DataFrame, cache: ExitStack) -> DataFrame:
    """Compute a frame, and cache it until `cache` closes.

    The frame that comes back hides its plan, and keeps its lineage. Spark prints a cached plan
    for each reference to it at every stage, and nested plans reach megabytes: slower than the
    work. Connect can hide a plan only by a checkpoint, which loses the lineage. So it gets one
    only for a large plan, where a few more levels would fill the server's heap.
    """
    spark = frame.sparkSession
    if _needs_a_checkpoint(frame):
        return _checkpointed(frame)
    frame = persisted(frame, cache)
    if spark in _uncached:
        return frame
    frame.count()  # toRdd would run its shuffles without the session's settings
    return from_java_rdd(to_java_rdd(frame), like=frame) if is_classic(spark) else frame


def _needs_a_checkpoint(frame: DataFrame) -> bool:
    spark = frame.sparkSession
    is_possible = hasattr(type(frame), "localCheckpoint")  # under Connect, from Spark 4 on
    if is_classic(spark) or spark in _uncached or not is_possible:
        return False
    return len(frame._plan.print().splitlines()) > MOST_PLAN_NODES  # type: ignore[operator]


def _checkpointed(frame: DataFrame) -> DataFrame:
    """In two copies, to outlive a lost executor. Spark frees them once no frame refers to them."""
    spark = frame.sparkSession
    view = f"prefdiff_{uuid4().hex}"  # the client's request for a checkpoint takes no deep plan
    frame.createTempView(view)
    try:
        return spark.table(view).localCheckpoint(storageLevel=StorageLevel.DISK_ONLY_2)
    finally:
        spark.catalog.dropTempView(view)


def to_java_rdd(frame: DataFrame) -> Any:
    """Spark's internal rows. Any shuffle in the plan may run at once."""
    return frame.select("*")._jdf.queryExecution().toRdd().toJavaRDD()


def from_java_rdd(rows: Any, like: DataFrame) -> DataFrame:
    spark = like.sparkSession
    frame = spark._jsparkSession.internalCreateDataFrame(rows.rdd(), like._jdf.schema(), False)
    return DataFrame(frame, spark)


def is_classic(spark: SparkSession) -> bool:
    """Whether the session has its own driver, which Spark Connect hides."""
    return type(spark) is SparkSession


def lookup(frame: DataFrame, rows: int) -> DataFrame:
    """The small side of a join. Broadcasting it spares the links a shuffle, and hubs a skew."""
    return F.broadcast(frame) if rows <= BROADCAST_ROWS else frame


def by_split(values: Mapping[int, float]) -> Column:
    """Each row's value, by its column `split`."""
    if len(values) == 1:
        return F.lit(*values.values())
    by_key = F.create_map(*(F.lit(x) for pair in values.items() for x in pair))
    return F.try_element_at(by_key, F.col("split"))


def by_trial(values: Sequence[float | str | None]) -> Column:
    """Each row's value, by its column `trial`.

    In square brackets, Spark 3.5 would take a new `trial` that the same `select` defines.
    """
    return F.get(F.array(*map(F.lit, values)), F.col("trial"))


def unfolded(frame: DataFrame, column: str) -> DataFrame:
    """The same rows, with a column that the optimiser cannot prove constant.

    Spark drops a constant from a window's keys, and then warns that the window has none.
    """
    return frame.withColumn(column, F.explode(F.array(column)))


def to_spark(spark: SparkSession, table: pd.DataFrame, schema: str) -> DataFrame:
    """A small table from the driver. `createDataFrame` would run Python on the executors."""
    text = json.dumps(table.astype(object).where(table.notna(), None).to_dict("records"))
    rows = F.from_json(F.lit(text), f"array<struct<{schema}>>", {"mode": "FAILFAST"})
    return spark.range(0, 1, 1, 1).select(F.inline(rows))


def to_pandas(frame: DataFrame) -> pd.DataFrame:
    """A small result on the driver, whatever the session's Arrow settings."""
    return pd.DataFrame(frame.collect(), columns=frame.columns)


def to_arrow(frame: DataFrame) -> pa.Table:
    """A table of the catalogue's size on the driver, much as a broadcast would bring it there."""
    if hasattr(type(frame), "toArrow"):
        return frame.toArrow()
    if hasattr(type(frame), "_to_table"):  # Spark 3.5 has the same under other names
        return frame._to_table()[0]  # type: ignore[operator]
    batches = frame._collect_as_arrow()  # type: ignore[operator]
    return pa.Table.from_batches(batches, None if batches else to_arrow_schema(frame.schema))


def cores(spark: SparkSession) -> int:
    """How many tasks run at once. Connect does not tell, so its shuffle width stands in."""
    try:
        return spark.sparkContext.defaultParallelism
    except (AttributeError, NotImplementedError):
        return number_setting(spark, "spark.sql.shuffle.partitions", 200)


def number_setting(spark: SparkSession, key: str, otherwise: int) -> int:
    """A session's setting, unless the platform hides it or sets it to a word such as "auto"."""
    try:
        return int(str(spark.conf.get(key)))
    except (PySparkException, ValueError):
        return otherwise
