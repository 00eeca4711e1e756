"""What is measured while `sync --follow` runs under a steady load: freshness, memory and CPU."""

import os
import re
import signal
import statistics
import subprocess
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from datetime import datetime
from pathlib import Path

import pyarrow.parquet
from cases import Bench, Result, Target
from deltalake import DeltaTable
from measure import Command, Failure, run, say

RATE = 1000
SECONDS = 60

# As in oltp.sql: an insert, an update of a recent row, and an update of any.
ORDER = r"""
\set old random(1, :rows)
BEGIN;
INSERT INTO orders SELECT made.* FROM nextval('next_order') AS id, make_orders(id, id) AS made;
UPDATE orders SET status = 'packed' WHERE id = (SELECT currval('next_order') - 100);
UPDATE orders SET amount = amount + 1 WHERE id = :old;
COMMIT;
"""

SPREAD = r"""
\set table random(1, 500)
\set id random(1, 2000)
INSERT INTO t:table VALUES (:id, 0, now(), 'new') ON CONFLICT (id) DO UPDATE SET n = t:table.n + 1;
"""


class Running:
    """A process in the background, and what Linux says that it costs."""

    def __init__(self, process: "subprocess.Popen[bytes]", log: Path) -> None:
        self.process, self.log = process, log

    def said(self) -> str:
        if self.process.poll() is not None:
            raise Failure(f"{self.process.args!r} has ended\n{self.log.read_text()}")
        return self.log.read_text()

    def megabytes(self, field: str) -> float:
        status = Path(f"/proc/{self.process.pid}/status").read_text()
        return int(status.split(f"{field}:")[1].split()[0]) * 1024 / 1e6

    def cpu(self) -> float:
        fields = Path(f"/proc/{self.process.pid}/stat").read_text().rsplit(")", 1)[1].split()
        return (int(fields[11]) + int(fields[12])) / os.sysconf("SC_CLK_TCK")


@contextmanager
def background(command: Command, log: Path) -> Iterator[Running]:
    with (
        open(log, "wb") as errors,
        subprocess.Popen(command, stdin=subprocess.DEVNULL, stdout=subprocess.PIPE, stderr=errors) as process,
    ):
        try:
            yield Running(process, log)
        finally:
            process.send_signal(signal.SIGCONT)
            process.terminate()
            process.wait()


@contextmanager
def follower(bench: Bench, *options: str) -> Iterator[Running]:
    """Ends with `verify`, so that no figure comes from a lake that is wrong."""
    run(bench.sync)
    os.sync()
    with background([*bench.sync, "--follow", *options], bench.folder / "sync.log") as running:
        time.sleep(2)
        yield running
    run([bench.binary, "verify", bench.db.url, bench.lake])


def prepare_orders(bench: Bench) -> None:
    bench.load(bench.rows)
    bench.db.sql(f"CREATE SEQUENCE next_order START {bench.rows + 1}")


def load(bench: Bench, script: str, seconds: int) -> float:
    """Returns the transactions a second that the server achieved."""
    file = bench.folder / "load.sql"
    file.write_text(script)
    pace = [f"--rate={RATE}", f"--time={seconds}", "--client=8", "--no-vacuum", f"--define=rows={bench.rows}"]
    mode = "simple" if script is SPREAD else "prepared"
    report = run([bench.db.programs / "pgbench", *pace, f"--protocol={mode}", "--file", file, bench.db.url])
    rate = float(report.split("tps = ")[1].split()[0])
    if rate < 0.97 * RATE:
        raise Failure(f"the server reached only {rate:.0f} of {RATE} transactions a second")
    return rate


@contextmanager
def repeating(work: Callable[[], None], pause: float) -> Iterator[None]:
    ended = threading.Event()

    def repeat() -> None:
        while not ended.wait(pause):
            work()

    thread = threading.Thread(target=repeat)
    thread.start()
    try:
        yield
    finally:
        ended.set()
        thread.join()


def latencies(bench: Bench, found: list[float], median: float | None, p99: float) -> list[Target]:
    """Each transaction must have been seen once."""
    expected = int(bench.db.sql(f"SELECT count(*) FROM orders WHERE id > {bench.rows}"))
    if len(found) != expected:
        raise Failure(f"{len(found)} transactions were seen, of {expected}")
    cuts = statistics.quantiles(found, n=100)
    limits = [("median", cuts[49], median), ("p99", cuts[98], p99)]
    say(
        f"  median {cuts[49] * 1000:.0f} ms, p99 {cuts[98] * 1000:.0f} ms, at most {max(found) * 1000:.0f} ms"
    )
    return [
        Target(f"{name} under {most * 1000:.0f} ms", f"{value * 1000:.0f} ms", value < most)
        for name, value, most in limits
        if most
    ]


def feed(bench: Bench) -> Result:
    prepare_orders(bench)
    found: list[float] = []
    insert = re.compile(rb'"_op":"I".*"_commit_time":"([^"]+)"')
    with follower(bench) as sync:
        start = bench.db.sql("SELECT pg_current_wal_flush_lsn()")
        command: Command = [bench.binary, "changes", bench.lake, "-", "--follow", "--format=jsonl"]
        with background([*command, "--from", start], bench.folder / "changes.log") as consumer:

            def read() -> None:
                for line in consumer.process.stdout or []:
                    if match := insert.search(line):
                        found.append(time.time() - datetime.fromisoformat(match[1].decode()).timestamp())

            reader = threading.Thread(target=read)
            reader.start()
            load(bench, ORDER, SECONDS)
            time.sleep(2)
            say(f"  CPU: {sync.cpu() / SECONDS:.0%} for sync, {consumer.cpu() / SECONDS:.0%} for changes")
            consumer.process.terminate()
            reader.join()
    return Result("commit to `changes --follow`", [], latencies(bench, found, 0.015, 0.25))


