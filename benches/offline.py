"""Tables and changes from pages and WAL, beside the ways through a server."""

import os
import shutil
import sys
import time
from collections.abc import Callable

import duck
from cases import Bench, Result, faster, smaller
from cluster import resume
from measure import HERE, Command, Cost, Failure, alternate, measure, run

MEGABYTES = 500


def export(bench: Bench) -> Result:
    bench.load(bench.rows)
    db, backup = bench.db, bench.folder / "backup"
    our_file, peer_file = bench.folder / "pg_arrow.parquet", bench.folder / "duckdb.parquet"
    run([db.programs / "pg_basebackup", "--dbname", db.url, "--pgdata", backup, "--checkpoint=fast"])

    def run_ours() -> Cost:
        our_file.unlink(missing_ok=True)
        return measure([bench.binary, "export", backup, our_file, "-t", "orders"])

    def run_peer() -> Cost:
        peer_file.unlink(missing_ok=True)
        return measure([sys.executable, "-B", HERE / "duck.py", db.url, peer_file], times_itself=True)

    ours, peer = alternate(bench.repeats, {"pg_arrow": run_ours, "DuckDB": run_peer})
    duck.check_equal(db.url, "read_parquet", our_file)
    work = f"`export` of {bench.rows:,} orders from a backup"
    return Result(work, [ours, peer], [faster(ours, peer, 2), smaller(ours, MEGABYTES)])


def changes(bench: Bench) -> Result:
    bench.load(bench.rows)
    db, archive, file = bench.db, bench.folder / "archive", bench.folder / "changes.parquet"
    run([bench.binary, "archive", db.url, archive])
    run(bench.sync)
    start, publications = (
        db.sql("SELECT pg_current_wal_flush_lsn()"),
        db.sql("SELECT pubname FROM pg_publication"),
    )
    db.sql("SELECT pg_create_logical_replication_slot('peer', 'pgoutput')")
    db.psql("--file", bench.workloads / "bulk.sql", "--command=CHECKPOINT")
    run([bench.binary, "archive", db.url, archive, "--base-wal=1TB"])
    options = (
        f"'proto_version', '1', 'binary', 'true', 'publication_names', '{','.join(publications.split())}'"
    )
    decode = f"SELECT count(*) FROM pg_logical_slot_peek_binary_changes('peer', NULL, NULL, {options})"

    def run_ours() -> Cost:
        file.unlink(missing_ok=True)
        return measure([bench.binary, "changes", archive, file, "-t", "orders", "--from", start])

    def run_peer() -> Cost:
        return measure([db.programs / "psql", "-XAtq", db.url, "--command", decode])

    ours, peer = alternate(bench.repeats, {"pg_arrow": run_ours, "pgoutput, counted in SQL": run_peer})
    slots = bench.folder / "slot.parquet"
    run(bench.sync)
    run([bench.binary, "changes", bench.lake, slots, "-t", "orders", "--from", start])
    with duck.connect() as connection:
        found, expected = (
            connection.sql(f"SELECT count(*), sum(hash(row)) FROM {duck.literal(path)} row").fetchone()
            for path in (file, slots)
        )
    if found != expected:
        raise Failure(f"the changes have the count and checksum {found}, but the slot's have {expected}")
    work = f"`changes` of bulk.sql on {bench.rows:,} orders from an archive"
    return Result(work, [ours, peer], [faster(ours, peer, 2), smaller(ours, MEGABYTES)])


def one_of_ten(bench: Bench) -> Result:
    rows = bench.rows // 10
    bench.load(rows)
    db, archive, restored = bench.db, bench.folder / "archive", bench.folder / "restored"
    our_file, peer_file = bench.folder / "pg_arrow.parquet", bench.folder / "restored.parquet"
    others = [f"orders_{number}" for number in range(9)]
    for table in others:
        db.sql(f"CREATE TABLE {table} (LIKE orders INCLUDING ALL); INSERT INTO {table} TABLE orders")
    run([bench.binary, "archive", db.url, archive])
    for table in ["orders", *others]:
        db.sql(f"UPDATE {table} SET amount = amount + 1 WHERE id % 10 = 0")
    point = db.sql("SELECT pg_current_wal_flush_lsn()")
    db.sql(f"TRUNCATE {others[0]}")
    run([bench.binary, "archive", db.url, archive, "--base-wal=1TB"])

    def run_ours() -> Cost:
        our_file.unlink(missing_ok=True)
        return measure([bench.binary, "export", archive, our_file, "-t", "orders", "--at", point])

    def run_peer() -> Cost:
        """A copy that is thrown away, so neither the restore nor the server waits for the disk."""
        shutil.rmtree(restored, ignore_errors=True)
        peer_file.unlink(missing_ok=True)
        restored.mkdir()
        owner = os.stat(db.sql("SHOW data_directory"))
        os.chown(restored, owner.st_uid, owner.st_gid)
        restoring = measure([bench.binary, "restore", archive, restored, "--at", point, "--no-sync"])
        started = time.perf_counter()
        with resume(db.programs, restored, "-c fsync=off") as copy:
            recovering = time.perf_counter() - started
            command: Command = [bench.binary, "export", copy.url, peer_file, "-t", "orders"]
            exporting = measure(command)
        peak = max(restoring.peak_bytes, exporting.peak_bytes)
        return Cost(restoring.wall + recovering + exporting.wall, restoring.cpu + exporting.cpu, peak)

    ours, peer = alternate(bench.repeats, {"pg_arrow": run_ours, "restore, recovery and export": run_peer})
    for file in (our_file, peer_file):
        duck.check_equal(db.url, "read_parquet", file)
    work = f"`export --at` of one of ten tables of {rows:,} orders"
    return Result(work, [ours, peer], [faster(ours, peer, 3), smaller(ours, MEGABYTES)])


CASES: dict[str, Callable[[Bench], Result]] = {"pages": export, "decoding": changes, "one-of-ten": one_of_ten}
