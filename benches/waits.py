"""How long the application waits behind a copy, while a migration runs every five seconds."""

import signal
import subprocess
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor, wait
from pathlib import Path

import duckdb
from cases import Bench, Result, Target
from following import background
from measure import Command, Failure, run, say

MIGRATION_SECONDS = 5
# The first migration comes early, so that a short copy meets one too.
FIRST_MIGRATION_SECONDS = 0.5
STATEMENTS_PER_SECOND = 50

APPLICATION = r"""
\set id random(1, :rows)
UPDATE events SET n = n + 1 WHERE id = :id;
"""


def load(bench: Bench) -> int:
    rows = 4 * bench.rows
    bench.db.sql(f"CREATE TABLE events AS SELECT id, 0 AS n, now() AS at FROM generate_series(1, {rows}) id")
    bench.db.sql("ALTER TABLE events ADD PRIMARY KEY (id)")
    bench.db.sql("VACUUM (FREEZE, ANALYZE) events")
    bench.db.sql("CHECKPOINT")
    return rows


def migrate(bench: Bench, name: str) -> float:
    """Adds a column, and gives the seconds that the statement took."""
    printed = bench.db.psql("--command=\\timing on", f"--command=ALTER TABLE events ADD {name} int")
    return float(printed.split("Time: ")[1].split()[0]) / 1000


def longest_wait(bench: Bench, rows: int, label: str, command: Command) -> Target:
    """Runs the command beside the application and the migrations, and finds their slowest statement."""
    logs = bench.folder / label
    logs.mkdir()
    script = logs / "application.sql"
    script.write_text(APPLICATION)
    pgbench: Command = [
        bench.db.programs / "pgbench",
        *["--no-vacuum", f"--file={script}", f"--define=rows={rows}", f"--rate={STATEMENTS_PER_SECOND}"],
        *["--log", f"--log-prefix={logs / 'latency'}", "--time=3600", bench.db.url],
    ]
    waits: list[float] = []
    with background(pgbench, logs / "pgbench.log") as application, ThreadPoolExecutor(1) as pool:
        copy = pool.submit(run, command)
        pause = FIRST_MIGRATION_SECONDS
        while not waits or not copy.done():
            wait([copy], pause)
            waits.append(migrate(bench, f"{label}_{len(waits)}"))
            pause = MIGRATION_SECONDS
        copy.result()
        application.said()
        end_pgbench(application.process)
    latencies = [latency for log in logs.glob("latency*") for latency in read_latencies(log)]
    if not latencies:
        raise Failure("the application has run no statement")
    say(f"  {label}: {len(waits)} migrations and {len(latencies)} updates")
    longest = max(waits + latencies)
    return Target(f"under 1 s behind `{label}`", f"{longest:.2f} s", longest < 1)


def end_pgbench(process: "subprocess.Popen[bytes]") -> None:
    """Its alarm ends the run as its time limit would, with the log written out."""
    process.send_signal(signal.SIGALRM)
    process.wait()


def read_latencies(log: Path) -> list[float]:
    return [int(line.split()[2]) / 1e6 for line in log.read_text().splitlines()]


def check_count(file: Path, rows: int) -> None:
    found = duckdb.execute("SELECT count(*), sum(id) FROM read_parquet(?)", [str(file)]).fetchone()
    if found != (rows, rows * (rows + 1) // 2):
        raise Failure(f"{file} does not have each of the {rows} rows once: {found}")


def waits(bench: Bench) -> Result:
    rows = load(bench)
    file = bench.folder / "events.parquet"
    targets = [longest_wait(bench, rows, "export", [bench.binary, "export", bench.db.url, file])]
    check_count(file, rows)
    targets.append(longest_wait(bench, rows, "sync", bench.sync))
    run(bench.sync)
    run([bench.binary, "export", bench.lake, file])
    check_count(file, rows)
    work = f"the longest wait behind a copy of {rows:,} rows, with a migration every {MIGRATION_SECONDS} s"
    return Result(work, [], targets)


CASES: dict[str, Callable[[Bench], Result]] = {"waits": waits}
