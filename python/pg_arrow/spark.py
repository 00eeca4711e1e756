"""The format `pg_arrow` for Spark 4, which finds it by itself wherever this package is installed.

>>> orders = spark.read.format("pg_arrow").option("table", "orders").load("postgres://db/shop")
>>> changes = spark.readStream.format("pg_arrow").options(table="orders", changes=True).load("s3://b/lake")
"""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace
from functools import partial
from inspect import signature
from typing import Any

import pyarrow as pa
from pyspark.sql.datasource import DataSource, DataSourceReader, DataSourceStreamReader, InputPartition
from pyspark.sql.pandas.types import from_arrow_schema, to_arrow_schema
from pyspark.sql.types import StructType

from . import _native
from ._batch import Batch
from ._changes import Changes
from ._errors import RefusedError, UsageError
from ._holder import plan_and_hold
from ._requests import ChangesRequest, ReadRequest, Source, absolute, as_number, as_options
from ._rows import Rows, drain
from ._waiting import Meter, finish

__all__ = ["PgArrowDataSource"]

_LIMITS = {"connections": 256, "partitions": 100_000, "hold": 86_400}
_HOLD_SECONDS = 300
_OF_ROWS = ["query", "at", "columns", "rescued", "max_rate"]
_OF_CHANGES = ["start", "before", "accept_gap", "exclude"]
_OTHERS = ["table", "changes", "cast", *_OF_ROWS, *_OF_CHANGES]
_OF_SOURCE = ["password_command", "database", "wal", "generation", "state_dir"]


class _Options:
    def __init__(self, given: Mapping[str, str]) -> None:
        self._given = {name.lower(): value for name, value in given.items()}
        known = ["path", *_OTHERS, *_LIMITS, *_OF_SOURCE]
        if unknown := [name for name in self._given if name not in known]:
            raise UsageError(
                f"the format pg_arrow has no option {unknown[0]}\n  It has {', '.join(known[1:])}."
            )
        if "path" not in self._given or not {"table", "query"} & self._given.keys():
            raise UsageError(
                'the source or the table is missing\n  Write .option("table", NAME).load(SOURCE).'
            )
        more: dict[str, Any] = {name: self._given.get(name) for name in _OF_SOURCE}
        more["generation"] = self.number("generation")
        self.source = Source(absolute(self._given["path"]), **more)
        self.table = self._given.get("table", "")
        self.cast = self._list("cast", ";") or []
        idle = _OF_ROWS if self.flag("changes") else _OF_CHANGES
        if given_anyway := [name for name in idle if name in self._given]:
            what = "rows, not changes" if self.flag("changes") else "changes, not rows"
            raise UsageError(f"the option {given_anyway[0]} is for {what}\n  Leave it out.")

    def _list(self, name: str, separator: str) -> list[str] | None:
        text = self._given.get(name)
        return None if text is None else [item.strip() for item in text.split(separator)]

    def flag(self, name: str) -> bool | None:
        text = self._given.get(name, "").lower()
        if text not in ("", "true", "false"):
            raise UsageError(f"the option {name} is {text}, and must be true or false")
        return text == "true" if text else None

    def number(self, name: str) -> int | None:
        text, most = self._given.get(name), _LIMITS.get(name, 2**32 - 1)
        if text is not None and not (text.isdecimal() and 1 <= int(text) <= most):
            raise UsageError(f"the option {name} is {text}, and must be from 1 to {most}")
        return None if text is None else int(text)

    def rows(self) -> ReadRequest:
        given = {name: self._given.get(name) for name in ["table", "query", "at", "max_rate"]}
        options = as_options(**given, cast=self.cast, jobs=1)
        return ReadRequest(self.source, options, self._list("columns", ","), self.flag("rescued"))

    def changes(self) -> ChangesRequest:
        start, before = self._given.get("start"), bool(self.flag("before"))
        return ChangesRequest(
            self.source,
            [self.table],
            exclude=self._list("exclude", ";") or [],
            start=start,
            before=before,
            cast=self.cast,
            accept_gap=self._given.get("accept_gap"),
        )

    def reach(self) -> int:
        return finish(partial(_native.reach, self.source, self.table))


