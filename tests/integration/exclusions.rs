//! `-T` and `--exclude-column` fail closed. Whatever is to stay out has `SECRET` in it.

mod enforcement;
mod following;
mod halted;

use crate::harness::*;

const USERS: &str = "
    CREATE TABLE users (id int PRIMARY KEY, ssn text DEFAULT 'SECRET', note text DEFAULT 'SECRET', name text);
    CREATE TABLE secrets (id int PRIMARY KEY, v text DEFAULT 'SECRET'); CREATE TABLE tokens (LIKE secrets INCLUDING ALL);
    INSERT INTO users (id) VALUES (1); INSERT INTO secrets VALUES (1); INSERT INTO tokens VALUES (1)";

const PARTED: &str = "
    CREATE TABLE p (id int PRIMARY KEY, ssn text DEFAULT 'SECRET', n int) PARTITION BY RANGE (id);
    CREATE TABLE p_1 PARTITION OF p FOR VALUES FROM (0) TO (10); CREATE TABLE p_2 PARTITION OF p FOR VALUES FROM (10) TO (20);
    INSERT INTO p (id) VALUES (1), (11); CREATE TABLE t (id int PRIMARY KEY)";

/// Reads every Parquet file for its values, and every file for its bytes.
#[track_caller]
pub fn assert_no_secret(folder: &Folder) {
    let code = "import pathlib
[str(p) for p in pathlib.Path(args[0]).rglob('*') if p.is_file()
 and (b'SECRET' in p.read_bytes() or p.suffix == '.parquet' and 'SECRET' in str(pq.read_table(p).to_pydict()))]";
    assert_eq!(python(code, &[folder.path()]), serde_json::json!([]));
}

fn csv(source: &str, args: &[&str]) -> Output {
    pg_arrow(&["export", source, "-", "--format=csv"]).args(args).run()
}

fn published(db: &Db) -> Vec<String> {
    db.column("SELECT tablename FROM pg_publication_tables ORDER BY 1")
}

#[test]
fn exclusions_add_up_across_runs_until_they_are_lifted() {
    let db = Db::new(USERS).with("UPDATE users SET note = 'plain'; UPDATE tokens SET v = 'plain'");
    let lake = Lake::new(&db);
    lake.sync_with(&["-T", "secrets", "--exclude-column", "users.ssn"]);
    db.run("INSERT INTO users (id) VALUES (2); INSERT INTO tokens VALUES (2)");
    lake.sync_with(&["-T", "tokens", "--exclude-column", "users.note"]);
    lake.sync();
    assert_no_secret(&lake);
    assert_eq!(published(&db), ["users"]);

    lake.try_sync(&["-t", "users", "-t", "tokens"])
        .exits_with(2)
        .says(&["public.tokens", "-T '' -T 'secrets'"]);
    lake.sync_with(&["-T", "", "-T", "secrets", "--exclude-column", "none", "--exclude-column", "users.ssn"])
        .says(&["tokens is no longer excluded", "users.note is no longer excluded"]);
    assert_eq!(published(&db), ["tokens", "users"]);
    assert_same_rows(&db, &lake, "tokens");
    assert_delta_rows(&lake, "users", &db.rows("SELECT id, note, name FROM users"));
}

#[test]
fn a_settings_file_adds_to_the_command_line_and_its_empty_lists_lift_nothing() {
    let (db, files) = (Db::new(USERS), Folder::new());
    let config = files.write("c.toml", "exclude-table = ['secrets']\nexclude-column = ['users.ssn']");
    let empty = files.write("empty.toml", "exclude-table = []\nexclude-column = []");
    let lake = Lake::new(&db);
    lake.sync_with(&["--config", &config, "-T", "tokens", "--exclude-column", "users.note"]);
    lake.sync_with(&["--config", &empty]);
    assert_no_secret(&lake);

    lake.sync_with(&["--config", &config, "-T", "", "--exclude-column", "none"]);
    assert_eq!(published(&db), ["tokens", "users"]);
    assert_delta_rows(&lake, "users", &db.rows("SELECT id, note, name FROM users"));
    csv(&db.url(), &["--config", &config, "-T", ""]).exits_with(2).says(&["cannot lift", "c.toml"]);
}

#[test]
fn a_bare_name_excludes_that_table_in_every_schema() {
    let db =
        Db::new(USERS).with("CREATE SCHEMA auth; CREATE TABLE auth.secrets (LIKE secrets INCLUDING ALL)");
    assert_eq!(Dump::export(&db.url(), &["-T", "secrets"]).tables(), ["public.tokens", "public.users"]);
    csv(&db.url(), &["-t", "auth.secrets", "-T", "secrets"])
        .exits_with(2)
        .says(&["auth.secrets", "every schema"]);
    db.run("DROP TABLE secrets");
    Lake::new(&db).sync_with(&["-T", "secrets"]);
    assert_eq!(published(&db), ["tokens", "users"]);
}

