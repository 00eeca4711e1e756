//! Other programs cannot write to a table, and what they write all the same is undone.

use std::process::Command;

use serde_json::{Value, json};

use super::streams::{assert_streams_each_row_once, commits};
use super::{COUNTER, commit_often};
use crate::harness::*;

const LOG: &str = "public/t/_delta_log";

fn with_deltalake(lake: &Lake, code: &str) -> Value {
    python(&format!("t = deltalake.DeltaTable(args[0])\n{code}"), &[&lake.table("t")])
}

fn commit(lake: &Lake, actions: &[Value]) {
    let lines: String = actions.iter().map(|action| format!("{action}\n")).collect();
    let next = with_deltalake(lake, "t.version()").as_u64().unwrap() + 1;
    lake.write(&format!("{LOG}/{next:020}.json"), lines);
}

/// Does what a program that ignores the protocol would: the table is opened to deltalake, which then runs `code`.
fn intrude(lake: &Lake, code: &str) {
    let features = ["deletionVectors"];
    let open = json!({"minReaderVersion": 3, "minWriterVersion": 7, "readerFeatures": features, "writerFeatures": features});
    commit(lake, &[json!({"protocol": open})]);
    with_deltalake(lake, &format!("{code}\nNone"));
}

#[track_caller]
fn assert_restored(db: &Db, lake: &Lake) {
    assert_same_rows(db, lake, "t");
    let features = "[t.version(), t.protocol().writer_features]";
    let version = &lake.status()["tables"][0]["delta_version"];
    let found = with_deltalake(lake, features);
    assert!(found[0] == *version && found[1].to_string().contains("pgArrowManaged"), "{found} {version}");
    lake.command("verify", &[]).run().succeeds();
}

const APPEND: &str =
    "rows = pa.table(deltalake.QueryBuilder().register('t', t).execute('SELECT * FROM t').read_all())
deltalake.write_deltalake(t, rows, mode='append')";
const VACUUM: &str = "t.vacuum(0, dry_run=False, enforce_retention_duration=False, full=True)";

#[test]
fn deltalake_refuses_to_write_or_vacuum() {
    let (db, lake) = synced(COUNTER);
    for deletes in ["--deletes=mask", "--deletes=rewrite"] {
        db.run("UPDATE t SET n = n + 1 WHERE id = 1");
        lake.sync_with(&[deletes]);
        // Each of them has something to do: files to merge, and files that the table no longer has.
        lake.command("compact", &[]).run().succeeds();
        db.run("INSERT INTO t SELECT max(id) + 1, 0 FROM t");
        lake.sync();
        let before = lake.files();
        for code in
            [APPEND, VACUUM, "t.optimize.compact()", "t.delete()", "t.alter.set_table_description('x')"]
        {
            let attempt = format!(
                "refusal = ''\ntry:\n  exec({code:?})\nexcept Exception as error:\n  refusal = str(error)\nrefusal"
            );
            let refusal = with_deltalake(&lake, &attempt);
            assert!(refusal.to_string().contains("pgArrowManaged"), "{code}: {refusal}");
        }
        assert_eq!(lake.files(), before);
        assert_same_rows(&db, &lake, "t");
    }
}

#[test]
fn the_next_run_of_any_kind_undoes_a_foreign_commit_and_says_so() {
    let (db, lake) = synced(COUNTER);
    let url = db.url();
    let rounds = [
        (APPEND, vec!["sync", &url, lake.path()]),
        ("t.optimize.compact()", vec!["compact", lake.path()]),
        ("t.delete('id < 3')", vec!["expire", lake.path(), "--keep=0s"]),
    ];
    for (code, command) in rounds {
        commit_often(&db, &lake, 1);
        intrude(&lake, code);
        lake.command("verify", &[]).run().exits_with(3).prints(&["another program"]);
        pg_arrow(&command).run().succeeds().says(&["another program", "public.t", "restores"]);
        assert_restored(&db, &lake);
    }
    lake.iceberg("t").assert_rows(&db.table("t"));
    assert!(!lake.sync().stderr.contains("another program"));
}

