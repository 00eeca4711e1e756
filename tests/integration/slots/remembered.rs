//! A slot remembers what is excluded, whatever it is read through.

use serde_json::json;

use super::{Slot, lines, pick};
use crate::harness::*;

const TABLES: &str = "CREATE TABLE users (id int PRIMARY KEY, ssn text, note text, n int);
                      CREATE TABLE secrets (id int PRIMARY KEY, key text)";

fn exclusions_add_up_and_follow_renames(db: Db, through: &[&str]) {
    let slot = Slot::of(
        db,
        &[through, &["-T", "secrets", "--exclude-column=users.ssn", "--cast=users.n=text"]].concat(),
    );
    let take = |args: &[&str]| slot.piped(&[through, args, &["--ack=written"]].concat());
    slot.db
        .run("INSERT INTO users VALUES (1, 'hidden', 'hidden', 7); INSERT INTO secrets VALUES (1, 'hidden')");
    let first = take(&["--exclude-column=users.note"]).succeeds().stdout;
    assert_eq!(pick(&lines(&first), &["id", "n"]), json!([[1, "7"]]));

    slot.db.run("ALTER TABLE users RENAME ssn TO tax; ALTER TABLE secrets RENAME TO vault");
    slot.db
        .run("INSERT INTO users VALUES (2, 'hidden', 'hidden', 8); INSERT INTO vault VALUES (2, 'hidden')");
    slot.db.run("ALTER TABLE users RENAME tax TO code");
    let second = take(&[]).succeeds().stdout;
    assert_eq!(pick(&lines(&second), &["id", "n"]), json!([[2, "8"]]));
    assert!(!(first + &second).contains("hidden"));

    // The consumer lacks these columns of the older rows.
    slot.db.run("INSERT INTO users VALUES (3, 'shown', NULL, 9)");
    let lifted = take(&["--exclude-column=none", "--cast=none"]).exits_with(3).says(&["public.users"]).stdout;
    assert_eq!(pick(&lines(&lifted), &["code", "n"]), json!([["shown", 9]]));
    slot.command("out/", through).args(&["-T", ""]).run().exits_with(3).says(&["public.vault"]);
}

#[test]
fn with_its_own_publications() {
    exclusions_add_up_and_follow_renames(Db::new(TABLES), &[]);
}

#[test]
fn with_someone_elses_publication() {
    let db = Db::new(TABLES).with("CREATE PUBLICATION theirs FOR ALL TABLES");
    exclusions_add_up_and_follow_renames(db, &["--publication=theirs"]);
}

#[test]
fn with_no_publication_of_its_own_a_slot_still_keeps_its_tables_and_is_not_made_again() {
    let slot =
        Slot::of(Db::new(TABLES).with("CREATE PUBLICATION theirs FOR ALL TABLES"), &["--publication=theirs"]);
    slot.piped(&["--publication=theirs", "-t", "users"]).exits_with(2).says(&["public.secrets", "-T"]);
    slot.db.run(&format!("SELECT pg_drop_replication_slot('{}')", slot.db.name()));
    slot.piped(&["--publication=theirs"]).fails_with(&["does not exist", "Also remove"]);
}

#[test]
fn a_cast_that_keeps_numerics_as_text_is_remembered() {
    let slot = Slot::of(Db::new("CREATE TABLE t (id int PRIMARY KEY, n numeric)"), &["--cast=numeric=text"]);
    slot.db.run("INSERT INTO t VALUES (1, 1.50)");
    let piped = slot.home.write("piped", slot.command("-", &[]).through_a_pipe().wait().succeeds().bytes);
    assert_eq!(python("pa.ipc.open_stream(args[0]).read_all()['n'].to_pylist()", &[&piped]), json!(["1.50"]));
    slot.command("t.parquet", &[]).run().succeeds();
    assert_eq!(duckdb_value(&format!("SELECT n FROM '{}'", slot.home.join("t.parquet"))), "1.50");
}

