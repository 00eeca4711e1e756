//! Turns the WAL into the changes of whole transactions, in the order of their commits.
//!
//! A record has too little of a row, so each is replayed, and the old and the new version are taken from the pages.
//!
//! - `held`: keeps those versions until their transaction ends.
//! - `plan`: says what has become of each table in a transaction that has changed the catalog.
//! - `lineage`: the files that a leaf has had within one transaction.
//! - `pass`: one reading of a transaction's changes.
//! - `emit`: hands a transaction to a consumer.

mod emit;
mod held;
mod lineage;
mod pass;
mod plan;

use std::collections::{HashMap, HashSet};
use std::sync::Arc;

pub use emit::{Consumer, Row};
pub use plan::Alteration;

use self::emit::Committed;
use self::held::{ClassChange, Held};
use self::lineage::{Emptying, Youth};
use self::plan::Plan;
use super::{
    Applied, BaseBackup, Cluster, HeapAction, HeapChange, Record, RelFileLocator, TableOptions, Tables,
    TransactionEnd, View, WalSource,
};
use crate::model::{Error, Lsn, Phase, Result, Stamp, Stop};

/// Gives the base backup before the given one, if there is one.
type Earlier<'a> = Box<dyn Fn(&BaseBackup) -> Result<Option<Arc<BaseBackup>>> + 'a>;

/// Replays WAL over a base backup, and gives a consumer the changes in it.
pub struct Capture<'a> {
    cluster: Cluster,
    state: Decoding,
    earlier: Option<Earlier<'a>>,
}

/// All that a capture knows besides the pages.
struct Decoding {
    options: TableOptions,
    /// The numbers of the files that are tracked whatever the catalog says, since they are or will be needed.
    kept: HashSet<u32>,
    /// The consumer has had every transaction that ends by here.
    given: Lsn,
    /// The catalog as of there, once the replay has come so far, and what it says of files.
    tables: Option<Arc<Tables>>,
    roles: hashbrown::HashMap<RelFileLocator, Role>,
    /// The plan for a transaction that leaves the catalog alone.
    steady: Plan,
    held: Held,
    young: HashMap<RelFileLocator, Youth>,
    /// That of `pg_class`, whose changes matter before the roles are known.
    class_file: RelFileLocator,
    /// If not, the consumer is only given each catalog.
    with_rows: bool,
    /// An earlier base may have all of a transaction that began before this one.
    may_go_back: bool,
    must_go_back: bool,
}

/// What a file is to the capture.
#[derive(Clone, Copy, PartialEq)]
enum Role {
    Rows,
    Chunks,
    Class,
    Catalog,
    Unwanted,
}

impl<'a> Capture<'a> {
    /// Changes are given from `from` on, which the base backup must reach. `known` are the tables there, and the
    /// latest that are known, whose files will be needed. `options` must have the database's oid.
    pub fn new(
        base_backup: &Arc<BaseBackup>,
        options: TableOptions,
        known: (&Tables, &Tables),
        from: Lsn,
    ) -> Self {
        let files = [known.0, known.1]
            .into_iter()
            .flat_map(|tables| tables.files().chain(tables.catalog_files.clone()));
        let state = Decoding::new(options, files, known.0, from);
        Self { cluster: state.cluster(base_backup), state, earlier: None }
    }

    /// A capture that replays no table, and gives its consumer only the catalogs.
    pub fn of_catalog(
        base_backup: &Arc<BaseBackup>,
        options: TableOptions,
        first: &Tables,
        from: Lsn,
    ) -> Self {
        let state = Decoding {
            with_rows: false,
            ..Decoding::new(options, first.catalog_files.iter().copied(), first, from)
        };
        Self { cluster: state.cluster(base_backup), state, earlier: None }
    }

    /// Has it replay from earlier bases for a transaction that was open during its own.
    pub fn or_earlier(
        mut self,
        earlier: impl Fn(&BaseBackup) -> Result<Option<Arc<BaseBackup>>> + 'a,
    ) -> Self {
        self.earlier = Some(Box::new(earlier));
        self.state.may_go_back = true;
        self
    }

    /// As of the last transaction.
    pub fn tables(&self) -> Option<&Arc<Tables>> {
        self.state.tables.as_ref()
    }

    /// Where the replay stands.
    pub fn position(&self) -> Lsn {
        self.cluster.position
    }

