"""Hold links out, in many splits at once.

Only a seeded hash of the pair decides what is random, so a split is the same however often
Spark recomputes it. Each function takes distinct links (split, user, item and perhaps time),
and marks those that it holds out as PROBE.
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

from prefdiff_spark._links.rows import Role, is_a, merged, role
from prefdiff_spark._runtime.frames import keep, lookup, to_spark, unfolded
from prefdiff_spark._runtime.stages import stage

SplitName = Literal["random", "time", "last"]


class SplitSpec(NamedTuple):
    seed: int
    share: float


@dataclass(frozen=True)
class Splits:
    rows: DataFrame  # split, user, item, role, and time and weight where they were
    # Splits that cannot give their share, with the share that they give instead.
    short: Mapping[int, float]


def distinct_links(rows: DataFrame, cache: ExitStack) -> DataFrame:
    with stage("Merging repeated rows"):
        return keep(merged(rows.where(is_a(Role.SEEN)).drop("role", "weight")), cache)


def copies(links: DataFrame, splits: int) -> DataFrame:
    numbers = F.explode(F.sequence(F.lit(0), F.lit(splits - 1)))
    return links.withColumn("split", numbers if splits > 1 else F.lit(0))


def hold_out(
    links: DataFrame,
    how: SplitName | Literal["any"],
    cuts: Mapping[int, SplitSpec],
    cache: ExitStack,
    rows: DataFrame | None = None,
) -> Splits:
    """`any` is `random` with no link protected. By time, split n leaves out what n − 1 holds out.

    The marks go on the links, or on their `rows`, each by its own time: a late row of an early
    link is then PROBE, and so gives the link no weight.
    """
    settings = _settings(links, cuts)
    rows = links if rows is None else rows
    ordered, marked = (_with_key(t.join(settings, "split", "inner"), how) for t in (links, rows))
    short: dict[int, float] = {}
    with stage("Splitting"):
        if how == "last":
            marked = marked.join(_last_of_each_user(ordered), ["split", "user"], "left")
        else:
            if how == "random":
                protected = _protected(ordered, cache)
                ordered = ordered.join(protected, ["split", "hash"], "left")
                marked = marked.join(protected, ["split", "hash"], "left")
            last, short = _last_in_order(ordered, how == "time", cuts, cache)
            marked = marked.join(F.broadcast(last), "split", "left")
            if how == "time" and len(cuts) > 1:
                later = last.selectExpr("split + 1 as split", "last as later")
                marked = marked.join(F.broadcast(later), "split", "left")
                marked = marked.where("later is null or key > later")
    out = _movable(marked) & (F.col("key") <= F.col("last"))
    kind = F.when(out, role(Role.PROBE)).otherwise(role(Role.SEEN))
    return Splits(marked.select(*rows.columns, kind.alias("role")), short)


def starts_of_latest(
    table: DataFrame, cuts: Mapping[int, SplitSpec], cache: ExitStack
) -> dict[int, int]:
    """For each split, the time of the earliest row among exactly its latest share, if any."""
    with stage("Splitting"):
        ordered = _with_key(table.join(_settings(table, cuts), "split", "inner"), "time")
        last, _ = _last_in_order(ordered, True, cuts, cache)
        return {split: -key.age for split, key in last.collect()}


def _settings(links: DataFrame, cuts: Mapping[int, SplitSpec]) -> DataFrame:
    table = pd.DataFrame(
        [(n, *cut) for n, cut in cuts.items()], columns=["split", *SplitSpec._fields]
    )
    return F.broadcast(to_spark(links.sparkSession, table, "split int, seed long, share double"))


def _widened(links: DataFrame, name: str) -> Column:
    """The width of an integer id must not change the split."""
    integral = isinstance(links.schema[name].dataType, T.IntegralType)
    return F.col(name).cast("long") if integral else F.col(name)


def _with_key(links: DataFrame, how: str) -> DataFrame:
    """Links are held out in the order of their keys."""
    age = -F.col("time") if how in ("time", "last") else F.lit(0).cast("long")
    hashed = links.withColumn(
        "hash", F.xxhash64("seed", _widened(links, "user"), _widened(links, "item"))
    )
    return hashed.withColumn("key", F.struct(age.alias("age"), "hash"))


def _movable(links: DataFrame) -> Column:
    return F.isnull("protected") if "protected" in links.columns else F.lit(True)


def _last_of_each_user(links: DataFrame) -> DataFrame:
    """The share of each user's links, rounded: at least one, and never all."""
    of_user = Window.partitionBy("split", "user")
    count = F.count("*").over(of_user)
    wanted = F.least(F.greatest(F.round(count * F.col("share")), F.lit(1)), count - 1)
    last = links.withColumn("is_last", F.row_number().over(of_user.orderBy("key")) == wanted)
    return last.where("is_last").selectExpr("split", "user", "key as last")


def _protected(links: DataFrame, cache: ExitStack) -> DataFrame:
    """The hashes of each user's and each item's last link."""
    of_users, of_items = (
        links.groupBy("split", node).agg(F.max("hash").alias("hash")).drop(node)
        for node in ("user", "item")
    )
    last = of_users.union(of_items)
    last = keep(last.select("split", "hash", F.lit(True).alias("protected")).distinct(), cache)
    return lookup(last, last.count())


def _last_in_order(
    links: DataFrame, by_time: bool, cuts: Mapping[int, SplitSpec], cache: ExitStack
) -> tuple[DataFrame, dict[int, float]]:
    """Exactly the share, with no global sort: count buckets, then sort the one that is cut."""
    movable = _movable(links)
    bucket = F.shiftright("key.age", 32) if by_time else F.shiftright("hash", 54)
    links = links.withColumn("bucket", bucket)

    split = Window.partitionBy("split")
    total = F.sum("links").over(split)
    free = F.sum("movable").over(split)
    before = F.sum("movable").over(split.orderBy("bucket")) - F.col("movable")
    wanted = F.least(F.floor(total * F.col("share") + 0.5), free)
    buckets = links.groupBy("split", "share", "bucket").agg(
        F.count("*").alias("links"), F.count_if(movable).alias("movable")
    )
    sums = {"total": total, "free": free, "place": wanted - before}
    buckets = keep(unfolded(buckets, "split").withColumns(sums), cache)
    cut = buckets.where("place between 1 and movable").select("split", "bucket", "place")
    in_cut_bucket = links.where(movable).join(F.broadcast(cut), ["split", "bucket"], "inner")
    last = (
        unfolded(in_cut_bucket, "split")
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
    return last, short
