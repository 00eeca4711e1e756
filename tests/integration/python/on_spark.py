"""The package on a Spark of two executor processes."""

import os
import signal
import sys
import threading
import time
from pathlib import Path

import pg_arrow
from pyspark.sql import SparkSession
from pyspark.sql.functions import spark_partition_id
from support import FOLDER, MORE, SERVER, SESSIONS, raises, run, sql, wait_for

LAKE = MORE[0]
# A reader is active only for a moment at a time, and otherwise idle in its transaction.
COPYING = f"{SESSIONS} AND query LIKE '%COPY (%' AND state <> 'idle'"

os.environ.update(PYSPARK_PYTHON=sys.executable, SPARK_LOCAL_IP="127.0.0.1", SPARK_LOCAL_HOSTNAME="127.0.0.1")
settings = {
    "spark.ui.enabled": "false",
    "spark.ui.showConsoleProgress": "false",
    "spark.local.dir": FOLDER,
    "spark.sql.shuffle.partitions": "2",
    "spark.sql.session.timeZone": "UTC",
}
spark = SparkSession.builder.master("local-cluster[2,1,1024]").config(map=settings).getOrCreate()


def executors():
    """Those of this Spark, whose id is in their command line."""
    mine = spark.sparkContext.applicationId.encode()
    for process in Path("/proc").glob("[0-9]*"):
        try:
            command = (process / "cmdline").read_bytes()
        except OSError:
            continue
        if b"CoarseGrainedExecutorBackend" in command and mine in command:
            yield int(process.name)


def kill_one_midway():
    """Gives a list that has the victim once it has been killed."""
    while len(list(executors())) < 2:
        time.sleep(0.1)
    spark.sparkContext.parallelize(range(2), 2).barrier().mapPartitions(list).collect()
    victims = []

    def kill():
        wait_for(f"SELECT count(*) >= 2 {COPYING}")
        victims.append(next(executors()))
        os.kill(victims[0], signal.SIGKILL)

    threading.Thread(target=kill, daemon=True).start()
    return victims


def summary(frame):
    return "|".join(map(str, frame.selectExpr("count(*)", "count(DISTINCT id)", "sum(total)").first()))


def expected():
    return sql("SELECT count(*), count(DISTINCT id), sum(total) FROM orders")


def load(source, **options):
    return spark.read.format("pg_arrow").options(**{"table": "orders", **options}).load(source)


def executors_copy_and_read_through_the_loss_of_one():
    victims = kill_one_midway()
    report = pg_arrow.sync(SERVER, LAKE, spark=spark, jobs=2)
    assert victims and report.rows_copied == int(sql("SELECT count(*) FROM orders"))

    before, frame = expected(), load(SERVER, connections=2)
    victims = kill_one_midway()
    assert summary(frame) == before
    assert victims
    sql("DELETE FROM orders WHERE id % 3 = 0")
    assert summary(frame) == before
    assert frame.select(spark_partition_id()).distinct().count() == 2

    pg_arrow.sync(SERVER, LAKE)
    assert (summary(load(LAKE)), summary(load(LAKE, at=report.position))) == (expected(), before)
    assert load(LAKE, columns="id").select(spark_partition_id()).distinct().count() > 1

    sql("CREATE VIEW few AS SELECT * FROM orders WHERE id < 3")
    view = load(SERVER, table="few")
    assert summary(view) == "2|2|3.00"
    sql("SET lock_timeout = '5s'; CLUSTER orders USING orders_pkey")
    for stale in [frame, view]:
        with raises(Exception, "has been altered"):
            summary(stale)
    sql("CREATE TABLE own AS SELECT 1 AS id, 'mine' AS _rescued")
    assert load(SERVER, table="own").first().asDict() == {"id": 1, "_rescued": "mine"}
    with raises(Exception, "no option tabel"):
        load(LAKE, tabel="orders")


def executors_share_an_archive_and_one_runs_a_query():
    frame = load(MORE[0])
    assert summary(frame) == expected()
    assert frame.select(spark_partition_id()).distinct().count() > 1
    query = "SELECT id, total FROM orders WHERE id < 3"
    assert summary(spark.read.format("pg_arrow").option("query", query).load(SERVER)) == "2|2|3.00"


def a_stream_gives_each_change_once_across_restarts():
    def stream(write):
        changes = spark.readStream.format("pg_arrow").options(table="orders", changes=True).load(LAKE)
        query = write(changes.writeStream.option("checkpointLocation", f"{FOLDER}/checkpoint")).start()
        try:
            query.processAllAvailable()
        finally:
            query.stop()

    def to_files(writer):
        return writer.format("parquet").option("path", f"{FOLDER}/out")

    def failing(writer):
        return writer.foreachBatch(lambda *_: 1 / 0)

    pg_arrow.sync(SERVER, LAKE)
    stream(to_files)
    sql("UPDATE orders SET total = 0 WHERE id <= 10")
    pg_arrow.sync(SERVER, LAKE)
    with raises(Exception, "division by zero"):
        stream(failing)
    sql("DELETE FROM orders WHERE id <= 3; ALTER TABLE orders ADD note text")
    pg_arrow.sync(SERVER, LAKE)
    stream(to_files)
    stream(to_files)
    counts = spark.read.parquet(f"{FOLDER}/out").groupBy("_op").count().collect()
    assert dict(map(tuple, counts)) == {"R": 20000, "U": 10, "D": 3}, counts

    sql(
        """CREATE TABLE kinds AS SELECT 1::int2 AS small, 1.5::numeric AS free, 'NaN'::numeric(4, 1) AS odd,
               '2026-01-02 03:04:05+01'::timestamptz AS instant, '2026-01-02 03:04'::timestamp AS wall,
               '1 day'::interval AS span, ARRAY[1, NULL] AS grid, int4range(1, 3) AS reach,
               '\\x00'::bytea AS raw, gen_random_uuid() AS id, '{}'::jsonb AS doc, '12:00'::time AS noon"""
    )
    texts = load(SERVER, table="kinds").selectExpr(
        "small", "string(instant)", "string(wall)", "grid", "_rescued"
    )
    assert list(texts.first()) == [
        1,
        "2026-01-02 02:04:05",
        "2026-01-02 03:04:00",
        [1, None],
        '{"odd":"NaN"}',
    ]
    sql("CREATE TABLE totals AS SELECT unnest('{999.99,1500,0.000000000001}'::numeric[]) AS total")
    totals = load(SERVER, table="totals")
    assert totals.dtypes == [("total", "decimal(38,12)")]
    assert str(totals.selectExpr("sum(total)").first()[0]) == sql("SELECT sum(total) FROM totals")


try:
    run(globals())
finally:
    spark.stop()
