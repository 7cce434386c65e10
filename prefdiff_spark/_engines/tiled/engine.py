"""The tables of the tiled engine, and the stages between them.

    rows              by block    → histories
    histories         aggregate   → degrees and trends
    histories         in place    → graph, and likewise the targets
    graph, targets    `rounds`    → ranked, which `ranking` reads out

The graph and the items' vectors are made once, and serve all of an engine's queries.
"""

import math
from collections.abc import Callable, Hashable, Mapping, Sequence
from contextlib import ExitStack
from copy import copy
from functools import partial
from typing import NamedTuple

import numpy as np
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from prefdiff_spark._blocks.broadcasting import Table, for_every_task
from prefdiff_spark._blocks.stages import column_ddl
from prefdiff_spark._engines.contract import (
    Engine,
    GivenTrends,
    Holdout,
    Query,
    Ranking,
    Sample,
    Trial,
)
from prefdiff_spark._engines.degrees import measure
from prefdiff_spark._engines.tiled.costs import estimate_seconds
from prefdiff_spark._engines.tiled.histories import (
    holding_out,
    links_of,
    pack,
    rows_of,
    sample_of,
    users_of,
)
from prefdiff_spark._engines.tiled.items import (
    Catalogue,
    ItemVectors,
    collect_factors,
    collect_item_vectors,
    statistics_for,
)
from prefdiff_spark._engines.tiled.kernels.csr import positions_of
from prefdiff_spark._engines.tiled.neighbours import NEIGHBOUR_BYTES, score_by_neighbours
from prefdiff_spark._engines.tiled.packing import rows_that_fit
from prefdiff_spark._engines.tiled.plan import Budget, Pass, Plan
from prefdiff_spark._engines.tiled.ranking import TiledRanking
from prefdiff_spark._engines.tiled.rounds import score_in_rounds
from prefdiff_spark._engines.tiled.segments import Segments
from prefdiff_spark._engines.tiled.stages import KernelStages
from prefdiff_spark._engines.tiled.tiling import plan_passes, require_memory
from prefdiff_spark._engines.tiled.user_block import user_blocks
from prefdiff_spark._engines.tiled.views.lists import with_ids
from prefdiff_spark._links.census import Census
from prefdiff_spark._method.weights import Diffusion
from prefdiff_spark._runtime.frames import cores, keep, to_arrow
from prefdiff_spark._runtime.sharing import Shared
from prefdiff_spark._runtime.stages import stage

FEWEST_ROWS = 100_000  # in a block that is worth a task of its own


class Targets(NamedTuple):
    histories: DataFrame
    blocks: Callable[[Plan], Table]  # the same users, with what the plan needs of them


