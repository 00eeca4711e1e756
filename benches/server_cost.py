"""What a follower and a catch-up cost the server: its CPU, and its temporary files."""

import os
import re
import subprocess
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

from cases import SLOT, Bench, Result, Target
from following import SECONDS, follower
from measure import Command, Failure, run, say

PGBENCH_RATE = 2000

# 250 kB of text that compresses tenfold: each piece comes ten times in a row.
DOCUMENT = "SELECT string_agg(repeat(md5(n::text), 10), '') FROM generate_series(1, 781) AS n"


def seconds(bench: Bench) -> int:
    """A minute at full size."""
    return max(10, min(SECONDS, SECONDS * bench.rows // 5_000_000))


def prepare_pgbench(bench: Bench) -> None:
    scale = max(4, bench.rows // 500_000)
    run([bench.db.programs / "pgbench", "--initialize", "--quiet", f"--scale={scale}", bench.db.url])


@contextmanager
def pgbench(bench: Bench, duration: int) -> Iterator[list[float]]:
    """Runs its built-in transactions beside the block. Afterwards the list has the rate that it reached."""
    pace = [f"--rate={PGBENCH_RATE}", f"--time={duration}", "--client=8", "--no-vacuum"]
    command: Command = [bench.db.programs / "pgbench", *pace, bench.db.url]
    reached: list[float] = []
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as process:
        yield reached
        report = process.communicate()[0]
    reached.append(float(report.split("tps = ")[1].split()[0]))


def data_directory(bench: Bench) -> Path:
    return Path(bench.db.sql("SHOW data_directory"))


def family_cpu(parent: int) -> float:
    """The seconds of a process and its children, with those that have ended."""
    ticks = 0
    for process in Path("/proc").glob("[0-9]*"):
        try:
            fields = (process / "stat").read_text().rsplit(")", 1)[1].split()
        except OSError:
            continue
        if parent in (int(process.name), int(fields[1])):
            ticks += sum(map(int, fields[11:15]))
    return ticks / os.sysconf("SC_CLK_TCK")


def cpu(bench: Bench) -> Result:
    """Both parts are from one run, since two runs differ by more than a follower adds."""
    prepare_pgbench(bench)
    postmaster = int((data_directory(bench) / "postmaster.pid").read_text().split()[0])
    backends = "SELECT pid FROM pg_stat_activity WHERE application_name = 'pgbench'"
    with follower(bench), pgbench(bench, seconds(bench) + 4) as reached:
        time.sleep(2)
        clients = [int(pid) for pid in bench.db.sql(backends).split()]
        server_before, own_before = family_cpu(postmaster), sum(map(family_cpu, clients))
        time.sleep(seconds(bench))
        server, own = family_cpu(postmaster) - server_before, sum(map(family_cpu, clients)) - own_before
    say(f"  {server:.2f} s of the server's CPU, {own:.2f} s of that in pgbench's sessions")
    share = (server - own) / own
    targets = [
        Target("all else on the server under 8% of the application's", f"{share:.1%}", share < 0.08),
        Target(
            f"{PGBENCH_RATE:,} transactions a second", f"{reached[0]:,.0f}", reached[0] > 0.95 * PGBENCH_RATE
        ),
    ]
    return Result("the server's CPU under pgbench and a follower", [], targets)


def temp_files(bench: Bench) -> Result:
    """Narrow rows come first, and then one-row transactions of a document. The role has the least rights."""
    db, count = bench.db, max(1, bench.rows * 8000 // 5_000_000)
    db.sql("ALTER SYSTEM SET log_temp_files = 0")
    db.sql(
        "SELECT pg_reload_conf(); CREATE TABLE documents (id serial PRIMARY KEY, body text);"
        "CREATE PUBLICATION documents FOR TABLE documents;"
        "CREATE ROLE reader LOGIN REPLICATION; GRANT SELECT ON documents TO reader"
    )
    url = db.url.replace("postgres@", "reader@")
    sync: Command = [bench.binary, "sync", url, bench.lake, "--slot", SLOT, "--publication=documents"]
    run(sync)
    db.sql("INSERT INTO documents (body) SELECT md5(n::text) FROM generate_series(1, 100000) AS n")
    loop = f"FOR n IN 1..{count} LOOP INSERT INTO documents (body) VALUES (document); COMMIT; END LOOP"
    db.sql(f"DO $$ DECLARE document text := ({DOCUMENT}); BEGIN {loop}; END $$")
    log = data_directory(bench) / "log"
    logged = len(log.read_text())
    run(sync)
    sizes = re.findall(r"temporary file: .* size (\d+)", log.read_text()[logged:])
    if not sizes:
        raise Failure("the server has logged no temporary file")
    run([bench.binary, "verify", db.url, bench.lake])
    largest = max(map(int, sizes)) / 1e6
    target = Target("under 512 MB", f"{largest:.0f} MB", largest < 512)
    return Result(f"the server's temporary files for {count:,} documents of 250 kB", [], [target])


CASES: dict[str, Callable[[Bench], Result]] = {"server-cpu": cpu, "temp-files": temp_files}
