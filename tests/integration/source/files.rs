//! Every table of a backup is read, in the forms in which backup tools keep it.

mod barman;
mod bytes;
mod pgbackrest;
mod pgvector;
mod postgis;
mod selection;
mod virtual_columns;

use crate::harness::*;

/// A running server's own files can be read only with full-page images.
fn with_readable_files(server: ServerBuilder) -> Server {
    server.setting("full_page_writes", "on").start()
}

/// Brings an archive of the database's server up to date.
#[track_caller]
fn archive(db: &Db, folder: &Folder) {
    pg_arrow(&["archive", &db.url(), folder.path()]).run().succeeds();
}

#[track_caller]
fn verify(source: &str, lake: &Lake) {
    pg_arrow(&["verify", source, lake.path()]).run().succeeds();
}

/// The sorted lines of a table's CSV, without its header.
#[track_caller]
fn csv_rows(source: &str, table: &str, args: &[&str]) -> Vec<String> {
    let output = pg_arrow(&["export", source, "-", "--format=csv", "-t", table]).args(args).run().succeeds();
    sorted(output.stdout.lines().skip(1))
}

/// The same for a query, as the server prints it.
#[track_caller]
fn copied_rows(db: &Db, query: &str) -> Vec<String> {
    sorted(db.try_run(&format!("COPY ({query}) TO STDOUT (FORMAT csv)")).succeeds().stdout.lines())
}

fn sorted<'a>(lines: impl Iterator<Item = &'a str>) -> Vec<String> {
    let mut lines: Vec<String> = lines.map(str::to_owned).collect();
    lines.sort();
    lines
}

/// Tables for a backup tool: one with a TOAST value, one that is empty, and one in a tablespace in `room`.
fn tables_to_back_up(server: &Server, room: &Server) -> Db {
    let db = server.db();
    db.run(&format!("CREATE TABLESPACE other LOCATION '{}'", room.data_folder()));
    db.with(
        "CREATE TABLE t AS SELECT 1 AS id, string_agg(md5(n::text), '') AS body FROM generate_series(1, 500) n;
         CREATE TABLE empty (id int); CREATE TABLE apart TABLESPACE other AS SELECT generate_series(1, 1000) AS id",
    )
}

/// Writes to those tables, and waits until the server has archived that.
fn write_and_archive(db: &Db) {
    db.run(
        "INSERT INTO t SELECT max(id) + 1 FROM t; DELETE FROM apart WHERE id = (SELECT min(id) FROM apart)",
    );
    let segment = db.value("SELECT pg_walfile_name(pg_switch_wal())");
    db.wait_for(&format!("SELECT last_archived_wal >= '{segment}' FROM pg_stat_archiver"));
}