def delta(bench: Bench) -> Result:
    """The reader asks delta-rs for the table's new files, and reads the rows that were inserted."""
    prepare_orders(bench)
    found: list[float] = []
    with follower(bench, "--interval=200ms") as sync:
        table = DeltaTable(bench.lake / "public" / "orders")
        known, last = set(table.file_uris()), bench.lake / "public" / "orders" / "_delta_log"

        def look() -> None:
            if not (last / f"{table.version() + 1:020}.json").exists():
                return
            table.update_incremental()
            for file in set(table.file_uris()) - known:
                known.add(file)
                if "/changes/" in file:
                    rows = pyarrow.parquet.ParquetFile(file).read(columns=["_op", "_commit_time"])
                    times = zip(rows["_op"].to_pylist(), rows[1].cast("int64").to_pylist(), strict=True)
                    now = time.time()
                    found.extend(now - micros / 1e6 for op, micros in times if op == "I")

        with repeating(look, 0.01):
            load(bench, ORDER, SECONDS)
            time.sleep(3)
        say(f"  CPU: {sync.cpu() / SECONDS:.0%} for sync")
    return Result("commit to a Delta reader, `--interval 200ms`", [], latencies(bench, found, None, 1))


def memory(bench: Bench) -> Result:
    prepare_orders(bench)
    samples: list[float] = []
    with follower(bench) as sync:
        with repeating(lambda: samples.append(sync.megabytes("VmRSS")), 1):
            load(bench, ORDER, bench.minutes * 60)
        peak = sync.megabytes("VmHWM")
    sixth = len(samples) // 6
    means = [statistics.mean(samples[part * sixth :][:sixth]) for part in range(6)]
    say(f"  MB in each sixth: {', '.join(f'{mean:.0f}' for mean in means)}")
    flat = Target(
        "flat: the last sixth within 10% or 10 MB of the second",
        f"{means[1]:.0f} to {means[5]:.0f} MB, peak {peak:.0f} MB",
        means[5] - means[1] <= max(10, means[1] / 10),
    )
    return Result(f"memory over {bench.minutes} minutes", [], [flat])


def tables(bench: Bench) -> Result:
    create = "CREATE TABLE t%s (id int PRIMARY KEY, n int, at timestamptz, note text)"
    fill = "INSERT INTO t%s SELECT generate_series(1, 1000), 0, now(), ''old''"
    loop = f"EXECUTE format('{create}', n); EXECUTE format('{fill}', n);"
    bench.db.sql(f"DO $$ BEGIN FOR n IN 1..500 LOOP {loop} END LOOP; END $$; ANALYZE")
    with follower(bench) as sync:
        before = sync.cpu()
        time.sleep(SECONDS / 2)
        idle = (sync.cpu() - before) / (SECONDS / 2)
        load(bench, SPREAD, 3 * SECONDS)
        peak = sync.megabytes("VmHWM")
        say(f"  CPU: {(sync.cpu() - before) / 3 / SECONDS:.0%}; {sync.said().count('committed')} commits")
    targets = [
        Target("idle, under 1% of a core", f"{idle:.2%}", idle < 0.01),
        Target("three minutes of load on all, under 300 MB", f"{peak:.0f} MB", peak < 300),
    ]
    return Result("following 500 tables", [], targets)


def backlog(bench: Bench) -> Result:
    """The follower is paused while an hour's transactions are made at full speed, and wakes under load."""
    count = 3600 * RATE
    bench.db.sql("ALTER SYSTEM SET wal_sender_timeout = 0")
    bench.db.sql("SELECT pg_reload_conf()")
    bench.db.sql("CREATE TABLE events (id bigserial PRIMARY KEY, at timestamptz DEFAULT now(), note text)")
    insert = "INSERT INTO events (note) VALUES (md5(random()::text));"
    with follower(bench) as sync:
        sync.process.send_signal(signal.SIGSTOP)
        loop = f"DO $$ BEGIN FOR n IN 1..{count} LOOP {insert} COMMIT; END LOOP; END $$"
        bench.db.psql("--command=SET synchronous_commit = off", "--command", loop, "--command=CHECKPOINT")
        woken, back = time.time(), list[float]()
        sync.process.send_signal(signal.SIGCONT)

        def look() -> None:
            status = subprocess.run([bench.binary, "status", bench.lake, "--max-lag=7s"], capture_output=True)
            back.extend([time.time() - woken] if status.returncode == 0 and not back else [])

        with repeating(look, 1):
            while not back and time.time() - woken < 900:
                load(bench, insert, 10)
        ways = re.findall("catching up in bulk|following the stream", sync.said())
        peak = sync.megabytes("VmHWM")
    switched = ways == ["catching up in bulk", "following the stream"] and bool(back)
    found = (
        f"fresh again after {back[0]:.0f} s, {peak:.0f} MB" if switched else ", ".join(ways) or "no switch"
    )
    return Result(f"a backlog of {count:,} transactions", [], [Target("in bulk, and back", found, switched)])


CASES: dict[str, Callable[[Bench], Result]] = {
    "feed": feed,
    "delta": delta,
    "tables": tables,
    "backlog": backlog,
    "memory": memory,
}
