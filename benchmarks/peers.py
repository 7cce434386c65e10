"""What we are timed against: python -m benchmarks.peers JOB LINKS OUT [RANK or PROBE]."""

import json
import os
import sys
from collections.abc import Callable
from pathlib import Path

import numpy as np
import pandas as pd
from pyspark.ml.recommendation import ALS, ALSModel
from pyspark.mllib.evaluation import RankingMetrics
from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as F


def session() -> SparkSession:
    os.environ.update(SPARK_LOCAL_IP="127.0.0.1", PYSPARK_PYTHON=sys.executable)
    settings = {
        "spark.driver.host": "127.0.0.1",
        "spark.driver.memory": "8g",
        "spark.sql.shuffle.partitions": "8",
        "spark.ui.enabled": "false",
        "spark.ui.showConsoleProgress": "false",
        "spark.log.level": "ERROR",
    }
    return SparkSession.builder.master("local[2]").config(map={**settings}).getOrCreate()


def fit(links: DataFrame, rank: int) -> ALSModel:
    als = ALS(implicitPrefs=True, rank=rank, maxIter=10, numUserBlocks=2, numItemBlocks=2, seed=0)
    return als.fit(links.withColumn("rating", F.lit(1.0)))


def als(links: DataFrame, out: str, rank: str) -> None:
    fit(links, int(rank)).recommendForAllUsers(50).write.parquet(out)


def floor(links: DataFrame, out: str) -> None:
    """Read the links, shuffle once, and write 50 rows a user."""
    users = links.repartition("user").groupBy("user").agg(F.max("item").alias("item"))
    users.withColumn("rank", F.explode(F.sequence(F.lit(1), F.lit(50)))).write.parquet(out)


def to_pandas(table: DataFrame) -> pd.DataFrame:
    return pd.DataFrame(table.toPandas())


def als_accuracy(links: DataFrame, out: str, rank: str, probe: str) -> None:
    """Recall and NDCG at 20, with held items removed."""
    model = fit(links, int(rank))
    users, items = (to_pandas(factors) for factors in (model.userFactors, model.itemFactors))
    held, truth = (
        to_pandas(table).groupby("user")["item"].agg(list)
        for table in (links, links.sparkSession.read.parquet(probe))
    )
    # Scored on the driver: ALS's own lists would have to be as long as the longest history.
    factors = np.zeros((items["id"].max() + 1, int(rank)))
    factors[items["id"]] = np.stack(items["features"])
    pairs = []
    for user, features in zip(users["id"], users["features"], strict=True):
        scores = factors @ features
        scores[held[user]] = -np.inf
        best = np.argpartition(-scores, 20)[:20]
        pairs.append((best[np.argsort(-scores[best])].tolist(), truth[user]))
    metrics: RankingMetrics = RankingMetrics(links.sparkSession.sparkContext.parallelize(pairs))
    Path(out).mkdir()
    found = {"recall": metrics.recallAt(20), "ndcg": metrics.ndcgAt(20)}
    Path(out, "accuracy.json").write_text(json.dumps(found))


if __name__ == "__main__":
    job, path, *rest = sys.argv[1:]
    jobs: dict[str, Callable] = {"als": als, "floor": floor, "als_accuracy": als_accuracy}
    jobs[job](session().read.parquet(path), *rest)
