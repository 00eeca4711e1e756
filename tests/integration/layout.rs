//! `--partition-by` and `--deletes rewrite`.

use serde_json::{Value, json};

use crate::harness::*;

const EVENTS: &str = "
    CREATE TABLE t (id int PRIMARY KEY, at timestamptz, day date, kind text, flag boolean, big bigint, body text);
    INSERT INTO t SELECT n, '1969-12-30 12:00+00'::timestamptz + n * interval '1 hour', '1969-11-01'::date + 9 * n,
                         (ARRAY['a/b', 'é', '', NULL])[n % 4 + 1], n % 2 = 0, n % 3 - 1, incompressible(CASE n WHEN 1 THEN 9000 ELSE 9 END)
    FROM generate_series(1, 60) n;
    INSERT INTO t (id) VALUES (0)";

fn moves(round: u32) -> String {
    format!(
        "UPDATE t SET at = at + '1 day', day = day + 40, kind = kind || '.', flag = NOT flag, big = big - 1 WHERE id % 20 = {round};
         DELETE FROM t WHERE id = 30 + {round}; INSERT INTO t VALUES (100 + {round}, '2030-01-01', '2030-01-01', 'new', true, 7, '')"
    )
}

/// The live rows of each of the partitions that PyIceberg plans, read file by file.
fn partitions(lake: &Lake) -> Vec<Vec<String>> {
    let code = "from collections import Counter
from pyiceberg.io.pyarrow import ArrowScan
from pyiceberg.expressions import AlwaysTrue
t, rows = StaticTable.from_metadata(args[0]), Counter()
for task in t.scan().plan_files():
    value = task.file.partition[0]
    rows['NULL' if value is None else str(value).lower()] += len(ArrowScan(t.metadata, t.io, t.schema(), AlwaysTrue()).to_table([task]))
sorted([value, str(count)] for value, count in rows.items())";
    serde_json::from_value(python(code, &[&format!("{}/_iceberg", lake.table("t"))])).unwrap()
}

#[track_caller]
fn assert_partitioned(db: &Db, lake: &Lake, by: &str) {
    let mut expected =
        db.query(&format!("SELECT coalesce(({by})::text, 'NULL'), count(*) FROM t GROUP BY 1"));
    expected.sort();
    assert_eq!(partitions(lake), expected);
    lake.iceberg("t").assert_rows(&db.table("t"));
}

#[test]
fn rows_move_between_days_and_history_does_not_show_it() {
    let db = Db::new(EVENTS);
    let (lake, plain) = (Lake::new(&db), Lake::new(&db));
    lake.sync_with(&["--partition-by", "t=day(at)"]);
    plain.sync();
    let (from, mut history) = (plain.position(), Vec::new());
    for round in 0..10 {
        history.push((db.commit(&moves(round)), db.dump()));
        lake.sync();
    }
    plain.sync();
    let day = "(at AT TIME ZONE 'UTC')::date - '1970-01-01'";
    assert_partitioned(&db, &lake, day);
    assert_same_rows(&db, &lake, "t");
    let filter = "SELECT count(*), sum(id) FROM t WHERE \"at\" >= '1970-01-01 00:00:00+00' AND \"at\" < '1970-01-02 00:00:00+00'";
    for table in [lake.iceberg("t"), lake.delta("t")] {
        assert_eq!(table.query(Reader::DuckDb, filter), db.query(filter));
    }
    lake.command("compact", &[]).run().succeeds();
    assert_partitioned(&db, &lake, day);
    let status = lake.status()["tables"][0].take();
    assert_eq!(
        (&status["partition_by"], &status["files"]),
        (&json!("day(at)"), &json!(partitions(&lake).len()))
    );
    history.iter().for_each(|(xid, dump)| lake.dump_at(&format!("xid:{xid}")).assert_is(dump));
    let feed = |lake: &Lake| crate::compaction::feed(lake, &["--from", &from]);
    assert_eq!(feed(&lake), feed(&plain));
    pg_arrow(&["verify", &db.url(), lake.path()]).run().succeeds();
}

#[test]
fn the_partitioning_can_change_follows_a_renamed_column_and_ends_with_a_dropped_one() {
    let (db, lake) = synced(EVENTS);
    let months = "(extract(year FROM day)::int - 1970) * 12 + extract(month FROM day)::int - 1";
    let ways = [
        ("month(day)", months),
        ("YEAR(\"day\")", "extract(year FROM day)::int - 1970"),
        ("kind", "kind"),
        ("flag", "flag"),
        ("big", "big"),
    ];
    for (round, (rule, by)) in (0..).zip(ways) {
        lake.sync_with(&["--partition-by", &format!("t={rule}")]);
        db.run(&moves(round));
        lake.sync();
        assert_partitioned(&db, &lake, by);
    }
    db.run("ALTER TABLE t RENAME big TO large; UPDATE t SET large = 9 WHERE id = 5");
    lake.sync();
    assert_partitioned(&db, &lake, "large");
    db.run("ALTER TABLE t ALTER large TYPE text");
    lake.sync();
    assert_partitioned(&db, &lake, "large");
    db.run("ALTER TABLE t DROP large");
    lake.sync().says(&["public.t is no longer partitioned"]);
    assert_eq!(lake.status()["tables"][0]["partition_by"], Value::Null);
    lake.iceberg("t").assert_rows(&db.table("t"));
    assert_same_rows(&db, &lake, "t");
    pg_arrow(&["verify", &db.url(), lake.path()]).run().succeeds();
}

