//! Writes changes to a pipe as JSON Lines. Those of several tables are merged into the order in which they happened.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BinaryHeap, VecDeque};
use std::io::Write;
use std::sync::Arc;

use arrow_array::RecordBatch;

use crate::model::{Lsn, Result, TableName};
use crate::output::{BATCH_ROWS, Destination, FileWriter, Files, Jsonl, Manifest, OutputTable, Target};
use crate::sink::Exported;
use crate::source::changes::{BatchSpool, ChangeBatch, ChangeSchema, SpooledBatch, StreamStart};
use crate::source::rescued_rows;

/// Of one window. The rest of a larger transaction waits in a temporary file.
const WINDOW_MEMORY: usize = 32 << 20;
/// The rows of one table that are rendered at once while merging.
const MERGED_ROWS: usize = 256;

/// An open pipe of JSON Lines.
pub(super) struct JsonLines {
    files: Files,
    writer: FileWriter,
    /// Each row says its table, so that there can be several.
    pub names_tables: bool,
    tables: BTreeMap<TableName, Table>,
    /// The first table that has had rows.
    pub first_table: Option<Arc<ChangeSchema>>,
    spool: BatchSpool,
    rescued_rows: u64,
}

#[derive(Default)]
struct Table {
    rows: u64,
    /// For the columns of its last batch.
    encoder: Option<Arc<Encoder>>,
    /// Its batches of the open window.
    waiting: VecDeque<(Arc<Encoder>, SpooledBatch)>,
}

struct Encoder {
    table: Arc<ChangeSchema>,
    jsonl: Jsonl,
}

/// One table's next lines.
struct Lines {
    encoder: Arc<Encoder>,
    /// The batch that they are of.
    batch: RecordBatch,
    /// Some of its lines, of which `written` bytes have gone out.
    text: Vec<u8>,
    written: usize,
    /// The row of the next line.
    row: usize,
}

impl JsonLines {
    pub fn open(target: &Target, start: &StreamStart, names_tables: bool) -> Result<Self> {
        let mut files = target.stage()?.files(&TableName::default());
        Ok(Self {
            writer: files.create()?,
            files,
            names_tables,
            tables: start.tables.iter().map(|table| (table.name.clone(), Table::default())).collect(),
            first_table: None,
            spool: BatchSpool::new(WINDOW_MEMORY),
            rescued_rows: 0,
        })
    }

    pub fn write(&mut self, changes: ChangeBatch) -> Result<()> {
        let ChangeBatch { table: schema, batch, continues, .. } = changes;
        if batch.num_rows() > 0 {
            self.first_table.get_or_insert_with(|| Arc::clone(&schema));
            self.rescued_rows += rescued_rows(Some(schema.rescued(&batch)));
            let table = self.tables.entry(schema.name.clone()).or_default();
            table.rows += batch.num_rows() as u64;
            let encoder = table.encoder(&schema, self.names_tables);
            if self.names_tables {
                table.waiting.push_back((encoder, self.spool.push(batch)?));
            } else {
                write_all(&encoder.jsonl, &batch, &mut self.writer)?;
            }
        }
        if !continues {
            self.merge_window()?;
            self.writer.flush()?;
        }
        Ok(())
    }

    /// A consumer knows that a transaction is whole when a row with a later `_lsn` comes, so the order is across tables.
    fn merge_window(&mut self) -> Result<()> {
        let mut sources = Vec::new();
        let mut queue = BinaryHeap::new();
        for table in self.tables.values_mut() {
            if let Some(lines) = Lines::next(&mut table.waiting)? {
                queue.push(Reverse((lines.order(), sources.len())));
                sources.push((lines, &mut table.waiting));
            }
        }
        while let Some(Reverse((_, at))) = queue.pop() {
            let (lines, waiting) = &mut sources[at];
            if !lines.write_line(&mut self.writer)? {
                let Some(next) = Lines::next(waiting)? else { continue };
                *lines = next;
            }
            queue.push(Reverse((lines.order(), at)));
        }
        self.spool = BatchSpool::new(WINDOW_MEMORY);
        Ok(())
    }

    pub fn finish(mut self, base: Option<Lsn>, target: Lsn) -> Result<Exported> {
        let rows = self.tables.values().map(|table| table.rows).sum();
        self.files.close(&mut self.writer, rows, None)?;
        // All tables share the one stream, which is listed with the first.
        let mut stream = self.files.written;
        let report = |(name, table): (TableName, Table)| OutputTable {
            rows: table.rows,
            ..OutputTable::new(name.to_string(), std::mem::take(&mut stream))
        };
        let manifest = Manifest::new(base, target, self.tables.into_iter().map(report).collect());
        Ok(Exported { manifest, rescued_rows: self.rescued_rows })
    }
}

fn write_all(jsonl: &Jsonl, batch: &RecordBatch, writer: &mut FileWriter) -> Result<()> {
    let mut text = Vec::new();
    for first in (0..batch.num_rows()).step_by(BATCH_ROWS) {
        text.clear();
        jsonl.render(&batch.slice(first, BATCH_ROWS.min(batch.num_rows() - first)), &mut text)?;
        writer.write_all(&text)?;
    }
    Ok(())
}

impl Table {
    fn encoder(&mut self, table: &Arc<ChangeSchema>, names_table: bool) -> Arc<Encoder> {
        self.encoder.take_if(|encoder| encoder.table.layout.schema != table.layout.schema);
        Arc::clone(self.encoder.get_or_insert_with(|| {
            let layout = table.layout.clone();
            let jsonl =
                if names_table { Jsonl::naming_table(layout, &table.name) } else { Jsonl::new(layout) };
            Arc::new(Encoder { table: Arc::clone(table), jsonl })
        }))
    }
}

impl Lines {
    fn next(waiting: &mut VecDeque<(Arc<Encoder>, SpooledBatch)>) -> Result<Option<Self>> {
        let Some((encoder, batch)) = waiting.pop_front() else { return Ok(None) };
        Ok(Some(Self { encoder, batch: batch.read()?, text: Vec::new(), written: 0, row: 0 }))
    }

    /// The `_lsn` and `_seq` of the next line.
    fn order(&self) -> (i64, i64) {
        let table = &self.encoder.table;
        (table.positions(&self.batch)[self.row], table.sequence_numbers(&self.batch)[self.row])
    }

    /// Returns whether the batch has more.
    fn write_line(&mut self, writer: &mut FileWriter) -> Result<bool> {
        if self.written == self.text.len() {
            let rows = MERGED_ROWS.min(self.batch.num_rows() - self.row);
            self.text.clear();
            self.written = 0;
            self.encoder.jsonl.render(&self.batch.slice(self.row, rows), &mut self.text)?;
        }
        let rest = &self.text[self.written..];
        let line = rest.split_inclusive(|&byte| byte == b'\n').next().unwrap_or(rest);
        writer.write_all(line)?;
        self.written += line.len();
        self.row += 1;
        Ok(self.row < self.batch.num_rows())
    }
}
