//! Watches the rows of an output, to choose the part of its schema that depends on their values.

use std::collections::BTreeMap;

use arrow_array::ArrayRef;
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use super::columns::projected;
use crate::model::{Result, TableName};
use crate::types::{Digits, Projection, Width, rescued};

/// So much is read before a schema is chosen.
const LOOK_AHEAD: usize = 8 << 20;

/// The part of a schema that depends on the values.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct SchemaChoice {
    /// The rows end with `_rescued`.
    pub rescued: bool,
    /// For each column with numerics that have no usable precision, by name.
    pub widths: BTreeMap<String, Width>,
}

/// What the rows of one table have needed so far.
pub(super) struct Sample<'a> {
    projection: &'a Projection,
    /// The places of the columns whose width is to be chosen.
    numerics: &'a [usize],
    seen: Mutex<Seen>,
}

#[derive(Default)]
struct Seen {
    /// For each of the numerics.
    digits: Vec<Digits>,
    /// A value has been rescued whatever the widths are.
    rescued: bool,
    bytes: usize,
}

impl SchemaChoice {
    /// Logs the columns that are wider than the default decimal.
    pub(super) fn announce(&self, table: &TableName) {
        self.widths.iter().for_each(|(column, width)| width.announce(table, column));
    }
}

impl<'a> Sample<'a> {
    /// Without `decimals`, numerics keep the type that they come in.
    pub fn new(projection: &'a Projection, decimals: bool) -> Self {
        let numerics = if decimals { &projection.numerics[..] } else { &[] };
        let seen = Seen { digits: vec![Digits::default(); numerics.len()], ..Seen::default() };
        Self { projection, numerics, seen: Mutex::new(seen) }
    }

    pub fn has_numerics(&self) -> bool {
        !self.numerics.is_empty()
    }

    /// Projects and casts rows, except for the widths of numerics, and measures what they need. `columns` ends with `_rescued`.
    pub fn observe(&self, columns: &[ArrayRef]) -> Result<Vec<ArrayRef>> {
        let columns = projected(self.projection, columns)?;
        let measure = |&at: &usize| Digits::of(&self.projection.columns[at].pg_type, &columns[at]);
        let digits: Vec<Digits> = self.numerics.iter().map(measure).collect();
        let mut seen = self.seen.lock();
        seen.digits.iter_mut().zip(digits).for_each(|(all, more)| all.include(more));
        seen.rescued |= columns.last().is_some_and(|texts| rescued::any(texts));
        seen.bytes += columns.iter().map(|column| column.get_buffer_memory_size()).sum::<usize>();
        Ok(columns)
    }

    /// Whether enough rows have been seen to choose the schema.
    pub fn is_full(&self) -> bool {
        let seen = self.seen.lock();
        seen.bytes >= LOOK_AHEAD || (seen.rescued && !self.has_numerics())
    }

    /// The least schema that holds every row so far.
    pub fn choice(&self) -> SchemaChoice {
        let seen = self.seen.lock();
        let rescues = |digits: &Digits| digits.has_special && digits.width() != Width::Text;
        let names = self.numerics.iter().map(|&at| self.projection.columns[at].name.clone());
        SchemaChoice {
            rescued: seen.rescued || seen.digits.iter().any(rescues),
            widths: names.zip(seen.digits.iter().map(Digits::width)).collect(),
        }
    }

    /// For an output that cannot start again. If more rows are to come, any of them may have more digits than
    /// its decimal, and `_rescued` must be there for it.
    pub fn final_choice(&self, has_seen_all: bool) -> SchemaChoice {
        let mut choice = self.choice();
        choice.rescued |= !has_seen_all && choice.widths.values().any(|&width| width != Width::Text);
        choice
    }

    /// Whether an earlier choice still holds every row so far.
    pub fn fits(&self, earlier: &SchemaChoice) -> bool {
        let now = self.choice();
        now.widths == earlier.widths && (earlier.rescued || !now.rescued)
    }
}
