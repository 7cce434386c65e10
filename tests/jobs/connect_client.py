"""A client that reranks under Spark Connect and loses an executor. `.ci/connect` runs it."""

import os
import sys

import psutil
from pyspark.sql import SparkSession

from prefdiff_spark import Graph, Method
from prefdiff_spark._runtime import frames
from tests.logs import events_frame, fashions


def reranked(spark):
    with Graph(events_frame(spark, fashions(0)), engine="tiled") as graph:
        result = graph.recommend(Method("pd", epsilon=-0.5, rerank=True), top=5)
        assert result.ranker["used"]
        return frames.to_pandas(result.lists.orderBy("user", "rank"))


def executors():
    """Those of the server that was started beside this client."""
    family = psutil.Process().parent().children(recursive=True)
    alive = [member for member in family if member.status() != psutil.STATUS_ZOMBIE]
    return [p for p in alive if any("GrainedExecutorBackend" in word for word in p.cmdline())]


def lose_an_executor_after_the_next_checkpoint():
    checkpointed = frames._checkpointed

    def losing(frame):
        frames._checkpointed = checkpointed
        kept = checkpointed(frame)
        executors()[0].kill()
        print("An executor is lost")
        return kept

    frames._checkpointed = losing


if __name__ == "__main__":
    builder = SparkSession.builder.remote(os.environ["PREFDIFF_TEST_REMOTE"])
    spark = builder.config("spark.sql.shuffle.partitions", 2).getOrCreate()
    lose_an_executor_after_the_next_checkpoint()
    reranked(spark).to_parquet(sys.argv[1])
