"""From a table of rows to links, and the catalogue of items."""

import logging
from contextlib import ExitStack
from dataclasses import dataclass
from enum import IntEnum

from pyspark.sql import Column, DataFrame, Window
from pyspark.sql import functions as F
from pyspark.sql import types as T

from prefdiff_spark._runtime.errors import DataError
from prefdiff_spark._runtime.frames import keep, lookup
from prefdiff_spark._runtime.stages import stage

log = logging.getLogger(__name__)


class Role(IntEnum):
    """What a (user, item) row says."""

    HELD = 0  # a training link
    ASKED = 1  # a probe link, or a candidate to score
    KNOWN = 2  # only that the user exists


def role(which: Role) -> Column:
    return F.lit(which.value).cast("byte")


def is_a(which: Role) -> Column:
    return F.col("role") == which.value


@dataclass(frozen=True)
class Census:
    """What one pass over the rows tells, before repeated rows are merged."""

    catalogue: DataFrame  # item, number: from 0, in the order of the ids
    items: int
    linked: int  # items
    rows: int
    skipped_rows: int
    link_rows: int
    paths: float  # no fewer than the user → item → user → item paths

    @property
    def numbers(self) -> DataFrame:
        """The catalogue, for a join with something larger."""
        return lookup(self.catalogue, self.items)

    def counts(self, *, links: int, users: int) -> dict[str, int]:
        rows = {"rows": self.rows, "skipped_rows": self.skipped_rows}
        return rows | {
            "links": links,
            "users": users,
            "items": self.linked,
            "catalogue": self.items,
        }


def require(table: DataFrame, what: str, *columns: str) -> None:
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
        if name in ("rating", "epsilon") and not isinstance(types[name], T.NumericType):
            raise DataError(
                f"The column {name!r} in {what} is {types[name].simpleString()}. Cast it to double."
            )


def require_same_ids(table: DataFrame, links: DataFrame, what: str, *columns: str) -> None:
    require(table, what, *columns)
    for name in columns:
        own, wanted = table.schema[name].dataType, links.schema[name].dataType
        if isinstance(own, T.StringType) != isinstance(wanted, T.StringType):
            raise DataError(
                f"The {name} ids are {own.simpleString()} in {what}, and {wanted.simpleString()} "
                "in the links. Cast one to the other."
            )


def fitted(table: DataFrame, links: DataFrame, what: str, *columns: str) -> DataFrame:
    """Ids in the links' types. An integer that is too wide for them becomes null."""
    require_same_ids(table, links, what, *columns)
    types = {name: links.schema[name].dataType.simpleString() for name in columns}
    return table.withColumns(
        {name: F.expr(f"try_cast({name} as {t})") for name, t in types.items()}
    )


def passes(table: DataFrame, min_rating: float) -> Column:
    """Whether a row is rated high enough; null if it has no rating."""
    require(table, "the links", "rating")
    # A float column holds 3.3 as less than the double 3.3, and Spark puts NaN above all.
    single = isinstance(table.schema["rating"].dataType, T.FloatType)
    least = F.lit(min_rating).cast("float" if single else "double")
    return F.when(~F.isnan("rating"), F.col("rating") >= least)


def with_roles(table: DataFrame, min_rating: float | None, *, time: bool = False) -> DataFrame:
    """user, item, role (and time). The role is null where there is a threshold but no rating."""
    require(table, "the links", "user", "item")
    if time and dict(table.dtypes).get("time") not in ("timestamp", "timestamp_ntz", "date"):
        raise DataError("This split needs a timestamp column 'time'. Add one, or split at random.")
    held = role(Role.HELD)
    if min_rating is not None:
        liked = passes(table, min_rating)
        held = F.when(liked, held).when(~liked, role(Role.KNOWN))
    return table.select("user", "item", held.alias("role"), *["time"] * time)


def complete(rows: DataFrame) -> DataFrame:
    return rows.where(F.isnotnull("user") & F.isnotnull("item")).fillna({"role": Role.KNOWN.value})


def take_census(rows: DataFrame, cache: ExitStack) -> Census:
    whole = F.isnotnull("user") & F.isnotnull("item")
    by_item = rows.groupBy("item").agg(
        F.count("*").alias("rows"),
        F.count_if(whole).alias("whole"),
        F.count_if(whole & is_a(Role.HELD)).alias("links"),
        F.count_if(whole & F.isnull("role")).alias("unrated"),
    )
    # One task numbers the items. Naming a partition keeps Spark from warning of that.
    number = F.row_number().over(Window.partitionBy(F.col("whole") > 0).orderBy("item")) - 1
    with stage("Counting rows"):
        by_item = keep(by_item.withColumn("number", number), cache)
        total = by_item.agg(
            *(F.sum(name).alias(name) for name in ("rows", "whole", "links", "unrated")),
            F.count_if(F.col("whole") > 0).alias("items"),
            F.count_if(F.col("links") > 0).alias("linked"),
            F.sum(F.pow("links", 2)).alias("pairs"),
        ).collect()[0]
    if not total.whole:
        raise DataError("No row has both a user and an item. Check the input and its columns.")
    if not total.links:
        raise DataError(f"None of {total.whole:,} rows reaches the minimum rating. Lower it.")
    if skipped := total.rows - total.whole:
        log.warning("Skipped %s rows with no user or no item", f"{skipped:,}")
    if total.unrated:
        log.warning("%s rows have no rating, and so are not links", f"{total.unrated:,}")
    paths = total.pairs * total.linked
    catalogue = by_item.where("whole > 0").select("item", "number")
    return Census(catalogue, total["items"], total.linked, total.rows, skipped, total.links, paths)
