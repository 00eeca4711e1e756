//! `verify LAKE`: each way of damaging a lake is found, and blamed on the right file.

use std::fs;
use std::sync::Arc;

use arrow_array::Int64Array;

use super::{forge, verify};
use crate::harness::{Db, Folder, Lake, pg_arrow, synced};

/// A base of five rows, and a commit that updates the second and deletes the fourth.
fn small_lake() -> (Db, Lake) {
    let (db, lake) = synced(
        "CREATE TABLE t (id int PRIMARY KEY, n int); INSERT INTO t SELECT i, 0 FROM generate_series(1, 5) i",
    );
    db.run("UPDATE t SET n = 1 WHERE id = 2; DELETE FROM t WHERE id = 4");
    lake.sync();
    (db, lake)
}

fn copy(lake: &Folder) -> Folder {
    let copy = Folder::new();
    for file in lake.files() {
        copy.write(&file, fs::read(lake.join(&file)).unwrap());
    }
    copy
}

fn all(lake: &Folder, part: &str) -> Vec<String> {
    lake.files().into_iter().filter(|file| file.contains(part)).collect()
}

fn last(lake: &Folder, part: &str) -> String {
    all(lake, part).pop().unwrap()
}

fn edit(lake: &Folder, file: &str, change: impl FnOnce(&mut Vec<u8>)) {
    let mut bytes = fs::read(lake.join(file)).unwrap();
    change(&mut bytes);
    lake.write(file, bytes);
}

/// The files that are blamed once a copy of the lake has been damaged.
#[track_caller]
fn blamed(lake: &Folder, damage: impl FnOnce(&Folder)) -> Vec<String> {
    let copy = copy(lake);
    damage(&copy);
    let report = pg_arrow(&["verify", copy.path(), "--json"]).run().exits_with(3).json();
    report["damage"].as_array().unwrap().iter().map(|one| one["path"].as_str().unwrap().to_owned()).collect()
}

#[test]
fn any_file_that_is_lost_cut_extended_or_changed_is_named() {
    let (_db, lake) = small_lake();
    lake.command("verify", &[]).run().succeeds().prints(&["the lake is whole"]);
    for kind in [
        "/log/",
        "/links/",
        "/transactions/",
        "/base/",
        "/changes/",
        "/deletion_vector_",
        "/_delta_log/",
        "/deletes-",
        "/manifest-",
        "/snap-",
    ] {
        assert!(!all(&lake, kind).is_empty(), "no {kind}");
    }
    let changes: [fn(&mut Vec<u8>); 4] = [
        |bytes| bytes.truncate(bytes.len() / 2),
        |bytes| bytes.push(b'x'),
        |bytes| bytes[0] ^= 1,
        |bytes| {
            let at = bytes.len().saturating_sub(13);
            bytes[at] ^= 1
        },
    ];
    for file in &lake.files() {
        assert_eq!(blamed(&lake, |copy| fs::remove_file(copy.join(file)).unwrap()), [file.as_str()], "lost");
        for (which, change) in changes.iter().enumerate() {
            assert_eq!(blamed(&lake, |copy| edit(copy, file, change)), [file.as_str()], "change {which}");
        }
    }
}

#[test]
fn files_are_still_checked_past_a_damaged_log_and_nothing_is_synced() {
    let (db, lake) = small_lake();
    let (entry, changes) = (all(&lake, "/log/").remove(0), last(&lake, "/changes/"));
    lake.write(&entry, "{}");
    fs::remove_file(lake.join(&changes)).unwrap();
    let before = lake.files();
    verify(&db, &lake, &[]).exits_with(3).prints(&[
        &entry,
        &changes,
        "neither synced nor compared",
        "2 problems",
    ]);
    assert_eq!(lake.files(), before);
    assert_eq!(
        blamed(&lake, |copy| all(copy, "/log/")
            .iter()
            .for_each(|entry| fs::remove_file(copy.join(entry)).unwrap())),
        [entry]
    );
}

