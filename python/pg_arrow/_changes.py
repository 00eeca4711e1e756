"""Streams changes."""

import json
import sys
import threading
from collections import deque
from collections.abc import Generator, Iterator, Mapping
from contextlib import closing
from dataclasses import replace
from typing import Self

from . import _native
from ._batch import Delta
from ._errors import Error, RefusedError, UsageError
from ._requests import (
    ChangesRequest,
    Names,
    Point,
    Source,
    StrPath,
    as_names,
    as_number,
    as_point,
    as_rules,
    as_source,
)
from ._waiting import Meter


def changes(
    source: Source | StrPath,
    table: Names | None = None,
    start: Point | None = None,
    end: Point | None = None,
    follow: bool = False,
    *,
    exclude: Names | None = None,
    exclude_columns: Names | None = None,
    before: bool = False,
    net: bool = False,
    cast: Names | Mapping[str, str] | None = None,
    slot: str | None = None,
    publication: str | None = None,
    plugin: str | None = None,
    keyless: Names | Mapping[str, str] | None = None,
    accept_gap: str | int | None = None,
    progress: bool | None = None,
) -> "Changes":
    """What has happened to tables: from a lake, an archive or a backup, or with `slot`, from a server.

    Each row has the table's columns, then `_op`, `_lsn`, `_seq`, `_xid`, `_commit_time` and `_rescued`.
    From a slot, `_unchanged` names the TOAST values that the server has left out of an update.

    Args:
        source: `postgres://…`, a folder, a bucket's URL, or a `Source`.
        table: A pattern as in pg_dump, or several. By default all. Only one table makes an Arrow stream.
        start: The point that they come after. By default they start with the rows at the start of the
            history, and a slot's where it stands.
        end: The point that they end with. By default, what the source has now.
        follow: Go on with changes as they happen, from a lake, a slot or an archive.
        exclude: Patterns of tables to leave out. A slot remembers them, until one is `""`.
        exclude_columns: Patterns of columns to leave out, as in `users.password_hash`. A slot
            remembers them, until one is `none`.
        before: Add `_before`, the row as it was before each update and delete. A slot does not have it.
        net: Give only each key's last change, restated against the start, ready for a `MERGE`.
        cast: As for `read`.
        slot: The server's slot, which is created if need be. It holds WAL until its changes are
            acknowledged, or until `pg_arrow detach SOURCE --slot NAME`.
        publication: An existing one to read the slot through, instead of one of its own.
        plugin: What decodes a new slot: `pgoutput`, the default, or `wal2json`.
        keyless: What a slot does about tables with no replica identity: `skip`, `full` or `append`.
        accept_gap: The position that a `GapError` has named. For a slot, read its tables again first.
        progress: Whether to show it. By default, in a notebook.
    """
    request = ChangesRequest(
        source=as_source(source),
        tables=as_names(table, "tables"),
        exclude=as_rules(exclude),
        exclude_columns=as_rules(exclude_columns),
        start=as_point(start),
        end=as_point(end),
        follow=follow,
        before=before,
        net=net,
        cast=as_rules(cast),
        slot=slot,
        publication=publication,
        plugin=plugin,
        keyless=as_rules(keyless),
        accept_gap=None if accept_gap is None else str(accept_gap),
    )
    return Changes(request, progress)


class _Pass:
    """One reading of the changes."""

    def __init__(self, request: ChangesRequest, progress: bool | None) -> None:
        self.meter = Meter(progress)
        with closing(self.meter):
            self.reader = self.meter.wait(_native.changes(request, self.meter.watch))
        self.is_fresh = True
        self.is_in_stream = False
        """Another library has begun to read it, and has not come to its end."""
        self.is_read_ahead = False
        """A query engine has read it, and may have thrown rows away that its caller never saw."""
        self._follows, self._is_closed = request.follow, False
        self._ahead: deque[Delta | None] = deque()

    def peek(self) -> Delta | None:
        if not self._ahead:
            # A wait that is cut short may have lost a delta.
            was_fresh, self.is_fresh = self.is_fresh, False
            parts = self.meter.wait(self.reader.next())
            self._ahead.append(parts and Delta(*parts))
            self.is_fresh = was_fresh and not self._is_closed
        return self._ahead[0]

    def take(self) -> Delta | None:
        try:
            self.peek()
        except Error:
            if not self._is_closed:
                raise
        # Closing, as from another thread, discards deltas.
        if not self._is_closed:
            return self._ahead.popleft()
        if self._follows:
            return None
        raise UsageError("the changes have been closed, or another pass over them has begun")

    def close(self) -> None:
        self.is_fresh, self._is_closed = False, True
        with closing(self.meter):
            self.meter.wait(self.reader.close())


