//! Goes through the changes of each key, and decides which are kept and which values those take from others.

use std::collections::HashMap;

use roaring::RoaringTreemap;

use super::index::{Entry, Index};
use super::sorter::Sorter;
use super::{key_changed, refusal};
use crate::model::{Error, Op, Result, Stop};
use crate::source::changes::{ChangeSchema, ExtraColumn};

/// Changes go by their ordinals.
pub(super) struct Plan {
    pub kept: RoaringTreemap,
    /// The kept changes of rows that existed at the start of the range.
    pub existed: RoaringTreemap,
    /// The changes that a kept one takes a value from.
    pub donors: RoaringTreemap,
    /// For each such value: the donor, the kept change and the column.
    pub transfers: Sorter,
}

/// Where a TOAST value is that the server has left out of a change.
#[derive(Clone, Copy)]
enum Origin {
    /// In this earlier change.
    Change(u64),
    /// In the row that the key had at the start of the range.
    Start,
    /// In the row that this `D` has removed from another key.
    Removed(u64),
}

/// A row as a change has left it.
#[derive(Clone)]
struct Version {
    ordinal: u64,
    left_out: Vec<(usize, Origin)>,
}

fn origin_in(version: Option<&Version>, column: usize) -> Origin {
    let Some(version) = version else { return Origin::Start };
    let left_out = version.left_out.iter().find(|(left_out, _)| *left_out == column);
    left_out.map_or(Origin::Change(version.ordinal), |&(_, origin)| origin)
}

/// A row of a table with no key, which may have duplicates.
struct Duplicate {
    ordinal: u64,
    /// The change that replaced the row's version from the start of the range, if it had one.
    original: Option<u64>,
}

/// What has happened to one key so far.
#[derive(Default)]
struct History {
    last: Option<Entry>,
    /// The key's row, if a change has given it one that no `D` has removed.
    version: Option<Version>,
    /// How many rows changes have given it. There are two while a partition that has left still has its own.
    rows: u64,
    /// The change that replaced the row from the start of the range, if there was one.
    original: Option<u64>,
    duplicates: Vec<Duplicate>,
}

struct Planner<'a> {
    table: &'a ChangeSchema,
    plan: Plan,
    /// The row that each `D` which gives values has removed. `None` if that is from the start of the range.
    removed: HashMap<u64, Option<Version>>,
    /// Values that have come from another key: the kept change, the column, and the `D`.
    moved: Vec<(u64, usize, u64)>,
}

impl Plan {
    pub fn make(table: &ChangeSchema, mut index: Index, memory: usize, stop: &Stop) -> Result<Self> {
        let plan = Self {
            kept: std::mem::take(&mut index.kept),
            existed: RoaringTreemap::new(),
            donors: RoaringTreemap::new(),
            transfers: Sorter::new(memory),
        };
        let mut planner = Planner { table, plan, removed: HashMap::new(), moved: Vec::new() };
        let mut history = History::default();
        while let Some(entry) = index.next_entry()? {
            if history.last.is_some_and(|last| last.key != entry.key) {
                stop.check()?;
                planner.conclude(std::mem::take(&mut history))?;
            }
            match entry.is_keyless {
                true => planner.add_keyless(&mut history, entry)?,
                false => planner.add(&mut history, entry, &index.unchanged[entry.unchanged as usize])?,
            }
            history.last = Some(entry);
        }
        planner.conclude(history)?;
        planner.trace_moved_values()?;
        Ok(planner.plan)
    }
}

