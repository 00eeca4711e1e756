//! Holds our records and sums against what pg_waldump prints.

use std::collections::BTreeMap;

use regex_lite::Regex;
use serde_json::Value;

use crate::harness::*;

/// Where a record ends, with all before it on disk.
pub fn flushed(server: &Server) -> String {
    server.admin().value(
        "DO $$ BEGIN PERFORM pg_logical_emit_message(true, '', ''); END $$;
                          SELECT pg_current_wal_flush_lsn()",
    )
}

pub fn number(lsn: &str) -> u64 {
    let (high, low) = lsn.split_once('/').unwrap();
    u64::from_str_radix(high, 16).unwrap() << 32 | u64::from_str_radix(low, 16).unwrap()
}

#[track_caller]
pub fn records(path: &str, args: &[&str]) -> Vec<Value> {
    let output = pg_arrow(&["wal", path, "--json"]).args(args).run().succeeds();
    serde_json::from_str(&output.stdout).unwrap()
}

/// It takes the end of the log for an error, so only what it prints counts.
#[track_caller]
pub fn waldump(server: &Server, args: &[&str]) -> String {
    let mut command = server.client("pg_waldump");
    command.env("TZ", "UTC").args(["--path", &server.data_folder()]).args(args);
    let output = Process::spawn(&mut command).wait();
    assert!(!output.stdout.is_empty(), "{output:?}");
    output.stdout.split_inclusive('\n').filter(|line| !line.starts_with("first record is after")).collect()
}

fn text(value: &Value) -> String {
    value.as_str().map_or_else(|| value.to_string(), str::to_owned)
}

fn padded(lsn: &Value) -> String {
    let (high, low) = lsn.as_str().unwrap().split_once('/').unwrap();
    format!("{high}/{low:0>8}")
}

/// The pieces that pg_waldump's line for this record has, in their order.
fn pieces(record: &Value) -> Vec<String> {
    let (blocks, event) = (record["blocks"].as_array().unwrap(), &record["event"]);
    let (bytes, xid) = (record["bytes"].as_u64().unwrap(), record["xid"].as_u64().unwrap());
    let images: u64 = blocks.iter().filter_map(|block| block["image"]["bytes"].as_u64()).sum();
    let mut pieces = vec![format!(
        "rmgr: {:11} len (rec/tot): {:6}/{bytes:6}, tx: {xid:10}, lsn: {}, prev {}, desc: {} ",
        text(&record["manager"]),
        bytes - images,
        padded(&record["lsn"]),
        padded(&record["previous"]),
        text(&record["type"])
    )];
    match event["kind"].as_str() {
        Some("commit" | "abort") => {
            pieces.extend((xid == 0).then(|| format!("{}: ", event["xid"])));
            pieces.push(text(&event["time"]).replace('T', " ").replace('Z', " UTC"));
            let dropped = event["dropped"].as_array().unwrap().iter();
            pieces.extend(
                dropped.map(|file| text(file).replace("1663/", " base/").replace("1664/0", " global")),
            );
            pieces.extend(event["subtransactions"].as_array().unwrap().iter().map(|xid| format!(" {xid}")));
        }
        Some("checkpoint") => {
            pieces.push(format!("tli {};", event["timeline"]));
            pieces.push(format!("fpw {};", event["full_page_writes"]));
            pieces.push(format!("xid 0:{};", event["next_xid"]));
        }
        Some("prepare") => pieces.push(text(&event["time"]).replace('T', " ").replace('Z', " UTC")),
        Some("restore_point") => pieces.push(text(&event["name"])),
        _ => {}
    }
    pieces.extend(blocks.iter().map(|block| {
        let fork =
            if block["fork"] == "main" { String::new() } else { format!(" fork {}", text(&block["fork"])) };
        let image = if block["image"].is_null() { "" } else { " FPW" };
        format!(
            "blkref #{}: rel {}{fork} blk {}{image}",
            block["id"],
            text(&block["relation"]),
            block["block"]
        )
    }));
    pieces
}

#[track_caller]
pub fn assert_same_records(ours: &[Value], printed: &str) {
    for (record, line) in ours.iter().zip(printed.lines()) {
        let mut rest = line;
        for piece in pieces(record) {
            rest =
                rest.split_once(&piece).unwrap_or_else(|| panic!("no {piece:?} in\n{line:.900}\n{record}")).1;
        }
        assert_eq!(line.matches("blkref #").count(), record["blocks"].as_array().unwrap().len(), "{line}");
    }
    assert_eq!(ours.len(), printed.lines().count());
}

/// Gives the number of kinds of record.
#[track_caller]
pub fn assert_same_sums(server: &Server, from: &str, to: &str) -> usize {
    let line = Regex::new(r"^(\w+/\S+) +(\d+) \(.*?\) +(\d+) \(.*?\) +(\d+) ").unwrap();
    let printed = waldump(server, &["--stats=record", "--start", from, "--end", to]);
    let rows = printed.lines().filter_map(|text| line.captures(text));
    let expected: BTreeMap<_, _> =
        rows.map(|row| (row[1].to_owned(), [2, 3, 4].map(|at| row[at].parse::<u64>().unwrap()))).collect();

    let args = ["wal", &server.data_folder(), "--stats", "--json", "--from", from, "--to", to];
    let stats = pg_arrow(&args).run().succeeds().json();
    let sums = |of: &Value| ["count", "record_bytes", "image_bytes"].map(|key| of[key].as_u64().unwrap());
    let types = stats["types"].as_array().unwrap().iter();
    let ours = types.map(|one| (format!("{}/{}", text(&one["manager"]), text(&one["type"])), sums(one)));
    assert_eq!(ours.collect::<BTreeMap<_, _>>(), expected);
    assert_eq!(
        sums(&stats["total"]),
        [0, 1, 2].map(|at| expected.values().map(|sums| sums[at]).sum::<u64>())
    );
    expected.len()
}
