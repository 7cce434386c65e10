"""Lists in the ranker's order, made on the executors."""

from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import replace
from functools import reduce

import pandas as pd
from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from prefdiff_spark._engines.above import repeat
from prefdiff_spark._engines.above.choosing import popular, top_of
from prefdiff_spark._engines.above.rankings import ListedRanking, combined
from prefdiff_spark._engines.contract import Eligibility, Engine, Query, Ranking
from prefdiff_spark._engines.join.cut import PAIR
from prefdiff_spark._links.rows import Role, is_a, role
from prefdiff_spark._method.weights import Diffusion
from prefdiff_spark._ranker.candidates import proposals
from prefdiff_spark._ranker.facts import facts_of
from prefdiff_spark._ranker.features import feature_table, reason, with_features
from prefdiff_spark._ranker.learning import Fitted
from prefdiff_spark._ranker.model import Model, predict_by_trial
from prefdiff_spark._runtime.frames import keep
from prefdiff_spark._runtime.stages import stage


def rank(
    engine: Engine, query: Query, fitted: Sequence[Fitted], cache: ExitStack, neighbours: int | None
) -> Ranking:
    """The answer to a query, given what was fitted for each of its trials.

    A trial that asks for a ranker has no ranking score, even where the ranker stands aside.
    """
    plain = [n for n, one in enumerate(fitted) if one.ranker is None]
    aside = [n for n, one in enumerate(fitted) if one.ranker and not one.model]
    models = {n: one.model for n, one in enumerate(fitted) if one.model}
    unscored = replace(query, ranking_score=False)

    def reranked() -> Ranking:
        of_models = unscored.of_trials(list(models))
        return Reranked(engine, of_models, list(models.values()), cache, neighbours)

    return combined(
        (plain, lambda: repeat.rank(engine, query.of_trials(plain), cache, neighbours)),
        (aside, lambda: engine.rank(unscored.of_trials(aside), cache, neighbours)),
        (list(models), reranked),
    )


def with_reason(lists: DataFrame, engine: Engine, query: Query) -> DataFrame:
    """Add `reason` to the lists of one trial whose ranker stood aside."""
    columns = lists.columns
    is_seen = F.lit(False)
    if query.eligible.keep_seen:
        seen = engine.targets(query).where(is_a(Role.SEEN)).select(*PAIR, "role").distinct()
        lists = lists.join(seen, PAIR, "left")
        is_seen = F.isnotnull("role")
    is_reached = F.lit(isinstance(query.trials[0].scorer, Diffusion)) & (F.col("score") > 0)
    return lists.select(*columns, reason(is_seen, is_reached))


class Reranked(ListedRanking):
    """Each trial's candidates, in the order of its own model."""

    def __init__(
        self,
        engine: Engine,
        query: Query,
        models: Sequence[Model],
        cache: ExitStack,
        neighbours: int | None,
    ) -> None:
        with stage("Reranking"):
            self._facts = facts_of(engine, query, cache)
            self._models = models
            table = feature_table(engine, query, self._facts, cache, neighbours)
            lists = keep(_in_order(table, query, models), cache)
        if query.explain:
            lists = _with_because(lists, engine, query, cache, neighbours)
        super().__init__(engine, query, lists, cache)

    def popular(self) -> DataFrame:
        """item, rank: the only trial's list for a user with no history, and no own rules."""
        user = F.lit(0).cast(self._lists.schema["user"].dataType).alias("user")

        def lists_for(query: Query) -> DataFrame:
            lists = (
                popular(self._engine, trial, query.top, query.eligible).withColumn(
                    "trial", F.lit(n)
                )
                for n, trial in enumerate(query.trials)
            )
            return reduce(lambda one, other: one.union(other), lists).select("*", user)

        proposed = keep(proposals(self._query, lists_for), self._cache)
        table = with_features(proposed, self._query, self._facts.of_no_user())
        return _in_order(table, self._query, self._models).select("item", "rank")


def _in_order(table: DataFrame, query: Query, models: Sequence[Model]) -> DataFrame:
    """The method's own list is among the candidates, so the cap leaves enough to fill this one."""
    scored = table.select(*PAIR, "position", "reason", _score(models))
    lists = top_of(scored, [F.desc("score"), F.col("position")], query.top, query.eligible)
    return lists.select(*PAIR, "rank", "score", "reason")


def _score(models: Sequence[Model]) -> Column:
    """No id goes to Python, so a batch is as small for long ids, and rows keep their partition."""
    names = ["trial", *models[0].terms, *models[0].features]

    def score(*columns: pd.Series) -> pd.Series:
        return predict_by_trial(models, pd.DataFrame(dict(zip(names, columns, strict=True))))

    udf = F.pandas_udf(score, "float")  # type: ignore[call-overload]
    return udf(*names).alias("score")


def _with_because(
    lists: DataFrame, engine: Engine, query: Query, cache: ExitStack, neighbours: int | None
) -> DataFrame:
    """The diffusion explains exactly the listed items, whichever list proposed them."""
    histories = engine.targets(query).where(is_a(Role.SEEN))
    listed = lists.select(*PAIR, role(Role.PROBE).alias("role"))
    targets = histories.unionByName(listed, allowMissingColumns=True)
    exactly = Eligibility(keep_seen=True, probe_only=True)
    ranking = engine.rank(replace(query, targets=targets, eligible=exactly), cache, neighbours)
    lists = lists.join(ranking.lists().select(*PAIR, "because"), PAIR, "inner")
    return lists.select(*PAIR, "rank", "score", "because", "reason")
