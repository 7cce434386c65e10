"""The equations as joins."""

from collections.abc import Sequence

import pandas as pd
from pyspark.sql import DataFrame, Window
from pyspark.sql import functions as F

from prefdiff_spark._engines.contract import Engine, Trial
from prefdiff_spark._engines.degrees import summed_in
from prefdiff_spark._links.rows import DAY, Role, is_a, merged
from prefdiff_spark._method.weights import OLDEST, Diffusion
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


def starts(targets: DataFrame, trials: Sequence[Trial]) -> DataFrame:
    """trial, user, item, start: the resource with which each held item begins."""
    held = merged(targets.where(is_a(Role.HELD)))
    start = F.col("weight") if "weight" in held.columns else F.lit(1.0)
    fading = [scorer.fading if isinstance(scorer, Diffusion) else None for _, scorer in trials]
    if any(fading) and "time" in held.columns:
        age = (F.max("time").over(Window.partitionBy("trial", "user")) - F.col("time")) / DAY
        days = F.array(*map(F.lit, fading)).cast("array<double>")[F.col("trial")]
        halvings = F.coalesce(age / days, F.lit(0))
        start *= F.pow(2.0, -F.least(halvings, F.lit(OLDEST)))
    return held.select("trial", "user", "item", start.alias("start"))


def weigh(engine: Engine, trials: Sequence[Trial]) -> DataFrame:
    """trial, user, item, source, relay, sink, eta: the links of the trials that diffuse."""
    diffusions = {n: t.scorer for n, t in enumerate(trials) if isinstance(t.scorer, Diffusion)}
    places = pd.DataFrame({"trial": [*diffusions], "split": [trials[n].split for n in diffusions]})
    links, weights = engine.links.select("split", "user", "item"), {}
    for side, names in {"item": ["source", "sink"], "user": ["relay"]}.items():
        used = {name: [getattr(d, name) for d in diffusions.values()] for name in names}
        own = list(dict.fromkeys(w.own for name in names for w in used[name]))
        over = summed_in(w for name in names for w in used[name])
        links = links.join(engine.values_lookup(side, own), ["split", side], "inner")
        links = links.join(engine.sums(side, over), ["split", side], "inner") if over else links
        links = links.withColumnsRenamed({"values": f"{side}_values", "sums": f"{side}_sums"})
        for name in names:
            places[name] = [own.index(w.own) for w in used[name]]
            places[f"{name}_over"] = [over.index(w.over) if w.over else -1 for w in used[name]]
            total = f"coalesce(get({side}_sums, {name}_over), 1)" if over else "1"
            weights[name] = F.expr(f"{side}_values[{name}] / {total}").alias(name)
    schema = ", ".join([*(f"{name} int" for name in places), "eta double"])
    table = to_spark(engine.spark, places.assign(eta=[d.eta for d in diffusions.values()]), schema)
    return links.join(F.broadcast(table), "split", "inner").select(
        "trial", "user", "item", *weights.values(), "eta"
    )
