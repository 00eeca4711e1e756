//! Other processes read through the journal, ahead of the lake's commits.

use super::*;

#[test]
fn an_export_has_what_no_commit_has_yet_and_at_any_transaction() {
    on_every_version(|_| {
        let (db, lake) = synced(ONE_TABLE);
        let mut follower = follow(&db, &lake, &[NEVER]);
        let first = db.commit("UPDATE t SET n = 1 WHERE id = 1; INSERT INTO t VALUES (3, 3)");
        let between = db.dump();
        db.run("DELETE FROM t WHERE id = 2; UPDATE t SET id = 4 WHERE id = 3");
        await_rows(&mut follower, &db, &lake);
        lake.dump_at(&format!("xid:{first}")).assert_is(&between);
        // Nor does it need the writer to be alive.
        follower.stop("KILL");
        assert_same_tables(&db, &lake);
        assert!(lake.transactions().is_empty());
    });
}

#[test]
fn consumers_get_exactly_the_changes_that_the_lake_will_have() {
    let (db, lake) = synced(
        "CREATE TABLE docs (id int PRIMARY KEY, n int, body text); CREATE TABLE other (id int PRIMARY KEY);
         INSERT INTO docs VALUES (1, 0, incompressible(9000)), (2, 0, 'short')",
    );
    let follower = follow(&db, &lake, &[NEVER]);
    let kinds = [&["-t", "docs"][..], &["-t", "docs", "--before"]];
    let mut consumers = kinds.map(|args| consume(&lake, args));
    for step in [
        "INSERT INTO other VALUES (1); UPDATE other SET id = 2; UPDATE docs SET n = 1",
        "UPDATE docs SET n = 2, body = incompressible(9000) WHERE id = 1",
        "UPDATE docs SET n = 3 WHERE id = 1",
        "UPDATE docs SET id = 5 WHERE id = 1; DELETE FROM other; UPDATE docs SET n = 4",
        "DELETE FROM docs WHERE id = 2",
    ] {
        db.commit(step);
        consumers.iter_mut().for_each(|consumer| await_merged(consumer, &db, "docs", "n"));
    }
    await_merged(&mut consumers[0], &db, "docs", "body");
    assert_eq!((lake.transactions().len(), db.slots().len()), (0, 1));
    follower.stop("TERM").succeeds();
    for (consumer, args) in consumers.into_iter().zip(kinds) {
        let stored = lake.command("changes", &["-", "--format=jsonl"]).args(args).run().succeeds();
        assert_eq!(changes(&consumer.stop("TERM").succeeds().stdout), changes(&stored.stdout));
    }
}

#[test]
fn a_consumer_resumes_from_its_last_position_whatever_has_been_killed() {
    let (db, lake) = synced(ONE_TABLE);
    let (mut given, mut follower) = (Vec::<Value>::new(), follow(&db, &lake, &[NEVER]));
    for round in 1..=4 {
        let from = given.last().map(|last| format!("--from={}", last["_lsn"]));
        let mut consumer = consume(&lake, &from.iter().map(String::as_str).collect::<Vec<_>>());
        db.run(&format!("INSERT INTO t VALUES (10 + {round}, 0); UPDATE t SET n = {round} WHERE id = 1"));
        consumer.wait_until("it had the update", |consumer| {
            consumer.stdout().contains(&format!("\"n\":{round}"))
        });
        given.extend(changes(&consumer.stop("KILL").stdout));
        follower.stop("KILL");
        if round % 2 == 0 {
            std::fs::remove_dir_all(lake.join("_pg_arrow/journal")).unwrap();
        }
        follower = lake.spawn_sync(&["--follow", NEVER]);
    }
    await_rows(&mut follower, &db, &lake);
    follower.stop("TERM").succeeds();
    assert_eq!(given, changes(&lake.command("changes", &["-", "--format=jsonl"]).run().succeeds().stdout));
    assert_eq!(merged(&given, "id", "n"), db.query("SELECT * FROM t ORDER BY id"));
}

