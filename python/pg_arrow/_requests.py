"""What a job is asked to do, in the form that the native module reads and that can be pickled."""

import os
import re
from collections.abc import Iterable, Mapping
from dataclasses import KW_ONLY, dataclass, field, replace
from datetime import date, datetime, timedelta
from typing import TypeAlias

from . import _native
from ._errors import UsageError

StrPath: TypeAlias = str | os.PathLike[str]
Point: TypeAlias = str | int | datetime | date
Names: TypeAlias = str | Iterable[str]
Options: TypeAlias = list[tuple[str, str | None]]
"""A command's options by their long names, each with its text, or with None for a flag."""


@dataclass(frozen=True)
class Source:
    """A source that needs more than its URL or its path, which otherwise will do in its place."""

    location: StrPath = field(repr=False)
    """`postgres://…` or `host=… dbname=…`, or the folder or URL of a lake, an archive or a backup."""
    _: KW_ONLY
    password_command: str | None = None
    """For a server: a shell command that prints the password. It runs for each connection."""
    database: str | None = None
    """For PostgreSQL's files: the database to read, unless it is the only one besides `postgres`."""
    wal: StrPath | None = None
    """For a base backup: the folder with the WAL that follows it."""
    generation: int | None = None
    """For an archive: the generation in which to look for points."""
    state_dir: StrPath | None = None
    """For a lake: the folder of its journal, if that is not where the lake remembers it."""


@dataclass(frozen=True)
class ReadRequest:
    source: Source
    options: Options
    columns: list[str] | None = None
    rescued: bool | None = None
    choice: str | None = None
    """What an earlier reading has chosen by the values, which this reading keeps to."""

    def with_options(self, **more: object) -> "ReadRequest":
        """An option that takes one value is replaced."""
        return replace(self, options=self.options + as_options(**more))


@dataclass(frozen=True)
class ChangesRequest:
    source: Source
    tables: list[str]
    exclude: list[str] = field(default_factory=list)
    exclude_columns: list[str] = field(default_factory=list)
    start: str | None = None
    end: str | None = None
    follow: bool = False
    before: bool = False
    net: bool = False
    cast: list[str] = field(default_factory=list)
    slot: str | None = None
    publication: str | None = None
    plugin: str | None = None
    keyless: list[str] = field(default_factory=list)
    accept_gap: str | None = None
    as_of: int | None = None
    """Where a lake's tables have the columns that are wanted."""


@dataclass(frozen=True)
class SyncRequest:
    source: Source
    lake: StrPath
    options: Options


def as_source(source: Source | StrPath) -> Source:
    source = source if isinstance(source, Source) else Source(source)
    # SQLAlchemy's URLs name a driver.
    return replace(source, location=re.sub(r"^(postgresql)\+\w+(?=://)", r"\1", os.fspath(source.location)))


def absolute(location: StrPath) -> str:
    """What means the same to a process in another folder."""
    text = os.fspath(location)
    return text if "://" in text or _native.is_server(text) else os.path.abspath(text)


def as_point(point: Point | None) -> str | None:
    if isinstance(point, datetime):
        if point.utcoffset() is None:
            raise UsageError(f"the time {point} has no zone\n  Give it one, as with .astimezone().")
        return point.isoformat()
    return None if point is None else str(point)


def as_name(name: object, what: str) -> str:
    if not isinstance(name, str):
        raise TypeError(f"{what} must be a str, not {type(name).__name__}")
    return name


def as_names(names: Names | None, what: str) -> list[str]:
    """None stands for all, so a list that has come out empty must not."""
    if names is None or isinstance(names, str):
        return [] if names is None else [names]
    if listed := [as_name(name, f"each of the {what}") for name in names]:
        return listed
    raise UsageError(f"the list of {what} is empty\n  Name one at least, or pass None.")


def as_rules(rules: Names | Mapping[str, str] | None) -> list[str]:
    if isinstance(rules, Mapping):
        return [f"{subject}={value}" for subject, value in rules.items()]
    return [rules] if isinstance(rules, str) else list(rules or ())


def as_options(**given: object) -> Options:
    """None and False leave an option out, and a list or a mapping repeats it."""
    return [pair for name, value in given.items() for pair in _as_option(name, value)]


def _as_option(name: str, value: object) -> Options:
    if value is None or isinstance(value, bool):
        return [(name, None)] if value else []
    if isinstance(value, timedelta):
        return [(name, f"{value // timedelta(milliseconds=1)}ms")]
    if isinstance(value, Mapping):
        return [(name, rule) for rule in as_rules(value)]
    if isinstance(value, Iterable) and not isinstance(value, str):
        return [pair for item in value for pair in _as_option(name, item)]
    return [(name, str(os.fspath(value) if isinstance(value, os.PathLike) else value))]


def as_number(lsn: str) -> int:
    high, low = lsn.split("/")
    return int(high, 16) << 32 | int(low, 16)
