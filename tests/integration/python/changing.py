"""`pg_arrow.sync` and `pg_arrow.changes`."""

import subprocess
import sys
import threading
import time
from datetime import UTC, datetime, timedelta

import pg_arrow
from support import FOLDER, SERVER, interrupt, raises, run, sql

LAKE = f"{FOLDER}/lake"
SLOTS = "FROM pg_replication_slots WHERE database = current_database()"


def a_lake_is_synced_and_gives_its_changes():
    import deltalake
    import polars as pl
    import pyarrow as pa

    sql("CREATE TABLE items (id int PRIMARY KEY); CREATE TABLE log (line text) PARTITION BY LIST (line)")
    sql(
        "CREATE TABLE a PARTITION OF log DEFAULT; CREATE UNLOGGED TABLE b PARTITION OF log FOR VALUES IN ('')"
    )
    try:
        pg_arrow.sync(SERVER, LAKE, keep=timedelta(days=30), partition_by={"orders": "status"}, strict=True)
    except pg_arrow.IncompleteError as error:
        first, told = error.report, str(error)
    assert (first.base_lsn, first.rows_copied, first.left_out) == (None, 20000, ["public.log"])
    assert "public.log" in told
    assert deltalake.DeltaTable(f"{LAKE}/public/orders").count() == 20000
    with raises(pg_arrow.UsageError, "--kep"):
        pg_arrow.sync(SERVER, LAKE, kep="1d")

    between = datetime.now(UTC)
    sql("UPDATE orders SET status = 'paid' WHERE id = 1; DELETE FROM orders WHERE id = 2")
    sql("INSERT INTO items VALUES (1)")
    second = pg_arrow.sync(SERVER, LAKE, keyless="skip")
    changes = pg_arrow.changes(LAKE, "orders", start=first.position, before=True)
    assert pl.DataFrame(changes).select("id", "_op").rows() == [(1, "U"), (2, "D")]
    assert pa.table(changes)["_before"][0]["status"].as_py() == "new"
    assert changes.target_lsn == second.position
    changes.acknowledge()
    assert pa.table(changes).num_rows == 0
    net = pg_arrow.changes(LAKE, "orders", net=True)
    assert pa.table(net).num_rows == int(sql("SELECT count(*) FROM orders"))
    assert "total" not in pg_arrow.changes(LAKE, "orders", exclude_columns="orders.total").schema.names
    assert pa.table(pg_arrow.changes(LAKE, "orders", start=changes.target_lsn)).num_rows == 0
    assert pa.table(pg_arrow.changes(LAKE, "orders", end=between)).num_rows == 20000
    assert pa.table(pg_arrow.read(LAKE, "orders", at=between)).num_rows == 20000

    both = pg_arrow.changes(LAKE, start=between)
    assert [(delta.table, delta.num_rows, delta.continues) for delta in both] == [
        ("public.items", 1, True),
        ("public.orders", 2, False),
    ]
    with raises(pg_arrow.UsageError, "2 tables"):
        pa.table(both)


