"""Pack rows into shards of whole users.

Users stand in one order that only their ids decide: by their hash, read from its last bit.
Spark partitions by that hash modulo a power of two, so each partition is a run of that order,
and sums over users come out the same however many shards there are.
"""

from collections.abc import Iterable, Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyspark.sql import DataFrame
from pyspark.sql import functions as F
from pyspark.sql import types as T

from prefdiff_spark._engines.tiled.kernels.sparse import Sparse, add_to_columns
from prefdiff_spark._engines.tiled.parcels import Inbox, Kind, Parcel, send, unpack
from prefdiff_spark._links import Census, Role

PACKING_BYTES = 160  # a row, at the peak of packing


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


def pack(rows: DataFrame, kind: Kind, census: Census, at_most: int, budget: int) -> DataFrame:
    """Shards of about `at_most` rows (group, user, item, role, and perhaps weight)."""
    shards = 1 << (max(at_most - 1, 0) // (budget // PACKING_BYTES)).bit_length()
    numbered = rows.join(census.numbers, "item", "left")
    # One narrow column crosses the shuffle faster than three.
    role = f"if(number is null, {Role.KNOWN.value}L, role)"
    code = F.expr(f"shiftleft(bigint(`group`) * 4 + {role}, 32) + coalesce(number, 0)")
    weight = ["weight"] if "weight" in rows.columns else []
    shuffled = numbered.select("user", code.alias("code"), *weight).repartition(shards, "user")
    return send(shuffled.withColumn("hash", F.hash("user")), partial(pack_partition, kind), budget)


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


def pack_partition(kind: Kind, batches: Iterable[pa.RecordBatch]) -> Iterator[Parcel]:
    if not (batches := list(batches)):
        return
    table = pa.Table.from_batches(batches)
    encoded = pc.dictionary_encode(table["user"]).combine_chunks()
    ids, users = encoded.dictionary, encoded.indices.to_numpy()
    hashes = np.empty(len(ids), np.uint32)
    hashes[users] = table["hash"].to_numpy()
    hashes = _bits_reversed(hashes)
    order = pc.sort_indices(
        pa.table({"hash": hashes, "id": ids}), [("hash", "ascending"), ("id", "ascending")]
    ).to_numpy()
    places = np.argsort(order)
    ids, codes = ids.take(order), table["code"].to_numpy()
    weights = table["weight"].to_numpy() if "weight" in table.column_names else None
    keys = places[users] << 34 | codes & (2**34 - 1)
    groups = (codes >> 34).astype(np.int32)
    del table, batches, encoded, users, codes
    block = int(hashes.min() >> 1)
    for group in np.flatnonzero(np.bincount(groups)):
        rows = groups == group
        shard = _shard(ids, keys[rows], None if weights is None else weights[rows])
        yield Parcel(kind, int(group), block, 0, shard)


def _shard(ids: pa.Array, keys: np.ndarray, weights: np.ndarray | None) -> Shard:
    """From keys of user, role and item, in that order of bits."""
    weights = np.empty(0, np.float32) if weights is None else weights[np.argsort(keys)]
    keys.sort()
    keys = keys[np.append(True, keys[1:] != keys[:-1])]
    users, roles = keys >> 34, (keys >> 32).astype(np.uint8) & 3
    present = np.flatnonzero(np.bincount(users))

    def items(role: Role) -> Sparse:
        rows = roles == role
        return Sparse.of(np.bincount(users[rows], minlength=len(ids))[present], keys[rows])

    return Shard(ids.take(present), items(Role.HELD), items(Role.ASKED), weights)


def _bits_reversed(words: np.ndarray) -> np.ndarray:
    bits = np.unpackbits(words.astype("<u4").view(np.uint8), bitorder="little")
    return np.packbits(bits).view(">u4").astype(np.uint32)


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
