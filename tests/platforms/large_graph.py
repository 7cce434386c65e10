"""Scores a generated graph twice in many tasks, with the broadcast's limit lowered below its size.

Before and after the scoring, it waits while the test counts the network's bytes.
"""

import shutil
import time
from pathlib import Path

from pyspark.sql import SparkSession

from prefdiff_spark import Graph, Method
from prefdiff_spark._blocks import broadcasting
from prefdiff_spark._engines.tiled import tiling

USERS, ITEMS, LINKS_EACH = 20_000, 1000, 500
GRAPH_BYTES = 2 * USERS * LINKS_EACH
TASKS = 12


def wait_for_count(number):
    print("Count now", flush=True)
    while not Path(f"counted-{number}").exists():
        time.sleep(0.1)


def main():
    broadcasting.MOST_BYTES = 2**20
    tiling.count_tasks = lambda *_: TASKS
    spark = SparkSession.builder.config("spark.default.parallelism", 2).getOrCreate()
    spark.sparkContext.setLogLevel("WARN")
    spark.sparkContext.addPyFile(shutil.make_archive("package", "zip", ".", "prefdiff_spark/"))
    pairs = spark.range(0, USERS * ITEMS, 1, 2).selectExpr(
        f"id div {ITEMS} as user", f"id % {ITEMS} as item", "hash(id) as luck"
    )
    links = pairs.where("luck > 0").drop("luck")
    with Graph(links, engine="tiled") as graph:
        assert graph.counts["users"] == USERS  # the links are packed, and no task has the graph
        wait_for_count(1)
        for method in (Method("nbi"), Method("pd", epsilon=-0.5)):
            assert graph.recommend(method, top=1).lists.count() == USERS
        wait_for_count(2)


if __name__ == "__main__":
    main()
