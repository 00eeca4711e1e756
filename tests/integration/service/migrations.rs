//! A follower says what each schema change has cost, and does not look current while a copy is unfinished.

use serde_json::json;

use super::*;

#[test]
fn each_schema_change_is_logged_with_its_cost() {
    let (db, lake) = synced(ONE_TABLE);
    let mut follower = lake.spawn_sync(&["--follow", QUICK, "--log-format=json"]);
    let logged = |follower: &Process| -> Vec<Value> {
        changes(&follower.stderr()).into_iter().filter(|line| line["cost"].is_string()).collect()
    };
    let migrations = [
        ("ALTER TABLE t ADD note text", json!(["public.t", "added column note (text)", "none", 0])),
        ("ALTER TABLE t DROP note", json!(["public.t", "dropped column note", "rewrite", 2])),
        (
            "ALTER TABLE t ALTER n TYPE bigint",
            json!(["public.t", "changed column n from integer to bigint", "copy", 2]),
        ),
        (
            "CREATE TABLE u (id int PRIMARY KEY); INSERT INTO u VALUES (1)",
            json!(["public.u", "joined the lake", "copy", 1]),
        ),
        ("DROP TABLE u", json!(["public.u", "retired, since it has been dropped or renamed", "none", 0])),
    ];
    for (at, (sql, expected)) in migrations.into_iter().enumerate() {
        db.run(&format!("BEGIN; {sql}; COMMIT"));
        follower.wait_until("it had logged the change", |follower| logged(follower).len() > at);
        let line = &logged(&follower)[at];
        assert_eq!(json!([line["table"], line["change"], line["cost"], line["rows"]]), expected);
        assert!(line["level"] == "info" && line["seconds"].is_number(), "{line}");
    }
    follower.stop("TERM").succeeds();
}

#[test]
fn a_follower_that_is_stopped_during_a_copy_exits_with_3() {
    let db = Db::private(ONE_TABLE);
    let lake = Lake::new(&db);
    lake.sync();
    // A new slot waits for this transaction, so the copy cannot begin.
    let mut blocker = db.session();
    blocker.run("BEGIN; SELECT pg_current_xact_id()");
    db.run("CREATE TABLE later (id int PRIMARY KEY); INSERT INTO later VALUES (1)");
    let mut follower = lake.spawn_sync(&["--follow", QUICK]);
    follower.wait_until("the table had joined", |_| lake.status()["tables"].as_array().unwrap().len() == 2);
    follower.stop("TERM").exits_with(3).says(&["public.later is still behind"]);
    blocker.run("COMMIT");
    lake.sync();
    assert_same_tables(&db, &lake);
}
