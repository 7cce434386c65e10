"""Backtests on windows of time: each probes one window, and trains on all rows before it."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from prefdiff_spark._links.rows import Role, role
from prefdiff_spark._runtime.frames import by_split

FOREVER = 2**63 - 1


class TimeWindow(NamedTuple):
    """start ≤ time < end, in microseconds."""

    start: int
    end: int = FOREVER


def back_to_back(starts: Sequence[int], end: int = FOREVER) -> list[TimeWindow]:
    """From starts that go back in time: each window ends where the one before it starts."""
    return [TimeWindow(*edges) for edges in zip(starts, [end, *starts], strict=False)]


def by_calendar(last: int, period: int, count: int) -> list[TimeWindow]:
    """The nth window is (last − n · period, last − (n − 1) · period]."""
    return back_to_back([last - n * period + 1 for n in range(1, count + 1)], last + 1)


def in_windows(rows: DataFrame, windows: Mapping[int, TimeWindow]) -> DataFrame:
    """Each split's rows, as training rows or as probe rows. Those after its window are left out."""
    start = by_split({split: window.start for split, window in windows.items()})
    end = by_split({split: window.end for split, window in windows.items()})
    kind = F.when(F.col("time") < start, role(Role.SEEN)).otherwise(role(Role.PROBE))
    return rows.where(F.col("split").isin(*windows) & (F.col("time") < end)).withColumn(
        "role", kind
    )
