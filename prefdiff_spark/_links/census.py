"""What one pass over the rows tells, before repeated rows are merged."""

import logging
import math
import time
from collections.abc import Collection
from contextlib import ExitStack
from dataclasses import dataclass
from datetime import datetime, timedelta

from pyspark.sql import DataFrame, Row
from pyspark.sql import functions as F

from prefdiff_spark._links.rows import DAY, Role, is_a
from prefdiff_spark._method.method import AUTO, Method, half_lives_in, with_values
from prefdiff_spark._runtime.errors import DataError
from prefdiff_spark._runtime.frames import persisted
from prefdiff_spark._runtime.stages import stage

log = logging.getLogger(__name__)

WEIGHTS = 1e-12, 1e12  # beyond these, scores could leave float32


@dataclass(frozen=True)
class Times:
    """Of the rows that are links. Without a time column, all are undated."""

    undated: int
    earliest: int | None
    latest: int | None

    def applied_to(self, method: Method) -> Method:
        """Refuse a method that these times cannot serve; where they are alike, auto is none."""
        if method.name == "repeat" and self.latest is None:
            log.warning("The links have no time, so repeat counts one visit for each")
        if not (named := half_lives_in(method)) and not method.rerank:
            return method
        if self.earliest == self.latest:
            why = "no time" if self.latest is None else "one time for all rows"
            if method.rerank:
                raise DataError(
                    f"The links have {why}, and --rerank learns from backtests in time. Give them "
                    "a timestamp column 'time' (--time-col), or leave --rerank out."
                )
            if given := [name for name, value in named.items() if value != AUTO]:
                raise DataError(
                    f"The links have {why}, so {given[0]} can age nothing. Give them a timestamp "
                    "column 'time' (--time-col), or use auto or none."
                )
            log.warning("The links have %s, so a half-life of auto means none", why)
            return with_values(method, dict.fromkeys(named, math.inf))
        self.require_sound("--rerank" if method.rerank else "a half-life")
        if self.latest is not None and self.latest > time.time() * 1e6 + DAY:
            day = datetime(1970, 1, 1) + timedelta(days=min(self.latest // DAY, 2_900_000))
            raise DataError(
                f"A link is dated {day:%Y-%m-%d}, more than a day ahead, and would age all the "
                "others. Correct such rows, or leave them out."
            )
        return method

    def require_sound(self, purpose: str) -> None:
        if self.latest is None:
            raise DataError(f"The links have no timestamp column 'time', which {purpose} needs.")
        if self.undated:
            raise DataError(
                f"{self.undated:,} rows have no time, which {purpose} needs. "
                "Give them one, or leave them out."
            )


@dataclass(frozen=True)
class Census:
    catalogue: DataFrame  # item, links: how many rows link it
    items: int
    linked: int  # items
    rows: int
    skipped_rows: int
    link_rows: int
    paths: float  # no fewer than the user → item → user → item paths
    times: Times
    other_events: int | None  # rows, where only some types of event are links
    weightless: int | None  # rows that their weight kept from being links, where there are weights

    def counts(self, *, links: int, users: int) -> dict[str, int]:
        counts = {"rows": self.rows, "skipped_rows": self.skipped_rows, "links": links}
        counts |= {"users": users, "items": self.linked, "catalogue": self.items}
        if self.other_events is not None:
            counts["rows_of_other_events"] = self.other_events
        if self.weightless is not None:
            counts["rows_of_no_weight"] = self.weightless
        return counts


def take_census(rows: DataFrame, cache: ExitStack, events: Collection[str] | None = None) -> Census:
    whole = F.isnotnull("user") & F.isnotnull("item")
    link = whole & is_a(Role.SEEN)
    names = [str(name) for name in events or ()]
    counted = {
        "rows": F.lit(True),
        "whole": whole,
        "links": link,
        "unrated": whole & F.isnull("role"),
        "undated": link & F.isnull("time") if "time" in rows.columns else link,
        **{f"event_{n}": F.col("event") == name for n, name in enumerate(names)},
    }
    if "weight" in rows.columns:
        chosen_event = F.col("event").isin(names) if names else F.lit(True)
        counted["weightless"] = whole & chosen_event & (F.col("weight") <= 0)
    ranges = [
        (end, name, f"{end.__name__}_{name}")
        for name in ("time", "weight")
        for end in (F.min, F.max)
        if name in rows.columns
    ]
    by_item = rows.groupBy("item").agg(
        *(F.count_if(which).alias(name) for name, which in counted.items()),
        *(end(F.when(link, F.col(name))).alias(alias) for end, name, alias in ranges),
    )
    with stage("Counting rows"):
        by_item = persisted(by_item, cache)
        total = by_item.agg(
            *(F.sum(name).alias(name) for name in counted),
            *(end(alias).alias(alias) for end, _, alias in ranges),
            F.count_if(F.col("whole") > 0).alias("items"),
            F.count_if(F.col("links") > 0).alias("linked"),
            F.sum(F.pow("links", 2)).alias("pairs"),
        ).collect()[0]
    of_events = {name: total[f"event_{n}"] for n, name in enumerate(names)}
    _check(total, rows, of_events)
    totals = total.asDict()
    return Census(
        catalogue=by_item.where("whole > 0").select("item", "links"),
        items=total["items"],
        linked=total.linked,
        rows=total.rows,
        skipped_rows=total.rows - total.whole,
        link_rows=total.links,
        paths=total.pairs * total.linked,
        times=Times(total.undated, totals.get("min_time"), totals.get("max_time")),
        other_events=total.rows - sum(of_events.values()) if names else None,
        weightless=totals.get("weightless"),
    )


def _check(total: Row, rows: DataFrame, of_events: dict[str, int]) -> None:
    if not total.whole:
        raise DataError("No row has both a user and an item. Check the input and its columns.")
    if absent := [name for name, count in of_events.items() if not count]:
        common = rows.groupBy("event").count().orderBy(F.desc("count"), "event").take(20)
        occur = ", ".join(f"{name!r} ({count:,})" for name, count in common)
        raise DataError(f"No row has the event {absent[0]!r}. Choose from {occur}.")
    weighted = "weight" in rows.columns
    if not total.links:
        needs = "reaches the minimum rating"
        if weighted:
            needs = f"has a weight above 0 and {needs}"
        raise DataError(f"None of {total.whole:,} rows {needs}. Lower it, or check the columns.")
    if weighted and not WEIGHTS[0] <= total.min_weight <= total.max_weight <= WEIGHTS[1]:
        raise DataError(
            f"The weights run from {total.min_weight:g} to {total.max_weight:g}. "
            f"Scale them to lie between {WEIGHTS[0]:g} and {WEIGHTS[1]:g}."
        )
    if skipped := total.rows - total.whole:
        log.warning("Skipped %s rows with no user or no item", f"{skipped:,}")
    if total.unrated:
        log.warning("%s rows have no rating, and so are not links", f"{total.unrated:,}")
    if weighted and total.weightless:
        log.warning("%s rows have no weight above 0, and so are not links", f"{total.weightless:,}")
    if of_events and (others := total.rows - sum(of_events.values())):
        log.info("%s rows are of other events, and so are not links", f"{others:,}")
