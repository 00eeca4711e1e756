//! The Python package works with the libraries that people use it with. The cases are in `python/`.

use crate::harness::*;
use crate::library::Sources;
use crate::offline::sources::back_up;

pub const ORDERS: &str = "CREATE TABLE orders (id int PRIMARY KEY, status text, total numeric(8, 2));
                          INSERT INTO orders SELECT n, 'new', n FROM generate_series(1, 20000) n";

/// Runs a function of a script, which is given the server, a folder, and `more`.
#[track_caller]
pub fn case(db: &Db, script: &str, name: &str, more: &[&str]) -> Folder {
    let folder = Folder::new();
    case_command(db, script, name, more, &folder).run().succeeds();
    folder
}

pub fn case_command(db: &Db, script: &str, name: &str, more: &[&str], folder: &Folder) -> PgArrow {
    let python = with_package(&format!("python/{script}.py"), &[name, &db.url(), folder.path()]).args(more);
    python.env("PSQL", db.client("psql").get_program()).home(folder)
}

#[test]
fn every_library_takes_the_rows_of_every_source() {
    let sources = Sources::new(ORDERS);
    let (backup, running) = (back_up(&sources.db, &[]), sources.db.server().data_folder());
    let stored = [sources.lake.path(), sources.archive.path(), backup.path(), &running];
    let folder = case(&sources.db, "reading", "every_library_takes_the_rows", &stored);
    for name in ["server", "lake", "archive", "backup", "running"] {
        assert_file_rows(&folder.join(&format!("{name}.parquet")), &sources.db.table("orders"));
    }
}

#[test]
fn other_processes_read_an_archive_or_a_backup_in_parts() {
    // Each row takes a page, so the table has three splits.
    let sources = Sources::new(
        "CREATE TABLE sparse (id int PRIMARY KEY, pad text) WITH (fillfactor = 10);
         INSERT INTO sparse SELECT n, repeat('x', 500) FROM generate_series(1, 9000) n",
    );
    sources.db.run("DELETE FROM sparse WHERE id % 7 = 0; UPDATE sparse SET id = -id WHERE id % 1000 = 1");
    sources.catch_up();
    let backup = back_up(&sources.db, &[]);
    let running = sources.db.server().data_folder();
    let stored = [sources.lake.path(), sources.archive.path(), backup.path(), &running];
    case(&sources.db, "reading", "assignments_together_have_every_row_once", &stored);
}

macro_rules! cases {
    ($($script:literal: $name:ident,)*) => {$(
        #[test]
        fn $name() {
            case(&Db::new(ORDERS), $script, stringify!($name), &[]);
        }
    )*};
}

cases! {
    "reading": no_other_package_is_needed_and_nothing_is_held_until_rows_are_asked_for,
    "reading": errors_are_typed_and_never_pass_for_the_end,
    "reading": a_query_is_read_as_export_gives_it,
    "reading": other_threads_run_and_ctrl_c_ends_a_wait,
    "reading": progress_shows_in_a_notebook,
    "changing": a_lake_is_synced_and_gives_its_changes,
    "changing": a_slot_gives_changes_until_they_are_acknowledged,
    "changing": another_thread_can_acknowledge_and_end_a_follower,
    "changing": ctrl_c_ends_following_with_a_last_commit,
    "changing": the_command_comes_with_the_package,
}
