"""A connection to SQLite or to PostgreSQL, and the few things that their SQL says differently.

Many rows go into one statement, and come out as one JSON value. The drivers would give up Python's lock for every row,
and beside a thread that steps meters, getting it back takes milliseconds each time.
"""

import contextlib
import sqlite3
from abc import ABC, abstractmethod
from collections.abc import Collection, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import msgspec
from xxhash import xxh32_hexdigest

from stream_app.archive.tables import DATE, FORMAT, INSTANT, LATEST, TABLES, VERSION, Table
from stream_app.config.service import SQLITE, ServiceSettings
from stream_app.errors import LoadstreamError

CONNECT_SECONDS = 5
# How long a lock is waited for, and how long a lost connection takes to be noticed.
PATIENCE_SECONDS = 20
LONGEST_SCHEMA = 63
ROWS_AT_ONCE = 200

Row = Mapping[str, Any]


class ArchiveError(LoadstreamError):
    """The archive's database is away, or refuses something."""


class Database(ABC):
    """In statements, `?` stands for a parameter. Call `execute`, `select` and `insert` within a `transaction`."""

    # Subqueries over a JSON parameter: a list of meters, and a list of pairs of a `meter` and a `day`.
    EACH_METER: str
    EACH_DAY: str
    _errors: tuple[type[Exception], ...]
    _connection: Any

    @contextlib.contextmanager
    def transaction(self, *, only_reads: bool = False) -> Iterator[None]:
        """After an error, close the connection, which also undoes the transaction."""
        try:
            self._connection.execute(self._begin(only_reads))
            yield
            self._connection.execute("COMMIT")
        except self._errors as error:
            raise _failure(error) from None

    def execute(self, statement: str, *parameters: object) -> int:
        """Returns the number of rows that were changed. A list is passed as JSON."""
        return int(self._cursor(statement, parameters).rowcount)

    def select(self, columns: Sequence[str], rest: str, *parameters: object) -> list[list[Any]]:
        """The rows of `SELECT columns rest`, in no order."""
        named = ", ".join(f"{column} AS c{number}" for number, column in enumerate(columns))
        row = ", ".join(f"c{number}" for number in range(len(columns)))
        [text] = self._cursor(f"SELECT {self._as_json(row)} FROM (SELECT {named} {rest}) found", parameters).fetchone()
        rows: list[list[Any]] = msgspec.json.decode(text or "[]")
        return rows

    def insert(self, table: Table, rows: Collection[Row], *, replace: bool) -> None:
        """Each key may be there once. A row that the table has already is replaced, or else kept."""
        if not rows:
            return
        updates = ", ".join(f"{name} = excluded.{name}" for name in table.others)
        on_conflict = f"ON CONFLICT ({', '.join(table.key)}) DO {f'UPDATE SET {updates}' if replace else 'NOTHING'}"
        into = f"INSERT INTO {table.name} ({', '.join(table.columns)})"
        for source, parameters in self._sources(table, rows):
            self.execute(f"{into} {source} {on_conflict}", *parameters)

    def close(self) -> None:
        with contextlib.suppress(*self._errors):
            self._connection.close()

    @abstractmethod
    def seconds(self, column: str) -> str:
        """An instant as epoch seconds."""

    def after_erasing(self) -> None:  # noqa: B027
        """Call this outside any transaction, to clear what the database keeps of deleted rows."""

    def _cursor(self, statement: str, parameters: Sequence[object]) -> Any:
        plain = [msgspec.json.encode(each).decode() if isinstance(each, list) else each for each in parameters]
        return self._connection.execute(statement, plain)

    def _create_tables(self) -> None:
        for table in TABLES:
            columns = ", ".join(f"{name} {self._type(kind)}" for name, kind in table.columns.items())
            key = f"PRIMARY KEY ({', '.join(table.key)})"
            self.execute(f"CREATE TABLE IF NOT EXISTS {table.name} ({columns}, {key}){self._table_options(table)}")
        self.insert(VERSION, [{"format": FORMAT}], replace=False)

    def _check_format(self) -> None:
        if max((format for [format] in self.select(["format"], f"FROM {VERSION.name}")), default=FORMAT) > FORMAT:
            raise ArchiveError("the archive was written by a later release; upgrade this one")

    def _type(self, kind: str) -> str:
        return kind

    def _table_options(self, table: Table) -> str:
        return ""

    @abstractmethod
    def _begin(self, only_reads: bool) -> str: ...

    @abstractmethod
    def _as_json(self, row: str) -> str: ...

    @abstractmethod
    def _sources(self, table: Table, rows: Collection[Row]) -> Iterator[tuple[str, Sequence[object]]]:
        """What an INSERT takes the rows from, with its parameters, in as few statements as can be."""


