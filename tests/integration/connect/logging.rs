//! What `-v` and `RUST_LOG` add to the log, and that no secret is among it.

use super::{SECRET, discreet, query};
use crate::harness::{Bucket, Db, Folder, Seaweed};

#[test]
fn each_level_adds_its_lines_and_none_shows_the_password() {
    let db = Db::new("");
    let levels = |args: &[&str], rust_log: &str| {
        let command = query(&db.url(), &format!("SELECT length('{SECRET}')")).args(args);
        let output = discreet(command.env("PGPASSWORD", SECRET).env("RUST_LOG", rust_log).run()).succeeds();
        ["warning: ", "debug: pg_arrow::", "trace: pg_arrow::"].map(|start| output.stderr.contains(start))
    };
    assert_eq!(levels(&[], ""), [false, false, false]);
    assert_eq!(levels(&["-v"], ""), [false, true, false]);
    assert_eq!(levels(&["-vv"], "off"), [false, true, true]);
    assert_eq!(levels(&[], "pg_arrow::postgres=debug"), [false, true, false]);
    assert_eq!(levels(&["--quiet"], "trace"), [false, false, false]);
    assert_eq!(levels(&[], "pg_arrow=loud"), [true, false, false]);
    let folder = Folder::new();
    let settings = folder.write("verbose.toml", "verbose = true");
    assert_eq!(levels(&["--config", &settings], ""), [false, true, false]);
    assert_eq!(levels(&["--config", &settings, "--quiet"], ""), [false, false, false]);
}

#[test]
fn a_trace_of_a_sync_into_a_bucket_has_only_our_lines_and_no_credential() {
    let db = Db::new(&format!(
        "CREATE TABLE t (id int PRIMARY KEY, v text); INSERT INTO t VALUES (1, '{SECRET}')"
    ));
    let bucket = Bucket::s3();
    let command = bucket.syncing(&db).args(&["--log-format", "json"]).env("RUST_LOG", "trace");
    let log = discreet(command.run()).succeeds().stderr;
    for secret in [Seaweed::ACCESS_KEY, Seaweed::SECRET_KEY, "Signature"] {
        assert!(!log.contains(secret), "{log}");
    }
    let lines: Vec<serde_json::Value> = log.lines().map(|line| serde_json::from_str(line).unwrap()).collect();
    let detailed = lines.iter().filter(|line| line["level"] == "debug" || line["level"] == "trace");
    let targets: Vec<_> = detailed.map(|line| line["target"].as_str().unwrap()).collect();
    assert!(targets.iter().all(|target| target.starts_with("pg_arrow::")), "{targets:?}");
    assert!(targets.iter().any(|target| target.starts_with("pg_arrow::store")), "{targets:?}");
}
