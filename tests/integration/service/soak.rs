//! pgbench under random faults, ending with `verify`. `scripts/soak` runs it for longer.

use std::time::{Duration, Instant};

use super::*;

fn number(name: &str) -> Option<u64> {
    std::env::var(name).ok().map(|text| text.parse().unwrap())
}

#[test]
fn pgbench_with_random_faults() {
    let seconds = number("PG_ARROW_TEST_SECONDS");
    let seed =
        number("PG_ARROW_TEST_SEED").unwrap_or_else(|| seconds.map_or(1, |_| fastrand::u64(..1_000_000)));
    let (mut random, end) =
        (fastrand::Rng::with_seed(seed), Instant::now() + Duration::from_secs(seconds.unwrap_or(15)));
    let db = Server::builder().setting("logical_decoding_work_mem", "256kB").start().db();
    db.pgbench(&["--initialize", "--quiet"]).wait().succeeds();
    db.run("ALTER TABLE pgbench_history ADD id bigserial PRIMARY KEY");
    let (proxy, state, server) = (Proxy::start(&db), Folder::new(), db.server());
    let lake = Lake::from_url(&proxy.url());
    lake.sync_with(&["--state-dir", state.path()]);
    let disk = Disk::under(&[lake.path(), state.path()]);
    let start = |random: &mut fastrand::Rng| {
        let modes = [
            ["--confirm=lake", "--fsync=off"],
            ["--confirm=journal", "--fsync=normal"],
            ["--confirm=journal", "--fsync=full"],
        ];
        let command = pg_arrow(&[
            "sync",
            &proxy.url(),
            lake.path(),
            "--follow",
            "--interval=500ms",
            "--journal-limit=20MB",
        ]);
        disk.serve(command.args(&modes[random.usize(..3)])).spawn()
    };
    let load = || db.pgbench(&["--no-vacuum", "--client=2", "--rate=200", "--time=100000"]);
    // History is only ever added to, so a consumer that loses or repeats one change is found out.
    let resume = |given: &[Value]| {
        let from = given.last().map(|last| format!("--from={}", last["_lsn"]));
        consume(&lake, &["-t", "pgbench_history"].into_iter().chain(from.as_deref()).collect::<Vec<_>>())
    };
    let (mut follower, mut pgbench, mut given) = (start(&mut random), load(), Vec::new());
    let mut consumer = resume(&given);
    let nap = |random: &mut fastrand::Rng| std::thread::sleep(Duration::from_millis(random.u64(..1500)));
    while Instant::now() < end {
        nap(&mut random);
        assert!(follower.is_running(), "seed {seed}: the follower has ended\n{}", follower.stderr());
        let faults = [
            "kill",
            "power loss",
            "term",
            "pause",
            "walsender",
            "cut",
            "restart",
            "crash",
            "outage",
            "consumer",
            "large",
            "column",
        ];
        let fault = random.choice(faults).unwrap();
        eprintln!("seed {seed}: {fault}");
        match fault {
            "kill" | "power loss" | "term" => {
                let ended = follower.stop(if fault == "term" { "TERM" } else { "KILL" });
                assert!(!ended.panicked() && ended.code.is_none_or(|code| code == 0), "{ended:?}");
                if fault == "power loss" {
                    given.extend(changes(&consumer.stop("KILL").stdout));
                    disk.lose_power();
                    consumer = resume(&given);
                }
                follower = start(&mut random);
            }
            "pause" => {
                follower.signal("STOP");
                nap(&mut random);
                follower.signal("CONT");
            }
            "walsender" => db.run("SELECT pg_terminate_backend(active_pid) FROM pg_replication_slots"),
            "cut" => proxy.disconnect(),
            "restart" => server.restart(),
            "crash" => {
                server.crash();
                server.start();
            }
            // A follower that starts without its lake has nothing to go by.
            "outage" if follower.stderr().contains("committed") => {
                given.extend(changes(&consumer.stop("KILL").stdout));
                let outage = Outage::of(&lake);
                nap(&mut random);
                drop(outage);
                consumer = resume(&given);
            }
            "consumer" => {
                given.extend(changes(&consumer.stop("KILL").stdout));
                consumer = resume(&given);
            }
            "large" => db.run(
                "BEGIN; UPDATE pgbench_accounts SET filler = 'a' WHERE aid <= 3000; SAVEPOINT s;
                 UPDATE pgbench_accounts SET abalance = -1 WHERE aid <= 3000; ROLLBACK TO s; COMMIT",
            ),
            "column" => db.run(&format!("ALTER TABLE pgbench_tellers ADD c{} int", random.u32(..))),
            _ => {}
        }
        if !pgbench.is_running() {
            pgbench = load();
        }
    }
    drop(pgbench);
    db.wait_for("SELECT count(*) = 0 FROM pg_stat_activity WHERE application_name = 'pgbench'");
    let expected = db.query("SELECT id, delta FROM pgbench_history ORDER BY id");
    consumer.wait_until("it had every row", |consumer| {
        given.len() + changes(&consumer.stdout()).len() >= expected.len()
    });
    given.extend(changes(&consumer.stdout()));
    assert!(
        given.len() == expected.len() && merged(&given, "id", "delta") == expected,
        "seed {seed}: the consumer is wrong"
    );
    follower.stop("TERM");
    let verified = pg_arrow(&["verify", &db.url(), lake.path()]).run().succeeds();
    eprintln!("{}", verified.stdout);
    assert_eq!(lake.status()["gaps"], serde_json::json!([]));
}
