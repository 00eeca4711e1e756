"""Reads a table at a point, or the result of a query."""

import os
from collections.abc import Generator, Iterator, Mapping
from contextlib import closing
from dataclasses import replace

from . import _native
from ._batch import Batch
from ._requests import (
    Names,
    Point,
    ReadRequest,
    Source,
    StrPath,
    as_name,
    as_names,
    as_options,
    as_point,
    as_source,
)
from ._waiting import Meter


def read(
    source: Source | StrPath,
    table: str | None = None,
    at: Point | None = None,
    columns: Names | None = None,
    *,
    query: str | None = None,
    cast: Names | Mapping[str, str] | None = None,
    rescued: bool | None = None,
    jobs: int | None = None,
    progress: bool | None = None,
    **options: object,
) -> "Rows":
    """A table's rows, from a server, a lake, an archive or a backup, or the result of a query on a server.

    They are read when they are asked for.

    Args:
        source: `postgres://…`, a folder, a bucket's URL, or a `Source`.
        table: Spelled as in SQL: `orders`, `sales.orders`, `"Orders"`. From a server, a view will do.
        at: An LSN, `xid:735`, `before-xid:735`, a time or `2h ago`. A server has only its present rows.
        columns: Only the columns of exactly these names, in this order.
        query: A `SELECT`, in the place of `table`. It is started once to learn its columns, and runs again
            for each pass, in a read-only transaction.
        cast: Other Arrow types, as in `{"orders.total": "float64", "numeric": "decimal(38,9)"}`.
        rescued: Whether the rows end with `_rescued`, which keeps the text of any value that its column's
            type cannot hold. With False, such a value is an error. By default they have it if they need it.
            From a server or its files that is judged by the first 8 MB, and a larger table also has it if a
            `numeric` without a precision has become a decimal. Where a later value finds no `_rescued`, its
            column has NULL or the nearest value. Either way the logger `pg_arrow` warns of the column.
        jobs: How many connections or threads read at once. With 1 the rows come in their stored order.
        progress: Whether to show it. By default, in a notebook.
        options: Any other of `pg_arrow export` that does not concern its files, such as `strict=True`,
            `exclude_column="users.password_hash"`, `max_rate="50MB"` or `enable_row_security=True`.
    """
    given = as_options(
        table=None if table is None else as_name(table, "the table"),
        query=None if query is None else as_name(query, "the query"),
        at=as_point(at),
        cast=cast,
        jobs=jobs,
        **options,
    )
    names = None if columns is None else as_names(columns, "columns")
    return Rows(ReadRequest(as_source(source), given, names, rescued), progress)


class Rows:
    """A lazy stream of a table's rows. Iterate over it, or pass it to pyarrow, Polars, DuckDB or pandas.

    pandas takes it through `DataFrame.from_arrow`. Each pass reads the table again: a running server's as
    it is then, and any other as of when this was made.
    """

    __module__ = "pg_arrow"

    def __init__(self, request: ReadRequest, progress: bool | None) -> None:
        self._progress = progress
        location = request.source.location
        is_live = _native.is_server(location) or os.path.exists(os.path.join(location, "postmaster.pid"))
        meter = Meter(progress)
        with closing(meter):
            first_request = request.with_options(jobs=1) if is_live else request
            first = meter.wait(_native.read(first_request, meter.watch))
            # A snapshot that nobody reads must not hold a server's tables.
            if is_live:
                meter.wait(first.close())
        self._spare = [] if is_live else [(first, meter)]
        self.table: str = first.table
        self.schema: _native.Schema = first.schema
        self.lsn: str = first.lsn
        """The position that the rows are at. From a server it is an upper bound, that of the last pass."""
        self._request = replace(
            request if is_live else request.with_options(at=first.lsn), choice=first.choice
        )

    def _batches(self) -> Generator[_native.Batch, None, None]:
        reader, meter = self._spare.pop() if self._spare else (None, Meter(self._progress))
        with closing(meter):
            reader = reader or meter.wait(_native.read(self._request, meter.watch))
            self.lsn = reader.lsn
            yield from drain(reader, meter)

    def __iter__(self) -> Iterator[Batch]:
        return (Batch(batch) for batch in self._batches())

    def __arrow_c_schema__(self) -> object:
        return self.schema.__arrow_c_schema__()

    def __arrow_c_stream__(self, requested_schema: object | None = None) -> object:
        return _native.stream(self.schema, self._batches())

    def __repr__(self) -> str:
        return f"<pg_arrow.Rows of {self.table}: {', '.join(self.schema.names)}>"


def drain(reader: _native.RowReader, meter: Meter) -> Generator[_native.Batch, None, None]:
    try:
        while (batch := meter.wait(reader.next())) is not None:
            yield batch
    finally:
        meter.watch.stop()
        meter.wait(reader.close())
