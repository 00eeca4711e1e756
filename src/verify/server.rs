//! Compares a lake with a server, in a snapshot whose position in the WAL is known exactly.

use std::collections::{BTreeMap, HashSet};
use std::time::{Duration, Instant};

use super::across::compare_across;
use super::catch_up::{CatchUp, is_fed_by_archive};
use super::compare::{self, PartTask, SourceLines, SourcePart, WantedRows};
use super::plan::{Plan, SourceEntry};
use super::run::Comparison;
use super::{ComparisonOutcome, TableComparison};
use crate::lake::Lake;
use crate::model::{Control, Error, Lsn, Result, Selection};
use crate::postgres::{
    self, Candidate, CatalogSnapshot, Connection, Endpoint, Extent, InvisibleTransactions, Scan,
    ServerIdentity, Setback, Snapshot, TableScans,
};
use crate::schema::SlotName;
use crate::source::server::same_database;

/// A longer backlog is synced before the snapshot is taken, since a snapshot holds vacuum back.
const SHORT_BACKLOG: u64 = 16 << 20;
/// A table that is copied again is known only from then on, so a later position is tried.
const MOST_POSITIONS: u32 = 3;
/// How long a running sync is given to finish such a copy.
const COPY_PATIENCE: Duration = Duration::from_secs(60);
/// How many snapshots are taken in search of one that has a position.
const MOST_SNAPSHOTS: u32 = 20;
/// In how many snapshots a table is tried that is altered while it is read.
pub(super) const MOST_STARTS: u32 = 8;

/// A snapshot of the server, and the lake once it has reached the snapshot's position.
struct Aligned {
    lake: Lake,
    snapshot: Snapshot,
    position: Lsn,
}

/// The pairs of tables, and where the server has their rows.
pub(super) struct ServerPlan<'a> {
    plan: Plan<'a>,
    extents: Vec<Extent<'a>>,
    /// For each extent, the place of its pair.
    pairs: Vec<usize>,
}

/// Reads the server's rows as the text of `COPY`, which passes through none of our decoders.
struct CopyLines<'a> {
    snapshot: &'a mut Snapshot,
    /// For each part, with the place of its pair.
    scans: Vec<(usize, Scan)>,
    /// By pair.
    alterations: BTreeMap<usize, Error>,
}

pub(super) fn compare(
    endpoint: &Endpoint,
    lake: Lake,
    selection: &Selection,
    catch_up: &CatchUp<'_>,
) -> Result<Comparison> {
    let control = catch_up.control;
    let mut watcher = postgres::session(endpoint, &control.stop)?;
    if !is_fed_by_archive(&lake) && is_upgraded(&lake, &mut watcher)? {
        tracing::info!(
            "the server has been upgraded, so the lake is compared as it stands; `sync --reattach` goes on from there"
        );
        let subscription = &lake.state.metadata.subscription;
        let (_, _, tables) = compare_across(&lake, subscription, selection, &mut watcher, control)?;
        return Ok(Comparison { position: lake.state.position(), tables });
    }
    let (mut lake, mut all) = compare_at_one_position(lake, selection, None, &mut watcher, catch_up)?;
    for _ in 1..MOST_STARTS {
        let altered = all.tables.iter().filter(|table| table.was_altered);
        let altered: HashSet<String> = altered.map(|table| table.name.clone()).collect();
        if altered.is_empty() {
            break;
        }
        let later;
        (lake, later) = compare_at_one_position(lake, selection, Some(&altered), &mut watcher, catch_up)?;
        for table in later.tables {
            if let Some(earlier) = all.tables.iter_mut().find(|earlier| earlier.name == table.name) {
                *earlier = TableComparison { position: Some(later.position), ..table };
            }
        }
    }
    Ok(all)
}

/// Compares the selected tables, or `only` some of them. Also gives the lake as it is by then.
fn compare_at_one_position(
    mut lake: Lake,
    selection: &Selection,
    only: Option<&HashSet<String>>,
    watcher: &mut Connection,
    catch_up: &CatchUp<'_>,
) -> Result<(Lake, Comparison)> {
    let has_slot = !is_fed_by_archive(&lake);
    // Without a slot, a migration can commit between the snapshot and the reading of its position.
    let may_pass = |table: &TableComparison| {
        table.result == ComparisonOutcome::Behind
            || (!has_slot && table.result == ComparisonOutcome::Different)
    };
    let mut positions_left = MOST_POSITIONS;
    let mut copy_deadline = None;
    loop {
        let Aligned { lake: current, mut snapshot, position } = match has_slot {
            true => align_by_slot(lake, watcher, catch_up)?,
            false => align_by_transactions(lake, watcher, catch_up)?,
        };
        lake = current;
        let catalog = CatalogSnapshot::read(&mut snapshot.connection, &lake.state.metadata.subscription)?;
        let plan = ServerPlan::new(&lake, &catalog, selection, position, only)?;
        if positions_left == 1 || !plan.plan.settled.iter().any(may_pass) {
            let tables = plan.compare(&lake, snapshot, catch_up.control)?;
            return Ok((lake, Comparison { position, tables }));
        }
        positions_left -= 1;
        snapshot.end()?;
        let deadline = *copy_deadline.get_or_insert_with(|| Instant::now() + COPY_PATIENCE);
        lake = catch_up.await_snapshots(lake, selection, deadline, watcher)?;
    }
}

