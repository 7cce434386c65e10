"""Pack rows into shards of whole users.

Rows cross the shuffle in bundles, which is several times faster than one by one. Users stand in
the order of their ids' hashes, and a shard is a run of that order, so sums over users come out the
same however many shards there are.
"""

from collections.abc import Iterable, Iterator
from functools import partial
from itertools import pairwise

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from pyspark import TaskContext
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from prefdiff_spark._engines.tiled.kernels.sparse import Sparse, offsets, transpose
from prefdiff_spark._engines.tiled.parcels import Inbox, Kind, Parcel, send
from prefdiff_spark._engines.tiled.shards import Shard
from prefdiff_spark._links.rows import Census, Role

PACKING_BYTES = 160  # a row, at the peak of packing


def pack(rows: DataFrame, kind: Kind, census: Census, at_most: int, budget: int) -> DataFrame:
    """Shards of about `at_most` rows (group, user, item, role, and perhaps weight)."""
    room = budget // PACKING_BYTES
    shards = max(-(-at_most // room), 1)
    # One narrow column reaches Python faster than three.
    role = f"if(number is null, {Role.KNOWN.value}L, role)"
    code = F.expr(f"shiftleft(bigint(`group`) * 4 + {role}, 32) + coalesce(number, 0)")
    weight = ["weight"] if "weight" in rows.columns else []
    coded = rows.join(census.numbers, "item", "left").select("user", code.alias("code"), *weight)
    bundles = send(coded, partial(bundle, shards, room), budget)
    # Spare partitions keep most shards from sharing one.
    return send(bundles.repartition(2 * shards - 1, "block"), partial(unite, kind), budget)


def bundle(shards: int, room: int, batches: Iterable[pa.RecordBatch]) -> Iterator[Parcel]:
    """A partition's rows, `room` at a time, sorted out by shard."""
    task = TaskContext.get()
    for part, rows in enumerate(_runs(batches, room), task.partitionId() << 32 if task else 0):
        ids, users = _encoded(rows["user"])
        blocks = (_hashes(ids) * shards >> 32).astype(np.uint32)[users]
        starts, order = transpose(Sparse.singles(blocks), shards)
        for block, (first, end) in enumerate(pairwise(starts)):
            if first < end:
                yield Parcel(Kind.ROWS, 0, block, part, rows.take(order[first:end]))


def unite(kind: Kind, batches: Iterable[pa.RecordBatch]) -> Iterator[Parcel]:
    """Each block's bundles, as one shard for each group."""
    inbox = Inbox(batches)
    for block in inbox.blocks(Kind.ROWS, 0):
        rows = pa.concat_tables(inbox.parts(Kind.ROWS, 0, block))
        ids, users = _encoded(rows["user"])
        order = pc.sort_indices(
            pa.table({"hash": _hashes(ids), "id": ids}),
            [("hash", "ascending"), ("id", "ascending")],
        ).to_numpy()
        ids, codes = ids.take(order), rows["code"].to_numpy()
        weights = rows["weight"].to_numpy() if "weight" in rows.column_names else None
        keys = (np.argsort(order) << 34)[users] | codes & (2**34 - 1)
        groups = (codes >> 34).astype(np.int32)
        del rows, users, codes
        for group in np.flatnonzero(np.bincount(groups)):
            own = groups == group
            shard = _shard(ids, keys[own], None if weights is None else weights[own])
            yield Parcel(kind, int(group), block, 0, shard)


def _runs(batches: Iterable[pa.RecordBatch], room: int) -> Iterator[pa.Table]:
    run, rows = [], 0
    for batch in batches:
        run.append(batch)
        if (rows := rows + len(batch)) >= room:
            yield pa.Table.from_batches(run).combine_chunks()
            run, rows = [], 0
    if rows:
        yield pa.Table.from_batches(run).combine_chunks()


def _encoded(column: pa.ChunkedArray) -> tuple[pa.Array, np.ndarray]:
    """The distinct ids, and each row's place among them."""
    encoded = pc.dictionary_encode(column).combine_chunks()
    return encoded.dictionary, encoded.indices.to_numpy()


def _hashes(ids: pa.Array) -> np.ndarray:
    """32 bits, the same on every machine and at every width of integer."""
    ids = ids.cast(pa.int64()) if pa.types.is_integer(ids.type) else ids
    return pd.util.hash_array(ids.to_numpy(zero_copy_only=False), categorize=False) >> 32


def _shard(ids: pa.Array, keys: np.ndarray, weights: np.ndarray | None) -> Shard:
    """From keys of user, role and item, in that order of bits."""
    weights = np.empty(0, np.float32) if weights is None else weights[np.argsort(keys)]
    keys.sort()
    keys = keys[np.append(True, keys[1:] != keys[:-1])]
    # Where each role of each user begins.
    lengths = np.diff(keys.searchsorted(np.arange(4 * len(ids) + 1) << 32)).reshape(-1, 4)
    present = np.flatnonzero(lengths.any(axis=1))
    roles = np.repeat(np.tile(np.arange(4, dtype=np.uint8), len(ids)), lengths.ravel())
    items = keys.astype(np.uint32)
    held, asked = (
        Sparse(offsets(lengths[present, role]), items[roles == role])
        for role in (Role.HELD, Role.ASKED)
    )
    return Shard(ids.take(present), held, asked, weights)
