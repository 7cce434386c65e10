"""What an engine is asked, and what it answers.

An engine holds the training links of one or more splits. A trial is one scorer on one split;
its number, the `trial` column of every answer, is its place in the query.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, replace
from typing import Literal, NamedTuple

import pandas as pd
from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from prefdiff_spark._engines import degrees
from prefdiff_spark._engines.degrees import Size
from prefdiff_spark._links.census import Census
from prefdiff_spark._links.clock import ends_of
from prefdiff_spark._links.crawlers import Crawlers, crawlers_in, fewest_rows_of_a_crawler
from prefdiff_spark._links.rows import Role, is_a, merged, role, visits
from prefdiff_spark._method.method import Method, scorer
from prefdiff_spark._method.weights import Diffusion, Scorer, Term
from prefdiff_spark._runtime.errors import SettingsError
from prefdiff_spark._runtime.frames import by_split, lookup, persisted, to_spark

TASK_MEMORY = 2**30
OPEN_SEGMENT = ""  # of the users who have no value to match


class Holdout(NamedTuple):
    """A rule by which each training link tells for itself whether it becomes a probe link."""

    of_user: Column  # from split, user and `times`, those of all the user's links
    # From that, the link's index among the user's items in the order of their ids, and its time.
    is_held_out: Callable[[Column, Column, Column], Column]
    timed: bool  # whether it reads times, which the new engine then keeps
    cut_from: Mapping[int, int] | None = None  # by new split, the old one. None keeps the splits.
    end: Column | None = None  # from the new split: a link from this time on is left out


class GivenTrends(NamedTuple):
    """Values from outside a graph, which stand in for its items' trends.

    So on that graph, `Term(0, key)` is the given value itself. An item with no row has 0.
    """

    keys: tuple[float, ...]
    table: DataFrame  # split, item, and `trends`: an array with a value for each key


class Sample(NamedTuple):
    """A share of each split's users, by a hash of the id. The width of an id changes nothing."""

    shares: Mapping[int, float]
    of_probe_users: bool = True  # of those with a probe link; otherwise, with a training link

    def includes(self, has_link: Column, has_probe: Column) -> Column:
        """For a row with a split and a user."""
        draw = F.pmod(F.xxhash64(F.col("user").cast("string")), F.lit(2**30)) / 2**30
        is_drawn = F.col("split").isin(*self.shares) & (draw < by_split(self.shares))
        return (has_probe if self.of_probe_users else has_link) & is_drawn

    def users(self, split: int, size: Size) -> float:
        """About how many it has."""
        return self.shares.get(split, 0) * (size.probe_users if self.of_probe_users else size.users)


class Trial(NamedTuple):
    split: int
    scorer: Scorer


@dataclass(frozen=True)
class Eligibility:
    """A list takes the items that its user's segment allows, less the excluded, within the cap.

    A segment is the users who are allowed the same items, such as one store's customers. A user's
    EXCLUDED rows are excluded, and so are the SEEN ones unless `keep_seen`.
    """

    allowed_items: DataFrame | None = None  # segment, item. None allows every item.
    segment_of: DataFrame | None = None  # user, segment. All other users are in the open one.
    keep_seen: bool = False
    probe_only: bool = False  # a list takes only its user's PROBE items, which are its candidates
    groups: DataFrame | None = None  # item, group
    cap: int = 0  # items of one group in a list
    most_items: int | None = None  # that all the lists can take, where planning should know it

    def among(self, items: DataFrame) -> "Eligibility":
        """The same rules, for only these distinct items."""
        if self.allowed_items is None:
            allowed = items.select(F.lit(OPEN_SEGMENT).alias("segment"), "item")
        else:
            allowed = self.allowed_items.join(items, "item", "semi")
        return replace(self, allowed_items=allowed, most_items=items.count())


