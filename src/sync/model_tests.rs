//! A seeded model of a source, run against the engine's own parts and a real lake, with no server.
//!
//! The model writes, adds columns, rewrites tables without sending rows, and creates and drops them. Meanwhile the
//! stream lags, copies are slow, fail or come in `chunks`, and the sync is killed. Wherever the lake says that it knows a table, it must
//! have the model's rows.

mod chunks;

use std::collections::BTreeMap;
use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, Instant};

use arrow_array::cast::AsArray;
use arrow_array::types::Int32Type;
use fastrand::Rng;

use super::catalog::{CatalogReading, Strays, find_owners, migrate_tables, postpone_migrations};
use super::commit_policy::{Checking, CommitPolicy, CommitReason, CommitState, Demands, Mode, Timers};
use super::committer::{Batch, Committer};
use super::lake_tables::LakeTables;
use super::server::SourceQueries;
use super::snapshot::{Copied, LeafCopy, Piece, splice};
use super::table_state::TableState;
use crate::apply::Applier;
use crate::journal::Frame;
use crate::lake::{Lake, LakeMetadata, RowReader, SchemaVersion, SnapshotFiles, Table, WriteOptions, Writer};
use crate::model::{Lsn, Result, Stop, TableName, Time};
use crate::monitor::Monitor;
use crate::postgres::CatalogSnapshot;
use crate::schema::pgoutput::RelationColumn;
use crate::schema::{Attribute, Catalog, Exclusions, Leaf, SourceTable, Subscription, Watermark};
use crate::store::Store;
use crate::types::{Column, PgType, RowsBuilder};

const SEEDS: u64 = 6;
const STEPS: usize = 300;
const PAGES: u64 = 2;
const INT4: u32 = 23;
const POLICY: CommitPolicy =
    CommitPolicy { follow: false, interval: Duration::from_secs(5), batch_rows: None, journal_limit: 0 };

/// A plain table with the integer columns `c1`, `c2` and so on, whose key is the first.
pub(super) fn source_table(name: &str, oid: u32, columns: i16) -> SourceTable {
    let name = TableName { schema: "public".into(), table: name.into() };
    let attribute = |number| Attribute {
        number,
        column: Column { name: format!("c{number}"), type_name: "integer".into(), pg_type: PgType::Int4 },
        type_oid: INT4,
        typmod: -1,
        generated: None,
    };
    let leaf = Leaf {
        name: name.clone(),
        file: oid,
        order: (1..=columns).collect(),
        membership: vec!["published".into()],
        key: vec![1],
        ..Leaf::default()
    };
    SourceTable {
        oid,
        name,
        append: false,
        compared: None,
        unique: true,
        whole: true,
        attributes: (1..=columns).map(attribute).collect(),
        excluded: Vec::new(),
        last_number: columns,
        leaves: [(oid, leaf)].into(),
    }
}

type Row = Vec<Option<i32>>;

#[derive(Clone)]
struct ModelTable {
    oid: u32,
    columns: i16,
    rewrites: u32,
    rows: BTreeMap<i32, Row>,
    /// By key, the page that each row was last written to.
    pages: BTreeMap<i32, u64>,
}

impl ModelTable {
    fn reading(&self) -> SourceTable {
        let mut source = source_table(&format!("t{}", self.oid), self.oid, self.columns);
        for leaf in source.leaves.values_mut() {
            leaf.file += self.rewrites;
            leaf.columns_version = format!("{} {}", self.columns, self.rewrites);
        }
        source
    }

    fn relation_message(&self) -> Vec<u8> {
        let names = format!("public\0t{}\0d", self.oid);
        let mut message =
            [b"R", &self.oid.to_be_bytes()[..], names.as_bytes(), &self.columns.to_be_bytes()].concat();
        for number in 1..=self.columns {
            message.push(u8::from(number == 1));
            message.extend(format!("c{number}\0").bytes());
            message.extend([INT4.to_be_bytes(), (-1_i32).to_be_bytes()].concat());
        }
        message
    }

