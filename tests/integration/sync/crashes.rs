//! Whatever is killed and when, each change is in the lake once, and the next run clears up.

use std::collections::BTreeSet;
use std::thread::sleep;
use std::time::{Duration, Instant};

use serde_json::Value;

use super::TRANSPORTS;
use crate::harness::*;

/// Small files and commits give a signal many different moments to arrive in.
const BUSY: [&str; 4] = ["--max-file-size", "20kB", "--batch-rows", "100"];
const A_WHILE: Duration = Duration::from_millis(300);

fn timed_sync(lake: &Lake) -> Duration {
    let started = Instant::now();
    lake.sync_with(&BUSY);
    started.elapsed()
}

/// Says whether the run was still at work.
fn kill_after(lake: &Lake, delay: Duration, transport: &str) -> bool {
    let sync = lake.spawn_sync(&[&BUSY[..], &["--transport", transport]].concat());
    sleep(delay);
    let output = sync.stop("KILL");
    assert!(matches!(output.code, None | Some(0)), "{output:?}");
    output.code.is_none()
}

/// Every file is a log's, or is named in one.
#[track_caller]
fn assert_no_orphans(lake: &Lake) {
    let is_log = |file: &String| {
        ["_pg_arrow/log/", "_pg_arrow/checkpoints/", "/_delta_log/"].iter().any(|log| file.contains(log))
            && [".json", ".checkpoint.parquet", "/_last_checkpoint"].iter().any(|end| file.ends_with(end))
    };
    let (iceberg, files): (Vec<_>, Vec<_>) =
        lake.files().into_iter().partition(|file| file.contains("/_iceberg/"));
    let text: String = iceberg.iter().map(|file| lake.read(file)).collect();
    let names: BTreeSet<_> =
        text.split("/metadata/").filter_map(|rest| Some(rest.split_once('.')?.0)).collect();
    for name in iceberg.iter().filter_map(|file| file.rsplit('/').next()?.split('.').next()) {
        assert!(name.starts_with('v') || names.contains(name), "{name:?} among {iceberg:?}");
    }

    let (logs, files): (Vec<_>, Vec<_>) = files.into_iter().partition(is_log);
    let text: String = logs.iter().filter(|log| log.ends_with(".json")).map(|log| lake.read(log)).collect();
    let (vectors, files): (Vec<_>, Vec<_>) = files.into_iter().partition(|file| file.ends_with(".bin"));
    let orphans: Vec<_> =
        files.iter().filter(|file| !text.contains(file.rsplit('/').next().unwrap())).collect();
    assert!(orphans.is_empty(), "{orphans:?}");

    // Delta names a vector's file in a code, so these are counted.
    let mut named = BTreeSet::new();
    let commits = logs.iter().filter(|log| log.ends_with(".json"));
    for (table, log) in commits.filter_map(|log| Some((log.split_once("/_delta_log/")?.0, log))) {
        for line in lake.read(log).lines() {
            let action: Value = serde_json::from_str(line).unwrap();
            named.extend(
                action["add"]["deletionVector"]["pathOrInlineDv"]
                    .as_str()
                    .map(|code| format!("{table}{code}")),
            );
        }
    }
    assert_eq!(vectors.len(), named.len(), "{vectors:?}");
}

#[track_caller]
fn assert_each_transfer_once(bank: &Bank, lake: &Lake) {
    assert_same_tables(&bank.db, lake);
    let out = Folder::new();
    lake.command("changes", &[out.path()]).run().succeeds();
    // A killed first run can have copied only some tables, so each has a base of its own. Its money dates it.
    for (table, money) in
        [("accounts", "balance"), ("tellers", "balance"), ("branch", "balance"), ("ledger", "delta")]
    {
        let file = out.join(&format!("public.{table}.parquet"));
        let found = duckdb(&format!(
            "SELECT coalesce(sum({money}) FILTER (_op = 'R'), 0), string_agg(_xid, ' ' ORDER BY _lsn) FROM '{file}'"
        ));
        let later = format!(
            "SELECT string_agg(xid::text, ' ' ORDER BY number) FROM ledger WHERE balance > {}",
            found[0][0]
        );
        assert_eq!(found[0][1], bank.db.value(&later), "{table}");
    }
    assert_no_orphans(lake);
    lake.command("verify", &[]).run().succeeds();
}

#[test]
fn a_first_run_killed_at_any_moment_is_finished_by_the_next() {
    let (bank, mut random) = (Bank::open(), fastrand::Rng::with_seed(4));
    let lakes = [(); 7].map(|()| Lake::new(&bank.db));
    let (whole_run, mut killed) = (bank.while_busy(A_WHILE, || timed_sync(&lakes[0])), 0);
    for (lake, transport) in lakes[1..].iter().zip(TRANSPORTS.repeat(3)) {
        bank.while_busy(whole_run, || {
            for _ in 0..2 {
                killed += u32::from(kill_after(lake, whole_run.mul_f64(random.f64()), transport));
            }
        });
    }
    assert!(killed > 0);
    for lake in &lakes {
        lake.sync();
        assert_each_transfer_once(&bank, lake);
    }
    let statuses = lakes.each_ref().map(Lake::status);
    let publications: usize =
        statuses.iter().map(|status| status["publications"].as_array().unwrap().len()).sum();
    assert_eq!((bank.db.slots().len(), bank.db.publications().len()), (lakes.len(), publications));
}

#[test]
fn later_runs_killed_at_any_moment_lose_and_double_nothing() {
    let (bank, mut random) = (Bank::open(), fastrand::Rng::with_seed(5));
    let lake = Lake::new(&bank.db);
    bank.while_busy(A_WHILE, || lake.sync());
    let (whole_run, mut killed, mut reached) = (bank.while_busy(A_WHILE, || timed_sync(&lake)), 0, 0);
    for transport in TRANSPORTS.repeat(4) {
        bank.while_busy(whole_run, || {
            for _ in 0..2 {
                killed += u32::from(kill_after(&lake, whole_run.mul_f64(random.f64()), transport));
            }
        });
        let transfers = bank.audit(&lake.dump());
        assert!(transfers >= std::mem::replace(&mut reached, transfers));
    }
    assert!(killed > 0);
    lake.sync();
    assert_each_transfer_once(&bank, &lake);
    assert_same_rows(&bank.db, &lake, "accounts");
    assert_same_rows(&bank.db, &lake, "ledger");
    lake.iceberg("accounts").assert_rows(&bank.db.table("accounts"));
    assert_eq!(bank.db.slots().len(), 1);
}

#[test]
fn two_syncs_at_once_make_one_lake_with_one_slot() {
    let bank = Bank::open();
    let lake = Lake::new(&bank.db);
    let race = || TRANSPORTS.map(|transport| lake.spawn_sync(&["--transport", transport])).map(Process::wait);
    for _ in 0..3 {
        let outputs = bank.while_busy(A_WHILE, race);
        assert!(outputs.iter().any(|output| output.code == Some(0)), "{outputs:?}");
        for output in outputs.into_iter().filter(|output| output.code != Some(0)) {
            output.exits_with(1).says(&["another"]);
        }
    }

    lake.sync();
    assert_each_transfer_once(&bank, &lake);
    assert_eq!(bank.db.slots().len(), 1);
}
