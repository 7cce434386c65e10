"""The tables that a job's settings name."""

import logging
from collections.abc import Mapping
from contextlib import ExitStack
from dataclasses import replace
from datetime import datetime, timedelta, timezone
from typing import Literal

from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as F
from pyspark.sql import types as T

from prefdiff_spark._cli.settings import ListSettings, Settings
from prefdiff_spark._method.method import reads_history_times
from prefdiff_spark._reading import (
    ReadOptions,
    Request,
    input_locations,
    read_links,
    read_side_table,
)
from prefdiff_spark._reading.rules.times import EARLIEST
from prefdiff_spark._runtime.errors import DataError
from prefdiff_spark._runtime.stages import stage

log = logging.getLogger(__name__)

TABLES = (
    "input",
    "probe",
    "users",
    "histories",
    "allow_items",
    "block_items",
    "candidates",
    "titles",
    "exclude",
    "items",
)
Ages = Literal[
    "none", "auto", "given"
]  # whether the links' times are of no use, wished for, or needed
_EVENTS_SHOWN = 30


def paths_of(settings: Settings) -> list[str]:
    return [path for name in TABLES if (path := getattr(settings, name, None))]


class Inputs:
    def __init__(self, spark: SparkSession, settings: Settings, cleanup: ExitStack) -> None:
        self._spark = spark
        self._settings = settings
        self._cleanup = cleanup
        self._tomorrow = datetime.now(timezone.utc) + timedelta(days=1)
        self.locations = [
            uri for path in paths_of(settings) for uri in input_locations(spark, path)
        ]
        self.counts: dict[str, int] = {}
        self.detected = ""
        self.has_times = False
        flags = {role: getattr(settings, f"side_{role}_col", None) for role in ("user", "item")}
        self._side_columns = {role: name for role, name in flags.items() if name}
        self._idle_side_columns = dict(self._side_columns)

    def links(
        self, probe: str | None = None, *, time: bool = False, ages: Ages = "none"
    ) -> list[DataFrame]:
        """The input within its window of time, and the probe set if there is one."""
        settings = self._settings
        request = self._request(time, ages)
        requests = [(settings.input, request)]
        if probe:
            required = tuple(r for r in request.required if r in ("user", "item", "rating"))
            optional = tuple(r for r in request.required if r in ("event", "weight"))
            requests.append((probe, Request(request.options, required, optional)))
        with stage("Reading"):
            self._input, *_ = tables = read_links(self._spark, requests, self._cleanup)
            links, *others = (table.rows.drop("file") for table in tables)
            links = self._in_window(links) if settings.since or settings.until else links
            if "event" in links.columns and not settings.events:
                links = self._without_events(links)
        self.counts["malformed_rows"] = sum(table.malformed for table in tables)
        self.detected = self._input.detected
        self.has_times = self._input.has_times
        return [links, *others]

    def side_table(
        self, name: str, *columns: str, attributes: Mapping[str, str] = {}, **texts: T.DataType
    ) -> DataFrame | None:
        """The table that a setting names, with the links' id types.

        The links' options do not apply: a row lost from a block list would get its item listed.
        """
        if (path := getattr(self._settings, name)) is None:
            return None
        links = self._input.rows
        request = Request(
            ReadOptions(),
            required=(*columns, *texts, *attributes),
            optional=("epsilon",) if name == "users" else (),
            names=attributes,
            id_types={column: links.schema[column].dataType for column in columns},
            id_names={column: self._input.choices[0][column].name for column in columns},
            side_columns=self._side_columns,
            guess=name != "exclude",  # a wrong guess there would show in no list
        )
        request = self._like_the_input(request) if name == "histories" else request
        table = read_side_table(path, request, links, self._cleanup)
        for role in table.flagged_roles:
            self._idle_side_columns.pop(role, None)
        return table.rows

    def warn_of_idle_side_columns(self) -> None:
        """Once all the side tables are read."""
        for role, name in self._idle_side_columns.items():
            log.warning("--side-%s-col does nothing: no table of %ss has %r", role, role, name)

    def _request(self, time: bool, ages: Ages) -> Request:
        settings = self._settings
        bounds = [bound for bound in (settings.since, settings.until) if bound]
        all_timed = time or bool(bounds)
        needs = {
            "rating": settings.min_rating is not None,
            "time": all_timed or ages == "given" or (ages == "auto" and settings.time_col),
            "event": settings.events or settings.event_col,
            "weight": settings.weight_col,
        }
        wishes = ["time", "event"] if ages == "auto" else ["event"]
        return Request(
            ReadOptions(**{name: getattr(settings, name) for name in ReadOptions.model_fields}),
            required=("user", "item", *(role for role in needs if needs[role])),
            optional=tuple(role for role in wishes if not needs[role]),
            min_rating=settings.min_rating,
            all_timed=all_timed,
            # Counts are in the right order, which is enough unless they meet real times.
            ordinal=ages == "none" and all(bound.timestamp() < EARLIEST for bound in bounds),
            future=None if ages == "none" else (self._tomorrow, settings.until),
        )

    def _like_the_input(self, request: Request) -> Request:
        """Histories may have whatever weighs the input's rows, under the same names."""
        of_links = self._input.request
        chosen = self._input.choices[0]
        settings = self._settings
        timed = isinstance(settings, ListSettings) and reads_history_times(settings.chosen)
        used = {"rating": True, "time": timed, "event": of_links.options.events, "weight": True}
        shared = of_links.options.model_dump(include={"events", "date_order", "decimal"})
        return replace(
            request,
            options=ReadOptions(**shared),
            optional=tuple(role for role in used if used[role] and role in chosen),
            names={role: field.name for role, field in chosen.items()},
            min_rating=of_links.min_rating,
            future=of_links.future and (self._tomorrow, None),
        )

    def _in_window(self, links: DataFrame) -> DataFrame:
        since = self._settings.since
        until = self._settings.until
        inside = F.col("time") >= F.lit(since) if since else F.lit(True)
        inside &= F.col("time") < F.lit(until) if until else F.lit(True)
        first = F.min(F.unix_seconds("time"))
        kept, rows, start = links.agg(F.count_if(inside), F.count("*"), first).collect()[0]
        if since and 0 < since.timestamp() < EARLIEST / 100 and (start or 0) >= EARLIEST:
            raise DataError(
                f"--since {since.timestamp():.0f} counts seconds from 1970, and so would keep "
                "every row. Write a whole date, such as 2024-03-01."
            )
        if not kept:
            raise DataError(f"None of {rows:,} rows lies in the window. Check --since and --until.")
        log.info("The window holds %s of %s rows", f"{kept:,}", f"{rows:,}")
        self.counts["rows_outside_window"] = rows - kept
        return links.where(inside)

    def _without_events(self, links: DataFrame) -> DataFrame:
        """A removal from the cart would count as a like, so the user is told what is there."""
        counts = links.where(F.isnotnull("event")).groupBy("event").count()
        commonest = counts.orderBy(F.desc("count"), "event").head(_EVENTS_SHOWN + 1)
        shown = [f"{event[:60]!r} ({rows:,})" for event, rows in commonest[:_EVENTS_SHOWN]]
        if len(commonest) > _EVENTS_SHOWN:
            shown.append("...")
        if shown:
            listing = ", ".join(shown)
            log.warning(
                "Every event counts as a link: %s. Choose among them with --events", listing
            )
        return links.drop("event")
