"""What every job does around its own work: guard the earlier result, and publish."""

import platform
import time
from collections.abc import Mapping
from contextlib import ExitStack
from datetime import datetime, timezone
from typing import Any

from pyspark.sql import DataFrame, SparkSession

from prefdiff_spark import __version__
from prefdiff_spark._cli.inputs import Inputs
from prefdiff_spark._cli.progress import Console
from prefdiff_spark._cli.settings import Settings
from prefdiff_spark._method.equations import GRIDS
from prefdiff_spark._publishing import Publication
from prefdiff_spark._runtime.errors import DataError
from prefdiff_spark._runtime.stages import stage


class Run:
    def __init__(
        self,
        spark: SparkSession,
        settings: Settings,
        console: Console,
        cleanup: ExitStack,
        start: float,
    ) -> None:
        self.spark = spark
        self.console = console
        self.cleanup = cleanup
        self._settings = settings
        self._start = start
        self.inputs = Inputs(spark, settings, cleanup)
        self.output = Publication(
            spark, settings.output, overwrite=settings.overwrite, inputs=self.inputs.locations
        )
        if settings.dry_run:
            self.previous = self.output.check()
        else:
            self.previous = cleanup.enter_context(self.output).previous

    def guard_links(self, links: int) -> None:
        """Keep the earlier result if the links have fallen by more than --max-drop."""
        if self.previous:
            self._limit_fall("links", self.previous["counts"]["links"], links)

    def guard_rows(self, table: str, rows: int) -> None:
        """Keep the earlier result from empty lists, and from far fewer rows for one request."""
        if not self.previous:
            return
        before = self.previous["counts"].get(table)
        earlier_settings = self.previous["settings"]
        if not rows and before != 0:
            raise DataError(
                "The lists are empty, so the earlier result is kept. Check the input and the "
                "tables that choose users and items, or write to another --output."
            )
        now = self.console.redactor.value(self._settings.model_dump(mode="json"))
        request = "top", "items" if table == "audience" else "users"
        if before and all(earlier_settings.get(name) == now.get(name) for name in request):
            self._limit_fall("rows of the lists", before, rows)

    def _limit_fall(self, what: str, before: int, now: int) -> None:
        most = getattr(self._settings, "max_drop", None)
        if most is not None and before - now > most * before:
            raise DataError(
                f"The {what} fell from {before:,} to {now:,}, by {1 - now / before:.1%}, so the "
                "earlier result is kept. Check the input, or raise --max-drop if the fall is real."
            )

    def write(self, tables: Mapping[str, DataFrame]) -> dict[str, int]:
        """Returns each table's number of rows."""
        with stage("Writing"):
            return {name: self.output.write_table(name, table) for name, table in tables.items()}

    def publish(
        self, engine: str, counts: Mapping[str, int], resolved: Mapping[str, Any], **records: Any
    ) -> str:
        """Write the manifest, swap the result in, and return the summary's last line."""
        settings = self._settings.model_dump(mode="json", by_alias=True)
        settings |= {name: _plain(settings[name]) for name in GRIDS if name in settings}
        if "rerank" in settings:
            settings["rerank"] = _plain(settings["rerank"])
        seconds = time.monotonic() - self._start
        timings = {**self.console.timings, "total": seconds}
        manifest = {
            "job": self._settings.job,
            "finished": datetime.now(timezone.utc).isoformat(timespec="seconds"),
            "settings": settings | dict(resolved),
            "engine": engine,
            "counts": {**counts, **self.inputs.counts},
            "detected": self.inputs.detected,
            **records,
            "timings": {k.lower().replace(" ", "_"): round(v, 2) for k, v in timings.items()},
            "versions": {
                "prefdiff_spark": __version__,
                "spark": self.spark.version,
                "python": platform.python_version(),
            },
        }
        self.output.commit(self.console.redactor.value(manifest))
        return f"Written to {self._settings.output} in {seconds:.1f} s, by the {engine} engine"


def _plain(values: list[Any]) -> Any:
    """A parameter as it would be given."""
    written = ["auto" if value is None else value for value in values]
    return written[0] if len(written) == 1 else written
