"""Whether a lake's costs follow the changes, and not its size, its age or its number of tables."""

import itertools
import json
import math
import shutil
import tempfile
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path

import duck
import s3
from cases import Bench, Result, Target, smaller
from measure import Command, Cost, Runs, alternate, measure, run, say

COMMITS = 5000
# One transaction: a new order, and changes to two others.
SMALL_COMMITS = """
DO $$ BEGIN FOR n IN {first}..{last} LOOP
    INSERT INTO {table} SELECT * FROM make_orders({rows} + n, {rows} + n);
    UPDATE {table} SET amount = amount + 1 WHERE id IN (1 + n * 7919 % {rows}, 1 + n * 104729 % {rows});
    COMMIT;
END LOOP; END $$
"""


def slower(what: str, ours: Runs, base: Runs, factor: float) -> Target:
    ratio = ours.wall / base.wall
    found = f"{ratio:.2f} times ({ours.wall:.3f} s, {base.wall:.3f} s)"
    return Target(f"{what} at most {factor} times as slow as {base.program}", found, ratio <= factor)


def syncing(bench: Bench, table: str) -> Command:
    return [bench.binary, "sync", bench.db.url, bench.folder / table, "-t", table]


def moved(counter: str, command: Command) -> int:
    """The bytes that a command reads from files and sockets (`rchar`), or writes to disks (`write_bytes`)."""

    def count() -> int:
        return int(dict(line.split(": ") for line in Path("/proc/self/io").read_text().splitlines())[counter])

    before = count()
    run(command)
    return count() - before