#[test]
fn an_exclusion_that_matches_nothing_is_refused_with_the_near_names() {
    let db = Db::new(
        r#"CREATE TABLE "ApiKeys" (id int PRIMARY KEY, "Token" text); CREATE TABLE t (id int PRIMARY KEY)"#,
    );
    let (lake, synced, out) = (Lake::new(&db), Lake::new(&db), Folder::new());
    synced.sync();
    for (args, offer) in [
        (["-T", "ApiKeys"], r#"'public."ApiKeys"'"#),
        (["-T", "Api*"], r#"'public."ApiKeys"'"#),
        (["--exclude-column", "ApiKeys.Token"], r#"'public."ApiKeys"."Token"'"#),
        (["--exclude-column", "*.Token"], r#"'public."ApiKeys"."Token"'"#),
    ] {
        lake.try_sync(&args).fails_with(&[args[1], offer]);
        synced.try_sync(&args).fails_with(&[args[1], offer]);
        pg_arrow(&["check", &db.url()]).args(&args).run().fails_with(&[args[1], offer]);
        for command in [["export", &db.url()], ["export", synced.path()], ["changes", synced.path()]] {
            pg_arrow(&command).args(&[out.path()]).args(&args).run().fails_with(&[args[1], offer]);
        }
    }
    assert!(lake.files().is_empty() && out.files().is_empty());
    lake.sync_with(&["-T", "tmp_*", "--exclude-column", "*.password", "-T", r#"public."ApiKeys""#]);
    assert_eq!(lake.dump().tables(), ["public.t"]);
}

#[test]
fn a_remembered_exclusion_may_outlive_its_table() {
    let db = Db::new(USERS).with("CREATE TABLE t (id int PRIMARY KEY)");
    let lake = Lake::new(&db);
    let args = ["-T", "secrets", "--exclude-column", "users.ssn", "--cast", "text=text"];
    lake.sync_with(&args);
    db.run("DROP TABLE secrets, users, tokens");
    lake.sync_with(&args);
    lake.sync_with(&[&args[..], &["-T", "tokens"]].concat());
}

#[test]
fn a_choice_of_tables_that_would_retire_others_is_refused() {
    let db = Db::new(PARTED).with("CREATE TABLE u (id int PRIMARY KEY)");
    let lake = Lake::new(&db);
    lake.sync_with(&["-t", "t"]);
    lake.try_sync(&["-t", "u"]).exits_with(2).says(&["public.t", "-t 't' -t 'u'", "-T 'public.t'"]);
    assert_eq!(published(&db), ["t"]);
    lake.sync_with(&["-t", "u", "-t", "p_1", "-T", "t"]);
    assert_eq!(published(&db), ["p_1", "u"]);

    db.run("INSERT INTO t VALUES (1)");
    lake.sync_with(&["-t", "u", "-t", "p", "-t", "t", "-T", ""]);
    ["t", "u", "p"].into_iter().for_each(|table| assert_same_rows(&db, &lake, table));
}

#[test]
fn a_keyless_rule_or_a_cast_that_would_have_no_effect_is_refused() {
    let db = Db::new(PARTED).with("CREATE TABLE events (what text)");
    let (lake, files) = (Lake::new(&db), Folder::new());
    let refused = |lake: &Lake| {
        lake.try_sync(&["--keyless", "t=append"]).exits_with(2).says(&[
            "t=append",
            "no effect",
            "replica identity",
        ]);
        lake.try_sync(&["--keyless", "evnts=append"]).fails_with(&["evnts", "'public.events'"]);
        lake.try_sync(&["--keyless", "p_1=full"]).exits_with(2).says(&["no effect", "part of public.p"]);
        lake.try_sync(&["--cast", "numeric=float64"]).exits_with(2).says(&["no effect", "numeric"]);
    };
    refused(&lake);
    csv(&db.url(), &["-t", "t", "--cast", "text=text"]).exits_with(2).says(&["no effect"]);
    let config =
        files.write("c.toml", "cast = { uuid = 'text' }\nkeyless = ['append', 'log_*=full', 'events=full']");
    lake.sync_with(&["--config", &config]);
    refused(&lake);
    Lake::new(&db).sync_with(&["--config", &config]);
    csv(&db.url(), &["-t", "t", "--config", &config]).succeeds();
}

#[test]
fn a_wildcard_may_miss_a_column_by_a_letter_and_a_rule_for_what_is_gone_has_a_way_out() {
    let (db, files) = (Db::new("CREATE TABLE t (lsn int, tokens int)"), Folder::new());
    let rows = csv(&db.url(), &["-t", "t", "--exclude-column=*.ssn", "--exclude-column=*.token"]).succeeds();
    assert_eq!(rows.stdout, "lsn,tokens\n");
    let config = files.write("c.toml", "exclude-table = ['t1']");
    csv(&db.url(), &["-t", "t", "--config", &config]).fails_with(&["dropped", "wildcard", "settings file"]);
}

#[test]
fn the_advice_for_keeping_one_partition_can_be_followed() {
    let db = Db::new(PARTED);
    let lake = Lake::new(&db);
    lake.sync_with(&["-t", "p"]);
    lake.try_sync(&["-t", "p_1"]).exits_with(2).says(&["add: -T 'public.p_2'"]);
    lake.sync_with(&["-t", "p_1", "-T", "public.p_2"]);
    assert_same_rows(&db, &lake, "p_1");
}

#[test]
fn a_table_with_no_columns_fails_only_if_it_is_named() {
    let db = Db::new("CREATE TABLE t (id int PRIMARY KEY); CREATE TABLE hollow ()");
    Lake::new(&db).sync().says(&["public.hollow"]);
    assert_eq!(Dump::export(&db.url(), &[]).tables(), ["public.t"]);
    Lake::new(&db).try_sync(&["-t", "hollow"]).fails_with(&["no columns"]);
    csv(&db.url(), &["-t", "hollow"]).fails_with(&["no columns"]);
}
