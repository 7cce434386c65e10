"""The sheets at a path, and the surveyed cells of any choice of their columns."""

from collections.abc import Sequence
from contextlib import ExitStack
from functools import reduce
from urllib.parse import quote

from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as F

from prefdiff_spark._reading.files import TABLE_PREFIX, Source, open_table
from prefdiff_spark._reading.formats import columnar, find_sheets, read_cells
from prefdiff_spark._reading.formats.sheet import Cells, Chosen, Sheet
from prefdiff_spark._reading.options import ReadOptions, Request
from prefdiff_spark._reading.rules.survey import Survey, examine
from prefdiff_spark._runtime.errors import SettingsError


class Scanner:
    def __init__(self, spark: SparkSession, path: str, request: Request) -> None:
        self.path = path
        if not path.startswith(TABLE_PREFIX):
            self._source = Source(spark, path)
            self.sheets = find_sheets(self._source, request)
        elif request.options.format == "auto":
            self._table = open_table(spark, path)
            self.sheets = [columnar.table_sheet(self._table, path)]
        else:
            raise SettingsError(f"--format does not apply to {path}. Leave it out.")

    def parts(
        self, choices: Sequence[tuple[Sheet, Chosen]], request: Request, cleanup: ExitStack
    ) -> list[Survey]:
        """What the survey finds may have a file read again, in a mended layout."""
        parts = []
        pending = self._cells(choices, request)
        while pending:
            with ExitStack() as attempt:
                part = examine(cells := pending.pop(), request, attempt)
                stands, to_read_again = cells.sequel(part.findings or [])
                pending += to_read_again
                if stands:
                    parts.append(part)
                    cleanup.enter_context(attempt.pop_all())
        return parts

    def texts(self, sheet: Sheet, chosen: Chosen, cleanup: ExitStack) -> DataFrame:
        """Some columns of one sheet as trimmed text, to judge them by. No row is refused here."""
        request = Request(ReadOptions(), required=tuple(chosen))
        parts = self.parts([(sheet, chosen)], request, cleanup)
        return reduce(DataFrame.union, (part.cells.select(*chosen) for part in parts))

    def _cells(self, choices: Sequence[tuple[Sheet, Chosen]], request: Request) -> list[Cells]:
        if self.path.startswith(TABLE_PREFIX):
            ((_, chosen),) = choices
            cells = columnar.select(self._table, chosen)
            return [Cells(cells.withColumn("file", F.lit(quote(self.path))))]
        scans: dict[tuple, list[Sheet]] = {}
        for sheet, chosen in choices:
            scans.setdefault((sheet.format, sheet.layout, *chosen.items()), []).append(sheet)
        return [read_cells(self._source, scans[key], dict(key[2:]), request) for key in scans]
