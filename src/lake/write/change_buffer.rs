//! The changes of one leaf that are still in memory.

use std::sync::Arc;

use crate::model::{Error, Op, Result, Stamp};
use crate::schema::{Cell, Change, SourceTable};
use crate::types::{Column, RowsBuilder, print_binary};

/// What each row costs besides its values: its stamp, its key, and the lookup's tables.
const ROW_OVERHEAD: usize = 160;

/// How the cells of a change map to the table's columns.
#[derive(Clone, Debug)]
pub struct CellMapping {
    /// For each cell, its column; none if that has since been dropped.
    pub targets: Vec<Option<usize>>,
    /// The columns that have no cell, with the text of what they hold unless that is NULL.
    pub absent: Vec<(usize, Option<String>)>,
    /// The cells that name a row.
    pub key_cells: Vec<usize>,
    /// Their columns, in the table's order.
    pub key: Arc<[usize]>,
    /// The old row comes whole.
    pub full: bool,
    /// Only the whole row names a row, and rows may have duplicates.
    pub keyless: bool,
}

impl CellMapping {
    /// The places of the key's columns. Empty if only the whole row names a row.
    pub fn named_by(&self) -> &[usize] {
        if self.keyless { &[] } else { &self.key }
    }

    /// Whether the change is an update of the key, which becomes a `D` and an `I`.
    #[inline]
    pub(super) fn is_rekeyed(&self, change: &Change<'_>) -> bool {
        change.old.zip(change.new).is_some_and(|(old, new)| {
            self.key_cells
                .iter()
                .any(|&at| new.get(at) != Some(&Cell::Unchanged) && new.get(at) != old.get(at))
        })
    }
}

/// A TOAST value that the server left out of `row`. It is in the version that the change in row `via` replaces.
pub struct Unchanged {
    pub row: u32,
    pub column: usize,
    pub via: u32,
}

/// One leaf's changes, as Arrow columns in the making.
pub struct ChangeBuffer {
    pub key: Arc<[usize]>,
    pub keyless: bool,
    pub rows: RowsBuilder,
    pub stamps: Vec<(Op, Stamp)>,
    pub unchanged: Vec<Unchanged>,
    /// The row and column of each value that was left out, and that no earlier version has.
    pub lacking: Vec<(u32, usize)>,
    /// The columns whose own text is kept too, for [`Self::keeping_inputs`].
    verbatim: Vec<usize>,
}

impl ChangeBuffer {
    pub fn new(columns: &[Column], key: &Arc<[usize]>, keyless: bool) -> Self {
        let rows = RowsBuilder::new(columns);
        Self {
            key: Arc::clone(key),
            keyless,
            rows,
            stamps: Vec::new(),
            unchanged: Vec::new(),
            lacking: Vec::new(),
            verbatim: Vec::new(),
        }
    }

    /// Keeps the source's text of the decimals that unsent generated columns read, in `_rescued`. A decimal does not
    /// tell how many trailing zeros the source had, and a quotient or a text depends on them.
    pub fn keeping_inputs(mut self, source: Option<&SourceTable>, leaf: u32) -> Self {
        let Some(source) = source else { return self };
        let unsent =
            source.unsent(leaf).into_iter().filter_map(|at| source.attributes[at].generated.as_ref());
        let inputs =
            unsent.flat_map(|generated| &generated.inputs).filter_map(|(number, _)| source.position(*number));
        self.verbatim =
            inputs.filter(|&at| source.attributes[at].column.pg_type.has_auto_decimal()).collect();
        self
    }

    #[cold]
    fn keep_verbatim(&mut self, column: usize, cell: Cell<'_>) -> Result<()> {
        let mut text = Vec::new();
        match cell {
            Cell::Binary(bytes) => print_binary(&self.rows.column(column).pg_type, bytes, &mut text)?,
            Cell::Text(bytes) => text.extend_from_slice(bytes),
            _ => return Ok(()),
        }
        self.rows.keep_verbatim(column, text)
    }

    /// About how much memory the changes take, until they are written.
    pub fn bytes(&self) -> usize {
        self.rows.bytes() + self.stamps.len() * ROW_OVERHEAD + self.unchanged.len() * 64
    }

    /// Adds one row, or two for an update of the key, and says how many.
    pub fn push(&mut self, mapping: &CellMapping, change: &Change<'_>, stamp: Stamp) -> Result<u8> {
        if [change.old, change.new].iter().flatten().any(|cells| cells.len() != mapping.targets.len()) {
            return Err(Error::malformed("a change has another number of columns than its table"));
        }
        let row = self.stamps.len() as u32;
        match (change.old, change.new) {
            (Some(old), Some(new)) if mapping.is_rekeyed(change) => {
                self.row(mapping, (Op::Delete, stamp), old, None, None)?;
                self.row(
                    mapping,
                    (Op::Insert, Stamp { seq: stamp.seq + 1, ..stamp }),
                    new,
                    Some(old),
                    Some(row),
                )?;
                return Ok(2);
            }
            (_, Some(new)) if change.insert => self.row(mapping, (Op::Insert, stamp), new, None, None)?,
            (old, Some(new)) => self.row(mapping, (Op::Update, stamp), new, old, Some(row))?,
            (Some(old), None) => self.row(mapping, (Op::Delete, stamp), old, None, None)?,
            (None, None) => return Ok(0),
        }
        Ok(1)
    }

    /// Adds a `T`.
    pub fn push_truncation(&mut self, columns: usize, stamp: Stamp) {
        (0..columns).for_each(|column| self.rows.push_null(column));
        self.rows.end_row();
        self.stamps.push((Op::Truncate, stamp));
    }

    #[inline]
    fn row(
        &mut self,
        mapping: &CellMapping,
        stamp: (Op, Stamp),
        cells: &[Cell<'_>],
        old: Option<&[Cell<'_>]>,
        via: Option<u32>,
    ) -> Result<()> {
        for (at, (&cell, &target)) in cells.iter().zip(&mapping.targets).enumerate() {
            let Some(column) = target else { continue };
            // A large key, and under FULL every value, is in the old tuple.
            let cell = match (cell, old) {
                (Cell::Unchanged, Some(old)) if old[at] != Cell::Null => old[at],
                _ => cell,
            };
            if !self.verbatim.is_empty() && stamp.0.is_row() && self.verbatim.contains(&column) {
                self.keep_verbatim(column, cell)?;
            }
            match cell {
                Cell::Binary(bytes) => self.rows.push_binary(column, bytes)?,
                Cell::Text(bytes) => self.rows.push_text(column, bytes)?,
                Cell::Rescued(text) => self.rows.push_rescued(column, text)?,
                Cell::Null => self.rows.push_null(column),
                Cell::Withheld => {
                    self.rows.push_null(column);
                    self.lacking.push((self.stamps.len() as u32, column));
                }
                Cell::Unchanged => {
                    self.rows.push_null(column);
                    match via.filter(|_| !mapping.key.contains(&column)) {
                        Some(via) => {
                            self.unchanged.push(Unchanged { row: self.stamps.len() as u32, column, via })
                        }
                        None => self.lacking.push((self.stamps.len() as u32, column)),
                    }
                }
            }
        }
        for (column, text) in &mapping.absent {
            match text.as_ref().filter(|_| stamp.0.is_row() || mapping.full) {
                Some(text) => self.rows.push_text(*column, text.as_bytes())?,
                None => self.rows.push_null(*column),
            }
        }
        self.rows.end_row();
        self.stamps.push(stamp);
        Ok(())
    }
}
