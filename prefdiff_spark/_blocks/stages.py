"""Run a Python function over tables of blocks: in place, block by block, or whole in every task.

Each table has the columns `scope` (a split or a trial) and `block`. The function gets each table
as a `LocalTable`, in the argument of the table's name. A table that is None is not passed.
The function yields either `Part`s, or `Columns` of the given schema.
"""

from collections.abc import Callable, Iterable, Iterator, Mapping
from functools import reduce
from typing import Any

import pyarrow as pa
from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as F

from prefdiff_spark._blocks.arrow_batches import PIECES, to_batches
from prefdiff_spark._blocks.broadcasting import BroadcastTable, Table
from prefdiff_spark._blocks.large_tables import Delivery, LargeTable, Place
from prefdiff_spark._blocks.local_table import LocalTable
from prefdiff_spark._blocks.partitioning import to_partitions
from prefdiff_spark._runtime.errors import SettingsError
from prefdiff_spark._runtime.frames import number_setting

Work = Callable[..., Iterable[Any]]
Tables = dict[str, DataFrame | None]

# Spark sends a fixed number of rows in a batch, so the size of a piece sets that of a batch.
BATCHES_IN_BUDGET = 16  # a batch that a task receives takes this fraction of its memory
SMALLEST_PIECE = 256  # bytes; below that, a piece's 36 bytes of labels weigh too much
LARGEST_PIECE = 4096  # bytes; 40 MB to a batch at Spark's default of 10,000 rows


class Stages:
    """Builds Spark stages whose tasks have `task_memory` bytes each."""

    def __init__(self, spark: SparkSession, task_memory: int) -> None:
        self.task_memory = task_memory
        self._spark = spark
        setting = "spark.sql.execution.arrow.maxRecordsPerBatch"
        batch_rows = max(number_setting(spark, setting, 10_000), 1)
        piece_bytes = task_memory // BATCHES_IN_BUDGET // batch_rows
        self._piece_bytes = min(max(piece_bytes, SMALLEST_PIECE), LARGEST_PIECE)

    def in_place(self, work: Work, schema: str = PIECES, **tables: DataFrame | None) -> DataFrame:
        """No shuffle: each task gets the blocks of one partition."""
        return self._on_local_tables(work, _stacked(tables), schema, tables)

    def by_block(
        self, work: Work, n_tasks: int, schema: str = PIECES, **tables: DataFrame | None
    ) -> DataFrame:
        """All the rows of a block, from all the tables, meet in one task."""
        scope = F.coalesce(*(f"{name}.scope" for name in _given(tables)))
        block = F.coalesce(*(f"{name}.block" for name in _given(tables)))
        # Adding the scope spreads many trials of one block each over the tasks.
        shuffled = to_partitions(_stacked(tables), n_tasks, (scope + block) % n_tasks)
        return self._on_local_tables(work, shuffled, schema, tables)

    def in_every_task(
        self, work: Work, n_tasks: int, schema: str = PIECES, **tables: Table | None
    ) -> DataFrame:
        """Every task gets the whole of each table, and its own number in the argument `task`.

        A plain table is written to the shuffle once, as one partition, and each task fetches it.
        """
        broadcasts = {name: t for name, t in tables.items() if isinstance(t, BroadcastTable)}
        large = {name: t for name, t in tables.items() if isinstance(t, LargeTable)}
        plain: Tables = {name: t for name, t in tables.items() if isinstance(t, DataFrame)}
        # The first row brings a task its number, even if no table has rows for it.
        partitions = [self._spark.range(0, 1, 1, 1).select()]
        partitions += [_stacked({name: table.pieces_if_missing}) for name, table in large.items()]
        if plain:
            partitions.append(_stacked(plain).repartition(1))
        rows = self._spark.range(0, n_tasks, 1, n_tasks).toDF("task")
        if large or plain:
            rows = _for_each(rows, reduce(_union, partitions).coalesce(1))
        names = list(plain)
        places = {name: table.place for name, table in large.items()}

        def task(batches: Iterable[pa.RecordBatch]) -> Iterable[Any]:
            at_hand = {name: table.value for name, table in broadcasts.items()}
            return work(**unstack(batches, names, places), **at_hand)

        return self.streaming(task, rows, schema)

    def streaming(self, work: Work, table: DataFrame, schema: str = PIECES) -> DataFrame:
        """Here `work` gets a partition's Arrow batches as they come, and the table is any table."""
        piece_bytes = self._piece_bytes

        def task(batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
            for output in work(batches):
                yield from to_batches(output, piece_bytes)
            pa.default_memory_pool().release_unused()  # the worker's next task may need it

        return table.mapInArrow(task, schema)

    def _on_local_tables(
        self, work: Work, stacked: DataFrame, schema: str, tables: Tables
    ) -> DataFrame:
        names = list(_given(tables))
        return self.streaming(lambda batches: work(**unstack(batches, names)), stacked, schema)


def unstack(
    batches: Iterable[pa.RecordBatch], names: Iterable[str], large: Mapping[str, Place] = {}
) -> dict[str, Any]:
    """The arguments of a stage's function: each table, and `task` if the rows carry one."""
    deliveries = {name: Delivery(place) for name, place in large.items()}
    arguments: dict[str, Any] = {name: LocalTable() for name in names} | deliveries
    for rows in batches:
        if "task" in rows.schema.names and len(rows):
            arguments["task"] = _task_of(rows, arguments.get("task"))
        for name, of_table in _by_table(rows):
            arguments[name].receive(of_table)
    return arguments | {name: delivery.table() for name, delivery in deliveries.items()}


def _by_table(stacked: pa.RecordBatch) -> Iterator[tuple[str, pa.RecordBatch]]:
    for name, column in zip(stacked.schema.names, stacked.columns, strict=True):
        if name != "task" and column.null_count < len(column):
            yield name, pa.RecordBatch.from_struct_array(column.drop_null())


def _task_of(rows: pa.RecordBatch, earlier: int | None) -> int:
    task, *others = rows["task"].unique().to_pylist()
    if others or earlier not in (None, task):  # the work of all but one of them would go undone
        raise SettingsError(
            "Spark ignored a join hint that the tiled engine needs. "
            "Set spark.sql.optimizer.disableHints to false."
        )
    return task


def _for_each(tasks: DataFrame, one_partition: DataFrame) -> DataFrame:
    """The hint makes a Cartesian product, in which each task reads the rows past the driver."""
    return one_partition.hint("shuffle_replicate_nl").crossJoin(tasks)


def column_ddl(table: DataFrame, name: str) -> str:
    """A column as a schema writes it, such as "user bigint"."""
    return f"{name} {table.schema[name].dataType.simpleString()}"


def _given(tables: Tables) -> dict[str, DataFrame]:
    return {name: table for name, table in tables.items() if table is not None}


def _stacked(tables: Tables) -> DataFrame:
    """The union of the tables. Each is one struct column, null in the rows of the others."""
    structs = (table.select(F.struct("*").alias(name)) for name, table in _given(tables).items())
    return reduce(_union, structs)


def _union(one: DataFrame, other: DataFrame) -> DataFrame:
    return one.unionByName(other, allowMissingColumns=True)