#[test]
fn masks_and_links_must_agree_even_where_checksums_fit() {
    let (_db, lake) = small_lake();
    let (links, mask, list) =
        (last(&lake, "/links/"), last(&lake, "/deletion_vector_"), last(&lake, "/transactions/"));
    let set = |file: &str, column: &str, values: [i64; 2]| {
        blamed(&lake, |copy| {
            forge::columns(copy, file, &[(column, Arc::new(Int64Array::from(values.to_vec())))])
        })
    };
    assert_eq!(set(&links, "row", [1, 2]), [mask.as_str()]);
    assert_eq!(set(&links, "row", [1, 1]), [links.as_str()]);
    assert_eq!(set(&links, "row", [1, 5]), [links.as_str()]);
    assert_eq!(set(&list, "lsn", [2, 1]), [list.as_str()]);

    // The first frame is the base's: a length, data that ends with the last dead row's number, and a checksum.
    let mask_another_row = |bytes: &mut Vec<u8>| {
        let end = 5 + usize::from(bytes[4]);
        bytes[end - 2] += 1;
        let crc = crc32fast::hash(&bytes[5..end]);
        bytes[end..end + 4].copy_from_slice(&crc.to_be_bytes());
    };
    assert_eq!(blamed(&lake, |copy| edit(copy, &mask, mask_another_row)), [mask.as_str()]);
    let miscount = |copy: &Folder| {
        forge::sealed(copy, &last(copy, "/log/"), |entry| {
            entry["tables"][0]["fates"][0][1]["dead"] = 1.into()
        })
    };
    assert!(blamed(&lake, miscount).contains(&mask));
}

#[test]
fn a_delta_log_that_shows_other_rows_is_found() {
    let (db, lake) = small_lake();
    let commit = last(&lake, "/_delta_log/");
    let lines: Vec<String> = lake.read(&commit).lines().map(|line| format!("{line}\n")).collect();
    let without_removal: String =
        lines.iter().filter(|line| !line.starts_with(r#"{"remove""#)).cloned().collect();
    assert_eq!(blamed(&lake, |copy| drop(copy.write(&commit, without_removal))), [commit.as_str()]);
    let foreign = "public/t/_delta_log/00000000000000000002.json";
    assert_eq!(blamed(&lake, |copy| drop(copy.write(foreign, &lines[1]))), [foreign]);

    // As after a sync that was killed, which the next one makes up for.
    fs::remove_file(lake.join(&commit)).unwrap();
    verify(&db, &lake, &[]).succeeds();
    assert!(lake.files().contains(&commit));
}

#[test]
fn checkpoints_must_equal_the_entries_that_they_stand_for() {
    let (db, lake) = small_lake();
    db.run("SELECT 'UPDATE t SET n = n + 1 WHERE id = 1' FROM generate_series(1, 100) \\gexec");
    lake.sync_with(&["--batch-rows", "1"]);
    lake.command("verify", &[]).run().succeeds();
    let (ours, deltas) = (last(&lake, "/checkpoints/"), all(&lake, ".checkpoint.parquet"));
    let (older, newest) = (&deltas[0], deltas.last().unwrap());
    let found = blamed(&lake, |copy| {
        forge::sealed(copy, &ours, |state| state["tables"][0]["past"]["count"] = 0.into());
        fs::rename(copy.join(newest), copy.join(older)).unwrap();
    });
    assert_eq!(found, [ours.as_str(), older, newest]);

    // Other commands start at the checkpoint, and would notice neither.
    let (entry, data) = (all(&lake, "/log/").remove(49), all(&lake, "/changes/").remove(0));
    let found = blamed(&lake, |copy| {
        [&entry, &data].iter().for_each(|file| fs::remove_file(copy.join(file)).unwrap())
    });
    assert_eq!(found, [entry, data]);
    assert_eq!(blamed(&lake, |copy| edit(copy, &ours, |bytes| bytes[100] ^= 1)), [ours]);
}
