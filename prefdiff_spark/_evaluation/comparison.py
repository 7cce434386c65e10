"""Paired differences from a baseline, with users as the independent units."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from prefdiff_spark._evaluation.metrics import OF_HITS, gains
from prefdiff_spark._runtime.frames import to_pandas

ACCURACY = ("ranking_score", *OF_HITS)
_Z = 1.959964


def compare(
    placements: DataFrame, settings: int, tops: Sequence[int], catalogue: int
) -> pd.DataFrame:
    """setting, top, metric, difference, low, high, users, against setting 0.

    Trials are numbered run by run. A user's runs are summed first, since they share most links.
    """
    setting = (F.col("trial") % settings).alias("setting")
    of_hits = gains(placements, tops, catalogue).groupBy(setting, "user", "top").sum(*OF_HITS)
    of_users = (
        placements.groupBy(setting, "user")
        .agg(
            F.sum("ranking_score").alias("ranking_score"),
            F.count("*").alias("links"),
            F.round(F.sum(1 / F.col("asked"))).alias("runs"),
        )
        .withColumn("top", F.explode(F.array(*map(F.lit, tops))))
        .join(of_hits.toDF("setting", "user", "top", *OF_HITS), ["setting", "user", "top"], "left")
        .fillna(0, OF_HITS)
    )
    # One shuffle brings a user's settings together, so the placements are read no more than twice.
    pairs = of_users.groupBy("user", "top", "links", "runs").agg(
        F.sort_array(F.collect_list(F.struct("setting", *ACCURACY))).alias("all")
    )
    pairs = pairs.selectExpr("top", "links", "runs", "all[0] as base", "inline(all)")
    differences = (
        F.struct(
            F.lit(name).alias("metric"),
            (F.col(name) - F.col(f"base.{name}")).alias("d"),
            F.col("links" if name == "ranking_score" else "runs").cast("double").alias("w"),
        )
        for name in ACCURACY
    )
    sums = (
        pairs.where("setting > 0")
        .select("setting", "top", F.inline(F.array(*differences)))
        .groupBy("setting", "top", "metric")
        .agg(
            F.count("*").alias("users"),
            *(F.sum(F.expr("*".join(term))).alias(term) for term in ("d", "w", "dd", "dw", "ww")),
        )
    )
    table = to_pandas(sums).sort_values(["setting", "top", "metric"], ignore_index=True)
    return table[["setting", "top", "metric"]].join(interval(table)).join(table["users"])


def interval(sums: pd.DataFrame) -> pd.DataFrame:
    """Σd / Σw with its 95% interval, from sums over users of differences d and weights w."""
    users, d, w, dd, dw, ww = (sums[k].astype(float) for k in ("users", "d", "w", "dd", "dw", "ww"))
    mean, freedom = d / w, (users - 1).where(users > 1)
    residual = (dd - 2 * mean * dw + mean**2 * ww).clip(lower=0)
    # Student's t, by its expansion in 1 / freedom.
    t = _Z + (_Z**3 + _Z) / (4 * freedom) + (5 * _Z**5 + 16 * _Z**3 + 3 * _Z) / (96 * freedom**2)
    margin = t * np.sqrt(residual * users / freedom) / w
    return pd.DataFrame({"difference": mean, "low": mean - margin, "high": mean + margin})
