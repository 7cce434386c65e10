"""Times, from text or from typed columns. One with no zone is in UTC."""

import re
from datetime import datetime, timedelta, timezone

from pydantic import TypeAdapter, ValidationError
from pyspark.sql import Column
from pyspark.sql import functions as F
from pyspark.sql import types as T

# As seconds this is the year 5138, and as milliseconds 1973.
_MILLISECONDS_FROM = 10**11
_EPOCH = r"-?[0-9]{1,14}(?:\.[0-9]+)?"
_COMPACT_DATE = r"((?:19|20)[0-9]{2})(0[1-9]|1[0-2])([0-3][0-9])"
_COMPACT_CLOCK = r"T?([0-2][0-9])([0-5][0-9])([0-5][0-9])"
_ISO = r"\A\d{4}-\d\d?-\d\d? \d\d?:\d\d:\d\d(?:\.\d+)?(?:Z|[+-]\d\d(?::?\d\d)?)\z"


def parse_time(text: str) -> datetime:
    """An ISO date or date-time, or epoch seconds or milliseconds, as a time in UTC."""
    iso = re.sub(rf"\A{_COMPACT_DATE}\Z", r"\1-\2-\3", text.strip())
    iso = re.sub(rf"\A{_COMPACT_DATE}{_COMPACT_CLOCK}(?!\d)", r"\1-\2-\3T\4:\5:\6", iso)
    try:
        if re.fullmatch(_EPOCH, iso):
            seconds = float(iso) / (1000 if abs(float(iso)) >= _MILLISECONDS_FROM else 1)
            return datetime.fromtimestamp(0, timezone.utc) + timedelta(seconds=seconds)
        if re.match(r"\d{4}-", iso):
            time = TypeAdapter(datetime).validate_python(iso)
            return time.replace(tzinfo=time.tzinfo or timezone.utc).astimezone(timezone.utc)
    except (ValidationError, OverflowError):
        pass
    raise ValueError(
        f"{text!r} is not a time. Write 2024-01-31, 2024-01-31T18:00:00+01:00, "
        "or epoch seconds or milliseconds."
    )


def time_under(text: Column, order: str) -> Column:
    """The time, if a date that ends with its year is in the order `dmy` or `mdy`."""
    rewrites = [
        (rf"\A{_COMPACT_DATE}\z", "$1-$2-$3"),
        (rf"\A{_COMPACT_DATE}{_COMPACT_CLOCK}(?!\d)", "$1-$2-$3 $4:$5:$6"),
        (r"\A(\d\d?[-/.]\d\d?[-/.])([7-9]\d)(?!\d)", r"$1\19$2"),
        (r"\A(\d\d?[-/.]\d\d?[-/.])(\d\d)(?!\d)", r"$1\20$2"),
        (r"\A(\d\d?)[-/.](\d\d?)[-/.](\d{4})", "$3-$2-$1" if order == "dmy" else "$3-$1-$2"),
        (r"\A(\d{4})[-/.](\d\d?)[-/.](\d\d?)(?:T|,? +|\z)", "$1-$2-$3 "),
        (r" \z", " 00:00"),
        (r"( \d\d?:\d\d)(?![:\d])", "$1:00"),
        (r"(?i) 12(:[\d:.]+)\h?AM", " 00$1"),
        (r"(?i)( (?:0?\d|1[0-2]):[\d:.]+)\h?[AP]M", "$1"),
        (r"(:\d\d(?:\.\d+)?) ?(?:Z|UTC|GMT)?\z(?<![+-]\d\d:\d\d)", "$1Z"),
        (r" (?=[+-]\d)", ""),
    ]
    iso = text
    for pattern, replacement in rewrites:
        iso = F.regexp_replace(iso, pattern, replacement)
    # Spark would also take a bare year or clock time, and would fill in the rest.
    written = F.try_to_timestamp(F.regexp_extract(iso, _ISO, 0)).cast("timestamp")
    afternoon = text.rlike(r"(?i)[ T](?:0?[1-9]|1[01]):[\d:.]+\h?PM")
    shift = F.when(afternoon, 12 * 3600 * 10**6).otherwise(0)
    epoch = text.rlike(rf"\A(?!{_COMPACT_DATE}(?:{_COMPACT_CLOCK})?\z){_EPOCH}\z")
    return F.when(epoch, from_epoch(text.cast("double"))).otherwise(
        F.timestamp_micros(F.unix_micros(written) + shift)
    )


def from_epoch(number: Column) -> Column:
    """The size of the number tells its unit, from seconds down to nanoseconds."""
    size = F.abs(number)
    micros = (
        F.when(size < _MILLISECONDS_FROM, number * 10**6)
        .when(size < _MILLISECONDS_FROM * 10**3, number * 1000)
        .when(size < _MILLISECONDS_FROM * 10**6, number)
        .when(size < 2.0**63, number / 1000)
    )
    return F.timestamp_micros(F.floor(micros + 0.5))


def typed_time(value: Column, kind: T.DataType) -> Column:
    if isinstance(kind, T.TimestampType):
        return value
    if isinstance(kind, T.NumericType):
        number = value.cast("double")
        day_number = number.between(19000101, 20991231) & (number % 1 == 0)
        digits = number.cast("long").cast("string")
        date = F.try_to_timestamp(F.concat(digits, F.lit("Z")), F.lit("yyyyMMddX"))
        return F.when(day_number, date).otherwise(from_epoch(number))
    # A plain cast would place dates and zone-less times in the session's zone.
    clock = " 00:00:00Z" if isinstance(kind, T.DateType) else "Z"
    return F.concat(value.cast("string"), F.lit(clock)).cast("timestamp")
