"""What the head of a text file says about the rest. Nothing here starts a Spark job."""

import json
import re
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from itertools import chain

from prefdiff_spark._reading.columns import find_columns
from prefdiff_spark._reading.dialect import ONE_COLUMN, SPACES, Dialect, Record
from prefdiff_spark._reading.encoding import find_encoding, is_wide
from prefdiff_spark._reading.header import Outline, find_outline, usual_width
from prefdiff_spark._reading.options import ID_ROLES, Request
from prefdiff_spark._reading.separator import find_dialect, separator_name
from prefdiff_spark._runtime.errors import DataError

REMARK = r"\A([#%]+|//)(\s|$)"

_NOT_TEXT = {
    b"\x1f\x8b": "is compressed with gzip. Rename it to end in .gz",
    b"BZh91AY": "is compressed with bzip2. Rename it to end in .bz2",
    b"PK\x03\x04": "is a zip archive or a workbook. Unpack it, or save it as CSV",
    b"\xd0\xcf\x11\xe0": "is a workbook. Save it as CSV",
    b"\xfd7zXZ": "is compressed with xz. Unpack it, or use gzip or bzip2",
    b"\x28\xb5\x2f\xfd": "is compressed with zstd. Unpack it, or use gzip or bzip2",
}
_UNICODE = re.compile(r"[^\x00-\x7f\udc80-\udcff]")  # the latter stand for undecoded bytes
_NETFLIX_CELLS = {1: {}, 2: {"time": 1}, 3: {"rating": 1, "time": 2}}


@dataclass(frozen=True)
class Layout:
    """Files with equal layouts are read in one scan."""

    format: str
    dialect: Dialect
    encoding: str = "utf-8"
    encoding_guessed: bool = False
    line_end: str = "\n"
    positions: tuple[tuple[str, int], ...] = ()  # of each role
    names: tuple[str, ...] = ()  # the header, or the keys of JSON objects
    width: tuple[int, int] = (0, 0)  # the least and the most cells in a row
    worded: tuple[str, ...] = ()  # the ids that are clearly not integers
    accented: bool = False  # whether the ids show that the file is UTF-8, not just ASCII
    dated: bool = False  # whether times are written as ISO dates
    quoted: bool = False
    multiline: bool = False
    preamble: frozenset[str] = field(default=frozenset(), compare=False)  # lines above the rows

    def __str__(self) -> str:
        facts = [self.format, self.encoding + " (a guess; see --encoding)" * self.encoding_guessed]
        if self.format in ("csv", "adjacency") and self.dialect.separator != ONE_COLUMN:
            facts.append(f"{separator_name(self.dialect.separator)} between cells")
        if self.format == "csv":
            facts.append("header" if self.names else "no header")
            facts += ["quotes escaped by backslash"] * (self.dialect.quotes == "backslash")
            facts += ["line breaks in cells"] * self.multiline
        if (above := len(self.preamble) - ("header" in facts)) > 0:
            facts.append(f"{above} title or comment line(s)")
        if self.format in ("csv", "jsonl"):
            facts += [
                f"{role} = {repr(self.names[at]) if self.names else f'column {at + 1}'}"
                for role, at in self.positions
            ]
        return ", ".join(facts)


def find_layout(head: bytes, whole: bool, request: Request, where: str) -> Layout | None:
    """None for a file with no rows. `whole` says that the head is all of the file."""
    for magic, advice in _NOT_TEXT.items():
        if head.startswith(magic):
            raise DataError(f"{where} {advice}.")
    encoding, guessed = find_encoding(head, request.options.encoding, where)
    text = head.decode(encoding, "replace" if is_wide(encoding) else "surrogateescape")
    controls = re.findall(r"[\x00-\x08\x0e-\x1f]", text[:1000])
    if len(set(controls)) > 4 or len(controls) > len(text[:1000]) / 3:
        raise DataError(f"{where} is not text, Parquet or ORC. Check the path, or pass --encoding.")
    sample = re.sub(r"\r\n?", "\n", text.removeprefix("\ufeff"))
    if not whole:
        sample = sample[: sample.rfind("\n") + 1]
    layout = _find_format(sample, request, where) if sample.strip() else None
    line_end = "\r" if text.count("\r") > 2 * text.count("\n") else "\n"
    if layout is None:
        return None
    layout = replace(layout, accented=layout.accented and encoding == "utf-8")
    return replace(layout, encoding=encoding, encoding_guessed=guessed, line_end=line_end)


def _find_format(sample: str, request: Request, where: str) -> Layout | None:
    given = request.options.format
    lines = sample.split("\n")
    start = next((at for at, line in enumerate(lines) if line.strip() and not _is_remark(line)), 0)
    remarks, body = _filled(lines[:start]), "\n".join(lines[start:])
    if given == "jsonl" or (given == "auto" and re.match(r'\s*(\[\s*)?\{\s*["}]', body)):
        return replace(_jsonl(body, request, where), preamble=remarks)
    if given == "netflix" or (given == "auto" and re.match(r"\s*\d+: *\n\s*\d", body)):
        return replace(_netflix(body, request, where), preamble=remarks)
    if given == "adjacency" or (given == "auto" and _is_adjacency(body, request, where)):
        return replace(_adjacency(body, request, where), preamble=remarks)
    return _delimited(sample, request, where)


