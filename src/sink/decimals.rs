//! Turns the numerics without a usable precision into decimals, in changes that come from a slot or from WAL.
//!
//! They are decoded as strings. A file waits in a spool until all its values are known, and gets the width that they
//! need. A stream has announced its schema before its first value, so it has decimal(38,9) and rescues the rest.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;

use arrow_array::RecordBatch;
use arrow_array::cast::AsArray;

use crate::model::change::BEFORE;
use crate::model::{Result, TableName};
use crate::source::changes::{BatchSpool, ChangeBatch, ChangeSchema, SpooledBatch, StreamStart};
use crate::types::{Digits, Width};

/// Of each table's spool. The rest goes into a temporary file.
const SPOOL_MEMORY: usize = 256 << 10;

fn open_names(table: &ChangeSchema) -> impl Iterator<Item = &String> {
    table.open_numerics().iter().map(|&at| &table.layout.columns[at].name)
}

/// Gives a stream's numerics the default width.
#[derive(Default)]
pub(super) struct FixedDecimals {
    /// The schema that each table had last, and the step that converts its batches.
    known: HashMap<TableName, (Arc<ChangeSchema>, Arc<ChangeSchema>)>,
}

impl FixedDecimals {
    /// `None` if the table has nothing to convert.
    fn conversion(&mut self, table: &Arc<ChangeSchema>) -> Option<Arc<ChangeSchema>> {
        if table.open_numerics().is_empty() {
            return None;
        } else if let Some((_, step)) =
            self.known.get(&table.name).filter(|(known, _)| Arc::ptr_eq(known, table))
        {
            return Some(Arc::clone(step));
        }
        let widths = open_names(table).map(|name| (name.clone(), Width::default())).collect();
        let step = Arc::new(table.with_widths(&widths));
        self.known.insert(table.name.clone(), (Arc::clone(table), Arc::clone(&step)));
        Some(step)
    }

    pub fn convert_start(&mut self, start: &mut StreamStart) {
        for table in &mut start.tables {
            if let Some(step) = self.conversion(table) {
                *table = step;
            }
        }
    }

    pub fn convert(&mut self, changes: ChangeBatch) -> Result<ChangeBatch> {
        let Some(table) = self.conversion(&changes.table) else { return Ok(changes) };
        Ok(ChangeBatch { batch: table.project(&changes.batch)?, table, ..changes })
    }
}

/// The changes of one file, kept until the widths of its numerics are known.
pub(super) struct DecimalSpool {
    table: Arc<ChangeSchema>,
    /// For each of the table's open numerics.
    digits: Vec<Digits>,
    spool: BatchSpool,
    batches: Vec<SpooledBatch>,
}

impl DecimalSpool {
    /// `None` if the table has no numerics that are to become decimals.
    pub fn new(table: &Arc<ChangeSchema>) -> Option<Self> {
        (!table.open_numerics().is_empty()).then(|| Self {
            table: Arc::clone(table),
            digits: vec![Digits::default(); table.open_numerics().len()],
            spool: BatchSpool::new(SPOOL_MEMORY),
            batches: Vec::new(),
        })
    }

    pub fn push(&mut self, batch: RecordBatch) -> Result<()> {
        let before = batch.column_by_name(BEFORE).and_then(|before| before.as_struct_opt());
        for (digits, &at) in self.digits.iter_mut().zip(self.table.open_numerics()) {
            for array in before.map(|before| before.column(at)).into_iter().chain([batch.column(at)]) {
                digits.include(Digits::of(&self.table.layout.columns[at].pg_type, array));
            }
        }
        self.batches.push(self.spool.push(batch)?);
        Ok(())
    }

    /// The step that gives its batches the widths that they need, and none narrower than the `earlier` files have.
    pub fn conversion(&self, earlier: &BTreeMap<String, Width>) -> ChangeSchema {
        let mut widths = BTreeMap::new();
        for (name, digits) in open_names(&self.table).zip(&self.digits) {
            let decimal = digits.width().max(earlier.get(name).copied().unwrap_or_default());
            let width = if digits.fit(decimal) { decimal } else { Width::Text };
            if !earlier.contains_key(name) {
                width.announce(&self.table.name, name);
            }
            widths.insert(name.clone(), width);
        }
        self.table.with_widths(&widths)
    }

    pub fn into_batches(self) -> impl Iterator<Item = Result<RecordBatch>> {
        self.batches.into_iter().map(|batch| batch.read())
    }
}
