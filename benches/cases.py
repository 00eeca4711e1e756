"""The work that is measured, and the target that each piece must reach."""

import shutil
import sys
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path

import dataframes
import duck
from cluster import Database
from measure import HERE, Command, Cost, Failure, Runs, alternate, measure, run, say

SLOT = "bench"


@dataclass(frozen=True)
class Bench:
    """What a case is given: an empty database and an empty folder among the rest."""

    binary: Path
    package: Path | None
    weed: Path
    workloads: Path
    rows: int
    repeats: int
    minutes: int
    db: Database
    folder: Path

    @property
    def lake(self) -> Path:
        return self.folder / "lake"

    @property
    def sync(self) -> Command:
        return [self.binary, "sync", self.db.url, self.lake, "--slot", SLOT]

    def load(self, rows: int) -> None:
        self.db.psql(f"--set=rows={rows}", "--file", self.workloads / "orders.sql", "--command=CHECKPOINT")

    def check_lake(self) -> None:
        duck.check_equal(self.db.url, "delta_scan", self.lake / "public" / "orders")


@dataclass(frozen=True)
class Target:
    wanted: str
    found: str
    met: bool


@dataclass(frozen=True)
class Result:
    work: str
    runs: list[Runs]
    targets: list[Target]


def faster(ours: Runs, peer: Runs, factor: float) -> Target:
    ratio = peer.wall / ours.wall
    return Target(f"at least {factor} times as fast as {peer.program}", f"{ratio:.2f} times", ratio >= factor)


def smaller(ours: Runs, megabytes: int) -> Target:
    return Target(f"under {megabytes} MB", f"{ours.megabytes:.0f} MB", ours.megabytes < megabytes)


def export(bench: Bench) -> Result:
    bench.load(bench.rows)
    our_file, peer_file = bench.folder / "pg_arrow.parquet", bench.folder / "duckdb.parquet"

    def run_ours() -> Cost:
        our_file.unlink(missing_ok=True)
        return measure([bench.binary, "export", bench.db.url, our_file, "-t", "orders"])

    def run_peer() -> Cost:
        peer_file.unlink(missing_ok=True)
        return measure([sys.executable, "-B", HERE / "duck.py", bench.db.url, peer_file], times_itself=True)

    ours, peer = alternate(bench.repeats, {"pg_arrow": run_ours, "DuckDB": run_peer})
    duck.check_equal(bench.db.url, "read_parquet", our_file)
    for file in (our_file, peer_file):
        say(f"  {file.name} has {file.stat().st_size / 1e6:.1f} MB")
    work = f"`export` of {bench.rows:,} orders"
    return Result(work, [ours, peer], [faster(ours, peer, 1.1), smaller(ours, 200)])


def python(bench: Bench) -> Result:
    if bench.package is None:
        raise Failure("the case python needs --package; without --binary, scripts/bench builds one")
    bench.load(bench.rows)
    program: Command = [
        "/usr/bin/env",
        f"PYTHONPATH={bench.package}",
        f"ROWS={bench.rows}",
        sys.executable,
        "-B",
        HERE / "dataframes.py",
    ]

    def turn(name: str) -> Callable[[], Cost]:
        return lambda: measure([*program, name, bench.db.url], times_itself=True)

    names = ["pg_arrow", "pg_arrow, streaming", *dataframes.peers()]
    ours, streaming, *peers = alternate(bench.repeats, {name: turn(name) for name in names})
    run([*program, "pg_arrow", bench.db.url, bench.folder / "read.parquet"])
    duck.check_equal(bench.db.url, "read_parquet", bench.folder / "read.parquet")
    fastest, held = min(peers, key=lambda peer: peer.wall), smaller(streaming, 200)
    targets = [faster(ours, fastest, 1.3), replace(held, wanted=f"{held.wanted} when streaming")]
    return Result(f"`read` of {bench.rows:,} orders into pyarrow", [ours, streaming, *peers], targets)


