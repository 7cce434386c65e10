"""What a `Graph` answers."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

from pyspark.sql import DataFrame

from prefdiff_spark._engines.contract import Ranking
from prefdiff_spark._evaluation import results
from prefdiff_spark._evaluation.metrics import diversity
from prefdiff_spark._method.method import Method
from prefdiff_spark._runtime.frames import to_pandas
from prefdiff_spark._runtime.stages import stage


@dataclass(frozen=True)
class Recommendations:
    """Every user's list. Write or collect its tables before the graph is closed.

    Attributes:
        lists: user, item, rank from 1, and score. `explain` adds `because`, and `rerank` `reason`.
        method: The method, with any tuned values.
        unknown: How many ids in each of the controls' tables the links lack.
        ranker: None, unless the method has `rerank`. Then it says whether the ranker was `used`
            and `why`, its `gain` in NDCG on the window held back, and the share of each of the
            `features` that mattered.
    """

    lists: DataFrame
    method: Method
    unknown: Mapping[str, int]
    _ranking: Ranking = field(repr=False)
    _top: int = field(repr=False)
    _catalogue: int = field(repr=False)
    _popular: Callable[[], DataFrame] = field(repr=False)
    ranker: Mapping[str, Any] | None = None

    def metrics(self) -> DataFrame:
        """Measure how varied the lists are.

        Returns:
            One row: the setting, hamming, popularity, distinct_items, coverage and gini.

        Example:
            >>> graph.recommend(Method("nbi"), top=1).metrics().first().distinct_items
            3
        """
        exposure = self._ranking.exposure([self._top], pooled=True)
        with stage("Measuring"):
            row = to_pandas(diversity(exposure, self._catalogue).drop("users"))
        if row.empty:  # no listed user has a link
            row.loc[0] = {"trial": 0, "top": self._top, "distinct_items": 0, "coverage": 0.0}
        row = row.astype({"trial": int, "top": int, "distinct_items": int})
        return results.to_table(self.lists.sparkSession, results.label(row, [[self.method]]))

    def popular(self) -> DataFrame:
        """Make the list for a visitor with no history.

        Returns:
            item and rank, under the allow list, the block list and the cap.

        Example:
            >>> graph.recommend(Method("nbi"), top=1).popular().first().item
            'x'
        """
        return self._popular()


@dataclass(frozen=True)
class Audiences:
    """Each item's users. Write or collect them before the graph is closed.

    Attributes:
        lists: item, user, rank from 1, and score.
        method: The method, with any tuned values.
        unknown: How many ids in each of the controls' tables the links lack.
    """

    lists: DataFrame
    method: Method
    unknown: Mapping[str, int]
