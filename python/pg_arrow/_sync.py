"""Keeps a lake."""

from collections.abc import Callable
from contextlib import closing
from functools import partial
from typing import TYPE_CHECKING

from . import _native
from ._errors import Error, UsageError
from ._report import SyncReport, parse_report
from ._requests import Names, Source, StrPath, SyncRequest, absolute, as_names, as_options, as_source
from ._waiting import Meter, finish

if TYPE_CHECKING:
    from pyspark.sql import SparkSession

SPARK_JOBS = 8


def sync(
    source: Source | StrPath,
    lake: StrPath,
    tables: Names | None = None,
    *,
    exclude: Names | None = None,
    follow: bool = False,
    spark: "SparkSession | None" = None,
    progress: bool | None = None,
    **options: object,
) -> SyncReport:
    """Copies a database into a lake, or adds to that lake what has changed since its last sync.

    Args:
        source: A server or an archive.
        lake: A folder or a bucket's URL.
        tables: A pattern as in pg_dump, or several. By default all, or those that the lake remembers.
        exclude: Patterns of tables to leave out.
        follow: Keep applying changes until Ctrl-C, which commits what has come and is then raised.
        spark: A `SparkSession`, whose executors then copy the tables. `jobs` of them read at once, by default
            8. They need this package, their own way to the server, and the lake at the same path or URL.
        progress: Whether to show it. By default, in a notebook.
        options: Any other of `pg_arrow sync`, such as `keep="30d"`, `strict=True` or
            `partition_by={"orders": "day(created_at)"}`.

    Raises:
        IncompleteError: A selected table or the Iceberg catalog is not current. The rest is committed.
    """
    given = as_options(table=as_names(tables, "tables"), exclude_table=exclude, follow=follow)
    given += as_options(**options)
    if spark is not None and not hasattr(spark, "sparkContext"):
        raise UsageError("spark must be a classic SparkSession\n  Spark Connect cannot run these tasks.")
    request = SyncRequest(as_source(source), lake, given)
    with closing(Meter(progress)) as meter:
        if spark is None:
            report = _run(_native.sync(request, meter.watch), meter, None)
        else:
            jobs = options.get("jobs")
            executors = _native.Executors(jobs if isinstance(jobs, int) and jobs > 0 else SPARK_JOBS)
            report = _run(
                executors.sync(request, meter.watch), meter, partial(_hand_out, executors, spark, request)
            )
    return parse_report(report)


def _hand_out(executors: _native.Executors, spark: "SparkSession", request: SyncRequest) -> None:
    """Has Spark run the assignments that wait. Of all attempts at each, it gives the result of just one."""
    if (assignments := executors.take_round()) is not None:
        work = partial(_carry_out, request.source, absolute(request.lake))
        executors.report(spark.sparkContext.parallelize(assignments, len(assignments)).map(work).collect())


def _carry_out(source: Source, lake: str, assignment: str) -> str:
    return finish(partial(_native.carry_out, assignment, source, lake))


def _run(task: _native.Task[str], meter: Meter, meanwhile: Callable[[], None] | None) -> str:
    try:
        return meter.wait(task, keep=True, meanwhile=meanwhile)
    except BaseException as cause:
        # The slot is to be free, and a first run's leftovers gone, when the caller goes on.
        meter.watch.stop()
        if not task.is_done:
            try:
                meter.wait(task)
            except Error as error:
                # It says whether a slot is left on the server.
                cause.add_note(f"pg_arrow: {error}")
        raise
