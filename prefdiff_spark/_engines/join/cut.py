"""From every score that resource reaches to the few rows that lists and metrics need."""

from collections.abc import Sequence

from pyspark.sql import Column, DataFrame, Window
from pyspark.sql import functions as F

from prefdiff_spark._engines.contract import OPEN_SHELF, Eligibility, Engine, Query, Trial
from prefdiff_spark._links.rows import Role, is_a
from prefdiff_spark._method.weights import Diffusion, Term, popularity_under
from prefdiff_spark._runtime.frames import unfolded

USER = ["trial", "user"]
ITEM = ["trial", "item"]
PAIR = ["trial", "user", "item"]
MARKS = {"holds": Role.HELD, "asks": Role.ASKED, "barred": Role.BARRED}


def cut(engine: Engine, query: Query, targets: DataFrame, scores: DataFrame) -> DataFrame:
    """The listed pairs (with a rank), the asked ones, and one marked `first` for each user."""
    rules, catalogue = query.eligible, engine.census.items
    by_degree = [n for n, t in enumerate(query.trials) if not isinstance(t.scorer, Diffusion)]
    items = _shelved(popularity(engine, query.trials), rules)
    marks = targets.select(*PAIR, *(is_a(which).alias(name) for name, which in MARKS.items()))
    rows = scores.unionByName(marks, allowMissingColumns=True).unionByName(
        _fillers(query, targets, items, catalogue), allowMissingColumns=True
    )
    pairs = rows.groupBy(PAIR).agg(
        F.sum("score").alias("score"), *(F.max(m).alias(m) for m in MARKS)
    )
    score = F.when(F.col("trial").isin(by_degree), F.col("popularity")).otherwise(F.col("score"))
    pairs = (
        with_shelf(pairs, rules)
        .join(items, [*ITEM, "shelf"], "left")
        .withColumn("score", score.cast("float"))
        .fillna({"score": 0, "degree": 0, **dict.fromkeys(MARKS, False)})
    )

    listable = F.isnotnull("position") & ~F.col("barred")
    if not rules.keep_seen:
        listable &= ~F.col("holds")
    if rules.asked_only:
        listable &= F.col("asks")
    order = F.desc("listable"), F.desc("score"), F.col("position")
    pairs, own = pairs.withColumn("listable", listable), Window.partitionBy(USER)
    if rules.groups is not None:
        in_group = F.row_number().over(Window.partitionBy(*USER, "group").orderBy(*order))
        within = F.isnull("group") | (in_group <= rules.cap)
        pairs = pairs.withColumn("listable", F.col("listable") & within)
    place, held = F.row_number().over(own.orderBy(*order)), F.count_if("holds").over(own)
    among = F.array(*map(F.lit, query.catalogues(catalogue)))[F.col("trial")]
    middle = _relative_rank(among - held) if query.ranking_score else F.lit(None)
    return pairs.select(
        *PAIR,
        "score",
        "degree",
        "asks",
        held.alias("held"),
        F.count_if("asks").over(own).alias("asked"),
        F.when(F.col("listable") & (place <= query.top), place).alias("rank"),
        (place == 1).alias("first"),
        middle.cast("double").alias("ranking_score"),
    ).where("rank is not null or asks or first")


def popularity(engine: Engine, trials: Sequence[Trial]) -> DataFrame:
    """trial, item, degree, and the popularity that orders ties."""
    terms = [popularity_under(scorer) for _, scorer in trials]
    distinct = list(dict.fromkeys([Term(1), *terms]))
    own = F.array(*(F.lit(distinct.index(term)) for term in terms))[F.col("trial")]
    values = F.col("values")
    return engine.in_trials(engine.with_ids(engine.values("item", distinct)), trials).select(
        *ITEM, values[0].cast("long").alias("degree"), values[own].alias("popularity")
    )


def _shelved(items: DataFrame, rules: Eligibility) -> DataFrame:
    """Each item on each of its shelves, with its position there, and its group."""
    if rules.shelves is None:
        items = items.withColumn("shelf", F.lit(OPEN_SHELF))
    else:
        items = items.join(rules.shelves, "item", "inner")
    if rules.groups is not None:
        items = items.join(rules.groups, "item", "left")
    order = Window.partitionBy("trial", "shelf").orderBy(F.desc("popularity"), "item")
    return unfolded(items, "trial").withColumn("position", F.row_number().over(order) - 1)


def with_shelf(table: DataFrame, rules: Eligibility) -> DataFrame:
    if rules.shelf_of is None:
        return table.withColumn("shelf", F.lit(OPEN_SHELF))
    return table.join(rules.shelf_of, "user", "left").fillna({"shelf": OPEN_SHELF})


def _fillers(query: Query, targets: DataFrame, items: DataFrame, catalogue: int) -> DataFrame:
    """Enough popular items to fill each list at score 0."""
    # All of them under a cap, where scores can be negative, or where each has a score to compare.
    whole = [
        n
        for n, (_, scorer) in enumerate(query.trials)
        if query.eligible.cap
        or (scorer.eta if isinstance(scorer, Diffusion) else query.ranking_score)
    ]
    barred = F.count_if(is_a(Role.HELD) | is_a(Role.BARRED))
    enough = F.least(barred + query.top, F.lit(catalogue))
    depth = F.when(F.col("trial").isin(whole), catalogue).otherwise(enough).cast("int")
    return (
        with_shelf(targets.groupBy(USER).agg(depth.alias("depth")), query.eligible)
        .withColumn("position", F.explode(F.sequence(F.lit(0), F.col("depth") - 1)))
        .join(items, ["trial", "shelf", "position"], "inner")
        .select(PAIR)
    )


def _relative_rank(unheld: Column) -> Column:
    """The middle rank among the unheld items, over their number. Items with no row score 0."""
    own, rivals = Window.partitionBy(USER), F.count_if(~F.col("holds"))
    not_below, not_above = (rivals.over(own.orderBy(by("score"))) for by in (F.desc, F.asc))
    balance = not_below - not_above - (unheld - rivals.over(own)) * F.signum("score")
    return F.try_divide(unheld + 1 + balance, 2 * unheld)