def _jsonl(sample: str, request: Request, where: str) -> Layout:
    objects = []
    for line in sample.split("\n"):
        try:
            objects.append(json.loads(line))
        except (ValueError, RecursionError):
            continue  # the survey reports it
    objects = [value for value in objects if isinstance(value, dict)]
    if not objects or sample.lstrip().startswith("["):
        raise DataError(f"{where} is not JSON Lines. Write one object on each line, with no array.")
    names = tuple(dict.fromkeys(key for value in objects for key in value))
    positions = find_columns(names, request, where)
    for role, at in positions.items():
        if any(isinstance(value.get(names[at]), dict | list) for value in objects):
            raise DataError(f"The {role} {names[at]!r} of {where} is nested. Flatten it.")
    return Layout("jsonl", Dialect(SPACES, "none"), positions=tuple(positions.items()), names=names)


def _netflix(sample: str, request: Request, where: str) -> Layout:
    dialect = Dialect(",", "none")
    rows = [row for row in dialect.records(sample[:4096]) if not row.cells[0].endswith(":")]
    width = min(usual_width(rows), 3) or 3
    cells = {"user": 0, **_NETFLIX_CELLS[width]}
    _require(request, {"item", *cells}, where)
    positions = tuple((role, at) for role, at in cells.items() if role in request.required)
    return Layout("netflix", dialect, positions=positions, width=(width, width))


def _is_adjacency(sample: str, request: Request, where: str) -> bool:
    """Lines of many lengths, each of which begins with another user."""
    options = request.options
    if request.required[:2] != ID_ROLES or options.header != "auto":
        return False
    lines = [line for line in sample.split("\n") if line.strip() and not _is_remark(line)]
    separator = None if options.separator == SPACES else options.separator
    rows = [line.split(separator) for line in lines]
    if not rows or len({row[0] for row in rows}) < 0.9 * len(rows):
        return False
    if not all(re.fullmatch(r"[\w.-]*\d[\w.-]*", cell.strip()) for row in rows for cell in row):
        return False
    widths = [len(row) for row in rows]
    if len(set(widths)) > 2 and max(map(widths.count, set(widths))) < 0.8 * len(rows):
        return True
    if min(widths) > 4 and not (options.user_col or options.item_col or "\t" in sample):
        raise DataError(
            f"{where} could be a table or adjacency lists. Pass --format csv or --format adjacency."
        )
    return False


def _adjacency(sample: str, request: Request, where: str) -> Layout:
    _require(request, set(ID_ROLES), where)
    lines = sample.split("\n")
    marks = (mark for mark in ",;|" if sum(mark in line for line in lines) > len(lines) / 3)
    separator = request.options.separator or next(marks, SPACES)
    return Layout("adjacency", Dialect(separator, "none"))


def _delimited(sample: str, request: Request, where: str) -> Layout | None:
    declared = request.options.separator
    preamble = []
    if hint := re.match(r'(?i)"?sep=(.)"?[,;\t]*\n', sample):
        declared, sample = declared or hint[1], sample[hint.end() :]
        preamble.append(hint[0][:-1])
    trial = find_dialect(sample, declared, request, where)
    outline = find_outline(trial.records, request, where) if trial.records else Outline(None, [])
    header, body = outline.header, outline.body
    if not body:
        return None
    if header:
        names = tuple(header.cells[: header.filled_width])
        least = most = len(names)
        positions = find_columns(names, request, where)
    else:
        names, most = (), usual_width(body)
        usual = [row for row in body if len(row.cells) == most]
        least = max(row.filled_width for row in usual)
        positions = find_columns(usual[0].cells, request, where, named=False)
    times = _column(body, positions["time"]) if "time" in positions else []
    _refuse_day_numbers(times, where)
    ids = {role: _column(body, positions[role]) for role in ID_ROLES if role in positions}
    preamble += sample[: body[0].start].split("\n")
    return Layout(
        "csv",
        trial.dialect,
        positions=tuple(positions.items()),
        names=names,
        width=(least, most),
        worded=tuple(role for role, texts in ids.items() if _is_worded(texts)),
        accented=any(map(_UNICODE.search, chain(*ids.values()))),
        dated=any(re.match(r"\d{4}-", time) for time in times),
        quoted=trial.dialect.quotes != "none" and '"' in sample[body[0].start :],
        multiline=any("\n" in sample[row.start : row.end - 1] for row in body),
        preamble=_filled([line for line in preamble if next(trial.dialect.records(line), None)]),
    )


def _column(rows: Sequence[Record], at: int) -> list[str]:
    return [row.cells[at] for row in rows if at < len(row.cells)]


def _refuse_day_numbers(times: Sequence[str], where: str) -> None:
    """As epoch seconds, a spreadsheet's dates would all fall on the first day of 1970."""
    if times and all(re.fullmatch(r"[34]\d{4}([.,]\d+)?", time) for time in times):
        raise DataError(
            f"The times of {where}, such as {times[0]!r}, look like a spreadsheet's day numbers. "
            "Format the column as dates and save it again, or choose another with --time-col."
        )


def _is_worded(ids: Sequence[str]) -> bool:
    """So many ids are not integers that leaving out malformed rows cannot change it."""
    words = sum(re.fullmatch(r"(0|-?[1-9]\d*)(\.0+)?|", text) is None for text in ids)
    return words > max(len(ids) / 4, 20)


def _require(request: Request, present: set[str], where: str) -> None:
    if missing := [role for role in request.required if role not in present]:
        raise DataError(
            f"{where} is in a format that holds no {missing[0]}. "
            "Leave out the setting that needs one, or name another --format."
        )


def _is_remark(line: str) -> bool:
    return re.match(REMARK, line) is not None


def _filled(lines: Sequence[str]) -> frozenset[str]:
    return frozenset(line for line in lines if line.strip())
