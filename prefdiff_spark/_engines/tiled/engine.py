"""The stages of the tiled engine, as DataFrames of parcels."""

import logging
from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack
from dataclasses import replace
from functools import partial

import numpy as np
import pyarrow as pa
from pyspark.sql import DataFrame
from pyspark.sql import functions as F
from pyspark.sql import types as T

from prefdiff_spark._engines.contract import Engine, Query, Ranking, Trial, measure
from prefdiff_spark._engines.join.reasons import with_reasons
from prefdiff_spark._engines.tiled import scoring, views
from prefdiff_spark._engines.tiled.kernels.sparse import Sparse, transpose
from prefdiff_spark._engines.tiled.packing import pack
from prefdiff_spark._engines.tiled.parcels import Kind, Parcel, send, to_every_task, unpack
from prefdiff_spark._engines.tiled.plan import Plan, costs, make_plan
from prefdiff_spark._engines.tiled.shards import tally
from prefdiff_spark._links.rows import Census, Role, role
from prefdiff_spark._runtime.frames import cores, keep
from prefdiff_spark._runtime.stages import stage

log = logging.getLogger(__name__)

INT, LONG, DOUBLE = T.IntegerType(), T.LongType(), T.DoubleType()


class TiledEngine(Engine):
    name = "tiled"

    def __init__(
        self, rows: DataFrame, census: Census, splits: int, budget: int, cache: ExitStack
    ) -> None:
        super().__init__(rows, census)
        self.budget = budget
        with stage("Packing links"):
            self.shards = keep(self._pack(rows, "split", Kind.GRAPH, census.rows * splits), cache)
            counts = tally(self.shards, Kind.GRAPH, census.items)
            self.sizes = measure(counts)
        self.degrees = counts.join(census.numbers, "number").select("split", "item", "degree")

    def seconds(self, trial: Trial) -> float:
        size = self.sizes[trial.split]
        return min(costs(trial.scorer, size, size.links, size.known))

    def _rank(self, query: Query, transfer: DataFrame | None, cache: ExitStack) -> Ranking:
        parcels, sizes = self.shards, None
        if query.targets is not None:
            with stage("Packing histories"):
                targets = keep(query.targets, cache)
                shards = keep(self._pack(targets, "trial", Kind.TARGETS, targets.count()), cache)
                sizes = measure(tally(shards, Kind.TARGETS, self.census.items))
            parcels = parcels.union(shards)
        if query.allowed is not None:
            allowed = query.allowed.select(
                "item", F.col("item").alias("user"), F.lit(0).alias("all")
            )
            parcels = parcels.union(self._pack(allowed, "all", Kind.ALLOWED, self.census.items))
        if transfer is not None:
            rows = transfer.join(self.census.catalogue, "item").selectExpr(
                "trial", "number as user", "neighbour as item", "score as weight"
            )
            parcels = parcels.union(self._pack(rows, "trial", Kind.TRANSFER, transfer.count()))
        plan = make_plan(
            query,
            self.sizes,
            sizes,
            catalogue=self.census.items,
            budget=self.budget,
            cores=cores(self.spark),
            truncated=transfer is not None,
        )
        log.info("Scoring %s", plan)
        with stage("Scoring"):
            ranked = keep(self._score(plan, parcels), cache)
        return TiledRanking(self, query, transfer, plan, parcels, ranked)

    def _score(self, plan: Plan, parcels: DataFrame) -> DataFrame:
        striped = max(plan.stripes) > 1
        if striped and plan.ranking_score:
            first_round = partial(scoring.score_asked, plan)
            parcels = parcels.union(
                send(to_every_task(parcels, plan.tasks), first_round, self.budget)
            )
        ranked = send(to_every_task(parcels, plan.tasks), partial(scoring.rank, plan), self.budget)
        if not striped:
            return ranked
        by_block = ranked.repartition(2 * plan.tasks, "group", "block")
        return send(by_block, scoring.merge_stripes, self.budget)

    def _pack(self, rows: DataFrame, group: str, kind: Kind, at_most: int) -> DataFrame:
        if "role" not in rows.columns:
            rows = rows.withColumn("role", role(Role.HELD))
        return pack(rows.withColumnRenamed(group, "group"), kind, self.census, at_most, self.budget)


