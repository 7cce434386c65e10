"""SQLite. With a write-ahead log, its readers keep the old rows until the commit."""

import logging
import sqlite3
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import closing, contextmanager
from pathlib import Path
from typing import Any
from uuid import uuid4

import pyarrow as pa

from prefdiff_spark._loading.database import Database, Existing, keep_trying, quoted
from prefdiff_spark._loading.faults import LoadError
from prefdiff_spark._loading.tables import Table, Type
from prefdiff_spark._runtime.errors import SettingsError

log = logging.getLogger(__name__)

_LOCK_SECONDS = 0.2  # for one try; a writer that waits for a lock may hold up new readers


class SqliteAddress:
    def __init__(self, path: str) -> None:
        self._file = Path(path).expanduser().absolute()
        if path == ":memory:" or self._file.is_dir():
            raise SettingsError("Give --to a file, as in sqlite:///shop.db.")
        if not self._file.parent.is_dir():
            raise SettingsError(
                f"There is no folder {self._file.parent} for the database. Make it, or mend --to: "
                "an absolute path has four slashes, as in sqlite:////srv/shop.db."
            )

    def __str__(self) -> str:
        return str(self._file)

    @contextmanager
    def connect(self) -> Iterator[Database]:
        try:
            connection = sqlite3.connect(self._file, timeout=_LOCK_SECONDS, isolation_level=None)
            with closing(connection):
                yield Sqlite(connection)
        except sqlite3.Error as error:
            if "not a database" in str(error):
                raise SettingsError(f"{self} is no SQLite database. Name another file.") from error
            raise LoadError(
                f"Could not load into {self}: {error}.\n"
                "Nothing was loaded. Look at the free space and the permissions there."
            ) from error


class Sqlite(Database):
    TYPES: Mapping[Type, str] = {"json": "text"}

    def __init__(self, connection: sqlite3.Connection) -> None:
        self._connection = connection

    def execute(self, statement: str) -> Any:
        return self._connection.execute(statement)

    def qualified(self, name: str) -> str:
        if name.lower().startswith("sqlite_"):
            raise SettingsError("SQLite keeps names that start with sqlite_. Give another --table.")
        return quoted(name)

    def find(self, name: str) -> Existing | None:
        rows = self._patiently(
            "SELECT type, sql FROM sqlite_master WHERE name = ? COLLATE NOCASE "
            "AND type != 'trigger'",
            name,
        )
        if not rows:
            return None
        kind, definition = rows[0]
        if kind != "table":
            return Existing("", {})
        columns = self._patiently("SELECT lower(name), lower(type) FROM pragma_table_info(?)", name)
        return Existing(definition, dict(columns))

    @contextmanager
    def transaction(self, tables: Sequence[Table]) -> Iterator[None]:
        self._patiently("PRAGMA journal_mode = WAL")
        self._patiently("BEGIN IMMEDIATE")
        yield
        self._patiently("COMMIT")

    def insert(self, table: Table, batches: Iterable[pa.RecordBatch], is_new: bool) -> None:
        places = ", ".join("?" for _ in table.columns)
        columns = quoted(*table.columns)
        statement = f"INSERT INTO {self.qualified(table.name)} ({columns}) VALUES ({places})"
        for batch in batches:
            rows = zip(*(column.to_pylist() for column in batch.columns), strict=True)
            self._connection.executemany(statement, rows)

    def create_index(self, table: Table) -> None:
        name = quoted(f"{table.name}_{uuid4().hex[:8]}")  # a renamed table keeps its index's name
        self.execute(
            f"CREATE INDEX {name} ON {self.qualified(table.name)} ({quoted(table.indexed)})"
        )

    def tidy(self, tables: Sequence[Table]) -> None:
        try:
            self.execute("PRAGMA wal_checkpoint(TRUNCATE)").fetchall()
        except sqlite3.Error as error:
            log.warning("The lists are loaded, but the write-ahead log was not emptied: %s", error)

    def _patiently(self, statement: str, *parameters: str) -> list[Any]:
        """SQLite's own wait for a lock is deaf to signals, and says nothing."""
        rows: list[Any] = []

        def attempt() -> bool:
            try:
                rows[:] = self._connection.execute(statement, parameters)
            except sqlite3.OperationalError as error:
                if "locked" not in str(error):
                    raise
                return False
            return True

        keep_trying(attempt, "another load or transaction in the database")
        return rows
