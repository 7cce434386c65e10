"""Times, from text or from typed columns. One with no zone is in UTC."""

import re
from contextlib import suppress
from datetime import datetime, timedelta, timezone
from functools import reduce

from pydantic import TypeAdapter, ValidationError
from pyspark.sql import Column
from pyspark.sql import functions as F
from pyspark.sql import types as T

KINDS = (T.TimestampType, T.TimestampNTZType, T.DateType)
EARLIEST = 10**8  # epoch seconds, in March 1973. A smaller number counts something else.
_MONTHS = ["jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec"]
_MONTH = f"(?:{'|'.join(_MONTHS)})[a-z]*"
DATE = r"(?i)(\d{4}([-/.]\d\d?){2}|\d\d?([-/.])\d\d?\3\d\d(\d\d)?|\d{8}(?=T))([T, ].*)?"
DATE += rf"|.{{0,12}}(?<![a-z]){_MONTH}[-/., ]*\d\d.*|.{{0,12}}{_MONTH}\.? \d\W.*\d{{4}}.*"
_COMPACT = r"\A((?:19|20)\d\d)(\d\d)(\d\d)T?(\d\d)(\d\d)(\d\d)"
_ISO = r"\d{4}-\d\d?-\d\d?[T ]\d\d?:\d\d:\d\d(?:\.\d+)?"
_ZONE = r"(?:Z|[+-]\d\d(?::?\d\d)?)"
_AFTERNOON = "\x01"


