"""The library's front door: links in, lists out."""

from collections.abc import Mapping
from contextlib import ExitStack
from dataclasses import dataclass, field
from functools import cached_property

from pyspark.sql import DataFrame

from prefdiff_spark._engines import TASK_MEMORY, Execution
from prefdiff_spark._engines.contract import Eligibility, Engine, Query, Ranking
from prefdiff_spark._evaluation import results
from prefdiff_spark._evaluation.metrics import diversity, require_metric
from prefdiff_spark._evaluation.splits import copies
from prefdiff_spark._evaluation.tuning import Goal, Tuning, tune
from prefdiff_spark._links.census import take_census
from prefdiff_spark._links.rows import Rule, complete
from prefdiff_spark._lists.audience import (
    CheckedAudience,
    audiences,
    check_audience_controls,
    transposed,
)
from prefdiff_spark._lists.controls import Controls
from prefdiff_spark._lists.eligibility import eligibility_for
from prefdiff_spark._lists.findings import Findings
from prefdiff_spark._lists.targets import Targets, targets_for
from prefdiff_spark._method.method import (
    Method,
    check_audience,
    check_lists,
    require_transfer_matrix,
    untuned,
    with_values,
)
from prefdiff_spark._runtime.frames import to_pandas
from prefdiff_spark._runtime.stages import stage


@dataclass(frozen=True)
class Recommendations:
    lists: DataFrame  # user, item, rank, score, and `because` if asked for
    method: Method  # with any tuned values
    unknown: Mapping[str, int]  # ids in the controls' tables that the links lack
    _ranking: Ranking = field(repr=False)
    _top: int = field(repr=False)
    _catalogue: int = field(repr=False)

    def metrics(self) -> DataFrame:
        """One row: hamming, popularity, distinct_items, coverage and gini."""
        exposure = self._ranking.exposure([self._top], pooled=True)
        with stage("Measuring"):
            row = to_pandas(diversity(exposure, self._catalogue).drop("users"))
        if row.empty:  # no listed user has a link
            row.loc[0] = {"trial": 0, "top": self._top, "distinct_items": 0, "coverage": 0.0}
        row = row.astype({"trial": int, "top": int, "distinct_items": int})
        return results.to_table(self.lists.sparkSession, results.label(row, [[self.method]]))


@dataclass(frozen=True)
class Audiences:
    lists: DataFrame  # item, user, rank, score
    method: Method  # with any tuned values
    unknown: Mapping[str, int]  # ids in the controls' tables that the links lack


@dataclass(frozen=True)
class CheckedControls:
    """Controls in the engines' terms, fit for any number of queries, and what checking found."""

    targets: Targets
    eligible: Eligibility
    findings: Findings


