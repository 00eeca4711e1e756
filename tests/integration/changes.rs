//! `changes` gives a feed from which a consumer can rebuild the source.

mod folders;
mod following;
mod net;

use serde_json::json;

use crate::harness::*;
use crate::library::Sources;

/// A lake, an archive and a slot of one database.
struct EverySource {
    stored: Sources,
    home: Folder,
    /// Where the slot was created, which the other two reach too.
    start: String,
}

/// The sources that [`EverySource::command`] takes.
const LAKE: usize = 0;
const ARCHIVE: usize = 1;
const SLOT: usize = 2;

impl EverySource {
    fn new(setup: &str) -> Self {
        let mut sources = Self { stored: Sources::new(setup), home: Folder::new(), start: String::new() };
        let report = sources.command(SLOT, "created/", &["--json"]).run().succeeds().json();
        sources.start = report["target_lsn"].as_str().unwrap().into();
        sources.stored.catch_up();
        sources
    }

    fn db(&self) -> &Db {
        &self.stored.db
    }

    fn command(&self, source: usize, out: &str, args: &[&str]) -> PgArrow {
        let Sources { db, lake, archive } = &self.stored;
        let command = pg_arrow(&["changes", [lake.path(), archive.path(), &db.url()][source], out]);
        command.args(if source == SLOT { &["--slot=feed"] } else { &[] }).args(args).home(&self.home)
    }
}

const ORDERS: &str = "CREATE TABLE orders (id int PRIMARY KEY, status text, total numeric(8, 2));
                      INSERT INTO orders SELECT n, 'new', n FROM generate_series(1, 6) n";

const STEPS: [&str; 6] = [
    "INSERT INTO orders VALUES (7, 'new', 7), (8, 'new', 8); UPDATE orders SET status = 'paid' WHERE id IN (1, 7)",
    "DELETE FROM orders WHERE id IN (2, 8); UPDATE orders SET id = 30 WHERE id = 3",
    "INSERT INTO orders VALUES (2, 'back', NULL); UPDATE orders SET status = 'sent' WHERE id = 1",
    "DELETE FROM orders WHERE id = 4; UPDATE orders SET id = 4 WHERE id = 5",
    "UPDATE orders SET total = 0; TRUNCATE orders; INSERT INTO orders VALUES (1, 'anew', 1), (9, 'anew', 9)",
    "DELETE FROM orders WHERE id = 9; UPDATE orders SET total = 2",
];

/// A lake that has taken [`STEPS`], with the point and the rows before the first and after each.
fn story() -> (Db, Lake, Vec<(String, Rows)>) {
    let (db, lake) = synced(ORDERS);
    let mut states = vec![(lake.position(), db.table("orders"))];
    for run in STEPS.chunks(3) {
        states.extend(run.iter().map(|sql| (format!("xid:{}", db.commit(sql)), db.table("orders"))));
        lake.sync();
    }
    (db, lake, states)
}

/// Some columns of the changes, in the order of the file.
#[track_caller]
fn changes(lake: &Lake, args: &[&str], columns: &str) -> Vec<String> {
    let out = Folder::new();
    let file = out.join("changes.parquet");
    lake.command("changes", &[&file]).args(args).run().succeeds();
    duckdb(&format!("SELECT {columns} FROM '{file}'")).iter().map(|row| row.join(" ")).collect()
}

#[test]
fn adjacent_windows_replayed_give_the_source_at_each_point() {
    let ((_db, lake, states), out) = (story(), Folder::new());
    let all = out.join("*.parquet");
    let replay = Data::duckdb(&format!(
        "WITH feed AS (FROM '{all}')
         SELECT id, status, total FROM feed f
         WHERE NOT EXISTS (FROM feed t WHERE t._op = 'T' AND (t._lsn, t._seq) >= (f._lsn, f._seq))
         QUALIFY row_number() OVER (PARTITION BY id ORDER BY _lsn DESC, _seq DESC) = 1 AND _op <> 'D'"
    ));
    let mut from = Vec::new();
    for (number, (point, rows)) in states.iter().enumerate() {
        lake.command("changes", &[&out.join(&format!("{number}.parquet")), "--to", point])
            .args(&from)
            .run()
            .succeeds();
        replay.assert_rows(rows);
        from = vec!["--from", point];
    }
    let tiled = duckdb(&format!("SELECT concat_ws(' ', _lsn, _seq, _op) FROM '{all}'")).concat();
    assert_eq!(tiled, changes(&lake, &[], "_lsn, _seq, _op"));
}

