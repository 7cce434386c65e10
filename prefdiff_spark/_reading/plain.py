"""The fast path, for lines so plainly right that they need no parser.

Most lines of most large files are, and one pattern is many times faster than the parser.
"""

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from prefdiff_spark._reading.dialect import ONE_COLUMN, SPACES, literal
from prefdiff_spark._reading.layout import Layout
from prefdiff_spark._reading.options import ID_ROLES, MAX_ID_LENGTH, MAX_LINE_BYTES, SEPARATORS

# Java matches twice as fast with no group or alternative, so id 0 is left to a second pattern.
_POSITIVE = r"[1-9]\d{0,17}+"
_INTEGER = rf"(?:{_POSITIVE}|0)(?:\.0)?+"
_EPOCH = r"\d{9,13}+"
# Only days that every year has: the parser judges 29 February.
_DAY = r"(?:0[1-9]|1[0-2])-(?:0[1-9]|1\d|2[0-8])|(?:0[13-9]|1[0-2])-(?:29|30)|(?:0[13578]|1[02])-31"
_CLOCK = r"(?:[01]\d|2[0-3]):[0-5]\d:[0-5]\d(?:\.\d{1,6}+)?+Z?+"
_MAX_CELLS = 100  # Java's matcher takes stack for each


def is_plain(layout: Layout, decimal: str) -> Column | None:
    """Whether a line is plain; None if none of this layout can be."""
    separator = layout.dialect.separator
    if layout.multiline or separator not in (*SEPARATORS.values(), ONE_COLUMN):
        return None
    if layout.format == "adjacency":
        pattern = f"{_INTEGER}(?:{literal(separator)}{_INTEGER})*+(?:{literal(separator)})?"
    elif layout.format == "csv" and (cells := _cell_patterns(layout, decimal)):
        pattern = literal(separator).join(cells)
    else:
        return None
    line = F.col("value")
    quick, full = (
        line.rlike(rf"\A{text}\z") for text in (pattern.replace(_INTEGER, _POSITIVE), pattern)
    )
    return (F.octet_length(line) <= MAX_LINE_BYTES) & (quick | full)


def _cell_patterns(layout: Layout, decimal: str) -> list[str]:
    separator = layout.dialect.separator
    special = literal(separator) + r'"\\' + r"\t" * (separator == SPACES)
    # Java reads a byte that is not UTF-8 as U+FFFD.
    foreign = r"\p{Z}\ufeff\ufffd" if layout.accented else r"\x7f-\x{10ffff}"
    letter = rf"[^\x00-\x20{foreign}{special}]"
    inner = letter if separator == SPACES else f"[ {letter}]"
    word = f"{letter}(?:{inner}{{0,{MAX_ID_LENGTH - 2}}}{letter})?"
    # 1.234 could be a thousand and more, which only the whole column can tell.
    fraction = "" if decimal == "comma" else r"(?:\.(?![0-9]{3}(?![0-9]))[0-9]++)?"
    iso = rf"[12]\d{{3}}-(?:{_DAY})(?:{'T' if separator == SPACES else '[T ]'}{_CLOCK})?+"
    patterns = {"rating": r"\d{1,15}+" + fraction, "time": iso if layout.dated else _EPOCH}
    patterns |= {role: word if role in layout.worded else _INTEGER for role in ID_ROLES}
    if layout.width[1] > _MAX_CELLS or any(role not in patterns for role, _ in layout.positions):
        return []
    cells = [f"[^{special}]" + ("++" if separator == SPACES else "*+")] * layout.width[1]
    for role, at in layout.positions:
        cells[at] = patterns[role]
    if not layout.quoted:
        return cells
    # After the last cell in use, a separator inside quotes misleads nobody.
    used = 1 + max(at for _, at in layout.positions)
    insides = cells[:used] + [r'[^"\\]*+'] * (len(cells) - used)
    return [f'(?:"{inside}"|{cell})' for inside, cell in zip(insides, cells, strict=True)]


def parse_plain(lines: DataFrame, layout: Layout) -> DataFrame:
    """The cells of lines that are all plain or blank."""
    line, separator = F.col("value"), layout.dialect.separator
    # Comparing bytes spares most lines the pattern.
    lines = lines.where(line.between("0", ":") | ~layout.dialect.is_blank(line))
    if layout.format == "adjacency":
        cells = lines.select(
            F.split(F.btrim(line, F.lit(separator)), literal(separator)).alias("c")
        )
        items = F.explode_outer(F.slice("c", 2, F.size("c")))
        return cells.select(F.get("c", 0).alias("user"), items.alias("item"))

    def cell(role: str, at: int) -> Column:
        text = F.substring_index(line, separator, at + 1)
        text = F.substring_index(text, separator, -1) if at else text
        text = F.btrim(text, F.lit('"')) if layout.quoted else text
        if role == "time" and layout.dated:
            zone = F.when(F.octet_length(text) == 10, "T00:00:00Z").otherwise("Z")
            return F.concat(F.btrim(text, F.lit("Z")), zone)
        return text

    texts = lines.select([cell(role, at).alias(role) for role, at in layout.positions])
    kinds = {"rating": "double", "time": "timestamp" if layout.dated else "long"}
    # Spark may run the caller's filters before ours, so a cast must not fail on any line.
    casts = [f"try_cast({role} AS {kinds.get(role, 'string')}) AS {role}" for role in texts.columns]
    return texts.selectExpr(*casts)
