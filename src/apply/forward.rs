//! Puts into the feed the parked changes that no replay will apply: those from before a copy, and those of a leaf that
//! leaves its table.
//!
//! They were made under columns that no reading of the catalog may have seen, so their cells are matched by place or name, and
//! converted by way of PostgreSQL's text. The rows that they make are ended by the copy's `T`, or by `D` rows.
//!
//! An update of a row that the lake has never had lacks the TOAST values that it left untouched. It is left out, since the
//! copy supersedes it, and readers of the feed are warned.

use hashbrown::HashSet;

use super::applier::Applier;
use super::park::{Record, Remainder};
use super::route;
use crate::lake::{CellMapping, PendingCommit, Writer};
use crate::model::{Result, Stamp, TableName};
use crate::schema::pgoutput::{Cell, Change, Message, Relation, RelationColumn};
use crate::schema::{Exclusions, SourceTable};
use crate::types::{Column, PgType, RowsBuilder, print_binary};

/// Which of a leaf's parked changes go to a table, and what it takes to read them.
pub struct Forwarding<'a> {
    pub table: usize,
    pub leaf: u32,
    /// The table before a migration that needed no copy.
    pub former: Option<&'a SourceTable>,
    pub is_wanted: &'a dyn Fn(&Relation, Stamp) -> bool,
    /// Looks a column's type up. `None` if it has been dropped.
    pub type_of: &'a mut dyn FnMut(&RelationColumn) -> Result<Option<PgType>>,
}

/// How the changes that follow one Relation message are read.
struct Mapping {
    shape: CellMapping,
    /// For each cell that cannot be pushed as it is.
    conversions: Vec<Option<Conversion>>,
    /// For each cell, whether it may be an excluded column's.
    withheld: Vec<bool>,
}

struct Conversion {
    from: Option<PgType>,
    to: Column,
    /// Finds out whether a text is a value of `to`.
    probe: RowsBuilder,
}

impl Applier {
    /// The changes that are not wanted stay parked.
    pub fn forward(&mut self, writer: &mut Writer, forwarding: Forwarding<'_>) -> Result<()> {
        let Forwarding { table, leaf, former, is_wanted, type_of } = forwarding;
        let Some(parked) = self.parked.remove(&leaf) else { return Ok(()) };
        // Their rows do not stay, so what is wrong with them is no reason to copy the table.
        writer.pending_commits[table].flush(0)?;
        let resnapshot_reason = writer.pending_commits[table].resnapshot_reason.take();
        // Where the feed has no earlier rows, it has only these keys' rows to take untouched TOAST values from.
        let pending_commit = &writer.pending_commits[table];
        let has_had_leaf =
            pending_commit.has_rows_of(leaf) || pending_commit.table.header.snapshotted.contains_key(&leaf);
        let mut introduced = (!has_had_leaf).then(HashSet::new);
        let mut mapping: Option<Mapping> = None;
        let mut rest = Remainder::default();
        parked.read(&self.stop.clone(), |Record { stamp, message, bytes }| {
            if let Message::Relation(relation) = message {
                mapping = None;
                return rest.announce(&mut self.parking, relation, bytes);
            }
            let relation = rest.relation()?;
            if !is_wanted(relation, stamp) {
                return rest.push(&mut self.parking, stamp, bytes);
            }
            let pending_commit = &mut writer.pending_commits[table];
            let mapping = match &mut mapping {
                Some(mapping) => mapping,
                None => {
                    mapping.insert(Mapping::new(relation, pending_commit, former, &self.exclusions, type_of)?)
                }
            };
            match message {
                Message::Change(change) => {
                    if introduced.as_mut().is_some_and(|keys| !introduce(keys, &mapping.shape, &change)) {
                        pending_commit.table.header.note_superseded_changes(stamp.lsn);
                        return Ok(());
                    }
                    let old_texts = mapping.convert(change.old);
                    let new_texts = mapping.convert(change.new);
                    let old = mapping.cells(change.old, &old_texts);
                    let new = mapping.cells(change.new, &new_texts);
                    let change = Change { old: old.as_deref(), new: new.as_deref(), ..change };
                    let seen = self.seen.entry(table).or_default();
                    seen.note_untouched_toast(
                        pending_commit,
                        &mapping.shape,
                        &change,
                        Some(relation),
                        stamp.lsn,
                    );
                    self.push(writer, table, &mapping.shape, &change, stamp).map(drop)
                }
                _ => truncate(pending_commit, relation, &mapping.shape, stamp),
            }
        })?;
        self.parked.extend(rest.parked.map(|rest| (leaf, rest)));
        writer.pending_commits[table].flush(0)?;
        writer.pending_commits[table].resnapshot_reason = resnapshot_reason;
        Ok(())
    }
}

