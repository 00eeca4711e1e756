//! Runs the cases side by side in one database, on each schedule of writes, migrations and syncs.

use std::collections::BTreeMap;

use super::audit::{Audit, Warehouse};
use super::cases::{COLUMNS, Case, Cost, PARTITIONS, TABLES};
use super::diary::{Diary, number};
use crate::harness::{Db, Lake, Process, assert_same_rows, on_every_version, versions};

/// `write()` inserts, updates and deletes a row in each leaf of each table of the current schema, whatever its
/// columns. `publish('DROP')` and `publish('ADD')` take `t` out of the lake's own publication and put it back.
const FUNCTIONS: &str = r#"
    CREATE SEQUENCE fresh START 100;
    CREATE FUNCTION write() RETURNS void LANGUAGE plpgsql AS $$
    DECLARE t record;
    BEGIN
        FOR t IN SELECT format('%s %s', CASE relkind WHEN 'r' THEN 'ONLY' END, c.oid::regclass) AS alone,
                        c.oid::regclass AS name, string_agg(coalesce(fresh, attname), ', ' ORDER BY attnum) AS cells,
                        string_agg(attname || ' = ' || fresh, ', ') FILTER (WHERE attnum > 1 AND attname <> 'big') AS sets,
                        (array_agg(attname ORDER BY attnum))[1] AS id
                 FROM pg_class c JOIN pg_attribute ON attrelid = c.oid AND attnum > 0 AND NOT attisdropped,
                 LATERAL (SELECT CASE WHEN attname <> 'k' AND atttypid::regtype::text ~ '^(integer|bigint|numeric|text|character varying)$'
                                      THEN 'nextval(''fresh'')' END AS fresh) f
                 WHERE relnamespace = current_schema::regnamespace AND relkind IN ('r', 'p') AND NOT relispartition
                 GROUP BY c.oid
        LOOP
            EXECUTE format('INSERT INTO %s SELECT DISTINCT ON (tableoid) %s FROM %s', t.name, t.cells, t.alone);
            EXECUTE format('UPDATE %1$s SET %2$s WHERE %3$s IN (SELECT min(%3$s) FROM %1$s GROUP BY tableoid)', t.alone, t.sets, t.id);
            EXECUTE format('DELETE FROM %1$s WHERE %2$s IN (SELECT (array_agg(%2$s ORDER BY %2$s))[3] FROM %1$s GROUP BY tableoid)', t.alone, t.id);
        END LOOP;
    END $$;
    CREATE FUNCTION publish(verb text) RETURNS void LANGUAGE plpgsql AS $$
    BEGIN
        IF NOT EXISTS (SELECT FROM pg_publication WHERE puballtables) THEN
            EXECUTE format('ALTER PUBLICATION %I %s TABLE t', current_database(), verb);
        END IF;
    END $$;"#;

struct Stage {
    cases: Vec<&'static Case>,
    diary: Diary,
    lake: Lake,
    db: Db,
    /// Where the first sync ended.
    start: u64,
    /// What the later ones have said.
    said: String,
    /// The cases' costs hold. Someone else's publication tells less, and costs more.
    priced: bool,
}

fn needs_no_transaction(step: &str) -> bool {
    step.starts_with("VACUUM") || step.ends_with("CONCURRENTLY")
}

/// A new enum label cannot be used before it is committed.
fn fits_one_transaction(case: &Case) -> bool {
    !case.steps.iter().any(|step| needs_no_transaction(step) || step.contains("'clam'"))
}

fn within(case: &Case, sql: &str) -> String {
    format!("SET search_path = {}, public; {sql};\n", case.name)
}

impl Stage {
    fn new(wanted: impl Fn(&Case) -> bool) -> Self {
        Self::with_publication(wanted, None)
    }

