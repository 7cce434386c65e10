"""The tables of the tiled engine, and the stages between them.

    rows                        by block    → histories
    histories                   aggregate   → degrees, trends and M
    histories, M                by block    → graph, and likewise the targets
    graph, targets, thresholds  every task  → parts of lists
    parts                       by block    → ranked, which `ranking` reads out

The items' degrees and trends travel with the plan, as a broadcast would.
"""

import logging
import math
from collections.abc import Sequence
from contextlib import ExitStack
from copy import copy
from functools import partial

import numpy as np
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from prefdiff_spark._engines.contract import Engine, Holdout, Query, Trial, sampled
from prefdiff_spark._engines.degrees import measure, summed_in
from prefdiff_spark._engines.tiled import scoring, seeding
from prefdiff_spark._engines.tiled.costs import estimate_seconds
from prefdiff_spark._engines.tiled.histories import holding_out, links_of, pack, users_of
from prefdiff_spark._engines.tiled.items import Catalogue, collect_item_vectors
from prefdiff_spark._engines.tiled.kernels.csr import positions_of
from prefdiff_spark._engines.tiled.neighbours import NEIGHBOUR_BYTES, score_by_neighbours
from prefdiff_spark._engines.tiled.packing import rows_that_fit
from prefdiff_spark._engines.tiled.plan import Budget, Pass, Plan, deal
from prefdiff_spark._engines.tiled.ranking import TiledRanking
from prefdiff_spark._engines.tiled.segments import Segments
from prefdiff_spark._engines.tiled.stages import Stages, column_ddl
from prefdiff_spark._engines.tiled.tiling import plan_passes, require_memory
from prefdiff_spark._engines.tiled.user_block import user_blocks
from prefdiff_spark._engines.tiled.views.lists import with_ids
from prefdiff_spark._links.census import Census
from prefdiff_spark._method.weights import Diffusion
from prefdiff_spark._runtime.frames import cores, keep, persisted, to_arrow
from prefdiff_spark._runtime.stages import stage

log = logging.getLogger(__name__)

FEWEST_ROWS = 100_000  # in a block that is worth a task of its own