fn truncate(
    pending_commit: &mut PendingCommit,
    relation: &Relation,
    shape: &CellMapping,
    stamp: Stamp,
) -> Result<()> {
    let header = &pending_commit.table.header;
    let is_whole_table = match &header.source {
        Some(source) if source.append => return Ok(()),
        Some(source) if source.oid == relation.oid => source.is_plain(),
        _ => relation.is_named(&header.name),
    };
    match is_whole_table {
        true => pending_commit.truncate(stamp),
        false => pending_commit.empty_leaf(relation.oid, shape.named_by(), stamp).map(drop),
    }
}

impl Relation {
    pub fn is_named(&self, name: &TableName) -> bool {
        self.schema == name.schema && self.name == name.table
    }
}

/// Notes the key of the change's row, and says whether the change can be given whole. If not, it is about a row
/// that only the copy will introduce.
fn introduce(keys: &mut HashSet<Vec<u8>>, shape: &CellMapping, change: &Change<'_>) -> bool {
    let Some(new) = change.new.filter(|_| !shape.full) else { return true };
    let old = change.old.unwrap_or(new);
    let key = |row: &[Cell<'_>]| {
        let mut key = Vec::new();
        for &at in &shape.key_cells {
            let cell = row.get(at).filter(|cell| **cell != Cell::Unchanged).or(old.get(at));
            if let Some(Cell::Text(bytes) | Cell::Binary(bytes)) = cell {
                key.extend_from_slice(&bytes.len().to_be_bytes());
                key.extend_from_slice(bytes);
            }
        }
        key
    };
    let lacks_value = |(at, cell): (usize, &Cell<'_>)| {
        *cell == Cell::Unchanged
            && shape.targets.get(at).is_some_and(Option::is_some)
            && !shape.key_cells.contains(&at)
    };
    let is_whole = !new.iter().enumerate().any(lacks_value) || keys.contains(&key(old));
    if is_whole {
        keys.insert(key(new));
    }
    is_whole
}

/// A cell's value as text, and whether that is a value of its column.
type Converted = Option<(Vec<u8>, bool)>;

/// For each cell, its place among the `columns`. They are those of the later of two `readings`, and may have been renamed
/// since the earlier.
fn targets(
    relation: &Relation,
    columns: &[Column],
    readings: Option<(&SourceTable, &SourceTable)>,
) -> Vec<Option<usize>> {
    let by_name = |name: &str| columns.iter().position(|column| column.name == name);
    let Some((old, new)) = readings.filter(|(old, new)| old.oid == new.oid) else {
        return relation.columns.iter().map(|sent| by_name(&sent.name)).collect();
    };
    let has_both = old.leaves.contains_key(&relation.oid) && new.leaves.contains_key(&relation.oid);
    let has_dropped = (1..=new.last_number).any(|number| {
        new.sent_attribute(number).is_none()
            && (number > old.last_number || old.sent_attribute(number).is_some())
    });
    let is_one_way = !has_dropped || new.last_number == old.last_number;
    let numbers = route::numbers(relation, old, new).filter(|_| has_both && is_one_way);
    let is_announced = |name: &str| relation.columns.iter().any(|sent| sent.name == name);
    let place = |(at, sent): (usize, &RelationColumn)| match &numbers {
        // A column that has named rows is kept past those of the reading.
        Some(numbers) => {
            new.position(numbers[at]).or(by_name(&sent.name).filter(|&at| at >= new.attributes.len()))
        }
        None => {
            let was = old.attributes.iter().find(|was| was.column.name == sent.name);
            let renamed =
                was.and_then(|was| new.position(was.number)).filter(|&at| !is_announced(&columns[at].name));
            renamed.or(by_name(&sent.name))
        }
    };
    relation.columns.iter().enumerate().map(place).collect()
}

