"""Measures pg_arrow beside its peers on a throwaway server, and prints the figures as Markdown."""

import argparse
import os
import platform
import shutil
import signal
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

import archiving
import cases
import comparing
import duck
import following
import lakehouse
import many_tables
import offline
import resuming
import server_cost
import waits
import wal
from cases import Bench, Result
from cluster import serve
from measure import HERE, Failure, run, say

MODULES = (
    cases,
    following,
    lakehouse,
    wal,
    archiving,
    offline,
    waits,
    resuming,
    comparing,
    many_tables,
    server_cost,
)
CASES = {name: case for module in MODULES for name, case in module.CASES.items()}


def parse_options() -> argparse.Namespace:
    parser = argparse.ArgumentParser(prog="scripts/bench", description=__doc__, allow_abbrev=False)
    add = parser.add_argument
    add("cases", nargs="*", metavar="CASE", help=f"any of {', '.join(CASES)} (default: all)")
    add("--rows", type=int, default=5_000_000, help="orders in the table (default: %(default)s)")
    add("--repeats", type=int, default=3, help="turns of each program (default: %(default)s)")
    add("--minutes", type=int, default=30, help="the length of the case memory (default: %(default)s)")
    add(
        "--workloads",
        type=Path,
        default=HERE.resolve().parent.parent / "shared" / "workloads",
        metavar="DIR",
        help="has orders.sql, bulk.sql and oltp.sql (default: ../shared/workloads, beside the checkout)",
    )
    add("--binary", type=Path, metavar="FILE", help="the pg_arrow to measure (default: a release build)")
    add("--package", type=Path, metavar="DIR", help="has the Python package (default: a release build)")
    add("--postgresql", type=Path, metavar="DIR", help="PostgreSQL's programs (default: 17, or the newest)")
    add("--weed", type=Path, help=argparse.SUPPRESS)
    # Not /tmp, which is often in memory, where fsync costs nothing.
    add(
        "--scratch",
        default="/var/tmp",
        metavar="DIR",
        help="for the server and the lakes (default: /var/tmp)",
    )
    options = parser.parse_args()
    if unknown := [case for case in options.cases if case not in CASES]:
        parser.error(f"there is no case {unknown[0]}; choose from {', '.join(CASES)}")
    if min(options.rows, options.repeats, options.minutes) < 1:
        parser.error("--rows, --repeats and --minutes must be at least 1")
    if not (options.workloads / "orders.sql").is_file():
        parser.error(f"{options.workloads} has no orders.sql; name the workloads' folder with --workloads")
    if not (options.binary and options.binary.is_file() and options.postgresql):
        parser.error("--binary must name a program; without it, scripts/bench builds one")
    options.cases = list(dict.fromkeys(options.cases or CASES))
    if "bulk" in options.cases and options.rows < 1_000_000:
        say("warning: below 1,000,000 rows, bulk.sql's updates and deletes find nothing to change")
    return options


def run_cases(options: argparse.Namespace, scratch: Path) -> Iterator[Result]:
    for name in options.cases:
        say(f"{name}: preparing")
        # A server each, so that no case inherits another's WAL or slots.
        folder = scratch / name
        folder.mkdir()
        folder.chmod(0o755)
        with serve(options.postgresql.resolve(), folder / "server") as db:
            bench = Bench(
                options.binary.resolve(),
                options.package and options.package.resolve(),
                options.weed,
                options.workloads,
                options.rows,
                options.repeats,
                options.minutes,
                db,
                folder,
            )
            yield CASES[name](bench)
        shutil.rmtree(folder)


def report(options: argparse.Namespace, results: list[Result]) -> Iterator[str]:
    if any(result.runs for result in results):
        yield "| work | program | seconds | fastest to slowest | CPU seconds | peak MB |"
        yield "|---|---|--:|--:|--:|--:|"
    for result in results:
        for runs in result.runs:
            walls = [cost.wall for cost in runs.costs]
            yield (
                f"| {result.work} | {runs.program} | {runs.wall:.2f} | {min(walls):.2f} to {max(walls):.2f} "
                f"| {runs.cpu:.2f} | {runs.megabytes:.0f} |"
            )
    yield "\n| work | target | measured | |\n|---|---|--:|---|"
    for result in results:
        for target in result.targets:
            verdict = "met" if target.met else "**missed**"
            yield f"| {result.work} | {target.wanted} | {target.found} | {verdict} |"
    server = run([options.postgresql / "postgres", "--version"]).split()[2]
    memory = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") / 2**30
    yield (
        f"\nMedians of {options.repeats} and the highest peak; CPU and memory are the client's. "
        "Each result had the source's row count and checksum.\n"
        f"PostgreSQL {server} on loopback with fsync on, DuckDB {duck.VERSION}; "
        f"{os.cpu_count()} cores and {memory:.0f} GiB, {platform.system()} on {platform.machine()}."
    )


def main() -> None:
    options = parse_options()
    for ending in (signal.SIGTERM, signal.SIGHUP):
        signal.signal(ending, signal.default_int_handler)
    try:
        with tempfile.TemporaryDirectory(prefix="pg_arrow-bench-", dir=options.scratch) as scratch:
            os.chmod(scratch, 0o711)
            results = list(run_cases(options, Path(scratch).resolve()))
    except (Failure, OSError) as failure:
        sys.exit(f"error: {failure}")
    except KeyboardInterrupt:
        sys.exit("interrupted")
    print("\n".join(report(options, results)))


if __name__ == "__main__":
    main()
