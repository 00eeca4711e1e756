"""More tables than the server's lock table has room for, beside an application that must not notice."""

import json
import subprocess
from collections.abc import Callable

from cases import Bench, Result, Target
from measure import Command, Cost, Failure, Runs, measure, run, say

MOST_TABLES = 15_000
ROWS_FOR_EACH_TABLE = 100

CREATE = """
DO $$ BEGIN FOR n IN 1..{tables} LOOP
    EXECUTE format('CREATE TABLE t%1$s (id int PRIMARY KEY, n int); INSERT INTO t%1$s VALUES (1, 0)', n);
    COMMIT;
END LOOP; END $$
"""

# It changes no row, so that the second sync is an idle one. Its locks need room in the shared lock table.
APPLICATION = r"""
\set table random(1, :tables)
BEGIN;
LOCK TABLE t:table IN SHARE MODE;
SELECT * FROM t:table;
COMMIT;
"""


def many_tables(bench: Bench) -> Result:
    db, tables = bench.db, max(1, min(MOST_TABLES, bench.rows // ROWS_FOR_EACH_TABLE))
    db.psql("--command=SET synchronous_commit = off", "--command", CREATE.format(tables=tables))
    script = bench.folder / "application.sql"
    script.write_text(APPLICATION)
    pace = ["--rate=50", "--time=3600", "--no-vacuum", f"--define=tables={tables}"]
    # A statement that waits for a second fails, and so ends pgbench.
    url = f"{db.url}&options=-clock_timeout%3D1s"
    commands: dict[str, Command] = {
        "first `sync`": bench.sync,
        "idle `sync`": bench.sync,
        "`detach`": [bench.binary, "detach", db.url, bench.lake],
    }
    costs: dict[str, Cost] = {}
    with subprocess.Popen(
        [db.programs / "pgbench", *pace, "--file", script, url],
        stdout=subprocess.DEVNULL,
        stderr=subprocess.PIPE,
        text=True,
    ) as application:
        try:
            for name, command in commands.items():
                costs[name] = measure(command)
                say(f"  {name}: {costs[name].wall:.2f} s, {costs[name].cpu:.2f} s CPU")
        finally:
            has_failed = application.poll() is not None
            application.terminate()
        errors = application.communicate()[1]

    status = json.loads(run([bench.binary, "status", bench.lake, "--json"]))
    if [table["rows"] for table in status["tables"]] != [1] * tables:
        raise Failure("the lake does not have the row of each table")
    if db.sql("SELECT (SELECT count(*) FROM pg_publication) + count(*) FROM pg_replication_slots") != "0":
        raise Failure("detach has left a slot or a publication")
    found = errors.strip().splitlines()[0] if has_failed else "none"
    target = Target("no error of the application, and no wait of 1 s", found, not has_failed)
    runs = [Runs(name, [cost]) for name, cost in costs.items()]
    return Result(f"{tables:,} tables under default settings", runs, [target])


CASES: dict[str, Callable[[Bench], Result]] = {"many-tables": many_tables}