    /// `PG_ARROW_TEST_CASE=drop_column` narrows the cases to one.
    fn with_publication(wanted: impl Fn(&Case) -> bool, publication: Option<&str>) -> Self {
        let only = std::env::var("PG_ARROW_TEST_CASE").ok();
        let all = [COLUMNS, TABLES, PARTITIONS].into_iter().flatten();
        let cases: Vec<_> =
            all.filter(|case| wanted(case) && only.as_ref().is_none_or(|only| only == case.name)).collect();
        let setup =
            |case: &&Case| format!("CREATE SCHEMA {}; {}", case.name, within(case, &case.setup.concat()));
        // Its long transactions would hold up every other test's slot.
        let db = Db::private(&(FUNCTIONS.to_owned() + &cases.iter().map(setup).collect::<String>()));
        publication.inspect(|how| db.run(&format!("CREATE PUBLICATION theirs {how}")));
        let (diary, lake) = (Diary::open(&db), Lake::new(&db));
        lake.sync_with(&publication.map_or(["--slot", db.name()], |_| ["--publication", "theirs"]));
        db.run(&format!("SELECT pg_copy_logical_replication_slot('{}', 'witness')", db.slots()[0]));
        Self {
            start: number(&lake.position()),
            said: String::new(),
            priced: publication.is_none(),
            cases,
            diary,
            lake,
            db,
        }
    }

    fn rounds(&self) -> std::ops::Range<usize> {
        0..self.cases.iter().map(|case| case.steps.len()).max().unwrap()
    }

    fn writes(&self) -> String {
        self.cases.iter().map(|case| within(case, "SELECT write()")).collect()
    }

    /// The cases' steps of one round that can be in a transaction, or those that cannot.
    fn steps(&self, round: usize, alone: bool) -> Vec<String> {
        let steps = self.cases.iter().filter_map(|case| Some((case, *case.steps.get(round)?)));
        steps
            .filter(|(_, step)| needs_no_transaction(step) == alone)
            .map(|(case, step)| within(case, step))
            .collect()
    }

    fn commit(&mut self, sql: &str) {
        self.diary.run(&format!("BEGIN; {sql} COMMIT"));
    }

    fn write(&mut self) {
        self.commit(&self.writes());
    }

    fn migrate(&mut self, round: usize) {
        self.commit(&self.steps(round, false).concat());
        for step in self.steps(round, true) {
            self.diary.run(&step);
        }
    }

    fn sync(&mut self, args: &[&str]) {
        self.said += &self.lake.sync_with(args).stderr;
    }

    fn migrate_between_writes(&mut self) {
        self.write();
        for round in self.rounds() {
            self.migrate(round);
            self.write();
        }
    }

    /// Waits until the lake has the last write, and no table is behind.
    fn wait_for(&self, follower: &mut Process) {
        let passed = self.diary.entries[self.diary.entries.len() - 2].lsn;
        follower.wait_until("the lake caught up", |_| {
            std::thread::sleep(std::time::Duration::from_millis(100));
            let status = self.lake.status();
            let behind = status["tables"].as_array().unwrap().iter().any(|table| table["state"] == "behind");
            !behind && number(status["position"].as_str().unwrap()) > passed
        });
    }

