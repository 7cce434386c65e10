"""Generated links: python -m benchmarks.generate USERS ITEMS LINKS OUT [SEED].

User activity is log-normal with σ = 1.1, an item's popularity is proportional to
(rank + 30)^−1.1, and no link repeats. Item ids say nothing of popularity.
"""

import sys
from collections.abc import Iterable, Iterator

import numpy as np
import pyarrow as pa
from pyspark.sql import DataFrame, SparkSession

from benchmarks.peers import session

BLOCK = 5000  # users that share a random stream, so that partitions change nothing


def generate(spark: SparkSession, users: int, items: int, links: int, seed: int = 0) -> DataFrame:
    def blocks(batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
        odds = np.cumsum((np.arange(1, items + 1) + 30.0) ** -1.1)
        odds /= odds[-1]
        ids = np.random.default_rng(seed).permutation(items).astype(np.int32)
        for first in (first for batch in batches for first in batch["id"].to_pylist()):
            random, count = np.random.default_rng([seed, first]), min(BLOCK, users - first)
            activity = random.lognormal(0, 1.1, count)
            degrees = np.clip(np.round(activity / activity.mean() * links / users), 1, items // 2)
            held = []
            for degree in degrees.astype(int):
                drawn: dict[int, None] = {}
                while len(drawn) < degree:
                    drawn |= dict.fromkeys(odds.searchsorted(random.random(degree)).tolist())
                held += list(drawn)[:degree]
            owners = np.repeat(np.arange(first, first + count, dtype=np.int32), degrees.astype(int))
            order = random.permutation(len(held))
            yield pa.record_batch({"user": owners[order], "item": ids[held][order]})

    files = max(links // 2_500_000, 2)
    return spark.range(0, users, BLOCK, files).mapInArrow(blocks, "user int, item int")


if __name__ == "__main__":
    users, items, links, out, *seed = sys.argv[1:]
    generate(session(), int(users), int(items), int(links), *map(int, seed)).write.parquet(out)