class Sqlite(Database):
    EACH_METER = "(SELECT value FROM json_each(?))"
    EACH_DAY = "(SELECT json_extract(value, '$[0]') AS meter, json_extract(value, '$[1]') AS day FROM json_each(?))"
    _errors = (sqlite3.Error, OSError)

    def __init__(self, path: Path) -> None:
        try:
            self._connection = sqlite3.connect(path, PATIENCE_SECONDS, isolation_level=None, cached_statements=32)
            # With a write-ahead log, an analyst's query holds up no write.
            for pragma in ("journal_mode = WAL", "synchronous = FULL", "secure_delete = ON"):
                self._connection.execute(f"PRAGMA {pragma}")
        except self._errors as error:
            raise ArchiveError(f"cannot open the archive {path} ({error}); check --archive, and the folder") from None
        with self.transaction(only_reads=True):
            is_new = not self.select(["name"], "FROM sqlite_master WHERE name = ?", VERSION.name)
        with self.transaction(only_reads=not is_new):
            self._create_tables() if is_new else self._check_format()

    def seconds(self, column: str) -> str:
        return f"CAST(strftime('%s', {column}) AS integer)"

    def after_erasing(self) -> None:
        with contextlib.suppress(sqlite3.Error):
            self._connection.execute("PRAGMA wal_checkpoint(TRUNCATE)")

    def _type(self, kind: str) -> str:
        return "text" if kind in (DATE, INSTANT) else kind

    def _table_options(self, table: Table) -> str:
        return "" if "message" in table.others else " WITHOUT ROWID"

    def _begin(self, only_reads: bool) -> str:
        return "BEGIN" if only_reads else "BEGIN IMMEDIATE"

    def _as_json(self, row: str) -> str:
        return f"json_group_array(json_array({row}))"

    def _sources(self, table: Table, rows: Collection[Row]) -> Iterator[tuple[str, Sequence[object]]]:
        width, row = len(table.columns), f"({', '.join('?' * len(table.columns))})"
        values = [each[name] for each in rows for name in table.columns]
        for place, kind in enumerate(table.columns.values()):
            if kind == DATE:
                values[place::width] = map(str, values[place::width])
        # Statements of the same length are compiled once.
        at_once = min(ROWS_AT_ONCE, self._connection.getlimit(sqlite3.SQLITE_LIMIT_VARIABLE_NUMBER) // width) * width
        for first in range(0, len(values), at_once):
            some = values[first : first + at_once]
            yield f"VALUES {', '.join([row] * (len(some) // width))}", some


class Postgres(Database):
    """The tables are in a schema that is named for the prefix, so deployments can share a database."""

    EACH_METER = "(SELECT json_array_elements_text(?::json))"
    EACH_DAY = "(SELECT value ->> 0 AS meter, (value ->> 1)::date AS day FROM json_array_elements(?::json))"

    def __init__(self, url: str, password: str | None, prefix: str) -> None:
        # Only a service that uses it pays for the import.
        import psycopg

        self._errors, schema = (psycopg.Error,), schema_of(prefix)
        limits = {
            "connect_timeout": CONNECT_SECONDS,
            "tcp_user_timeout": 1000 * PATIENCE_SECONDS,
            "keepalives_idle": 10,
        }
        options: dict[str, Any] = limits | ({"password": password} if password else {})
        try:
            self._connection = psycopg.connect(url, autocommit=True, prepare_threshold=None, **options)
        except (psycopg.ProgrammingError, UnicodeError):
            # Its words may quote the password.
            raise ArchiveError("--archive is not a URL that PostgreSQL's client can read; check it") from None
        except psycopg.Error as error:
            raise _failure(error) from None
        # Every query goes by a key. Left to itself, the planner would scan a table that has grown since it last looked.
        self._settings = (
            f'SET LOCAL search_path = "{schema}"; SET LOCAL enable_seqscan = off; SET LOCAL enable_hashjoin = off;'
            f"SET LOCAL enable_mergejoin = off; SET LOCAL jit = off; SET LOCAL lock_timeout = '{PATIENCE_SECONDS}s';"
            f"SET LOCAL idle_in_transaction_session_timeout = '{3 * PATIENCE_SECONDS}s'"
        )
        with self.transaction():
            if self.select(["1"], "WHERE to_regclass(?) IS NOT NULL", VERSION.name):
                self._check_format()
                return
            # Another worker may be creating them too.
            self.execute("SELECT pg_advisory_xact_lock(hashtext(?))", schema)
            if not self.select(["1"], "FROM pg_namespace WHERE nspname = ?", schema):
                self.execute(f'CREATE SCHEMA "{schema}"')
            self._create_tables()
            # These last an hour, and compressing them would take longer than all the rest.
            self.execute(f"ALTER TABLE {LATEST.name} ALTER message SET STORAGE EXTERNAL")

    def seconds(self, column: str) -> str:
        return f"date_part('epoch', {column})::bigint"

    def _cursor(self, statement: str, parameters: Sequence[object]) -> Any:
        return super()._cursor(statement.replace("?", "%s"), parameters)

    def _begin(self, only_reads: bool) -> str:
        return f"BEGIN{' ISOLATION LEVEL REPEATABLE READ' * only_reads}; {self._settings}"

    def _as_json(self, row: str) -> str:
        return f"json_agg(json_build_array({row}))::text"

    def _sources(self, table: Table, rows: Collection[Row]) -> Iterator[tuple[str, Sequence[object]]]:
        yield (
            f"SELECT {', '.join(table.columns)} FROM json_populate_recordset(NULL::{table.name}, ?::json)",
            [list(rows)],
        )


def schema_of(prefix: str) -> str:
    return (
        prefix if len(prefix) <= LONGEST_SCHEMA else f"{prefix[: LONGEST_SCHEMA - 8]}{xxh32_hexdigest(prefix.encode())}"
    )


def open_database(service: ServiceSettings) -> Database:
    """Connect to the service's archive, and create the tables if they are missing. Raises `ArchiveError`."""
    url = service.archive_url
    if url.startswith(SQLITE):
        return Sqlite(Path(url.removeprefix(SQLITE)))
    return Postgres(url, service.secret("archive_password"), service.prefix)


def _failure(error: Exception) -> ArchiveError:
    cause = str(error).strip().partition("\n")[0]
    return ArchiveError(f"the archive's database has failed ({cause:.300}); check that it is up, and --archive")