#[test]
fn a_restore_is_undone_and_a_lost_log_gets_the_same_numbers_back() {
    let (db, lake) = synced(COUNTER);
    commit_often(&db, &lake, 2);
    intrude(&lake, "t.restore(0)");
    db.run("DELETE FROM t WHERE id = 5");
    pg_arrow(&["verify", &db.url(), lake.path()]).run().succeeds().says(&["RESTORE", "restores"]);
    assert_restored(&db, &lake);
    let count = commits(&lake).len();
    std::fs::remove_dir_all(lake.join(LOG)).unwrap();
    lake.sync();
    assert_eq!(commits(&lake).len(), count);
    assert_restored(&db, &lake);

    intrude(&lake, APPEND);
    lake.sync_with(&["--formats=iceberg"]);
    assert!(commits(&lake).is_empty());
}

#[test]
fn a_follower_undoes_a_compaction_and_its_stream_goes_on() {
    let (db, lake) = synced(COUNTER);
    db.run("INSERT INTO t VALUES (6, 0)");
    lake.sync();
    let mut follower = lake.spawn_sync(&["--follow", "--interval=20ms"]);
    let version = || lake.status()["tables"][0]["delta_version"].as_u64().unwrap();
    db.run("INSERT INTO t VALUES (7, 0)");
    follower.wait_until("it had published the row", |_| commits(&lake).len() == 3);
    // The first time it meets the commit as it writes its own, and the second time while it is idle.
    for insert in ["INSERT INTO t VALUES (8, 0)", "SELECT"] {
        follower.signal("STOP");
        intrude(&lake, "t.optimize.compact()");
        let foreign = commits(&lake).len() as u64 - 1;
        db.run(insert);
        follower.signal("CONT");
        follower.wait_until("it had restored the table", |_| {
            lake.transactions().len() == 3
                && version() > foreign
                && commits(&lake).len() as u64 == version() + 1
        });
    }
    follower.stop("TERM").succeeds().says(&["another program", "OPTIMIZE"]);
    assert_restored(&db, &lake);
    assert_streams_each_row_once(&db, &lake);
}

#[test]
fn a_follower_that_races_another_writer_for_every_number_gives_each_row_once() {
    let (db, lake) = synced(COUNTER);
    let mut follower = lake.spawn_sync(&["--follow", "--interval=10ms"]);
    let actions = lake.write(".theirs", json!({"commitInfo": {"operation": "ANALYZE"}}).to_string());
    for id in 6..36 {
        let before = commits(&lake).len();
        db.run(&format!("INSERT INTO t VALUES ({id}, 0)"));
        if id % 2 == 0 {
            follower.wait_until("it had written a version", |_| commits(&lake).len() > before);
        }
        // A link is made in one step, and only if the follower has not come first.
        let _ = std::fs::hard_link(&actions, lake.join(&format!("{LOG}/{:020}.json", commits(&lake).len())));
    }
    follower.wait_until("it had every row", |_| lake.transactions().len() == 30);
    follower.stop("TERM").succeeds().says(&["another program", "ANALYZE"]);
    lake.sync();
    assert_restored(&db, &lake);
    assert_streams_each_row_once(&db, &lake);
}

#[test]
fn a_commit_whose_number_is_taken_after_a_kill_gets_the_next() {
    let (db, lake) = synced(COUNTER);
    db.run("INSERT INTO t VALUES (6, 0)");
    lake.sync();
    std::fs::remove_file(lake.join(&format!("{LOG}/{:020}.json", 1))).unwrap();
    commit(&lake, &[json!({"txn": {"appId": "other", "version": 7}})]);
    lake.sync().says(&["another program", "is kept"]);
    assert_restored(&db, &lake);
    assert_streams_each_row_once(&db, &lake);
    lake.command("expire", &["--keep=0s"]).run().succeeds();
    assert_eq!(
        (commits(&lake).len(), with_deltalake(&lake, "t.transaction_version('other')")),
        (1, 7.into())
    );
    assert_restored(&db, &lake);
}