    /// How many changes the server has sent, by schema and transaction, according to a copy of the lake's slot.
    /// That leaves out a table that changes its schema, and updates of rows that a new table's copy has yet to bring.
    fn sent(&self) -> BTreeMap<(String, String), usize> {
        let rows = self.db.query(&format!(
            "WITH message AS (SELECT xid, chr(get_byte(data, 0)) AS tag, substr(data, 2, 4) AS relation, substr(data, 6) AS rest
                              FROM pg_logical_slot_peek_binary_changes('witness', NULL, NULL, 'proto_version', '1', 'publication_names', '{}')),
                  home AS (SELECT DISTINCT relation, convert_from(substr(rest, 1, position('\\x00' IN rest) - 1), 'UTF8') AS schema
                           FROM message WHERE tag = 'R')
             SELECT schema, xid, count(*) FROM message JOIN home USING (relation)
             WHERE tag IN ('I', 'U', 'D') AND schema NOT IN ('move_table', 'moved_to') AND (tag, schema) <> ('U', 'drop_and_create')
             GROUP BY 1, 2",
            self.db.name()
        ));
        rows.into_iter().map(|row| ((row[0].clone(), row[1].clone()), row[2].parse().unwrap())).collect()
    }

    /// Shows that syncing goes on as usual, and then checks everything.
    fn audit(mut self, readers: bool) {
        self.write();
        assert_eq!(self.lake.sync_with(&["--json"]).json()["rows_copied"], 0);
        let mut audit = Audit::new(&self.lake, &self.diary);
        audit.check_states();
        let points = [vec![(self.start, 0)], audit.points(self.start)].concat();
        let (mut plain, mut net) = (Warehouse::default(), Warehouse { net: true, ..Warehouse::default() });
        for &point in &points {
            audit.check_export(point);
        }
        let listed: Vec<_> = audit.transactions(self.start).into_iter().map(|(point, _)| point).collect();
        for &point in [points[0]].iter().chain(&listed) {
            audit.check_changes(&mut plain, point);
        }
        audit.check_changes(&mut plain, audit.end());
        for point in [points[0], audit.end()] {
            audit.check_changes(&mut net, point);
        }
        if self.priced {
            audit.check_feed(&self.sent());
        }
        let known: Vec<_> = points.iter().map(|point| audit.known_at(point.0)).collect();
        for case in self.cases.iter().filter(|_| self.priced) {
            let name = format!("{}.t", case.name);
            let reloaded = &plain.tables[&name].reloaded;
            let copying = self.said.lines().find(|line| line.contains(&format!("copying {name} again")));
            let affordable = match case.cost {
                Cost::Free => reloaded.is_empty() && known.iter().all(|known| known.contains(&name)),
                Cost::Metadata => reloaded.is_empty(),
                Cost::Partitions(values) => {
                    reloaded.iter().all(|row| values.contains(&row[1].as_deref().unwrap()))
                }
                Cost::Lake | Cost::Table => true,
            };
            if !affordable || (copying.is_some() && case.cost != Cost::Table) {
                audit.fault(
                    &name,
                    format!("it cost more than {:?}: {} rows, {copying:?}", case.cost, reloaded.len()),
                );
            }
        }
        audit.finish();
        for table in self.diary.now().tables.keys().filter(|_| readers) {
            assert_same_rows(&self.db, &self.lake, table);
        }
    }
}

#[test]
fn migrations_between_two_runs_with_writes_around_them() {
    let mut stage = Stage::new(|_| true);
    stage.migrate_between_writes();
    stage.sync(&[]);
    stage.audit(true);
}

#[test]
fn migrations_under_a_publication_for_all_tables_on_the_oldest_version() {
    on_every_version(|version| {
        if version == versions()[0] {
            let mut stage = Stage::with_publication(|_| true, Some("FOR ALL TABLES"));
            stage.migrate_between_writes();
            stage.sync(&[]);
            stage.audit(false);
        }
    });
}

#[test]
fn migrations_under_a_publication_by_way_of_the_root() {
    let mut stage = Stage::with_publication(
        |case| PARTITIONS.iter().any(|wanted| wanted.name == case.name),
        Some("FOR ALL TABLES WITH (publish_via_partition_root)"),
    );
    stage.migrate_between_writes();
    stage.sync(&[]);
    stage.audit(false);
}

#[test]
fn migrations_between_two_runs_with_no_writes() {
    let mut stage = Stage::new(|_| true);
    stage.rounds().for_each(|round| stage.migrate(round));
    stage.sync(&[]);
    stage.audit(false);
}

#[test]
fn migrations_inside_a_transaction_that_writes() {
    let mut stage = Stage::new(fits_one_transaction);
    let rounds: String =
        stage.rounds().map(|round| stage.steps(round, false).concat() + &stage.writes()).collect();
    stage.commit(&(stage.writes() + &rounds));
    stage.sync(&["--transport=replication", "--batch-rows=1"]);
    stage.audit(false);
}

#[test]
fn migrations_in_a_savepoint_after_the_last_write() {
    let mut stage = Stage::new(fits_one_transaction);
    let rounds: String = stage.rounds().map(|round| stage.steps(round, false).concat()).collect();
    stage.write();
    stage.commit(&format!("{} SAVEPOINT migration; {rounds}", stage.writes()));
    stage.sync(&[]);
    stage.audit(false);
}

#[test]
fn migrations_while_following() {
    let mut stage = Stage::new(|_| true);
    let mut follower = stage.lake.spawn_sync(&["--follow", "--interval=100ms"]);
    stage.write();
    for round in stage.rounds() {
        stage.migrate(round);
        stage.write();
        stage.wait_for(&mut follower);
    }
    stage.said += &follower.stop("TERM").succeeds().stderr;
    stage.sync(&[]);
    stage.audit(false);
}
