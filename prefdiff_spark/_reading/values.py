"""Ids and numbers, from text or from typed columns. What cannot be read becomes null."""

from collections.abc import Iterable

from pyspark.sql import Column
from pyspark.sql import functions as F
from pyspark.sql import types as T

_INTEGER = r"\A(?:0|-?[1-9][0-9]{0,18})(?:\.0+)?\z"
_SPACE = r"[\s\p{Z}\ufeff]"
# Above these, a float cannot tell neighbouring integers apart.
_EXACT_BELOW = {"float": 2**24, "double": 2**53}


def trimmed(text: Column) -> Column:
    """Without padding, and null if nothing else is there."""
    core = F.regexp_replace(text, rf"\A{_SPACE}++|(?<!{_SPACE}){_SPACE}++\z", "")
    return F.nullif(core, F.lit(""))


def unless_blank(text: Column) -> Column:
    return F.when(~text.rlike(rf"\A{_SPACE}*+\z"), text)


def integer_part(name: str, kind: T.DataType) -> Column:
    """Of a column of text already known to hold integers; null where one overflows."""
    return F.expr(f"try_cast(substring_index({name}, '.', 1) AS {kind.simpleString()})")


def plain_integer(name: str, kind: T.DataType) -> Column:
    """`17850` and `17850.0`, but neither `0104257` nor `+5`, which would lose their spelling."""
    return F.when(F.col(name).rlike(_INTEGER), integer_part(name, kind))


def typed_id(name: str, source: T.DataType, target: T.DataType) -> Column:
    """Null where the id has no exact equal in the target type."""
    if source == target:
        return F.col(name)
    if isinstance(source, T.StringType):
        return plain_integer(name, target)
    value = F.col(name)
    converted = F.expr(f"try_cast({name} AS {target.simpleString()})")
    if isinstance(source, T.IntegralType):
        return converted
    if isinstance(target, T.StringType):
        converted = F.expr(f"try_cast({name} AS decimal(38, 0))").cast("string")
    exact = value % 1 == 0
    if limit := _EXACT_BELOW.get(source.typeName()):
        exact &= F.abs(value) < limit
    return F.when(exact, converted)


def common_id_type(kinds: Iterable[T.DataType]) -> T.DataType:
    """The narrowest type that holds the ids of all these."""
    distinct = set(kinds)
    if any(isinstance(kind, T.StringType) for kind in distinct):
        return T.StringType()
    widths: list[T.DataType] = [T.ByteType(), T.ShortType(), T.IntegerType(), T.LongType()]
    return widths[max(widths.index(kind) if kind in widths else 3 for kind in distinct)]


def number_under(text: Column, mark: str) -> Column:
    """The number, if the decimal mark is a `point` or a `comma`; the other one groups digits."""
    decimal, group = ".," if mark == "point" else ",."
    whole = rf"(?:[0-9]+|[1-9][0-9]{{0,2}}(?:[{group}][0-9]{{3}})+)"
    pattern = rf"\A[+-]?(?:{whole}(?:[{decimal}][0-9]*)?|[{decimal}][0-9]+)(?:[eE][+-]?[0-9]+)?\z"
    return F.when(text.rlike(pattern), F.translate(text, decimal + group, ".").cast("double"))


def finite(number: Column) -> Column:
    return F.when(F.abs(number) < float("inf"), number)  # Spark sorts NaN above infinity
