//! Says which table the changes of a relation belong to, and gives them the columns that they were made with.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use arrow_schema::{Field, Schema};

use super::Acknowledgements;
use super::attach::Attached;
use crate::lake::CellMapping;
use crate::model::change::{self, UNCHANGED};
use crate::model::{Error, ErrorKind, Lsn, Namespace, Result, Stop, TableName, UniqueNames, Wanted};
use crate::output::{Layout, LeftOutTable};
use crate::postgres::pgoutput::Relation;
use crate::postgres::{self, Attribute, Kind, Plugin, RelationColumn, SourceTable, TypeUse, resolve_types};
use crate::source::changes::ChangeSchema;
use crate::types::{Column, ColumnOptions, PgType, Projection};

/// Between two looks at the catalog for the sake of other people's tables.
const LEAST_PAUSE: Duration = Duration::from_millis(200);

/// A table's changes, as long as its columns stay the same.
pub(super) struct Form {
    pub shaped: Arc<ChangeSchema>,
    /// What is decoded, before `projection` gives it Arrow's own types.
    pub columns: Vec<Column>,
    pub projection: Projection,
}

pub(super) struct Route {
    pub form: Arc<Form>,
    pub shape: CellMapping,
    pub only_inserts: bool,
    /// Its own name, and all the partitions of its table, if it is one of them.
    pub partition: Option<(TableName, Vec<u32>)>,
}

pub(super) struct Routes<'a> {
    pub attached: &'a mut Attached,
    column_options: &'a ColumnOptions,
    receipts: &'a Acknowledgements,
    pub binary: bool,
    /// Where each relation's table stands in the catalog snapshot.
    owners: HashMap<u32, usize>,
    forms: HashMap<TableName, Arc<Form>>,
    /// When it last looked at the catalog, which then had all that had committed by that position.
    looked: (Instant, Lsn),
    /// It has changed since `has_changed_by` last said so.
    is_changed: bool,
}

impl<'a> Routes<'a> {
    pub fn new(
        attached: &'a mut Attached,
        column_options: &'a ColumnOptions,
        receipts: &'a Acknowledgements,
        binary: bool,
    ) -> Self {
        let mut routes = Self {
            attached,
            column_options,
            receipts,
            binary,
            owners: HashMap::new(),
            forms: HashMap::new(),
            looked: (Instant::now(), Lsn::default()),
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
            let stored = stored_names(&names);
            let description = table.description.project(names.into_iter().zip(&stored));
            self.receipts.note_description(&table.source.name, description);
        }
    }

    /// Keeps up with the catalog, and gives the end of the server's WAL.
    pub fn look_around(&mut self) -> Result<Lsn> {
        let flushed = postgres::now(&mut self.attached.connection)?.1;
        if self.attached.keep_up(flushed)? {
            self.index();
            self.is_changed = true;
        }
        self.looked = (Instant::now(), flushed);
        Ok(flushed)
    }

    /// Whether relations that were not wanted may be so in the transaction that ends at `position`.
    pub fn has_changed_by(&mut self, position: Lsn, stop: &Stop) -> Result<bool> {
        if position > self.looked.1 {
            stop.sleep(LEAST_PAUSE.saturating_sub(self.looked.0.elapsed()))?;
            self.look_around()?;
        }
        Ok(std::mem::take(&mut self.is_changed))
    }

    /// The tables as they are now. It fails if there is none.
    pub fn selected(&mut self) -> Result<Vec<Arc<ChangeSchema>>> {
        let candidates = &self.attached.catalog_snapshot.candidates;
        let (mut tables, fit) = (Vec::new(), candidates.iter().filter(|table| table.unfit.is_none()));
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
            tables.push(Arc::clone(&self.form(&source.name, columns).shaped));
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
        Ok(vec![Form::new(&name, Vec::new(), self.column_options).shaped])
    }