class Changes:
    """A lazy stream of changes. Pass it to pyarrow, Polars, DuckDB or pandas, or iterate over its deltas.

    Each pass starts again at `start`, or after what has been acknowledged. A slot can be in use from
    when this is made until a pass ends or it is closed, as a `with` statement does.
    """

    __module__ = "pg_arrow"

    def __init__(self, request: ChangesRequest, progress: bool | None) -> None:
        self._progress = progress
        self._pass = _Pass(request, progress)
        self._tables = dict(self._pass.reader.tables)
        self.tables: list[str] = list(self._tables)
        self.target_lsn: str = self._pass.reader.start
        """Where to resume: every change up to here has been yielded by the last pass."""
        # A time such as `2h ago` would mean another point each time.
        self._request = replace(request, start=request.start and self.target_lsn)
        self._schema: _native.Schema | None = None
        self._is_in_query = False

    @property
    def schema(self) -> _native.Schema:
        """That of the only table."""
        if len(self._tables) > 1:
            raise UsageError(
                f"{len(self._tables)} tables are selected, and an Arrow stream holds one\n"
                "  Name one, or iterate over the deltas, each of which has its table."
            )
        if self._schema is None:
            # A slot gives changes in the columns that they were made with.
            first = self._fresh_pass().peek() if self._request.slot else None
            self._schema = first.schema if first and first.num_rows else self._tables[self.tables[0]]
        return self._schema

    @property
    def gaps(self) -> list[dict[str, str]]:
        """What has ended the last pass: each has its `after`, `until`, `reason`, and a slot's its `table`."""
        return self._omissions()["gaps"]

    @property
    def left_out(self) -> list[dict[str, str]]:
        """The selected tables whose changes are missing: each has its `table` and `reason`."""
        return self._omissions()["left_out"]

    def _omissions(self) -> dict[str, list[dict[str, str]]]:
        found: dict[str, list[dict[str, str]]] = json.loads(
            self._pass.meter.wait(self._pass.reader.omissions())
        )
        return found

    def acknowledge(self, lsn: str | int | None = None) -> None:
        """Says that the changes up to `lsn`, or else all that have been yielded, are safe with the consumer.

        The next pass starts after them. A slot moves past them, and the server can recycle their WAL.
        A query engine such as DuckDB reads more than it returns, so after one, `lsn` must be given.
        """
        if lsn is None and self._pass.is_in_stream:
            raise UsageError(
                "the Arrow stream has not been read to its end, so its consumer may lack changes\n"
                "  Read them all, or pass the position up to which they are stored."
            )
        if lsn is None and self._pass.is_read_ahead:
            raise UsageError(
                "a query engine has read the changes, and may have returned only some, as with LIMIT\n"
                "  If it has stored them all, pass the position: acknowledge(changes.target_lsn)."
            )
        asked = self.target_lsn if lsn is None else str(lsn)
        position = self._pass.meter.wait(self._pass.reader.acknowledge(asked, self.target_lsn))
        # 0/0 stands for the start of a history.
        if as_number(position):
            self._request = replace(
                self._request,
                start=max(position, self._pass.reader.start, self._request.start or position, key=as_number),
            )

    def close(self) -> None:
        """Stops reading, and waits until a slot has moved for all that was acknowledged, and is free."""
        self._pass.close()

    def _fresh_pass(self) -> _Pass:
        if not self._pass.is_fresh:
            self._pass.close()
            self._pass = _Pass(self._request, self._progress)
            self.target_lsn = self._pass.reader.start
        return self._pass

    def _deltas(self) -> Generator[Delta, None, None]:
        with closing(self._fresh_pass()) as current:
            current.is_fresh = False
            yield from iter(current.take, None)

    def __iter__(self) -> Iterator[Delta]:
        with closing(self._deltas()) as deltas:
            for delta in deltas:
                self._reach(delta)
                yield delta

    def _reach(self, delta: Delta) -> None:
        if not delta.continues:
            self.target_lsn = delta.target_lsn

    def _batches(self, schema: _native.Schema, caller: int | None) -> Generator[_native.Batch, None, None]:
        """Only what the thread `caller` takes is sure to be seen: any other is an engine's read-ahead."""
        current = self._fresh_pass()
        current.is_in_stream = True
        current.is_read_ahead = threading.get_ident() != caller
        with closing(self._deltas()) as deltas:
            for delta in deltas:
                if delta.num_rows and (delta.table, delta.schema) != (self.tables[0], schema):
                    what = "other columns" if delta.table == self.tables[0] else "changes too"
                    raise RefusedError(
                        f"after {delta.base_lsn}, {delta.table} has {what}, and a stream has one schema\n"
                        f"  Nothing is lost. Take the changes with end='{delta.base_lsn}' and go on from"
                        " there, or iterate over the deltas."
                    )
                self._reach(delta)
                if delta.num_rows:
                    yield delta._data
                    current.is_read_ahead |= threading.get_ident() != caller
        current.is_in_stream = False

    def __arrow_c_schema__(self) -> object:
        # DuckDB asks for the schema to plan a query, and without pyarrow it can read on its caller's thread.
        self._is_in_query = "duckdb" in sys.modules
        return self.schema.__arrow_c_schema__()

    def __arrow_c_stream__(self, requested_schema: object | None = None) -> object:
        caller = None if self._is_in_query else threading.get_ident()
        self._is_in_query = False
        return _native.stream(self.schema, self._batches(self.schema, caller))

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def __repr__(self) -> str:
        return f"<pg_arrow.Changes of {', '.join(self.tables)}>"
