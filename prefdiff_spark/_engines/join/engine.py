"""Links and degrees in DataFrames, and the views of a ranking."""

from collections.abc import Sequence
from contextlib import ExitStack

from pyspark.sql import DataFrame, Window
from pyspark.sql import functions as F

from prefdiff_spark._engines.because import with_because
from prefdiff_spark._engines.contract import (
    Engine,
    GivenTrends,
    Holdout,
    Query,
    Ranking,
    Trial,
    as_neighbours,
)
from prefdiff_spark._engines.degrees import measure
from prefdiff_spark._engines.join.cut import cut
from prefdiff_spark._engines.join.diffusion import diffuse, diffuse_twice, weigh
from prefdiff_spark._engines.tables import ITEM, PAIR, USER, starts
from prefdiff_spark._links.census import Census
from prefdiff_spark._links.rows import Role, cut_anew, is_a, merged, probe_if
from prefdiff_spark._method.equations import item_cf
from prefdiff_spark._method.weights import Diffusion, has_neighbours
from prefdiff_spark._runtime.frames import keep
from prefdiff_spark._runtime.stages import stage

PATHS_A_SECOND = 2e6  # on one core, roughly; only a dry run reads it


class JoinEngine(Engine):
    name = "join"

    def __init__(
        self,
        rows: DataFrame,
        census: Census,
        cache: ExitStack,
        repeats: bool = False,
        trends: GivenTrends | None = None,
    ) -> None:
        is_seen = is_a(Role.SEEN)
        counted = merged(rows.repartition("split", "user")).withColumns(
            {
                "k_u": F.count_if(is_seen).over(Window.partitionBy("split", "user")),
                "trained": F.max(is_seen).over(Window.partitionBy("split", "user", "item")),
            }
        )
        if not repeats:
            counted = counted.where(is_seen | ~F.col("trained"))
        with stage("Counting degrees"):
            counted = keep(counted.drop("trained"), cache)
            super().__init__(rows, census, cache, trends)
            self._merged_rows = counted.drop("k_u")
            self.links = counted.where(is_seen).drop("role")
            self.users = counted.groupBy("split", "user", "k_u").agg(
                F.max(is_a(Role.PROBE)).alias("has_probe")
            )
            self.sizes = measure(self.users, self.nodes("item")[0])

    def another(
        self,
        rows: DataFrame,
        census: Census,
        splits: int,
        cache: ExitStack,
        repeats: bool = False,
        trends: GivenTrends | None = None,
    ) -> Engine:
        return JoinEngine(rows, census, cache, repeats, trends)

    def holding_out(self, holdout: Holdout, cache: ExitStack) -> Engine:
        links = cut_anew(self._merged_rows.where(is_a(Role.SEEN)), holdout.cut_from)
        if holdout.end is not None:
            links = links.where(F.col("time") < holdout.end)
        of_user = Window.partitionBy("split", "user")
        if holdout.timed:
            links = links.withColumn("times", F.collect_list("time").over(of_user))
        index = F.row_number().over(of_user.orderBy("item")) - 1
        is_probe = holdout.is_held_out(holdout.of_user, index, F.col("time"))
        rows = links.withColumn("role", probe_if(is_probe)).drop("times")
        if not holdout.timed:
            rows = rows.drop("time")
        return JoinEngine(rows, self.census, cache)

    def seconds(self, trial: Trial, neighbours: int | None = None) -> float:
        size = self.sizes[trial.split]
        if neighbours is None or not has_neighbours(trial.scorer):
            return size.paths / PATHS_A_SECOND
        return (size.item_pairs + size.links * neighbours) / PATHS_A_SECOND

    def rank(self, query: Query, cache: ExitStack) -> Ranking:
        transfer = None
        if query.targets is None:
            targets = self._of_targets(self._merged_rows, query)
        else:
            known = F.max(~is_a(Role.EXCLUDED)).over(Window.partitionBy(USER))
            targets = self.targets(query).withColumn("known", known).where("known").drop("known")
        seen = starts(targets, query.trials)
        if query.neighbours is None:
            scores = self._scores(seen, query.trials, cache)
        else:
            transfer = keep(as_neighbours(self.rank(self.nearest(query), cache)), cache)
            terms = seen.join(transfer, ITEM, "inner")
            scores = terms.selectExpr(*USER, "neighbour as item", "start * score as score")
        if query.factors is not None:
            score = F.col("score") * F.coalesce("factor", F.lit(1))
            scores = scores.join(query.factors, ITEM, "left").select(*PAIR, score.alias("score"))
        with stage("Scoring"):
            ranked = keep(cut(self, query, targets, scores), cache)
        return JoinRanking(self, query, transfer, ranked, cache)

    def transfer_matrix(self, trials: Sequence[Trial], cache: ExitStack) -> DataFrame:
        scores = self._scores(
            starts(self.in_trials(self.single_items(), trials), trials), trials, cache
        )
        return scores.selectExpr("trial", "user as item", "item as neighbour", "score")

    def _scores(self, seen: DataFrame, trials: Sequence[Trial], cache: ExitStack) -> DataFrame:
        """trial, user, item, score, for the trials that diffuse."""
        resource = seen.selectExpr("trial", "user as target", "item", "start as score")
        if diffusions := [t.scorer for t in trials if isinstance(t.scorer, Diffusion)]:
            diffusion = diffuse_twice if any(d.eta for d in diffusions) else diffuse
            resource = diffusion(resource, keep(weigh(self, trials), cache))
        return resource.withColumnRenamed("target", "user")


