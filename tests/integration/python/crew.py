"""`pg_arrow.sync(spark=…)`, with a scheduler that does its worst. The real one is in `on_spark.py`."""

import pickle
import threading
from concurrent.futures import ThreadPoolExecutor

import pg_arrow
from support import FOLDER, MORE, SERVER, raises, run, sql, wait_for

SEATS = """SELECT count(*) FROM pg_locks JOIN pg_database ON oid = database
           WHERE locktype = 'advisory' AND classid = 1885823349 AND datname = current_database()"""


class Scheduler:
    """Has as much of a SparkSession as a sync uses. `attempts` gives the result of one task."""

    def __init__(self, attempts):
        self.sparkContext, self.attempts, self.tasks = self, attempts, []

    def parallelize(self, items, _):
        self.items = items
        return self

    def map(self, work):
        self.work = pickle.loads(pickle.dumps(work))
        return self

    def collect(self):
        self.tasks += [(self.work, item) for item in self.items]
        with ThreadPoolExecutor(len(self.items)) as pool:
            return list(pool.map(lambda item: self.attempts(self.work, item), self.items))


def tasks_that_are_doubled_or_late_change_nothing():
    def thrice(work, item):
        with ThreadPoolExecutor(3) as pool:
            return list(pool.map(work, [item] * 3))[1]

    def watch():
        while not done.is_set():
            seats.append(int(sql(SEATS)))

    done, seats, spark = threading.Event(), [], Scheduler(thrice)
    threading.Thread(target=watch).start()
    try:
        report = pg_arrow.sync(SERVER, MORE[0], spark=spark, jobs=2)
    finally:
        done.set()
    assert (len(spark.tasks), report.rows_copied, max(seats)) == (2, 40000, 2), (
        len(spark.tasks),
        report,
        seats,
    )
    work, item = spark.tasks[0]
    with raises(pg_arrow.RefusedError, "has ended"):
        work(item)


def a_job_that_fails_leaves_nothing():
    def lost(work, item):
        work(item)
        raise RuntimeError("the executor is lost")

    # The copier or the engine may be the first to notice.
    for _ in range(4):
        try:
            pg_arrow.sync(SERVER, f"{FOLDER}/lake", spark=Scheduler(lost))
        except RuntimeError as error:
            assert "no slot or publication is left" in error.__notes__[0], error.__notes__
        else:
            raise AssertionError("the sync has not failed")
    # The server drops a temporary slot only as its session ends.
    wait_for("SELECT count(*) = 0 FROM pg_replication_slots WHERE database = current_database()")


def a_migration_that_waits_does_not_stall_the_executors():
    def behind_it(work, item):
        if not spark.tasks[1:]:
            sql("SET lock_timeout = '30s'; ALTER TABLE orders ADD note text DEFAULT 'n'")
        return work(item)

    spark = Scheduler(behind_it)
    pg_arrow.sync(SERVER, MORE[0], "orders", spark=spark, jobs=1)
    pg_arrow.sync(SERVER, MORE[0])


run(globals())