@dataclass(frozen=True)
class Query:
    trials: Sequence[Trial]
    top: int
    # Whose lists, from which histories: rows like the engine's. With a column trial in place of
    # split, each trial has targets of its own.
    targets: DataFrame | None = None
    sample: Sample | None = None  # of the graph's users. With neither of these, all get a list.
    eligible: Eligibility = Eligibility()
    explain: int = 0
    ranking_score: bool = False  # rank each probe item in the whole catalogue
    among: Mapping[int, int] | None = None  # or among only so many items, by split
    neighbours: int | None = None  # score through only so many of each item's largest weights
    # trial, item, factor: multiplies the item's finished score, and changes no M and no `because`.
    factors: DataFrame | None = None
    shorter: Sequence[int] | None = None  # each trial's own `top`, if some want less

    @property
    def tops(self) -> Sequence[int]:
        """By trial."""
        return self.shorter or [self.top] * len(self.trials)

    @property
    def has_targets_by_trial(self) -> bool:
        return self.targets is not None and "trial" in self.targets.columns

    def of_trials(self, numbers: Sequence[int]) -> "Query":
        """Some trials, numbered anew. Targets by trial cannot be divided."""
        if len(numbers) == len(self.trials):
            return self
        assert not self.has_targets_by_trial
        factors = self.factors
        if factors is not None:
            position = F.array_position(F.array(*map(F.lit, numbers)), F.col("trial"))
            factors = factors.withColumn("trial", position.cast("int") - 1).where("trial >= 0")
        shorter = self.shorter and [self.shorter[n] for n in numbers]
        trials = [self.trials[n] for n in numbers]
        return replace(self, trials=trials, factors=factors, shorter=shorter)

    def catalogues(self, whole: int) -> list[int]:
        """For each trial, the number of items that a ranking score counts."""
        return [whole if self.among is None else self.among[t.split] for t in self.trials]


class Ranking(ABC):
    """The answer to a query, in the views that lists and metrics need."""

    @abstractmethod
    def lists(self) -> DataFrame:
        """trial, user, item, rank, score, and `because` if the query has `explain`."""

    def strips(self) -> DataFrame:
        """The lists in fewer rows: trial, user, and consecutive `items` with their `scores`, of
        which the first has this `rank`. A strip is short, so a batch of them stays bounded.
        """
        return as_strips(self.lists())

    @abstractmethod
    def placements(self, listed_only: bool = False) -> DataFrame:
        """A row for each probe item: trial, user, item, the user's n_seen and n_probes, the degree,
        the ranking_score, and if it is listed its rank, and `hit`: 1 for the user's first, and on.
        """

    def exposure(self, tops: Sequence[int], pooled: bool = False) -> DataFrame:
        """trial, top, times, items: how many items appear so many times in the lists of users
        with a link. The row with times = 0 instead has `users`, and their summed `popularity`.
        Trials that share out one split's users can be `pooled`, as trial 0.
        """
        tally = self.tally(tops).withColumn("trial", F.lit(0) if pooled else F.col("trial"))
        totals = [F.sum(name).alias(name) for name in ("users", "popularity")]
        return (
            tally.groupBy("trial", "top", "item")
            .agg(F.sum("times").alias("times"), *totals)
            .groupBy("trial", "top", "times")
            .agg(F.count("item").alias("items"), *totals)
        )

    @abstractmethod
    def similarity(self, tops: Sequence[int]) -> DataFrame:
        """trial, top, similarity: the mean cosine within a list, summed over users with a link."""

    @abstractmethod
    def tally(self, tops: Sequence[int]) -> DataFrame:
        """Parts of sums: trial, top, and an item with its times, or null with the other two."""


