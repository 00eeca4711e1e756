"""Reading the WAL, beside pg_waldump."""

import json
from collections.abc import Callable

from cases import Bench, Result, faster
from measure import Command, Failure, alternate, measure, run


def stats(bench: Bench) -> Result:
    db = bench.db
    bench.load(bench.rows)
    db.sql("SELECT pg_create_physical_replication_slot('keep', true)")
    start = db.sql("SELECT pg_current_wal_flush_lsn()")
    db.psql("--file", bench.workloads / "bulk.sql", "--command=CHECKPOINT")
    end, data = db.sql("SELECT pg_current_wal_flush_lsn()"), db.sql("SHOW data_directory")
    our_command: Command = [bench.binary, "wal", data, "--stats", "--json", "--from", start, "--to", end]
    peer_command: Command = [db.programs / "pg_waldump", "--stats", "-p", data, "-s", start, "-e", end]

    # This also brings the segments into memory for both.
    total = json.loads(run(our_command))["total"]
    found = [total["count"], total["record_bytes"], total["image_bytes"]]
    expected = [int(word) for word in run(peer_command).splitlines()[-1].split() if word.isdigit()][:3]
    if found != expected:
        raise Failure(f"records, their bytes and their images' are {found}, but pg_waldump has {expected}")

    ours, peer = alternate(
        bench.repeats, {"pg_arrow": lambda: measure(our_command), "pg_waldump": lambda: measure(peer_command)}
    )
    work = f"`wal --stats` of {found[0]:,} records, {(found[1] + found[2]) / 1e6:,.0f} MB"
    return Result(work, [ours, peer], [faster(ours, peer, 1)])


CASES: dict[str, Callable[[Bench], Result]] = {"wal": stats}
