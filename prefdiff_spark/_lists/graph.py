"""The library's front door: links in, lists out."""

from collections.abc import Mapping
from contextlib import ExitStack
from dataclasses import dataclass, field
from functools import cached_property

from pyspark.sql import DataFrame

from prefdiff_spark._engines import TASK_MEMORY, Execution
from prefdiff_spark._engines.contract import Engine, Query, Ranking
from prefdiff_spark._evaluation import results
from prefdiff_spark._evaluation.metrics import diversity, require_metric
from prefdiff_spark._evaluation.splits import copies, distinct_links
from prefdiff_spark._evaluation.tuning import Goal, Tuning, tune
from prefdiff_spark._links.rows import complete, take_census, with_roles
from prefdiff_spark._lists.controls import Controls
from prefdiff_spark._method.method import (
    Method,
    check_lists,
    require_transfer_matrix,
    trial,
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


class Graph:
    """The links of a table with the columns user and item, and rating if `min_rating` is given.

    It caches what its answers share. `close`, or the end of a `with` block, releases that, so
    write or collect the answers first.
    """

    def __init__(
        self,
        links: DataFrame,
        *,
        min_rating: float | None = None,
        engine: str = "auto",
        task_memory: int = TASK_MEMORY,
    ) -> None:
        self._execution, self._min_rating = Execution(engine, task_memory), min_rating
        rows = with_roles(links, min_rating)
        with ExitStack() as cache:
            self._census = take_census(rows, cache)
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
        return self._engine.name

    @property
    def counts(self) -> dict[str, int]:
        """rows, skipped_rows, links, the users and items with a link, and the catalogue."""
        size = self._engine.sizes[0]
        return self._census.counts(links=size.links, users=size.users)

    def estimate(self, method: Method) -> float:
        """Roughly the core-seconds that scoring every user takes, at one setting."""
        return self._engine.seconds(trial(method, 0, self._engine.sizes[0]))

    def tune(
        self,
        method: Method,
        *,
        top: int = 50,
        objective: str = "ndcg",
        seed: int = 0,
        neighbours: int | None = None,
    ) -> Tuning:
        """Choose the parameters that `method` leaves out, on a tenth of the links held out."""
        check_lists(method, top, neighbours)
        require_metric(objective)
        if not untuned(method):
            return Tuning(method)
        with ExitStack() as cache:
            links = copies(distinct_links(self._rows, cache), 1)
            goal = Goal(objective, top, seed, neighbours)
            return tune(links, 1, "random", [method], goal, self._census, self._execution)[
                0, method
            ]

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
    ) -> Recommendations:
        """Each user's best items. `histories` (user, item) stand in for the graph's users."""
        check_lists(method, top, neighbours, explain)
        choice = Controls(self._rows, self._census.catalogue, self._cache).choose(
            method,
            self._min_rating,
            users=users,
            histories=histories,
            candidates=candidates,
            allow_items=allow_items,
            block_items=block_items,
        )
        method = self.tune(method, top=top, neighbours=neighbours).method
        methods = [
            method if e is None else with_values(method, {"epsilon": e}) for e in choice.epsilons
        ]
        query = Query(
            [trial(own, 0, self._engine.sizes[0]) for own in methods],
            top,
            targets=choice.targets,
            asked_only=candidates is not None,
            allowed=choice.allowed,
            keep_seen=keep_seen,
            explain=explain,
        )
        ranking = self._engine.rank(query, self._cache, neighbours)
        lists = ranking.lists().drop("trial")
        return Recommendations(lists, method, choice.unknown, ranking, top, self._census.items)

    def similar(self, method: Method, *, top: int = 50) -> DataFrame:
        """item, neighbour, rank, score: the largest weights from each item to others."""
        require_transfer_matrix(method, "similar items", one_pass=True)
        trials = [trial(self.tune(method, top=top).method, 0, self._engine.sizes[0])]
        return self._engine.similar(trials, top, self._cache).drop("trial")

    @cached_property
    def _engine(self) -> Engine:
        execution = self._execution.chosen(self._census, trials=1)
        return execution.start(copies(self._rows, 1), self._census, 1, self._cache)