class TiledEngine(Engine):
    name = "tiled"
    _rows_are_unpacked = False  # from the histories, and not the other way round

    def __init__(
        self,
        rows: DataFrame,
        census: Census,
        splits: int,
        task_memory: int,
        cache: ExitStack,
        repeats: bool = False,
        trends: GivenTrends | None = None,
        extends: Catalogue | None = None,
    ) -> None:
        super().__init__(rows, census, cache, trends)
        self.task_memory = task_memory
        self.stages = KernelStages(self.spark, task_memory)
        self.cores = cores(self.spark)
        with stage("Packing links"):
            self.catalogue = Catalogue(to_arrow(census.catalogue), self.spark, extends)
            self.n_blocks = self._count_blocks(census.rows * splits)
            histories = pack(rows, "split", self.catalogue, self.n_blocks, task_memory, repeats)
            self._set_histories(histories, cache)

    def another(
        self,
        rows: DataFrame,
        census: Census,
        splits: int,
        cache: ExitStack,
        repeats: bool = False,
        trends: GivenTrends | None = None,
    ) -> Engine:
        return TiledEngine(rows, census, splits, self.task_memory, cache, repeats, trends)

    def second_graph(
        self, rows: DataFrame, census: Census, trends: GivenTrends, cache: ExitStack
    ) -> Engine:
        splits, memory = self.n_splits, self.task_memory
        return TiledEngine(rows, census, splits, memory, cache, False, trends, self.catalogue)

    def holding_out(self, holdout: Holdout, cache: ExitStack) -> Engine:
        other = copy(self)
        other._set_histories(holding_out(self._packed, holdout), cache)
        other.rows = other.with_ids(rows_of(other._packed))
        other._rows_are_unpacked = True
        return other

    def seconds(self, trial: Trial, neighbours: int | None = None) -> float:
        return estimate_seconds(trial.scorer, self.sizes[trial.split], neighbours)

    def rank(self, query: Query, cache: ExitStack) -> TiledRanking:
        if query.neighbours is None:
            return self._rank_exactly(query, self._targets(query, cache), cache)
        return self._rank_by_neighbours(query, cache)

    def rank_on(self, second: Engine, query: Query, cache: ExitStack) -> Ranking:
        """Its items have the same indices, so this graph's blocks serve as its targets."""
        if query.targets is not None:  # these may name items that only the second graph has
            return super().rank_on(second, query, cache)
        assert isinstance(second, TiledEngine)
        targets = self._targets(query, cache)
        return second._rank_exactly(self.for_a_second_graph(query), targets, cache)

    def with_ids(self, table: DataFrame) -> DataFrame:
        schema = ", ".join(
            column_ddl(self.census.catalogue if name == "item" else table, name)
            for name in table.columns
        )
        return self.stages.streaming(partial(with_ids, self.catalogue), table, schema)

    def _own_rows(self, query: Query) -> DataFrame:
        if self._rows_are_unpacked and query.sample is not None:  # unpack only the sample
            return self.with_ids(rows_of(sample_of(self._packed, query.sample)))
        return super()._own_rows(query)

    def _set_histories(self, histories: DataFrame, cache: ExitStack) -> None:
        self._start_caching(cache)
        self._vectors: dict[Hashable, Shared[Mapping[int, ItemVectors]]] = {}
        self._blocks: dict[Hashable, Table] = {}
        self._packed = keep(histories, cache)
        self.users = users_of(self._packed)
        self.links = links_of(self._packed)
        self.sizes = measure(self.users, self.nodes("item")[0])

    def _rank_exactly(self, query: Query, targets: Targets, cache: ExitStack) -> TiledRanking:
        target_sizes = None if query.targets is None else measure(users_of(targets.histories))
        passes, n_tasks, interpret = plan_passes(
            query, self.sizes, target_sizes, self.census.items, self.task_memory, self.cores
        )
        plan = self._plan(query, passes, n_tasks)
        stages = KernelStages(self.spark, self.task_memory, interpret)
        with stage("Scoring"):
            graph = partial(self._own_blocks, plan)
            blocks = targets.blocks(plan)
            others = None if blocks is graph() else blocks
            ranked = keep(score_in_rounds(plan, stages, graph(), others, cache), cache)
        return TiledRanking(self, query, plan, stages, graph, others, ranked, nearest=None)

    def _rank_by_neighbours(self, query: Query, cache: ExitStack) -> TiledRanking:
        histories = self._targets(query, cache).histories
        target_sizes = {} if query.targets is None else measure(users_of(histories))
        n_links = max((size.links for size in (target_sizes or self.sizes).values()), default=0)
        require_memory(self.task_memory, self.census.items, by_panels=False)
        plan = self._plan(query, passes=[], n_tasks=self.cores)
        nearest = self.rank(self.nearest(query), cache)
        ranked = self._score_by_neighbours(plan, histories, n_links, nearest)
        with stage("Scoring"):
            ranked = keep(ranked, cache)
        graph = partial(self._own_blocks, plan)
        return TiledRanking(self, query, plan, self.stages, graph, None, ranked, nearest)

    def _score_by_neighbours(
        self, plan: Plan, histories: DataFrame, n_links: int, nearest: TiledRanking
    ) -> DataFrame:
        """Each block of users meets the neighbours of its own items, which must fit the budget."""
        if not plan.targets_by_trial:
            histories = self.in_trials(histories.withColumnRenamed("scope", "split"), plan.trials)
            histories = histories.drop("split").withColumnRenamed("trial", "scope")
        n_blocks = self._count_blocks(n_links)
        items_that_fit = max(plan.budget.panels // (NEIGHBOUR_BYTES * nearest.plan.top), 1)
        if self.census.items > items_that_fit:  # a block has no more items than links
            n_blocks = max(n_blocks, math.ceil(n_links / items_that_fit))
        histories = histories.withColumn("block", F.pmod(F.hash("user"), F.lit(n_blocks)))
        wanted = histories.select("scope", "block", F.explode("seen").alias("item")).distinct()
        rows = nearest.neighbours().join(wanted.hint("shuffle_hash"), ["scope", "item"], "inner")
        n_tasks = max(n_blocks, min(n_blocks * len(plan.trials), self.cores))
        return self.stages.by_block(
            partial(score_by_neighbours, plan), n_tasks, histories=histories, neighbours=rows
        )

    def _targets(self, query: Query, cache: ExitStack) -> Targets:
        histories = self._packed
        n_blocks = self.n_blocks
        if query.targets is not None:
            with stage("Packing histories"):
                n_blocks = self._count_blocks(query.targets.count())
                scope = "trial" if query.has_targets_by_trial else "split"
                repeats = query.eligible.keep_seen
                histories = pack(
                    query.targets, scope, self.catalogue, n_blocks, self.task_memory, repeats
                )
                histories = keep(histories, cache)
        elif query.sample is not None:
            histories = sample_of(histories, query.sample)
        if query.eligible.segment_of is not None:
            histories = histories.join(query.eligible.segment_of, "user", "left")

        def blocks(plan: Plan) -> Table:
            if query.targets is None and query.eligible.segment_of is None:
                return self._own_blocks(plan, query.sample)
            n_scopes = len(query.trials if plan.targets_by_trial else self.sizes)
            return self._user_blocks(plan, histories, n_blocks, n_scopes, cache)

        return Targets(histories, blocks)

    def _own_blocks(self, plan: Plan, sample: Sample | None = None) -> Table:
        """The graph, or a sample of its users. Later queries share it."""
        has_ages = _needs_ages(plan) or (repr(sample), True) in self._blocks
        key = repr(sample), has_ages
        if key not in self._blocks:
            histories = self._packed if sample is None else sample_of(self._packed, sample)
            self._blocks[key] = self._user_blocks(
                plan, histories, self.n_blocks, len(self.sizes), self._cache
            )
        return self._blocks[key]

    def _user_blocks(
        self, plan: Plan, histories: DataFrame, n_blocks: int, n_scopes: int, cache: ExitStack
    ) -> Table:
        if not _needs_ages(plan):
            histories = histories.drop("time")
        work = partial(user_blocks, self.catalogue, plan.segments)
        if "segment" in histories.columns:  # the join may have scattered each block's rows
            blocks = self.stages.by_block(work, n_blocks, histories=histories)
        else:
            blocks = self.stages.in_place(work, histories=histories)
        return for_every_task(blocks, n_blocks * max(n_scopes, 1), self.task_memory, cache)

    def _item_vectors(self, trials: Sequence[Trial]) -> Shared[Mapping[int, ItemVectors]]:
        terms, summed_terms = statistics_for(trials)
        _, half_lives = self.nodes("item", terms)
        key = tuple(half_lives), tuple(summed_terms)
        if key not in self._vectors:
            vectors = collect_item_vectors(self, terms, summed_terms)
            self._vectors[key] = Shared(vectors, self.spark)
        return self._vectors[key]

    def _plan(self, query: Query, passes: Sequence[Pass], n_tasks: int) -> Plan:
        return Plan(
            trials=query.trials,
            passes=passes,
            n_tasks=n_tasks,
            budget=Budget.of(self.task_memory),
            catalogue=self.catalogue,
            item_vectors=self._item_vectors(query.trials),
            segments=Shared(Segments.collect(query.eligible, self.catalogue), self.spark),
            tops=[min(top, self.census.items) for top in query.tops],
            targets_by_trial=query.has_targets_by_trial,
            keep_seen=query.eligible.keep_seen,
            probe_only=query.eligible.probe_only,
            explain=query.explain,
            ranking_score=query.ranking_score,
            factors=Shared(collect_factors(query.factors, self.catalogue), self.spark),
        )

    def _count_blocks(self, n_rows: int) -> int:
        """Enough to fit the budget, in whole waves. Small data gets up to one for each core."""
        needed = math.ceil(n_rows / rows_that_fit(self.task_memory))
        if needed >= self.cores:
            return math.ceil(needed / self.cores) * self.cores
        return max(needed, min(n_rows // FEWEST_ROWS, self.cores), 1)


def load_kernels() -> None:
    """The first call of any kernel sets up the compiler, which takes a second."""
    positions_of(np.arange(1), np.zeros(1, np.uint32), 1)


def _needs_ages(plan: Plan) -> bool:
    return any(isinstance(scorer, Diffusion) and scorer.fading for _, scorer in plan.trials)
