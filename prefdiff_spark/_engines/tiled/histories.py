"""The table of histories: a row for each user in each group, which is a split or a trial.

Its columns are group, block, seat (the user's place in the block), user, and arrays of item
numbers: held, asked and barred. The arrays time and weight, where they exist, go with held.
"""

from functools import partial

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from prefdiff_spark._engines.contract import Choice
from prefdiff_spark._engines.tiled import packing
from prefdiff_spark._engines.tiled.items import Catalogue
from prefdiff_spark._engines.tiled.stages import Stages

VALUES = {"time": "bigint", "weight": "float"}


def pack(
    rows: DataFrame, group: str, catalogue: Catalogue, blocks: int, run: Stages, repeats: bool
) -> DataFrame:
    """With `repeats`, an item may be both held and asked."""
    more = {name: kind for name, kind in VALUES.items() if name in rows.columns}
    values = (f"{kind}(coalesce({name}, 0)) as {name}" for name, kind in more.items())
    coded = rows.selectExpr("user", "item", f"int({group} * 4 + role) as kind", *values)
    room = run.budget // packing.ROW_BYTES
    bundles = run.streaming(partial(packing.bundle, catalogue, blocks, room), coded)
    arrays = (
        f"{name} array<{kind}>"
        for name, kind in (dict.fromkeys(packing.ITEMS, "int") | more).items()
    )
    schema = f"group int, block int, seat int, {field(rows, 'user')}, {', '.join(arrays)}"
    merge = partial(packing.histories, catalogue, not repeats)
    return run.by_block(merge, blocks, schema, bundles=bundles)


def users_of(histories: DataFrame) -> DataFrame:
    latest = "array_max(time)" if "time" in histories.columns else "0L"
    counts = "size(held) as k_u", "size(asked) > 0 as asks", f"{latest} as latest"
    return histories.selectExpr("`group` as split", "user", *counts)


def links_of(histories: DataFrame) -> DataFrame:
    time = ["time[at] as time"] * ("time" in histories.columns)
    return histories.select("*", F.posexplode("held").alias("at", "item")).selectExpr(
        "`group` as split", "block", "seat", "user", "item", "size(held) as k_u", *time
    )


def holding_out(histories: DataFrame, choice: Choice) -> DataFrame:
    """Links are sorted out where they lie, which spares a second packing."""
    rows = histories.where(F.size("held") > 0).withColumnRenamed("time", "times")
    rows = rows.withColumn("split", F.col("group")).withColumn("own", choice.of_user)

    def part(name: str, out: bool) -> Column:
        own, times = F.col("own"), F.col("times")
        return F.filter(name, lambda _, at: choice.out(own, at, times[at]) == out)

    parts = {"held": part("held", False), "asked": part("held", True)}
    parts |= {"time": part("times", False)} if choice.timed else {}
    parts |= {"weight": part("weight", False)} if "weight" in rows.columns else {}
    return rows.withColumns(parts).drop("split", "own", "times")


def field(table: DataFrame, name: str) -> str:
    return f"{name} {table.schema[name].dataType.simpleString()}"