impl Mapping {
    fn new(
        relation: &Relation,
        pending_commit: &PendingCommit,
        former: Option<&SourceTable>,
        exclusions: &Exclusions,
        type_of: &mut dyn FnMut(&RelationColumn) -> Result<Option<PgType>>,
    ) -> Result<Self> {
        let header = &pending_commit.table.header;
        let columns = &header.schema_version(header.current_schema_version())?.columns;
        let source = header.source.as_ref();
        let targets = targets(relation, columns, former.or(header.former.as_ref()).zip(source));
        let mut conversions = Vec::new();
        for (sent, &target) in relation.columns.iter().zip(&targets) {
            let is_as_sent = |&at: &usize| {
                let pg_type = &columns[at].pg_type;
                source
                    .and_then(|source| source.attributes.get(at))
                    .is_some_and(|now| now.type_oid == sent.type_oid)
                    && pg_type.has_binary_decoder()
                    && !pg_type.has_composite()
            };
            let to = target.filter(|at| !is_as_sent(at)).map(|at| columns[at].clone());
            conversions.push(to.map(|to| type_of(sent).map(|from| Conversion::new(from, to))).transpose()?);
        }

        let cell_of = |&column: &usize| targets.iter().position(|&target| target == Some(column));
        let named: Option<Vec<usize>> = match relation.full {
            true => header.key_of(relation.oid).iter().map(cell_of).collect(),
            false => {
                let flagged = (0..targets.len()).filter(|&at| relation.columns[at].key);
                flagged.map(|at| targets[at].map(|_| at)).collect()
            }
        };
        let named = named.filter(|cells| !cells.is_empty());
        let keyless = named.is_none();
        let key_cells =
            named.unwrap_or_else(|| (0..targets.len()).filter(|&at| targets[at].is_some()).collect());
        let mut key: Vec<usize> = key_cells.iter().filter_map(|&at| targets[at]).collect();
        key.sort_unstable();
        let absent = (0..columns.len()).filter(|column| cell_of(column).is_none());
        let absent = absent.map(|column| (column, None)).collect();
        let shape = CellMapping { targets, absent, key_cells, key: key.into(), full: relation.full, keyless };
        Ok(Self { shape, conversions, withheld: exclusions.withheld(relation, source) })
    }

    fn cells<'a>(&self, sent: Option<&[Cell<'a>]>, converted: &'a [Converted]) -> Option<Vec<Cell<'a>>> {
        let cell = |(at, &cell): (usize, &Cell<'a>)| match converted.get(at) {
            _ if self.withheld.get(at) == Some(&true) => Cell::Withheld,
            Some(Some((text, true))) => Cell::Text(text),
            Some(Some((text, false))) => Cell::Rescued(text),
            _ => cell,
        };
        Some(sent?.iter().enumerate().map(cell).collect())
    }

    fn convert(&mut self, cells: Option<&[Cell<'_>]>) -> Vec<Converted> {
        let pairs = cells.into_iter().flatten().zip(&mut self.conversions);
        pairs.map(|(&cell, conversion)| conversion.as_mut()?.convert(cell)).collect()
    }
}

impl Conversion {
    fn new(from: Option<PgType>, to: Column) -> Self {
        Self { from, probe: RowsBuilder::new(std::slice::from_ref(&to)), to }
    }

    fn convert(&mut self, cell: Cell<'_>) -> Converted {
        let mut text = Vec::new();
        match cell {
            Cell::Text(sent) => text.extend_from_slice(sent),
            Cell::Binary(sent) => {
                let from = self.from.as_ref().filter(|from| from.has_binary_decoder());
                if from.is_none_or(|from| print_binary(from, sent, &mut text).is_err()) {
                    // Nothing is left that can read it, so its bytes are kept.
                    text.clear();
                    print_binary(&PgType::Bytea, sent, &mut text).ok()?;
                    return Some((text, false));
                }
            }
            _ => return None,
        }
        let fits = self.probe.push_text(0, &text).is_ok();
        self.probe.end_row();
        if !fits || self.probe.bytes() > 1 << 20 {
            self.probe = RowsBuilder::new(std::slice::from_ref(&self.to));
        }
        Some((text, fits))
    }
}