fn is_upgraded(lake: &Lake, server: &mut Connection) -> Result<bool> {
    let metadata = &lake.state.metadata;
    Ok(server.server_version() / 10_000 > metadata.server_version / 10_000
        && server.query_one("SELECT current_database()")?.get::<String>(0)? == metadata.database)
}

/// A new slot exports a snapshot at an exact position. The slot is temporary, and goes at once.
fn align_by_slot(mut lake: Lake, watcher: &mut Connection, catch_up: &CatchUp<'_>) -> Result<Aligned> {
    let stop = &catch_up.control.stop;
    let mut exporter = postgres::replication_session(watcher.endpoint(), stop)?;
    let system = ServerIdentity::identify(&mut exporter)?;
    same_database(&lake, &system)?;
    if system.flushed.since(lake.state.position()) > SHORT_BACKLOG {
        lake = catch_up.reach(lake, system.flushed, watcher)?;
    }
    let created = SlotName::random("pg_arrow_verify")?.create(&mut exporter, None, watcher)?;
    let snapshot = Snapshot::adopt(watcher.endpoint().connect(stop)?, &created.snapshot)?;
    drop(exporter);
    let lake = catch_up.reach(lake, created.position, watcher)?;
    Ok(Aligned { lake, snapshot, position: created.position })
}

/// A server that only feeds an archive may not allow logical slots. So an ordinary snapshot is taken, and its
/// position is found among the lake's transactions, by which of them it sees.
fn align_by_transactions(
    mut lake: Lake,
    watcher: &mut Connection,
    catch_up: &CatchUp<'_>,
) -> Result<Aligned> {
    let stop = &catch_up.control.stop;
    require_archived_database(&lake, watcher)?;
    let (_, flushed) = postgres::now(watcher)?;
    if flushed.since(lake.state.position()) > SHORT_BACKLOG {
        let end = postgres::barrier(watcher, Lsn::default(), stop)?.lsn;
        lake = catch_up.reach(lake, end, watcher)?;
    }
    for _ in 0..MOST_SNAPSHOTS {
        let mut snapshot = Snapshot::begin(watcher.endpoint().connect(stop)?)?;
        let end = postgres::barrier(watcher, Lsn::default(), stop)?.lsn;
        let invisible = InvisibleTransactions::read(&mut snapshot.connection)?;
        let xmin = snapshot.connection.query_one("SELECT pg_snapshot_xmin(pg_current_snapshot())")?.get(0)?;
        lake = catch_up.reach(lake, end, watcher)?;
        if let Some(position) = lake.position_of_snapshot(xmin, end, |xid| !invisible.contains(xid))? {
            return Ok(Aligned { lake, snapshot, position });
        }
        snapshot.end()?;
    }
    Err(Error::refused(format!(
        "none of {MOST_SNAPSHOTS} snapshots of the server saw its transactions in the order of their commits"
    ))
    .hint(
        "Try again when it is less busy, or compare the lake with its archive: pg_arrow verify ARCHIVE LAKE",
    ))
}

fn require_archived_database(lake: &Lake, server: &mut Connection) -> Result<()> {
    let row = server.query_one(
        "SELECT system_identifier, oid, datname, pg_is_in_recovery() FROM pg_control_system(), pg_database
         WHERE datname = current_database()",
    )?;
    let system_id = row.get::<i64>(0)?.cast_unsigned().to_string();
    let metadata = &lake.state.metadata;
    if system_id != metadata.system_id || row.get::<u32>(1)? != metadata.database_oid {
        return Err(Error::refused(format!(
            "{} is the lake of another database ({} of system {}, and this is {} of system {system_id})",
            lake.store,
            metadata.database,
            metadata.system_id,
            row.get::<String>(2)?
        ))
        .hint(format!("Give the archive {} as SOURCE, or the server that it is of.", metadata.server)));
    }
    // A standby's snapshot lists its running transactions where `pg_current_snapshot` does not show them.
    if row.flag(3)? {
        return Err(Error::refused(format!(
            "{} is a standby, whose snapshots have no known position",
            server.endpoint()
        ))
        .hint(format!("Give the primary as SOURCE, or the archive {}.", metadata.server)));
    }
    Ok(())
}

