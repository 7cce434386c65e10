"""What every job does around its own work: read, guard, and publish."""

import logging
import platform
import time
from collections.abc import Mapping
from contextlib import ExitStack
from datetime import datetime, timezone
from typing import Any

from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as F
from pyspark.sql import types as T

from prefdiff_spark import __version__
from prefdiff_spark._cli.progress import Console
from prefdiff_spark._cli.settings import Settings
from prefdiff_spark._errors import DataError
from prefdiff_spark._methods import PARAMETERS
from prefdiff_spark._publishing import Publication
from prefdiff_spark._reading import ReadOptions, input_locations, read_links, read_side_table
from prefdiff_spark._stages import stage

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
)
_OPTIONAL = {"users": {"epsilon": T.DoubleType()}, "histories": {"rating": T.DoubleType()}}


def paths_of(settings: Settings) -> list[str]:
    return [path for name in TABLES if (path := getattr(settings, name, None))]


class Run:
    def __init__(
        self,
        spark: SparkSession,
        settings: Settings,
        console: Console,
        cleanup: ExitStack,
        start: float,
    ) -> None:
        self.spark, self.console, self.cleanup = spark, console, cleanup
        self._settings, self._start = settings, start
        self._options = ReadOptions(
            **{name: getattr(settings, name) for name in ReadOptions.model_fields}
        )
        self._counts: dict[str, int] = {}
        self.detected = ""
        inputs = [uri for path in paths_of(settings) for uri in input_locations(spark, path)]
        self.output = Publication(
            spark, settings.output, overwrite=settings.overwrite, inputs=inputs
        )
        if settings.dry_run:
            self.previous = self.output.check()
        else:
            self.previous = cleanup.enter_context(self.output).previous

    def read(self, probe: str | None = None, *, time: bool = False) -> list[DataFrame]:
        """The input within its window of time, and the probe set if there is one."""
        settings = self._settings
        windowed = bool(settings.since or settings.until)
        with stage("Reading"):
            tables = read_links(
                self.spark,
                [settings.input, *filter(None, [probe])],
                self._options,
                rating=settings.min_rating is not None,
                time=time or windowed,
                cleanup=self.cleanup,
            )
            links, *others = (table.rows for table in tables)
            links = self._in_window(links) if windowed else links
        self._types = {field.name: field.dataType for field in links.schema}
        self._counts["malformed_rows"] = sum(table.malformed for table in tables)
        self.detected = tables[0].detected
        return [links, *others]

    def side_table(self, name: str, *columns: str, **types: T.DataType) -> DataFrame | None:
        """The table that a setting names, with the links' id types."""
        if (path := getattr(self._settings, name)) is None:
            return None
        wanted = {column: self._types[column] for column in columns} | types
        optional = _OPTIONAL.get(name, {})
        if self._settings.min_rating is None:
            optional = {column: kind for column, kind in optional.items() if column != "rating"}
        return read_side_table(self.spark, path, wanted, optional, cleanup=self.cleanup)

    def write(self, tables: Mapping[str, DataFrame]) -> dict[str, int]:
        """Returns each table's number of rows."""
        with stage("Writing"):
            return {name: self.output.write_table(name, table) for name, table in tables.items()}

    def publish(
        self, engine: str, counts: Mapping[str, int], resolved: Mapping[str, Any], **more: Any
    ) -> str:
        """Write the manifest, swap the result in, and return the summary's last line."""
        settings = self._settings.model_dump(mode="json", by_alias=True)
        settings |= {name: _plain(settings[name]) for name in PARAMETERS}
        seconds = time.monotonic() - self._start
        timings = {**self.console.timings, "total": seconds}
        manifest = {
            "job": self._settings.job,
            "finished": datetime.now(timezone.utc).isoformat(timespec="seconds"),
            "settings": settings | dict(resolved),
            "engine": engine,
            "counts": {**counts, **self._counts},
            "detected": self.detected,
            **more,
            "timings": {k.lower().replace(" ", "_"): round(v, 2) for k, v in timings.items()},
            "versions": {
                "prefdiff_spark": __version__,
                "spark": self.spark.version,
                "python": platform.python_version(),
            },
        }
        self.output.commit(self.console.redactor.value(manifest))
        return f"Written to {self._settings.output} in {seconds:.1f} s, by the {engine} engine"

    def _in_window(self, links: DataFrame) -> DataFrame:
        since, until = self._settings.since, self._settings.until
        inside = F.col("time") >= F.lit(since) if since else F.lit(True)
        inside &= F.col("time") < F.lit(until) if until else F.lit(True)
        whole = F.isnotnull("user") & F.isnotnull("item")
        undated, kept, rows = links.agg(
            F.count_if(whole & F.isnull("time")), F.count_if(inside), F.count("*")
        ).collect()[0]
        if undated:
            raise DataError(f"{undated:,} rows have no time. Give them one, or use no window.")
        if not kept:
            raise DataError(f"None of {rows:,} rows lies in the window. Check --since and --until.")
        log.info("The window holds %s of %s rows", f"{kept:,}", f"{rows:,}")
        self._counts["rows_outside_window"] = rows - kept
        return links.where(inside)


def _plain(values: list[float | None]) -> Any:
    """A parameter as it would be given."""
    written = ["auto" if value is None else value for value in values]
    return written[0] if len(written) == 1 else written