class JoinRanking(Ranking):
    def __init__(
        self,
        engine: JoinEngine,
        query: Query,
        transfer: DataFrame | None,
        ranked: DataFrame,
        cache: ExitStack,
    ) -> None:
        self._engine = engine
        self._query = query
        self._transfer = transfer
        self._ranked = ranked
        self._cache = cache

    def lists(self) -> DataFrame:
        lists = self._ranked.where("rank is not null").select(*PAIR, "rank", "score")
        if not self._query.explain:
            return lists
        transfer = self._transfer or self._engine.transfer_matrix(self._query.trials, self._cache)
        return with_because(lists, self._engine, self._query, transfer)

    def placements(self, listed_only: bool = False) -> DataFrame:
        hit = F.count("rank").over(Window.partitionBy(USER).orderBy("rank"))
        probes = self._ranked.where("is_probe and rank is not null" if listed_only else "is_probe")
        return probes.select(
            *PAIR, "n_seen", "n_probes", "degree", "ranking_score", "rank",
            F.when(F.isnotnull("rank"), hit).alias("hit"),
        )  # fmt: skip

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
            .join(self._engine.transfer_matrix(trials, self._cache), [*ITEM, "neighbour"], "left")
            .groupBy(*USER, "top")
            .agg((F.sum("score") / F.count("*")).alias("mean"))
            .groupBy("trial", "top")
            .agg(F.sum("mean").alias("similarity"))
        )

    def _of_linked_users(self, tops: Sequence[int]) -> DataFrame:
        linked = self._ranked.where("n_seen > 0")
        return linked.withColumn("top", F.explode(F.array(*map(F.lit, tops))))

    def tally(self, tops: Sequence[int]) -> DataFrame:
        rows = self._of_linked_users(tops)
        listed = F.expr("rank <= top")
        of_items = rows.where(listed).select(*ITEM, "top", F.lit(1).alias("times"))
        of_users = rows.groupBy(*USER, "top").agg(
            F.lit(1).alias("users"), F.avg(F.when(listed, F.col("degree"))).alias("popularity")
        )
        tally = of_items.unionByName(of_users.drop("user"), allowMissingColumns=True)
        return tally.fillna(0, ["times", "users", "popularity"])
