"""`pg_arrow.read`."""

import logging
import pickle
import sys
from datetime import date
from decimal import Decimal
from pathlib import Path

import pg_arrow
from support import FOLDER, MORE, SERVER, SESSIONS, interrupt, raises, run, sql, wait_for


def every_library_takes_the_rows():
    import duckdb
    import pandas as pd
    import polars as pl
    import pyarrow as pa
    import pyarrow.parquet as pq

    expected = sql("SELECT count(*), sum(total) FROM orders")
    sources = [SERVER, Path(MORE[0]), pg_arrow.Source(MORE[1]), *MORE[2:]]
    for name, source in zip(["server", "lake", "archive", "backup", "running"], sources, strict=True):
        rows = pg_arrow.read(source, "orders")
        allocated = pa.total_allocated_bytes()
        table = pa.table(rows)
        assert pa.total_allocated_bytes() - allocated < table.nbytes / 10
        assert pa.schema(rows) == pa.schema(rows.schema) == table.schema
        pq.write_table(table, f"{FOLDER}/{name}.parquet")
        for frame in [pl.DataFrame(rows), pd.DataFrame.from_arrow(rows), pl.concat(map(pl.DataFrame, rows))]:
            assert f"{len(frame)}|{frame['total'].sum()}" == expected
        assert "{}|{}".format(*duckdb.sql("SELECT count(*), sum(total) FROM rows").fetchone()) == expected
        assert sum(pa.record_batch(batch).num_rows for batch in rows) == table.num_rows

        some = pg_arrow.read(source, "orders", columns=["total", "id"], cast={"numeric": "float64"})
        assert pa.schema(some).types == [pa.float64(), pa.int32()]


def no_other_package_is_needed_and_nothing_is_held_until_rows_are_asked_for():
    rows = pg_arrow.read(SERVER, "orders")
    assert (rows.table, rows.schema.names) == ("public.orders", ["id", "status", "total"])
    sql("SET lock_timeout = '10s'; TRUNCATE orders; INSERT INTO orders VALUES (1)")
    assert sum(batch.num_rows for batch in rows) == 1
    assert not {"pyarrow", "numpy", "polars", "pandas", "pyspark"} & set(sys.modules)

    sql("CREATE VIEW endless AS SELECT generate_series(1, 1e15::int8) AS n")
    for _ in pg_arrow.read(SERVER, "endless"):
        break
    wait_for(f"SELECT count(*) = 0 {SESSIONS}")

    import pyarrow as pa

    with pa.RecordBatchReader.from_stream(pg_arrow.read(SERVER, "endless")) as reader:
        assert reader.read_next_batch()["n"][0].as_py() == 1
    wait_for(f"SELECT count(*) = 0 {SESSIONS}")


def a_query_is_read_as_export_gives_it():
    import pyarrow as pa

    query = "SELECT id % 3 AS bucket, count(*), sum(total)::numeric(12, 2) FROM orders GROUP BY 1 ORDER BY 1"
    rows = pg_arrow.read(SERVER, query=query)
    found = "\n".join("|".join(map(str, row.values())) for row in pa.table(rows).to_pylist())
    assert (rows.table, found) == ("query", sql(query))
    some = pg_arrow.read(SERVER, query=query, columns=["sum"], cast={"query.sum": "float64"})
    assert pa.schema(some).types == [pa.float64()]

    with raises(pg_arrow.UsageError, "--query cannot be used with --table"):
        pg_arrow.read(SERVER, "orders", query=query)
    with raises(pg_arrow.UsageError, "a table or a query"):
        pg_arrow.read(SERVER)
    with raises(pg_arrow.UsageError, "--query is for a server"):
        pg_arrow.read(FOLDER, query=query)
    with raises(pg_arrow.Error, "orders"):
        pg_arrow.read(SERVER, query=query, exclude_column="orders.status")
    with raises(pg_arrow.ServerError, "read-only"):
        sql("CREATE SEQUENCE numbers")
        pg_arrow.read(SERVER, query="SELECT nextval('numbers')")


def assignments_together_have_every_row_once():
    """Does what Spark's driver and executors do."""
    import pyarrow as pa
    from pg_arrow import _native
    from pg_arrow._batch import Batch
    from pg_arrow._requests import ReadRequest, as_options
    from pg_arrow._rows import drain
    from pg_arrow._waiting import Meter

    expected = sorted(map(int, sql("SELECT id FROM sparse").split()))
    lake, archive, backup, running = MORE
    for source, most, count in [
        (SERVER, 2, 2),
        (lake, 9, 1),
        (archive, None, 3),
        (backup, 2, 2),
        (running, 9, 1),
    ]:
        request = ReadRequest(pg_arrow.Source(source), as_options(table="sparse"), ["id"], rescued=False)
        planner = Meter(False)
        plan = planner.wait(_native.plan(request, most, 60, planner.watch))
        found = []
        for assignment in plan.assignments:
            meter = Meter(False)
            reader = meter.wait(_native.read_assignment(request, assignment, meter.watch))
            found += [
                n for batch in drain(reader, meter) for n in pa.record_batch(Batch(batch))["id"].to_pylist()
            ]
        assert (len(plan.assignments), sorted(found)) == (count, expected), source


