//! Keeps the changes of a slot or of WAL until the range ends, since `--net` reads them more than once.

use std::collections::{BTreeMap, HashSet};
use std::sync::Arc;

use arrow_array::cast::AsArray;
use arrow_array::types::UInt32Type;
use arrow_array::{ArrayRef, RecordBatch, UInt32Array};
use arrow_schema::{DataType, Field, Schema};
use arrow_select::filter::filter_record_batch;
use roaring::RoaringTreemap;

use super::{ChangeLog, RowKey, net, select_rows};
use crate::model::change::after;
use crate::model::{Result, Stop, TableName};
use crate::source::changes::{BatchSpool, BatchVisitor, ChangeSchema, SpooledBatch, TableReader, conform};

/// For all tables together.
const SPOOL_MEMORY: usize = 32 << 20;

/// Every table's changes so far.
pub struct NetSpool {
    spool: BatchSpool,
    pub(super) tables: BTreeMap<TableName, SpooledTable>,
}

/// A table's changes from its last `T` on.
pub(super) struct SpooledTable {
    /// The columns of its last change.
    pub table: Arc<ChangeSchema>,
    keys: HashSet<Arc<RowKey>>,
    chunks: Vec<Chunk>,
}

struct Chunk {
    table: Arc<ChangeSchema>,
    rows: usize,
    /// A decoded batch with one more column: each row's leaf.
    batch: SpooledBatch,
}

impl Default for NetSpool {
    fn default() -> Self {
        Self::new(SPOOL_MEMORY)
    }
}

impl NetSpool {
    pub(super) fn new(memory: usize) -> Self {
        Self { spool: BatchSpool::new(memory), tables: BTreeMap::new() }
    }

    /// Takes a decoded batch, with the key of each row.
    pub fn push(
        &mut self,
        table: &Arc<ChangeSchema>,
        batch: &RecordBatch,
        keys: &[Arc<RowKey>],
    ) -> Result<()> {
        let ops = batch.column(table.decoded_columns.len() + after::OP).as_string::<i32>();
        let truncation = ops.iter().rposition(|op| op == Some("T"));
        if truncation.is_some() {
            self.tables.remove(&table.name);
        }
        let first = truncation.unwrap_or(0);
        let rows = batch.num_rows() - first;
        let leaves: ArrayRef =
            Arc::new(UInt32Array::from_iter_values(keys[first..].iter().map(|key| key.leaf)));
        let leaf_field = Arc::new(Field::new("_leaf", DataType::UInt32, false));
        let schema = Schema::new([&batch.schema_ref().fields()[..], &[leaf_field]].concat());
        let columns = [batch.slice(first, rows).columns(), &[leaves]].concat();
        let batch = self.spool.push(RecordBatch::try_new(Arc::new(schema), columns)?)?;

        let spooled = self.tables.entry(table.name.clone()).or_insert_with(|| SpooledTable {
            table: Arc::clone(table),
            keys: HashSet::new(),
            chunks: Vec::new(),
        });
        spooled.table = Arc::clone(table);
        spooled.chunks.push(Chunk { table: Arc::clone(table), rows, batch });
        let runs = keys[truncation.map_or(0, |at| at + 1)..].chunk_by(Arc::ptr_eq);
        spooled.keys.extend(runs.map(|run| Arc::clone(&run[0])));
        Ok(())
    }

    /// The net result of each table that has changes.
    pub fn readers<'a>(&'a self, stop: &'a Stop) -> Vec<TableReader<'a>> {
        let reader = |spooled: &'a SpooledTable| {
            TableReader::new(&spooled.table, move |each| net(&spooled.table, spooled, stop, each))
        };
        self.tables.values().map(reader).collect()
    }
}

impl SpooledTable {
    /// Gives the chunk in the table's last columns, which a slot tells only by name, and its leaves.
    fn read(&self, chunk: &Chunk) -> Result<(RecordBatch, ArrayRef)> {
        let mut batch = chunk.batch.read()?;
        let leaves = batch.remove_column(batch.num_columns() - 1);
        let from = &chunk.table.decoded_columns;
        let to = &self.table.decoded_columns;
        if from == to {
            return Ok((batch, leaves));
        }
        let (own, ours) = batch.columns().split_at(from.len());
        let mut ours = ours.to_vec();
        let namesake = |at: usize| from.iter().position(|column| column.name == to[at].name);
        let mut columns = conform(own, &mut ours[after::RESCUED], from, to, namesake)?;
        columns.extend(ours);
        Ok((RecordBatch::try_new(Arc::clone(&self.table.decoded), columns)?, leaves))
    }
}

impl ChangeLog for SpooledTable {
    fn row_keys(&self) -> Vec<RowKey> {
        self.keys.iter().map(|key| RowKey::clone(key)).collect()
    }

    fn read_keys(
        &self,
        columns: &[usize],
        each: &mut dyn FnMut(&RecordBatch, &[u32]) -> Result<()>,
    ) -> Result<()> {
        let ours = self.table.decoded_columns.len()..self.table.decoded.fields().len();
        let columns: Vec<usize> = columns.iter().copied().chain(ours).collect();
        self.chunks.iter().try_for_each(|chunk| {
            let (batch, leaves) = self.read(chunk)?;
            each(&batch.project(&columns)?, leaves.as_primitive::<UInt32Type>().values())
        })
    }

    fn read_rows(&self, ordinals: &RoaringTreemap, each: BatchVisitor<'_>) -> Result<()> {
        let mut next = 0;
        for chunk in &self.chunks {
            let selected = select_rows(ordinals, &mut next, chunk.rows);
            if selected.true_count() > 0 {
                each(filter_record_batch(&self.read(chunk)?.0, &selected)?)?;
            }
        }
        Ok(())
    }
}
