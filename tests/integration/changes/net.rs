//! `--net` gives the same rows from every source, and refuses what a slot cannot know.

use arrow_array::cast::AsArray;
use futures_util::TryStreamExt;
use serde_json::{Value, json};

use super::{ARCHIVE, EverySource, LAKE, ORDERS, SLOT, STEPS, documented_merge};
use crate::harness::*;
use crate::offline::sources::{archived_wal, back_up};
use crate::slots::{Slot, lines, pick};

const DOCS: &str = "CREATE TABLE docs (id int PRIMARY KEY, n int, body text); ALTER TABLE docs ALTER body SET STORAGE EXTERNAL";

/// What PostgreSQL says has become of each key of `orders` since the copy `was.orders`.
const DIFFERENCE: &str = "
    SELECT id, CASE WHEN was.xid IS NULL THEN 'I' WHEN now.xmin IS NULL THEN 'D' ELSE 'U' END, now.status
    FROM orders now FULL JOIN was USING (id) WHERE was.xid IS DISTINCT FROM now.xmin::text ORDER BY id";
const REMEMBER: &str = "CREATE MATERIALIZED VIEW was AS SELECT id, xmin::text AS xid FROM orders";

fn net(sources: &EverySource, source: usize, args: &[&str]) -> Vec<Value> {
    let command = sources.command(source, "-", &["--net", "--format=jsonl", "--from", &sources.start]);
    let mut rows = lines(&command.args(args).through_a_pipe().wait().succeeds().stdout);
    for row in &mut rows {
        assert!(
            row.as_object_mut().unwrap().shift_remove("_unchanged").is_none_or(|names| names == json!([]))
        );
    }
    rows
}

#[tokio::test]
async fn every_source_gives_the_same_net_rows() {
    let sources = EverySource::new(&format!(
        "{ORDERS}; {DOCS}; CREATE TABLE emptied (id int PRIMARY KEY); INSERT INTO emptied VALUES (1);
         CREATE TABLE keyless (id int); ALTER TABLE keyless REPLICA IDENTITY FULL; INSERT INTO keyless VALUES (1), (1);
         CREATE TABLE parts (k int, id int) PARTITION BY LIST (k);
         CREATE TABLE part1 PARTITION OF parts (PRIMARY KEY (id)) FOR VALUES IN (1);
         CREATE TABLE part2 PARTITION OF parts (PRIMARY KEY (id)) FOR VALUES IN (2)"
    ));
    let db = sources.db();
    db.run(REMEMBER);
    STEPS[..4].iter().for_each(|sql| db.run(sql));
    let difference = db.query(DIFFERENCE);
    db.run("DROP MATERIALIZED VIEW was");
    db.run("INSERT INTO docs VALUES (1, 0, repeat('x', 9000)); UPDATE docs SET n = 1; UPDATE docs SET id = 2; UPDATE docs SET id = 3");
    db.run("INSERT INTO emptied VALUES (2); TRUNCATE emptied; INSERT INTO emptied VALUES (1), (3); DELETE FROM emptied WHERE id = 3");
    db.run("INSERT INTO keyless VALUES (2), (2), (3); DELETE FROM keyless WHERE id < 3; UPDATE keyless SET id = 4");
    db.run("INSERT INTO parts VALUES (1, 7), (2, 7); DELETE FROM parts WHERE k = 2");
    sources.stored.catch_up();

    let rows = net(&sources, LAKE, &[]);
    let of = |table: &str, names: &[&str]| {
        let mut own: Vec<_> =
            rows.iter().filter(|row| row["_table"] == format!("public.{table}")).cloned().collect();
        own.sort_by_key(|row| row["id"].as_i64());
        pick(&own, names)
    };
    let status = |text: &str| Some(text.to_owned()).filter(|text| !["", "NULL"].contains(&text.as_str()));
    let expected =
        difference.iter().map(|row| json!([row[0].parse::<i32>().unwrap(), row[1], status(&row[2])]));
    assert_eq!(of("orders", &["id", "_op", "status"]), expected.collect::<Value>());
    assert_eq!(of("docs", &["id", "_op", "body"]), json!([[3, "I", db.value("SELECT body FROM docs")]]));
    assert_eq!(of("emptied", &["id", "_op"]), json!([[null, "T"], [1, "I"]]));
    assert_eq!(of("keyless", &["id", "_op"]), json!([[1, "D"], [1, "D"], [4, "I"]]));
    assert_eq!(of("parts", &["k", "id", "_op"]), json!([[1, 7, "I"]]));
    assert_eq!(net(&sources, ARCHIVE, &[]), rows);
    assert_eq!(net(&sources, SLOT, &[]), rows);
    assert_eq!(net(&sources, ARCHIVE, &["--before"]), net(&sources, LAKE, &["--before"]));

    let start: pg_arrow::Lsn = sources.start.parse().unwrap();
    let stored = [sources.stored.lake.path(), sources.stored.archive.path()].map(pg_arrow::changes);
    for changes in stored.into_iter().chain([pg_arrow::changes(db.url()).slot("feed")]) {
        let deltas: Vec<_> =
            changes.clone().from(start).net(true).start().await.unwrap().try_collect().await.unwrap();
        assert_eq!(deltas.iter().filter(|delta| !delta.continues()).count(), 1);
        let orders = deltas.iter().filter(|delta| delta.table().table == "orders");
        let ops = orders.flat_map(|delta| delta.batch()["_op"].as_string::<i32>());
        let written =
            rows.iter().filter(|row| row["_table"] == "public.orders").map(|row| row["_op"].as_str());
        assert_eq!(ops.collect::<Vec<_>>(), written.collect::<Vec<_>>());
        assert_eq!(
            changes.net(true).follow(true).start().await.unwrap_err().kind(),
            pg_arrow::ErrorKind::Usage
        );
    }
}

