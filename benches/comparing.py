"""What a large table without a key costs a sync."""

from collections.abc import Callable

from cases import Bench, Result, Target
from measure import Command, Cost, Failure, alternate, measure, run


def keyless(bench: Bench) -> Result:
    db, rows = bench.db, 2 * bench.rows
    db.sql("CREATE TABLE marks (id serial PRIMARY KEY)")
    db.sql(f"CREATE TABLE pairs AS SELECT i AS a, i % 1000 AS b FROM generate_series(1, {rows}) i")
    db.sql("VACUUM pairs")
    other_lake = bench.folder / "without"
    without: Command = [bench.binary, "sync", db.url, other_lake, "-T", "pairs"]
    run(without)
    run(bench.sync)

    def after(statement: str, command: Command) -> Callable[[], Cost]:
        def turn() -> Cost:
            db.sql(statement)
            return measure(command)

        return turn

    # A transaction before each run, so that it takes the server's counters to rule a change out.
    mark = "INSERT INTO marks DEFAULT VALUES"
    turns = {"pg_arrow": after(mark, bench.sync), "pg_arrow without the table": after(mark, without)}
    ours, peer = alternate(bench.repeats, turns)
    update = "UPDATE pairs SET b = -1 WHERE ctid = '(0,1)'"
    (changed,) = alternate(1, {"pg_arrow, one row updated": after(update, bench.sync)})
    exported = bench.folder / "pairs.csv"
    run([bench.binary, "export", bench.lake, exported, "-t", "pairs"])
    with open(exported) as lines:
        found = sum(int(line.split(",")[1]) for line in lines if line[0].isdigit())
    if str(found) != db.sql("SELECT sum(b) FROM pairs"):
        raise Failure("the lake differs from the source")
    more = ours.wall - peer.wall
    target = Target("under 0.1 s more than without the table", f"{more:.3f} s more", more < 0.1)
    return Result(
        f"`sync` of an unchanged table of {rows:,} rows without a key", [ours, peer, changed], [target]
    )


CASES: dict[str, Callable[[Bench], Result]] = {"keyless": keyless}