def catch_up(bench: Bench, *workload: str | Path) -> list[Runs]:
    """Syncs, runs the workload once, and starts every turn from a copy of that first slot and lake."""
    db, saved_lake = bench.db, bench.folder / "saved"
    run(bench.sync)
    shutil.copytree(bench.lake, saved_lake)
    db.sql(f"SELECT pg_copy_logical_replication_slot('{SLOT}', 'saved')")
    db.psql(*workload, "--command=CHECKPOINT")
    end = db.sql("SELECT pg_current_wal_flush_lsn()")
    publications = db.sql("SELECT string_agg(pubname, ',') FROM pg_publication")

    def rewind_slot() -> None:
        db.sql("SELECT pg_terminate_backend(active_pid, 5000) FROM pg_replication_slots")
        db.sql(f"SELECT pg_drop_replication_slot('{SLOT}')")
        db.sql(f"SELECT pg_copy_logical_replication_slot('saved', '{SLOT}')")

    def run_ours() -> Cost:
        rewind_slot()
        shutil.rmtree(bench.lake)
        shutil.copytree(saved_lake, bench.lake)
        return measure(bench.sync)

    def run_peer() -> Cost:
        rewind_slot()
        stream = ["--dbname", db.url, "--slot", SLOT, "--start", "--endpos", end, "--no-loop"]
        plugin = ["-o", "proto_version=1", "-o", "binary=true", "-o", f"publication_names={publications}"]
        return measure([db.programs / "pg_recvlogical", *stream, *plugin, "--file=/dev/null"])

    runs = alternate(bench.repeats, {"pg_arrow": run_ours, "pg_recvlogical": run_peer})
    bench.check_lake()
    return runs


def workload(bench: Bench, file: str) -> Result:
    bench.load(bench.rows)
    ours, peer = catch_up(bench, "--file", bench.workloads / file)
    return Result(f"`sync` of {file} on {bench.rows:,} orders", [ours, peer], [faster(ours, peer, 2)])


def transaction(bench: Bench) -> Result:
    bench.load(0)
    ours, peer = catch_up(
        bench, "--command", f"INSERT INTO orders SELECT * FROM make_orders(1, {bench.rows})"
    )
    return Result(f"`sync` of one transaction of {bench.rows:,} rows", [ours, peer], [smaller(ours, 300)])


def idle(bench: Bench) -> Result:
    def data_files() -> set[Path]:
        return {*bench.lake.glob("*/*/base/**/*.parquet"), *bench.lake.glob("*/*/changes/**/*.parquet")}

    bench.load(bench.rows)
    run(bench.sync)
    before = data_files()
    (ours,) = alternate(bench.repeats, {"pg_arrow": lambda: measure(bench.sync)})
    new = data_files() - before
    bench.check_lake()
    targets = [
        Target("under 0.3 s", f"{ours.wall:.3f} s", ours.wall < 0.3),
        Target("no new data file", f"{len(new)} beside {len(before)} old", not new),
    ]
    return Result("`sync` with nothing new", [ours], targets)


def verify(bench: Bench) -> Result:
    bench.load(bench.rows)
    run(bench.sync)
    file = bench.folder / "orders.parquet"

    def run_export() -> Cost:
        file.unlink(missing_ok=True)
        return measure([bench.binary, "export", bench.db.url, file])

    def run_verify() -> Cost:
        return measure([bench.binary, "verify", bench.db.url, bench.lake])

    ours, peer = alternate(bench.repeats, {"pg_arrow": run_verify, "pg_arrow export": run_export})
    bench.check_lake()
    ratio = ours.wall / peer.wall
    targets = [
        Target("at most twice the time of `export`", f"{ratio:.2f} times", ratio <= 2),
        smaller(ours, 200),
    ]
    return Result(f"`verify` of {bench.rows:,} orders", [ours, peer], targets)


CASES: dict[str, Callable[[Bench], Result]] = {
    "export": export,
    "python": python,
    "bulk": lambda bench: workload(bench, "bulk.sql"),
    "oltp": lambda bench: workload(bench, "oltp.sql"),
    "transaction": transaction,
    "idle": idle,
    "verify": verify,
}
