"""Reads one lake through each engine, in both formats, and prints which of them found what PostgreSQL has."""

import argparse
import base64
import json
import os
import signal
import sys
import tempfile
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from datetime import UTC, date, datetime
from decimal import Decimal
from functools import partial
from importlib import import_module
from pathlib import Path
from typing import Any

import cluster
import duck
import trino
from measure import Failure, run

Rows = list[list[Any]]

SETUP = """
CREATE TYPE pair AS (x int, y text);
CREATE TABLE t (id int PRIMARY KEY, gone int, ok bool, small smallint, big bigint, x float8,
                price numeric(9, 2), wide numeric(30, 10), s text, bytes bytea,
                day date, stamp timestamp, zoned timestamptz, list int[], pair pair);
INSERT INTO t SELECT i, i, i % 2 = 0, i, i * 3000000000000, i / 8.0, i / 100.0, i * 1234567890123.0000000001,
                     'é' || i, int4send(i), date '1969-01-01' + i,
                     timestamp '2024-01-01' + i * interval '1.000001 s',
                     timestamptz '2024-01-01Z' + i * interval '1.000001 s', ARRAY[i, NULL], (i, 'y')::pair
FROM generate_series(1, 5000) i;
INSERT INTO t (id) VALUES (0)
"""
# One large mask, and then commits that each touch many files, so that Iceberg gets both kinds of delete file.
CHANGES = [
    "ALTER TABLE t DROP gone; ALTER TABLE t RENAME s TO name; ALTER TABLE t ALTER small TYPE int",
    "DELETE FROM t WHERE id % 3 = 1",
    *(f"UPDATE t SET price = price + 1 WHERE id % 50 = {n}" for n in range(12)),
    "UPDATE t SET price = -price WHERE id < 40",
]
LAST_CHANGE = "ALTER TABLE t ADD added text; UPDATE t SET added = 'new' WHERE id BETWEEN 100 AND 160"
# How PostgreSQL spells a column as `plain` does.
SPELLINGS = {
    "price": "price::text",
    "wide": "wide::text",
    "bytes": "encode(bytes, 'base64')",
    "stamp": "to_char(stamp, 'YYYY-MM-DD HH24:MI:SS.US')",
    "zoned": "to_char(zoned AT TIME ZONE 'UTC', 'YYYY-MM-DD HH24:MI:SS.US')",
}
FILTERS = [
    "id > 4990",
    "big < 9000000000001",
    "name >= 'é99'",
    "price < 0.00",
    "name IS NULL",
    "added = 'new'",
]


def plain(value: object) -> object:
    """One form for the values that Python's readers give, and for those of Trino's JSON."""
    match value:
        case datetime():
            return f"{value.astimezone(UTC) if value.tzinfo else value:%Y-%m-%d %H:%M:%S.%f}"
        case date():
            return value.isoformat()
        case Decimal():
            return f"{value:f}"
        case bytes():
            return base64.b64encode(value).decode()
        case str():
            return value.removesuffix(" UTC")
        case dict():
            return plain(list(value.values()))
        case list() | tuple():
            return [plain(item) for item in value]
    return value


@dataclass(frozen=True)
class Question:
    columns: list[str]
    condition: str
    # The table's entry in `status --json`, for an older version.
    then: dict[str, Any] | None
    expected: Any

    def sql(self, table: str) -> str:
        return f"SELECT {', '.join(self.columns)} FROM {table} WHERE {self.condition}"

    def version(self, table_format: str) -> int | None:
        key = "delta_version" if table_format == "delta" else "iceberg_snapshot_id"
        return int(self.then[key]) if self.then else None


def ask(db: cluster.Database, condition: str = "id >= 0", then: dict[str, Any] | None = None) -> Question:
    named = (
        "SELECT attname FROM pg_attribute WHERE attrelid = 't'::regclass AND attnum > 0 AND NOT attisdropped"
    )
    columns = db.sql(f"{named} ORDER BY attnum").split() if condition == "id >= 0" else ["id"]
    cells = ", ".join(SPELLINGS.get(column, column) for column in columns)
    rows = db.sql(f"SELECT json_agg(json_build_array({cells}) ORDER BY id) FROM t WHERE {condition}")
    return Question(columns, condition, then, plain(json.loads(rows)))