class Graph:
    """The links of a table with the columns user and item.

    `min_rating` reads a column rating, `events` a column event, and a half-life a timestamp column
    time. The graph caches what its answers share. `close`, or the end of a `with` block, releases
    that, so write or collect the answers first.
    """

    def __init__(
        self,
        links: DataFrame,
        *,
        min_rating: float | None = None,
        engine: str = "auto",
        task_memory: int = TASK_MEMORY,
        events: Mapping[str, float] | None = None,
        weight_col: str | None = None,
    ) -> None:
        self._execution = Execution(engine, task_memory)
        self._rule = Rule(min_rating, events, weight_col)
        rows = self._rule.rows(links)
        with ExitStack() as cache:
            self._census = take_census(rows, cache, events)
            self._cache = cache.pop_all()
        self._rows = complete(rows)

    def __enter__(self) -> "Graph":
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def close(self) -> None:
        self._cache.close()

    @property
    def engine(self) -> str:
        """The engine that scores: join or tiled."""
        return self._chosen.engine

    @property
    def counts(self) -> dict[str, int]:
        """rows, skipped_rows, links, the users and items with a link, and the catalogue."""
        if "_transposed" in vars(self):  # it knows them too, which spares a packing
            size = self._transposed.sizes[0]
            return self._census.counts(links=size.links, users=size.items)
        size = self._engine.sizes[0]
        return self._census.counts(links=size.links, users=size.users)

    def estimate(self, method: Method) -> float:
        """Roughly the core-seconds that scoring every user takes, at one setting."""
        return self._engine.seconds(self._engine.trial(self._census.times.applied_to(method)))

    def tune(
        self,
        method: Method,
        *,
        top: int = 50,
        objective: str = "ndcg",
        seed: int = 0,
        neighbours: int | None = None,
    ) -> Tuning:
        """Choose what `method` leaves open, on a tenth of the links held out."""
        check_lists(method, top, neighbours)
        require_metric(objective)
        method = self._census.times.applied_to(method)
        if not untuned(method):
            return Tuning(method)
        goal = Goal(objective, top, seed, neighbours)
        return tune(self._engine, "random", [method], goal, self._chosen)[0, method]

    def recommend(
        self,
        method: Method,
        *,
        top: int = 50,
        users: DataFrame | None = None,
        allow_items: DataFrame | None = None,
        block_items: DataFrame | None = None,
        candidates: DataFrame | None = None,
        histories: DataFrame | None = None,
        keep_seen: bool = False,
        explain: int = 0,
        neighbours: int | None = None,
        exclude: DataFrame | None = None,
        items: DataFrame | None = None,
        match: str | None = None,
        max_per: tuple[str, int] | None = None,
        value_separator: str | None = None,
    ) -> Recommendations:
        """Each user's `top` best items. Parameters that `method` leaves open are tuned first.

        Args:
            users: Only these (user), perhaps each with an epsilon, and the column to `match`.
            allow_items: Only these (item) may be listed.
            block_items: These (item) may not be listed.
            candidates: Only these (user, item) pairs are ranked.
            histories: (user, item) rows that stand in for the graph's users.
            keep_seen: Whether a user's own items may be listed.
            explain: How many of the user's items to name as the reasons for each score.
            neighbours: Keep only so many weights from each item, which is not exact.
            exclude: These (user, item) pairs are never listed.
            items: (item) and its attributes, in one row or several.
            match: A column of `users` and `items`. A user gets only items with the user's value.
            max_per: A column of `items`, and how many items of a list may share a value of it.
            value_separator: Splits the cells of those two columns; "none" keeps them whole.

        Raises:
            SettingsError: The arguments do not go together.
            DataError: A table lacks a column, or has several values where one is needed.
        """
        check_lists(method, top, neighbours, explain)
        controls = Controls(
            users=users,
            histories=histories,
            candidates=candidates,
            exclude=exclude,
            allow_items=allow_items,
            block_items=block_items,
            items=items,
            match=match,
            max_per=max_per,
            value_separator=value_separator,
            keep_seen=keep_seen,
        )
        checked = self._check_controls(method, controls)
        checked.findings.tell()
        method = self.tune(method, top=top, neighbours=neighbours).method
        return self._recommend(method, checked, top=top, explain=explain, neighbours=neighbours)

    def similar(self, method: Method, *, top: int = 50) -> DataFrame:
        """item, neighbour, rank, score: the largest weights from each item to others."""
        require_transfer_matrix(method, "similar items", one_pass=True)
        trials = [self._engine.trial(self.tune(method, top=top).method)]
        return self._engine.similar(trials, top, self._cache).drop("trial")

    def audience(
        self,
        method: Method,
        *,
        top: int = 50,
        items: DataFrame | None = None,
        exclude: DataFrame | None = None,
        keep_seen: bool = False,
    ) -> Audiences:
        """The users who score each item highest, or each of `items`. Zeros are left out."""
        check_audience(method, top, self._rule.weighted)
        checked = self._check_audience_controls(items, exclude)
        checked.findings.tell()
        return self._audience(self.tune(method).method, checked, top=top, keep_seen=keep_seen)

    # The jobs take the steps below one by one: a dry run stops once the controls are checked.

    def _check_controls(self, method: Method, controls: Controls) -> CheckedControls:
        """Every check of the controls' tables. `method` need not be tuned yet."""
        method, findings = self._census.times.applied_to(method), Findings()
        targets = targets_for(controls, self._engine, method, self._rule, findings, self._cache)
        eligible = eligibility_for(controls, self._census, targets.users, findings, self._cache)
        return CheckedControls(targets, eligible, findings)

    def _recommend(
        self,
        tuned: Method,
        checked: CheckedControls,
        *,
        top: int,
        explain: int,
        neighbours: int | None,
    ) -> Recommendations:
        methods = [
            tuned if epsilon is None else with_values(tuned, {"epsilon": epsilon})
            for epsilon in checked.targets.epsilons
        ]
        trials = [self._engine.trial(method) for method in methods]
        query = Query(trials, top, checked.targets.rows, eligible=checked.eligible, explain=explain)
        ranking = self._engine.rank(query, self._cache, neighbours)
        lists, unknown = ranking.lists().drop("trial"), checked.findings.unknown
        return Recommendations(lists, tuned, unknown, ranking, top, self._census.items)

    def _check_audience_controls(
        self, items: DataFrame | None, exclude: DataFrame | None
    ) -> CheckedAudience:
        return check_audience_controls(self._transposed, items, exclude)

    def _audience(
        self, tuned: Method, checked: CheckedAudience, *, top: int, keep_seen: bool
    ) -> Audiences:
        engine, rows = self._transposed, checked.rows
        lists = audiences(engine, tuned, rows, self._cache, top=top, keep_seen=keep_seen)
        return Audiences(lists, tuned, checked.findings.unknown)

    @cached_property
    def _chosen(self) -> Execution:
        return self._execution.chosen(self._census, trials=1)

    @cached_property
    def _engine(self) -> Engine:
        return self._chosen.start(copies(self._rows, 1), self._census, 1, self._cache)

    @cached_property
    def _transposed(self) -> Engine:
        rows = transposed(self._rows)
        census = take_census(rows, self._cache)
        return self._chosen.start(copies(rows, 1), census, 1, self._cache)
