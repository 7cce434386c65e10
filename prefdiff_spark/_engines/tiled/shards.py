"""Whole users with their items, and the counts that the driver needs of them."""

from collections.abc import Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
from pyspark.sql import DataFrame
from pyspark.sql import functions as F
from pyspark.sql import types as T

from prefdiff_spark._engines.tiled.kernels.sparse import Sparse, add_to_columns
from prefdiff_spark._engines.tiled.parcels import Inbox, Kind, unpack


class Shard(NamedTuple):
    users: pa.Array
    held: Sparse  # catalogue numbers, rising within a row
    asked: Sparse
    weights: np.ndarray  # of the held items, where the rows have a `weight`

    def take(self, users: np.ndarray) -> "Shard":
        held, asked = self.held.take(users), self.asked.take(users)
        return self._replace(users=self.users.filter(users), held=held, asked=asked)

    def between(self, first: int, end: int) -> "Shard":
        held, asked = self.held.between(first, end), self.asked.between(first, end)
        return self._replace(users=self.users.take(np.arange(first, end)), held=held, asked=asked)


def tally(shards: DataFrame, kind: Kind, catalogue: int) -> DataFrame:
    """What `measure` needs, by catalogue number; the users are counted under number −1."""
    counts = ("degree", "reach", "users", "known", "askers")
    fields = [T.StructField(name, T.IntegerType()) for name in ("split", "number")]
    fields += [T.StructField(name, T.LongType()) for name in (*counts, "widest")]
    return (
        unpack(shards, partial(_tally, kind, catalogue), T.StructType(fields))
        .groupBy("split", "number")
        .agg(*(F.sum(name).alias(name) for name in counts), F.max("widest").alias("widest"))
    )


def _tally(kind: Kind, catalogue: int, inbox: Inbox) -> Iterator[dict[str, Any]]:
    for group in inbox.groups(kind):
        for shard in inbox.each(kind, group):
            lengths = shard.held.lengths
            degree, reach = np.zeros((2, catalogue))
            add_to_columns(shard.held, np.ones(len(lengths)), degree)
            add_to_columns(shard.held, lengths.astype(float), reach)
            numbers = np.flatnonzero(degree)
            of_items = {"degree": degree, "reach": reach}
            of_users = {
                "users": np.count_nonzero(lengths),
                "known": len(lengths),
                "askers": np.count_nonzero(shard.asked.lengths),
                "widest": lengths.max(),
            }
            nothing = np.zeros(len(numbers), np.int64)
            yield {
                "split": group,
                "number": np.append(numbers, -1).astype(np.int32),
                **{k: np.append(v[numbers], 0).astype(np.int64) for k, v in of_items.items()},
                **{k: np.append(nothing, count) for k, count in of_users.items()},
            }
