//! Mixes made-up transactions with syncs and kills, and compares with PostgreSQL after each sync.

use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};
use std::time::{Duration, Instant};

use fastrand::Rng;

use super::audit::{Audit, Warehouse};
use super::dba::{Dba, SETUP};
use super::diary::{Diary, number};
use crate::harness::{Db, Lake, Process, assert_same_rows};

const ROUNDS: usize = 10;

struct Trial {
    rng: Rng,
    dba: Dba,
    lake: Lake,
    db: Db,
    warehouses: [Warehouse; 2],
    /// The lake's position after its first sync, and at the last audit.
    start: u64,
    audited: u64,
}

impl Trial {
    fn new(seed: u64) -> Self {
        let (db, mut rng) = (Db::private(SETUP), Rng::with_seed(seed));
        let (mut dba, lake) = (Dba::new(Diary::open(&db), rng.u64(..)), Lake::new(&db));
        (0..10).for_each(|_| dba.step());
        dba.finish_prepared();
        lake.sync();
        dba.migrated.clear();
        let start = number(&lake.position());
        let warehouses = [false, true].map(|net| Warehouse { net, ..Warehouse::default() });
        Self { rng, dba, lake, db, warehouses, start, audited: start }
    }

    fn run(&mut self) {
        for _ in 0..ROUNDS {
            self.work();
            for _ in 0..self.rng.u32(..3) {
                let follow = self.rng.bool();
                let mut sync = self.spawn_sync(follow);
                std::thread::sleep(Duration::from_millis(self.rng.u64(..150)));
                self.work();
                std::thread::sleep(Duration::from_millis(self.rng.u64(..150)));
                sync.signal("KILL");
                let output = sync.wait();
                self.dba.script.push(format!("-- killed: {}", output.stderr));
                assert!(
                    output.code.is_none_or(|code| code == 0) || output.stderr.contains("still behind"),
                    "{output:?}"
                );
            }
            self.catch_up();
            self.audit();
        }
        let mut audit = Audit::new(&self.lake, &self.dba.diary);
        for net in [false, true] {
            audit.check_changes(&mut Warehouse { net, ..Warehouse::default() }, audit.end());
        }
        audit.finish();
        self.dba.diary.now().tables.keys().for_each(|table| assert_same_rows(&self.db, &self.lake, table));
        assert!(self.dba.commits > 2 * ROUNDS, "too few transactions succeeded");
    }

    fn work(&mut self) {
        (0..self.rng.u32(1..12)).for_each(|_| self.dba.step());
    }

    fn spawn_sync(&mut self, follow: bool) -> Process {
        let mut args = vec![
            self.rng.choice(["--transport=auto", "--transport=replication"]).unwrap(),
            self.rng.choice(["--batch-rows=1", "--batch-rows=20", "--batch-rows=100000"]).unwrap(),
            self.rng
                .choice(["--max-file-size=2kB", "--max-file-size=20kB", "--max-file-size=100MB"])
                .unwrap(),
        ];
        args.extend(["--follow", "--interval=20ms"].into_iter().filter(|_| follow));
        self.dba.script.push(format!("-- sync {}", args.join(" ")));
        self.lake.spawn_sync(&args)
    }

    fn catch_up(&mut self) {
        let (mut sync, started) = (self.spawn_sync(false), Instant::now());
        // A new base has to wait for a prepared transaction.
        while self.dba.prepared.is_some() && sync.is_running() && started.elapsed() < Duration::from_secs(1) {
            std::thread::sleep(Duration::from_millis(10));
        }
        let overtaken = self.dba.prepared.is_some() && sync.is_running();
        if overtaken {
            self.dba.finish_prepared();
        }
        self.dba.script.push(format!("-- {}", sync.wait().succeeds().stderr));
        if overtaken {
            self.catch_up();
        }
        self.dba.migrated.clear();
    }

    fn audit(&mut self) {
        let mut audit = Audit::new(&self.lake, &self.dba.diary);
        audit.check_states();
        let mut recent = self.rng.choose_multiple(audit.points(self.audited), 4);
        recent.sort_unstable();
        for point in recent.into_iter().chain([audit.end()]) {
            audit.check_export(point);
            audit.check_changes(&mut self.warehouses[self.rng.usize(..2)], point);
        }
        self.warehouses.iter_mut().for_each(|warehouse| audit.check_changes(warehouse, audit.end()));
        if let Some(((lsn, place), xid)) = self.rng.choice(audit.transactions(self.start)) {
            audit.check_export((lsn, place));
            let table = self.rng.choice(self.dba.diary.entries[place - 1].tables.keys()).unwrap();
            audit.check_export_at(table, &format!("before-xid:{xid}"), place - 1);
        }
        self.audited = audit.end().0;
        audit.finish();
    }
}

fn try_seed(seed: u64) {
    eprintln!("seed {seed}");
    let mut trial = Trial::new(seed);
    if let Err(failure) = catch_unwind(AssertUnwindSafe(|| trial.run())) {
        eprintln!("{}\nPG_ARROW_TEST_SEED={seed} runs these statements again.", trial.dba.script.join("\n"));
        resume_unwind(failure);
    }
}

/// Seed 1, the one that is asked for, or new ones for as long as is asked for.
pub fn seeds() -> impl Iterator<Item = u64> {
    let setting = |name| std::env::var(name).ok().map(|value| value.parse::<u64>().unwrap());
    let (seconds, started) = (setting("PG_ARROW_TEST_SECONDS"), Instant::now());
    let first = setting("PG_ARROW_TEST_SEED").or(seconds.map(|_| fastrand::u64(..1 << 32))).unwrap_or(1);
    let in_time = move |&seed: &u64| seed == first || started.elapsed().as_secs() < seconds.unwrap_or(0);
    (first..).take_while(in_time)
}

#[test]
fn a_random_mix_of_writes_migrations_syncs_and_kills_leaves_the_lake_right() {
    seeds().for_each(try_seed);
}
