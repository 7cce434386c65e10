"""What is listed, and for whom. Nothing here changes a degree or a score."""

import logging
import math
from contextlib import ExitStack
from dataclasses import dataclass

import pandas as pd
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from prefdiff_spark._links.rows import Role, complete, fitted, require, role, with_roles
from prefdiff_spark._method.method import Method, parameters_of
from prefdiff_spark._runtime.errors import DataError, SettingsError
from prefdiff_spark._runtime.frames import keep, lookup, to_spark

log = logging.getLogger(__name__)

MAX_EPSILONS = 101


@dataclass(frozen=True)
class Choice:
    """The controls in the engines' terms."""

    epsilons: list[float | None]  # of each trial; None is the method's own
    targets: DataFrame | None
    allowed: DataFrame | None
    unknown: dict[str, int]


class Controls:
    def __init__(self, rows: DataFrame, catalogue: DataFrame, cache: ExitStack) -> None:
        self._rows, self._catalogue, self._cache = rows, catalogue, cache
        self._unknown: dict[str, int] = {}

    def choose(
        self,
        method: Method,
        min_rating: float | None,
        *,
        users: DataFrame | None,
        histories: DataFrame | None,
        candidates: DataFrame | None,
        allow_items: DataFrame | None,
        block_items: DataFrame | None,
    ) -> Choice:
        allowed = self._allowed(allow_items, block_items)
        if histories is not None:
            require(histories, "the histories", "user", "item")
            rated = min_rating if "rating" in histories.columns else None
            if rated != min_rating:
                log.warning("The histories have no rating column, so each of their rows is held")
            known = fitted(with_roles(histories, rated), self._rows, "the histories", "item")
            self._count_unknown("history_items", known, self._catalogue)
            self._count("history_rows_with_no_user", known.where(F.isnull("user")))
            self._rows = known.where(F.isnotnull("user")).fillna({"role": Role.KNOWN.value})
        elif users is None and candidates is None:
            return Choice([None], None, allowed, self._unknown)
        epsilons, targets = self._targets(method, users, candidates)
        return Choice(epsilons, targets, allowed, self._unknown)

    def _allowed(self, allow: DataFrame | None, block: DataFrame | None) -> DataFrame | None:
        if allow is None and block is None:
            return None
        allowed = self._catalogue.select("item")
        for name, table, how in [
            ("allowed_items", allow, "semi"),
            ("blocked_items", block, "anti"),
        ]:
            if table is not None:
                items = fitted(table, self._rows, f"the {name.replace('_', ' ')}", "item")
                self._count_unknown(name, items, self._catalogue)
                allowed = allowed.join(items.select("item"), "item", how)
        return allowed

    def _targets(
        self, method: Method, users: DataFrame | None, candidates: DataFrame | None
    ) -> tuple[list[float | None], DataFrame]:
        rows, epsilons = self._rows, list[float | None]([None])
        if users is None and candidates is None:
            return [None], rows.withColumn("trial", F.lit(0))
        if candidates is not None:
            candidates = fitted(candidates, rows, "the candidates", "user", "item")
            self._count_unknown("candidate_items", candidates, self._catalogue)
        if users is not None:
            epsilons, chosen = _trials_of(fitted(users, rows, "the users", "user"), method)
        elif candidates is not None:
            chosen = candidates.select("user", F.lit(0).alias("trial"))
        named = keep(chosen, self._cache)
        chosen = named.where(F.isnotnull("user")).distinct()
        chosen = lookup(chosen, named.count())
        targets = keep(rows.join(chosen, "user", "inner"), self._cache)
        self._count_unknown("users", named, targets.select("user").distinct(), "user")
        if candidates is None:
            more = chosen.withColumn("role", role(Role.KNOWN))
        else:
            asked = candidates.select("user", "item", role(Role.ASKED).alias("role"))
            more = complete(asked).join(chosen, "user", "inner")
        return epsilons, targets.unionByName(more, allowMissingColumns=True)

    def _count_unknown(
        self, what: str, table: DataFrame, known: DataFrame, key: str = "item"
    ) -> None:
        """Distinct ids that the links lack, and each row whose id is missing or does not fit."""
        ids = table.select(key)
        strangers = ids.where(F.isnotnull(key)).distinct().join(known, key, "anti")
        self._count(what, strangers.union(ids.where(F.isnull(key))))

    def _count(self, what: str, rows: DataFrame) -> None:
        self._unknown[what] = rows.count()
        if self._unknown[what]:
            log.warning("Unknown %s: %s", what.replace("_", " "), f"{self._unknown[what]:,}")


def _trials_of(users: DataFrame, method: Method) -> tuple[list[float | None], DataFrame]:
    """One trial for each distinct ε, and (user, trial)."""
    if "epsilon" not in users.columns:
        return [None], users.select("user", F.lit(0).alias("trial"))
    require(users, "the users", "epsilon")
    if "epsilon" not in parameters_of(method.name):
        raise SettingsError(
            f"The users have an epsilon column, but {method.name} has no epsilon. "
            "Drop the column, or use a method such as pd."
        )
    # By way of text, a float's −0.85 stays −0.85.
    users = users.select("user", F.col("epsilon").cast("string").cast("double")).toDF("user", "own")
    values = [row.own for row in users.select("own").distinct().limit(MAX_EPSILONS + 2).collect()]
    numbers = sorted(value for value in values if value is not None)
    if len(numbers) > MAX_EPSILONS:
        raise DataError(
            f"The users have more than {MAX_EPSILONS} distinct values of epsilon, and each costs "
            "a run. Round them to steps of 0.05: round(epsilon * 20) / 20."
        )
    if not all(map(math.isfinite, numbers)):
        raise DataError("A user's epsilon is not finite. Give a number, or leave the cell empty.")
    torn = users.where(F.isnotnull("user")).distinct().groupBy("user").count().where("count > 1")
    if example := torn.head():
        raise DataError(f"User {example.user!r} has more than one epsilon. Keep one row a user.")
    epsilons = [None] * (None in values or not values) + numbers
    table = pd.DataFrame(enumerate(epsilons), columns=["trial", "value"])
    trials = F.broadcast(to_spark(users.sparkSession, table, "trial int, value double"))
    return epsilons, users.join(trials, F.expr("own <=> value"), "inner").select("user", "trial")
