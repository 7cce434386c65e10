"""What an engine is asked, and what it answers.

An engine holds the training links of one or more splits. A trial is one scorer on one split;
its number, the `trial` column of every answer, is its place in the query.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from typing import NamedTuple

import pandas as pd
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from prefdiff_spark._links.rows import Census, Role, role
from prefdiff_spark._method.weights import Scorer
from prefdiff_spark._runtime.frames import keep, to_spark


class Trial(NamedTuple):
    split: int
    scorer: Scorer


@dataclass(frozen=True)
class Query:
    trials: Sequence[Trial]
    top: int
    # trial, user, item, role: whose lists, from which histories. None is every user of the split.
    targets: DataFrame | None = None
    askers_only: bool = False  # leave out the users who ask about no item
    asked_only: bool = False  # list only the items that a user asks about
    allowed: DataFrame | None = None  # item
    keep_seen: bool = False
    explain: int = 0
    ranking_score: bool = False  # place each asked item in the whole catalogue


class Size(NamedTuple):
    links: int
    users: int  # with a link
    items: int  # with a link
    known: int  # users, with or without a link
    askers: int
    item_degree: int  # the largest
    user_degree: int  # the largest
    item_pairs: float  # Σ k_u²
    user_pairs: float  # Σ k_o²
    paths: float  # user → item → user → item


class Ranking(ABC):
    """The answer to a query, in the views that lists and metrics need."""

    @abstractmethod
    def lists(self) -> DataFrame:
        """trial, user, item, rank, score, and `because` if the query asks for reasons."""

    @abstractmethod
    def placements(self) -> DataFrame:
        """A row for each asked item: trial, user, held and asked (the user's counts), degree,
        ranking_score, and if it is listed its rank, and `hit`: 1 for the user's first, and so on.
        """

    @abstractmethod
    def exposure(self, tops: Sequence[int], pooled: bool = False) -> DataFrame:
        """trial, top, times, items: how many items appear so many times in the lists of users
        with a link. The row with times = 0 instead has `users`, and their summed `popularity`.
        Trials that share out one split's users can be `pooled`, as trial 0.
        """

    @abstractmethod
    def similarity(self, tops: Sequence[int]) -> DataFrame:
        """trial, top, similarity: the mean cosine within a list, summed over users with a link."""


class Engine(ABC):
    name: str
    sizes: dict[int, Size]
    degrees: DataFrame  # split, item, degree, of the items with a link

    def __init__(self, rows: DataFrame, census: Census) -> None:
        self.rows = rows  # split, user, item, role; a row may repeat
        self.census = census
        self.spark = rows.sparkSession

    def rank(self, query: Query, cache: ExitStack, neighbours: int | None = None) -> Ranking:
        if neighbours is None:
            return self._rank(query, None, cache)
        transfer = keep(self.similar(query.trials, neighbours, cache), cache)
        return self._rank(query, transfer, cache)

    def similar(self, trials: Sequence[Trial], top: int, cache: ExitStack) -> DataFrame:
        """trial, item, neighbour, rank, score: the list of a user who holds only that item."""
        query = Query(trials, top, targets=self.single_items(trials))
        lists = self.rank(query, cache).lists().where("score > 0")
        neighbour = F.col("item").alias("neighbour")
        return lists.select("trial", F.col("user").alias("item"), neighbour, "rank", "score")

    def single_items(self, trials: Sequence[Trial]) -> DataFrame:
        return self.in_trials(self.degrees, trials).select(
            "trial", F.col("item").alias("user"), "item", role(Role.HELD).alias("role")
        )

    def in_trials(self, table: DataFrame, trials: Sequence[Trial]) -> DataFrame:
        """A table's rows once for each trial on their split."""
        splits = pd.DataFrame(enumerate(t.split for t in trials), columns=["trial", "split"])
        return table.join(
            F.broadcast(to_spark(self.spark, splits, "trial int, split int")), "split"
        )

    def targets(self, query: Query) -> DataFrame:
        if query.targets is not None:
            return query.targets
        return self.in_trials(self.rows, query.trials).drop("split")

    @abstractmethod
    def seconds(self, trial: Trial) -> float:
        """A rough estimate of one core's time to score every user."""

    @abstractmethod
    def _rank(self, query: Query, transfer: DataFrame | None, cache: ExitStack) -> Ranking:
        """With `transfer`, a table like `similar`'s, score through those weights alone."""


def measure(tally: DataFrame) -> dict[int, Size]:
    """Sizes by split. The tally has a row for each item, with its degree, and the sum (reach) and
    the largest (widest) of its users' degrees; other rows count users, known and askers.
    """
    degree = F.col("degree").cast("double")
    totals = tally.groupBy("split").agg(
        F.sum("degree"),
        F.sum("users"),
        F.count_if(degree > 0),
        F.sum("known"),
        F.sum("askers"),
        F.max("degree"),
        F.max("widest"),
        F.sum("reach"),
        F.sum(degree * degree),
        F.sum(degree * F.col("reach")),
    )
    return {split: Size(*(value or 0 for value in rest)) for split, *rest in totals.collect()}