def scattered(bench: Bench) -> Result:
    db, sizes, turns = bench.db, {"large": 2 * bench.rows, "small": bench.rows // 5}, itertools.count()
    bench.load(0)
    for table, rows in sizes.items():
        db.sql(f"CREATE TABLE {table} AS SELECT * FROM make_orders(1, {rows})")
        db.psql("-c", f"ALTER TABLE {table} ADD PRIMARY KEY (token)", "-c", f"VACUUM FREEZE {table}")
    db.sql("CHECKPOINT")
    for table in sizes:
        run(syncing(bench, table))

    def change(table: str) -> Command:
        token = f"md5((1 + n * {sizes[table] // 1000} + {next(turns)})::text)::uuid"
        tokens = f"ARRAY(SELECT {token} FROM generate_series(0, 999) n)"
        db.sql(f"UPDATE {table} SET amount = amount + 1 WHERE token = ANY ({tokens})")
        return syncing(bench, table)

    def turn(table: str) -> Cost:
        return measure(change(table))

    large, small = alternate(
        bench.repeats, {f"{rows:,} rows": partial(turn, table) for table, rows in sizes.items()}
    )
    cache, files = (
        bench.folder / "large/_pg_arrow/keys",
        duck.literal(bench.folder / "large/*/*/base/*.parquet"),
    )
    shutil.rmtree(cache)
    cold = Runs("the larger, with no cache", [turn("large")])
    shutil.rmtree(cache)
    # The second run reads all that the first does, its new cache included, but for the lake's files.
    read = moved("rchar", change("large")) - moved("rchar", change("large"))
    sums = "sum(total_compressed_size) FILTER (path_in_schema = 'token'), sum(total_compressed_size)"
    ((keys, whole),) = duck.connect().sql(f"SELECT {sums} FROM parquet_metadata({files})").fetchall()
    for table in sizes:
        run([bench.binary, "verify", db.url, bench.folder / table])
    found = f"{read / 1e6:.0f} MB; the key column has {keys / 1e6:.0f} MB of {whole / 1e6:.0f}"
    targets = [
        slower(large.program, large, small, 2),
        smaller(Runs(large.program, large.costs + cold.costs), 300),
        Target("with no cache, reads key columns only", found, read < keys + (whole - keys) / 4),
    ]
    return Result("`sync` of 1,000 scattered changes, uuid keys", [large, small, cold], targets)


def scan(source: str) -> Cost:
    with duck.connect("delta") as connection:
        columns = "id, customer_id, token, status, amount, weight, gift, due, created_at, note, attributes"
        wall, cpu = time.perf_counter(), time.process_time()
        connection.sql(f"SELECT count(*), sum(hash({columns})) FROM {source}").fetchall()
        return Cost(time.perf_counter() - wall, time.process_time() - cpu, 0)


def commits(bench: Bench) -> Result:
    # With the key index and the runs of a sort in memory, only the lake is written to a disk.
    with tempfile.TemporaryDirectory(dir="/dev/shm") as states:
        return commits_with_states_in(Path(states), bench)


def commits_with_states_in(states: Path, bench: Bench) -> Result:
    db, rows, lake, repeats = bench.db, bench.rows // 5, bench.folder / "orders", 3 * bench.repeats
    bench.load(rows)
    db.sql("CREATE TABLE few (LIKE orders INCLUDING ALL); INSERT INTO few TABLE orders")

    def commit(table: str, first: int, last: int) -> int:
        db.sql(SMALL_COMMITS.format(table=table, first=first, last=last, rows=rows))
        start = time.perf_counter()
        written = moved("write_bytes", [*syncing(bench, table), "--batch-rows=1"])
        say(f"  commits {first} to {last}: {time.perf_counter() - start:.1f} s, {written / 1e6:.1f} MB")
        return written

    for table in ("orders", "few"):
        run([*syncing(bench, table), "--state-dir", states / table])
    commit("few", 1, 10)
    ends = [0, COMMITS // 4, COMMITS // 2, COMMITS]
    written = list(itertools.accumulate(commit("orders", a + 1, b) for a, b in itertools.pairwise(ends)))
    run(syncing(bench, "few"))

    def both(command: Callable[[str], Command]) -> list[Runs]:
        tables = {f"after {COMMITS:,}": "orders", "after 10": "few"}
        return alternate(repeats, {name: partial(measure, command(table)) for name, table in tables.items()})

    status = both(lambda table: [bench.binary, "status", bench.folder / table])
    idle = both(partial(syncing, bench))
    files = json.loads(run([bench.binary, "status", lake, "--json"]))["tables"][0]["files"]

    out = bench.folder / "export.parquet"
    listed = json.loads(run([bench.binary, "log", lake, "--transactions", "--json"]))
    points = {f"at {at + 1}": f"xid:{listed[at]['xid']}" for at in (0, 1295, 2596, 3897, COMMITS - 2)}
    export: Command = [bench.binary, "export", lake, out]
    exports = {name: partial(measure, [*export, "--at", point]) for name, point in points.items()}
    exports["the newest"] = partial(measure, export)
    *older, newest = alternate(bench.repeats, exports)
    sources = {
        "the lake": f"delta_scan({duck.literal(lake / 'public/orders')})",
        "a fresh export": duck.literal(out),
    }
    on_lake, on_export = alternate(repeats, {name: partial(scan, source) for name, source in sources.items()})
    duck.check_equal(db.url, "delta_scan", lake / "public/orders")

    growth, allowed = written[-1] / written[0], 4 * math.log(COMMITS) / math.log(COMMITS // 4)
    sizes = ", ".join(
        f"{size / 1e6:.0f} MB after {end:,}" for size, end in zip(written, ends[1:], strict=True)
    )
    targets = [
        slower("`status`", status[0], status[1], 2),
        slower("an empty `sync`", idle[0], idle[1], 2),
        Target("under 100 live files", str(files), files < 100),
        slower("DuckDB", on_lake, on_export, 1.5),
        Target(
            f"bytes written grow at most {allowed:.2f} times",
            f"{growth:.2f} times: {sizes}",
            growth <= allowed,
        ),
        slower("the slowest `export --at`", max(older, key=lambda runs: runs.wall), newest, 1.5),
    ]
    return Result(f"{COMMITS:,} small commits to {rows:,} orders", [], targets)


def requests(bench: Bench) -> Result:
    db, counts = bench.db, []
    with s3.serve(bench.weed, bench.folder / "s3") as bucket:
        for tables in (10, 500):
            schema = f"s{tables}"
            create = (
                f"CREATE TABLE {schema}.t{n} (id int PRIMARY KEY); INSERT INTO {schema}.t{n} VALUES (0)"
                for n in range(tables)
            )
            db.sql(";".join([f"CREATE SCHEMA {schema}", *create]))
            lake = f"{bucket.url}/{schema}"
            sync: Command = [*bucket.env, bench.binary, "sync", db.url, lake, "-t", f"{schema}.*"]
            for turn in range(1, 4):
                db.sql(f"UPDATE {schema}.t0 SET id = {turn}")
                bucket.requests = 0
                run(sync)
            counts.append(bucket.requests)
            run([*bucket.env, bench.binary, "verify", db.url, lake])
    # Each run checks eight tables by chance, which among ten mostly include the one that has changed.
    found = f"{counts[1]} for the whole run, and {counts[0]} among 10"
    target = Target("requests do not grow with the tables", found, counts[1] <= counts[0] + 8)
    return Result("a commit to one of 500 tables, in S3", [], [target])


CASES: dict[str, Callable[[Bench], Result]] = {
    "scattered": scattered,
    "commits": commits,
    "requests": requests,
}