#[test]
fn each_change_carries_its_kind_order_transaction_and_time() {
    let db = Server::builder().setting("track_commit_timestamp", "on").start().db();
    db.run("CREATE TABLE a (id int PRIMARY KEY); INSERT INTO a VALUES (1); CREATE TABLE b (id int PRIMARY KEY, _op text)");
    let (lake, out) = (Lake::new(&db), Folder::new());
    lake.sync();
    let start = db.value(&format!(
        "SELECT '{}'::pg_lsn - '0/0'",
        lake.status()["history_from"]["lsn"].as_str().unwrap()
    ));
    let base = changes(&lake, &["-t", "a"], "_op, id, _lsn, _seq, _xid, _commit_time");
    assert_eq!(base, [format!("R 1 {start} 0 NULL NULL")]);

    let xid = db.commit(
        "INSERT INTO b VALUES (5, 'mine'); UPDATE a SET id = 2; UPDATE b SET _op = 'still'; TRUNCATE a",
    );
    lake.sync();
    lake.command("changes", &[out.path(), "--from", &start]).run().succeeds();
    let feed = format!("read_parquet('{}', union_by_name = true)", out.join("*.parquet"));
    let found = duckdb(&format!("SELECT concat_ws(' ', _op, id, _op_) FROM {feed} ORDER BY _seq"));
    assert_eq!(found.concat(), ["I 5 mine", "D 1", "I 2", "U 5 still", "T"]);
    let stamps = duckdb(&format!(
        "SELECT _xid, epoch_us(_commit_time), count(DISTINCT _seq) FROM {feed} GROUP BY _lsn, 1, 2"
    ));
    let time = format!("(extract(epoch FROM pg_xact_commit_timestamp('{xid}')) * 1000000)::bigint");
    assert_eq!(stamps, db.query(&format!("SELECT {xid}, {time}, 5")));
}

#[test]
fn the_schema_has_the_positions_and_each_fields_type() {
    let ((db, lake, states), out) = (story(), Folder::new());
    let types = db.column(
        "SELECT format_type(atttypid, atttypmod) FROM pg_attribute WHERE attrelid = 'orders'::regclass AND attnum > 0 ORDER BY attnum",
    );
    let read = "
        schema = pq.read_schema(args[0]) if args[0].endswith('parquet') else pa.ipc.open_file(args[0]).schema
        [[schema.metadata[key].decode() for key in (b'base_lsn', b'target_lsn')],
         [[value.decode() for value in schema.field(n).metadata.values()] for n in range(3)],
         [f'{field.name} {field.type}' for field in schema][3:]]";
    for name in ["delta.parquet", "delta.arrow"] {
        lake.command("changes", &[&out.join(name), "--from", &states[0].0]).run().succeeds();
        let found = python(read, &[&out.join(name)]);
        assert_eq!(found[0], json!([states[0].0, lake.position()]));
        for (at, pg_type) in types.iter().enumerate() {
            assert!(found[1][at].as_array().unwrap().contains(&json!(pg_type)), "{pg_type} in {found}");
        }
        let time = "_commit_time timestamp[us, tz=UTC]";
        assert_eq!(
            found[2],
            json!(["_op string", "_lsn int64", "_seq int64", "_xid int64", time, "_rescued string"])
        );
    }
}

