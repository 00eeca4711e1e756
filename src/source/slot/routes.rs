//! Says which table the changes of a relation belong to, and gives them the columns that they were made with.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::attach::Attached;
use crate::lake::CellMapping;
use crate::model::{Error, ErrorKind, Lsn, Namespace, Result, Stop, TableName, Wanted};
use crate::postgres::{self, resolve_types};
use crate::schema::pgoutput::Relation;
use crate::schema::{Attribute, Plugin, RelationColumn, RelationKind, SourceTable, TypeUse};
use crate::source::changes::{ChangeSchema, ExtraColumn, RowKey, StreamReport};
use crate::types::{Column, ColumnOptions, PgType, Projection};

/// Between two checks of the catalog for the sake of other people's tables.
const LEAST_PAUSE: Duration = Duration::from_millis(200);

/// Where the changes of one relation go.
pub(super) struct Route {
    /// Its table, in the columns that the changes were made with.
    pub table: Arc<ChangeSchema>,
    pub cells: CellMapping,
    pub key: Arc<RowKey>,
    pub only_inserts: bool,
    /// Its own name, and all the partitions of its table, if it is one of them.
    pub partition: Option<(TableName, Vec<u32>)>,
}

/// Makes the routes of a session, from the catalog snapshot that it keeps current.
pub(super) struct Routes<'a> {
    pub attached: &'a mut Attached,
    column_options: &'a ColumnOptions,
    report: &'a StreamReport,
    pub binary: bool,
    /// Where each relation's table stands in the catalog snapshot.
    owners: HashMap<u32, usize>,
    schemas: HashMap<TableName, Arc<ChangeSchema>>,
    /// When it last checked the catalog, which then had all that had committed by `checked_up_to`.
    checked_at: Instant,
    checked_up_to: Lsn,
    /// It has changed since `has_changed_by` last said so.
    is_changed: bool,
}

impl<'a> Routes<'a> {
    pub fn new(
        attached: &'a mut Attached,
        column_options: &'a ColumnOptions,
        report: &'a StreamReport,
        binary: bool,
    ) -> Self {
        let mut routes = Self {
            attached,
            column_options,
            report,
            binary,
            owners: HashMap::new(),
            schemas: HashMap::new(),
            checked_at: Instant::now(),
            checked_up_to: Lsn::default(),
            is_changed: false,
        };
        routes.index();
        routes
    }

    fn index(&mut self) {
        let tables = self.attached.catalog_snapshot.candidates.iter().enumerate();
        self.owners =
            tables.flat_map(|(at, table)| table.source.leaves.keys().map(move |&oid| (oid, at))).collect();
        for table in self.attached.catalog_snapshot.candidates.iter().filter(|table| table.unfit.is_none()) {
            let names: Vec<_> =
                table.source.attributes.iter().map(|attribute| &attribute.column.name).collect();
            let stored = ChangeSchema::field_names(names.iter().copied(), Some(ExtraColumn::Unchanged));
            let description = table.description.project(names.into_iter().zip(&stored));
            self.report.note_description(&table.source.name, description);
        }
    }

    /// Keeps up with the catalog, and gives the end of the server's WAL.
    pub fn check_catalog(&mut self) -> Result<Lsn> {
        let flushed = postgres::now(&mut self.attached.connection)?.1;
        if self.attached.keep_up(flushed)? {
            self.index();
            self.is_changed = true;
        }
        self.checked_at = Instant::now();
        self.checked_up_to = flushed;
        Ok(flushed)
    }

    /// Whether relations that were not wanted may be so in the transaction that ends at `position`.
    pub fn has_changed_by(&mut self, position: Lsn, stop: &Stop) -> Result<bool> {
        if position > self.checked_up_to {
            stop.sleep(LEAST_PAUSE.saturating_sub(self.checked_at.elapsed()))?;
            self.check_catalog()?;
        }
        Ok(std::mem::take(&mut self.is_changed))
    }

    /// The tables as they are now. It fails if there is none.
    pub fn selected(&mut self) -> Result<Vec<Arc<ChangeSchema>>> {
        let candidates = &self.attached.catalog_snapshot.candidates;
        let fit = candidates.iter().filter(|table| table.unfit.is_none());
        let mut tables = Vec::new();
        for source in fit.map(|table| table.source.clone()).collect::<Vec<_>>() {
            let is_sent = |attribute: &&Attribute| {
                source
                    .leaves
                    .values()
                    .next()
                    .map_or(attribute.generated.is_none(), |leaf| leaf.order.contains(&attribute.number))
            };
            let columns =
                source.attributes.iter().filter(is_sent).map(|attribute| attribute.column.clone()).collect();
            tables.push(self.schema(&source.name, columns));
        }
        if !tables.is_empty() {
            return Ok(tables);
        }
        // The changes of a table that has been dropped, or has lost its key, may still be in the slot.
        let pattern = self.attached.subscription.selection.include.first().map(ToString::to_string);
        let pattern = pattern
            .or_else(|| self.attached.known.retired().next().map(|_| "*".into()))
            .ok_or_else(|| {
                let way_out = self.attached.left_out.first().map_or_else(
                    || "Check the database's name, and -t and -T.".into(),
                    |first| format!("{} is left out: {}", first.table, first.reason),
                );
                Error::refused("no table is selected that can be streamed").hint(way_out)
            })?;
        tracing::info!("no table that can be streamed matches {pattern} any more");
        let name = TableName { schema: String::new(), table: pattern };
        Ok(vec![self.schema(&name, Vec::new())])
    }