#[test]
fn a_run_that_cannot_find_the_memory_is_refused_until_it_states_the_exclusions() {
    let db = Db::new(TABLES).with("CREATE PUBLICATION theirs FOR ALL TABLES");
    let slot = Slot::of(
        db,
        &["--publication=theirs", "--exclude-column=users.ssn", "--state-dir=.local/state/pg_arrow"],
    );
    assert_eq!(slot.db.publications(), ["theirs"]);
    slot.db.run("INSERT INTO users VALUES (1, 'hidden')");
    let run = |args: &[&str]| slot.command("-", &["--publication=theirs", "--format=jsonl"]).args(args);
    let elsewhere = ["--state-dir=other", "--exclude-column=users.note"];
    run(&elsewhere).run().fails_with(&["has been read before", ".local/state"]);
    std::fs::remove_dir_all(slot.home.join(".local")).unwrap();
    run(&[]).run().fails_with(&["--state-dir", "--exclude-column none"]);
    let stated =
        run(&["-t", "users", "--exclude-column=none", "--exclude-column=users.ssn"]).run().succeeds().stdout;
    assert_eq!((lines(&stated).len(), stated.contains("hidden")), (1, false));
}

/// A run in a container that starts afresh each time.
fn on_a_new_host(url: &str, slot: &str, args: &[&str]) -> Output {
    let command = pg_arrow(&["changes", url, "-", "--format=jsonl", "--slot", slot, "--publication=theirs"]);
    command.args(args).home(&Folder::new()).run()
}

#[test]
fn exclusions_hold_on_a_host_that_has_never_seen_the_slot() {
    let db = Db::new(TABLES).with("CREATE PUBLICATION theirs FOR ALL TABLES");
    let run = |args: &[&str]| on_a_new_host(&db.url(), db.name(), args);
    run(&["--exclude-column=users.ssn", "-T", "secrets"]).succeeds();
    db.run("INSERT INTO users VALUES (1, 'hidden', 'shown'); INSERT INTO secrets VALUES (1, 'hidden')");
    let changes = run(&[]).succeeds().stdout;
    assert!(changes.contains("shown") && !changes.contains("hidden"), "{changes}");
    pg_arrow(&["detach", &db.url(), "--slot", db.name(), "--force"]).run().succeeds();
    assert_eq!(db.publications(), ["theirs"]);
}

#[test]
fn a_role_that_can_leave_nothing_on_the_server_must_state_its_exclusions_on_a_new_host() {
    let db = Db::new(TABLES).with("CREATE PUBLICATION theirs FOR TABLE users");
    let role = db.role("REPLICATION");
    db.run(&format!("GRANT SELECT ON users TO {role}"));
    let url = db.url_as(role);
    let run = |args: &[&str]| {
        db.run("INSERT INTO users SELECT count(*), 'hidden' FROM users");
        on_a_new_host(&url, db.name(), args)
    };
    run(&["--exclude-column=users.ssn"]).succeeds();
    db.wait_for(&format!(
        "SELECT total_txns > 0 FROM pg_stat_replication_slots WHERE slot_name = '{}'",
        db.name()
    ));
    run(&[]).fails_with(&["has been read before", "--exclude-column none"]);
    let stated = run(&["--exclude-column=none", "--exclude-column=users.ssn"]).succeeds().stdout;
    assert_eq!((lines(&stated).len(), stated.contains("hidden")), (2, false));
}

#[test]
fn a_reader_that_does_not_own_the_publication_remembers_in_a_file() {
    let slot = Slot::of(Db::new(TABLES), &["-T", "secrets"]);
    let role = slot.db.role("REPLICATION");
    slot.db.run(&format!("GRANT SELECT ON users TO {role}"));
    let read = |args: &[&str]| {
        slot.db.run("INSERT INTO users SELECT count(*), 'hidden', 'noted' FROM users");
        let url = slot.db.url_as(role);
        let command = pg_arrow(&["changes", &url, "-", "--format=jsonl", "--slot", slot.db.name()]);
        pick(&lines(&command.args(args).home(&slot.home).run().succeeds().stdout), &["id", "ssn", "note"])
    };
    assert_eq!(read(&["--exclude-column=users.ssn"]), json!([[0, null, "noted"]]));
    assert_eq!(read(&[]), json!([[1, null, "noted"]]));
    slot.piped(&["--exclude-column=users.note"]).succeeds();
    assert_eq!(read(&[]), json!([[2, null, null]]));
}

