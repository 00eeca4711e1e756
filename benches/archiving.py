"""The archive: how fast a base is taken, and what a synchronous commit costs."""

import os
import shutil
import statistics
import subprocess
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

import s3
from cases import Bench, Result, Target, faster, smaller
from measure import Command, Cost, Failure, alternate, measure, run, say

NAME = "pg_arrow_archive"
# Of ballast, in which a row of a kilobyte takes an eighth of a page.
ROWS_PER_MEGABYTE = 854


def base(bench: Bench) -> Result:
    bench.load(bench.rows)
    db, archive, backup = bench.db, bench.folder / "archive", bench.folder / "backup"
    # Otherwise the first turn would have the segment in which the load ended.
    db.psql("--command=SELECT pg_switch_wal()", "--command=CHECKPOINT")

    def run_ours() -> Cost:
        shutil.rmtree(archive, ignore_errors=True)
        cost = measure([bench.binary, "archive", db.url, archive])
        run([bench.binary, "detach", db.url, archive])
        return cost

    def run_peer() -> Cost:
        shutil.rmtree(backup, ignore_errors=True)
        options = ["--format=tar", "--compress=client-zstd:1", "--checkpoint=fast"]
        return measure([db.programs / "pg_basebackup", "--dbname", db.url, "--pgdata", backup, *options])

    ours, peer = alternate(bench.repeats, {"pg_arrow": run_ours, "pg_basebackup": run_peer})
    run([bench.binary, "verify", archive])
    work = f"`archive` of a server with {bench.rows:,} orders"
    return Result(work, [ours, peer], [faster(ours, peer, 1), smaller(ours, 200)])


@contextmanager
def standing_by(bench: Bench, command: Command) -> Iterator[None]:
    """Runs a receiver of WAL, for which commits then wait."""
    environment = {name: value for name, value in os.environ.items() if not name.startswith("PG")}
    log = bench.folder / "receiver.log"
    with log.open("w") as messages, subprocess.Popen(command, env=environment, stderr=messages) as receiver:
        try:
            while bench.db.sql("SELECT count(*) FROM pg_stat_replication WHERE sync_state = 'sync'") != "1":
                if receiver.poll() is not None:
                    raise Failure(f"{' '.join(map(str, command))} has ended\n{log.read_text()}")
                bench.db.sql("CHECKPOINT")
                time.sleep(0.1)
            yield
        finally:
            receiver.terminate()


def latency(bench: Bench, command: Command, commits: int) -> float:
    """The median for one client that inserts a row at a time, in milliseconds."""
    script, logs = bench.folder / "commit.sql", bench.folder / "latencies"
    script.write_text("SET synchronous_commit = on \\; INSERT INTO commits DEFAULT VALUES;\n")
    logs.mkdir()
    with standing_by(bench, command):
        os.sync()
        options = ["--no-vacuum", f"--transactions={commits}", "--log", f"--log-prefix={logs}/log"]
        run([bench.db.programs / "pgbench", *options, "--file", script, bench.db.url])
    lines = [line for log in logs.iterdir() for line in log.read_text().splitlines()]
    shutil.rmtree(logs)
    return statistics.median(int(line.split()[2]) for line in lines) / 1000


def grow(bench: Bench, megabytes: int) -> None:
    has = int(bench.db.sql("SELECT pg_database_size(current_database())")) // 1_000_000
    rows = max(megabytes - has, 0) * ROWS_PER_MEGABYTE
    bench.db.sql(f"INSERT INTO ballast SELECT repeat(md5(i::text), 32) FROM generate_series(1, {rows}) i")
    bench.db.sql("CHECKPOINT")


def synchronous(bench: Bench) -> Result:
    db, archive, segments = bench.db, bench.folder / "archive", bench.folder / "segments"
    db.sql("CREATE TABLE commits (id serial PRIMARY KEY); CREATE TABLE ballast (body text)")
    # Only the commits that are measured wait.
    for setting in ("synchronous_commit = local", f"synchronous_standby_names = '{NAME}'"):
        db.sql(f"ALTER SYSTEM SET {setting}")
    db.sql("SELECT pg_reload_conf()")
    ours: Command = [bench.binary, "archive", db.url, archive]
    named = f"{db.url}&application_name={NAME}"
    peer: Command = [db.programs / "pg_receivewal", "--dbname", named, "--synchronous", "-D", segments]
    targets, medians = [], []
    # 5 GB with the default number of rows.
    for megabytes in (50, max(bench.rows // 1000, 50)):
        grow(bench, megabytes)
        run(ours)
        turns = []
        for _ in range(bench.repeats):
            segments.mkdir()
            turns.append((latency(bench, [*ours, "--follow"], 2000), latency(bench, peer, 2000)))
            say(f"  {megabytes} MB: pg_arrow {turns[-1][0]:.2f} ms, pg_receivewal {turns[-1][1]:.2f} ms")
            shutil.rmtree(segments)
        own, other = (statistics.median(column) for column in zip(*turns, strict=True))
        wanted = f"at {megabytes:,} MB, within 3 times pg_receivewal's {other:.2f} ms"
        targets.append(Target(wanted, f"{own:.2f} ms", own <= 3 * other))
        medians.append(own)
        run([bench.binary, "verify", archive])
        run([bench.binary, "detach", db.url, archive])
        shutil.rmtree(archive)
    growth = medians[1] / medians[0]
    targets.append(Target("the same at both sizes, within a quarter", f"{growth:.2f} times", growth <= 1.25))

    db.sql("DROP TABLE ballast")
    with s3.serve(bench.weed, bench.folder / "s3") as bucket:
        remote: Command = [*bucket.env, bench.binary, "archive", db.url, f"{bucket.url}/archive"]
        run(remote)
        bucket.delay = 0.05
        far = latency(bench, [*remote, "--follow"], 200)
        bucket.delay = 0
        run([*bucket.env, bench.binary, "verify", f"{bucket.url}/archive"])
    targets.append(Target("under 139 ms in S3, with 50 ms added to a request", f"{far:.0f} ms", far < 139))
    return Result("a synchronous commit, at the median", [], targets)


CASES: dict[str, Callable[[Bench], Result]] = {"base": base, "synchronous": synchronous}
