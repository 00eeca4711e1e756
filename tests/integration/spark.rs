//! Other processes copy and read tables, and no task that is lost or doubled shows in the result.

use crate::harness::*;
use crate::python::{ORDERS, case, case_command};

const TWO_TABLES: &str = "CREATE TABLE copies (LIKE orders INCLUDING ALL); INSERT INTO copies TABLE orders";

#[test]
fn tasks_that_are_doubled_or_late_change_nothing() {
    let (db, bucket) = (Db::new(ORDERS).with(TWO_TABLES), Bucket::s3());
    let (lake, name) = (Lake::new(&db), "tasks_that_are_doubled_or_late_change_nothing");
    case(&db, "crew", name, &[lake.path()]);
    assert_same_tables(&db, &lake);
    assert_eq!(
        (lake.data_files().len(), lake.files().iter().filter(|name| name.contains("/runs/")).count()),
        (2, 0)
    );
    pg_arrow(&["verify", &db.url(), lake.path()]).run().succeeds();

    case_command(&db, "crew", name, &[&bucket.lake()], &Folder::new())
        .envs(&bucket.environment)
        .run()
        .succeeds();
    bucket.dump(&[]).assert_is(&db.dump());
    assert_eq!(
        bucket.keys().iter().filter(|key| key.contains("/runs/") || key.contains("/base/")).count(),
        2
    );
}

#[test]
fn a_job_that_fails_leaves_nothing() {
    let folder = case(&Db::new(ORDERS), "crew", "a_job_that_fails_leaves_nothing", &[]);
    assert_eq!(folder.files(), [""; 0]);
}

#[test]
fn a_migration_that_waits_does_not_stall_the_executors() {
    let db = Db::new(ORDERS);
    let lake = Lake::new(&db);
    case(&db, "crew", "a_migration_that_waits_does_not_stall_the_executors", &[lake.path()]);
    assert_same_rows(&db, &lake, "orders");
}

#[test]
#[ignore = "it needs Spark: run scripts/test --all"]
fn executors_copy_and_read_through_the_loss_of_one() {
    let db = Db::new(ORDERS)
        .with("INSERT INTO orders SELECT n, md5(n::text), n % 1000 FROM generate_series(20001, 1500000) n");
    let lake = Lake::new(&db);
    case(&db, "on_spark", "executors_copy_and_read_through_the_loss_of_one", &[lake.path()]);
    let totals = "SELECT count(*), sum(id), sum(total), sum(length(status)) FROM";
    assert_eq!(
        duckdb(&format!("{totals} delta_scan('{}')", lake.table("orders"))),
        db.query(&format!("{totals} orders"))
    );
    pg_arrow(&["verify", lake.path()]).run().succeeds();
    db.wait_for("SELECT count(*) = 0 FROM pg_stat_activity WHERE datname = current_database() AND application_name LIKE 'pg_arrow%'");
}

#[test]
#[ignore = "it needs Spark: run scripts/test --all"]
fn executors_share_an_archive_and_one_runs_a_query() {
    let db = Db::private(ORDERS)
        .with("ALTER TABLE orders SET (fillfactor = 10); UPDATE orders SET status = repeat('x', 300)");
    let archive = Folder::new();
    pg_arrow(&["archive", &db.url(), archive.path()]).run().succeeds();
    case(&db, "on_spark", "executors_share_an_archive_and_one_runs_a_query", &[archive.path()]);
}

#[test]
#[ignore = "it needs Spark: run scripts/test --all"]
fn a_stream_gives_each_change_once_across_restarts() {
    let db = Db::new(ORDERS);
    case(&db, "on_spark", "a_stream_gives_each_change_once_across_restarts", &[Lake::new(&db).path()]);
}
