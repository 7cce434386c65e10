"""Links and degrees in DataFrames, and the views of a ranking."""

from collections.abc import Sequence
from contextlib import ExitStack

from pyspark.sql import DataFrame, Window
from pyspark.sql import functions as F

from prefdiff_spark._engines.contract import Engine, Query, Ranking, Trial, measure
from prefdiff_spark._engines.join.cut import ITEM, PAIR, USER, cut
from prefdiff_spark._engines.join.diffusion import diffuse, diffuse_twice, weigh
from prefdiff_spark._engines.join.reasons import with_reasons
from prefdiff_spark._links.rows import Census, Role, is_a
from prefdiff_spark._method.equations import item_cf
from prefdiff_spark._method.weights import Diffusion
from prefdiff_spark._runtime.frames import keep
from prefdiff_spark._runtime.stages import stage

PATHS_A_SECOND = 2e6


class JoinEngine(Engine):
    name = "join"

    def __init__(self, rows: DataFrame, census: Census, cache: ExitStack) -> None:
        degree = F.count_if(is_a(Role.HELD))
        counted = rows.distinct().select(
            "*",
            degree.over(Window.partitionBy("split", "user")).alias("k_u"),
            degree.over(Window.partitionBy("split", "item")).alias("k_o"),
        )
        with stage("Counting degrees"):
            counted = keep(counted, cache)
            self.links = counted.where(is_a(Role.HELD)).drop("role")
            self.sizes = measure(_tally(self.links, counted))
        self.degrees = self.links.groupBy("split", "item").agg(F.count("*").alias("degree"))
        super().__init__(counted.drop("k_u", "k_o"), census)

    def seconds(self, trial: Trial) -> float:
        return self.sizes[trial.split].paths / PATHS_A_SECOND

    def _rank(self, query: Query, transfer: DataFrame | None, cache: ExitStack) -> Ranking:
        targets = self.targets(query).distinct()
        if query.askers_only:
            asks = F.max(is_a(Role.ASKED)).over(Window.partitionBy(USER))
            targets = targets.withColumn("asks", asks).where("asks").drop("asks")
        held = targets.where(is_a(Role.HELD))
        if transfer is None:
            scores = self.scores(held, query.trials)
        else:
            terms = held.join(transfer, ITEM, "inner")
            scores = terms.selectExpr(*USER, "neighbour as item", "double(score) as score")
        with stage("Scoring"):
            ranked = keep(cut(self, query, targets, scores), cache)
        return JoinRanking(self, query, transfer, ranked)

    def scores(self, held: DataFrame, trials: Sequence[Trial]) -> DataFrame:
        """trial, user, item, score, for the trials that diffuse."""
        diffusions = {n: t.scorer for n, t in enumerate(trials) if isinstance(t.scorer, Diffusion)}
        links = weigh(self.in_trials(self.links, trials), diffusions)
        resource = held.selectExpr("trial", "user as target", "item", "double(1) as score")
        spread = diffuse_twice if any(d.eta for d in diffusions.values()) else diffuse
        return spread(resource, links).withColumnRenamed("target", "user")

    def transfer_matrix(self, trials: Sequence[Trial]) -> DataFrame:
        scores = self.scores(self.single_items(trials), trials)
        return scores.selectExpr("trial", "user as item", "item as neighbour", "score")


class JoinRanking(Ranking):
    def __init__(
        self, engine: JoinEngine, query: Query, transfer: DataFrame | None, ranked: DataFrame
    ) -> None:
        self._engine, self._query, self._transfer, self._ranked = engine, query, transfer, ranked

    def lists(self) -> DataFrame:
        lists = self._ranked.where("rank is not null").select(*PAIR, "rank", "score")
        if not self._query.explain:
            return lists
        transfer = self._transfer or self._engine.transfer_matrix(self._query.trials)
        return with_reasons(lists, self._engine, self._query, transfer)

    def placements(self) -> DataFrame:
        hit = F.count("rank").over(Window.partitionBy(USER).orderBy("rank"))
        return self._ranked.where("asks").select(
            *USER, "held", "asked", "degree", "ranking_score", "rank",
            F.when(F.isnotnull("rank"), hit).alias("hit"),
        )  # fmt: skip

    def exposure(self, tops: Sequence[int], pooled: bool = False) -> DataFrame:
        rows = self._of_linked_users(tops).withColumn("listed", F.expr("rank <= top"))
        rows = rows.withColumn("trial", F.lit(0)) if pooled else rows
        spread = (
            rows.where("listed")
            .groupBy("trial", "top", "item")
            .agg(F.count("*").alias("times"))
            .groupBy("trial", "top", "times")
            .agg(F.count("*").alias("items"))
        )
        totals = (
            rows.groupBy(*USER, "top")
            .agg(F.avg(F.when(F.col("listed"), F.col("degree"))).alias("mean"))
            .groupBy("trial", "top")
            .agg(F.count("*").alias("users"), F.sum("mean").alias("popularity"))
        )
        return spread.unionByName(totals, allowMissingColumns=True).fillna(0)

    def similarity(self, tops: Sequence[int]) -> DataFrame:
        trials = [Trial(trial.split, item_cf()) for trial in self._query.trials]
        before = (
            Window.partitionBy(*USER, "top")
            .orderBy("rank")
            .rowsBetween(Window.unboundedPreceding, -1)
        )
        return (
            self._of_linked_users(tops)
            .where("rank <= top")
            .withColumn("earlier", F.collect_list("item").over(before))
            .select(*PAIR, "top", F.explode("earlier").alias("neighbour"))
            .join(self._engine.transfer_matrix(trials), [*ITEM, "neighbour"], "left")
            .groupBy(*USER, "top")
            .agg((F.sum("score") / F.count("*")).alias("mean"))
            .groupBy("trial", "top")
            .agg(F.sum("mean").alias("similarity"))
        )

    def _of_linked_users(self, tops: Sequence[int]) -> DataFrame:
        linked = self._ranked.where("held > 0")
        return linked.withColumn("top", F.explode(F.array(*map(F.lit, tops))))


def _tally(links: DataFrame, rows: DataFrame) -> DataFrame:
    of_items = links.groupBy("split", "item").agg(
        F.count("*").alias("degree"), F.sum("k_u").alias("reach"), F.max("k_u").alias("widest")
    )
    of_users = rows.groupBy("split", "user").agg(
        F.max(is_a(Role.HELD)).cast("int").alias("users"),
        F.max(is_a(Role.ASKED)).cast("int").alias("askers"),
        F.lit(1).alias("known"),
    )
    return of_items.unionByName(of_users, allowMissingColumns=True)
