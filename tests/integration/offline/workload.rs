//! A seeded random mix of everything that touches pages.

use crate::harness::Db;

pub const TABLES: &str = "
    CREATE TABLE a (id int PRIMARY KEY, n int, body text, pad text DEFAULT repeat('p', 150));
    CREATE TABLE twins (n int, body text);
    CREATE TABLE parts (id int PRIMARY KEY, n numeric(9, 2)) PARTITION BY RANGE (id);
    CREATE TABLE low PARTITION OF parts FOR VALUES FROM (MINVALUE) TO (50);
    CREATE TABLE high (n numeric(9, 2), id int NOT NULL);
    ALTER TABLE parts ATTACH PARTITION high FOR VALUES FROM (50) TO (MAXVALUE);
    INSERT INTO a SELECT id, 0, incompressible(CASE id % 40 WHEN 0 THEN 5000 ELSE 30 END) FROM generate_series(1, 300) id;
    INSERT INTO parts SELECT id, id FROM generate_series(1, 100, 2) id;
    BEGIN; DO 'BEGIN PERFORM FROM a WHERE id < 20 FOR KEY SHARE; END';
    SAVEPOINT kept; UPDATE a SET n = 1 WHERE id < 10;
    SAVEPOINT lost; UPDATE a SET n = 2 WHERE id BETWEEN 10 AND 15; ROLLBACK TO lost; COMMIT";

pub struct Workload {
    random: fastrand::Rng,
    serial: u32,
    has_truncated: bool,
    /// It also makes migrations, for which a slot sends nothing.
    migrates: bool,
    /// The statements so far, for a failure to show.
    pub diary: String,
}

impl Workload {
    /// `PG_ARROW_TEST_SEED` gives another.
    pub fn new(seed: u32, migrates: bool) -> Self {
        let seed = std::env::var("PG_ARROW_TEST_SEED").map_or(seed.into(), |seed| seed.parse().unwrap());
        Self {
            random: fastrand::Rng::with_seed(seed),
            serial: 0,
            has_truncated: false,
            migrates,
            diary: format!("-- seed {seed}\n"),
        }
    }

    fn write(&mut self) -> String {
        self.serial += 1;
        let (n, k) = (self.serial, self.random.u32(..7));
        match self.random.u32(..15) {
            0 => format!(
                "INSERT INTO a (id, n, body) SELECT id, {n}, incompressible(id % 9 * 400) FROM generate_series({n}000, {n}040) id"
            ),
            1 | 2 => format!("UPDATE a SET n = {n} WHERE id % 7 = {k}"),
            3 => format!(
                "UPDATE a SET body = repeat('{n}', id % 5 * 900) || incompressible(id % 3 * 1500) WHERE id % 23 = {k}"
            ),
            4 => format!("UPDATE a SET id = -id - {n}000000 WHERE id % 31 = {k} AND id > 0"),
            5 => format!("DELETE FROM a WHERE id % 11 = {k} OR id > 1000 * ({n} - {k})"),
            6 => format!(
                "INSERT INTO a (id, n) SELECT id * 5 + {k}, 0 FROM generate_series(50, 70) id ON CONFLICT (id) DO UPDATE SET n = {n}"
            ),
            7 => format!("COPY twins FROM PROGRAM 'seq -f %g,{k} 1 300' (FORMAT csv)"),
            8 => format!(
                "UPDATE twins SET n = n + (n % 2) WHERE n % 7 = {k}; DELETE FROM twins WHERE n % 5 = {k}"
            ),
            9 => format!("INSERT INTO twins VALUES ({k}, incompressible(4000)), ({k}, NULL), ({k}, NULL)"),
            10 => format!(
                "UPDATE parts SET id = 99 - id + 100 * {n} * (id / 50 * -2 + 1), n = 'NaN' WHERE id % 13 = {k} AND id BETWEEN 0 AND 99"
            ),
            11 => format!(
                "INSERT INTO parts SELECT id * 7 + {k}, {n} FROM generate_series(1, 13) id ON CONFLICT DO NOTHING"
            ),
            12 => format!(
                "DO 'BEGIN PERFORM FROM a WHERE id % 3 = 0 FOR KEY SHARE; END'; SAVEPOINT locked; UPDATE a SET n = -{n} WHERE id % 9 = 0"
            ),
            13 => format!("SAVEPOINT undone; {}; ROLLBACK TO undone", self.write()),
            // A second truncation is done in place, and takes with it what a slot would give for the rows in between.
            _ if std::mem::replace(&mut self.has_truncated, true) && !self.migrates => self.write(),
            _ => format!("TRUNCATE {}", ["twins", "twins", "parts"][k as usize % 3]),
        }
    }

