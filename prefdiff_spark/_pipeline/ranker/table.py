"""Each user's candidates with their features, for learning and for serving alike.

Users are cut into blocks. One stage brings each block its lists, in strips, and the facts of its
users and of the items proposed to them. So no row of a candidate is shuffled before it is scored.
"""

import math
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from functools import partial, reduce
from typing import NamedTuple

from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from prefdiff_spark._blocks.arrow_batches import Columns
from prefdiff_spark._blocks.stages import Stages, column_ddl
from prefdiff_spark._engines.contract import Engine, Query, Trial, as_strips
from prefdiff_spark._engines.tables import ITEM, PAIR, popularity
from prefdiff_spark._method.weights import Diffusion, Popularity
from prefdiff_spark._pipeline.choosing import popular
from prefdiff_spark._pipeline.ranker.block import Candidates, Recipe, for_each_batch
from prefdiff_spark._pipeline.ranker.candidates import OF_TAGS, main_length, most_visited, proposals
from prefdiff_spark._pipeline.ranker.facts import UserFacts, item_facts, user_facts
from prefdiff_spark._pipeline.ranker.features import features, terms
from prefdiff_spark._runtime.frames import cores, keep, lookup

ROW_BYTES = 512  # of a task's memory, for a proposal or a pair's facts; also covers an item's facts
FEWEST_ROWS = 100_000  # in a block that is worth a task of its own


class Output(NamedTuple):
    """What the tasks emit of a batch of candidates: their `columns`, and then some more."""

    rows_of: Callable[[Candidates], Columns]
    more: Sequence[str]  # as a schema writes them


class FeatureTables:
    """Tables of trial, user, item, position, reason, and by default each term and feature.

    `position` rises in the order without a ranker, and `reason` says why the item is a candidate.
    Every query has the trials that are given here, and shares their facts of the items.
    """

    def __init__(
        self,
        engine: Engine,
        tag_graph: Engine | None,
        trials: Sequence[Trial],
        keep_seen: bool,
        cache: ExitStack,
    ) -> None:
        self._engine = engine
        self._tag_graph = tag_graph
        self._cache = cache
        self._items = item_facts(engine, trials, keep_seen, cache)
        self._no_user: UserFacts | None = None
        kind = keep_seen, tag_graph is not None
        names = dict.fromkeys([*terms(*kind), *features(*kind)])
        self._all_features = Output(_with_values, [f"{name} float" for name in names])

    def of_users(
        self, query: Query, without_tags: Sequence[int] = (), output: Output | None = None
    ) -> DataFrame:
        """The trials `without_tags` take no candidates from the tags."""
        engine = self._engine
        facts = user_facts(engine, query, self._items, self._cache)
        self._no_user = facts.of_no_user()
        by_tags = None if self._tag_graph is None else self._by_tags
        strips = proposals(query, lambda lists: engine.rank(lists, self._cache).strips(), by_tags)
        if by_tags is not None and without_tags:
            is_from_tags = F.col("list").isin(*OF_TAGS)
            strips = strips.where(~(is_from_tags & F.col("trial").isin(*without_tags)))
        if facts.pair_visits is not None:
            seen = most_visited(facts.pair_visits, engine.targets(query), query.eligible)
            strips = strips.union(seen)
        return self._by_block(strips, query, facts, output or self._all_features)

    def of_a_visitor(self, query: Query, output: Output) -> DataFrame:
        """Of a user with no history and no rules of their own. It follows `of_users`."""
        assert self._no_user is not None
        user = F.lit(0).cast(self._no_user.users.schema["user"].dataType)

        def strips_for(asked: Query) -> DataFrame:
            lists = []
            for number, (trial, top) in enumerate(zip(asked.trials, asked.tops, strict=True)):
                listed = popular(popularity(self._engine, [trial]), top, asked.eligible)
                score = F.col("popularity") if isinstance(trial.scorer, Popularity) else F.lit(0)
                columns = {"trial": F.lit(number), "user": user, "score": score.cast("float")}
                lists.append(listed.withColumns(columns))
            return as_strips(reduce(DataFrame.union, lists))

        return self._by_block(proposals(query, strips_for), query, self._no_user, output)

    def _by_tags(self, query: Query) -> DataFrame:
        assert self._tag_graph is not None
        return self._engine.rank_on(self._tag_graph, query, self._cache).strips()

    def _by_block(
        self, strips: DataFrame, query: Query, facts: UserFacts, output: Output
    ) -> DataFrame:
        engine = self._engine
        strips = keep(strips, self._cache)
        n_blocks = self._count_blocks(strips, facts.pair_visits)
        block = F.pmod(F.xxhash64(F.col("user").cast("string")), F.lit(n_blocks)).cast("int")
        strips = strips.withColumn("block", block)
        proposed = strips.select("trial", "block", F.explode("items").alias("item")).distinct()
        items = lookup(self._items, engine.census.items * len(query.trials))
        tables = {
            "items": proposed.join(items, ITEM, "inner"),
            "users": facts.users.withColumn("block", block),
        }
        if facts.pair_visits is not None:
            tables["pairs"] = facts.pair_visits.withColumn("block", block)

        keys = {*PAIR, "block"}
        recipe = Recipe(
            query.eligible.keep_seen,
            with_tags=self._tag_graph is not None,
            main_length=main_length(query.top),
            diffusions=[n for n, t in enumerate(query.trials) if isinstance(t.scorer, Diffusion)],
            facts={name: sorted({*table.columns} - keys) for name, table in tables.items()},
        )
        ids = column_ddl(strips, "user"), column_ddl(items, "item")
        schema = ", ".join(["trial int", *ids, "position int", "reason string", *output.more])
        n_tasks = max(n_blocks, min(n_blocks * len(query.trials), cores(engine.spark)))
        tables["strips"] = strips
        scoped = {name: table.withColumnRenamed("trial", "scope") for name, table in tables.items()}
        work = partial(for_each_batch, output.rows_of, recipe)
        return Stages(engine.spark, engine.task_memory).by_block(work, n_tasks, schema, **scoped)

    def _count_blocks(self, strips: DataFrame, pair_visits: DataFrame | None) -> int:
        """For each trial: enough to fit the budget, and for small data up to one for each core."""
        sizes = strips.select("trial", F.size("items").alias("rows"))
        if pair_visits is not None:
            sizes = sizes.union(pair_visits.select("trial", F.lit(1)))
        rows = max((total for _, total in sizes.groupBy("trial").sum("rows").collect()), default=0)
        needed = math.ceil(rows * ROW_BYTES / self._engine.task_memory)
        return max(needed, min(rows // FEWEST_ROWS, cores(self._engine.spark)), 1)


def _with_values(candidates: Candidates) -> Columns:
    return candidates.columns() | candidates.values