    /// `None` for a relation that is not wanted.
    pub fn route(&mut self, relation: &Relation) -> Result<Option<Route>> {
        if self.attached.subscription.has_own_publications() && !self.owners.contains_key(&relation.oid)
            || self.attached.catalog_snapshot.catalog.get(relation.oid).is_none()
        {
            self.check_catalog()?;
        }
        let own = TableName { schema: relation.schema.clone(), table: relation.name.clone() };
        let source = self
            .owners
            .get(&relation.oid)
            .map(|&at| self.attached.catalog_snapshot.candidates[at].source.clone());
        // A publication sends only what was fit when it was made, and wal2json sends everything.
        let is_unfit = |&at: &usize| self.attached.catalog_snapshot.candidates[at].unfit.is_some();
        let is_json = self.attached.subscription.plugin == Plugin::Wal2json;
        if (is_json && self.owners.get(&relation.oid).is_some_and(is_unfit))
            || source
                .as_ref()
                .is_some_and(|source| self.attached.catalog_snapshot.has_moved_rows(&source.name))
            || (source.is_none() && !self.is_stray_wanted(relation.oid, &own))
        {
            return Ok(None);
        }
        let name = source.as_ref().map_or(&own, |source| &source.name).clone();
        let primary_key = primary_key(relation, source.as_ref());
        let is_key = |column: &RelationColumn| {
            primary_key.as_ref().map_or(column.key || relation.full, |names| names.contains(&&column.name))
        };
        let mut columns = self.columns(relation, &name, source.as_ref())?;
        // Partitions can have their columns in another order.
        let place = |column: &Column| {
            source.as_ref()?.attributes.iter().position(|now| now.column.name == column.name)
        };
        if source.as_ref().is_some_and(|source| source.oid != relation.oid)
            && columns.iter().all(|(_, column)| place(column).is_some())
        {
            columns.sort_by_key(|(_, column)| place(column));
        }
        let sent = 0..relation.columns.len();
        let cells = CellMapping {
            targets: sent.clone().map(|at| columns.iter().position(|(cell, _)| *cell == at)).collect(),
            absent: Vec::new(),
            key_cells: sent.filter(|&at| is_key(&relation.columns[at])).collect(),
            key: Arc::default(),
            full: relation.full,
            keyless: false,
        };
        if let Some(&at) = self.owners.get(&relation.oid) {
            let key = &self.attached.catalog_snapshot.candidates[at].description.key;
            let is_in_key = |&cell: &usize| key.contains(&relation.columns[cell].name);
            if key.len() != cells.key_cells.len() || !cells.key_cells.iter().all(is_in_key) {
                self.report.note_other_key(&name);
            }
        }
        let is_keyless =
            (relation.full && primary_key.is_none()) || source.as_ref().is_some_and(|source| source.append);
        let key_cells = cells.key_cells.iter().filter(|_| !is_keyless);
        let is_unique = source.as_ref().is_none_or(|source| source.unique);
        let key = Arc::new(RowKey {
            leaf: relation.oid,
            columns: key_cells.map(|&at| relation.columns[at].name.clone()).collect(),
            is_unique,
            is_of_snapshot: false,
            // The primary key is today's. A root's changes do not say which partition's key they mean.
            is_presumed: relation.full || !is_unique,
        });
        let table = self.schema(&name, columns.into_iter().map(|(_, column)| column).collect());
        let only_inserts = source.as_ref().is_some_and(|source| source.append && is_json);
        let partition = source
            .filter(|source| !source.is_plain())
            .map(|source| (own, source.leaves.into_keys().collect()));
        Ok(Some(Route { table, cells, key, only_inserts, partition }))
    }

    /// One that has been dropped, detached or renamed since its changes were made. Our own publications had it for a reason.
    fn is_stray_wanted(&mut self, oid: u32, name: &TableName) -> bool {
        let Attached { subscription, catalog_snapshot, known, .. } = &*self.attached;
        let selection = &subscription.selection;
        let is_gone = catalog_snapshot.catalog.get(oid).is_none();
        let is_named =
            Namespace::new([name], &subscription.search_path).choose(selection)[0] > Wanted::Unmatched;
        let has_lost_name = catalog_snapshot.catalog.get(oid).is_none_or(|now| now.name != *name);
        if catalog_snapshot.exclusions.excludes_table(oid, name) {
            return false;
        } else if subscription.has_own_publications()
            || (has_lost_name && is_named)
            || known.gaps.has_departed(oid)
        {
            return true;
        } else if is_gone && catalog_snapshot.candidates.iter().any(|table| !table.source.is_plain()) {
            self.attached.warn_once(format!("leaving out {name}, which has been dropped, and may have been a partition of a selected table"));
        }
        false
    }