#[test]
fn before_images_are_whole_without_identity_full() {
    let (db, lake) = synced(
        "CREATE TABLE docs (id int PRIMARY KEY, n int, body text);
         INSERT INTO docs SELECT n, n, incompressible(5000) FROM generate_series(1, 3) n",
    );
    let (start, mut expected) = (lake.position(), Vec::new());
    for (op, id, sql) in [
        ("U", 1, "UPDATE docs SET n = 10"),
        ("U", 1, "UPDATE docs SET body = incompressible(5000)"),
        ("D", 2, "DELETE FROM docs"),
        ("D", 1, "DELETE FROM docs"),
        ("D", 3, "UPDATE docs SET id = 4"),
    ] {
        expected.push(
            db.value(&format!("SELECT concat_ws(' ', '{op}', id, n, md5(body)) FROM docs WHERE id = {id}")),
        );
        db.run(&format!("{sql} WHERE id = {id}"));
        if id == 2 {
            lake.sync();
        }
    }
    lake.sync();
    expected.push("I NULL NULL NULL".into());
    assert_eq!(
        changes(&lake, &["--from", &start, "--before"], "_op, _before.id, _before.n, md5(_before.body)"),
        expected
    );
}

#[test]
fn net_gives_one_row_per_key_stated_against_the_start() {
    let (_db, lake, states) = story();
    let net = |to: usize| {
        let args = ["--net", "--before", "--from", &states[0].0, "--to", &states[to].0];
        changes(&lake, &args, "id, _op, if(_op = 'D', NULL, status), _before.total")
    };
    let mut found = net(4);
    found.sort();
    // 8 came and went; 2 and 4 went and came back.
    let expected = [
        "1 U sent 1.00",
        "2 U back 2.00",
        "3 D NULL 3.00",
        "30 I new NULL",
        "4 U new 4.00",
        "5 D NULL 5.00",
        "7 I paid NULL",
    ];
    assert_eq!(found, expected);
    assert_eq!(net(6), ["NULL T NULL NULL", "1 I anew NULL"]);
}

fn documented_merge(delta: &str) -> String {
    let page = std::fs::read_to_string(concat!(env!("CARGO_MANIFEST_DIR"), "/docs/changes.md")).unwrap();
    let recipe = page.split_once("```sql\n").unwrap().1.split_once("```").unwrap().0;
    recipe.replace("'delta.parquet'", &format!("'{delta}'"))
}

#[test]
fn the_documented_merge_matches_columns_by_name() {
    let ((db, lake), out) = (synced(ORDERS), Folder::new());
    let (start, delta, from) = (out.join("start.parquet"), out.join("delta.parquet"), lake.position());
    lake.command("export", &[&start]).run().succeeds();
    db.run("ALTER TABLE orders DROP status, ADD note text");
    lake.sync();
    db.run("UPDATE orders SET note = '9' WHERE id = 1; INSERT INTO orders VALUES (7, 7, '8')");
    lake.sync();
    lake.command("changes", &[&delta, "--net", "--from", &from]).run().succeeds();
    let script = format!(
        "CREATE TABLE orders AS FROM '{start}'; ALTER TABLE orders ADD note text; {}; SELECT id, total, note FROM orders",
        documented_merge(&delta)
    );
    Data::duckdb(&script).assert_rows(&db.table("orders"));
}

#[test]
fn the_documented_merge_keeps_a_warehouse_equal_to_the_source() {
    let ((_db, lake, states), out) = (story(), Folder::new());
    let (start, delta) = (out.join("start.parquet"), out.join("delta.parquet"));
    let recipe = documented_merge(&delta);
    for (from, to) in
        [(None, 4), (Some(0), 2), (Some(0), 4), (Some(2), 4), (Some(1), 6), (Some(5), 6), (Some(6), 6)]
    {
        let first = &states[from.unwrap_or(6)].0;
        lake.command("export", &[&start, "--at", first]).run().succeeds();
        let kept = if from.is_some() { "" } else { "LIMIT 0" };
        let from = from.map(|_| vec!["--from", first]).unwrap_or_default();
        lake.command("changes", &[&delta, "--net", "--to", &states[to].0]).args(&from).run().succeeds();
        // Twice, as after a job that was retried.
        let script = format!("CREATE TABLE orders AS FROM '{start}' {kept}; {recipe}; {recipe}; FROM orders");
        Data::duckdb(&script).assert_rows(&states[to].1);
    }
}
