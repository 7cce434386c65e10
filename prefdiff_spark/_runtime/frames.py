"""Small helpers on DataFrames that work alike on Spark 3.5, 4.x and Connect."""

import json
from contextlib import ExitStack

import pandas as pd
from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as F

BROADCAST_ROWS = 2_000_000


def keep(frame: DataFrame, cache: ExitStack) -> DataFrame:
    """Compute a frame, and cache it until `cache` closes.

    The frame that comes back hides its plan, and keeps its lineage. Spark prints a cached plan
    for each reference to it at every stage, and nested plans reach megabytes: slower than the
    work. A checkpoint would hide the plan too, but would not survive a lost executor.
    """
    cache.callback(frame.persist().unpersist)
    frame.count()  # toRdd would run its shuffles without the session's settings
    spark = frame.sparkSession
    if type(spark) is not SparkSession:  # Connect offers no way to
        return frame
    cached = frame.select("*")._jdf
    rows, schema = cached.queryExecution().toRdd(), cached.schema()
    return DataFrame(spark._jsparkSession.internalCreateDataFrame(rows, schema, False), spark)


def lookup(frame: DataFrame, rows: int) -> DataFrame:
    """The small side of a join. Broadcasting it spares the links a shuffle, and hubs a skew."""
    return F.broadcast(frame) if rows <= BROADCAST_ROWS else frame


def to_spark(spark: SparkSession, table: pd.DataFrame, schema: str) -> DataFrame:
    """A small table from the driver. `createDataFrame` would run Python on the executors."""
    text = json.dumps(table.astype(object).where(table.notna(), None).to_dict("records"))
    rows = F.from_json(F.lit(text), f"array<struct<{schema}>>", {"mode": "FAILFAST"})
    return spark.range(0, 1, 1, 1).select(F.inline(rows))


def to_pandas(frame: DataFrame) -> pd.DataFrame:
    """A small result on the driver, whatever the session's Arrow settings."""
    return pd.DataFrame(frame.collect(), columns=frame.columns)


def cores(spark: SparkSession) -> int:
    """How many tasks run at once. Connect does not tell, so its shuffle width stands in."""
    try:
        return spark.sparkContext.defaultParallelism
    except (AttributeError, NotImplementedError):
        width = str(spark.conf.get("spark.sql.shuffle.partitions"))
        return int(width) if width.isdigit() else 200
