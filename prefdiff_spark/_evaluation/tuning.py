"""Choose the parameters that were left out, on links held out of the training links."""

import logging
from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, field
from itertools import product

import pandas as pd
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from prefdiff_spark._engines import Execution
from prefdiff_spark._engines.contract import Engine, Query
from prefdiff_spark._evaluation.metrics import best, measure
from prefdiff_spark._evaluation.splits import Cut, SplitName, hold_out
from prefdiff_spark._links.rows import Census, Role, is_a
from prefdiff_spark._method.equations import GRIDS
from prefdiff_spark._method.method import Method, trial, untuned, with_fallback, with_values
from prefdiff_spark._runtime.frames import keep
from prefdiff_spark._runtime.stages import stage

log = logging.getLogger(__name__)

VALIDATION_SHARE = 0.1
VALIDATION_USERS = 30_000
FEWEST_LINKS = 1000
FEWEST_VALIDATION_USERS = 20
COARSE_STEP = 5  # grid points
_SALT = 2**40  # keeps a validation split's seed apart from those of the runs

Point = tuple[int, ...]  # a place on each free parameter's grid


@dataclass(frozen=True)
class Tuning:
    """The chosen setting, and the objective at each setting tried. No curve means the fallback."""

    method: Method
    curve: Mapping[Method, float] = field(default_factory=dict)


@dataclass(frozen=True)
class Goal:
    objective: str
    top: int
    seed: int
    neighbours: int | None = None


class Search:
    """Every fifth point of the grid, then all points near the best, until the best stays."""

    def __init__(self, method: Method, objective: str) -> None:
        self._method, self._objective = method, objective
        self._grids = {name: GRIDS[name] for name in untuned(method)}
        self.found: dict[Point, float] = {}

    def next_points(self) -> list[Point]:
        sizes = [len(grid) for grid in self._grids.values()]
        if not self.found:
            return list(product(*(range(0, size, COARSE_STEP) for size in sizes)))
        radius = COARSE_STEP // 2 if all(at % COARSE_STEP == 0 for at in self._best()) else 1
        near = (
            range(max(at - radius, 0), min(at + radius + 1, size))
            for at, size in zip(self._best(), sizes, strict=True)
        )
        return [point for point in product(*near) if point not in self.found]

    def at(self, point: Point) -> Method:
        grids = zip(self._grids.items(), point, strict=True)
        return with_values(self._method, {name: grid[at] for (name, grid), at in grids})

    def result(self) -> Tuning:
        curve = {self.at(point): value for point, value in sorted(self.found.items())}
        return Tuning(self.at(self._best()), curve)

    def _best(self) -> Point:
        values = pd.DataFrame({self._objective: list(self.found.values())})
        return list(self.found)[best(values, self._objective)]


def tune(
    links: DataFrame,
    splits: int,
    how: SplitName,
    methods: Sequence[Method],
    goal: Goal,
    census: Census,
    execution: Execution,
) -> dict[tuple[int, Method], Tuning]:
    """For each split of distinct training links (split, user, item, perhaps time) and method."""
    tunings = {(n, m): Tuning(with_fallback(m)) for n in range(splits) for m in methods}
    searches = {(n, m): Search(m, goal.objective) for n, m in tunings if untuned(m)}
    tuned: dict[tuple[int, Method], Search] = {}
    if searches and census.link_rows >= FEWEST_LINKS:
        with stage("Tuning"), ExitStack() as cache:
            rows = _validation_rows(links, splits, how, goal.seed, cache)
            settings = sum(2 * len(search.next_points()) for search in searches.values())
            engine = execution.chosen(census, settings).start(rows, census, splits, cache)
            tuned = {key: search for key, search in searches.items() if _enough(engine, key[0])}
            _run(tuned, engine, goal)
    for key in searches:
        if key in tuned:
            tunings[key] = tuned[key].result()
            _log(tunings[key], goal)
        else:
            log.warning("Too few links to tune on; taking the fallback, %s", tunings[key].method)
    return tunings


def _validation_rows(
    links: DataFrame, splits: int, how: SplitName, seed: int, cache: ExitStack
) -> DataFrame:
    cuts = {n: Cut(seed + n + _SALT, VALIDATION_SHARE) for n in range(splits)}
    rows = hold_out(links, how, cuts, cache).rows.drop("time")
    askers = rows.where(is_a(Role.ASKED)).select("split", "user").distinct()
    order = F.xxhash64(F.lit(seed), F.col("user").cast("string")), "user"
    sample = askers.limit(0)
    for n in range(splits):
        sample = sample.union(
            askers.where(F.col("split") == n).orderBy(*order).limit(VALIDATION_USERS)
        )
    sample = F.broadcast(keep(sample.withColumn("sampled", F.lit(True)), cache))
    marked = rows.join(sample, ["split", "user"], "left")
    return marked.where(is_a(Role.HELD) | F.col("sampled")).drop("sampled")


def _enough(engine: Engine, split: int) -> bool:
    size = engine.sizes[split]
    return (
        size.links >= FEWEST_LINKS * (1 - VALIDATION_SHARE)
        and size.askers >= FEWEST_VALIDATION_USERS
    )


def _run(searches: Mapping[tuple[int, Method], Search], engine: Engine, goal: Goal) -> None:
    """Each round scores the next points of all the searches together."""
    while steps := [(n, s, point) for (n, _), s in searches.items() for point in s.next_points()]:
        trials = [trial(search.at(point), n, engine.sizes[n]) for n, search, point in steps]
        query = Query(
            trials, goal.top, askers_only=True, ranking_score=goal.objective == "ranking_score"
        )
        with ExitStack() as cache:
            ranking = engine.rank(query, cache, goal.neighbours)
            values = measure(engine, ranking, trials, [goal.top], [goal.objective])
        for (_, search, point), value in zip(steps, values[goal.objective], strict=True):
            search.found[point] = value


def _log(tuning: Tuning, goal: Goal) -> None:
    lines = (
        f"\n  {method!s:<40} {value:.5f}{'  <' * (method == tuning.method)}"
        for method, value in tuning.curve.items()
    )
    log.info("Tuned by %s at L = %d: %s%s", goal.objective, goal.top, tuning.method, "".join(lines))