#[test]
fn a_foreign_description_is_kept_until_the_source_has_a_new_one() {
    let (db, lake) =
        synced(&format!("{COUNTER}; COMMENT ON TABLE t IS 'ours'; COMMENT ON COLUMN t.n IS 'how \"many\"'"));
    let described = || {
        let columns = "[field.metadata.get('comment') for field in t.schema().fields[:2]]";
        with_deltalake(&lake, &format!("[t.metadata().description, {columns}, t.metadata().configuration]"))
    };
    let mut properties = json!({"delta.enableDeletionVectors": "true", "pg_arrow.key": "[\"id\"]"});
    assert_eq!(described(), json!(["ours", [null, "how \"many\""], properties]));
    intrude(
        &lake,
        "t.alter.set_table_description('theirs')
t.alter.set_column_metadata('id', {'comment': 'the key'})
t.alter.set_table_properties({'owner': 'sales', 'delta.appendOnly': 'true'}, raise_if_not_exists=False)",
    );
    lake.sync().says(&["another program"]);
    db.run("ALTER TABLE t ADD COLUMN more int; DELETE FROM t WHERE id = 1");
    lake.sync();
    properties["owner"] = "sales".into();
    assert_eq!(described(), json!(["theirs", ["the key", "how \"many\""], properties]));
    db.run("COMMENT ON TABLE t IS 'newer'; COMMENT ON COLUMN t.n IS NULL");
    lake.sync_with(&["--keep=90d"]);
    properties["delta.deletedFileRetentionDuration"] = "interval 90 days".into();
    properties["delta.logRetentionDuration"] = "interval 90 days".into();
    assert_eq!(described(), json!(["newer", ["the key", null], properties]));
    assert_restored(&db, &lake);
}

#[test]
fn a_comment_that_another_program_has_replaced_goes_with_its_excluded_column() {
    let (_db, lake) = synced(&format!("{COUNTER}; COMMENT ON COLUMN t.n IS 'SECRET of ours'"));
    intrude(&lake, "t.alter.set_column_metadata('n', {'comment': 'SECRET of theirs'})");
    lake.sync().says(&["another program"]);
    lake.sync_with(&["--exclude-column=t.n"]);
    lake.command("expire", &["--keep=0s"]).run().succeeds();
    crate::exclusions::assert_no_secret(&lake);
    lake.command("verify", &[]).run().succeeds();
}

#[test]
fn a_table_whose_live_files_are_vacuumed_is_copied_again() {
    let (db, lake) = synced(COUNTER);
    commit_often(&db, &lake, 1);
    intrude(&lake, &format!("t.optimize.compact()\n{VACUUM}"));
    lake.command("expire", &[]).run().exits_with(3).says(&["deleted", "Run sync"]);
    db.run("UPDATE t SET n = 9 WHERE id = 4");
    lake.sync().says(&["copying public.t again"]);
    lake.iceberg("t").assert_rows(&db.table("t"));
    assert_same_rows(&db, &lake, "t");
    lake.command("expire", &["--keep=0s"]).run().succeeds();
    assert_restored(&db, &lake);
}

#[test]
fn checkpoints_have_every_tombstone_also_after_one_of_deltalake() {
    let (db, lake) = synced(COUNTER);
    let domain = json!({"domain": "theirs", "configuration": "{}", "removed": false});
    commit_often(&db, &lake, 3);
    with_deltalake(&lake, "t.create_checkpoint()");
    lake.command("verify", &[]).run().succeeds();
    commit(&lake, &[json!({"txn": {"appId": "other", "version": 7}}), json!({"domainMetadata": domain})]);
    db.run(&"UPDATE t SET n = n + 1 WHERE id = 1;".repeat(35));
    lake.sync_with(&["--batch-rows=1", "--formats=delta"]);
    let checkpoint = lake.join(&format!("{LOG}/{:020}.checkpoint.parquet", 40));
    let rows = python("pq.read_table(args[0]).to_pylist()", &[&checkpoint]);
    let of_kind = |actions: &[Value], kind: &str| -> Vec<Value> {
        actions.iter().map(|action| action[kind].clone()).filter(Value::is_object).collect()
    };
    let removed = |actions: &[Value]| {
        let identity =
            |remove: &Value| format!("{} {}", remove["path"], remove["deletionVector"]["pathOrInlineDv"]);
        let mut removed: Vec<String> = of_kind(actions, "remove").iter().map(identity).collect();
        removed.sort();
        removed
    };
    let rows = rows.as_array().unwrap();
    let logged = removed(&commits(&lake)[..=40].concat());
    assert!(logged.len() > 30);
    assert_eq!(removed(rows), logged);
    assert_eq!(
        (of_kind(rows, "domainMetadata"), &of_kind(rows, "txn")[0]["version"]),
        (vec![domain], &7.into())
    );
    assert_restored(&db, &lake);
}

