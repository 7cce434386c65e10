"""From every score that resource reaches to the few rows that lists and metrics need."""

from pyspark.sql import Column, DataFrame, Window
from pyspark.sql import functions as F

from prefdiff_spark._engines.contract import Engine, Query
from prefdiff_spark._links.rows import Role, is_a
from prefdiff_spark._method.weights import Diffusion

USER = ["trial", "user"]
ITEM = ["trial", "item"]
PAIR = ["trial", "user", "item"]


def cut(engine: Engine, query: Query, targets: DataFrame, scores: DataFrame) -> DataFrame:
    """The listed pairs (with a rank), the asked ones, and one marked `first` for each user."""
    by_degree = [n for n, t in enumerate(query.trials) if not isinstance(t.scorer, Diffusion)]
    items = _items(engine, query)
    marks = targets.select(*PAIR, is_a(Role.HELD).alias("holds"), is_a(Role.ASKED).alias("asks"))
    rows = scores.unionByName(marks, allowMissingColumns=True).unionByName(
        _fillers(query, targets, items, engine.census.items), allowMissingColumns=True
    )
    score = F.when(F.col("trial").isin(by_degree), F.col("degree")).otherwise(F.col("score"))
    pairs = (
        rows.groupBy(PAIR)
        .agg(F.sum("score").alias("score"), *(F.max(m).alias(m) for m in ("holds", "asks")))
        .join(items, ITEM, "left")
        .fillna({"score": 0, "degree": 0, "holds": False, "asks": False})
        .withColumn("score", score.cast("float"))
    )

    listable = F.isnotnull("position")
    if not query.keep_seen:
        listable &= ~F.col("holds")
    if query.asked_only:
        listable &= F.col("asks")
    own = Window.partitionBy(USER)
    place = F.row_number().over(own.orderBy(listable.desc(), F.desc("score"), "position"))
    held = F.count_if("holds").over(own)
    middle = _relative_rank(engine.census.items - held) if query.ranking_score else F.lit(None)
    return pairs.select(
        *PAIR,
        "score",
        "degree",
        "asks",
        held.alias("held"),
        F.count_if("asks").over(own).alias("asked"),
        F.when(listable & (place <= query.top), place).alias("rank"),
        (place == 1).alias("first"),
        middle.cast("double").alias("ranking_score"),
    ).where("rank is not null or asks or first")


def _items(engine: Engine, query: Query) -> DataFrame:
    """trial, item, degree, and a position among the allowed items."""
    items = engine.degrees
    if query.allowed is not None:
        items = items.join(query.allowed, "item", "semi")
    order = Window.partitionBy("split").orderBy(F.desc("degree"), "item")
    items = items.withColumn("position", F.row_number().over(order) - 1)
    return engine.in_trials(items, query.trials).drop("split")


def _fillers(query: Query, targets: DataFrame, items: DataFrame, catalogue: int) -> DataFrame:
    """Enough popular items to fill each list at score 0."""
    # All of them, where scores can be negative or where every item has a score to compare with.
    whole = [
        n
        for n, (_, scorer) in enumerate(query.trials)
        if (scorer.eta if isinstance(scorer, Diffusion) else query.ranking_score)
    ]
    enough = F.least(F.count_if(is_a(Role.HELD)) + query.top, F.lit(catalogue))
    depth = F.when(F.col("trial").isin(whole), catalogue).otherwise(enough).cast("int")
    return (
        targets.groupBy(USER)
        .agg(depth.alias("depth"))
        .select(*USER, F.explode(F.sequence(F.lit(0), F.col("depth") - 1)).alias("position"))
        .join(items, ["trial", "position"], "inner")
        .select(PAIR)
    )


def _relative_rank(unheld: Column) -> Column:
    """The middle rank among the unheld items, over their number. Items with no row score 0."""
    own, rivals = Window.partitionBy(USER), F.count_if(~F.col("holds"))
    not_below, not_above = (rivals.over(own.orderBy(by("score"))) for by in (F.desc, F.asc))
    balance = not_below - not_above - (unheld - rivals.over(own)) * F.signum("score")
    return F.try_divide(unheld + 1 + balance, 2 * unheld)
