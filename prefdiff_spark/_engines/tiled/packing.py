"""From rows to histories, one for each user, and from histories to blocks of arrays.

Users stand in the order of their ids' hashes, and a block is a run of that order, so sums over
users come out the same however many blocks there are.
"""

from collections.abc import Iterable, Iterator
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from pyspark import TaskContext

from prefdiff_spark._engines.tiled.arrow_batches import Packed, ids_at
from prefdiff_spark._engines.tiled.items import Catalogue, find
from prefdiff_spark._engines.tiled.kernels.sparse import ONES, Sparse, holders, offsets
from prefdiff_spark._engines.tiled.stages import Blocks
from prefdiff_spark._links.rows import DAY, Role
from prefdiff_spark._method.weights import OLDEST

ROW_BYTES = 160  # at the peak of packing
ITEMS = {"held": Role.HELD, "asked": Role.ASKED, "barred": Role.BARRED}


class Block(NamedTuple):
    users: pa.Array
    shelf: np.ndarray
    sums: np.ndarray  # users × the terms that M sums
    held: Sparse  # with the links' weights
    asked: Sparse
    barred: Sparse
    ages: np.ndarray  # of the held links, in days before the user's latest

    def between(self, first: int, end: int) -> "Block":
        users, shelf, sums = self.users.take(np.arange(first, end)), self.shelf, self.sums
        held, asked, barred = (
            table.between(first, end) for table in (self.held, self.asked, self.barred)
        )
        ages = self.ages[self.held.starts[first] : self.held.starts[end]]
        return Block(users, shelf[first:end], sums[first:end], held, asked, barred, ages)

    def start(self, fading: float | None) -> Sparse:
        """The held items, with the resource that each begins with."""
        if fading is None or not len(self.ages):
            return self.held
        left = np.exp2(-np.minimum(self.ages / np.float32(fading), OLDEST))
        return self.held._replace(values=left * self.held.values if len(self.held.values) else left)


def bundle(
    catalogue: Catalogue, blocks: int, room: int, batches: Iterable[pa.RecordBatch]
) -> Iterator[Packed]:
    """A partition's rows, sorted out by block. Bundles cross a shuffle far faster than rows."""
    task = TaskContext.get()
    for part, rows in enumerate(_runs(batches, room), task.partitionId() << 32 if task else 0):
        ids, users = _encoded(rows["user"])
        numbers, kinds = catalogue.numbers(rows["item"]), rows["kind"].to_numpy()
        roles = np.where((numbers < 0) & (kinds & 3 != Role.BARRED), Role.KNOWN, kinds & 3)
        keys = catalogue.ranks[numbers].astype(np.uint32) << 2 | roles.astype(np.uint32)
        rows = rows.drop_columns("item").append_column("key", [keys])
        block = (_hashes(ids) * blocks >> 32).astype(np.uint32)[users]
        block[(numbers < 0) & (roles == Role.BARRED)] = blocks
        starts, order, _ = holders(Sparse.singles(block), np.arange(blocks), blocks + 1)
        for number, (first, end) in enumerate(pairwise(starts)):
            if first < end:
                yield Packed(0, number, part, rows.take(order[first:end]))


def histories(catalogue: Catalogue, probing: bool, bundles: Blocks) -> Iterator[dict[str, Any]]:
    """With `probing`, a held item is not asked too."""
    number_at = np.argsort(catalogue.ranks).astype(np.int32)
    for _, block in bundles:
        rows = pa.concat_tables(bundles.parts(0, block))
        ids, users = _encoded(rows["user"])
        by = [("hash", "ascending"), ("id", "ascending")]
        order = pc.sort_indices(pa.table({"hash": _hashes(ids), "id": ids}), by).to_numpy()
        keys = (np.argsort(order) << 32)[users] | rows["key"].to_numpy()
        groups = rows["kind"].to_numpy() >> 2
        present = np.flatnonzero(np.bincount(groups))
        for group in present:
            own = groups == group if len(present) > 1 else slice(None)
            more = {
                n: rows[n].to_numpy()[own] for n in ("time", "weight") if n in rows.schema.names
            }
            seats, lists = _merged(keys[own], more, len(ids), number_at, probing)
            yield {
                "group": int(group),
                "block": block,
                "seat": seats.astype(np.int32),
                "user": ids_at(ids, order[seats]),
                **lists,
            }


