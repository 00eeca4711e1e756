"""A sync's first copy: in one go, and killed again and again."""

import shutil
import subprocess
import time
from collections.abc import Callable

from cases import Bench, Result, Target
from measure import Cost, Failure, Runs, alternate, measure, run

KILLS = 5
# The copy is slowed to take this long, so that the kills fall evenly over it at any size.
COPY_SECONDS = 30


def first_sync(bench: Bench) -> Result:
    bench.load(bench.rows)
    exported = bench.folder / "orders.parquet"

    def run_sync() -> Cost:
        if bench.lake.exists():
            run([bench.binary, "detach", bench.db.url, bench.lake])
            shutil.rmtree(bench.lake)
        return measure(bench.sync)

    def run_export() -> Cost:
        exported.unlink(missing_ok=True)
        return measure([bench.binary, "export", bench.db.url, exported, "-t", "orders"])

    runs = alternate(bench.repeats, {"pg_arrow sync": run_sync, "pg_arrow export": run_export})
    bench.check_lake()
    return Result(f"a first `sync` of {bench.rows:,} orders", runs, [])


def rows_read(bench: Bench) -> int:
    """A session reports what it has read when it ends."""
    while bench.db.sql("SELECT count(*) FROM pg_stat_activity WHERE application_name = 'pg_arrow'") != "0":
        time.sleep(0.05)
    read = "SELECT seq_tup_read + idx_tup_fetch FROM pg_stat_user_tables WHERE relname = 'orders'"
    return int(bench.db.sql(read))


def killed_copy(bench: Bench) -> Result:
    bench.load(bench.rows)
    rate = int(bench.db.sql("SELECT pg_table_size('orders')")) // COPY_SECONDS
    before = rows_read(bench)
    for _ in range(KILLS):
        slowed = [*bench.sync, f"--max-rate={rate // 1000}kB"]
        with subprocess.Popen(slowed, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL) as sync:
            time.sleep(COPY_SECONDS / (KILLS + 2))
            if sync.poll() is not None:
                raise Failure("the sync ended before it could be killed")
            sync.kill()
    last_run = Runs("pg_arrow, its last run", [measure(bench.sync)])
    times = (rows_read(bench) - before) / bench.rows
    bench.check_lake()
    target = Target("at most 1.3 times the table is read", f"{times:.2f} times", times <= 1.3)
    return Result(f"a copy of {bench.rows:,} orders, killed {KILLS} times", [last_run], [target])


CASES: dict[str, Callable[[Bench], Result]] = {"first-sync": first_sync, "killed-copy": killed_copy}