def rescued_values_are_logged_and_a_late_one_fails_no_read():
    import pyarrow as pa

    said = []
    handler = logging.Handler(logging.WARNING)
    handler.emit = lambda record: said.append(record.getMessage())
    logging.getLogger("pg_arrow").addHandler(handler)

    def was_said(*words):
        found = [message for message in said if all(word in message for word in words)]
        assert len(found) == 1, said

    sql("CREATE TABLE small (id int PRIMARY KEY, fee numeric(5,2), total numeric)")
    sql("INSERT INTO small VALUES (1, 1, 0.0000000001)")
    rows = pg_arrow.read(SERVER, "small")
    assert pa.table(rows).schema.types == [pa.int32(), pa.decimal128(5, 2), pa.decimal128(38, 10)]
    assert not said
    # Each pass has the schema of the first, whatever has become of the values.
    sql("UPDATE small SET total = 1")
    assert pa.table(rows)["total"].to_pylist() == [1]
    sql("UPDATE small SET fee = 'NaN'")
    assert pa.table(pg_arrow.read(SERVER, "small"))["_rescued"].to_pylist() == ['{"fee":"NaN"}']
    was_said("fee", "small", "NaN")

    sql("INSERT INTO large VALUES ('', 0.00000000051, 'infinity')")
    table = pa.table(pg_arrow.read(SERVER, "large", columns=["filler", "until"], jobs=1))
    assert (table.column_names, len(table), table["until"][-1].as_py()) == (
        ["filler", "until"],
        20001,
        date.max,
    )
    was_said("until", "infinity", "`rescued`")
    last = pa.table(pg_arrow.read(SERVER, "large", columns=["filler", "total"], jobs=1)).to_pylist()[-1]
    assert last == {"filler": "", "total": Decimal("0.000000001"), "_rescued": '{"total":"0.00000000051"}'}
    was_said("total", "0.00000000051")

    slot = sql("SELECT current_database()")
    list(pg_arrow.changes(SERVER, "small", slot=slot))
    sql("INSERT INTO small VALUES (2, 1, 0.00000000072)")
    changes = pa.table(pg_arrow.changes(SERVER, "small", slot=slot))
    assert changes["total"].to_pylist() == [Decimal("0.000000001")]
    was_said("total", "small", "0.00000000072")


def errors_are_typed_and_never_pass_for_the_end():
    import duckdb
    import polars as pl
    import pyarrow as pa

    with raises(pg_arrow.RefusedError, "Did you mean"):
        pg_arrow.read(SERVER, "order")
    with raises(pg_arrow.UsageError, "only its present rows"):
        pg_arrow.read(SERVER, "orders", at="1h ago")
    with raises(pg_arrow.UsageError, "empty"):
        pg_arrow.read(SERVER, "orders", columns=[])
    with raises(TypeError, "the table must be a str"):
        pg_arrow.read(SERVER, ["orders"])
    assert pg_arrow.read("postgresql+psycopg://" + SERVER.split("://")[1], "orders").table == "public.orders"
    with raises(pg_arrow.Error, "too long"):
        pg_arrow.read("x" * 5000, "orders")
    with raises(ConnectionError):
        pg_arrow.read(f"host={FOLDER}", "orders")

    sql("CREATE VIEW failing AS SELECT repeat('x', 1000) AS x, 1 / (40000 - generate_series(1, 50000)) AS n")
    rows = pg_arrow.read(SERVER, "failing")
    try:
        list(rows)
    except pg_arrow.ServerError as error:
        assert pickle.loads(pickle.dumps(error)).sqlstate == "22012"
    else:
        raise AssertionError
    for consume in [pa.table, pl.DataFrame, lambda rows: duckdb.sql("SELECT sum(n) FROM rows").fetchall()]:
        with raises(BaseException, "division by zero"):
            consume(rows)

    rows = pg_arrow.read(SERVER, "orders")
    sql("ALTER TABLE orders ALTER id TYPE int8")
    with raises(pa.ArrowException, "columns have changed"):
        pa.table(rows)


def other_threads_run_and_ctrl_c_ends_a_wait():
    import duckdb
    import polars as pl
    import pyarrow as pa

    sql("CREATE VIEW slow AS SELECT 1 AS n")
    rows = pg_arrow.read(SERVER, "slow")
    sql("CREATE OR REPLACE VIEW slow AS SELECT 1 AS n FROM pg_sleep(600)")
    for consume in [list, pa.table, pl.DataFrame, lambda rows: pg_arrow.read(SERVER, rows.table)]:
        interrupt(f"SELECT count(*) > 0 {SESSIONS} AND wait_event = 'PgSleep'", consume, rows)
        wait_for(f"SELECT count(*) = 0 {SESSIONS}")
        assert sys.gettrace() is None

    # DuckDB's threads read on after that, and Python must still be able to exit.
    sql("CREATE OR REPLACE VIEW slow AS SELECT 1 + 0 * generate_series(1, 2000000000) AS n")
    copying = "SELECT count(*) > 0 FROM pg_stat_progress_copy WHERE datname = current_database()"
    try:
        interrupt(copying, lambda rows: duckdb.sql("SELECT sum(n) FROM rows").fetchall(), rows)
    except RuntimeError as error:
        assert str(error) == "Query interrupted", error


def progress_shows_in_a_notebook():
    from jupyter_client.manager import start_new_kernel

    sql("CREATE VIEW slow AS SELECT 1 AS n FROM pg_sleep(1.5)")
    manager, client = start_new_kernel(
        env={"PYTHONPATH": str(Path(pg_arrow.__file__).parents[1]), "HOME": FOLDER}
    )
    shown = []
    try:
        code = f"import pg_arrow; rows = pg_arrow.read({SERVER!r}, 'slow')"
        reply = client.execute_interactive(code, output_hook=lambda message: shown.append(message["content"]))
    finally:
        manager.shutdown_kernel(now=True)
    assert reply["content"]["status"] == "ok", reply
    bars = [content["data"]["text/html"] for content in shown if "data" in content]
    assert "<progress" in bars[0] and "reading public.slow" in bars[0] and bars[-1] == "", bars


run(globals())
