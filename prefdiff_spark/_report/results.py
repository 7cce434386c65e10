"""What a run found, and the choices of rows that several parts of the page share."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import pandas as pd

from prefdiff_spark._report.terms import ACCURACY, METRICS, SETTING, SYMBOLS
from prefdiff_spark._runtime.errors import SettingsError


@dataclass(frozen=True)
class Facts:
    job: str  # "study" or "evaluate"
    objective: str
    top: int  # the L of the headline table
    runs: int
    split: str
    counts: Mapping[str, int]  # links, users, items
    notes: Sequence[str] = ()


class Results:
    """The run's tables. One that is absent has no rows, and a measure that is absent is NaN."""

    def __init__(self, tables: Mapping[str, pd.DataFrame], facts: Facts) -> None:
        if facts.objective not in METRICS:
            raise SettingsError(
                f"The objective '{facts.objective}' is no metric. Use one of {', '.join(METRICS)}."
            )
        self.facts = facts

        def table(name: str, texts: Sequence[str], numbers: Sequence[str]) -> pd.DataFrame:
            return _tidy(tables.get(name, pd.DataFrame()), texts, numbers)

        def of_methods(name: str, *numbers: str, texts: Sequence[str] = ()) -> pd.DataFrame:
            return table(name, ["method", *texts], [*SYMBOLS, *numbers])

        self.summary = of_methods("summary", "top", *_with_std(*METRICS))
        self.comparison = of_methods(
            "comparison", "top", "difference", "low", "high", "users", texts=["baseline", "metric"]
        )
        self.degree = of_methods("degree", "degree_low", "degree_high", *_with_std("ranking_score"))
        self.frequency = of_methods(
            "frequency", "top", "rank", "distinct_items", *_with_std("times")
        )
        self.lens = table("lens", [], ["epsilon", "top", "intra_similarity", "system_similarity"])
        self.sparsity = of_methods(
            "sparsity", "study", "training_share", "improvement", *_with_std("ranking_score")
        )
        self.samples = table("samples", ["title"], ["reader", "epsilon", "rank"])
        self.histories = table("histories", ["title"], ["reader"])

        self.headline = self.summary[self.summary["top"] == facts.top]
        if self.headline.empty and not self.summary.empty:
            tops = ", ".join(f"{top:g}" for top in sorted(self.summary["top"].unique()))
            raise SettingsError(f"The summary has no rows at L = {facts.top}. Use one of {tops}.")

    @property
    def best(self) -> pd.DataFrame:
        """Each method's best setting, the best method first. Ties do not depend on row order."""
        objective = self.facts.objective
        ascending = [METRICS[objective].lower_is_better] + [True] * len(SETTING)
        ranked = self.headline.sort_values([objective, *SETTING], ascending=ascending)
        return ranked.drop_duplicates("method")

    @property
    def best_epsilon(self) -> float | None:
        return next(iter(self.best.query("method == 'pd'")["epsilon"]), None)

    @property
    def accuracy(self) -> str:
        """The metric that stands for accuracy."""
        return self.facts.objective if self.facts.objective in ACCURACY else "precision"

    @property
    def intervals(self) -> pd.DataFrame:
        """The paired comparisons of the headline table's settings."""
        rows = self.comparison[self.comparison["top"].fillna(self.facts.top) == self.facts.top]
        return rows if self.summary.empty else self.best[SETTING].merge(rows, "inner", SETTING)


def _with_std(*measures: str) -> list[str]:
    return [*measures, *(f"{measure}_std" for measure in measures)]


def _tidy(table: pd.DataFrame, texts: Sequence[str], numbers: Sequence[str]) -> pd.DataFrame:
    types = dict.fromkeys(texts, "str") | dict.fromkeys(numbers, "float64")
    # Rounding makes one ε the same number in every table, however its grid was computed.
    rounded = dict.fromkeys(SYMBOLS, 6)
    return table.reindex(columns=list(types)).astype(types).round(rounded).reset_index(drop=True)