    /// Those that are not excluded, each with its place among the cells.
    fn columns(
        &mut self,
        relation: &Relation,
        name: &TableName,
        source: Option<&SourceTable>,
    ) -> Result<Vec<(usize, Column)>> {
        let rules = &self.column_options.rules;
        let mut columns = Vec::new();
        let withheld = self.attached.catalog_snapshot.exclusions.withheld(relation, source);
        for (at, sent) in relation.columns.iter().enumerate().filter(|(at, _)| !withheld[*at]) {
            let is_same = |now: &&Attribute| {
                (&now.column.name, now.type_oid, now.typmod) == (&sent.name, sent.type_oid, sent.typmod)
            };
            let column = match source.and_then(|source| source.attributes.iter().find(is_same)) {
                Some(now) => now.column.clone(),
                None => {
                    let used = TypeUse { oid: sent.type_oid, typmod: sent.typmod, dimensions: 0 };
                    let (type_name, pg_type) = match resolve_types(&mut self.attached.connection, &[used]) {
                        Err(error) if error.kind() == ErrorKind::Refused => ("???".into(), PgType::Other),
                        other => other?.swap_remove(0),
                    };
                    rules.cast(name, &Column { name: sent.name.clone(), type_name, pg_type }, false)?
                }
            };
            columns.push((at, column));
        }
        Ok(columns)
    }

    /// The same one is returned for as long as the table's columns stay the same.
    pub fn schema(&mut self, name: &TableName, columns: Vec<Column>) -> Arc<ChangeSchema> {
        if let Some(known) = self.schemas.get(name).filter(|known| known.decoded_columns == columns) {
            return Arc::clone(known);
        }
        let projection = Projection::whole(self.column_options, name, &columns);
        let schema = Arc::new(ChangeSchema::new(name, columns, projection, Some(ExtraColumn::Unchanged)));
        self.schemas.insert(name.clone(), Arc::clone(&schema));
        schema
    }

    /// Where the gaps that have not been accepted end.
    #[inline]
    pub fn gaps_end(&self) -> Option<Lsn> {
        self.attached.known.gaps.end()
    }

    /// A follower may move the slot past the TRUNCATE before its next check of the catalog, and the next run could not
    /// account for the new file. So it checks at once.
    pub fn note_truncation(&mut self, leaves: &[u32], xid: u32) -> Result<()> {
        self.attached.note_truncation(leaves, xid)?;
        let Attached { catalog_snapshot, sightings, known, .. } = &*self.attached;
        let needs_account = |oid: &u32| {
            let leaf =
                self.owners.get(oid).and_then(|&at| catalog_snapshot.candidates[at].source.leaves.get(oid));
            sightings.truncated.contains_key(oid) && leaf.is_some_and(|leaf| !leaf.pinned && leaf.toast == 0)
        };
        if known.followed && leaves.iter().any(needs_account) {
            self.check_catalog()?;
        }
        Ok(())
    }

    /// Whether the relation is a partitioned table whose partitions' changes are sent under its name.
    pub fn is_root(&self, relation: u32) -> bool {
        self.owners.contains_key(&relation)
            && self
                .attached
                .catalog_snapshot
                .catalog
                .get(relation)
                .is_some_and(|found| found.kind == RelationKind::Partitioned)
    }

    /// The transaction that ends at `position` has changed `partition` by way of `root`.
    pub fn check_partition(&mut self, root: u32, partition: u32, after: Lsn, position: Lsn) -> Result<()> {
        if self.table_without(root, partition).is_some() && position > self.checked_up_to {
            self.check_catalog()?;
        }
        match self.table_without(root, partition) {
            Some(table) => self.attached.note_lost_partition(&table, after, position),
            None => Ok(()),
        }
    }

    /// The table of `root`, if the catalog snapshot does not show it with this partition.
    fn table_without(&self, root: u32, partition: u32) -> Option<TableName> {
        let source = &self.attached.catalog_snapshot.candidates[*self.owners.get(&root)?].source;
        (!source.leaves.get(&root)?.heaps.contains(&partition)).then(|| source.name.clone())
    }

    pub fn note_gap(&mut self, table: &TableName, after: Lsn, until: Lsn, reason: String) -> Result<()> {
        self.attached.note_gap(table, after, until, reason)
    }
}

/// Under FULL every column is flagged as the key, and a primary key names the row just as well.
fn primary_key<'a>(relation: &Relation, source: Option<&'a SourceTable>) -> Option<Vec<&'a String>> {
    let source = source.filter(|_| relation.full)?;
    let (_, numbers) = source.leaves.get(&relation.oid)?.primary_key.as_ref()?;
    let names = numbers.iter().map(|&number| Some(&source.attribute(number)?.column.name));
    let names = names.collect::<Option<Vec<_>>>()?;
    names.iter().all(|name| relation.columns.iter().any(|sent| sent.name == **name)).then_some(names)
}