    /// Changes one row, and returns the message that says so.
    fn write(&mut self, rng: &mut Rng) -> Vec<u8> {
        let key = rng.i32(0..8);
        self.pages.insert(key, rng.u64(..PAGES));
        let row: Row =
            [key].into_iter().chain((1..self.columns).map(|_| rng.i32(0..1000))).map(Some).collect();
        let (tag, marker) = match self.rows.insert(key, row.clone()) {
            None => (b'I', b'N'),
            Some(_) if rng.bool() => (b'U', b'N'),
            Some(_) => (b'D', b'K'),
        };
        if tag == b'D' {
            self.rows.remove(&key);
        }
        let mut message =
            [&[tag], &self.oid.to_be_bytes()[..], &[marker], &self.columns.to_be_bytes()].concat();
        for (at, value) in row.iter().flatten().enumerate() {
            let text = value.to_string();
            match tag {
                b'D' if at > 0 => message.push(b'n'),
                _ => message.extend([b"t", &(text.len() as u32).to_be_bytes()[..], text.as_bytes()].concat()),
            }
        }
        message
    }
}

/// One transaction of the source: what it sent, and the tables after it.
struct Step {
    end: Lsn,
    messages: Vec<Vec<u8>>,
    tables: Vec<ModelTable>,
}

struct Source {
    rng: Rng,
    wal: Vec<Step>,
    /// The slot has nothing up to here any more.
    confirmed: Lsn,
    goal: Lsn,
}

impl Source {
    fn new(seed: u64) -> Self {
        let first = Step { end: Lsn(64), messages: Vec::new(), tables: Vec::new() };
        let mut source =
            Self { rng: Rng::with_seed(seed), wal: vec![first], confirmed: Lsn(64), goal: Lsn(64) };
        source.create_table();
        source.create_table();
        source
    }

    fn now(&self) -> &Step {
        self.wal.last().unwrap()
    }

    /// `change` returns the messages of its changes.
    fn transact(&mut self, change: impl FnOnce(&mut Vec<ModelTable>, &mut Rng) -> Vec<Vec<u8>>) -> Lsn {
        let mut tables = self.now().tables.clone();
        let mut messages = change(&mut tables, &mut self.rng);
        let start = self.now().end.0 + 32;
        let end = start + 32;
        if !messages.is_empty() {
            let xid = self.wal.len() as u32;
            messages.insert(0, [b"B", &start.to_be_bytes()[..], &[0; 8], &xid.to_be_bytes()].concat());
            messages.push([b"C\0", &start.to_be_bytes()[..], &end.to_be_bytes(), &[0; 8]].concat());
        }
        self.wal.push(Step { end: Lsn(end), messages, tables });
        Lsn(end)
    }

    fn create_table(&mut self) {
        let oid = 1000 * self.wal.len() as u32;
        self.transact(|tables, rng| {
            let mut table =
                ModelTable { oid, columns: 2, rewrites: 0, rows: BTreeMap::new(), pages: BTreeMap::new() };
            // Its first rows are older than its publication, and are never sent.
            (0..3).for_each(|_| drop(table.write(rng)));
            tables.push(table);
            Vec::new()
        });
    }

    fn do_something(&mut self) {
        let choice = self.rng.u8(0..20);
        if choice == 0 {
            return self.create_table();
        }
        self.transact(|tables, rng| {
            let at = rng.usize(..tables.len());
            let may_drop = tables.len() > 1;
            let table = &mut tables[at];
            match choice {
                1 if may_drop => drop(tables.remove(at)),
                2 | 3 => {
                    table.columns += 1;
                    table.rows.values_mut().for_each(|row| row.push(None));
                }
                4 | 5 => {
                    table.rewrites += 1;
                    table.pages.values_mut().for_each(|page| *page = rng.u64(..PAGES));
                    table.rows.values_mut().for_each(|row| row[1] = Some(rng.i32(0..1000)));
                }
                _ => return vec![table.relation_message(), table.write(rng), table.write(rng)],
            }
            Vec::new()
        });
    }
}

