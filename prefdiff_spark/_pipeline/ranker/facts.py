"""What is known of each item, each user and each pair, from an engine's training rows alone."""

import math
from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass

from pyspark.sql import Column, DataFrame, Window
from pyspark.sql import functions as F

from prefdiff_spark._engines.contract import Engine, Query, Trial
from prefdiff_spark._engines.tables import ITEM, PAIR, USER, faded, popularity, with_days_back
from prefdiff_spark._links.clock import age, ends_of
from prefdiff_spark._links.rows import DAY, Role, is_a, visits
from prefdiff_spark._method.weights import Diffusion, popularity_under
from prefdiff_spark._pipeline.ranker.candidates import LATEST_HALF_LIFE, link_lists
from prefdiff_spark._runtime.frames import by_split, by_trial, keep, lookup, unfolded

DEMAND_HALF_LIVES = {"6h": 0.25, "1d": 1, "4d": 4, "16d": 16, "64d": 64}  # in days
VISIT_HALF_LIVES = (8, 64)


@dataclass(frozen=True)
class UserFacts:
    users: DataFrame  # by trial and user, of those with a link
    pair_visits: DataFrame | None  # by trial, user and item, where held items may be listed

    def of_no_user(self) -> "UserFacts":
        pair_visits = None if self.pair_visits is None else self.pair_visits.limit(0)
        return UserFacts(self.users.limit(0), pair_visits)


def item_facts(
    engine: Engine, trials: Sequence[Trial], keep_seen: bool, cache: ExitStack
) -> DataFrame:
    """By trial and item."""
    # One pass over the links finds the trends of all the candidates' lists.
    proposing = [scorer for _, main in trials for scorer in link_lists(main).values()]
    engine.nodes("item", map(popularity_under, proposing))
    return keep(_of_items(engine, trials, keep_seen, cache), cache)


def user_facts(engine: Engine, query: Query, items: DataFrame, cache: ExitStack) -> UserFacts:
    users = _of_users(engine.target_links(query), query.trials, cache)
    if not query.eligible.keep_seen:
        return UserFacts(users, None)
    rows = engine.targets(query).where(is_a(Role.SEEN))
    rows = rows.join(lookup(items, engine.census.items * len(query.trials)), ITEM, "semi")
    pair_visits = keep(_of_pairs(rows.repartition(*USER)), cache)
    of_visits = pair_visits.groupBy(USER).agg(
        F.max("last_visit").alias("latest_visit"), F.avg("visits").alias("mean_visits")
    )
    return UserFacts(users.join(of_visits, USER, "left"), pair_visits)


def _of_items(
    engine: Engine, trials: Sequence[Trial], keep_seen: bool, cache: ExitStack
) -> DataFrame:
    """Demand counts links, or visits where held items may be listed. `now` is the log's end.

    A crawler adds nothing. It would change every item's share, against those that were learnt on.
    """
    counts = ~engine.crawlers("visits" if keep_seen else "links").include_user
    ends = engine.ends
    demand = _demand(ends, counts)
    of_links = engine.links.groupBy("split", "item").agg(
        F.avg(F.when(counts, F.log("k_u"))).alias("mean_log_user_degree"),
        *(total.alias(name) for name, total in demand.items()),
    )
    items = engine.with_ids(of_links)
    if keep_seen:
        visited = keep(visits(engine.rows), cache)
        ends = ends_of(visited)
        totals = (total.alias(name) for name, total in _demand(ends, counts).items())
        of_visits = visited.groupBy("split", "item").agg(*totals)
        items = items.drop(*demand).join(of_visits, ["split", "item"], "inner")

    items = engine.in_trials(items.withColumn("now", by_split(ends)), trials).drop("split")
    items = unfolded(items.join(popularity(engine, trials), ITEM, "inner"), "trial")
    whole = Window.partitionBy("trial")
    in_demand = F.col("demand_ever") > 0
    shares = {
        f"{name}_share": F.try_divide(name, F.sum(F.when(in_demand, F.col(name))).over(whole))
        for name in (*demand, "popularity")
    }
    order = F.row_number().over(whole.orderBy(F.desc("popularity"), "item"))
    return items.withColumns(shares | {"popularity_order": order})


def _demand(ends: Mapping[int, int], counts: Column) -> dict[str, Column]:
    decay = -math.log(2) * age(ends) / DAY
    recent = {
        f"demand_{span}": F.sum(F.when(counts, F.exp(decay / half_life)).otherwise(0))
        for span, half_life in DEMAND_HALF_LIVES.items()
    }
    return recent | {"demand_ever": F.count_if(counts)}


def _of_users(links: DataFrame, trials: Sequence[Trial], cache: ExitStack) -> DataFrame:
    """A start is all the resource that one of the two diffusions begins with."""
    weight = F.col("weight").cast("float") if "weight" in links.columns else F.lit(1.0)
    half_lives = [scorer.fading if isinstance(scorer, Diffusion) else None for _, scorer in trials]
    half_life = by_trial(half_lives).cast("double")
    # Unlike a window, two aggregations shuffle only a row for each user.
    latest = keep(links.groupBy(USER).agg(F.max("time").alias("latest_link")), cache)
    return (
        links.join(lookup(latest, latest.count()), USER, "inner")
        .withColumn("days_back", (F.col("latest_link") - F.col("time")) / DAY)
        .groupBy(*USER, "latest_link")
        .agg(
            F.count("*").alias("user_degree"),
            F.avg(F.log("degree")).alias("mean_log_item_degree"),
            F.sum(weight * faded(half_life)).alias("main_start"),
            F.sum(weight * faded(LATEST_HALF_LIFE)).alias("latest_start"),
        )
    )


def _of_pairs(rows: DataFrame) -> DataFrame:
    """An occasion is one of the distinct times of a user's visits."""
    of_user = Window.partitionBy(USER)
    visited = with_days_back(visits(rows))
    visited = visited.withColumn("nth_occasion", F.dense_rank().over(of_user.orderBy("time")))
    pairs = visited.groupBy(PAIR).agg(
        F.count("*").alias("visits"),
        *(F.sum(faded(h)).cast("float").alias(f"visits_{h}d") for h in VISIT_HALF_LIVES),
        F.max("time").alias("last_visit"),
        F.min("time").alias("first_visit"),
        F.max("nth_occasion").alias("last_occasion"),
        F.min("nth_occasion").alias("first_occasion"),
    )
    return pairs.withColumn("occasions", F.max("last_occasion").over(of_user))
