"""PostgreSQL. Rows are replaced in place, so readers keep the old ones until the commit."""

import hashlib
import logging
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import closing, contextmanager, suppress
from functools import partial
from typing import Any

import psycopg
import pyarrow as pa
import pyarrow.csv
from psycopg import errors
from psycopg.conninfo import conninfo_to_dict

from prefdiff_spark._loading.database import Database, Existing, keep_trying, quoted
from prefdiff_spark._loading.faults import LoadError
from prefdiff_spark._loading.tables import Table, Type
from prefdiff_spark._runtime.errors import DataError, SettingsError

log = logging.getLogger(__name__)

_NAME_BYTES = 63  # PostgreSQL cuts a longer name short, with no error
_LOCK_MILLISECONDS = 200  # for one try; new readers queue behind a waiting ALTER TABLE

# With a bare @ or / in the password, libpq takes a part of it for the host, and prints that.
_CLEAR_URL = re.compile(
    r"""\w+://
    ((?![^@]*\?\w+=)[^@/]*@)?      # the login, unless this @ stands in a query
    [^@?/]*                        # hosts and ports
    (/[^@?]*(\?.*)? | \?[^@]*)?    # the database and a query, or only a query
    """,
    re.VERBOSE,
)


class PostgresqlAddress:
    def __init__(self, url: str) -> None:
        self._url = url
        try:
            self._parts = conninfo_to_dict(url)
        except (psycopg.Error, UnicodeError):
            self._parts = {"port": "unreadable"}
        if not _CLEAR_URL.fullmatch(url) or not re.fullmatch(r"[\d,]*", self._part("port")):
            raise SettingsError(
                "--to is not a URL such as postgresql://USER:PASSWORD@HOST:PORT/DATABASE. "
                "In a password, write @ as %40, / as %2F, ? as %3F, % as %25 and a space as %20, "
                "or leave the password to PGPASSWORD or ~/.pgpass."
            )

    def __str__(self) -> str:
        server = ":".join(filter(None, [self._part("host"), self._part("port")]))
        return f"postgresql://{server}/{self._part('dbname')}"

    @contextmanager
    def connect(self) -> Iterator[Database]:
        with closing(self._connection()) as connection:
            try:
                yield Postgresql(connection)
            except psycopg.DataError as error:
                raise DataError(
                    f"{self} cannot hold a value of the result: {error}\n"
                    "Nothing was loaded. Mend that value in the job's input."
                ) from error
            except psycopg.Error as error:
                raise LoadError(
                    f"Could not load into {self}: {error}\n"
                    "The tables hold the old lists, or the whole of the new. "
                    "Run load again once that is mended."
                ) from error

    def _connection(self) -> psycopg.Connection:
        try:
            return psycopg.connect(
                self._url,
                autocommit=True,
                prepare_threshold=None,  # a pooler may give each transaction another session
                client_encoding="UTF8",
                fallback_application_name="prefdiff load",
            )
        except psycopg.Error as error:
            message = f"Could not connect to {self}: {str(error).strip()}"
            if re.search(r"password|does not exist|invalid \w+ value", message):
                raise SettingsError(f"{message}\nMend --to, PGPASSWORD or ~/.pgpass.") from None
            raise LoadError(f"{message}\nNothing was loaded.") from None

    def _part(self, name: str) -> str:
        return str(self._parts.get(name) or "")


