//! `--config`, `--resync`, and the published JSON Schemas.

use crate::harness::*;

const SHOP: &str = "
    CREATE TABLE orders (id int PRIMARY KEY, card text, total numeric); INSERT INTO orders VALUES (1, 'x', 2.5);
    CREATE TABLE events (what text); INSERT INTO events VALUES ('a');
    CREATE TABLE audit (id int PRIMARY KEY)";

const CONFIG: &str = r#"# The shop
exclude_table = ["audit"]
jobs = 2
format = "csv"

[tables."public.orders"]
exclude-column = ["card"]
cast = { total = "float64" }

[tables.events]
keyless = "append"
"#;

#[test]
fn a_settings_file_means_the_same_however_it_was_saved() {
    let (db, files) = (Db::new(SHOP), Folder::new());
    let windows = format!("\u{FEFF}{}", CONFIG.replace('\n', "\r\n"));
    let wide: Vec<u8> = windows.encode_utf16().flat_map(u16::to_le_bytes).collect();
    for bytes in [CONFIG.as_bytes(), windows.as_bytes(), &wide] {
        let lake = Lake::new(&db);
        lake.sync_with(&["--config", &files.write("lake.toml", bytes)]);
        assert_delta_rows(&lake, "orders", &db.rows("SELECT id, total::float8 FROM orders"));
        let tables = lake.status()["tables"]
            .as_array()
            .unwrap()
            .iter()
            .map(|table| format!("{} {}", table["name"], table["append_only"]))
            .collect::<Vec<_>>();
        assert_eq!(tables, ["\"public.events\" true", "\"public.orders\" false"]);
    }
    assert_follows("config", &python("import tomllib\ntomllib.loads(args[0])", &[CONFIG]));
}

#[test]
fn the_command_line_comes_before_the_file() {
    let (db, files, out) = (Db::new(SHOP), Folder::new(), Folder::new());
    pg_arrow(&["export", &db.url(), out.path(), "-T", "events", "--format=jsonl"])
        .args(&["--config", &files.write("c.toml", CONFIG)])
        .run()
        .succeeds();
    assert_eq!(out.files(), ["_manifest.json", "public.orders.jsonl"]);
    assert_eq!(out.read("public.orders.jsonl"), "{\"id\":1,\"total\":2.5}\n");
}

#[test]
fn a_mistake_in_the_file_is_named() {
    let (db, files) = (Db::new(SHOP), Folder::new());
    for (text, words) in [
        ("intervall = \"5s\"", ["no setting intervall", "Did you mean interval?"]),
        ("[tables.orders]\ncasts = {}", ["[tables.orders]", "Did you mean cast?"]),
        ("tables = [\"orders\"]", ["To select tables", "table = "]),
        ("jobs = 0", ["jobs", "1..=256"]),
        ("follow = \"yes\"", ["follow", "true or false"]),
        ("jobs = 2\nslot = oops", ["not valid TOML", "line 2"]),
    ] {
        Lake::new(&db)
            .try_sync(&["--config", &files.write("bad.toml", text)])
            .exits_with(2)
            .says(&words)
            .says(&["bad.toml"]);
    }
    assert!(db.slots().is_empty());
}

#[test]
fn resync_copies_only_the_tables_that_match() {
    let (db, lake) = synced(&format!("{SHOP}; ALTER TABLE events REPLICA IDENTITY FULL"));
    db.run("INSERT INTO audit VALUES (1), (2)");
    let report = lake.sync_with(&["--resync", "ord*", "--json"]).json();
    assert_eq!((&report["rows_copied"], &report["transactions"]), (&1.into(), &1.into()));
    assert_same_rows(&db, &lake, "orders");
    assert_same_rows(&db, &lake, "audit");
    lake.try_sync(&["--resync", "ordres"]).fails_with(&["ordres", "public.orders"]);
}

#[test]
fn reports_and_log_entries_follow_their_schemas() {
    let db = Db::new(SHOP);
    let lake = Lake::new(&db);
    lake.sync_with(&["--keyless", "skip"]);
    db.run("INSERT INTO orders VALUES (2), (3); DELETE FROM orders WHERE id = 2");
    assert_follows("sync", &lake.sync_with(&["--json"]).json());
    assert_follows("status", &lake.status());
    assert_follows("log", &lake.commits().into());
    assert_follows("log-transactions", &lake.transactions().into());
    assert_follows("check", &pg_arrow(&["check", &db.url(), "--json"]).run().succeeds().json());
    let out = Folder::new();
    assert_follows("manifest", &lake.command("changes", &[out.path(), "--json"]).run().succeeds().json());
    assert_follows(
        "detach",
        &pg_arrow(&["detach", &db.url(), lake.path(), "--json"]).run().succeeds().json(),
    );
    let entries: Vec<_> =
        lake.files().into_iter().filter(|file| file.starts_with("_pg_arrow/log/")).collect();
    assert!(entries.len() >= 4);
    for entry in entries {
        assert_follows("log-entry", &serde_json::from_str(&lake.read(&entry)).unwrap());
    }
}

#[test]
fn one_file_serves_every_command_and_its_exclusions_add_up() {
    let (db, files) = (Db::new(SHOP), Folder::new());
    let (lake, config) = (Lake::new(&db), files.write("c.toml", CONFIG));
    lake.sync_with(&["--config", &config]);
    let csv = |args: &[&str]| pg_arrow(args).args(&["--config", &config]).run().succeeds().stdout;
    assert_eq!(csv(&["export", lake.path(), "-", "-t", "orders"]), "id,total\n1,2.5\n");
    assert!(csv(&["changes", lake.path(), "-", "-t", "events"]).starts_with("what,_op"));
    assert_eq!(csv(&["export", &db.url(), "-", "-t", "events"]), "what\na\n");
    assert_eq!(csv(&["export", &db.url(), "-", "--query", "SELECT 1 AS n"]), "n\n1\n");
    assert_eq!(
        csv(&["export", &db.url(), "-", "-t", "orders", "--exclude-column", "orders.total"]),
        "id\n1\n"
    );
    pg_arrow(&["export", &db.url(), lake.path()]).run().fails_with(&["is a lake"]);
}
