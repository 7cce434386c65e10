"""From a table to rows that say what they are: links, probe links, or neither."""

import logging
import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from enum import IntEnum
from numbers import Real

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F
from pyspark.sql import types as T

from prefdiff_spark._links.spelling import uncollated
from prefdiff_spark._runtime.errors import DataError, SettingsError

log = logging.getLogger(__name__)

DAY = 86_400 * 10**6  # times are in microseconds


class Role(IntEnum):
    """What a (user, item) row says."""

    SEEN = 0  # a training link
    PROBE = 1  # an item whose score or rank is wanted: a probe link, or one of the candidates
    KNOWN = 2  # only that the user exists
    EXCLUDED = 3  # only that the item may not be listed


def role(which: Role) -> Column:
    return F.lit(which.value).cast("byte")


def is_a(which: Role) -> Column:
    return F.col("role") == which.value


def probe_if(is_held_out: Column) -> Column:
    """The column role, of a row that is either held out or a training link."""
    return F.when(is_held_out, role(Role.PROBE)).otherwise(role(Role.SEEN)).alias("role")


@dataclass(frozen=True)
class LinkRule:
    """Which rows are links, and with what weight."""

    min_rating: float | None = None
    events: Mapping[str, float] | None = None
    weight_col: str | None = None

    def __post_init__(self) -> None:
        if self.events is not None and not (
            isinstance(self.events, Mapping)
            and self.events
            and all(isinstance(w, Real) and 0 < float(w) < math.inf for w in self.events.values())
        ):
            raise SettingsError(
                f"events is {self.events!r}. Give each type a weight above 0, as in "
                '{"view": 1, "purchase": 8}.'
            )

    @property
    def weighted(self) -> bool:
        return self.weight_col is not None or any(w != 1 for w in (self.events or {}).values())

    def rows(self, table: DataFrame) -> DataFrame:
        """user, item and role; time if the table has times; event and weight if the rule has.

        The role is null where there is a threshold but no rating.
        """
        require(table, "the links", "user", "item")
        weight = self.weight(table)
        extra_columns = []
        if has_times(table):
            extra_columns.append(F.unix_micros(F.col("time").cast("timestamp")).alias("time"))
        if self.events:
            extra_columns.append(_event().alias("event"))
        liked = F.lit(True) if self.min_rating is None else passes(table, self.min_rating)
        liked &= weight > 0
        row_role = F.when(liked, role(Role.SEEN)).when(~liked, role(Role.KNOWN))
        if self.weighted:
            extra_columns.append(weight.alias("weight"))
        user, item = (plain_ids(table, name).alias(name) for name in ("user", "item"))
        return table.select(user, item, row_role.alias("role"), *extra_columns)

    def weight(self, table: DataFrame) -> Column:
        """Not above 0 for a row that its event or its weight keeps from being a link."""
        weight = F.lit(1.0)
        if self.events:
            require(table, "the links", "event")
            weight = F.coalesce(
                *(F.when(_event() == str(k), float(w)) for k, w in self.events.items())
            )
        if self.weight_col is not None:
            require(table, "the links", self.weight_col, numbers=[self.weight_col])
            weight *= F.col(quoted(self.weight_col)).cast("double")
        return F.coalesce(F.nanvl(weight, F.lit(0.0)), F.lit(0.0))

    def as_far_as(self, table: DataFrame, what: str) -> "LinkRule":
        """The parts of the rule that another table has the columns for."""
        rule = self
        needs = {"min_rating": "rating", "events": "event"}
        for part, column in (needs | {"weight_col": self.weight_col}).items():
            if getattr(self, part) is not None and column not in table.columns:
                log.warning("There is no %s column in %s, so all rows count alike", column, what)
                rule = replace(rule, **{part: None})
        return rule


def _event() -> Column:
    return F.trim(F.col("event").cast("string"))


def plain_ids(table: DataFrame, name: str) -> Column:
    return uncollated(table[quoted(name)], table.schema[name].dataType)