#[test]
fn a_foreign_checkpoint_is_left_unless_it_is_wrong_or_cannot_be_checked() {
    let (db, lake) = synced(COUNTER);
    let rewrite = |change: &str| {
        let code = format!(
            "t.create_checkpoint()
path = f'{{args[0]}}/_delta_log/{{t.version():020}}.checkpoint.parquet'
rows = pq.read_table(path)
{change}"
        );
        with_deltalake(&lake, &code);
    };
    for (change, versions) in [
        ("t.compact_logs(0, t.version())", 0),
        ("pq.write_table(rows, path, compression='snappy')", 1),
        ("pq.write_table(rows.filter(rows['add'].is_null()), path, compression='none')", 1),
    ] {
        commit_often(&db, &lake, 2);
        let version = || with_deltalake(&lake, "t.version()").as_u64().unwrap();
        let before = version();
        rewrite(change);
        lake.sync();
        assert_eq!(version(), before + versions, "{change}");
        assert_restored(&db, &lake);
    }
}

#[test]
fn a_released_lake_is_protected_and_rid_of_a_foreign_commit_that_later_ones_hide() {
    let folder = Folder::new();
    let tarball = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/fixtures/0.1.0.tar.gz");
    Process::spawn(Command::new("tar").args(["-xzf", tarball, "-C", folder.path(), "lake"]))
        .wait()
        .succeeds();
    let (lake, counters) = (folder.join("lake"), folder.join("lake/public/counters"));
    let rows = || duckdb(&format!("FROM delta_scan('{counters}') ORDER BY id"));
    let right = rows();
    let is_commit = |file: &String| file.contains("/counters/_delta_log/") && file.ends_with(".json");
    let hidden = folder.files().into_iter().filter(is_commit).nth_back(1).unwrap();
    folder.write(&hidden, json!({"commitInfo": {"operation": "SET TBLPROPERTIES"}}).to_string());
    assert_ne!(rows(), right);
    pg_arrow(&["compact", &lake]).home(&folder).run().succeeds().says(&["public.counters", "restores"]);
    assert_eq!(rows(), right);
    pg_arrow(&["verify", &lake]).home(&folder).run().succeeds();
    // One is current, and the other retired.
    for table in [counters, folder.join("lake/public/doomed")] {
        let features = python("deltalake.DeltaTable(args[0]).protocol().writer_features", &[&table]);
        assert!(features.to_string().contains("pgArrowManaged"), "{table}: {features}");
    }
}

#[test]
fn an_idle_run_finds_a_foreign_commit_among_many_tables_of_a_bucket() {
    let db = Db::new(
        "SELECT format('CREATE TABLE t%s (id int PRIMARY KEY)', i) FROM generate_series(1, 12) i \\gexec",
    );
    let bucket = Bucket::s3();
    bucket.sync(&db);
    let stray = json!({"add": {"path": "stray.parquet", "partitionValues": {}, "size": 1, "modificationTime": 1, "dataChange": true}});
    let write = "
        import pyarrow.fs
        s3 = pyarrow.fs.S3FileSystem(endpoint_override=args[0], region=args[1], access_key=args[2], secret_key=args[3])
        for table in range(1, 13):
            with s3.open_output_stream(f'{args[4][5:]}/public/t{table}/_delta_log/{1:020}.json') as commit:
                commit.write(args[5].encode())
        None";
    let endpoint = Seaweed::shared().endpoint();
    python(
        write,
        &[
            &endpoint,
            Seaweed::REGION,
            Seaweed::ACCESS_KEY,
            Seaweed::SECRET_KEY,
            &bucket.lake(),
            &stray.to_string(),
        ],
    );
    assert_eq!(bucket.sync(&db).stderr.matches("restores the table").count(), 12);
    bucket.command(&["verify", &bucket.lake()]).run().succeeds();
}