class TiledRanking(Ranking):
    def __init__(
        self,
        engine: TiledEngine,
        query: Query,
        transfer: DataFrame | None,
        plan: Plan,
        parcels: DataFrame,
        ranked: DataFrame,
    ) -> None:
        self._engine, self._query, self._transfer = engine, query, transfer
        self._plan, self._parcels, self._ranked = plan, parcels, ranked
        self._user = engine.targets(query).schema["user"].dataType

    def lists(self) -> DataFrame:
        engine, query = self._engine, self._query
        if query.explain and self._transfer is None:
            return self._lists_with_reasons()
        schema = _schema(trial=INT, user=self._user, number=INT, rank=INT, score=T.FloatType())
        lists = (
            unpack(self._ranked, views.lists, schema)
            .join(engine.census.numbers, "number", "inner")
            .select("trial", "user", "item", "rank", "score")
        )
        if not query.explain or self._transfer is None:
            return lists
        return with_reasons(lists, engine, query, self._transfer)

    def placements(self) -> DataFrame:
        schema = _schema(
            trial=INT, user=self._user, held=LONG, asked=LONG, degree=LONG,
            ranking_score=DOUBLE, rank=INT, hit=INT,
        )  # fmt: skip
        return unpack(self._ranked, partial(views.placements, self._plan), schema)

    def exposure(self, tops: Sequence[int], pooled: bool = False) -> DataFrame:
        plan, parcels = self._beside_the_graph(len(self._plan.trials))
        schema = _schema(trial=INT, top=INT, times=LONG, items=LONG, users=LONG, popularity=DOUBLE)
        return unpack(parcels, partial(views.exposure, plan, tops, pooled), schema)

    def similarity(self, tops: Sequence[int]) -> DataFrame:
        plan, parcels = self._beside_the_graph(self._plan.tasks)
        schema = _schema(trial=INT, top=INT, similarity=DOUBLE)
        parts = unpack(parcels, partial(views.similarity, plan, tops), schema)
        return parts.groupBy("trial", "top").agg(F.sum("similarity").alias("similarity"))

    def _lists_with_reasons(self) -> DataFrame:
        catalogue = self._engine.census.catalogue
        ids = send(catalogue, _runs_of_ids, self._engine.budget)
        plan, parcels = self._beside_the_graph(self._plan.tasks, ids)
        item, score = catalogue.schema["item"].dataType, T.FloatType()
        because = T.ArrayType(_schema(item=item, contribution=score))
        schema = _schema(
            trial=INT, user=self._user, item=item, rank=INT, score=score, because=because
        )
        return unpack(parcels, partial(views.lists_with_reasons, plan), schema)

    def _beside_the_graph(self, most: int, more: DataFrame | None = None) -> tuple[Plan, DataFrame]:
        """One wave of tasks, each with the graph and all the lists."""
        tasks = min(most, self._plan.tasks, cores(self._engine.spark))
        parcels = self._parcels.union(self._ranked)
        parcels = to_every_task(parcels if more is None else parcels.union(more), tasks)
        return replace(self._plan, tasks=tasks), parcels


def load_kernels() -> None:
    """The first call of any kernel sets up the compiler, which takes a second."""
    transpose(Sparse.singles(np.zeros(1)), 1)


def _runs_of_ids(batches: Iterable[pa.RecordBatch]) -> Iterator[Parcel]:
    for batch in batches:
        yield Parcel(Kind.IDS, 0, batch["number"][0].as_py(), 0, batch)


def _schema(**types: T.DataType) -> T.StructType:
    return T.StructType([T.StructField(name, kind) for name, kind in types.items()])
