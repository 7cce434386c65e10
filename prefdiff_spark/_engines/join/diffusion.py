"""The equations as joins."""

from collections.abc import Mapping

import pandas as pd
from pyspark.sql import Column, DataFrame, Window
from pyspark.sql import functions as F

from prefdiff_spark._method.weights import Diffusion
from prefdiff_spark._runtime.frames import to_spark


def diffuse(resource: DataFrame, links: DataFrame) -> DataFrame:
    """Spread each target's resource (trial, target, item, score) over weighted links."""
    at_users = (
        resource.join(links, ["trial", "item"], "inner")
        .groupBy("trial", "target", "user")
        .agg(F.sum(F.col("score") * F.col("source")).alias("resource"))
    )
    return (
        at_users.join(links, ["trial", "user"], "inner")
        .groupBy("trial", "target", "item")
        .agg(F.sum(F.col("resource") * F.col("relay") * F.col("sink")).alias("score"))
    )


def diffuse_twice(resource: DataFrame, links: DataFrame) -> DataFrame:
    """Wf + η·W(Wf), where a trial has an η."""
    once = diffuse(resource, links)
    twice = diffuse(once, links.where("eta != 0").withColumn("sink", F.expr("eta * sink")))
    return once.union(twice).groupBy("trial", "target", "item").agg(F.sum("score").alias("score"))


def weigh(links: DataFrame, diffusions: Mapping[int, Diffusion]) -> DataFrame:
    """Give links (trial, user, item, k_u, k_o) their trial's source, relay, sink and eta."""

    def weight(name: str, node: str, own: str, neighbour: str) -> Column:
        value = F.pow(own, f"{name}_power")
        if all(getattr(diffusion, name).over is None for diffusion in diffusions.values()):
            return value.alias(name)
        total = F.sum(F.pow(neighbour, f"{name}_over")).over(Window.partitionBy("trial", node))
        return (value / F.coalesce(total, F.lit(1))).alias(name)

    return links.join(F.broadcast(_exponents(links, diffusions)), "trial", "inner").select(
        "trial",
        "user",
        "item",
        weight("source", "item", own="k_o", neighbour="k_u"),
        weight("relay", "user", own="k_u", neighbour="k_o"),
        weight("sink", "item", own="k_o", neighbour="k_u"),
        "eta",
    )


def _exponents(links: DataFrame, diffusions: Mapping[int, Diffusion]) -> DataFrame:
    terms = [(name, part) for name in ("source", "relay", "sink") for part in ("power", "over")]
    names = ["eta", *map("_".join, terms)]
    rows = [
        (trial, diffusion.eta, *(getattr(getattr(diffusion, name), part) for name, part in terms))
        for trial, diffusion in diffusions.items()
    ]
    schema = ", ".join(["trial int", *(f"{name} double" for name in names)])
    return to_spark(links.sparkSession, pd.DataFrame(rows, columns=["trial", *names]), schema)