#[test]
fn a_run_with_changes_and_a_follower_find_foreign_commits_in_both_formats_in_every_table_of_a_bucket() {
    const TABLES: usize = 30;
    let db = Db::new(&format!(
        "SELECT format('CREATE TABLE t%s (id int PRIMARY KEY)', i) FROM generate_series(0, {TABLES}) i \\gexec"
    ));
    let bucket = Bucket::s3();
    bucket.sync(&db);
    let intrude_all = |name: &str, contents: &str| {
        let write = format!(
            "import pyarrow.fs
s3 = pyarrow.fs.S3FileSystem(endpoint_override=args[0], region=args[1], access_key=args[2], secret_key=args[3])
for table in range(1, {TABLES} + 1):
    with s3.open_output_stream(f'{{args[4][5:]}}/public/t{{table}}/{name}') as file:
        file.write(args[5].encode())
None"
        );
        let endpoint = Seaweed::shared().endpoint();
        let lake = bucket.lake();
        python(
            &write,
            &[&endpoint, Seaweed::REGION, Seaweed::ACCESS_KEY, Seaweed::SECRET_KEY, &lake, contents],
        );
    };
    let stray = json!({"add": {"path": "stray.parquet", "partitionValues": {}, "size": 1, "modificationTime": 1, "dataChange": true}});
    let intrusions = [
        (format!("_delta_log/{:020}.json", 1), stray.to_string(), "restores the table"),
        ("_iceberg/metadata/v2.metadata.json".to_owned(), "{}".to_owned(), "are restored in"),
    ];
    for (id, (name, contents, warning)) in intrusions.iter().enumerate() {
        intrude_all(name, contents);
        db.run(&format!("INSERT INTO t0 VALUES ({id})"));
        assert_eq!(bucket.sync(&db).stderr.matches(warning).count(), TABLES, "{name}");
    }

    let mut follower = bucket.syncing(&db).args(&["--follow", "--interval=100ms"]).spawn();
    db.run("INSERT INTO t0 VALUES (9)");
    follower.wait_until("it had committed", |follower| follower.stderr().contains("committed"));
    follower.signal("STOP");
    intrude_all(&format!("_delta_log/{:020}.json", 3), &stray.to_string());
    intrude_all("_iceberg/metadata/v4.metadata.json", "{}");
    follower.signal("CONT");
    follower.wait_until("it had restored every table", |follower| {
        intrusions.iter().all(|(.., warning)| follower.stderr().matches(warning).count() == TABLES)
    });
    follower.stop("TERM").succeeds();
    bucket.command(&["verify", &bucket.lake()]).run().succeeds();
}

#[test]
fn times_in_statistics_are_as_delta_kernel_for_java_parses_them() {
    let (db, lake) = synced(
        "CREATE TABLE t (id int PRIMARY KEY, at timestamp); INSERT INTO t VALUES (1, '2024-01-02 03:04:05.006')",
    );
    let first = commits(&lake).remove(0).pop().unwrap();
    let stats: Value = serde_json::from_str(first["add"]["stats"].as_str().unwrap()).unwrap();
    let expected = db.value(r#"SELECT to_char(at, 'YYYY-MM-DD"T"HH24:MI:SS.MS') FROM t"#);
    assert_eq!([&stats["minValues"]["at"], &stats["maxValues"]["at"]], [&expected; 2]);
}

#[test]
fn a_stray_commit_with_a_huge_number_is_refused() {
    let (_db, lake) = synced("CREATE TABLE t (id int PRIMARY KEY)");
    for version in [1, 9_000_000_000_000_000_000_u64] {
        lake.write(&format!("public/t/_delta_log/{version:020}.json"), r#"{"commitInfo":{}}"#);
    }
    lake.try_sync(&[]).fails_with(&["_delta_log", "stray commit"]);
}