class Postgresql(Database):
    TYPES: Mapping[Type, str] = {"json": "jsonb"}

    def __init__(self, connection: psycopg.Connection) -> None:
        self._connection = connection
        (self._schema,) = self.execute("SELECT current_schema()").fetchone()
        if self._schema is None:
            raise SettingsError(
                "No schema on the search_path exists and is open to this user. Make one, or "
                "end --to with ?options=-csearch_path%3DSCHEMA."
            )

    def execute(self, statement: str) -> Any:
        return self._connection.execute(statement)

    def qualified(self, name: str) -> str:
        if len(name.encode()) > _NAME_BYTES:
            raise SettingsError(
                f"The name {name} is over PostgreSQL's {_NAME_BYTES} bytes. Give a shorter --table."
            )
        return f"{quoted(self._schema)}.{quoted(name)}"

    def find(self, name: str) -> Existing | None:
        row = self._connection.execute(
            """SELECT
                (SELECT string_agg(conname, ' ') FROM pg_constraint WHERE conrelid = relation),
                (SELECT json_object_agg(attname, format_type(atttypid, atttypmod))
                 FROM pg_attribute WHERE attrelid = relation AND attnum > 0 AND NOT attisdropped)
            FROM to_regclass(%s) AS relation WHERE relation IS NOT NULL""",
            [self.qualified(name)],
        ).fetchone()
        if row is None:
            return None
        constraints, columns = row
        return Existing(constraints or "", columns or {})

    @contextmanager
    def transaction(self, tables: Sequence[Table]) -> Iterator[None]:
        # At a stricter level, DELETE would miss the rows of the load that this one waited for.
        self.execute("BEGIN ISOLATION LEVEL READ COMMITTED")
        self._end_with_the_client()
        for name in sorted(table.name for table in tables):
            keep_trying(partial(self._try_to_claim, name), f"another load of {name}")
        yield
        self.execute("COMMIT")

    def create(self, table: Table) -> None:
        super().create(table)
        # Giving empty pages back takes a lock that stops readers, and the next load needs them.
        self.execute(f"ALTER TABLE {self.qualified(table.name)} SET (vacuum_truncate = false)")

    def add_columns(self, table: Table, columns: Sequence[str]) -> None:
        """The one step that locks readers out. It never stands in their way for long."""
        add = super().add_columns

        def attempt() -> bool:
            self.execute("SAVEPOINT unaltered")
            try:
                add(table, columns)
            except errors.LockNotAvailable:
                self.execute("ROLLBACK TO unaltered")
                return False
            return True

        # Readers pass this lock, and waiting for it sends an autovacuum away.
        self.execute(f"LOCK {self.qualified(table.name)} IN SHARE UPDATE EXCLUSIVE MODE")
        self.execute(f"SET LOCAL lock_timeout = {_LOCK_MILLISECONDS}")
        keep_trying(attempt, f"a long transaction on {table.name}, to add {', '.join(columns)}")

    def insert(self, table: Table, batches: Iterable[pa.RecordBatch], is_new: bool) -> None:
        # Frozen rows are visible even to a reader whose snapshot is older than the table.
        statement = (
            f"COPY {self.qualified(table.name)} ({quoted(*table.columns)}) "
            f"FROM STDIN (FORMAT csv, FREEZE {is_new})"
        )
        options = pyarrow.csv.WriteOptions(include_header=False)
        with self._connection.cursor().copy(statement) as copy:
            for batch in batches:
                text = pa.BufferOutputStream()
                pyarrow.csv.write_csv(batch, text, options)
                copy.write(text.getvalue().to_pybytes())

    def create_index(self, table: Table) -> None:
        self.execute(f"CREATE INDEX ON {self.qualified(table.name)} ({quoted(table.indexed)})")

    def tidy(self, tables: Sequence[Table]) -> None:
        names = ", ".join(self.qualified(table.name) for table in tables)
        try:
            self.execute(f"VACUUM (ANALYZE) {names}")
        except psycopg.Error as error:
            log.warning("The lists are loaded, but VACUUM is left to the server: %s", error)

    def _try_to_claim(self, name: str) -> bool:
        """The lock ends with the transaction, and needs no table to exist."""
        digest = hashlib.sha256(self.qualified(name).encode()).digest()
        key = int.from_bytes(digest[:8], "big", signed=True)
        return self.execute(f"SELECT pg_try_advisory_xact_lock({key})").fetchone()[0]

    def _end_with_the_client(self) -> None:
        """The server should soon drop the work and the locks of a load that has died."""
        self.execute("SET LOCAL tcp_keepalives_idle = 60")
        self.execute("SET LOCAL tcp_keepalives_interval = 10")
        # Servers before version 14, and those on Windows, notice only between two statements.
        with (
            suppress(errors.UndefinedObject, errors.InvalidParameterValue),
            self._connection.transaction(),
        ):
            self.execute("SET LOCAL client_connection_check_interval = '1s'")
