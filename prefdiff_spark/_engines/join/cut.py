"""From every score that resource reaches to each user's top K, and the ranks of their probes."""

from pyspark.sql import Column, DataFrame, Window
from pyspark.sql import functions as F

from prefdiff_spark._engines.contract import OPEN_SEGMENT, Eligibility, Engine, Query
from prefdiff_spark._engines.tables import ITEM, PAIR, USER, popularity, with_segment
from prefdiff_spark._links.rows import Role, is_a
from prefdiff_spark._method.weights import Diffusion, Scorer
from prefdiff_spark._runtime.frames import by_trial, unfolded

MARKS = {"is_seen": Role.SEEN, "is_probe": Role.PROBE, "is_excluded": Role.EXCLUDED}


def cut(engine: Engine, query: Query, targets: DataFrame, scores: DataFrame) -> DataFrame:
    """The listed pairs (with a rank), the probes, and one pair marked `first` for each user."""
    pairs = _with_is_listable(_scored_pairs(engine, query, targets, scores), query.eligible)
    of_user = Window.partitionBy(USER)
    row_in_order = F.row_number().over(of_user.orderBy(*_list_order()))
    n_seen = F.count_if("is_seen").over(of_user)
    ranking_score = F.lit(None)
    if query.ranking_score:
        ranking_score = _ranking_score(by_trial(query.catalogues(engine.census.items)) - n_seen)
    is_listed = F.col("is_listable") & (row_in_order <= by_trial(query.tops))
    return pairs.select(
        *PAIR,
        "score",
        "degree",
        "is_probe",
        n_seen.alias("n_seen"),
        F.count_if("is_probe").over(of_user).alias("n_probes"),
        F.when(is_listed, row_in_order).alias("rank"),
        (row_in_order == 1).alias("first"),
        ranking_score.cast("double").alias("ranking_score"),
    ).where("rank is not null or is_probe or first")


def _scored_pairs(engine: Engine, query: Query, targets: DataFrame, scores: DataFrame) -> DataFrame:
    """One row for each pair that has a score, has a mark, or may be needed to fill a list."""
    items = _items_by_segment(popularity(engine, query.trials), query.eligible)
    marks = targets.select(*PAIR, *(is_a(which).alias(name) for name, which in MARKS.items()))
    fillers = _fillers(query, targets, items, engine.census.items)
    pairs = (
        scores.unionByName(marks, allowMissingColumns=True)
        .unionByName(fillers, allowMissingColumns=True)
        .groupBy(PAIR)
        .agg(F.sum("score").alias("score"), *(F.max(mark).alias(mark) for mark in MARKS))
    )
    diffusions = [n for n, trial in enumerate(query.trials) if isinstance(trial.scorer, Diffusion)]
    score = F.when(F.col("trial").isin(diffusions), F.col("score")).otherwise(F.col("popularity"))
    return (
        with_segment(pairs, query.eligible)
        .join(items, [*ITEM, "segment"], "left")
        .withColumn("score", score.cast("float"))
        .fillna({"score": 0, "degree": 0, **dict.fromkeys(MARKS, False)})
    )


def _with_is_listable(pairs: DataFrame, rules: Eligibility) -> DataFrame:
    is_allowed = F.isnotnull("tie_index")  # only the items of the user's segment have one
    is_listable = is_allowed & ~F.col("is_excluded")
    if not rules.keep_seen:
        is_listable &= ~F.col("is_seen")
    if rules.probe_only:
        is_listable &= F.col("is_probe")
    pairs = pairs.withColumn("is_listable", is_listable)
    if not rules.keep_seen:  # a late row of a training link is no probe
        pairs = pairs.withColumn("is_probe", F.col("is_probe") & ~F.col("is_seen"))
    if rules.groups is None:
        return pairs
    nth_of_group = F.row_number().over(Window.partitionBy(*USER, "group").orderBy(*_list_order()))
    is_within_cap = F.isnull("group") | (nth_of_group <= rules.cap)
    return pairs.withColumn("is_listable", F.col("is_listable") & is_within_cap)


def _list_order() -> list[Column]:
    return [F.desc("is_listable"), F.desc("score"), F.col("tie_index")]


def _items_by_segment(items: DataFrame, rules: Eligibility) -> DataFrame:
    """Each segment's allowed items, with their group, and their `tie_index` by popularity."""
    if rules.allowed_items is None:
        items = items.withColumn("segment", F.lit(OPEN_SEGMENT))
    else:
        items = items.join(rules.allowed_items, "item", "inner")
    if rules.groups is not None:
        items = items.join(rules.groups, "item", "left")
    tie_order = Window.partitionBy("trial", "segment").orderBy(F.desc("popularity"), "item")
    return unfolded(items, "trial").withColumn("tie_index", F.row_number().over(tie_order) - 1)


def _fillers(query: Query, targets: DataFrame, items: DataFrame, catalogue: int) -> DataFrame:
    """Enough popular items to fill each list at score 0."""
    needing_all = [n for n, trial in enumerate(query.trials) if _needs_all(query, trial.scorer)]
    n_unlistable = F.count_if(is_a(Role.SEEN) | is_a(Role.EXCLUDED))
    enough = F.least(n_unlistable + query.top, F.lit(catalogue))
    depth = F.when(F.col("trial").isin(needing_all), catalogue).otherwise(enough).cast("int")
    return (
        with_segment(targets.groupBy(USER).agg(depth.alias("depth")), query.eligible)
        .withColumn("tie_index", F.explode(F.sequence(F.lit(0), F.col("depth") - 1)))
        .join(items, ["trial", "segment", "tie_index"], "inner")
        .select(PAIR)
    )


def _needs_all(query: Query, scorer: Scorer) -> bool:
    """Whether the first few popular items may not be enough."""
    if query.eligible.cap:  # it may pass over any number of them
        return True
    if isinstance(scorer, Diffusion):
        return bool(scorer.eta)  # a second pass may put any of them below 0
    return query.ranking_score  # every item has a score to compare with


def _ranking_score(n_unseen: Column) -> Column:
    """An item's middle rank among the user's n unseen items, over n.

    With `above` items scoring more, `below` less, and t tied (the item among them), the tied ones
    take ranks above + 1 to above + t. Since n = above + t + below, the middle of those is

        above + (t + 1) / 2  =  (n + 1 + above − below) / 2
    """
    of_user = Window.partitionBy(USER)
    unseen_rows = F.count_if(~F.col("is_seen"))
    # Each of these two counts the ties as well, so those cancel.
    not_below = unseen_rows.over(of_user.orderBy(F.desc("score")))
    not_above = unseen_rows.over(of_user.orderBy(F.asc("score")))
    # Items with no row score 0, so they are below a positive score and above a negative one.
    n_without_row = n_unseen - unseen_rows.over(of_user)
    above_less_below = not_below - not_above - n_without_row * F.signum("score")
    return F.try_divide(n_unseen + 1 + above_less_below, 2 * n_unseen)
