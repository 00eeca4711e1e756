//! A restore that cannot be right fails, and leaves nothing that a server would start on.

use std::fs;

use super::Source;
use crate::harness::*;

#[test]
fn a_folder_that_is_in_use_and_a_point_outside_the_history_are_refused() {
    let db = Db::private("CREATE TABLE t (id int)");
    let old = db.commit("INSERT INTO t VALUES (1)");
    let (source, out) = (Source::of(db), Folder::new());
    let undone = source.db.value("BEGIN; INSERT INTO t VALUES (2); SELECT txid_current(); ROLLBACK");
    source.db.run("INSERT INTO t VALUES (3)");
    source.archive(&[]);
    let data = out.join("new/data");
    for point in ["0/1", "FF/0", "2001-01-01", "2999-01-01", "xid:99999999", &format!("before-xid:{old}")] {
        source
            .restore(&data, &["--at", point])
            .run()
            .fails_with(&["outside the history", "Generation 1 reaches"]);
    }
    source.restore(&data, &["--at", &format!("xid:{undone}")]).run().fails_with(&["was rolled back"]);
    source.restore(&data, &["--generation", "2"]).run().fails_with(&["generation 2", "Generation 1 reaches"]);
    source.restore(&source.archive.join("data"), &[]).run().fails_with(&["inside the archive"]);
    source.restore("s3://bucket/data", &[]).run().fails_with(&["a folder on this machine"]);
    pg_arrow(&["restore", out.path(), &data]).run().fails_with(&["there is no archive"]);

    let file = out.write(".mine", "kept");
    source.restore(out.path(), &[]).run().fails_with(&["is not empty", ".mine"]);
    source.restore(&out.join("new/.."), &[]).run().fails_with(&["cannot restore into"]);
    source.restore(&file, &[]).run().fails_with(&[&file]);
    assert_eq!((fs::read_dir(out.path()).unwrap().count(), out.read(".mine")), (1, "kept".into()));
}

/// The largest object that `wanted` accepts.
fn largest(source: &Source, wanted: impl Fn(&str) -> bool) -> String {
    let paths =
        source.archive.files().into_iter().filter(|name| wanted(name)).map(|name| source.archive.join(&name));
    paths.max_by_key(|path| fs::metadata(path).unwrap().len()).unwrap()
}

/// Runs `body` with the object missing, short and flipped.
fn with_damage(path: &str, mut body: impl FnMut()) {
    let mut bytes = fs::read(path).unwrap();
    let middle = bytes.len() / 2;
    fs::remove_file(path).unwrap();
    body();
    fs::write(path, &bytes[..middle]).unwrap();
    body();
    bytes[middle] ^= 1;
    fs::write(path, &bytes).unwrap();
    body();
    bytes[middle] ^= 1;
    fs::write(path, bytes).unwrap();
}

#[test]
fn a_missing_short_or_flipped_object_is_named_and_what_does_not_need_it_is_restored() {
    let (source, out) = (Source::of(Db::private("CREATE TABLE t (body text)")), Folder::new());
    let (early, rows) = (source.db.commit("INSERT INTO t VALUES ('early')"), source.db.dump());
    source.archive(&[]);
    let old = source.archive.files();
    source.db.run("INSERT INTO t VALUES (incompressible(600000))");
    source.archive(&[]);
    let base = largest(&source, |name| name.ends_with(".tar.zst"));
    let range = largest(&source, |name| !old.iter().any(|old| old == name));
    for path in [&base, &range] {
        with_damage(path, || {
            source.restore(out.path(), &[]).run().fails_with(&[path]);
            assert_eq!(fs::read_dir(out.path()).unwrap().count(), 0);
        });
    }
    let bytes = fs::read(&range).unwrap();
    fs::remove_file(&range).unwrap();
    source.assert_at(&format!("xid:{early}"), &rows);
    fs::write(&range, bytes).unwrap();

    source.archive(&["--new-base"]);
    let newer = largest(&source, |name| name.ends_with(".tar.zst") && !base.ends_with(name));
    let mut restored = Vec::new();
    with_damage(&newer, || {
        restored.push(Server::vacant());
        let folder = restored.last().unwrap().data_folder();
        source.restore(&folder, &[]).run().succeeds().says(&[&newer, "trying the base before"]);
    });
    restored[2].start();
    source.db.on(&restored[2]).dump().assert_is(&source.db.dump());
}

#[test]
fn a_restore_that_is_cut_short_cannot_be_started_and_a_finished_one_survives_a_power_loss() {
    let source = Source::of(Db::private("CREATE TABLE t AS SELECT generate_series(1, 1000) AS id"));
    let restored = Server::vacant();
    let data = restored.data_folder();
    let restore =
        |disk: &Disk, folder: &str| disk.serve(pg_arrow(&["restore", source.archive.path(), folder])).run();

    let out = Folder::new();
    let disk = Disk::under(&[out.path()]);
    disk.fill("global");
    restore(&disk, out.path()).fails_with(&["cannot write", "Make room"]);
    assert_eq!(fs::read_dir(out.path()).unwrap().count(), 0);
    disk.kill_at_step("pg_control", 2);
    assert_eq!(restore(&disk, out.path()).code, None);
    assert!(!fs::exists(out.join("global/pg_control")).unwrap());

    let disk = Disk::under(&[&data]);
    restore(&disk, &data).succeeds();
    disk.lose_power();
    let mut chown = std::process::Command::new("chown");
    Process::spawn(chown.args(["-R", "--reference", &data, &data])).wait().succeeds();
    restored.start();
    source.db.on(&restored).dump().assert_is(&source.db.dump());
}
