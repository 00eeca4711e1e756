//! Writes the changes of one table that have the same columns, into one file or its numbered parts.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use arrow_array::{Array, RecordBatch};
use arrow_schema::Schema;
use arrow_select::concat::concat_batches;

use super::decimals::DecimalSpool;
use crate::model::{Lsn, Result, Stop};
use crate::output::{BATCH_ROWS, Files, Layout, Part, PartBuffer, Sink, Style, batch_bytes};
use crate::source::changes::ChangeSchema;
use crate::types::{Width, rescued};

/// Small batches are gathered up to this, since a row group chooses its encodings by its first.
const GATHERED_ROWS: usize = BATCH_ROWS / 2;

/// What all files of a set have in common.
#[derive(Clone)]
pub(super) struct FileSettings {
    pub style: Style,
    /// The range that goes into each file's schema as `base_lsn` and `target_lsn`.
    pub positions: Option<(Lsn, Lsn)>,
    pub stop: Stop,
}

impl FileSettings {
    fn sink(&self, layout: &Layout, files: Files) -> Sink<Files> {
        let mut layout = layout.clone();
        if let Some((base, target)) = self.positions {
            let metadata =
                [("base_lsn", base), ("target_lsn", target)].map(|(key, lsn)| (key.into(), lsn.to_string()));
            let metadata = std::collections::HashMap::<String, String>::from(metadata);
            layout.schema = Arc::new(Schema::clone(&layout.schema).with_metadata(metadata));
        }
        Sink::new(layout, self.style, files, 1, &self.stop)
    }
}

/// An open file of one table's changes.
pub(super) struct TableFile {
    pub table: Arc<ChangeSchema>,
    settings: FileSettings,
    sink: Sink<Files>,
    buffer: PartBuffer,
    gathered: Vec<RecordBatch>,
    gathered_rows: usize,
    gathered_bytes: usize,
    /// Takes the batches in the sink's place, if they have numerics that are to become decimals.
    spool: Option<DecimalSpool>,
    rescued_rows: u64,
    nulled_columns: BTreeSet<String>,
}

/// A file that is whole, and not yet published.
pub(super) struct FinishedFile {
    pub files: Files,
    /// With the types that the numerics have got.
    pub layout: Layout,
    pub rescued_rows: u64,
    /// Those in which a rescued value has left a NULL.
    pub nulled_columns: BTreeSet<String>,
}

impl TableFile {
    pub fn new(table: &Arc<ChangeSchema>, files: Files, settings: &FileSettings) -> Self {
        Self {
            table: Arc::clone(table),
            settings: settings.clone(),
            sink: settings.sink(&table.layout, files),
            buffer: PartBuffer::default(),
            gathered: Vec::new(),
            gathered_rows: 0,
            gathered_bytes: 0,
            spool: DecimalSpool::new(table).filter(|_| settings.style.format.has_decimals()),
            rescued_rows: 0,
            nulled_columns: BTreeSet::new(),
        }
    }

    /// About how many bytes it holds in memory.
    pub fn memory(&self) -> usize {
        self.gathered_bytes + self.buffer.memory(self.table.layout.schema.fields().len())
    }

    pub fn write(&mut self, batch: RecordBatch) -> Result<()> {
        if let Some(spool) = &mut self.spool {
            return spool.push(batch);
        }
        self.note_rescued_values(&batch)?;
        let bytes = batch_bytes(&batch);
        if batch.num_rows() >= GATHERED_ROWS || bytes + self.gathered_bytes >= 1 << 20 {
            let mut part = self.drain()?;
            part.write(&batch)?;
            self.buffer = part.suspend();
            return Ok(());
        }
        self.gathered_rows += batch.num_rows();
        self.gathered_bytes += bytes;
        self.gathered.push(batch);
        if self.gathered_rows >= GATHERED_ROWS {
            self.buffer = self.drain()?.suspend();
        }
        Ok(())
    }

    fn note_rescued_values(&mut self, batch: &RecordBatch) -> Result<()> {
        let Layout { columns, schema } = &self.table.layout;
        let all_texts = self.table.rescued(batch);
        for row in rescued::rows(all_texts) {
            self.rescued_rows += 1;
            let is_new_null = |&at: &usize| {
                batch.column(at).is_null(row) && !self.nulled_columns.contains(schema.field(at).name())
            };
            let nulls: Vec<usize> = (0..columns.len()).filter(is_new_null).collect();
            if !nulls.is_empty() {
                let texts = rescued::texts(all_texts, row)?;
                let nulled = nulls.into_iter().filter(|&at| texts.contains_key(&columns[at].name));
                self.nulled_columns.extend(nulled.map(|at| schema.field(at).name().clone()));
            }
        }
        Ok(())
    }

    /// Ends the row group, to free its memory.
    pub fn flush(&mut self) -> Result<()> {
        self.drain()?.flush()
    }

    /// For a pipe: passes on all that has been written, and at least the header.
    pub fn send(&mut self) -> Result<()> {
        self.drain()?.send()
    }

    /// Gives the sink's only part, with the gathered batches written.
    fn drain(&mut self) -> Result<Part<'_, Files>> {
        let mut part = self.sink.resume_part(0, std::mem::take(&mut self.buffer));
        self.gathered_rows = 0;
        self.gathered_bytes = 0;
        match std::mem::take(&mut self.gathered).as_slice() {
            [] => {}
            [only] => part.write(only)?,
            several => part.write(&concat_batches(&self.table.layout.schema, several)?)?,
        }
        Ok(part)
    }

    /// Its numerics get no narrower type than in `earlier_widths`.
    pub fn finish(mut self, earlier_widths: &BTreeMap<String, Width>) -> Result<FinishedFile> {
        if let Some(spool) = self.spool.take() {
            let step = Arc::new(spool.conversion(earlier_widths));
            self = Self::new(&step, self.sink.into_destination(), &self.settings);
            for batch in spool.into_batches() {
                self.write(step.project(&batch?)?)?;
            }
        }
        self.drain()?.finish()?;
        let layout = self.table.layout.clone();
        Ok(FinishedFile {
            files: self.sink.into_destination(),
            layout,
            rescued_rows: self.rescued_rows,
            nulled_columns: self.nulled_columns,
        })
    }
}
