//! Copies tables in chunks under made-up transactions, kills and a lagging replica, and compares with PostgreSQL.

use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};
use std::time::Duration;

use fastrand::Rng;

use crate::harness::{Db, Lake, Server, assert_same_rows};
use crate::migrations::audit::{Audit, Warehouse};
use crate::migrations::diary::Diary;
use crate::migrations::random::seeds;

const COPIES: usize = 3;
const TABLES: [&str; 3] = ["plain", "whole", "parted"];
/// The gaps that the deletes leave let updates move rows to earlier pages, as well as to later ones.
const SETUP: &str = "
    CREATE SEQUENCE fresh START 1000;
    CREATE TABLE plain (id int PRIMARY KEY, k int NOT NULL, pad text, big text);
    ALTER TABLE plain ALTER big SET STORAGE EXTERNAL;
    CREATE TABLE whole (LIKE plain INCLUDING ALL);
    ALTER TABLE whole REPLICA IDENTITY FULL;
    CREATE TABLE parted (LIKE plain INCLUDING STORAGE, PRIMARY KEY (id, k)) PARTITION BY LIST (k);
    CREATE TABLE p0 PARTITION OF parted FOR VALUES IN (0);
    CREATE TABLE p1 PARTITION OF parted FOR VALUES IN (1);
    INSERT INTO plain SELECT g, g % 2, repeat('p', 400), CASE WHEN g % 20 = 0 THEN repeat(md5(g::text), 70) END
    FROM generate_series(1, 120) g;
    INSERT INTO whole TABLE plain;
    INSERT INTO parted TABLE plain";

struct Trial {
    rng: Rng,
    diary: Diary,
    script: Vec<String>,
    lake: Lake,
    db: Db,
    replica: Db,
    /// Another database of the replica, whose sessions no recovery conflict cancels.
    replica_admin: Db,
}

impl Trial {
    fn run(&mut self) {
        let mut warehouses = [false, true].map(|net| Warehouse { net, ..Warehouse::default() });
        let mut audited = 0;
        for copy in 0..COPIES {
            let mut args = vec!["--interval=100ms".to_owned(), format!("--jobs={}", self.rng.u32(1..4))];
            args.extend((copy > 0).then(|| "--resync=*".to_owned()));
            for _ in 0..self.rng.u32(2..5) {
                self.sync_amid_writes(&args, true);
            }
            self.sync_amid_writes(&args, false);
            self.lake.sync();

            let mut audit = Audit::new(&self.lake, &self.diary);
            audit.check_states();
            let mut points = self.rng.choose_multiple(audit.points(audited), 3);
            points.sort_unstable();
            for point in points.into_iter().chain([audit.end()]) {
                audit.check_export(point);
                audit.check_changes(&mut warehouses[self.rng.usize(..2)], point);
            }
            warehouses.iter_mut().for_each(|warehouse| audit.check_changes(warehouse, audit.end()));
            audit.check_changes(&mut Warehouse::default(), audit.end());
            audited = audit.end().0;
            audit.finish();
        }
        TABLES.iter().for_each(|table| assert_same_rows(&self.db, &self.lake, table));
        self.lake.command("verify", &[]).run().succeeds();
    }

    fn sync_amid_writes(&mut self, common: &[String], is_killed: bool) {
        let replica = format!("--copy-from={}", self.replica.url());
        let mut args: Vec<&str> = common.iter().map(String::as_str).collect();
        args.push(if is_killed { "--max-rate=80kB" } else { "--max-rate=300kB" });
        args.extend(self.rng.bool().then_some(&*replica));
        args.extend((is_killed && self.rng.bool()).then_some("--follow"));
        self.script.push(format!("-- sync {}", args.join(" ")));
        let mut sync = self.lake.spawn_sync(&args);
        for _ in 0..self.rng.u32(3..8) {
            std::thread::sleep(Duration::from_millis(self.rng.u64(..200)));
            self.step();
        }
        self.replica_admin.run("SELECT pg_wal_replay_resume()");
        if is_killed {
            sync.signal("KILL");
        }
        let output = sync.wait();
        self.script.push(format!("-- {}", output.stderr));
        assert!(output.code == Some(0) || (is_killed && output.code.is_none()), "{output:?}");
    }

    fn step(&mut self) {
        let table = self.rng.choice(TABLES).unwrap();
        let some = format!("WHERE id % 10 = {}", self.rng.u32(..10));
        let sql = match self.rng.u32(..24) {
            0 => format!("VACUUM FULL {table}"),
            1 => format!("ALTER TABLE {table} ADD c{} int", self.script.len()),
            2 => format!("ALTER TABLE {table} ADD c{} int DEFAULT 7", self.script.len()),
            3 => return self.replica_admin.run("SELECT pg_wal_replay_pause()"),
            4..7 => {
                let below = self.rng.u32(..120);
                self.write(format!("DELETE FROM {table} {some} AND id < {below}"));
                format!("VACUUM {table}")
            }
            7..10 => format!("UPDATE {table} SET id = nextval('fresh') {some}"),
            10..12 => format!("UPDATE {table} SET k = 1 - k {some}"),
            12..15 => format!(
                "INSERT INTO {table} (id, k, pad, big) SELECT nextval('fresh'), k, pad, big FROM {table} {some}"
            ),
            _ => format!("UPDATE {table} SET pad = repeat('u', {}) {some}", self.rng.u32(200..700)),
        };
        self.write(sql);
    }

    fn write(&mut self, sql: String) {
        self.diary.run(&sql);
        self.script.push(sql);
    }
}

fn try_seed(seed: u64) {
    eprintln!("seed {seed}");
    let primary = Server::private();
    let db = primary.db().with(SETUP);
    let standby = Server::builder().setting("max_standby_streaming_delay", "0").standby_of(&primary).start();
    let (diary, lake, replica) = (Diary::open(&db), Lake::new(&db), db.on(&standby));
    standby.catch_up_with(&primary);
    let (rng, replica_admin) = (Rng::with_seed(seed), standby.admin());
    let mut trial = Trial { rng, diary, script: Vec::new(), lake, db, replica, replica_admin };
    if let Err(failure) = catch_unwind(AssertUnwindSafe(|| trial.run())) {
        eprintln!("{}\nPG_ARROW_TEST_SEED={seed} runs these statements again.", trial.script.join("\n"));
        resume_unwind(failure);
    }
}

#[test]
fn copies_in_chunks_under_random_writes_kills_and_replica_lag_leave_the_lake_right() {
    seeds().for_each(try_seed);
}