def parse_time(text: str) -> datetime:
    """An ISO date or date-time, or an epoch in any unit, as a time in UTC."""
    digits = text.strip()
    if len(digits) in (8, 10, 12):  # perhaps yyyyMMddHHmmss, without its last fields
        digits = digits.ljust(14, "0")
    spelled = re.sub(_COMPACT + r"(?!\d)", r"\1-\2-\3T\4:\5:\6", digits)
    with suppress(ValidationError):
        if re.match(r"\d{4}-", spelled):
            iso = text.strip() if re.match(r"\d{4}-", digits) else spelled
            time = TypeAdapter(datetime).validate_python(iso)
            return time.replace(tzinfo=time.tzinfo or timezone.utc).astimezone(timezone.utc)
    if epoch := re.fullmatch(r"(?!(?:19|20)\d{6}$)-?(\d{1,19})(\.\d+)?", text.strip()):
        seconds = float(epoch[0]) / 1000 ** max((len(epoch[1]) - 9) // 3, 0)
        return datetime.fromtimestamp(0, timezone.utc) + timedelta(seconds=seconds)
    raise ValueError(
        f"{text!r} is not a time. Write 2024-01-31, 2024-01-31T18:00:00+01:00, or an epoch."
    )


def certain_time(value: Column, kind: T.DataType, ordinal: bool) -> Column:
    """The time in a typed column, or in text that is a number or plain ISO; otherwise null."""
    if isinstance(kind, T.DateType):  # a cast would place it in the session's zone
        return F.timestamp_seconds(F.unix_date(value).cast("long") * 86400)
    if isinstance(kind, T.TimestampNTZType):
        return F.concat(value.cast("string"), F.lit("Z")).cast("timestamp")
    if isinstance(kind, T.NumericType):
        return _from_number(value.cast("double"), ordinal)
    if not isinstance(kind, T.StringType):
        return value.cast("timestamp")
    number = F.when(value.rlike(r"\A-?\d{1,19}(?:\.\d+)?\z"), value.cast("double"))
    return (
        F.when(~value.like("____-%"), _from_number(number, ordinal))
        .when(value.rlike(rf"\A{_ISO}{_ZONE}\z"), _parsed(value))
        .when(value.rlike(rf"\A{_ISO}\z"), _parsed(F.concat(value, F.lit("Z"))))
    )


def _from_number(number: Column, ordinal: bool) -> Column:
    """Digits that spell a date, as 20240131 and 2024013118 do; or an epoch, in any unit."""
    spans = [(19e6, 21e6), (20e8, 21e8), (19e10, 21e10), (19e12, 21e12)]
    compact = reduce(Column.__or__, [number.between(*span) for span in spans])
    digits = F.rpad(number.cast("long").cast("string"), 14, "0")
    spelled = F.when(compact, _parsed(F.regexp_replace(digits, _COMPACT, "$1-$2-$3 $4:$5:$6Z")))
    micros = F.when(number.between(-1e11 if ordinal else EARLIEST, 1e10), number * 1e6)
    for unit in (1e3, 1e6, 1e9):
        micros = micros.when(number.between(EARLIEST * unit, 9e9 * unit), number * (1e6 / unit))
    return F.coalesce(spelled, F.timestamp_micros(F.floor(micros + 0.5)))


def respelled(text: Column) -> Column:
    """Nearly ISO, but for a day and a month that come before the year."""
    name = F.lower(F.regexp_extract(text, f"(?i)({'|'.join(_MONTHS)})", 1))
    month = F.find_in_set(name, F.lit(",".join(_MONTHS))).cast("string")
    rewrites: list[tuple[str, str | Column]] = [
        (r"(?i)\A(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,? +|(?<=\d)(?:st|nd|rd|th)\b| at\b", ""),
        (rf"(?i)\A({_MONTH})\.? +(\d\d?)(?:,? +| +(\S+:\S+(?: \S+)?) )(\d{{4}})", "$2 $1 $4 $3"),
        (rf"(?i)\A(\d\d?(?:[-/. ]\d\d?[-/.]|[-/. ]*{_MONTH}[-/., ]*))([7-9]\d)(?!\d)", r"$1\19$2"),
        (rf"(?i)\A(\d\d?(?:[-/. ]\d\d?[-/.]|[-/. ]*{_MONTH}[-/., ]*))(\d\d)(?!\d)", r"$1\20$2"),
        (rf"(?i)\A(\d\d?)[-/. ]*({_MONTH})[-/., ]*(\d{{4}}):?", "$3-$2-$1 "),
        (rf"(?i)(?<=\A\d{{4}})[-/. ]{_MONTH}[-/. ]", F.concat(F.lit("-"), month, F.lit("-"))),
        (_COMPACT + r"(?!\d)", "$1-$2-$3 $4:$5:$6"),
        (r"\A(\d+)[-/.](\d\d?)[-/.](\d+)(?:T|[, ]+|\z)", "$1-$2-$3 "),
        (r"(?<=-\d|-\d\d|-\d{4}) \z", " 00:00"),
        (r"( \d\d?:\d\d)(?![:\d])", "$1:00"),
        (r"(?i) 12(:[\d:.]+)\h?AM", " 00$1"),
        (r"(?i)\A(.* (?:0?[1-9]|1[01]):[\d:.]+)\h?PM", _AFTERNOON + "$1"),
        (r"(?i)( (?:0?\d|1[0-2]):[\d:.]+)\h?[AP]M", "$1"),
        (r"(:\d\d(?:\.\d+)?) ?(?:Z|UTC|GMT)? ?\z(?<![+-]\d\d:\d\d)", "$1Z"),
        (r" ?(?:UTC|GMT)(?=[+-]\d)| (?=[+-]\d)", ""),
    ]
    for pattern, replacement in rewrites:
        text = F.regexp_replace(text, pattern, replacement)
    return text


def time_under(text: Column, order: str) -> Column:
    """The time in respelled text, if a date that ends with its year is `dmy` or `mdy`."""
    swap = "$3-$2-$1 " if order == "dmy" else "$3-$1-$2 "
    iso = F.regexp_replace(text, r"(?<!\d)(\d\d?)-(\d\d?)-(\d{4}) ", swap)
    # Spark would also take a bare year or clock time, and would fill in the rest.
    time = _parsed(F.regexp_extract(iso, rf"\A{_AFTERNOON}?({_ISO}{_ZONE})\z", 1))
    shift = F.when(text.startswith(_AFTERNOON), 12 * 3600 * 10**6).otherwise(0)
    return F.timestamp_micros(F.unix_micros(time) + shift)


def _parsed(iso: Column) -> Column:
    return F.try_to_timestamp(iso).cast("timestamp")