def engines(table: Path, server: trino.Trino) -> Iterator[tuple[str, str, Callable[[Question], Rows]]]:
    # Imported by name, since not all of them come with types.
    pa, pl, deltalake, pyiceberg = map(import_module, ["pyarrow", "polars", "deltalake", "pyiceberg"])
    paths = {"delta": str(table), "iceberg": str(table / "_iceberg")}
    duckdb = duck.connect("delta", "avro", "iceberg")

    def rows(arrow: object) -> Rows:
        return [list(row.values()) for row in pa.table(arrow).to_pylist()]

    def with_duckdb(question: Question, table_format: str) -> Rows:
        version, option = question.version(table_format), {"delta": "version", "iceberg": "snapshot_from_id"}
        at = "" if version is None else f", {option[table_format]} = {version}"
        return rows(duckdb.sql(question.sql(f"{table_format}_scan({duck.literal(paths[table_format])}{at})")))

    def with_polars(question: Question, table_format: str) -> Rows:
        at = {"version" if table_format == "delta" else "snapshot_id": question.version(table_format)}
        frame = getattr(pl, f"scan_{table_format}")(paths[table_format], **at)
        return rows(frame.sql(question.sql("self")).collect().to_arrow())

    def with_deltalake(question: Question, table_format: str) -> Rows:
        found = deltalake.DeltaTable(paths[table_format], version=question.version(table_format))
        return rows(deltalake.QueryBuilder().register("t", found).execute(question.sql("t")))

    def with_pyiceberg(question: Question, table_format: str) -> Rows:
        found = import_module("pyiceberg.table").StaticTable.from_metadata(paths[table_format])
        scan = found.scan(question.condition, snapshot_id=question.version(table_format))
        return rows(scan.to_arrow().select(question.columns))

    def with_trino(question: Question, table_format: str) -> Rows:
        version = question.version(table_format)
        at = "" if version is None else f" FOR VERSION AS OF BIGINT '{version}'"
        return server.sql(question.sql(f"{table_format}.lake.t{at}"))

    for table_format, path in paths.items():
        server.sql(f"CALL {table_format}.system.register_table('lake', 't', {duck.literal(path)})")
    trino_version = server.sql("SELECT version()")[0][0].partition("-")[0]
    for engine, formats, read in [
        (f"DuckDB {duck.VERSION}", paths, with_duckdb),
        (f"Polars {pl.__version__}", paths, with_polars),
        (f"deltalake {deltalake.__version__}", ["delta"], with_deltalake),
        (f"PyIceberg {pyiceberg.__version__}", ["iceberg"], with_pyiceberg),
        (f"Trino {trino_version}", paths, with_trino),
    ]:
        yield from ((engine, name, partial(read, table_format=name)) for name in formats)


def verdict(read: Callable[[Question], Rows], questions: list[Question], place: str) -> str:
    wrong: dict[str, None] = {}
    for question in questions:
        try:
            found: Any = plain(sorted(read(question), key=lambda row: row[0]))
        except Exception as error:
            print(f"{place}: {error}", file=sys.stderr)
            return "refused"
        if [row[0] for row in found] != [row[0] for row in question.expected]:
            return "**wrong rows**"
        for ours, theirs in zip(found, question.expected, strict=True):
            for column, value, expected in zip(question.columns, ours, theirs, strict=True):
                if value != expected and column not in wrong:
                    print(f"{place}: {column} is {value!r}, not {expected!r}", file=sys.stderr)
                    wrong[column] = None
    return f"differs in {', '.join(f'`{column}`' for column in wrong)}" if wrong else "right"


def report(options: argparse.Namespace, layout: list[str], scratch: Path) -> Iterator[str]:
    lake = scratch / "lake"
    with cluster.serve(options.postgresql.resolve(), scratch / "postgresql") as db:

        def sync(*statements: str) -> dict[str, Any]:
            for statement in statements:
                db.sql(statement)
            run([options.binary, "sync", db.url, lake, "--batch-rows", "1", *layout])
            return dict(json.loads(run([options.binary, "status", lake, "--json"]))["tables"][0])

        older = [ask(db, then=sync(SETUP))]
        sync(CHANGES[0])
        older.append(ask(db, then=sync(*CHANGES[1:])))
        sync(LAST_CHANGE)
        checks = [[ask(db)], [ask(db, condition) for condition in FILTERS], older]
    yield "| Engine | Format | Every value | Filters | Older versions |\n|---|---|---|---|---|"
    with trino.serve(options.trino.resolve(), scratch / "trino") as server:
        for engine, table_format, read in engines(lake / "public/t", server):
            verdicts = (verdict(read, questions, f"{engine}, {table_format}") for questions in checks)
            yield f"| {engine} | {table_format.title()} | {' | '.join(verdicts)} |"


def main() -> None:
    parser = argparse.ArgumentParser(prog="scripts/engines", description=__doc__)
    parser.add_argument(
        "--binary", type=Path, required=True, help="pg_arrow; the script builds it if not given"
    )
    parser.add_argument("--postgresql", type=Path, required=True, help=argparse.SUPPRESS)
    parser.add_argument("--trino", type=Path, required=True, help=argparse.SUPPRESS)
    parser.epilog = "Other options go to sync, such as --partition-by='t=month(day)' or --deletes=rewrite."
    options, layout = parser.parse_known_args()
    for ending in (signal.SIGTERM, signal.SIGHUP):
        signal.signal(ending, signal.default_int_handler)
    try:
        with tempfile.TemporaryDirectory(prefix="pg_arrow-engines-") as scratch:
            os.chmod(scratch, 0o711)
            print("\n".join(report(options, layout, Path(scratch).resolve())))
    except (Failure, OSError) as failure:
        sys.exit(f"error: {failure}")
    except KeyboardInterrupt:
        sys.exit("interrupted")


if __name__ == "__main__":
    main()