    fn migration(&mut self) -> String {
        self.serial += 1;
        let n = self.serial;
        match self.random.u32(..11) {
            0 => format!("ALTER TABLE a ADD c{n} int"),
            1 => format!("ALTER TABLE a ADD c{n} text DEFAULT 'old'"),
            2 => format!("ALTER TABLE a ADD c{n} float8 DEFAULT random()"),
            3 => "ALTER TABLE a DROP pad; ALTER TABLE a ADD pad text".into(),
            4 => "ALTER TABLE a ALTER n TYPE bigint USING n + 1".into(),
            5 => "TRUNCATE low".into(),
            6 => "ALTER TABLE parts DETACH PARTITION high; DELETE FROM high WHERE id % 2 = 0; ALTER TABLE parts ATTACH PARTITION high FOR VALUES FROM (50) TO (MAXVALUE)".into(),
            7 => format!("CREATE TABLE next AS SELECT n + {n} AS n, body FROM twins LIMIT 100; DROP TABLE twins; ALTER TABLE next RENAME TO twins"),
            8 => "CLUSTER a USING a_pkey".into(),
            9 => "DROP TABLE low; CREATE TABLE low PARTITION OF parts FOR VALUES FROM (MINVALUE) TO (50); INSERT INTO low VALUES (1, 1)".into(),
            _ => "TRUNCATE twins; INSERT INTO twins VALUES (1, incompressible(3000)); TRUNCATE twins; INSERT INTO twins VALUES (2)".into(),
        }
    }

    fn statements(&mut self) -> String {
        self.has_truncated = false;
        let count = self.random.usize(2..6);
        let one =
            |_| if self.migrates && self.random.u32(..5) == 0 { self.migration() } else { self.write() };
        (0..count).map(one).collect::<Vec<_>>().join(";\n")
    }

    /// Some upkeep and some work that does not count, and then one transaction, whose id it gives.
    pub fn step(&mut self, db: &Db) -> String {
        let upkeep = [
            "VACUUM a",
            "VACUUM (FREEZE) a, twins, parts",
            "VACUUM FULL a",
            "CHECKPOINT",
            "ANALYZE a",
            "VACUUM twins",
            "VACUUM FULL twins",
            "VACUUM FULL pg_class, pg_attribute, pg_namespace",
            "VACUUM (FREEZE) pg_class, pg_attribute",
            "DO 'BEGIN PERFORM pg_switch_wal(); END'",
        ];
        let ending = if self.random.bool() {
            "ROLLBACK"
        } else {
            "PREPARE TRANSACTION 'lost'; ROLLBACK PREPARED 'lost'"
        };
        let (upkeep, undone, done) =
            (self.random.choice(upkeep).unwrap(), self.statements(), self.statements());
        let commit = if self.random.u32(..4) > 0 {
            "COMMIT"
        } else {
            "PREPARE TRANSACTION 'kept'; COMMIT PREPARED 'kept'"
        };
        let script = format!(
            "{upkeep};\nBEGIN; {undone}; {ending};\nBEGIN; {done};\nSELECT txid_current(); {commit};\n"
        );
        self.diary += &script;
        db.value(&script)
    }
}

impl Drop for Workload {
    fn drop(&mut self) {
        if std::thread::panicking() {
            eprintln!("{}", self.diary);
        }
    }
}