def a_slot_gives_changes_until_they_are_acknowledged():
    import duckdb
    import pyarrow as pa

    slot = sql("SELECT current_database()")
    pg_arrow.changes(SERVER, "orders", slot=slot).close()
    start = sql(f"SELECT confirmed_flush_lsn {SLOTS}")
    sql("DELETE FROM orders WHERE id = 1")
    changes = pg_arrow.changes(SERVER, "orders", slot=slot)
    assert duckdb.sql("SELECT id, _unchanged FROM changes").fetchall() == [(1, [])]
    assert pa.table(changes)["id"].to_pylist() == [1]
    assert sql(f"SELECT confirmed_flush_lsn, active {SLOTS}") == f"{start}|f"
    changes.acknowledge()
    assert sql(f"SELECT confirmed_flush_lsn {SLOTS}") == changes.target_lsn
    with raises(pg_arrow.GapError):
        pg_arrow.changes(SERVER, "orders", start=start, slot=slot)

    sql("UPDATE orders SET total = 0 WHERE id > 19000")
    reached = sql(f"SELECT confirmed_flush_lsn {SLOTS}")
    for connection in (duckdb.connect(), duckdb.connect(config={"threads": 1})):
        assert len(connection.sql("SELECT id FROM changes LIMIT 5").fetchall()) == 5
        with raises(pg_arrow.UsageError, "position"):
            changes.acknowledge()
    assert sql(f"SELECT confirmed_flush_lsn {SLOTS}") == reached
    assert duckdb.sql("SELECT count(id) FROM changes").fetchall() == [(1000,)]
    changes.acknowledge(changes.target_lsn)

    sql("DELETE FROM orders WHERE id = 2")
    sql("ALTER TABLE orders ADD note text; DELETE FROM orders WHERE id = 3")
    with raises(pa.ArrowException, "other columns", "Nothing is lost"):
        pa.table(changes)
    with raises(pg_arrow.UsageError, "not been read to its end"):
        changes.acknowledge()
    seen = []
    with pg_arrow.changes(SERVER, "orders", follow=True, slot=slot) as changes:
        for delta in changes:
            seen += [(row["id"], "note" in row) for row in pa.record_batch(delta).to_pylist()]
            changes.acknowledge()
            if len(seen) == 2:
                break
    assert seen == [(2, False), (3, True)]
    assert sql(f"SELECT confirmed_flush_lsn, active {SLOTS}") == f"{changes.target_lsn}|f"

    sql("DELETE FROM orders WHERE id = 4")
    sql("ALTER TABLE orders ALTER total TYPE numeric(8, 2) USING total * 2")
    for expected in ([4], []):
        changes, seen = pg_arrow.changes(SERVER, slot=slot), []
        with raises(pg_arrow.GapError, "public.orders", "rewritten"):
            for delta in changes:
                seen += pa.record_batch(delta)["id"].to_pylist()
                changes.acknowledge()
        assert seen == expected
    sql("DELETE FROM orders WHERE id = 5")
    changes = pg_arrow.changes(SERVER, slot=slot, accept_gap=changes.gaps[0]["until"])
    assert (pa.table(changes)["id"].to_pylist(), changes.gaps, changes.left_out) == ([5], [], [])

    sql("CREATE TABLE log (line text)")
    with raises(pg_arrow.IncompleteError, "public.log", "--keyless"):
        for delta in pg_arrow.changes(SERVER, ["orders", "lo*"], slot=slot):
            seen += pa.record_batch(delta)["id"].to_pylist()
    assert seen == [5]


def another_thread_can_acknowledge_and_end_a_follower():
    changes, seen = pg_arrow.changes(SERVER, "orders", follow=True, slot=sql("SELECT current_database()")), []
    follower = threading.Thread(target=lambda: seen.extend(delta.num_rows for delta in changes))
    follower.start()
    sql("DELETE FROM orders WHERE id = 1")
    while 1 not in seen:
        time.sleep(0.01)
    changes.acknowledge(reached := changes.target_lsn)
    changes.close()
    follower.join()
    assert sql(f"SELECT confirmed_flush_lsn, active {SLOTS}") == f"{reached}|f"


def ctrl_c_ends_following_with_a_last_commit():
    start = pg_arrow.sync(SERVER, LAKE).position

    def consume():
        sql("DELETE FROM orders WHERE id = 1")
        next(delta for delta in pg_arrow.changes(LAKE, "orders", start, follow=True) if delta.num_rows)
        sql("COMMENT ON TABLE orders IS 'seen'")

    threading.Thread(target=consume).start()
    seen = "SELECT obj_description('orders'::regclass) IS NOT NULL"
    interrupt(seen, lambda: pg_arrow.sync(SERVER, LAKE, follow=True, interval="1h"))
    assert sql(f"SELECT active {SLOTS}") == "f"
    assert pg_arrow.sync(SERVER, LAKE).changes == 0


def the_command_comes_with_the_package():
    def command(*arguments):
        return subprocess.run([sys.executable, "-m", "pg_arrow", *arguments], capture_output=True, text=True)

    assert command("--version").stdout == f"pg_arrow {pg_arrow.__version__}\n"
    assert command("export", SERVER, "-", "--format=csv", "--query=SELECT 1 AS one").stdout == "one\n1\n"
    failed = command("export", SERVER, "-", "--at=0/1")
    assert failed.returncode == 2 and "error: --at" in failed.stderr


run(globals())