    /// Gives the transactions that end by `until`, and says whether the WAL reaches so far.
    pub fn advance(
        &mut self,
        wal: &mut dyn WalSource,
        until: Lsn,
        watch: (&Stop, &Phase),
        consumer: &mut dyn Consumer,
    ) -> Result<bool> {
        loop {
            let Self { cluster, state, earlier } = self;
            let mut attempt = || {
                if cluster.position < state.given || state.tables.is_none() {
                    cluster.advance(wal, Some(state.given), watch, |cluster, record, applied| {
                        state.apply_record(cluster, record, applied, None)
                    })?;
                    state.begin(cluster, consumer)?;
                }
                cluster.advance(wal, Some(until), watch, |cluster, record, applied| {
                    state.apply_record(cluster, record, applied, Some((consumer, watch.0)))
                })
            };
            let outcome = attempt();
            let lacking = cluster.lacking();
            let mut base_backup = Arc::clone(&cluster.base_backup);
            if std::mem::take(&mut state.must_go_back) {
                let found = earlier.as_ref().map_or(Ok(None), |earlier| earlier(&base_backup))?;
                state.may_go_back = found.is_some();
                base_backup = found.unwrap_or(base_backup);
            } else if outcome.is_ok() || lacking.is_empty() {
                return outcome;
            }
            // A table may have come to be wanted whose WAL has been passed over.
            state.kept.extend(
                lacking.into_iter().chain(
                    state
                        .tables
                        .iter()
                        .flat_map(|tables| tables.files().chain(tables.catalog_files.clone()))
                        .map(|file| file.file),
                ),
            );
            state.held = Held::default();
            state.young.clear();
            state.roles.clear();
            *cluster = state.cluster(&base_backup);
        }
    }
}

impl Decoding {
    fn new(
        options: TableOptions,
        likely: impl Iterator<Item = RelFileLocator>,
        first: &Tables,
        from: Lsn,
    ) -> Self {
        Self {
            options,
            kept: likely.map(|file| file.file).collect(),
            given: from,
            tables: None,
            roles: hashbrown::HashMap::new(),
            steady: Plan::default(),
            held: Held::default(),
            young: HashMap::new(),
            class_file: first.class_file,
            with_rows: true,
            may_go_back: false,
            must_go_back: false,
        }
    }

    fn cluster(&self, base_backup: &Arc<BaseBackup>) -> Cluster {
        let mut cluster = Cluster::new(base_backup, self.kept.iter().copied());
        cluster.watched = self.options.database_oid;
        cluster
    }

    fn begin(&mut self, cluster: &mut Cluster, consumer: &mut dyn Consumer) -> Result<()> {
        if self.roles.is_empty() {
            let tables = self.read_tables(cluster)?;
            if self.tables.is_none() {
                consumer.begin(&tables, &View::new(cluster, &tables.catalog))?;
            }
            self.adopt(cluster, tables);
            // Until now it was not known which files are catalogs.
            self.held.all().for_each(|transaction| transaction.has_altered = true);
        }
        Ok(())
    }

    fn read_tables(&self, cluster: &Cluster) -> Result<Arc<Tables>> {
        let tables = cluster.tables(&self.options)?;
        cluster.require(tables.files().filter(|_| self.with_rows)).map(|()| Arc::new(tables))
    }

    fn adopt(&mut self, cluster: &mut Cluster, tables: Arc<Tables>) {
        self.roles = tables.catalog.files().map(|(_, file)| (file, Role::Unwanted)).collect();
        self.roles.extend(
            tables
                .catalog_files
                .iter()
                .map(|&file| (file, Role::Catalog))
                .chain([(tables.class_file, Role::Class)]),
        );
        for leaf in tables.tables.iter().filter(|_| self.with_rows).flat_map(|table| &table.leaves) {
            self.roles.extend(
                leaf.toast.map(|toast| (toast, Role::Chunks)).into_iter().chain([(leaf.file, Role::Rows)]),
            );
        }
        for (&file, &role) in &self.roles {
            match role {
                Role::Unwanted if !self.kept.contains(&file.file) => cluster.untrack(file),
                Role::Unwanted => {}
                _ => cluster.track(file),
            }
        }
        cluster.index_chunks_of(|file| self.roles.get(file) == Some(&Role::Chunks));
        let grown: Vec<_> = self.young.keys().copied().filter(|file| self.roles.contains_key(file)).collect();
        self.forget_youth(cluster, &grown);
        self.options.followed = tables.exclusions.followed().clone();
        self.options.held.extend(tables.tables.iter().map(|table| table.name.clone()));
        self.steady = Plan::steady(&tables);
        self.class_file = tables.class_file;
        self.tables = Some(tables);
    }

    fn forget_youth(&mut self, cluster: &mut Cluster, files: &[RelFileLocator]) {
        let emptyings =
            files.iter().filter_map(|file| self.young.remove(file)).flat_map(|youth| youth.emptyings);
        emptyings.for_each(|emptying| cluster.discard(emptying.pages));
    }

