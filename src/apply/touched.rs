//! Reads from a leaf's parked changes what the end of a copy in chunks needs: which keys they touch, and where among
//! them a snapshot lies.

use std::ops::ControlFlow;

use super::park::{Parked, Record};
use crate::lake::ChangePlace;
use crate::model::{Lsn, Result, Stop};
use crate::schema::Attribute;
use crate::schema::pgoutput::{Cell, Change, Message, Relation};
use crate::types::{Column, Rows, RowsBuilder, print_binary};

/// A batch also ends when its keys take this much memory.
const BATCH_BYTES: usize = 1 << 20;

/// Which touched keys are wanted.
pub struct KeyRange<'a> {
    /// The key's columns.
    pub key: &'a [&'a Attribute],
    pub after: ChangePlace,
    pub until: Lsn,
    /// About how many keys make a batch.
    pub batch_keys: usize,
}

/// The old and new keys of some consecutive changes. A key comes once for each change that touches it.
pub struct TouchedKeys {
    /// With only the key's columns.
    pub rows: Rows,
    /// For each key, PostgreSQL's text of its columns, and the change.
    pub texts: Vec<Vec<String>>,
    pub places: Vec<ChangePlace>,
}

/// How a reading of touched keys has ended.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum KeysRead {
    All,
    /// The caller has had enough.
    Some,
    /// A change does not tell which rows it touches: it is a truncation, or names its row by another key.
    Untold,
}

/// The transactions of some parked changes, as a snapshot sees them.
#[derive(Clone, Copy, Default)]
pub struct SeenChanges {
    pub last_seen: Option<Lsn>,
    pub first_unseen: Option<Lsn>,
}

struct KeyBuilder {
    rows: RowsBuilder,
    texts: Vec<Vec<String>>,
    places: Vec<ChangePlace>,
}

impl Parked {
    /// Hands over the keys that the changes in the range touch, in order.
    pub fn touched_keys(
        &self,
        range: &KeyRange<'_>,
        stop: &Stop,
        mut each: impl FnMut(TouchedKeys) -> Result<ControlFlow<()>>,
    ) -> Result<KeysRead> {
        let columns: Vec<Column> = range.key.iter().map(|attribute| attribute.column.clone()).collect();
        let mut batch =
            KeyBuilder { rows: RowsBuilder::new(&columns), texts: Vec::new(), places: Vec::new() };
        let mut key_cells = None;
        let mut outcome = KeysRead::All;
        self.read(stop, |Record { stamp, message, .. }| {
            let place = ChangePlace::of(stamp);
            match (message, key_cells.as_deref()) {
                (Message::Relation(relation), _) => key_cells = cells_of(range.key, &relation),
                _ if outcome != KeysRead::All || place <= range.after || stamp.lsn > range.until => {}
                (Message::Change(change), Some(cells))
                    if batch.push_change(&change, cells, place).is_some() =>
                {
                    let is_full = batch.places.len() >= range.batch_keys || batch.rows.bytes() >= BATCH_BYTES;
                    if is_full && each(batch.finish()?)?.is_break() {
                        outcome = KeysRead::Some;
                    }
                }
                _ => outcome = KeysRead::Untold,
            }
            Ok(())
        })?;
        if outcome == KeysRead::All && !batch.places.is_empty() {
            let _ = each(batch.finish()?)?;
        }
        Ok(outcome)
    }

    /// Adds this leaf's changes after `since` to `seen`. `is_unseen` is asked with a transaction's id.
    pub fn sort_by_snapshot(
        &self,
        since: Lsn,
        is_unseen: impl Fn(u64) -> bool,
        seen: &mut SeenChanges,
        stop: &Stop,
    ) -> Result<()> {
        self.read(stop, |Record { stamp, .. }| {
            match stamp.commit.filter(|_| stamp.lsn > since) {
                Some((xid, _)) if is_unseen(xid) => {
                    seen.first_unseen =
                        Some(seen.first_unseen.map_or(stamp.lsn, |first| first.min(stamp.lsn)))
                }
                Some(_) => seen.last_seen = seen.last_seen.max(Some(stamp.lsn)),
                None => {}
            }
            Ok(())
        })
    }
}

/// The key's cells in the changes that follow a Relation message. `None` if those need not have their row's old key.
fn cells_of(key: &[&Attribute], relation: &Relation) -> Option<Vec<usize>> {
    let cell = |attribute: &&Attribute| {
        relation.columns.iter().position(|sent| {
            (sent.key || relation.full)
                && sent.name == attribute.column.name
                && sent.type_oid == attribute.type_oid
        })
    };
    key.iter().map(cell).collect()
}

impl KeyBuilder {
    /// `None` if a key cannot be read. The builder is then of no more use.
    fn push_change(&mut self, change: &Change<'_>, cells: &[usize], place: ChangePlace) -> Option<()> {
        for tuple in [change.old, change.new].into_iter().flatten() {
            let mut texts = Vec::with_capacity(cells.len());
            for (column, &at) in cells.iter().enumerate() {
                // A key that is stored out of line comes in the old tuple.
                let cell = match tuple.get(at)? {
                    Cell::Unchanged => change.old?.get(at)?,
                    cell => cell,
                };
                texts.push(self.push_cell(column, *cell)?);
            }
            self.rows.end_row();
            self.texts.push(texts);
            self.places.push(place);
        }
        Some(())
    }

    /// Returns the value's text.
    fn push_cell(&mut self, column: usize, cell: Cell<'_>) -> Option<String> {
        let mut text = Vec::new();
        match cell {
            Cell::Binary(bytes) => {
                print_binary(&self.rows.column(column).pg_type, bytes, &mut text).ok()?;
                self.rows.push_binary(column, bytes).ok()?;
            }
            Cell::Text(bytes) => {
                text.extend_from_slice(bytes);
                self.rows.push_text(column, bytes).ok()?;
            }
            _ => return None,
        }
        String::from_utf8(text).ok()
    }

    fn finish(&mut self) -> Result<TouchedKeys> {
        Ok(TouchedKeys {
            rows: self.rows.finish()?,
            texts: std::mem::take(&mut self.texts),
            places: std::mem::take(&mut self.places),
        })
    }
}