impl Planner<'_> {
    fn add(&mut self, history: &mut History, entry: Entry, unchanged: &[usize]) -> Result<()> {
        if entry.op.replaces() && history.rows == 0 && history.original.is_none() {
            // A key can turn up in one partition before it is deleted from another that has left. The lake then gives
            // the new row once more, as a `U`, and the row of the start is the one that the `D` has removed.
            let deleted = history.last.filter(|last| last.op == Op::Delete && entry.op == Op::Update);
            history.original = Some(deleted.unwrap_or(entry).ordinal);
        }
        history.rows = history.rows.saturating_sub(entry.op.replaces().into()) + u64::from(entry.op.is_row());
        if history.rows > 1 && entry.is_key_presumed {
            return Err(key_changed(self.table));
        }
        let previous = history.version.take();
        let locate = |&column: &usize| match entry.op {
            Op::Insert => (column, Origin::Removed(entry.ordinal.saturating_sub(1))),
            _ => (column, origin_in(previous.as_ref(), column)),
        };
        if entry.op.is_row() {
            history.version =
                Some(Version { ordinal: entry.ordinal, left_out: unchanged.iter().map(locate).collect() });
        } else if entry.gives_values {
            self.removed.insert(entry.ordinal, previous);
        }
        Ok(())
    }

    /// Without a key, all that can go is a row that came and went within the range.
    fn add_keyless(&mut self, history: &mut History, entry: Entry) -> Result<()> {
        let original = match entry.op.replaces() {
            true => history.duplicates.pop().map_or(Some(entry.ordinal), |replaced| replaced.original),
            false => None,
        };
        if entry.op.is_row() {
            history.duplicates.push(Duplicate { ordinal: entry.ordinal, original });
        } else if original.is_some() {
            self.keep(entry.ordinal, original)?;
        }
        Ok(())
    }

    fn conclude(&mut self, history: History) -> Result<()> {
        for duplicate in history.duplicates {
            self.keep(duplicate.ordinal, duplicate.original)?;
        }
        let is_kept = |last: &Entry| !last.is_keyless && (last.op.is_row() || history.original.is_some());
        let Some(last) = history.last.filter(is_kept) else { return Ok(()) };
        self.keep(last.ordinal, history.original)?;
        for (column, origin) in history.version.into_iter().flat_map(|version| version.left_out) {
            match origin {
                Origin::Change(donor) => self.transfer(donor, last.ordinal, column)?,
                // The consumer has the value under this key, and `_unchanged` goes on saying so.
                Origin::Start => {}
                Origin::Removed(delete) => self.moved.push((last.ordinal, column, delete)),
            }
        }
        Ok(())
    }

    fn keep(&mut self, ordinal: u64, original: Option<u64>) -> Result<()> {
        self.plan.kept.insert(ordinal);
        let Some(original) = original else { return Ok(()) };
        self.plan.existed.insert(ordinal);
        if original != ordinal && self.table.extra == Some(ExtraColumn::Before) {
            self.transfer(original, ordinal, self.table.decoded.fields().len() - 1)?;
        }
        Ok(())
    }

    fn transfer(&mut self, donor: u64, kept: u64, column: usize) -> Result<()> {
        self.plan.donors.insert(donor);
        self.plan.transfers.push(donor, &[&kept.to_be_bytes(), &(column as u32).to_be_bytes()])
    }

    /// Follows each value back through the keys that its row has had.
    fn trace_moved_values(&mut self) -> Result<()> {
        for (kept, column, mut delete) in std::mem::take(&mut self.moved) {
            let donor = loop {
                match origin_in(self.removed.get(&delete).and_then(Option::as_ref), column) {
                    Origin::Change(donor) => break donor,
                    Origin::Removed(earlier) => delete = earlier,
                    Origin::Start => return Err(self.value_is_missing(column)),
                }
            };
            self.transfer(donor, kept, column)?;
        }
        Ok(())
    }

    /// A net result does not say which old key a new one comes from, so `_unchanged` cannot stand for the value.
    fn value_is_missing(&self, column: usize) -> Error {
        let name = &self.table.decoded_columns[column].name;
        let why = format!(
            "an update has changed a row's key, and the server has left out the TOAST value of {name}"
        );
        refusal(self.table, &why).hint("Nothing is lost. Leave --net out for this range.").hint(format!(
            "For later ranges, run ALTER TABLE {} REPLICA IDENTITY FULL, or read the changes from a lake.",
            self.table.name.sql()
        ))
    }
}