    /// With no consumer, a transaction that ends is only forgotten.
    #[inline]
    fn apply_record(
        &mut self,
        cluster: &mut Cluster,
        record: &Record<'_>,
        applied: Applied<'_>,
        consumer: Option<(&mut dyn Consumer, &Stop)>,
    ) -> Result<()> {
        match (applied, consumer) {
            (Applied::Nothing, _) => {}
            (Applied::Heap(touch), _) => self.hold(cluster, record, &touch)?,
            (Applied::Copied(file), _) if !self.roles.contains_key(&file) => {
                self.young.entry(file).or_default().has_copies = true
            }
            (Applied::Copied(_), _) => {}
            (Applied::Created(file), _) => self.young.entry(file).or_default().is_created = true,
            (Applied::Emptied { file, pages }, _) => {
                match self.young.get_mut(&file).filter(|youth| youth.is_created) {
                    Some(youth) => youth.emptyings.push(Emptying {
                        lsn: record.lsn,
                        pages,
                        last_change: youth.last_change.take(),
                    }),
                    // Vacuum has found no row in it.
                    None => cluster.discard(pages),
                }
            }
            (Applied::Commit(commit), Some((consumer, stop))) => {
                self.commit(cluster, record.end, &commit, consumer, stop)?
            }
            (Applied::Commit(ending) | Applied::Abort(ending), _) => {
                self.held.remove_transaction(ending.subxids.iter().copied().chain([ending.xid]));
                self.forget_youth(cluster, &ending.dropped);
            }
            // Those that a crash has cut off have no record of their end.
            (Applied::OldestRunning(oldest), _) => self.held.drop_before(oldest),
        }
        Ok(())
    }

    #[inline]
    fn hold(&mut self, cluster: &Cluster, record: &Record<'_>, touch: &HeapChange<'_>) -> Result<()> {
        let &HeapChange { file, action, blocks: [block, old_block], is_stale } = touch;
        let is_first_class = || self.roles.is_empty() && file == self.class_file;
        let role = self.roles.get(&file).copied().or_else(|| is_first_class().then_some(Role::Class));
        let (old, new) = match action {
            _ if role == Some(Role::Unwanted)
                || ![self.options.database_oid, Some(0)].contains(&Some(file.database)) =>
            {
                return Ok(());
            }
            HeapAction::Delete(old) => (Some(old.item), None),
            HeapAction::Update { old, item, .. } => (Some(old.item), Some(item)),
            HeapAction::Insert { .. } | HeapAction::Confirm { .. } | HeapAction::MultiInsert { .. } => {
                (None, None)
            }
            _ => return Ok(()),
        };
        if role.is_none() {
            let youth = self.young.entry(file).or_default();
            youth.first_insert = youth.first_insert.or(old.is_none().then_some(record.lsn));
            youth.last_change = Some(record.lsn);
        }
        let replaced = old.map(|_| (old, new));
        for (old, new) in replaced.into_iter().chain(action.inserted().map(|item| (None, Some(item)))) {
            let tuple = |block: u32, item: Option<usize>| {
                item.map_or(Some(&[][..]), |item| cluster.tuple(file, block, item))
            };
            match (role, tuple(old_block, old).zip(tuple(block, new)).filter(|_| !is_stale)) {
                (Some(Role::Chunks), tuples) => {
                    tuples.into_iter().try_for_each(|(_, new)| cluster.note_chunk(file, block, new))?
                }
                (Some(Role::Class), Some((old, new))) => {
                    let transaction = self.held.of(record.xid);
                    transaction.classes.extend(ClassChange::parse(record.lsn, record.version, old, new)?);
                    transaction.has_altered = true;
                }
                (Some(Role::Class | Role::Catalog), _) => self.held.of(record.xid).has_altered = true,
                _ if !self.with_rows => _ = self.held.of(record.xid),
                (_, Some((old, new))) => self.held.push(record.xid, record.lsn, file, old, new)?,
                (_, None) => self.held.of(record.xid).is_incomplete = true,
            }
        }
        Ok(())
    }

    fn commit(
        &mut self,
        cluster: &mut Cluster,
        end: Lsn,
        commit: &TransactionEnd,
        consumer: &mut dyn Consumer,
        stop: &Stop,
    ) -> Result<()> {
        let mut xids: Vec<u32> = commit.subxids.iter().copied().chain([commit.xid]).collect();
        let mut transaction = self.held.remove_transaction(xids.iter().copied());
        let (xid, is_early) = cluster.transaction(commit.xid);
        transaction.is_incomplete |= is_early;
        let Some(before) = self.tables.clone().filter(|_| !transaction.is_empty()) else { return Ok(()) };
        if transaction.is_incomplete && self.may_go_back {
            self.must_go_back = true;
            return Err(Error::refused(format!("transaction {xid} began before the base")));
        }
        let stamp = Stamp { lsn: end, seq: 1, commit: Some((xid, commit.time)) };
        let after = (transaction.has_altered || transaction.is_incomplete)
            .then(|| self.read_tables(cluster))
            .transpose()?;
        if self.with_rows {
            let plan = after.as_ref().map(|after| Plan::new(&before, after, &transaction, &self.young));
            xids.sort_unstable();
            let committed = Committed {
                before: &before,
                after: after.as_ref().unwrap_or(&before),
                plan: plan.as_ref().unwrap_or(&self.steady),
                held: &self.held,
                transaction: &transaction,
                stamp,
                xids: &xids,
            };
            emit::emit(cluster, committed, consumer, stop)?;
        } else if let Some(after) = &after {
            consumer.note_catalog(after)?;
        }
        self.given = end;
        after.into_iter().for_each(|after| self.adopt(cluster, after));
        self.forget_youth(cluster, &commit.dropped);
        Ok(())
    }
}