#[test]
fn a_consumer_stays_right_through_migrations() {
    let (db, lake) = synced(
        "CREATE TABLE t (id int PRIMARY KEY, n int) PARTITION BY RANGE (id);
         CREATE TABLE low PARTITION OF t FOR VALUES FROM (0) TO (10); CREATE TABLE mid PARTITION OF t FOR VALUES FROM (10) TO (20);
         CREATE TABLE top PARTITION OF t FOR VALUES FROM (20) TO (30); INSERT INTO t VALUES (1, 0), (11, 0), (21, 0)",
    );
    let (mut follower, mut consumer) = (follow(&db, &lake, &[NEVER]), consume(&lake, &[]));
    for migration in [
        "DROP TABLE mid",
        "ALTER TABLE t ADD c int DEFAULT 5",
        "ALTER TABLE t ALTER n TYPE bigint USING n + 100",
        "TRUNCATE low; INSERT INTO t VALUES (2, 2)",
    ] {
        settle(&mut follower, &db, &lake);
        db.run("UPDATE t SET n = n + 1");
        await_merged(&mut consumer, &db, "t", "n");
        db.run(migration);
        await_merged(&mut consumer, &db, "t", "n");
    }
    await_merged(&mut consumer, &db, "t", "c");

    // The consumer is past the lake's position, and nothing is left to tell the next run how far.
    settle(&mut follower, &db, &lake);
    db.run("UPDATE t SET n = n + 1");
    await_merged(&mut consumer, &db, "t", "n");
    follower.stop("KILL");
    std::fs::remove_dir_all(lake.join("_pg_arrow/journal")).unwrap();
    db.run("DROP TABLE top");
    lake.sync();
    await_merged(&mut consumer, &db, "t", "n");
}

#[test]
fn an_arrow_stream_is_read_as_it_grows_and_ends_where_the_columns_change() {
    let (db, lake) = synced(ONE_TABLE);
    let _follower = follow(&db, &lake, &[NEVER]);
    let mut csv = lake.command("changes", &["-", "--follow", "--format=csv"]).spawn();
    let arrow = lake.command("changes", &["-", "--follow"]).spawn();
    db.run("UPDATE t SET n = 77 WHERE id = 1");
    csv.wait_until("it had the update", |csv| csv.stdout().contains("1,77,U"));
    wait_until("the stream had begun", || arrow.stdout().contains("_commit_time"));
    db.run("ALTER TABLE t ADD c int; UPDATE t SET c = 9 WHERE id = 2");
    let (ended, folder) = (arrow.wait().fails_with(&["columns", "--from"]), Folder::new());
    csv.wait().fails_with(&["columns", "--from"]);
    let from = ended.stderr.split("--from ").nth(1).unwrap().split(',').next().unwrap();
    let mut rest = consume(&lake, &["--from", from]);
    rest.wait_until("it had the new column", |rest| rest.stdout().contains("\"c\":9"));
    let read =
        python("pa.ipc.open_stream(args[0]).read_all().num_rows", &[&folder.write("stream", &ended.bytes)]);
    assert_eq!(read, 4 - changes(&rest.stdout()).len());
}

#[test]
fn following_ends_at_a_point_and_refuses_what_it_cannot_do() {
    let db = Db::private(&format!("{ONE_TABLE}; CREATE TABLE u (id int PRIMARY KEY)"));
    let lake = Lake::new(&db);
    let _follower = follow(&db, &lake, &[NEVER]);
    let mut open = db.session();
    let xid = open.query("BEGIN; UPDATE t SET n = 1 WHERE id = 1; SELECT txid_current()").remove(0).remove(0);
    let consumer = consume(&lake, &["-t", "t", "--to", &format!("xid:{xid}")]);
    open.query("COMMIT; UPDATE t SET n = 2");
    assert_eq!(merged(&changes(&consumer.wait().succeeds().stdout), "id", "n"), [["1", "1"], ["2", "0"]]);
    lake.command("changes", &["-", "--follow", "--format=csv"])
        .run()
        .exits_with(2)
        .says(&["2 tables", "-t", "jsonl"]);
    lake.command("changes", &[&Folder::new().join("t.csv"), "-t", "t", "--follow"])
        .run()
        .exits_with(2)
        .says(&["pipe"]);
    let dropped = consume(&lake, &["-t", "u"]);
    db.run("INSERT INTO u VALUES (1); DROP TABLE u");
    dropped.wait().fails_with(&["public.u", "dropped"]).prints(&["\"id\":1"]);
}