class TiledEngine(Engine):
    name = "tiled"

    def __init__(
        self,
        rows: DataFrame,
        census: Census,
        splits: int,
        task_memory: int,
        cache: ExitStack,
        repeats: bool = False,
    ) -> None:
        super().__init__(rows, census, cache)
        self.task_memory = task_memory
        self.stages = Stages(task_memory)
        self.cores = cores(self.spark)
        with stage("Packing links"):
            self.catalogue = Catalogue(to_arrow(census.catalogue))
            self.n_blocks = self._count_blocks(census.rows * splits)
            histories = pack(rows, "split", self.catalogue, self.n_blocks, task_memory, repeats)
            self._set_histories(histories, cache)

    def holding_out(self, holdout: Holdout, cache: ExitStack) -> Engine:
        other = copy(self)
        other._set_histories(holding_out(self.histories, holdout), cache)
        return other

    def seconds(self, trial: Trial) -> float:
        return estimate_seconds(trial.scorer, self.sizes[trial.split])

    def rank(self, query: Query, cache: ExitStack, neighbours: int | None = None) -> TiledRanking:
        if neighbours is None:
            return self._rank_exactly(query, cache)
        return self._rank_by_neighbours(query, cache, neighbours)

    def with_ids(self, table: DataFrame) -> DataFrame:
        schema = ", ".join(
            column_ddl(self.census.catalogue if name == "item" else table, name)
            for name in table.columns
        )
        return self.stages.streaming(partial(with_ids, self.catalogue), table, schema)

    def _set_histories(self, histories: DataFrame, cache: ExitStack) -> None:
        self._cache = cache
        self._nodes = {}
        self.histories = keep(histories, cache)
        self.users = users_of(self.histories)
        self.links = links_of(self.histories)
        self.sizes = measure(self.users, self.nodes("item")[0])

    def _rank_exactly(self, query: Query, cache: ExitStack) -> TiledRanking:
        histories = self._target_histories(query, cache)
        target_sizes = None if query.targets is None else measure(users_of(histories))
        passes, n_tasks = plan_passes(
            query, self.sizes, target_sizes, self.census.items, self.task_memory, self.cores
        )
        plan = self._plan(query, passes, n_tasks)
        graph = self._user_blocks(plan, self.histories, with_sums=True)
        targets = None if histories is self.histories else self._user_blocks(plan, histories)
        ranked = self._score(plan, graph, targets, cache)
        with stage("Scoring"):
            ranked = keep(ranked, cache)
        return TiledRanking(self, query, plan, self.stages, graph, targets, ranked, nearest=None)

    def _score(
        self, plan: Plan, graph: DataFrame, targets: DataFrame | None, cache: ExitStack
    ) -> DataFrame:
        """A table of `RankedBlock`s. Tasks share the items (by panels) or the users (by paths)."""
        _log_plan(plan)
        seed_lists = thresholds = probe_scores = None
        if any(pass_.seeded for pass_ in plan.panels_passes):
            graph = persisted(graph, cache)
            seed_lists = self._seed_lists(plan, graph, targets, cache)
            thresholds = self.stages.in_place(seeding.thresholds, ranked=seed_lists)
        if probe_passes := scoring.passes_with_probe_round(plan):
            graph = persisted(graph, cache)
            probe_scores = self.stages.in_every_task(
                partial(scoring.score_probes, plan, deal(probe_passes, plan.n_tasks)),
                plan.n_tasks,
                graph=graph,
                targets=targets,
            )
        parts = self.stages.in_every_task(
            partial(scoring.score, plan, deal(plan.passes, plan.n_tasks)),
            plan.n_tasks,
            graph=graph,
            targets=targets,
            thresholds=thresholds,
            probe_scores=probe_scores,
        )
        if all(pass_.n_item_shards == 1 for pass_ in plan.panels_passes):
            return parts  # each list was made whole in one task
        if seed_lists is not None:
            parts = parts.union(seed_lists)
        return self.stages.by_block(partial(scoring.merge, plan), plan.n_tasks, parts=parts)

    def _seed_lists(
        self, plan: Plan, graph: DataFrame, targets: DataFrame | None, cache: ExitStack
    ) -> DataFrame:
        n_tasks = seeding.count_seed_tasks(plan)
        columns = self.stages.in_every_task(
            partial(seeding.build_seed_columns, plan, n_tasks), n_tasks, graph=graph
        )
        seed_lists = self.stages.in_every_task(
            partial(seeding.rank_seed_items, plan, seeding.deal_seed_users(plan, n_tasks)),
            n_tasks,
            columns=columns,
            targets=graph if targets is None else targets,
        )
        with stage("Scoring"):
            return keep(seed_lists, cache)

    def _rank_by_neighbours(self, query: Query, cache: ExitStack, neighbours: int) -> TiledRanking:
        histories = self._target_histories(query, cache)
        target_sizes = {} if query.targets is None else measure(users_of(histories))
        n_links = max((size.links for size in (target_sizes or self.sizes).values()), default=0)
        require_memory(self.task_memory, self.census.items, by_panels=False)
        plan = self._plan(query, passes=[], n_tasks=self.cores)
        single_items = Query(query.trials, neighbours, self.single_items(query.trials))
        nearest = self._rank_exactly(single_items, cache)
        ranked = self._score_by_neighbours(plan, histories, n_links, nearest)
        with stage("Scoring"):
            ranked = keep(ranked, cache)
        graph = self._user_blocks(plan, self.histories)  # computed only if a view reads it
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

    def _target_histories(self, query: Query, cache: ExitStack) -> DataFrame:
        """`self.histories` itself, if the targets are just the graph's users."""
        histories = self.histories
        if query.targets is not None:
            with stage("Packing histories"):
                n_blocks = self._count_blocks(query.targets.count())
                histories = pack(
                    query.targets, "trial", self.catalogue, n_blocks, self.task_memory, repeats=True
                )
                histories = keep(histories, cache)
        elif query.probe_user_share is not None:
            is_target = (F.size("probe") > 0) & sampled(query.probe_user_share)
            histories = histories.withColumn("split", F.col("scope")).where(is_target).drop("split")
        if query.eligible.segment_of is not None:
            histories = histories.join(query.eligible.segment_of, "user", "left")
        return histories

    def _user_blocks(self, plan: Plan, histories: DataFrame, with_sums: bool = False) -> DataFrame:
        sums = None
        if with_sums and plan.summed_terms:
            sums = self.sums("user", plan.summed_terms, "block", "row_in_block")
            sums = sums.withColumnRenamed("split", "scope")
        if not any(isinstance(scorer, Diffusion) and scorer.fading for _, scorer in plan.trials):
            histories = histories.drop("time")
        work = partial(user_blocks, self.catalogue, plan.segments.names)
        return self.stages.by_block(work, self.n_blocks, histories=histories, sums=sums)

    def _plan(self, query: Query, passes: Sequence[Pass], n_tasks: int) -> Plan:
        relays = (scorer.relay for _, scorer in query.trials if isinstance(scorer, Diffusion))
        return Plan(
            trials=query.trials,
            passes=passes,
            n_tasks=n_tasks,
            budget=Budget.of(self.task_memory),
            catalogue=self.catalogue,
            item_vectors=collect_item_vectors(self, query.trials),
            segments=Segments.collect(query.eligible, self.catalogue),
            summed_terms=summed_in(relays),
            top=min(query.top, self.census.items),
            targets_by_trial=query.targets is not None,
            keep_seen=query.eligible.keep_seen,
            probe_only=query.eligible.probe_only,
            explain=query.explain,
            ranking_score=query.ranking_score,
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


def _log_plan(plan: Plan) -> None:
    n_item_blocks = sum(pass_.n_item_blocks for pass_ in plan.panels_passes)
    order = f"by panels, in {n_item_blocks:,} stripe(s) of items" if n_item_blocks else "by paths"
    log.info("Scoring %d trial(s) %s: %d task(s)", len(plan.trials), order, plan.n_tasks)