#[test]
fn a_rule_that_cannot_hold_is_refused_and_one_that_is_outgrown_stops_nothing() {
    let db = Db::new(EVENTS);
    let lake = Lake::new(&db);
    for (rule, words) in [
        ("t", "TABLE=COLUMN"),
        ("t=hour(at)", "month(COLUMN)"),
        ("u=kind", "no selected table matches u"),
        ("t=knid", "It has id, at"),
        ("t=at", "in day()"),
        ("t=day(kind)", "a date or a timestamp"),
    ] {
        lake.try_sync(&["--partition-by", rule]).fails_with(&[words]);
    }
    assert_eq!(
        db.value("SELECT count(*) FROM pg_replication_slots WHERE database = current_database()"),
        "0"
    );
    let settings = Folder::new();
    lake.sync_with(&["--config", &settings.write("lake.toml", "[tables.t]\npartition_by = 'big'")]);
    db.run("INSERT INTO t (id, big) SELECT n, n FROM generate_series(1000, 21000) n");
    lake.sync().says(&["public.t is no longer partitioned: by big", "20000 partitions"]);
    db.run("DELETE FROM t WHERE id >= 1000");
    assert!(!lake.sync().stderr.contains("partitioned"));
    lake.command("status", &[]).run().prints(&["warning: public.t is not partitioned"]);
    lake.iceberg("t").assert_rows(&db.table("t"));
    lake.sync_with(&["--partition-by=t=body"]).says(&["longer than 1024 bytes"]);
    lake.sync_with(&["--partition-by=t=big"]);
    assert_partitioned(&db, &lake, "big");
    assert_same_tables(&db, &lake);
}

#[test]
fn rewritten_tables_have_no_masks_and_open_in_a_reader_that_knows_none() {
    let (db, lake) =
        synced(&format!("{EVENTS}; CREATE TABLE twins (n int); ALTER TABLE twins REPLICA IDENTITY FULL"));
    let mut history = Vec::new();
    for (round, options) in (0..).zip([&[][..], &["--deletes=rewrite"], &[], &["--partition-by=t=kind"], &[]])
    {
        let twins =
            "INSERT INTO twins VALUES (1), (1); DELETE FROM twins WHERE ctid = (SELECT min(ctid) FROM twins)";
        history.push((db.commit(&moves(round)), db.dump()));
        history.push((db.commit(twins), db.dump()));
        lake.sync_with(options);
        for table in ["t", "twins"].into_iter().filter(|_| round > 0) {
            let code = "[deltalake.DeltaTable(args[0]).to_pyarrow_table().num_rows,
 sum(len(task.delete_files) for task in StaticTable.from_metadata(args[0] + '/_iceberg').scan().plan_files())]";
            let rows: u64 = db.value(&format!("SELECT count(*) FROM {table}")).parse().unwrap();
            assert_eq!(python(code, &[&lake.table(table)]), json!([rows, 0]));
        }
    }
    assert_same_rows(&db, &lake, "t");
    assert_partitioned(&db, &lake, "kind");
    history.iter().for_each(|(xid, dump)| lake.dump_at(&format!("xid:{xid}")).assert_is(dump));
    db.run(&moves(6));
    lake.sync_with(&["--deletes=mask"]);
    assert_same_rows(&db, &lake, "t");
    pg_arrow(&["verify", &db.url(), lake.path()]).run().succeeds();
}

#[test]
fn a_follower_keeps_both_while_it_merges_and_its_journal_is_read() {
    let bank = Bank::open();
    bank.db.run("ALTER TABLE accounts ADD is_even boolean GENERATED ALWAYS AS (balance % 2 = 0) STORED");
    let lake = Lake::new(&bank.db);
    lake.sync_with(&["--partition-by=accounts=is_even", "--deletes=rewrite"]);
    let follower = lake.spawn_sync(&["--follow", "--interval=20ms"]);
    bank.while_busy(std::time::Duration::from_secs(3), || (0..5).for_each(|_| _ = bank.audit(&lake.dump())));
    follower.stop("TERM").succeeds();
    pg_arrow(&["verify", &bank.db.url(), lake.path()]).run().succeeds();
    for (number, transaction) in (1..).zip(lake.transactions()).step_by(9) {
        assert_eq!(bank.audit(&lake.dump_at(transaction["lsn"].as_str().unwrap())), number);
    }
    lake.iceberg("accounts").assert_rows(&bank.db.table("accounts"));
}
