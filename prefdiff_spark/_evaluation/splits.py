"""Hold links out, in many splits at once.

Only a seeded hash of the pair decides what is random, so a split is the same however often
Spark recomputes it. Each function takes distinct links (split, user, item and perhaps time),
and marks those that it holds out as ASKED.
"""

import math
from collections.abc import Mapping
from contextlib import ExitStack
from dataclasses import dataclass
from typing import Literal, NamedTuple

import pandas as pd
from pyspark.sql import Column, DataFrame, Window
from pyspark.sql import functions as F
from pyspark.sql import types as T

from prefdiff_spark._links.rows import Role, is_a, role
from prefdiff_spark._runtime.errors import DataError
from prefdiff_spark._runtime.frames import keep, lookup, to_spark
from prefdiff_spark._runtime.stages import stage

SplitName = Literal["random", "time", "last"]


class Cut(NamedTuple):
    seed: int
    share: float


@dataclass(frozen=True)
class Splits:
    rows: DataFrame  # split, user, item, role, and time if the links have one
    # Splits that cannot give their share, with the share that they give instead.
    short: Mapping[int, float]


def distinct_links(rows: DataFrame, cache: ExitStack) -> DataFrame:
    """A link's time is that of its first row."""
    held = rows.where(is_a(Role.HELD)).drop("role")
    with stage("Merging repeated rows"):
        if "time" not in rows.columns:
            return keep(held.distinct(), cache)
        if undated := held.where(F.isnull("time")).count():
            raise DataError(f"{undated:,} rows have no time. Give them one, or split at random.")
        return keep(held.groupBy("user", "item").agg(F.min("time").alias("time")), cache)


def copies(links: DataFrame, splits: int) -> DataFrame:
    numbers = F.explode(F.sequence(F.lit(0), F.lit(splits - 1)))
    return links.withColumn("split", numbers if splits > 1 else F.lit(0))


def hold_out(
    links: DataFrame, how: SplitName | Literal["any"], cuts: Mapping[int, Cut], cache: ExitStack
) -> Splits:
    """`any` is `random` with no link protected."""
    table = pd.DataFrame([(n, *cut) for n, cut in cuts.items()], columns=["split", *Cut._fields])
    settings = to_spark(links.sparkSession, table, "split int, seed long, share double")
    hashed = links.join(F.broadcast(settings), "split", "inner").withColumn(
        "hash", F.xxhash64("seed", _widened(links, "user"), _widened(links, "item"))
    )
    short: dict[int, float] = {}
    with stage("Splitting"):
        if how == "last":
            marked = _latest_of_each_user(hashed)
        else:
            movable = _protect_last_links(hashed, cache) if how == "random" else hashed
            marked, short = _first_in_order(movable, how == "time", cuts, cache)
    kind = F.when(F.col("out"), role(Role.ASKED)).otherwise(role(Role.HELD))
    return Splits(marked.select(*links.columns, kind.alias("role")), short)


def _widened(links: DataFrame, name: str) -> Column:
    """The width of an integer id must not change the split."""
    integral = isinstance(links.schema[name].dataType, T.IntegralType)
    return F.col(name).cast("long") if integral else F.col(name)


def _latest_of_each_user(links: DataFrame) -> DataFrame:
    """The share of each user's links, rounded: at least one, and never all."""
    own = Window.partitionBy("split", "user")
    count = F.count("*").over(own)
    wanted = F.least(F.greatest(F.round(count * F.col("share")), F.lit(1)), count - 1)
    place = F.row_number().over(own.orderBy(F.desc("time"), "hash", "item"))
    return links.withColumn("out", place <= wanted)


def _protect_last_links(links: DataFrame, cache: ExitStack) -> DataFrame:
    of_users, of_items = (
        links.groupBy("split", node).agg(F.max("hash").alias("hash")).drop(node)
        for node in ("user", "item")
    )
    last = of_users.union(of_items)
    last = keep(last.select("split", "hash", F.lit(True).alias("protected")).distinct(), cache)
    return links.join(lookup(last, last.count()), ["split", "hash"], "left")


def _first_in_order(
    links: DataFrame, by_time: bool, cuts: Mapping[int, Cut], cache: ExitStack
) -> tuple[DataFrame, dict[int, float]]:
    """Exactly the share, with no global sort: count buckets, then sort the one that is cut."""
    movable = F.isnull("protected") if "protected" in links.columns else F.lit(True)
    age = -F.unix_micros(F.col("time").cast("timestamp")) if by_time else F.lit(0)
    bucket = F.shiftright(age, 32) if by_time else F.shiftright("hash", 54)
    links = links.withColumns({"key": F.struct(age.alias("age"), "hash"), "bucket": bucket})

    split = Window.partitionBy("split")
    total, free = F.sum("links").over(split), F.sum("movable").over(split)
    before = F.sum("movable").over(split.orderBy("bucket")) - F.col("movable")
    wanted = F.least(F.floor(total * F.col("share") + 0.5), free)
    buckets = (
        links.groupBy("split", "share", "bucket")
        .agg(F.count("*").alias("links"), F.count_if(movable).alias("movable"))
        .withColumns({"total": total, "free": free, "place": wanted - before})
    )
    buckets = keep(buckets, cache)
    cut = buckets.where("place between 1 and movable").select("split", "bucket", "place")
    last = (
        links.where(movable)
        .join(F.broadcast(cut), ["split", "bucket"], "inner")
        .withColumn("nth", F.row_number().over(split.orderBy("key")))
        .where("nth = place")
        .select("split", F.col("key").alias("last"))
    )
    last = to_spark(
        links.sparkSession,
        pd.DataFrame([(n, *key) for n, key in last.collect()], columns=["split", "age", "hash"]),
        "split int, age long, hash long",
    ).select("split", F.struct("age", "hash").alias("last"))
    short = {
        n: free / total
        for n, total, free in buckets.select("split", "total", "free").distinct().collect()
        if free < math.floor(total * cuts[n].share + 0.5)
    }
    out = movable & (F.col("key") <= F.col("last"))
    return links.join(F.broadcast(last), "split", "left").withColumn("out", out), short
