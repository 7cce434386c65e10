"""The items that the ranker chooses among: a few top lists, each under the query's rules."""

from collections.abc import Callable, Mapping
from dataclasses import replace

from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from prefdiff_spark._engines.contract import Eligibility, Query, Trial, as_strips
from prefdiff_spark._method.weights import Diffusion, Popularity, Scorer
from prefdiff_spark._pipeline.choosing import eligible, top_of
from prefdiff_spark._pipeline.tag_graph import popular_by_tags
from prefdiff_spark._runtime.frames import by_trial

MAIN_LENGTH = 100  # or the query's own length, if that is more
SHORT_LENGTH = 30
REPEAT_LENGTH = 60
LATEST_HALF_LIFE, DEMAND_HALF_LIFE = 1.0, 4.0  # days

# The lists whose ranks and scores become features.
OF_LINKS = ("main", "latest")
OF_TAGS = ("tags", "latest_tags")

Lister = Callable[[Query], DataFrame]  # gives strips
Scorers = Callable[[Scorer], Mapping[str, Scorer]]  # from a trial's own, those of its lists


def main_length(top: int) -> int:
    return max(top, MAIN_LENGTH)


def link_lists(main: Scorer) -> dict[str, Scorer]:
    """The method's own list, what is in demand, and the method from the user's latest items."""
    named: dict[str, Scorer] = {"main": main, "demand": Popularity().timed(DEMAND_HALF_LIFE, None)}
    if isinstance(main, Diffusion):
        named["latest"] = replace(main, fading=LATEST_HALF_LIFE)
    return named


def tag_lists(main: Scorer) -> dict[str, Scorer]:
    """Linked items that share tags with the user's items, and with the latest of them."""
    by_tags = popular_by_tags(main)
    return {"tags": by_tags, "latest_tags": replace(by_tags, fading=LATEST_HALF_LIFE)}


def proposals(query: Query, by_links: Lister, by_tags: Lister | None = None) -> DataFrame:
    """`Ranking.strips`, each with the name of its `list`."""
    lists = _strips_of(link_lists, query, by_links)
    if by_tags is not None:
        strips = _strips_of(tag_lists, query, by_tags)
        n_reached = F.size(F.filter("scores", lambda score: score > 0))  # those come first
        reached = {name: F.slice(name, 1, n_reached) for name in ("items", "scores")}
        lists = lists.union(strips.withColumns(reached))
    return lists


def most_visited(pair_visits: DataFrame, targets: DataFrame, rules: Eligibility) -> DataFrame:
    """The held items that `repeat` would put first, at a history half-life of 64 days."""
    order = [F.desc("visits_64d"), F.col("item")]
    lists = top_of(eligible(pair_visits, targets, rules), order, REPEAT_LENGTH, rules)
    strips = as_strips(lists.withColumnRenamed("visits_64d", "score"))
    return strips.withColumn("list", F.lit("visited"))


def _strips_of(scorers: Scorers, query: Query, lister: Lister) -> DataFrame:
    """Each list of each trial is a trial of one query."""
    numbers, names, trials = [], [], []
    for number, (split, main) in enumerate(query.trials):
        for name, scorer in scorers(main).items():
            numbers.append(number)
            names.append(name)
            trials.append(Trial(split, scorer))
    tops = [main_length(query.top) if name == "main" else SHORT_LENGTH for name in names]
    query = replace(query, trials=trials, top=max(tops), shorter=tops)
    strips = lister(replace(query, explain=0, ranking_score=False))
    return strips.withColumn("list", by_trial(names)).withColumn("trial", by_trial(numbers))
