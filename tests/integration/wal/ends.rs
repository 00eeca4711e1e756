//! The true end of the log is told from a hole and from damage.

use std::fs::{self, File};
use std::os::unix::fs::FileExt;
use std::time::Instant;

use serde_json::Value;

use super::server;
use super::waldump::{assert_same_records, flushed, number, records, waldump};
use crate::harness::*;

const SEGMENT: u64 = 1 << 20;

pub fn segments(folder: &str) -> Vec<String> {
    let names = fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().file_name().into_string().unwrap());
    let mut paths: Vec<_> =
        names.filter(|name| name.len() == 24).map(|name| format!("{folder}/{name}")).collect();
    paths.sort();
    paths
}

fn segment_of(server: &Server, lsn: u64) -> String {
    format!("{}/pg_wal/00000001{:08X}{:08X}", server.data_folder(), lsn >> 32, lsn as u32 as u64 / SEGMENT)
}

fn stats(path: &str) -> Output {
    pg_arrow(&["wal", path, "--stats", "--json"]).run()
}

/// Runs `body` while the byte at `lsn` has some bits flipped.
fn with_flip<T>(server: &Server, lsn: u64, bits: u8, body: impl FnOnce() -> T) -> T {
    let (file, mut byte) =
        (File::options().read(true).write(true).open(segment_of(server, lsn)).unwrap(), [0]);
    file.read_exact_at(&mut byte, lsn % SEGMENT).unwrap();
    file.write_all_at(&[byte[0] ^ bits], lsn % SEGMENT).unwrap();
    let result = body();
    file.write_all_at(&byte, lsn % SEGMENT).unwrap();
    result
}

/// A stopped server, and the records of its last few segments.
fn written() -> (Server, Vec<Value>) {
    let server = server().start();
    let from = flushed(&server);
    server.admin().run("CREATE TABLE t AS SELECT repeat('x', i % 1900) FROM generate_series(1, 3500) i");
    server.stop();
    let records = records(&server.data_folder(), &["--from", &from]);
    (server, records)
}

fn position(record: &Value, key: &str) -> u64 {
    number(record[key].as_str().unwrap())
}

#[test]
fn the_log_of_a_running_server_ends_before_what_its_recycled_segments_held() {
    let server = server().setting("wal_keep_size", "0").start();
    let (db, data) = (server.admin().with("CREATE TABLE t (body text)"), server.data_folder());
    let write = "INSERT INTO t SELECT repeat('x', 500) FROM generate_series(1, 3000);";
    db.run(&format!("{write} CHECKPOINT;").repeat(3));
    let mut writer = db.spawn(&format!("{write} SELECT pg_switch_wal();").repeat(3));
    while writer.is_running() {
        stats(&data).succeeds();
    }
    db.run("CHECKPOINT");
    let end = flushed(&server);
    server.crash();
    let last = segments(&format!("{data}/pg_wal")).pop().unwrap();
    assert!(last > segment_of(&server, number(&end)), "no segment was recycled");
    let report = stats(&data).succeeds().json();
    let ours = records(&data, &[]);
    assert_same_records(&ours, &waldump(&server, &["--start", report["start"].as_str().unwrap()]));
    assert!(position(&report, "end_of_log") >= number(&end) && report["torn"] == false, "{report}");
    stats(&last).fails_with(&["has not yet written to this one"]);
}

#[test]
fn a_record_that_a_crash_cut_off_ends_the_log_until_the_server_writes_over_it() {
    let server = server().start();
    let (from, data) = (flushed(&server), server.data_folder());
    server.admin().run("SELECT pg_logical_emit_message(true, '', repeat('x', 1500000))");
    server.crash();
    let kept = segment_of(&server, number(&from));
    let lost = segments(&format!("{data}/pg_wal")).into_iter().filter(|path| *path > kept);
    lost.for_each(|path| fs::remove_file(path).unwrap());
    assert_eq!(stats(&data).succeeds().json()["torn"], true);
    server.start();
    server.stop();
    let ours = records(&data, &["--from", &from]);
    assert!(ours.iter().any(|record| record["type"] == "OVERWRITE_CONTRECORD"));
    assert_same_records(&ours, &waldump(&server, &["--start", &from]));
}

