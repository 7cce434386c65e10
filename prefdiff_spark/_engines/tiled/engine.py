"""The tables of the tiled engine, and the stages between them.

    rows                    pack       → histories
    histories               aggregate  → degrees, trends and M
    histories, M            by block   → graph, and likewise the targets
    graph, targets, floors  every task → parts of lists
    parts                   by block   → ranked, which `ranking` reads out

The items' degrees and trends travel with the plan, as a broadcast would.
"""

import logging
from collections.abc import Sequence
from contextlib import ExitStack
from copy import copy
from dataclasses import replace
from functools import partial

import numpy as np
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from prefdiff_spark._engines.contract import Choice, Engine, Query, Trial, sampled
from prefdiff_spark._engines.degrees import measure, summed_in
from prefdiff_spark._engines.tiled import items, packing, scoring, views
from prefdiff_spark._engines.tiled.arrow_batches import PIECES
from prefdiff_spark._engines.tiled.histories import field, holding_out, links_of, pack, users_of
from prefdiff_spark._engines.tiled.kernels.sparse import Sparse, holders
from prefdiff_spark._engines.tiled.plan import Budget, Pass, Plan, estimate, require_room, tiles
from prefdiff_spark._engines.tiled.ranking import TiledRanking
from prefdiff_spark._engines.tiled.stages import Stages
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
        budget: int,
        cache: ExitStack,
        repeats: bool = False,
    ) -> None:
        super().__init__(rows, census, cache)
        self.budget, self.run, self.cores = budget, Stages(budget), cores(self.spark)
        with stage("Packing links"):
            self.catalogue = items.Catalogue(to_arrow(census.catalogue))
            self.blocks = self._count_blocks(census.rows * splits)
            self._hold(pack(rows, "split", self.catalogue, self.blocks, self.run, repeats), cache)

    def holding_out(self, choice: Choice, cache: ExitStack) -> Engine:
        other = copy(self)
        other._hold(holding_out(self.histories, choice), cache)
        return other

    def seconds(self, trial: Trial) -> float:
        return estimate(trial.scorer, self.sizes[trial.split])

    def rank(self, query: Query, cache: ExitStack, neighbours: int | None = None) -> TiledRanking:
        histories, sizes = self._histories_for(query, cache), None
        if query.targets is not None:
            sizes = measure(users_of(histories))
        if neighbours is None:
            passes, tasks = tiles(
                query, self.sizes, sizes, self.census.items, self.budget, self.cores
            )
            plan, nearest = self._plan(query, passes, tasks), None
            graph = self._blocks(plan, self.histories, with_sums=True)
            targets = None if histories is self.histories else self._blocks(plan, histories)
            ranked = self._score(plan, graph, targets, cache)
        else:
            require_room(self.budget, self.census.items)
            singles = Query(query.trials, neighbours, self.single_items(query.trials))
            plan, nearest = self._plan(query, [], self.cores), self.rank(singles, cache)
            graph, targets = self._blocks(plan, self.histories), None
            links = max((size.links for size in (sizes or self.sizes).values()), default=0)
            ranked = self._score_by_neighbours(plan, histories, links, nearest)
        with stage("Scoring"):
            ranked = keep(ranked, cache)
        return TiledRanking(self, query, plan, self.run, graph, targets, ranked, nearest)

    def with_ids(self, table: DataFrame) -> DataFrame:
        fields = (field(self.census.catalogue if n == "item" else table, n) for n in table.columns)
        schema = ", ".join(fields)
        return self.run.streaming(partial(views.with_ids, self.catalogue), table, schema)

    def _hold(self, histories: DataFrame, cache: ExitStack) -> None:
        self.histories, self._cache, self._nodes = keep(histories, cache), cache, {}
        self.users, self.links = users_of(self.histories), links_of(self.histories)
        self.sizes = measure(self.users, self.nodes("item")[0])

    def _score(
        self, plan: Plan, graph: DataFrame, targets: DataFrame | None, cache: ExitStack
    ) -> DataFrame:
        """Each task takes a share of the items (by panels) or of the users (by paths)."""
        run, tasks, head, floors, asked_scores = self.run, plan.tasks, None, None, None
        stripes = sum(each.stripes for each in plan.passes)
        order = f"by panels, in {stripes:,} stripe(s) of items" if stripes else "by paths"
        log.info("Scoring %d trial(s) %s: %d task(s)", len(plan.trials), order, tasks)
        if any(each.head for each in plan.passes):
            graph, some = persisted(graph, cache), replace(plan, tasks=-(-tasks // 4))
            columns = run.in_every_task(partial(scoring.build_head, some), some.tasks, graph=graph)
            users = graph if targets is None else targets
            head = run.in_every_task(
                partial(scoring.rank_head, some), some.tasks, head=columns, targets=users
            )
            with stage("Scoring"):
                head = keep(head, cache)
            floors = run.in_place(scoring.floors, ranked=head)
        if plan.ranking_score and any(each.stripes > 1 for each in plan.passes):
            graph, first_round = persisted(graph, cache), partial(scoring.score_asked, plan)
            asked_scores = run.in_every_task(first_round, tasks, graph=graph, targets=targets)
        tables = {"targets": targets, "floors": floors, "asked_scores": asked_scores}
        parts = run.in_every_task(partial(scoring.rank, plan), tasks, PIECES, graph=graph, **tables)
        if all(each.owners == 1 for each in plan.passes):
            return parts
        parts = parts if head is None else parts.union(head)
        return run.by_block(partial(scoring.merge, plan), tasks, parts=parts)

    def _score_by_neighbours(
        self, plan: Plan, histories: DataFrame, links: int, nearest: TiledRanking
    ) -> DataFrame:
        """Each block of users meets the neighbours of its own items, which fit the budget."""
        if not plan.by_trial:
            histories = self.in_trials(histories.withColumnRenamed("group", "split"), plan.trials)
            histories = histories.drop("split").withColumnRenamed("trial", "group")
        fit = max(plan.budget.panels // (8 * nearest.plan.top), 1)  # items' neighbours
        blocks = max(self._count_blocks(links), -(-links // fit) * (self.census.items > fit))
        histories = histories.withColumn("block", F.pmod(F.hash("user"), F.lit(blocks)))
        wanted = histories.select("group", "block", F.explode("held").alias("item")).distinct()
        return self.run.by_block(
            partial(scoring.rank_by_neighbours, plan),
            max(blocks, min(blocks * len(plan.trials), self.cores)),
            histories=histories,
            neighbours=nearest.neighbours().join(
                wanted.hint("shuffle_hash"), ["group", "item"], "inner"
            ),
        )

    def _histories_for(self, query: Query, cache: ExitStack) -> DataFrame:
        histories = self.histories
        if query.targets is not None:
            with stage("Packing histories"):
                blocks = self._count_blocks(query.targets.count())
                histories = pack(
                    query.targets, "trial", self.catalogue, blocks, self.run, repeats=True
                )
                histories = keep(histories, cache)
        elif query.askers is not None:
            asking = (F.size("asked") > 0) & sampled(query.askers)
            histories = histories.withColumn("split", F.col("group")).where(asking).drop("split")
        if query.eligible.shelf_of is not None:
            histories = histories.join(query.eligible.shelf_of, "user", "left")
        return histories

    def _blocks(self, plan: Plan, histories: DataFrame, with_sums: bool = False) -> DataFrame:
        sums = None
        if with_sums and plan.summed:
            sums = self.sums("user", plan.summed, "block", "seat")
            sums = sums.withColumnRenamed("split", "group")
        if not any(isinstance(s, Diffusion) and s.fading for _, s in plan.trials):
            histories = histories.drop("time")
        work = partial(packing.blocks, self.catalogue, plan.shelves.names)
        return self.run.by_block(work, self.blocks, histories=histories, sums=sums)

    def _plan(self, query: Query, passes: Sequence[Pass], tasks: int) -> Plan:
        relays = (s.relay for _, s in query.trials if isinstance(s, Diffusion))
        return Plan(
            trials=query.trials,
            passes=sorted(passes, key=lambda each: query.trials[each.trials[0]].split),
            tasks=tasks,
            budget=Budget.of(self.budget),
            catalogue=self.catalogue,
            items=items.collect(self, query.trials),
            shelves=items.Shelves(query.eligible, self.catalogue),
            summed=summed_in(relays),
            top=min(query.top, self.census.items),
            by_trial=query.targets is not None,
            keep_seen=query.eligible.keep_seen,
            asked_only=query.eligible.asked_only,
            explain=query.explain,
            ranking_score=query.ranking_score,
        )

    def _count_blocks(self, rows: int) -> int:
        needed = -(-rows // max(self.budget // packing.ROW_BYTES, 1))
        if needed >= self.cores:
            return -(-needed // self.cores) * self.cores
        return max(needed, min(rows // FEWEST_ROWS, self.cores), 1)


def load_kernels() -> None:
    """The first call of any kernel sets up the compiler, which takes a second."""
    holders(Sparse.singles(np.zeros(1, np.uint32)), np.arange(1), 1)