class PgArrowDataSource(DataSource):  # type: ignore[misc]
    """`spark.read` gives a table's rows, and `spark.readStream` a lake's changes."""

    _choice: str | None = None

    @classmethod
    def name(cls) -> str:
        return "pg_arrow"

    def schema(self) -> StructType:
        options = _Options(self.options)
        if options.flag("changes"):
            end = f"lsn:{options.reach()}"
            with Changes(replace(options.changes(), start=end, end=end), False) as changes:
                schema = changes.schema
        else:
            rows = Rows(options.rows(), False)
            schema, self._choice = rows.schema, rows._request.choice
        return from_arrow_schema(pa.schema(schema), prefer_timestamp_ntz=True)

    def reader(self, schema: StructType) -> "_Reader":
        options = _Options(self.options)
        if options.flag("changes"):
            raise UsageError(
                "changes are for spark.readStream\n  To take them once, use trigger(availableNow=True)."
            )
        request = replace(options.rows(), choice=self._choice)
        if self._choice is None:
            # The user has given the schema, which says whether `_rescued` is wanted.
            request = replace(request, rescued=schema.names[-1] == "_rescued")
            request = replace(request, choice=Rows(request, False)._request.choice)
        return _Reader(options, schema, request)

    def streamReader(self, schema: StructType) -> "_StreamReader":
        options = _Options(self.options)
        if not options.flag("changes"):
            # Spark asks for the columns before it says that it wants a stream.
            raise UsageError('a stream has the columns of changes\n  Add .option("changes", True).')
        return _StreamReader(options, schema)


def _for_spark(batches: Iterable[Batch], schema: StructType) -> Iterator[pa.RecordBatch]:
    # Newer versions of Spark must be told the zone.
    zone = {"timezone": "UTC"} if "timezone" in signature(to_arrow_schema).parameters else {}
    wanted = to_arrow_schema(schema, **zone)
    for batch in map(pa.record_batch, batches):
        if from_arrow_schema(batch.schema, prefer_timestamp_ntz=True).simpleString() != schema.simpleString():
            raise RefusedError(
                "the table's columns are not those that it was loaded with\n"
                "  Nothing is lost. Load it again; a stream goes on from its checkpoint."
            )
        if batch.num_rows:
            yield batch.cast(wanted)


class _Reader(DataSourceReader):  # type: ignore[misc]
    def __init__(self, options: _Options, schema: StructType, request: ReadRequest) -> None:
        self._options, self._schema = options, schema
        self._request = request

    def partitions(self) -> list[InputPartition]:
        options, request = self._options, self._request
        if _native.is_server(request.source.location):
            hold = options.number("hold") or _HOLD_SECONDS
            assignments = plan_and_hold(request, options.number("connections"), hold)
        else:
            assignments = finish(partial(_native.plan, request, options.number("partitions"), 0)).assignments
        return [InputPartition(assignment) for assignment in assignments]

    def read(self, partition: InputPartition | None) -> Iterator[pa.RecordBatch]:
        # Spark has one partition even if we have none.
        if partition is None:
            return
        meter = Meter(False)
        task = _native.read_assignment(self._request, partition.value, meter.watch)
        yield from _for_spark(map(Batch, drain(meter.wait(task), meter)), self._schema)


class _StreamReader(DataSourceStreamReader):  # type: ignore[misc]
    """An offset is a position, and what lies between two never changes."""

    def __init__(self, options: _Options, schema: StructType) -> None:
        self._options, self._schema = options, schema
        self._request = replace(options.changes(), as_of=options.reach())

    def initialOffset(self) -> dict[str, int]:
        if self._request.start is None:
            return {"lsn": 0}
        with Changes(self._request, False) as changes:
            return {"lsn": as_number(changes.target_lsn)}

    def latestOffset(self) -> dict[str, int]:
        return {"lsn": self._options.reach()}

    def partitions(self, start: dict[str, int], end: dict[str, int]) -> list[InputPartition]:
        return [InputPartition((start["lsn"], end["lsn"]))]

    def read(self, partition: InputPartition) -> Iterator[pa.RecordBatch]:
        start, end = partition.value
        if start < end:
            request = replace(self._request, start=f"lsn:{start}" if start else None, end=f"lsn:{end}")
            yield from _for_spark(Changes(request, False), self._schema)
