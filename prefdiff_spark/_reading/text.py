"""Reading text files: the layout that each one's head proposes, mended by what the survey finds."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from dataclasses import replace

from pyspark.sql import Column, DataFrame, Row
from pyspark.sql import functions as F
from pyspark.sql import types as T

from prefdiff_spark._reading.cells import parse
from prefdiff_spark._reading.dialect import backslash_vote
from prefdiff_spark._reading.encoding import WESTERN, guess_code_page, is_ascii
from prefdiff_spark._reading.files import File, Source, key_of_uri
from prefdiff_spark._reading.layout import Layout, find_layout
from prefdiff_spark._reading.lines import decode_lines, read_lines
from prefdiff_spark._reading.options import ID_ROLES, MAX_LINE_BYTES, Request
from prefdiff_spark._reading.plain import is_plain, parse_plain
from prefdiff_spark._reading.survey import Part, judged, survey
from prefdiff_spark._runtime.errors import DataError
from prefdiff_spark._runtime.frames import persisted

_SAMPLE_BYTES = 2**16


def text_parts(
    source: Source, files: Sequence[File], request: Request, cleanup: ExitStack
) -> list[Part]:
    layouts = {file: layout for file in files if (layout := _sample(source, file, request))}
    _refuse_stray_headerless(layouts)
    parts = []
    pending = _grouped(layouts)
    while pending:
        layout, group = pending.pop()
        with ExitStack() as attempt:
            lines = read_lines(source, group, layout)
            plain = is_plain(layout, request.options.decimal)
            cells = _cells(lines if plain is None else lines.where(~plain), layout, request)
            if layout.multiline or layout.format == "netflix":  # these cost a shuffle
                cells = persisted(cells, attempt)
            findings = survey(cells, *_surprises(layout, request))
            by_file = {key_of_uri(found.file): found for found in findings}
            mended = {file: _mended(layout, by_file.get(file.key), request) for file in group}
            if set(mended.values()) != {layout}:
                pending += _grouped(mended)
                continue
            cleanup.enter_context(attempt.pop_all())
        types = {
            role: _id_type(role, layout, findings) for role in ID_ROLES if role in cells.columns
        }
        if findings:
            parts.append(Part(cells, layout.format, str(layout), findings, types, typed=False))
        if plain is not None:
            rest = parse_plain(lines.where(plain) if findings else lines, layout)
            cells = judged(rest, request.options)
            parts.append(Part(cells, layout.format, str(layout), [], types, typed=False))
    return parts


def _sample(source: Source, file: File, request: Request) -> Layout | None:
    size = _SAMPLE_BYTES
    while True:
        head = source.head(file, size)
        whole = len(head) < size
        lines = max(head.count(b"\n"), head.count(b"\r"))
        if whole or lines >= 5 or (lines and size > MAX_LINE_BYTES):
            layout = find_layout(head, whole, request, str(file))
            if layout or whole:
                return layout
        if size > MAX_LINE_BYTES:
            raise DataError(
                f"{file} has no whole row in its first {MAX_LINE_BYTES // 2**20} MiB, which is "
                "the limit of a line. Check that it is a table with one row on each line."
            )
        size = min(size * 32, MAX_LINE_BYTES + 2)


def _refuse_stray_headerless(layouts: Mapping[File, Layout]) -> None:
    """Columns taken by position must be where the other files' headers have them."""
    tables = {file: layout for file, layout in layouts.items() if layout.format == "csv"}
    named = {layout.positions for layout in tables.values() if layout.names}
    for file, layout in tables.items():
        if named and not layout.names and named != {layout.positions}:
            raise DataError(
                f"{file} has no header, unlike the files beside it, so its columns are unknown. "
                "Add the header, or give --user-col and --item-col as positions."
            )


def _grouped(layouts: Mapping[File, Layout]) -> list[tuple[Layout, list[File]]]:
    groups = defaultdict(list)
    for file, layout in layouts.items():
        groups[layout].append(file)
    return [
        (replace(layout, preamble=frozenset().union(*(layouts[f].preamble for f in files))), files)
        for layout, files in groups.items()
    ]


def _cells(lines: DataFrame, layout: Layout, request: Request) -> DataFrame:
    cells = parse(decode_lines(lines, layout), layout)
    texts = [F.col(role) for role in (*ID_ROLES, "title") if role in cells.columns]
    used = F.concat_ws("", *texts)
    utf8, garbled = F.col("utf8"), used.contains("\ufffd")
    if layout.encoding == "utf-8":
        garbled &= ~utf8
    elif layout.encoding == WESTERN and layout.encoding_guessed:
        garbled |= utf8 & ~is_ascii(used)  # UTF-8 among legacy text would split one id in two
    fault = F.when(garbled, f"is not in {layout.encoding} like the rest (see --encoding)")
    marks = {"garbled": garbled, "accented": ~is_ascii(used)}
    return judged(
        cells.withColumns({"fault": F.coalesce("fault", fault), **marks}), request.options
    )


def _surprises(layout: Layout, request: Request) -> list[Column]:
    """Evidence that the head of a file misled."""
    content, dialect = F.col("content"), layout.dialect
    quoting = layout.format == "csv" and dialect.quotes != "none"
    undecided = quoting and request.options.quotes == "auto" and dialect.quotes == "doubled"
    vote = backslash_vote(content, dialect.separator, *layout.width) if undecided else F.lit(0)
    return [
        F.sum(vote).alias("backslash_votes"),
        F.max(dialect.ends_inside_quotes(content) if quoting else F.lit(False)).alias("open_quote"),
        F.max(F.when(F.col("garbled"), F.col("bytes"))).alias("foreign_bytes"),
        F.max(F.col("accented") & F.col("utf8")).alias("accented_utf8"),
    ]


def _mended(layout: Layout, found: Row | None, request: Request) -> Layout:
    """Each change is one way only, so the surveys of a file come to an end."""
    if found is None:
        return layout
    open_to_doubt = layout.encoding == "utf-8" and request.options.encoding is None
    if open_to_doubt and found.foreign_bytes and not (layout.accented or found.accented_utf8):
        encoding = guess_code_page(bytes(found.foreign_bytes))
        layout = replace(layout, encoding=encoding, encoding_guessed=True)
    if found.backslash_votes > 0:
        return replace(layout, dialect=replace(layout.dialect, quotes="backslash"))
    return replace(layout, multiline=True) if found.open_quote else layout


def _id_type(role: str, layout: Layout, findings: Sequence[Row]) -> T.DataType:
    worded = role in layout.worded or any(found[f"{role}_worded"] for found in findings)
    return T.StringType() if worded else T.LongType()