impl SourceQueries for Source {
    fn extend_goal(&mut self, _after: Lsn) -> Result<Lsn> {
        self.goal = self.transact(|_, _| Vec::new());
        Ok(self.goal)
    }

    fn resolve_type(&mut self, _column: &RelationColumn) -> Result<Option<PgType>> {
        Ok(Some(PgType::Int4))
    }
}

/// The engine's parts, with the model in the place of the server, the feed and the copier's thread.
struct Session<'a> {
    source: &'a mut Source,
    tables: LakeTables<'a>,
    committer: Committer,
    strays: Strays,
    timers: Timers,
    now: Instant,
    /// The place in the WAL of the next transaction that the slot gives.
    next: usize,
    is_copier_running: bool,
    copies: Vec<Copied>,
}

impl<'a> Session<'a> {
    fn new(source: &'a mut Source, writer: &'a mut Writer, scratch: &Path) -> Self {
        let from = writer.lake.state.reached().or(writer.metadata.start).unwrap().lsn;
        assert!(source.confirmed <= from, "the slot is ahead of the lake");
        let stop = Stop::default();
        let mut applier = Applier::new(from, 0, writer.metadata.max_file_bytes, scratch, &stop);
        applier.load_parked(writer).unwrap();
        source.extend_goal(from).unwrap();
        let now = Instant::now();
        let mut session = Self {
            next: source.wal.partition_point(|step| step.end <= source.confirmed),
            source,
            tables: LakeTables::new(writer, applier),
            committer: Committer::new(&Monitor::default(), false, scratch.to_owned(), &stop),
            strays: Strays::default(),
            timers: Timers::new(now),
            now,
            is_copier_running: false,
            copies: Vec::new(),
        };
        session.check_catalog();
        session
    }

    fn apply_transaction(&mut self) {
        let Some(step) = self.source.wal.get(self.next) else { return };
        for message in &step.messages {
            self.tables.applier.apply_message(self.tables.writer, message).unwrap();
        }
        self.tables.applier.end_frame(&Frame::Commit(Vec::new(), step.end)).unwrap();
        self.next += 1;
    }

    /// Copies the tables as the source has them now, but for some that it `may_skip`, as if the job had failed.
    fn end_copier(&mut self, may_skip: bool) {
        if !std::mem::take(&mut self.is_copier_running) {
            return;
        }
        let position = self.source.extend_goal(Lsn::default()).unwrap();
        for table in Vec::from_iter(self.tables.states.tables_in_copy()) {
            let is_skipped = may_skip && self.source.rng.u8(0..4) == 0;
            let header = self.tables.header(table);
            let found = self.source.now().tables.iter().find(|model| model.reading().name == header.name);
            let Some(model) = found.filter(|_| !is_skipped) else { continue };
            let source = Arc::new(model.reading());
            let copy = write_rows(self.tables.writer, table, &source, model.rows.values(), position);
            for piece in [Piece::Start, Piece::Leaf { oid: model.oid, copy }] {
                self.copies.push(Copied { table, position, source: Arc::clone(&source), piece });
            }
        }
    }