def has_times(table: DataFrame) -> bool:
    return dict(table.dtypes).get("time") in ("timestamp", "timestamp_ntz", "date")


def quoted(name: str) -> str:
    return f"`{name.replace('`', '``')}`"


def require(table: DataFrame, what: str, *columns: str, numbers: list[str] | None = None) -> None:
    types = {field.name: field.dataType for field in table.schema}
    for name in columns:
        if name not in types:
            raise DataError(
                f"There is no column {name!r} in {what}, only {', '.join(types)}. Rename one."
            )
        if name in ("user", "item") and not isinstance(types[name], T.IntegralType | T.StringType):
            raise DataError(
                f"The {name} ids in {what} are {types[name].simpleString()}. "
                "Cast them to integers or strings."
            )
        if name in (numbers or ()) and not isinstance(types[name], T.NumericType):
            raise DataError(
                f"The column {name!r} in {what} is {types[name].simpleString()}. Cast it to double."
            )


def require_same_ids(table: DataFrame, links: DataFrame, what: str, *columns: str) -> None:
    require(table, what, *columns)
    for name in columns:
        given = table.schema[name].dataType
        wanted = links.schema[name].dataType
        if isinstance(given, T.StringType) != isinstance(wanted, T.StringType):
            raise DataError(
                f"The {name} ids are {given.simpleString()} in {what}, and {wanted.simpleString()} "
                "in the links. Cast one to the other."
            )


def with_id_types(table: DataFrame, links: DataFrame, what: str, *columns: str) -> DataFrame:
    """Ids in the links' types. An integer that is too wide for them becomes null."""
    require_same_ids(table, links, what, *columns)
    types = {name: links.schema[name].dataType.simpleString() for name in columns}
    return table.withColumns(
        {name: F.expr(f"try_cast({name} as {t})") for name, t in types.items()}
    )


def passes(table: DataFrame, min_rating: float) -> Column:
    """Whether a row is rated high enough; null if it has no rating."""
    require(table, "the links", "rating", numbers=["rating"])
    # A float column holds 3.3 as less than the double 3.3, and Spark puts NaN above all.
    single = isinstance(table.schema["rating"].dataType, T.FloatType)
    least = F.lit(min_rating).cast("float" if single else "double")
    return F.when(~F.isnan("rating"), F.col("rating") >= least)


def complete(rows: DataFrame) -> DataFrame:
    whole = rows.where(F.isnotnull("user") & F.isnotnull("item"))
    return whole.fillna({"role": Role.KNOWN.value}).drop("event")


def merged(rows: DataFrame) -> DataFrame:
    """Repeated rows as one, with the earliest time and the largest weight."""
    kept = {"time": F.min("time").alias("time"), "weight": F.max("weight").alias("weight")}
    keys = [name for name in rows.columns if name not in kept]
    values = [kept[name] for name in rows.columns if name in kept]
    return rows.groupBy(keys).agg(*values) if values else rows.distinct()


def visits(rows: DataFrame) -> DataFrame:
    """The distinct times at which each link was made. Without times, a link is one visit."""
    links = rows.where(is_a(Role.SEEN)).drop("role", "weight")
    if "time" not in links.columns:
        links = links.withColumn("time", F.lit(0).cast("long"))
    return links.distinct()


def copies(rows: DataFrame, splits: int) -> DataFrame:
    """The rows once for each split."""
    numbers = F.explode(F.sequence(F.lit(0), F.lit(splits - 1)))
    return rows.withColumn("split", numbers if splits > 1 else F.lit(0))


def cut_anew(rows: DataFrame, cut_from: Mapping[int, int] | None) -> DataFrame:
    """The rows once for each new split that is cut from theirs. None keeps the splits."""
    if cut_from is None:
        return rows
    new_by_old = (
        F.array(*(F.lit(new) for new, old in cut_from.items() if old == split))
        for split in range(max(cut_from.values()) + 1)
    )
    return rows.withColumn("split", F.explode(F.get(F.array(*new_by_old), F.col("split"))))
