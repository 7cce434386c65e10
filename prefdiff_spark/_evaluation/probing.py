"""From the input's rows to each run's training rows and probe rows."""

import logging
from collections.abc import Mapping
from contextlib import ExitStack
from dataclasses import dataclass, replace

from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from prefdiff_spark._engines.above.repeat import visits
from prefdiff_spark._engines.contract import Engine
from prefdiff_spark._evaluation.splits import (
    SplitName,
    SplitSpec,
    copies,
    hold_out,
    starts_of_latest,
)
from prefdiff_spark._evaluation.windows import (
    FOREVER,
    TimeWindow,
    back_to_back,
    by_calendar,
    in_windows,
)
from prefdiff_spark._links.clock import ends_of
from prefdiff_spark._links.rows import DAY, LinkRule, Role, complete, is_a, require_same_ids, role
from prefdiff_spark._method.method import require_count
from prefdiff_spark._runtime.errors import DataError, SettingsError
from prefdiff_spark._runtime.frames import keep

log = logging.getLogger(__name__)

PROBE_SHARE = 0.1
LONGEST_BACKTEST = 365_000  # days; any more could leave the range of a time


@dataclass(frozen=True)
class Probing:
    """How probe sets are made. Creating one refuses a combination with no meaning."""

    split: SplitName = "random"
    share: float = PROBE_SHARE
    runs: int = 1
    has_probe: bool = False  # a table takes the place of a split
    keep_seen: bool = False
    period: float | None = None  # in days

    def __post_init__(self) -> None:
        require_count("runs", self.runs)
        if self.split not in ("random", "time", "last"):
            raise SettingsError(f"There is no split {self.split!r}. Use random, time or last.")
        if not 0 < self.share < 1:
            raise SettingsError(f"The probe share is {self.share}. It must lie between 0 and 1.")
        if self.has_probe and (self.split, self.share, self.period) != (
            "random",
            PROBE_SHARE,
            None,
        ):
            raise SettingsError("A probe set takes the place of a split. Give one or the other.")
        if self.runs > 1 and (self.has_probe or self.split == "last"):
            raise SettingsError(
                "Only random and time splits differ from run to run. Ask for one run."
            )
        if self.keep_seen and self.split != "time" and not self.has_probe:
            raise SettingsError(
                "--keep-seen asks what each user takes next, so it needs --split time or --probe."
            )
        if self.period is not None:
            self._check_period(self.period)
        elif self.split == "time" and self.runs * self.share > 1 - 1e-9:
            raise SettingsError(
                f"{self.runs} windows of {self.share:g} leave no links to train on. "
                "Ask for fewer runs, or a smaller probe share."
            )

    def _check_period(self, period: float) -> None:
        if self.split != "time":
            raise SettingsError("--probe-period cuts the log by the calendar. Add --split time.")
        if self.share != PROBE_SHARE:
            raise SettingsError("--probe-period takes the place of --probe-share. Give only one.")
        if period * self.runs > LONGEST_BACKTEST:
            raise SettingsError("The windows span over 1,000 years. Give a shorter --probe-period.")

    @property
    def is_by_windows(self) -> bool:
        """Whether every cut-off is a time, so that the rows of one time stay together."""
        return self.split == "time" and (self.keep_seen or self.period is not None)

    def marked(self, links: DataFrame, rows: DataFrame, seed: int, cache: ExitStack) -> DataFrame:
        """`rows` once for each run, with their split and role. `links` are their distinct pairs."""
        if self.split == "time":
            cuts = {n: SplitSpec(seed, round(self.share * (n + 1), 12)) for n in range(self.runs)}
        else:
            cuts = {n: SplitSpec(seed + n, self.share) for n in range(self.runs)}
        if not self.is_by_windows:
            return split_links(links, self.split, cuts, cache, rows)
        visited = keep(visits(rows.withColumn("role", role(Role.SEEN))), cache)
        windows = self._windows(visited, cuts, cache)
        return in_windows(copies(rows, self.runs), dict(enumerate(windows)))

    def _windows(
        self, visited: DataFrame, cuts: Mapping[int, SplitSpec], cache: ExitStack
    ) -> list[TimeWindow]:
        if self.period is not None:
            end = ends_of(copies(visited, 1))[0]
            return by_calendar(end, max(round(self.period * DAY), 1), self.runs)
        starts = starts_of_latest(copies(visited, self.runs), cuts, cache)
        return back_to_back([starts.get(n, FOREVER) for n in cuts])

    def usable_runs(self, engine: Engine) -> list[int]:
        """A window of time may be empty, and is then left out. No other probe set may be."""
        if not self.is_by_windows:
            require_both_sides(engine)
            return list(range(self.runs))
        usable = []
        for run in range(self.runs):
            size = engine.sizes.get(run)
            if size is None or not size.links:
                log.warning("Window %d is left out: no link comes before it", run + 1)
            elif not size.probe_users:
                log.warning("Window %d is left out: it is empty", run + 1)
            else:
                usable.append(run)
        if not usable:
            raise DataError(
                "No window has both a probe link in it and a training link before it. "
                "Check the times, or change --probe-period or --probe-share."
            )
        return usable


def split_links(
    links: DataFrame,
    how: SplitName,
    cuts: Mapping[int, SplitSpec],
    cache: ExitStack,
    rows: DataFrame | None = None,
) -> DataFrame:
    marked = None if rows is None else copies(rows, len(cuts))
    splits = hold_out(copies(links, len(cuts)), how, cuts, cache, marked)
    if splits.short:
        raise DataError(
            "No user or item may lose its last link, so the largest possible probe share is "
            f"{int(min(splits.short.values()) * 1e4) / 1e4:g}. Ask for no more, or split by time."
        )
    return splits.rows


def probe_rows(probe: DataFrame, links: DataFrame, rule: LinkRule) -> DataFrame:
    require_same_ids(probe, links, "the probe set", "user", "item")
    if rule.events or rule.weight_col:
        rule = replace(rule.as_far_as(probe, "the probe set"), min_rating=rule.min_rating)
    return rule.rows(probe).select("user", "item", "role")


def with_probe(
    rows: DataFrame, links: DataFrame, probed: DataFrame, keep_seen: bool, cache: ExitStack
) -> tuple[DataFrame, int]:
    """The training rows with the probe's, and how many probe links were dropped as not new."""
    pairs = complete(probed).where(is_a(Role.SEEN)).drop("role").distinct()
    trained = links.select("user", "item", F.lit(not keep_seen).alias("is_dropped"))
    pairs = pairs.join(trained, ["user", "item"], "left").fillna({"is_dropped": False})
    pairs = keep(pairs, cache)
    kept = pairs.where("not is_dropped").select("user", "item", role(Role.PROBE).alias("role"))
    marked = rows.withColumn("role", role(Role.SEEN)).unionByName(kept, allowMissingColumns=True)
    return copies(marked, 1), pairs.where("is_dropped").count()


def require_both_sides(engine: Engine) -> None:
    for size in engine.sizes.values():
        if not size.probe_users:
            raise DataError(
                "The probe set is empty: it has no link that is not also a training link. "
                "Raise the probe share, or check the probe file and the minimum rating."
            )
        if not size.links:
            raise DataError("No training links are left. Lower the probe share.")