    /// The steps of a real check that need no server, in their order.
    fn check_catalog(&mut self) {
        let Self { tables, source, now, .. } = self;
        tables.writer.flush(0).unwrap();
        let reached = self.copies.iter().take_while(|copied| copied.position <= tables.position()).count();
        splice(tables, *source, self.copies.drain(..reached).collect()).unwrap();
        let is_copier_free = !self.is_copier_running && self.copies.is_empty();
        if is_copier_free {
            tables.states.end_copy();
        }
        let snapshot = CatalogSnapshot {
            catalog: Catalog::new(Vec::new(), Vec::new()),
            exclusions: Exclusions::default(),
            publications: Vec::new(),
            candidates: Vec::new(),
        };
        let taken: Vec<SourceTable> = source.now().tables.iter().map(ModelTable::reading).collect();
        let reading = CatalogReading::new(&snapshot, &taken, tables);
        migrate_tables(tables, *source, &reading).unwrap();
        postpone_migrations(tables, *now);
        let is_awaiting = tables.states.is_any_awaiting_migration();
        if is_copier_free && !is_awaiting {
            let due = Vec::from_iter(
                (0..tables.count()).filter(|&table| tables.state(table) == TableState::NeedsSnapshot),
            );
            self.is_copier_running = !due.is_empty();
            tables.states.begin_copy(due);
        }
        let owners = find_owners(tables, *source, &reading, &mut self.strays).unwrap();
        tables.applier.reroute(owners);
        if !is_awaiting {
            tables.applier.store_parked(tables.writer, &reading.sources).unwrap();
        }
    }

    /// Lets a second pass, and does what the policy says. Returns whether the run is complete.
    fn tick(&mut self) -> bool {
        self.now += Duration::from_secs(1);
        let checking = Checking {
            goal: self.source.goal,
            is_copier_running: self.is_copier_running,
            ..Checking::default()
        };
        let state = CommitState {
            position: self.tables.position(),
            committed: self.tables.committed(),
            lake_has_position: self.tables.has_position(),
            has_transactions: !self.tables.applier.transactions.is_empty(),
            earliest_wait: self.tables.states.earliest_wait(),
            demands: Demands::default(),
            timers: self.timers,
            mode: Mode::Checking(checking),
        };
        let Some(reason) = POLICY.commit_reason(&state, self.now) else { return false };
        self.check_catalog();
        self.timers.last_check = self.now;
        if self.tables.states.is_any_awaiting_migration() {
            return false;
        }
        if self.tables.has_news() || self.tables.position() > self.tables.committed() {
            self.commit();
        }
        reason == CommitReason::GoalReached
            && !self.is_copier_running
            && self.tables.position() >= self.source.goal
    }

    fn commit(&mut self) {
        let reached = Watermark { lsn: self.tables.position(), time: Time::default() };
        let LakeTables { writer, applier, schema_log, .. } = &mut self.tables;
        let batch = Batch { reached, transactions: &applier.transactions, is_last: false };
        let durable = self.committer.commit(writer, batch, schema_log).unwrap();
        applier.begin_next_commit();
        // A confirmation can be lost, and the slot then repeats what the lake has.
        if self.source.rng.bool() {
            self.source.confirmed = durable.lsn();
        }
    }
}

/// Writes rows of a snapshot at `position`.
fn write_rows<'a>(
    writer: &Writer,
    table: usize,
    source: &SourceTable,
    model_rows: impl Iterator<Item = &'a Row>,
    position: Lsn,
) -> LeafCopy {
    let mut rows = RowsBuilder::new(&source.columns());
    for row in model_rows {
        for (column, value) in row.iter().enumerate() {
            match value {
                Some(value) => rows.push_binary(column, &value.to_be_bytes()).unwrap(),
                None => rows.push_null(column),
            }
        }
        rows.end_row();
    }
    let header = &writer.pending_commits[table].table.header;
    let schema_version = SchemaVersion::for_snapshot(&header.schema_versions, &source.columns(), position);
    let files =
        SnapshotFiles::new(&writer.run, &header.folder, &schema_version, 1, 1 << 20, &Stop::default());
    let mut part = files.part(0);
    part.write(rows.finish().unwrap()).unwrap();
    let (files, rescued) = part.finish().unwrap().unwrap();
    LeafCopy { files, rescued }
}

fn open_writer(store: &Store, start: Lsn) -> Writer {
    if let Some(lake) = Lake::find(store).unwrap() {
        let metadata = lake.state.metadata.clone();
        return Writer::open(lake, metadata, WriteOptions::default()).unwrap();
    }
    let mut metadata =
        LakeMetadata::new(Subscription::without_slot(Vec::new()).with_slot("model".parse().unwrap()))
            .unwrap();
    metadata.formats.iceberg = false;
    metadata.start = Some(Watermark { lsn: start, time: Time::default() });
    let mut writer = Writer::create(store, None, metadata, WriteOptions::default()).unwrap();
    writer.commit(None, &[]).unwrap();
    writer
}