#[test]
fn a_slot_names_the_toast_values_that_the_consumer_has_and_refuses_those_that_moved() {
    let slot = Slot::new(&format!(
        "{DOCS}; INSERT INTO docs SELECT n, 0, repeat('x', 9000) FROM generate_series(1, 2) n"
    ));
    slot.db.run("UPDATE docs SET n = 1 WHERE id = 1");
    slot.db.run("ALTER TABLE docs ADD note text; UPDATE docs SET note = 'a' WHERE id = 2");
    assert_eq!(
        pick(&slot.peek(&["--net"]), &["id", "_op", "note", "_unchanged"]),
        json!([[1, "U", null, ["body"]], [2, "U", "a", ["body"]]])
    );
    assert_eq!(slot.command("net.parquet", &["--net", "--json"]).run().succeeds().json()["rows"], 2);

    slot.db.run("UPDATE docs SET id = 3 WHERE id = 1");
    let before = slot.position();
    slot.command("out/", &["--net"]).run().fails_with(&[
        "TOAST value of body",
        "Leave --net out",
        "IDENTITY FULL",
    ]);
    assert_eq!(slot.position(), before);
    assert_eq!(slot.command("out/", &["--json"]).run().succeeds().json()["rows"], 2);
}

#[test]
fn a_slot_refuses_a_primary_key_that_did_not_hold_throughout() {
    let slot = Slot::new("CREATE TABLE t (id int, n int); ALTER TABLE t REPLICA IDENTITY FULL");
    slot.db.run(
        "INSERT INTO t VALUES (1, 1), (1, 2); DELETE FROM t WHERE n = 2; ALTER TABLE t ADD PRIMARY KEY (id)",
    );
    slot.piped(&["--net"]).fails_with(&["--net", "key changed"]);
}

#[test]
fn a_backups_net_result_is_merged_across_a_reload() {
    let db = Server::builder().setting("wal_keep_size", "1GB").start().db().with(ORDERS);
    let backup = back_up(&db, &[]);
    let out = Folder::new();
    let start = out.join("start.parquet");
    let delta = out.join("delta.parquet");
    pg_arrow(&["export", &db.url(), &start]).run().succeeds();
    let from = db.lsn();
    STEPS[..2].iter().for_each(|sql| db.run(sql));
    db.run("ALTER TABLE orders ALTER total TYPE numeric(8, 2) USING total * 2");
    STEPS[2..4].iter().for_each(|sql| db.run(sql));
    let wal = archived_wal(&db);
    pg_arrow(&["changes", backup.path(), &delta, "--net", "--from", &from, "--wal", wal.path()])
        .run()
        .succeeds();
    let script = format!("CREATE TABLE orders AS FROM '{start}'; {}; FROM orders", documented_merge(&delta));
    Data::duckdb(&script).assert_rows(&db.table("orders"));
    assert_eq!(
        duckdb_value(&format!("SELECT count(*) - 1 FROM '{delta}'")),
        db.value("SELECT count(*) FROM orders")
    );
}

#[test]
fn a_range_that_outgrows_memory_is_netted_on_disk() {
    let sources = EverySource::new(ORDERS);
    let db = sources.db();
    db.run("INSERT INTO orders SELECT n, repeat('x', 80), 1 FROM generate_series(100, 200000) n");
    db.run("UPDATE orders SET total = 2 WHERE id % 2 = 0; DELETE FROM orders WHERE id % 3 = 0 AND id > 99");
    sources.stored.catch_up();
    let sums = "count(*), sum(id), sum(total)::bigint";
    for source in [LAKE, ARCHIVE, SLOT] {
        let file = sources.home.join(&format!("{source}.parquet"));
        sources.command(source, &file, &["--net", "--from", &sources.start]).run().succeeds();
        assert_eq!(
            duckdb(&format!("SELECT {sums} FROM '{file}'")),
            db.query(&format!("SELECT {sums} FROM orders WHERE id > 99 OR id % 2 = 0"))
        );
    }
}