    /// `None` for a relation that is not wanted.
    pub fn route(&mut self, relation: &Relation) -> Result<Option<Route>> {
        if self.attached.subscription.has_own_publications() && !self.owners.contains_key(&relation.oid)
            || self.attached.catalog_snapshot.catalog.get(relation.oid).is_none()
        {
            self.look_around()?;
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
        let is_key = |column: &RelationColumn| is_key(column, relation, source.as_ref());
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
        let cells = 0..relation.columns.len();
        let shape = CellMapping {
            targets: cells.clone().map(|at| columns.iter().position(|(cell, _)| *cell == at)).collect(),
            absent: Vec::new(),
            key_cells: cells.filter(|&at| is_key(&relation.columns[at])).collect(),
            key: Arc::default(),
            full: relation.full,
            keyless: false,
        };
        if let Some(&at) = self.owners.get(&relation.oid) {
            let key = &self.attached.catalog_snapshot.candidates[at].description.key;
            let is_in_key = |&cell: &usize| key.contains(&relation.columns[cell].name);
            if key.len() != shape.key_cells.len() || !shape.key_cells.iter().all(is_in_key) {
                self.receipts.note_other_key(&name);
            }
        }
        let form = self.form(&name, columns.into_iter().map(|(_, column)| column).collect());
        let only_inserts = source.as_ref().is_some_and(|source| source.append && is_json);
        let partition = source
            .filter(|source| !source.is_plain())
            .map(|source| (own, source.leaves.into_keys().collect()));
        Ok(Some(Route { form, shape, only_inserts, partition }))
    }

    /// One that has been dropped, detached or renamed since its changes were made. Our own publications had it for a reason.
    fn is_stray_wanted(&mut self, oid: u32, name: &TableName) -> bool {
        let Attached { subscription, catalog_snapshot, known, .. } = &*self.attached;
        let (selection, is_gone) = (&subscription.selection, catalog_snapshot.catalog.get(oid).is_none());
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
        let (rules, mut columns) = (&self.column_options.rules, Vec::new());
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

    pub fn form(&mut self, name: &TableName, columns: Vec<Column>) -> Arc<Form> {
        if let Some(form) = self.forms.get(name).filter(|form| form.columns == columns) {
            return Arc::clone(form);
        }
        let form = Arc::new(Form::new(name, columns, self.column_options));
        self.forms.insert(name.clone(), Arc::clone(&form));
        form
    }

    /// Where the gaps that have not been accepted end.
    #[inline]
    pub fn gaps_end(&self) -> Option<Lsn> {
        self.attached.known.gaps.end()
    }

    pub fn left_out(&self) -> &[LeftOutTable] {
        &self.attached.left_out
    }

    /// A follower may move the slot past the TRUNCATE before its next look at the catalog, and the next run could not
    /// account for the new file. So it looks at once.
    pub fn note_truncation(&mut self, leaves: &[u32], xid: u32) -> Result<()> {
        self.attached.note_truncation(leaves, xid)?;
        let Attached { catalog_snapshot, sightings, known, .. } = &*self.attached;
        let needs_account = |oid: &u32| {
            let leaf =
                self.owners.get(oid).and_then(|&at| catalog_snapshot.candidates[at].source.leaves.get(oid));
            sightings.truncated.contains_key(oid) && leaf.is_some_and(|leaf| !leaf.pinned && leaf.toast == 0)
        };
        if known.followed && leaves.iter().any(needs_account) {
            self.look_around()?;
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
                .is_some_and(|found| found.kind == Kind::Partitioned)
    }

    /// The transaction that ends at `position` has changed `partition` by way of `root`.
    pub fn check_partition(&mut self, root: u32, partition: u32, after: Lsn, position: Lsn) -> Result<()> {
        if self.table_without(root, partition).is_some() && position > self.looked.1 {
            self.look_around()?;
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

/// Under FULL every column is flagged, and a primary key names the row just as well.
fn is_key(column: &RelationColumn, relation: &Relation, source: Option<&SourceTable>) -> bool {
    let primary = source.filter(|_| relation.full).and_then(|source| {
        let (_, numbers) = source.leaves.get(&relation.oid)?.primary_key.as_ref()?;
        let names = numbers.iter().map(|&number| Some(&source.attribute(number)?.column.name));
        let names = names.collect::<Option<Vec<_>>>()?;
        names.iter().all(|name| relation.columns.iter().any(|sent| sent.name == **name)).then_some(names)
    });
    primary.map_or(column.key || relation.full, |names| names.contains(&&column.name))
}

fn stored_names(names: &[&String]) -> Vec<String> {
    UniqueNames::besides(change::RESERVED.into_iter().chain([UNCHANGED])).claim_all(names)
}

impl Form {
    fn new(name: &TableName, columns: Vec<Column>, column_options: &ColumnOptions) -> Self {
        let projection = Projection::whole(column_options, name, &columns);
        let names: Vec<_> = columns.iter().map(|column| &column.name).collect();
        let names = stored_names(&names);
        let list = PgType::text_array().data_type();
        let own = projection.fields(&names).into_iter().map(Arc::new);
        let fields = own.chain(change::fields()).chain([Arc::new(Field::new(UNCHANGED, list, true))]);
        let layout =
            Layout { columns: columns.clone(), schema: Arc::new(Schema::new(fields.collect::<Vec<_>>())) };
        Self { shaped: ChangeSchema::new(name, layout), columns, projection }
    }
}
