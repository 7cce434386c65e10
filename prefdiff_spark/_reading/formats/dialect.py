"""The grammar of delimited text, as patterns that serve both the driver's sample and Spark."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

from pyspark.sql import Column
from pyspark.sql import functions as F

SPACES = " "  # stands for any run of spaces and tabs
ONE_COLUMN = "\0"  # a separator that text does not hold
_SPACE = r"[\s\p{Z}\ufeff]"


class Record(NamedTuple):
    start: int  # offsets into the sample
    end: int
    cells: list[str]

    @property
    def filled_width(self) -> int:
        return max((at + 1 for at, cell in enumerate(self.cells) if cell), default=0)


def trimmed(text: Column) -> Column:
    """Without padding, and null if nothing else is there."""
    core = F.regexp_replace(text, rf"\A{_SPACE}++|(?<!{_SPACE}){_SPACE}++\z", "")
    bare = F.substring(text, 1, 1).between("!", "~") & F.substring(text, -1, 1).between("!", "~")
    return F.when(bare, text).when(core != "", core)


def literal(text: str) -> str:
    """A pattern for the text itself, in Python and in Java, also inside brackets."""
    return "".join(f"\\u{ord(char):04x}" if ord(char) < 0x10000 else char for char in text)


@dataclass(frozen=True)
class Dialect:
    """A quote opens only at the start of a cell; any other is text."""

    separator: str
    quotes: str = "doubled"

    # Repeats are possessive, or Java would overflow its stack on a long cell.

    @property
    def gap(self) -> str:
        return r"[ \t]++" if self.separator == SPACES else literal(self.separator)

    @property
    def _pad(self) -> str:
        return "" if self.separator == SPACES else " *+" if "\t" in self.separator else r"[ \t]*+"

    @property
    def _bare(self) -> str:
        if self.separator == SPACES:
            return r"[^ \t\n]*+"
        if len(self.separator) == 1:
            return rf"[^{self.gap}\n]*+"
        return rf"(?:(?!{self.gap})[^\n])*+"

    @property
    def _inside(self) -> str:
        if self.quotes == "backslash":
            return r'[^"\\]*+(?:\\[\s\S][^"\\]*+)*+'
        return r'[^"]*+(?:""[^"]*+)*+'

    def _cell(self, *, tidy: bool = False) -> str:
        """Unless tidy, text may follow the closing quote, as in `"Weird Al" Yankovic`."""
        if self.quotes == "none":
            return self._bare
        after = rf"{self._pad}\r?" if tidy else self._bare
        return f'(?:{self._pad}"{self._inside}"(?!"){after}|(?!{self._pad}"){self._bare})'

    def records(self, sample: str) -> Iterator[Record]:
        """The sample's rows that hold something. Its lines end with a bare line feed."""
        cell = rf"({self._cell()}|{self._bare})(?:({self.gap})|\n|\Z)"
        pattern = re.compile(cell.replace("*+", "*").replace("++", "+"))  # for Python 3.10
        start = 0
        cells = []
        for match in pattern.finditer(sample):
            text = match[1].strip()
            if text or self.separator != SPACES:
                quoted = self.quotes != "none" and len(text) > 1 and text[0] == text[-1] == '"'
                quote = '\\"' if self.quotes == "backslash" else '""'
                cells.append(text[1:-1].replace(quote, '"').strip() if quoted else text)
            if not match[2]:
                if any(cells):
                    yield Record(start, match.end(), cells)
                start = match.end()
                cells = []

    def is_blank(self, line: Column) -> Column:
        blank = line.rlike(rf'\A(?:{_SPACE}|\x1a|{self.gap}|""(?!"))*+\z')
        # Comparing bytes spares most lines the pattern.
        return ~(line.between("0", ":") | line.between("a", "|")) & blank

    def ends_inside_quotes(self, line: Column, *, tidy: bool = False) -> Column:
        complete = f"(?:{self._cell(tidy=tidy)}{self.gap})*+"
        return line.contains('"') & line.rlike(rf'\A{complete}{self._pad}"{self._inside}\\?\z')

    def fits(self, row: Column, least: int, most: int, *, tidy: bool = False) -> Column:
        """Whether the row has so many cells, apart from empty ones at its end."""
        cells = f"(?:{self._cell(tidy=tidy)}{self.gap}){{{least},{most}}}+"
        return self._closed(row).rlike(rf'\A{cells}(?:{self._pad}(?:"")?\r?{self.gap})*+\z')

    def split(self, row: Column) -> Column:
        """The cells as they are written, with their quotes."""
        cell = F.lit(rf"\G({self._cell()}){self.gap}")
        return F.regexp_extract_all(self._closed(row), cell, 1)

    def value(self, cell: Column) -> Column:
        if self.quotes == "none":
            return cell
        quoted = cell.rlike(rf'\A\s*+"{self._inside}"\s*+\z')
        inside = F.regexp_extract(cell, r'(?s)"(.*)"', 1)
        if self.quotes == "doubled":
            return F.when(quoted, F.regexp_replace(inside, '""', '"')).otherwise(cell)
        unescaped = F.regexp_replace(F.when(quoted, inside).otherwise(cell), r'\\(["\\])', "$1")
        return F.when(cell.contains('"'), unescaped).otherwise(cell)

    def is_half_escaped(self, cell: Column) -> Column:
        """Whether undoing the backslashes could make this cell equal to a different one."""
        if self.quotes != "backslash":
            return F.lit(False)
        return cell.contains('"') & ~cell.rlike(r'\A\s*+("?)(?:[^"\\]++|\\["\\])*+\1\s*+\z')

    def _closed(self, row: Column) -> Column:
        """With a separator after every cell, the last included."""
        if self.separator == SPACES:
            row = F.regexp_replace(row, r"\A[ \t]++", "")
        return F.concat(row, F.lit(self.separator))


def backslash_vote(row: Column, separator: str, least: int, most: int) -> Column:
    """1 if the row reads better with quotes escaped by a backslash, -1 if with doubled ones."""

    def merit(quotes: str) -> Column:
        dialect = Dialect(separator, quotes)
        whole = dialect.fits(row, least, most, tidy=True)
        return F.when(whole, 2).when(dialect.ends_inside_quotes(row, tidy=True), 1).otherwise(0)

    return (
        F.when(~(row.contains('\\"') | row.contains('""')), 0)
        .when(~row.rlike(r'(?<!\\)"'), 1)
        .otherwise(F.signum(merit("backslash") - merit("doubled")).cast("int"))
    )
