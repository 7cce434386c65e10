"""Run a function over tables of blocks: in place, block by block, or whole in every task.

A table has the columns `group` (a split or a trial) and `block`. Its rows are either plain, or
small pieces of packed objects: Spark cuts batches by rows, so small rows keep them in the budget.
The function gets each table by its name, as `Blocks`, and yields `Packed` objects or plain columns.
"""

from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from functools import reduce
from itertools import count, pairwise
from typing import Any

import numpy as np
import pyarrow as pa
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from prefdiff_spark._engines.tiled.arrow_batches import PIECES, binary_buffers, to_batches
from prefdiff_spark._engines.tiled.spool import Extent, Spool
from prefdiff_spark._runtime.errors import SettingsError
from prefdiff_spark._runtime.frames import number_setting

Work = Callable[..., Iterable[Any]]
Tables = dict[str, DataFrame | None]  # the function does not get those that are None


class Blocks:
    """A task's share of a table, which waits on local disk."""

    def __init__(self) -> None:
        self._spool = Spool()
        self._places: dict[tuple[int, int], dict[int, Extent]] = defaultdict(dict)

    def __iter__(self) -> Iterator[tuple[int, int]]:
        return iter(sorted(self._places))

    def parts(self, group: int, block: int) -> Iterator[Any]:
        for _, place in sorted(self._places.get((group, block), {}).items()):
            yield self._spool.load(place)

    def of(self, group: int) -> Iterator[Any]:
        return (part for key in self if key[0] == group for part in self.parts(*key))

    def table(self, group: int, block: int) -> Any:
        """A block's plain rows, in no particular order; None if it has none."""
        parts = list(self.parts(group, block))
        return pa.Table.from_batches(parts) if parts else None

    def receive(self, rows: pa.RecordBatch) -> None:
        if "piece" in rows.schema.names:
            return self._receive_pieces(rows)
        keys = rows["group"].to_numpy().astype(np.int64) << 32 | rows["block"].to_numpy()
        for key in np.unique(keys).tolist():
            parts = self._places[divmod(key, 2**32)]
            parts[len(parts)] = self._spool.store(rows.take(np.flatnonzero(keys == key)))

    def _receive_pieces(self, rows: pa.RecordBatch) -> None:
        labels = np.column_stack([rows[name].to_numpy() for name in rows.schema.names[:5]])
        ends, data = binary_buffers(rows["piece"])
        # Pieces that follow each other in an object are written in one go.
        labels[:, -1] -= ends[:-1]
        cuts = [0, *np.flatnonzero(np.diff(labels, axis=0).any(axis=1)) + 1, len(rows)]
        for first, end in pairwise(cuts):
            group, block, part, size, shift = labels[first].tolist()
            parts = self._places[group, block]
            if part not in parts:
                parts[part] = self._spool.reserve(size)
            self._spool.write(parts[part][0] + shift + ends[first], data[ends[first] : ends[end]])


class Stages:
    def __init__(self, budget: int) -> None:
        self.budget = budget

    def in_place(self, work: Work, schema: str = PIECES, **tables: DataFrame | None) -> DataFrame:
        return self._unpacking(work, _together(tables), schema, tables)

    def by_block(
        self, work: Work, tasks: int, schema: str = PIECES, **tables: DataFrame | None
    ) -> DataFrame:
        """All the rows of a block, from all the tables, meet in one task."""
        group, block = (
            F.coalesce(*(f"{name}.{key}" for name in tables if tables[name] is not None))
            for key in ("group", "block")
        )
        labels = F.split(F.lit(" ".join(map(str, _labels(tasks)))), " ").cast("array<int>")
        shuffled = _together(tables).repartition(tasks, labels[(group + block) % tasks])
        return self._unpacking(work, shuffled, schema, tables)

    def in_every_task(
        self, work: Work, tasks: int, schema: str = PIECES, **tables: DataFrame | None
    ) -> DataFrame:
        """The tables are written to the shuffle once, and read by each `task`."""
        whole = _together(tables).repartition(1).hint("shuffle_replicate_nl")
        numbers = whole.sparkSession.range(0, tasks, 1, tasks).toDF("task")
        return self._unpacking(work, whole.crossJoin(numbers), schema, tables)

    def streaming(self, work: Work, table: DataFrame, schema: str = PIECES) -> DataFrame:
        """Here `work` gets a partition's batches as they come."""
        key = "spark.sql.execution.arrow.maxRecordsPerBatch"
        rows = max(number_setting(table.sparkSession, key, 10_000), 1)
        piece = min(max(self.budget // 16 // rows, 256), 4096)

        def task(batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
            for output in work(batches):
                yield from to_batches(output, piece)
            pa.default_memory_pool().release_unused()  # the worker's next task may need it

        return table.mapInArrow(task, schema)

    def _unpacking(self, work: Work, table: DataFrame, schema: str, tables: Tables) -> DataFrame:
        names = [name for name in tables if tables[name] is not None]
        return self.streaming(lambda batches: work(**unpack(batches, names)), table, schema)


def unpack(batches: Iterable[pa.RecordBatch], names: Iterable[str]) -> dict[str, Any]:
    tables: dict[str, Any] = {name: Blocks() for name in names}
    for rows in batches:
        for name, column in zip(rows.schema.names, rows.columns, strict=True):
            if name == "task":
                if {tables.setdefault(name, column[0].as_py())} != {*column.unique().to_pylist()}:
                    raise SettingsError(  # the tiles of all but one task would go unscored
                        "Spark ignored a join hint that the tiled engine needs. "
                        "Set spark.sql.optimizer.disableHints to false."
                    )
            elif column.null_count < len(column):
                tables[name].receive(pa.RecordBatch.from_struct_array(column.drop_null()))
    return tables


def _together(tables: Tables) -> DataFrame:
    """One column for each table, which is null in the rows of the others."""
    own = (t.select(F.struct("*").alias(name)) for name, t in tables.items() if t is not None)
    return reduce(lambda one, other: one.unionByName(other, allowMissingColumns=True), own)


def _labels(tasks: int) -> list[int]:
    """Integers that Spark's Murmur3 sends to one partition each. Any others would only collide."""
    found: dict[int, int] = {}
    for label in count():
        mixed = _turned(_turned(label * 0xCC9E2D51, 15) * 0x1B873593 ^ 42, 13) * 5 + 0xE6546B64 ^ 4
        for shift, factor in ((16, 0x85EBCA6B), (13, 0xC2B2AE35), (16, 1)):
            mixed = (mixed % 2**32 ^ mixed % 2**32 >> shift) * factor
        found.setdefault((mixed - (mixed >> 31 << 32)) % tasks, label)
        if len(found) == tasks:
            break
    return [found[partition] for partition in range(tasks)]


def _turned(word: int, bits: int) -> int:
    return word % 2**32 << bits | word % 2**32 >> 32 - bits
