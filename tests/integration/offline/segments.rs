//! A segment is known by its content, and one that cannot be read never passes for the end of the WAL.

use std::fs;
use std::process::Command;

use super::sources::{archived_wal, back_up};
use crate::harness::*;

fn compress(program: &str, path: &str) -> Vec<u8> {
    let output = Command::new(program).args(["-c", path]).output().unwrap();
    assert!(output.status.success(), "{output:?}");
    output.stdout
}

/// A backup, and WAL whose last three segments have a row each.
fn backed_up() -> (Db, Folder, Folder) {
    let db = Server::builder()
        .setting("wal_keep_size", "1GB")
        .start()
        .db()
        .with("CREATE TABLE t AS SELECT 1 AS id");
    let backup = back_up(&db, &[]);
    db.run(
        "INSERT INTO t VALUES (2); SELECT pg_switch_wal(); INSERT INTO t VALUES (3); SELECT pg_switch_wal()",
    );
    db.run("INSERT INTO t VALUES (4)");
    let wal = archived_wal(&db);
    (db, backup, wal)
}

#[test]
fn compressed_segments_are_read_under_any_name() {
    let (db, backup, wal) = backed_up();
    let commits = |folder: &Folder| {
        let listed = pg_arrow(&["wal", folder.path()]).run().succeeds().stdout;
        listed.lines().filter(|line| line.contains("COMMIT")).map(str::to_owned).collect::<Vec<_>>()
    };
    for (suffix, in_subfolders) in [("", false), (".gz", false), ("-5d1c0a.zst", true)] {
        let packed = Folder::new();
        for (at, name) in wal.files().iter().enumerate() {
            let path = wal.join(name);
            let bytes = match at % 3 {
                0 => compress("gzip", &path),
                1 => zstd::encode_all(&fs::read(path).unwrap()[..], 1).unwrap(),
                _ => {
                    let mut encoder = lz4_flex::frame::FrameEncoder::new(Vec::new());
                    std::io::copy(&mut fs::File::open(path).unwrap(), &mut encoder).unwrap();
                    encoder.finish().unwrap()
                }
            };
            packed.write(&format!("{}/{name}{suffix}", if in_subfolders { &name[..16] } else { "." }), bytes);
        }
        Dump::export(backup.path(), &["--wal", packed.path()]).assert_is(&db.dump());
        assert_eq!(super::ops(&super::changes(backup.path(), "t", &["--wal", packed.path()])), "R1 I2 I3 I4");
        assert_eq!(commits(&packed), commits(&wal));
    }
}

#[test]
fn a_last_segment_that_is_not_wal_is_an_error() {
    let (_db, backup, wal) = backed_up();
    let names = wal.files();
    let last = names.last().unwrap();
    let refused = |words: &[&str]| {
        for command in ["export", "changes"] {
            pg_arrow(&[command, backup.path(), "-", "--wal", wal.path()])
                .run()
                .fails_with(words)
                .says(&[last]);
        }
        pg_arrow(&["wal", wal.path(), "--stats"]).run().fails_with(words);
    };
    let gzipped = compress("gzip", &wal.join(last));
    let noise: Vec<u8> = (0..1u32 << 20).map(|at| (at * 7 + 5) as u8).collect();
    let forms: [(&[u8], &str); 5] = [
        (b"\xFF\x06\0\0sNaPpY and so on", "snappy"),
        (b"Salted__ and so on", "encrypted"),
        (&noise, "neither WAL nor compressed"),
        (&[0; 1 << 20], "zeros"),
        (&gzipped[..30], "cut short"),
    ];
    for (bytes, word) in forms {
        wal.write(last, bytes);
        refused(&[word]);
    }
    // A hole is not the end either, whatever follows it.
    fs::remove_file(wal.join(&names[names.len() - 2])).unwrap();
    wal.write(last, &noise);
    refused(&["neither WAL nor compressed"]);
    wal.write(last, &gzipped);
    let export = |wal: &Folder| pg_arrow(&["export", backup.path(), "-", "--wal", wal.path()]).run();
    export(&wal).fails_with(&[&names[names.len() - 2], "is missing"]);
    export(&Folder::new()).fails_with(&["has no segment of WAL"]);
}