#[test]
fn a_missing_short_or_damaged_segment_is_named_with_its_position() {
    let (server, records) = written();
    let (data, middle) = (server.data_folder(), &records[records.len() / 2]);
    let start = position(middle, "lsn") / SEGMENT * SEGMENT;
    let (path, at) = (segment_of(&server, start), format!("0/{start:X}"));
    let bytes = fs::read(&path).unwrap();

    fs::remove_file(&path).unwrap();
    stats(&data).fails_with(&[&path, "is missing", &at, "not the end of the log"]);
    let listed = pg_arrow(&["wal", &data, "--json"]).run().exits_with(1).json();
    assert!(position(listed.as_array().unwrap().last().unwrap(), "end") > start - 4000);
    fs::write(&path, &bytes[..5000]).unwrap();
    stats(&data).fails_with(&[&path, "is cut short", &format!("0/{:X}", start + 5000)]);
    fs::write(&path, vec![0; bytes.len()]).unwrap();
    stats(&data).fails_with(&[&path, "damaged", &at]);
    fs::write(&path, &bytes).unwrap();

    let inside_a_page = |record: &&Value| position(record, "lsn") / 8192 == position(record, "end") / 8192;
    let record = records[records.len() / 2..].iter().find(inside_a_page).unwrap();
    let damaged = with_flip(&server, position(record, "lsn") + 25, 1, || stats(&data));
    damaged.fails_with(&[record["lsn"].as_str().unwrap(), "wrong checksum", "goes on at"]);

    // A page's timeline is in no checksum, and shows to be wrong only on the next page.
    with_flip(&server, start + 8192 + 4, 2, || stats(&data)).fails_with(&[&path, "timeline 1, after 3"]);

    // Nothing follows the last segment, but the control file knows of its checkpoint.
    fs::remove_file(segment_of(&server, position(records.last().unwrap(), "lsn"))).unwrap();
    stats(&data).fails_with(&["is missing", "pg_control"]);
}

#[test]
fn no_flipped_byte_shortens_the_log_in_silence() {
    let (server, records) = written();
    let folder = format!("{}/pg_wal", server.data_folder());
    let whole = stats(&folder).succeeds().json();
    let setting = |name| std::env::var(name).ok().map(|value| value.parse::<u64>().unwrap());
    let (seconds, started) = (setting("PG_ARROW_TEST_SECONDS"), Instant::now());
    let mut rng = fastrand::Rng::with_seed(seconds.map_or(1, |_| fastrand::u64(..)));
    for _ in (0..).take_while(|&round| round < 20 || started.elapsed().as_secs() < seconds.unwrap_or(0)) {
        // Damage to the very last record is what a crash leaves too.
        let among = [records.len() - 1, 6][rng.usize(..2)];
        let record = position(&records[records.len() - 2 - rng.usize(..among)], "lsn");
        let headers = [(record, 26), (record / 8192 * 8192, 24), (record / SEGMENT * SEGMENT, 40)];
        let (header, length) = headers[rng.usize(..3)];
        let lsn = header + rng.u64(..length);
        let bits = rng.u8(1..);
        let output = with_flip(&server, lsn, bits, || stats(&folder));
        // Padding is in no checksum.
        if output.code == Some(0) {
            assert_eq!(output.json(), whole, "with {bits:02X} flipped at 0/{lsn:X}");
        } else {
            output.fails_with(&[&folder]);
        }
    }
}

#[test]
fn what_is_not_wal_is_refused_by_name() {
    let (folder, name) = (Folder::new(), "000000010000000000000001");
    stats(&folder.join("nowhere")).fails_with(&["nowhere", "No such file"]);
    stats(folder.path()).fails_with(&[folder.path(), "has no WAL"]);
    stats(&folder.write("notes", "text ".repeat(99))).fails_with(&["notes", "does not start as a segment"]);
    stats(&folder.write("short", "x")).fails_with(&["short", "not a segment"]);
    stats(&folder.write("old", [&[0x06, 0xD1, 2, 0][..], &[0; 60]].concat()))
        .fails_with(&["D106", "14 to 18"]);
    folder.write(&format!("{name}.snappy"), b"\xFF\x06\0\0sNaPpY");
    stats(folder.path()).fails_with(&[name, "snappy", "Decompress"]);
    let refused = stats("postgres://me:secret@127.0.0.1/db").exits_with(2);
    assert!(!refused.stderr.contains("secret"));
}
