//! Mixes made-up transactions on tables without a key with syncs and kills. The lake, its history and a replayed feed
//! must equal PostgreSQL.

use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};
use std::time::Duration;

use fastrand::Rng;

use crate::harness::{Db, Lake, assert_same_rows};
use crate::migrations::audit::{Audit, Warehouse};
use crate::migrations::diary::{Diary, number};
use crate::migrations::random::seeds;

const ROUNDS: usize = 8;
/// Nothing is ever updated in or deleted from `grows`.
const SETUP: &str = "
    CREATE TABLE loose (id int, part int, body text); ALTER TABLE loose ALTER body SET STORAGE EXTERNAL;
    CREATE TABLE grows (LIKE loose);
    CREATE TABLE parted (LIKE loose) PARTITION BY LIST (part);
    CREATE TABLE full_part PARTITION OF parted FOR VALUES IN (0); ALTER TABLE full_part REPLICA IDENTITY FULL;
    CREATE TABLE loose_part PARTITION OF parted DEFAULT";
const TABLES: [&str; 3] = ["loose", "parted", "grows"];

struct Trial {
    rng: Rng,
    diary: Diary,
    lake: Lake,
    db: Db,
    script: Vec<String>,
    warehouses: [Warehouse; 2],
    audited: u64,
    /// Counts the values that updates have set. None comes twice, so no update undoes another.
    versions: u32,
    has_extra_column: bool,
}

impl Trial {
    fn new(seed: u64) -> Self {
        let db = Db::private(SETUP);
        let (diary, lake) = (Diary::open(&db), Lake::new(&db));
        lake.sync();
        Self {
            rng: Rng::with_seed(seed),
            audited: number(&lake.position()),
            diary,
            lake,
            db,
            script: Vec::new(),
            warehouses: [false, true].map(|net| Warehouse { net, ..Warehouse::default() }),
            versions: 0,
            has_extra_column: false,
        }
    }

    fn run(&mut self) {
        for _ in 0..ROUNDS {
            self.work();
            if self.rng.bool() {
                let follow = ["--follow", "--interval=20ms"];
                let mut sync =
                    self.lake.spawn_sync(if self.rng.bool() { &follow } else { &["--batch-rows=2"] });
                std::thread::sleep(Duration::from_millis(self.rng.u64(..200)));
                self.work();
                std::thread::sleep(Duration::from_millis(self.rng.u64(..200)));
                sync.signal("KILL");
                self.script.push(format!("-- killed: {}", sync.wait().stderr));
            }
            self.script.push(format!("-- sync: {}", self.lake.sync().stderr));
            self.audit();
        }
        let mut audit = Audit::new(&self.lake, &self.diary);
        audit.check_changes(&mut Warehouse::default(), audit.end());
        audit.finish();
        TABLES.into_iter().for_each(|table| assert_same_rows(&self.db, &self.lake, table));
    }

    fn work(&mut self) {
        for _ in 0..self.rng.u32(1..7) {
            let statements: Vec<String> = (0..self.rng.u32(1..4)).map(|_| self.statement()).collect();
            let end = if self.rng.u8(..8) == 0 { "ROLLBACK" } else { "COMMIT" };
            let sql = format!("BEGIN; {}; {end}", statements.join("; "));
            self.diary.run(&sql);
            self.script.push(sql);
        }
        if self.rng.u8(..3) == 0 {
            let sql = self.upkeep();
            self.diary.run(&sql);
            self.script.push(sql);
        }
    }

    fn statement(&mut self) -> String {
        let changing = TABLES[self.rng.usize(..2)];
        let some = format!("id % 7 = {}", self.rng.u8(..7));
        self.versions += 1;
        match self.rng.u8(..12) {
            0 | 1 => format!("UPDATE {changing} SET body = 'v{}' WHERE {some}", self.versions),
            2 => format!("UPDATE {changing} SET part = 1 - part, id = id + 70 WHERE {some}"),
            3 => format!("DELETE FROM {changing} WHERE {some}"),
            4 => format!("DELETE FROM loose WHERE ctid = (SELECT min(ctid) FROM loose WHERE {some})"),
            5 if self.rng.bool() => "TRUNCATE grows".into(),
            _ => format!(
                "{} INSERT INTO {} (id, part, body) SELECT i % 20, i % 2, {} FROM generate_series(1, {}) i",
                self.rng.choice(["", "SAVEPOINT s;"]).unwrap(),
                self.rng.choice(TABLES).unwrap(),
                self.rng.choice(["NULL", "''", "'same'", "repeat('x', 3000)"]).unwrap(),
                self.rng.choice([1, 3, 150]).unwrap(),
            ),
        }
    }

    fn upkeep(&mut self) -> String {
        match self.rng.u8(..4) {
            0 => "VACUUM FREEZE".into(),
            1 => format!("VACUUM FULL {}", self.rng.choice(TABLES).unwrap()),
            _ => {
                self.has_extra_column ^= true;
                let add = format!("ALTER TABLE loose ADD extra int DEFAULT {}", self.versions);
                if self.has_extra_column { add } else { "ALTER TABLE loose DROP extra".into() }
            }
        }
    }

    fn audit(&mut self) {
        let mut audit = Audit::new(&self.lake, &self.diary);
        audit.check_states();
        let points = audit.points(self.audited);
        for &(position, _) in &points {
            if !audit.known_at(position).contains(&"public.grows".to_owned()) {
                audit.fault("public.grows", format!("it is not known at {position}"));
            }
        }
        let mut recent = self.rng.choose_multiple(points, 3);
        recent.sort_unstable();
        for point in recent.into_iter().chain([audit.end()]) {
            audit.check_export(point);
            audit.check_changes(&mut self.warehouses[self.rng.usize(..2)], point);
        }
        if audit.known_at(audit.end().0).len() < TABLES.len() {
            audit.fault("a table", "it is not known at the end".into());
        }
        self.audited = audit.end().0;
        audit.finish();
    }
}

#[test]
fn a_random_mix_on_tables_without_a_key_leaves_the_lake_its_history_and_its_feed_right() {
    for seed in seeds() {
        eprintln!("seed {seed}");
        let mut trial = Trial::new(seed);
        if let Err(failure) = catch_unwind(AssertUnwindSafe(|| trial.run())) {
            eprintln!("{}\nPG_ARROW_TEST_SEED={seed} runs these statements again.", trial.script.join("\n"));
            resume_unwind(failure);
        }
    }
}