fn rows_at(lake: &Lake, table: &Table, position: Lsn) -> Vec<Row> {
    let recalled = lake.recall_rows(&[table], position).unwrap();
    let reader = RowReader::new(lake, &recalled[0], position).unwrap();
    let mut rows: Vec<Row> = Vec::new();
    for part in 0..reader.parts() {
        let read = reader.read(part, |batch| {
            let columns = &batch[..reader.columns().len()];
            let values: Vec<Row> =
                columns.iter().map(|column| column.as_primitive::<Int32Type>().iter().collect()).collect();
            rows.extend((0..batch[0].len()).map(|row| values.iter().map(|column| column[row]).collect()));
            Ok(())
        });
        read.unwrap();
    }
    rows.sort();
    rows
}

/// Returns how many states of tables it has compared.
fn assert_lake_matches(lake: &Lake, source: &Source, seed: u64) -> usize {
    let mut compared = 0;
    for table in &lake.state.tables {
        let header = &table.header;
        let find =
            |step: &Step| step.tables.iter().find(|model| model.reading().name == header.name).cloned();
        assert_eq!(header.is_retired(), find(source.now()).is_none(), "seed {seed}: {}", header.name);
        // What was done to a table just before it was dropped leaves no trace.
        if header.is_retired() {
            continue;
        }
        assert!(header.is_known(source.goal, source.goal), "seed {seed}: {} is not current", header.name);
        for step in source.wal.iter().filter(|step| header.is_known(step.end, step.end)) {
            let expected = find(step).map(|model| Vec::from_iter(model.rows.into_values()));
            assert_eq!(
                Some(rows_at(lake, table, step.end)),
                expected,
                "seed {seed}: {} at {}",
                header.name,
                step.end
            );
            compared += 1;
        }
    }
    compared
}

/// Returns how many states of tables it has compared.
fn run_model(seed: u64) -> usize {
    let folder = tempfile::tempdir().unwrap();
    let store = Store::new(&folder.path().join("lake"));
    let mut source = Source::new(seed);
    let mut steps_left = STEPS;
    // Each pass is a run that is killed, but for the last.
    while steps_left > 0 {
        let mut writer = open_writer(&store, source.confirmed);
        let mut session = Session::new(&mut source, &mut writer, folder.path());
        let steps = session.source.rng.usize(10..80).min(steps_left);
        steps_left -= steps;
        for _ in 0..steps {
            match session.source.rng.u8(0..13) {
                0..3 => session.source.do_something(),
                3..6 => (0..2).for_each(|_| session.apply_transaction()),
                6 if seed.is_multiple_of(2) => session.end_copier(true),
                6..10 => session.copy_chunk(),
                _ => _ = session.tick(),
            }
        }
    }
    let mut writer = open_writer(&store, source.confirmed);
    let mut session = Session::new(&mut source, &mut writer, folder.path());
    let is_complete = (0..1000).any(|_| {
        session.end_copier(false);
        session.apply_transaction();
        session.tick()
    });
    assert!(is_complete, "seed {seed}: the last run does not end");
    drop(session);
    assert_lake_matches(&Lake::open(&store).unwrap(), &source, seed)
}

/// `PG_ARROW_TEST_SEEDS=1000` runs more.
#[test]
fn the_lake_has_the_models_rows_wherever_it_knows_a_table() {
    let seeds = std::env::var("PG_ARROW_TEST_SEEDS").map_or(SEEDS, |text| text.parse().unwrap());
    let compared: usize = (0..seeds).map(run_model).sum();
    assert!(compared > 10 * seeds as usize, "only {compared} states were known");
}
