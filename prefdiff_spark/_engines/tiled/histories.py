"""The table of histories: a row for each user in each scope, which is a split or a trial.

    scope  block  row_in_block  user  seen    probe  excluded  time      weight
    0      1      0             "a"   [0, 1]  [3]    []        [17, 42]  [1.0, 3.0]

The three lists hold item indices, in the order of the items' ids. `time` and `weight` exist only
if the input has them, and go with `seen`.
"""

from functools import partial

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from prefdiff_spark._blocks.stages import column_ddl
from prefdiff_spark._engines.contract import Holdout, Sample
from prefdiff_spark._engines.tiled import packing
from prefdiff_spark._engines.tiled.items import Catalogue
from prefdiff_spark._engines.tiled.stages import KernelStages
from prefdiff_spark._links.rows import Role, cut_anew, role

LINK_COLUMN_TYPES = {"time": "bigint", "weight": "float"}


def pack(
    rows: DataFrame,
    scope_column: str,
    catalogue: Catalogue,
    n_blocks: int,
    task_memory: int,
    repeats: bool,
) -> DataFrame:
    """Histories from rows of user, item and role. With `repeats`, a seen item may be a probe."""
    selected = ["user", "item", f"int({scope_column}) as scope", "tinyint(role) as role"]
    schema = ["scope int", "block int", "row_in_block int", column_ddl(rows, "user")]
    schema += [f"{name} array<int>" for name in packing.ITEM_LISTS]
    for name, sql_type in LINK_COLUMN_TYPES.items():
        if name in rows.columns:
            selected.append(f"{sql_type}(coalesce({name}, 0)) as {name}")
            schema.append(f"{name} array<{sql_type}>")

    stages = KernelStages(rows.sparkSession, task_memory)
    route = partial(packing.route_rows, catalogue, n_blocks, packing.rows_that_fit(task_memory))
    routed = stages.streaming(route, rows.selectExpr(*selected))
    gather = partial(packing.gather_histories, catalogue, repeats)
    return stages.by_block(gather, n_blocks, ", ".join(schema), routed=routed)


def users_of(histories: DataFrame) -> DataFrame:
    """`Engine.users`."""
    return histories.selectExpr(
        "scope as split",
        "user",
        "size(seen) as k_u",
        "size(probe) > 0 as has_probe",
    )


def links_of(histories: DataFrame) -> DataFrame:
    """`Engine.links`."""
    columns = ["scope as split", "user", "item", "size(seen) as k_u"]
    columns += [f"{name}[at] as {name}" for name in LINK_COLUMN_TYPES if name in histories.columns]
    return histories.select("*", F.posexplode("seen").alias("at", "item")).selectExpr(*columns)


def rows_of(histories: DataFrame) -> DataFrame:
    """`Engine.rows`, with the items' indices."""
    seen = links_of(histories).drop("k_u").withColumn("role", role(Role.SEEN))
    probe = histories.selectExpr("scope as split", "user", "explode(probe) as item")
    return seen.unionByName(probe.withColumn("role", role(Role.PROBE)), allowMissingColumns=True)


def sample_of(histories: DataFrame, sample: Sample) -> DataFrame:
    is_sampled = sample.includes(F.size("seen") > 0, F.size("probe") > 0)
    return histories.withColumn("split", F.col("scope")).where(is_sampled).drop("split")


def holding_out(histories: DataFrame, holdout: Holdout) -> DataFrame:
    """Histories in which the chosen seen items are the probes. This spares a second packing."""
    users = histories.where(F.size("seen") > 0).withColumnRenamed("time", "times")
    users = cut_anew(users.withColumn("split", F.col("scope")), holdout.cut_from)
    if holdout.end is not None:
        users = users.where(F.array_min("times") < holdout.end)
    users = users.withColumns({"scope": F.col("split"), "of_user": holdout.of_user})

    def is_held_out(at: Column) -> Column:
        return holdout.is_held_out(F.col("of_user"), at, F.col("times")[at])

    def is_probe(at: Column) -> Column:
        if holdout.end is None:
            return is_held_out(at)
        return is_held_out(at) & (F.col("times")[at] < holdout.end)

    def kept(name: str) -> Column:
        return F.filter(name, lambda _, at: ~is_held_out(at))

    columns = {"seen": kept("seen"), "probe": F.filter("seen", lambda _, at: is_probe(at))}
    if holdout.timed:
        columns["time"] = kept("times")
    if "weight" in users.columns:
        columns["weight"] = kept("weight")
    return users.withColumns(columns).drop("split", "of_user", "times")