#[test]
fn exclusions_of_a_role_that_does_not_own_the_publication_stop_every_run_that_does_not_know_them() {
    let slot = Slot::of(Db::private(TABLES), &["-T", "secrets"]);
    let role = slot.db.role("REPLICATION");
    slot.db.run(&format!("GRANT SELECT ON users TO {role}"));
    let (owner, reader) = (slot.db.url(), slot.db.url_as(role));
    let on_a_new_host = |url: &str, args: &[&str]| {
        slot.db.run("INSERT INTO users SELECT count(*), 'hidden', 'noted' FROM users");
        let command = pg_arrow(&["changes", url, "-", "--format=jsonl", "--slot", slot.db.name()]);
        command.args(args).home(&Folder::new()).run()
    };
    let markers = || {
        slot.db.column("SELECT restart_lsn IS NULL FROM pg_replication_slots WHERE slot_type = 'physical'")
    };

    on_a_new_host(&reader, &["--exclude-column=users.ssn"]).succeeds();
    assert_eq!(markers(), ["t"]);
    for url in [&reader, &owner] {
        let refused = on_a_new_host(url, &[]).fails_with(&["does not own its publication", "--state-dir"]);
        assert_eq!(refused.stdout, "");
    }
    on_a_new_host(&reader, &["--exclude-column=users.ssn"]).succeeds();
    on_a_new_host(&owner, &["--exclude-column=users.ssn"]).succeeds();
    assert!(markers().is_empty());
    let changes = on_a_new_host(&reader, &[]).succeeds().stdout;
    assert!(changes.contains("noted") && !changes.contains("hidden"), "{changes}");

    on_a_new_host(&reader, &["--exclude-column=users.note"]).succeeds();
    on_a_new_host(&owner, &["--exclude-column=none", "--exclude-column=users.ssn"]).succeeds();
    assert!(markers().is_empty());

    on_a_new_host(&reader, &["--exclude-column=users.note"]).succeeds();
    pg_arrow(&["detach", &owner, "--slot", slot.db.name()]).run().succeeds();
    assert!(markers().is_empty());
}

#[test]
fn the_export_that_a_gap_asks_for_has_the_slots_exclusions_and_casts() {
    let rules = ["--exclude-column=users.ssn", "--exclude-column=secrets.key", "--cast=users.n=text"];
    let slot = Slot::of(Db::new(TABLES), &rules);
    slot.db.run("INSERT INTO users VALUES (1, 'hidden', 'noted', 7)");
    slot.db.run("ALTER TABLE users RENAME ssn TO tax; ALTER TABLE users ADD c int DEFAULT 5");
    let stopped = slot.command("first/", &[]).run().exits_with(3).stderr;
    let (_, options) = stopped.split_once("pg_arrow export SOURCE copy/ ").unwrap();
    let options = options.lines().next().unwrap().split(' ').map(|word| word.trim_matches('\''));
    let export =
        pg_arrow(&["export", &slot.db.url(), "-", "--format=jsonl"]).args(&options.collect::<Vec<_>>());
    assert_eq!(lines(&export.run().succeeds().stdout), [json!({"id": 1, "note": "noted", "n": "7", "c": 5})]);
}

#[test]
fn a_slot_that_was_last_read_by_a_release_without_memory_goes_on() {
    let db = Db::new(TABLES).with("CREATE PUBLICATION theirs FOR TABLE users");
    let slot = Slot::of(db, &["--publication=theirs"]);
    slot.db.run("INSERT INTO users VALUES (1)");
    // Such a release has left only its note of how far it has moved the slot.
    std::fs::remove_dir_all(slot.home.join(".local")).unwrap();
    std::fs::remove_dir_all(slot.home.join(".cache/pg_arrow/slots")).unwrap();
    assert_eq!(pick(&slot.peek(&["--publication=theirs"]), &["id"]), json!([[1]]));
}

#[test]
fn exclusions_that_are_only_in_files_stop_a_run_on_another_host_after_a_crash() {
    let db = Db::private(TABLES).with("CREATE PUBLICATION theirs FOR TABLE users");
    let role = db.role("REPLICATION");
    db.run(&format!("GRANT SELECT ON users TO {role}"));
    on_a_new_host(&db.url_as(role), db.name(), &["--exclude-column=users.ssn"]).succeeds();
    db.run("INSERT INTO users VALUES (1, 'hidden')");
    // That resets the statistics which show that the slot has been read.
    db.server().crash();
    db.server().start();
    let refused = on_a_new_host(&db.url(), db.name(), &[]).fails_with(&["has been read before"]);
    assert_eq!(refused.stdout, "");
    pg_arrow(&["detach", &db.url(), "--slot", db.name(), "--force"]).run().succeeds();
    assert_eq!(db.value("SELECT count(*) FROM pg_replication_slots"), "0");
}
