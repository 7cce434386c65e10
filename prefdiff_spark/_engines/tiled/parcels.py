"""Packed objects as DataFrame rows, so that Spark shuffles, caches and recomputes them.

A parcel travels in small pieces. Spark cuts Arrow batches by rows, so small rows are what keeps
a batch inside the task's budget.
"""

from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from enum import IntEnum
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
from pyspark.sql import DataFrame
from pyspark.sql.types import StructType

from prefdiff_spark._engines.tiled.spool import Spool, serialise
from prefdiff_spark._runtime.errors import SettingsError
from prefdiff_spark._runtime.frames import number_setting

PARCELS = "kind int, group int, block int, part long, size long, offset long, piece binary"


class Kind(IntEnum):
    GRAPH = 0  # a Shard; its group is a split
    TARGETS = 1  # a Shard; the group of this and the next three is a trial
    TRANSFER = 2  # a Shard of items and their neighbours
    ASKED_SCORES = 3  # one stripe's share of a block's asked scores
    RANKED = 4  # a Ranked block
    ALLOWED = 5  # a Shard whose users hold the allowed items
    IDS = 6  # a run of the catalogue
    ROWS = 7  # a bundle of rows on its way to a shard


class Parcel(NamedTuple):
    kind: Kind
    group: int
    block: int
    part: int
    content: Any


class Inbox:
    """All the parcels that reached a task, in whatever order."""

    def __init__(self, batches: Iterable[pa.RecordBatch]) -> None:
        self._spool = Spool()
        self._places: dict[tuple, dict[int, dict[int, tuple[int, int]]]] = defaultdict(dict)
        tasks: set[int] = set()
        for batch in batches:
            if "task" in batch.schema.names:
                tasks.update(np.unique(batch["task"].to_numpy()).tolist())
            self._receive(batch)
        if len(tasks) > 1:  # the tiles of all but one would go unscored
            raise SettingsError(
                "Spark ignored a join hint that the tiled engine needs. "
                "Set spark.sql.optimizer.disableHints to false."
            )
        self.task = min(tasks, default=0)

    def groups(self, kind: Kind) -> list[int]:
        return sorted(group for found, group in self._places if found == kind)

    def blocks(self, kind: Kind, group: int) -> list[int]:
        return sorted(self._places.get((kind, group), ()))

    def parts(self, kind: Kind, group: int, block: int) -> Iterator[Any]:
        for _, place in sorted(self._places[kind, group][block].items()):
            yield self._spool.load(*place)

    def each(self, kind: Kind, group: int = 0) -> Iterator[Any]:
        for block in self.blocks(kind, group):
            yield from self.parts(kind, group, block)

    def _receive(self, batch: pa.RecordBatch) -> None:
        names = ("kind", "group", "block", "part", "size", "offset")
        labels = np.column_stack([batch[name].to_numpy() for name in names])
        pieces = batch["piece"].cast(pa.large_binary())
        ends = np.frombuffer(pieces.buffers()[1], np.int64)[pieces.offset :][: len(batch) + 1]
        data = memoryview(pieces.buffers()[2])
        # Pieces that follow each other in a parcel are written in one go.
        labels[:, -1] -= ends[:-1]
        cuts = [0, *np.flatnonzero(np.diff(labels, axis=0).any(axis=1)) + 1, len(batch)]
        for first, end in pairwise(cuts):
            kind, group, block, part, size, shift = labels[first].tolist()
            parts = self._places[kind, group].setdefault(block, {})
            if part not in parts:
                parts[part] = self._spool.reserve(size), size
            self._spool.write(parts[part][0] + shift + ends[first], data[ends[first] : ends[end]])


def send(
    table: DataFrame, work: Callable[[Iterable[pa.RecordBatch]], Iterable[Parcel]], budget: int
) -> DataFrame:
    """The parcels that `work` makes of each partition."""
    rows = number_setting(
        table.sparkSession, "spark.sql.execution.arrow.maxRecordsPerBatch", 10_000
    )
    piece = min(max(budget // 16 // max(rows, 1), 256), 4096)

    def run(batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
        for parcel in work(batches):
            yield in_pieces(parcel, piece)

    return table.mapInArrow(run, PARCELS)


def unpack(
    parcels: DataFrame, view: Callable[[Inbox], Iterable[dict[str, Any]]], schema: StructType
) -> DataFrame:
    """The table that `view` makes of each partition, from dicts of columns or single values."""

    def run(batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
        for columns in view(Inbox(batches)):
            rows = max(len(column) for column in columns.values() if not isinstance(column, int))
            arrays = [columns[name] for name in schema.names]
            arrays = [np.full(rows, a, np.int32) if isinstance(a, int) else a for a in arrays]
            yield pa.RecordBatch.from_arrays(arrays, schema.names)

    return parcels.mapInArrow(run, schema)


def to_every_task(parcels: DataFrame, tasks: int) -> DataFrame:
    """Join the tasks with all the parcels: written to the shuffle once, and read by each."""
    numbers = parcels.sparkSession.range(0, tasks, 1, tasks).toDF("task")
    return parcels.repartition(1).hint("shuffle_replicate_nl").crossJoin(numbers)


def in_pieces(parcel: Parcel, piece: int) -> pa.RecordBatch:
    data = serialise(parcel.content)
    ends = np.append(np.arange(0, len(data), piece), len(data))
    count = len(ends) - 1
    buffers = [None, pa.py_buffer(ends.astype(np.int32)), pa.py_buffer(data)]
    columns = [np.full(count, label, np.int32) for label in parcel[:3]]
    columns += [np.full(count, parcel.part), np.full(count, len(data)), ends[:-1]]
    columns += [pa.Array.from_buffers(pa.binary(), count, buffers)]
    return pa.RecordBatch.from_arrays(columns, [field.split()[0] for field in PARCELS.split(",")])