#[test]
fn a_generated_column_that_only_the_server_can_compute_waits_for_the_commit() {
    on_every_version(|_| {
        let (db, lake) =
            synced("CREATE TABLE t (id int PRIMARY KEY, n int GENERATED ALWAYS AS (id * 2) STORED)");
        let (follower, mut consumer) = (follow(&db, &lake, &[NEVER]), consume(&lake, &[]));
        db.run("INSERT INTO t VALUES (4)");
        follower.stop("TERM").succeeds();
        await_merged(&mut consumer, &db, "t", "n");
        assert_eq!(changes(&consumer.stdout()).len(), 1);
    });
}

#[test]
fn segments_stay_for_a_live_reader_and_go_with_a_dead_one() {
    let ((db, lake), state) = (synced(ONE_TABLE), Folder::new());
    let mut follower = lake.spawn_sync(&["--follow", QUICK, "--state-dir", state.path()]);
    db.run("UPDATE t SET n = 1");
    await_commit(&mut follower, &db, &lake);
    let mut consumer = consume(&lake, &[]);
    await_merged(&mut consumer, &db, "t", "n");
    wait_until("it held its place", || state.files().iter().any(|file| file.contains("hold-")));
    consumer.signal("STOP");
    db.run("UPDATE t SET n = 2");
    await_commit(&mut follower, &db, &lake);
    let held = segments(&state).pop().unwrap();
    wait_until("a new segment was begun", || {
        db.run("UPDATE t SET n = n + 1");
        segments(&state).iter().filter(|segment| **segment > held).count() >= 2
    });
    assert!(segments(&state).contains(&held));
    consumer.stop("KILL");
    wait_until("the hold was reclaimed", || {
        segments(&state).len() == 1 && !state.files().iter().any(|file| file.contains("hold-"))
    });
    follower.stop("TERM").succeeds();
    assert!(segments(&state).is_empty());
}

#[test]
fn what_the_lake_leaves_out_never_reaches_the_journal() {
    let db = Db::new(
        "CREATE TABLE t (id int PRIMARY KEY, password text, note text) PARTITION BY RANGE (id);
         CREATE TABLE low PARTITION OF t FOR VALUES FROM (0) TO (10); CREATE TABLE keys (id int PRIMARY KEY, key text);
         CREATE PUBLICATION p FOR ALL TABLES",
    );
    let (lake, state) = (Lake::new(&db), Folder::new());
    let args =
        ["--publication=p", "-T", "keys", "--exclude-column=t.password", "--state-dir", state.path(), NEVER];
    let (_follower, mut consumer) = (follow(&db, &lake, &args), consume(&lake, &[]));
    // A reader that has stalled keeps every segment.
    await_merged(&mut consumer, &db, "t", "note");
    let mut stalled = consume(&lake, &[]);
    wait_until("both held their place", || {
        state.files().iter().filter(|file| file.contains("hold-")).count() == 2
    });
    stalled.signal("STOP");
    for step in [
        "INSERT INTO keys VALUES (1, 'hush'); INSERT INTO t VALUES (1, 'hush', 'plain')",
        "CREATE TABLE top PARTITION OF t FOR VALUES FROM (10) TO (20); INSERT INTO t VALUES (11, 'hush', 'plain')",
        "ALTER TABLE t RENAME password TO pw; INSERT INTO t VALUES (2, 'hush', 'plain')",
    ] {
        db.commit(step);
        await_merged(&mut consumer, &db, "t", "note");
    }
    let journal: String =
        state.files().iter().filter(|file| file.ends_with(".journal")).map(|file| state.read(file)).collect();
    assert_eq!((journal.matches("plain").count(), journal.matches("hush").count()), (3, 0));
}