class Engine(ABC):
    name: str
    task_memory = TASK_MEMORY  # bytes, for a stage that runs Python
    sizes: dict[int, Size]
    # split, user, item (by the engine's own label), k_u, and time and weight if the rows have them
    links: DataFrame
    users: DataFrame  # split, user, k_u, has_probe

    def __init__(
        self, rows: DataFrame, census: Census, cache: ExitStack, trends: GivenTrends | None
    ) -> None:
        # split, user, item, role, and perhaps time and weight. Rows may repeat. A pair that is
        # SEEN is not PROBE too, unless the engine was started with `repeats`.
        self.rows = rows
        self._trends = trends
        self.census = census
        self.spark = rows.sparkSession
        self.sizes = {}
        self._start_caching(cache)

    def _start_caching(self, cache: ExitStack) -> None:
        """Forget all that was found of any other links."""
        self._cache = cache
        self._nodes: dict[tuple[str, tuple[float, ...]], DataFrame] = {}
        self._ends: Mapping[int, int] | None = None
        self._crawlers: dict[str, Crawlers] = {}

    def trial(self, method: Method, split: int = 0, weights: Scorer | None = None) -> Trial:
        """Of a method, or of `weights` that derive from it."""
        weights = weights or scorer(method)
        size = self.sizes[split]
        widest = size.item_degree, size.user_degree
        if isinstance(weights, Diffusion) and not weights.fits_float32(size.links, *widest):
            raise SettingsError(
                f"At {method}, the weights overflow: degrees here reach {max(widest):,}, and "
                "scores must fit a 32-bit float. Choose values nearer to 0."
            )
        return Trial(split, weights)

    @abstractmethod
    def rank(self, query: Query, cache: ExitStack) -> Ranking:
        """An engine knows no visits, so it takes no trial of a `Repeat`."""

    @abstractmethod
    def another(
        self,
        rows: DataFrame,
        census: Census,
        splits: int,
        cache: ExitStack,
        repeats: bool = False,
        trends: GivenTrends | None = None,
    ) -> "Engine":
        """An engine of the same kind, on other rows."""

    def second_graph(
        self, rows: DataFrame, census: Census, trends: GivenTrends, cache: ExitStack
    ) -> "Engine":
        """Another engine for the same splits, whose catalogue holds all of this one's items."""
        return self.another(rows, census, self.n_splits, cache, trends=trends)

    def rank_on(self, second: "Engine", query: Query, cache: ExitStack) -> Ranking:
        """For the same targets as `rank`, but through a `second_graph` of this engine."""
        return second.rank(self.for_a_second_graph(query), cache)

    def for_a_second_graph(self, query: Query) -> Query:
        return replace(query, targets=self.histories(query), sample=None, neighbours=None)

    @abstractmethod
    def holding_out(self, holdout: Holdout, cache: ExitStack) -> "Engine":
        """An engine on these training links alone, of which some become probe links."""

    @abstractmethod
    def seconds(self, trial: Trial, neighbours: int | None = None) -> float:
        """A rough estimate of one core's time to score every user."""

    @property
    def ends(self) -> Mapping[int, int]:
        """For each split, the time from which its links' ages count back."""
        if self._ends is None:
            self._ends = ends_of(self.links)
        return self._ends

    @property
    def n_splits(self) -> int:
        return max(self.sizes) + 1

    def crawlers(self, by: Literal["degree", "links", "visits"]) -> Crawlers:
        """Those that show in their degree alone, or in the times of their links or visits too."""
        if by not in self._crawlers:
            table = visits(self.rows) if by == "visits" else self.links
            may_be_any = by == "visits" or any(
                size.user_degree >= fewest_rows_of_a_crawler(size.links, size.users)
                for size in self.sizes.values()
            )
            table = table.drop("time") if by == "degree" else table
            self._crawlers[by] = crawlers_in(table) if may_be_any else Crawlers()
        return self._crawlers[by]

    @property
    def crawlers_found(self) -> dict[str, int]:
        """By all the calls of `crawlers` so far: each one's id, and its rows."""
        found = (one for crawlers in self._crawlers.values() for one in crawlers.rows.items())
        return {user: rows for (_, user), rows in found}

    def nodes(self, side: str, terms: Iterable[Term] = ()) -> tuple[DataFrame, Sequence[float]]:
        """One side's degrees, with the trends that these terms need, and their half-lives."""
        key = side, degrees.half_lives_of(terms)
        for (kept, half_lives), table in self._nodes.items():
            if kept == side and {*half_lives} >= {*key[1]}:
                return table, half_lives
        if self._trends is not None and side == "item":
            key = side, self._trends.keys
            labelled = degrees.nodes(self.links, side, (), {}).withColumn("label", F.col("item"))
            table = degrees.with_trends(self.with_ids(labelled.drop("trends")), *self._trends)
            table = table.withColumn("item", F.col("label")).drop("label")
        else:
            table = degrees.nodes(self.links, *key, self.ends if key[1] else {})
        self._nodes[key] = persisted(table, self._cache)
        return self._nodes[key], key[1]

    def values(self, side: str, terms: Sequence[Term]) -> DataFrame:
        """split, the node, and the `values` of these terms."""
        table, half_lives = self.nodes(side, terms)
        values = F.array(*(degrees.value(term, half_lives) for term in terms))
        return table.select("split", side, values.alias("values"))

    def values_lookup(self, side: str, terms: Sequence[Term]) -> DataFrame:
        """`values`, as the small side of a join. Anywhere else, Spark would warn of the hint."""
        count = sum(size.items if side == "item" else size.users for size in self.sizes.values())
        return lookup(self.values(side, terms), count * len(terms))

    def sums(self, side: str, terms: Sequence[Term]) -> DataFrame:
        """split, the node, and the `sums` over its neighbours."""
        values = self.values_lookup("item" if side == "user" else "user", terms)
        return degrees.sums(self.links, side, values, len(terms))

    def with_ids(self, table: DataFrame) -> DataFrame:
        """Items by their ids, in place of the engine's labels."""
        return table

    @property
    def degrees(self) -> DataFrame:
        """split, item, degree, of the items with a link."""
        return self.with_ids(self.nodes("item")[0].select("split", "item", "degree"))

    def single_items(self) -> DataFrame:
        """Targets: for each linked item, a user of the same id who holds only that item."""
        return self.degrees.select(
            "split", F.col("item").alias("user"), "item", role(Role.SEEN).alias("role")
        )

    def nearest(self, query: Query) -> Query:
        """The query whose lists are the `neighbours` that this one scores through."""
        assert query.neighbours is not None
        return Query(query.trials, query.neighbours, self.single_items())

    def in_trials(self, table: DataFrame, trials: Sequence[Trial]) -> DataFrame:
        """A table's rows once for each trial on their split."""
        if len(trials) == 1:
            return table.where(F.col("split") == trials[0].split).withColumn("trial", F.lit(0))
        splits = pd.DataFrame(enumerate(t.split for t in trials), columns=["trial", "split"])
        return table.join(
            F.broadcast(to_spark(self.spark, splits, "trial int, split int")), "split"
        )

    def histories(self, query: Query) -> DataFrame:
        """The target users' rows, fit to be the targets of another query or engine."""
        return self._own_rows(query) if query.targets is None else query.targets

    def _own_rows(self, query: Query) -> DataFrame:
        return self._of_sample(self.rows, query)

    def targets(self, query: Query) -> DataFrame:
        """The target users' rows, by trial."""
        rows = self.histories(query)
        if query.has_targets_by_trial:
            return rows
        return self.in_trials(rows, query.trials).drop("split")

    def target_links(self, query: Query) -> DataFrame:
        """The target users' links: trial, user, the item's degree, and any time and weight."""
        if query.targets is None:  # merged already, which spares a shuffle of every row
            items = self.nodes("item")[0].select("split", "item", "degree")
            items = lookup(items, sum(size.items for size in self.sizes.values()))
            return self._of_targets(self.links.join(items, ["split", "item"], "inner"), query)
        items = self.in_trials(self.degrees, query.trials).drop("split")
        items = lookup(items, self.census.items * len(query.trials))
        return merged(self.targets(query).where(is_a(Role.SEEN))).join(
            items, ["trial", "item"], "inner"
        )

    def users_in(self, sample: Sample) -> DataFrame:
        return self.users.where(sample.includes(F.col("k_u") > 0, F.col("has_probe")))

    def _of_targets(self, rows: DataFrame, query: Query) -> DataFrame:
        return self.in_trials(self._of_sample(rows, query), query.trials).drop("split")

    def _of_sample(self, rows: DataFrame, query: Query) -> DataFrame:
        if query.sample is None:
            return rows
        count = sum(query.sample.users(split, size) for split, size in self.sizes.items())
        users = lookup(self.users_in(query.sample), round(count))
        return rows.join(users, ["split", "user"], "semi")


def as_strips(lists: DataFrame) -> DataFrame:
    """A strip for each row."""
    arrays = F.array("item").alias("items"), F.array("score").alias("scores")
    return lists.select("trial", "user", "rank", *arrays)


def as_neighbours(ranking: Ranking) -> DataFrame:
    """The lists of `single_items`, as weights from one item to another."""
    lists = ranking.lists().where("score > 0")
    return lists.selectExpr("trial", "user as item", "item as neighbour", "rank", "score")