impl<'a> ServerPlan<'a> {
    /// `catalog` is the server's at the snapshot, and the lake must have reached `position`. `only` narrows the
    /// selection to some tables, by name.
    pub fn new(
        lake: &'a Lake,
        catalog: &'a CatalogSnapshot,
        selection: &Selection,
        position: Lsn,
        only: Option<&HashSet<String>>,
    ) -> Result<Self> {
        let entries: Vec<_> = catalog.candidates.iter().map(source_entry).collect();
        let mut plan = Plan::new(lake, &entries, catalog.catalog.names(), selection, position)?;
        if let Some(names) = only {
            plan.pairs.retain(|pair| names.contains(&pair.table.header.name.to_string()));
            plan.settled.retain(|table| names.contains(&table.name));
        }
        let mut extents = Vec::new();
        let mut pairs = Vec::new();
        for (place, pair) in plan.pairs.iter().enumerate() {
            let source = &catalog.candidates[pair.entry].source;
            extents
                .extend(source.leaves.keys().flat_map(|&leaf| catalog.extents(source, leaf, &pair.columns)));
            pairs.resize(extents.len(), place);
        }
        Ok(Self { plan, extents, pairs })
    }

    /// Ends the snapshot.
    pub fn compare(
        self,
        lake: &Lake,
        mut snapshot: Snapshot,
        control: &Control,
    ) -> Result<Vec<TableComparison>> {
        let mut parts = Vec::new();
        let mut scans = Vec::new();
        for (own, &pair) in snapshot.plan(&self.extents)?.into_iter().zip(&self.pairs) {
            parts.extend(own.iter().map(|scan| SourcePart { pair, weight: scan.weight }));
            scans.extend(own.into_iter().map(|scan| (pair, scan)));
        }
        let mut source = CopyLines { snapshot: &mut snapshot, scans, alterations: BTreeMap::new() };
        let tables = compare::compare_tables(lake, self.plan, &mut source, parts, control)?;
        snapshot.end().map(|_| tables)
    }
}

fn source_entry(candidate: &Candidate) -> SourceEntry {
    let source = &candidate.source;
    let key = source.leaves.values().map(|leaf| &leaf.key).find(|key| !key.is_empty());
    SourceEntry {
        name: source.name.clone(),
        columns: source.columns(),
        key: key.into_iter().flatten().filter_map(|&number| source.position(number)).collect(),
        append_only: source.append,
        obstacle: candidate
            .unfit
            .as_ref()
            .or(candidate.forbidden.as_ref())
            .map(|finding| finding.problem.clone()),
    }
}

impl SourceLines for CopyLines<'_> {
    fn read(&mut self, wanted: &[WantedRows<'_>], control: &Control, task: PartTask<'_>) -> Result<()> {
        let pair_of = |wanted: &WantedRows<'_>| self.scans[wanted.part as usize].0;
        let groups: Vec<&[WantedRows<'_>]> = (wanted.chunk_by(|a, b| pair_of(a) == pair_of(b)))
            .filter(|group| !self.alterations.contains_key(&pair_of(&group[0])))
            .collect();
        let scans_of = |group: &&[WantedRows<'_>]| TableScans {
            scans: group.iter().map(|wanted| &self.scans[wanted.part as usize].1).collect(),
            stop: control.stop.child(),
        };
        let tables: Vec<_> = groups.iter().map(scans_of).collect();
        let outcomes = self.snapshot.run(&tables, None, control, |table, place, reader| {
            let WantedRows { part, rows } = groups[table][place];
            let read = task(part, &mut |lines| {
                let mut places = 0u32..;
                reader.read_text(tables[table].scans[place], |line| {
                    let is_wanted =
                        rows.is_none_or(|rows| places.next().is_some_and(|at| rows.contains(&at)));
                    if is_wanted { lines(line) } else { Ok(()) }
                })
            });
            if read.as_ref().is_err_and(|error| Setback::of(error).is_none())
                && !tables[table].stop.requested()
            {
                control.stop.request();
            }
            read
        })?;
        for (group, outcome) in groups.iter().zip(outcomes) {
            self.alterations.extend(outcome.into_result().err().map(|error| (pair_of(&group[0]), error)));
        }
        Ok(())
    }

    fn alteration(&self, pair: usize) -> Option<&Error> {
        self.alterations.get(&pair)
    }
}