def blocks(
    catalogue: Catalogue, shelves: pa.Array, histories: Blocks, sums: Blocks | None = None
) -> Iterator[Packed]:
    for key in histories:
        rows = histories.table(*key)
        yield Packed(*key, 0, block_of(catalogue, shelves, rows, sums and sums.table(*key)))


def block_of(catalogue: Catalogue, shelves: pa.Array, rows: pa.Table, sums: Any = None) -> Block:
    rows = rows.sort_by("seat")

    def flat(table: pa.Table, name: str, dtype: type) -> np.ndarray:
        return pc.list_flatten(table[name]).to_numpy().astype(dtype)

    held, asked, barred = (
        Sparse.of(pc.list_value_length(rows[name]).to_numpy(), flat(rows, name, catalogue.dtype))
        for name in ITEMS
    )
    shelf, totals, ages = np.zeros(len(rows), np.int32), np.empty((len(rows), 0)), ONES
    if "weight" in rows.column_names:
        held = held._replace(values=flat(rows, "weight", np.float32))
    if "time" in rows.column_names:
        times, lengths = flat(rows, "time", np.int64), held.lengths[held.lengths > 0]
        latest = np.repeat(np.maximum.reduceat(times, offsets(lengths)[:-1]), lengths)
        ages = ((latest - times) / DAY).astype(np.float32)
    if "shelf" in rows.column_names:
        shelf = find(rows["shelf"].fill_null(shelves[0]), shelves) % (len(shelves) + 1)
    if sums is not None:
        found = flat(sums, "sums", np.float64).reshape(len(sums), -1)
        totals = np.ones((len(rows), found.shape[1]))
        totals[rows["seat"].to_numpy().searchsorted(sums["seat"].to_numpy())] = found
    return Block(rows["user"].combine_chunks(), shelf, totals, held, asked, barred, ages)


def _merged(
    keys: np.ndarray, more: dict[str, np.ndarray], users: int, number_at: np.ndarray, probing: bool
) -> tuple[np.ndarray, dict[str, pa.Array]]:
    """The users who have a history, and its lists. A key is a user, an item's rank and a role."""
    order = np.argsort(keys) if more else None
    keys = np.sort(keys) if order is None else keys[order]
    firsts = np.flatnonzero(np.append(True, keys[1:] != keys[:-1]))
    keys = keys[firsts]
    roles, seats = (keys & 3).astype(np.uint8), (keys >> 32).astype(np.int32)
    if probing:
        roles[1:][(np.diff(keys) == 1) & (roles[1:] == Role.ASKED)] = Role.KNOWN
    present = np.flatnonzero(np.bincount(seats[roles != Role.BARRED], minlength=users))
    numbers, lists = number_at[keys.astype(np.uint32) >> 2], {}
    for name, role in ITEMS.items():
        own = roles == role
        own[own] = np.isin(seats[own], present) if role == Role.BARRED else True
        starts = offsets(np.bincount(seats[own], minlength=users)[present]).astype(np.int32)
        lists[name] = pa.ListArray.from_arrays(starts, numbers[own])
    for name, values in more.items():
        merge, dtype = (np.minimum, np.int64) if name == "time" else (np.maximum, np.float32)
        values = merge.reduceat(values[order], firsts)[roles == Role.HELD].astype(dtype)
        lists[name] = pa.ListArray.from_arrays(lists["held"].offsets, values)
    return present, lists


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
