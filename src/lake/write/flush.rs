//! Writes a leaf's buffered changes as one change file.

use std::cell::RefCell;
use std::sync::Arc;

use arrow_array::{ArrayRef, RecordBatch};
use roaring::RoaringBitmap;

use super::NewFile;
use super::change_buffer::{ChangeBuffer, Unchanged};
use super::generate::{Generate, Guessed};
use super::labels::unknown_labels;
use super::lookup::Batch;
use super::pending_commit::{ApplyDepth, PendingCommit, Placement};
use crate::lake::FileKind;
use crate::lake::schema_version::{SchemaVersion, change_batch};
use crate::lake::table::Address;
use crate::model::change::after;
use crate::model::{Context, ErrorKind, Lsn, Op, Result};
use crate::types::rescued;

/// A batch of changes on its way into a file.
struct ChangeFile<'a> {
    leaf: u32,
    /// The number that the file will have.
    number: u32,
    batch: &'a RecordBatch,
    unchanged: &'a [Unchanged],
    links: &'a [Address],
    has_unsent_columns: bool,
    guessed: RefCell<Guessed>,
}

impl PendingCommit {
    /// The memory that each leaf's buffered changes take.
    pub fn pending_bytes(&self) -> impl Iterator<Item = usize> {
        self.buffers.values().map(ChangeBuffer::bytes)
    }

    /// Writes the changes of every leaf that holds `least` bytes or more.
    pub fn flush(&mut self, least: usize) -> Result<()> {
        let mut leaves: Vec<u32> = self
            .buffers
            .iter()
            .filter(|(_, buffer)| buffer.bytes() >= least)
            .map(|(&leaf, _)| leaf)
            .collect();
        leaves.sort_unstable();
        leaves.into_iter().try_for_each(|leaf| self.flush_leaf(leaf))
    }

    /// Writes a leaf's changes, and marks the row versions that they replace as dead.
    pub(super) fn flush_leaf(&mut self, leaf: u32) -> Result<()> {
        let Some(mut buffer) = self.buffers.remove(&leaf) else { return Ok(()) };
        self.probe = None;
        let Some((&(_, first), &(_, last))) = buffer.stamps.first().zip(buffer.stamps.last()) else {
            return Ok(());
        };
        let schema_version = self.schema_version()?.clone();
        let rows = match buffer.rows.finish() {
            // A new snapshot gets past the invalid text, once the row has been corrected.
            Err(error) if self.run.write_options.unchecked_text => {
                self.note_hole(first.lsn, None, error.message());
                return Ok(());
            }
            other => other.context(|| format!("cannot apply a change of {}", self.table.header.name))?,
        };
        self.rescued += rows.rescued_values;
        self.unknown_labels.extend(unknown_labels(&schema_version, &rows.columns));

        let number = self.table.past.count + 1;
        let rescued: ArrayRef = Arc::new(rows.rescued);
        let ops: Vec<Op> = buffer.stamps.iter().map(|&(op, _)| op).collect();
        let only = (self.depth == ApplyDepth::Changes)
            .then(|| buffer.unchanged.iter().map(|cell| cell.via).collect());
        let sought = Batch {
            leaf,
            number,
            key: &buffer.key,
            columns: &rows.columns,
            rescued: &rescued,
            ops: &ops,
            only,
        };
        let links = self.look_up(&schema_version, &sought)?;
        self.note_missing_values(&schema_version, &buffer, &links);
        let batch = change_batch(&schema_version.schema(), rows.columns, rescued, |row| buffer.stamps[row])?;
        drop(buffer.stamps);

        let unsent = self.table.header.source.as_ref().map(|source| source.unsent(leaf)).unwrap_or_default();
        let unsent_names: Vec<_> =
            unsent.iter().map(|&column| &schema_version.columns[column].name).collect();
        let file = ChangeFile {
            leaf,
            number,
            batch: &batch,
            unchanged: &buffer.unchanged,
            links: &links,
            has_unsent_columns: !unsent.is_empty(),
            guessed: RefCell::default(),
        };
        let written = match self.write_change_file(&file, &unsent) {
            // A function or a type that a generated column needed has been dropped since.
            Err(error) if error.kind() == ErrorKind::Server => {
                unsent_names.iter().for_each(|name| self.note_hole(first.lsn, Some(name), error.message()));
                self.write_change_file(&file, &[])?
            }
            other => other?,
        };

        let mut dead: RoaringBitmap =
            (0..).zip(&ops).filter(|(_, op)| !op.is_row()).map(|(row, _)| row).collect();
        dead.extend(links.iter().filter(|link| link.file == number).map(|link| link.row));
        let key = if buffer.keyless { Vec::new() } else { self.ids(&buffer.key)? };
        let placement =
            Placement { kind: FileKind::Changes, leaf, key, first: (first.lsn, first.seq), last: last.lsn };
        self.add_changes(written, &placement, &links, dead)?;
        self.note_guesses(number, file.guessed.into_inner(), &unsent_names)
    }

    /// Opens a hole for each value that the server left out and no earlier version has.
    fn note_missing_values(
        &mut self,
        schema_version: &SchemaVersion,
        buffer: &ChangeBuffer,
        links: &[Address],
    ) {
        let unfilled = buffer.unchanged.iter().filter(|cell| links[cell.via as usize] == Address::NONE);
        for (row, column) in
            unfilled.map(|cell| (cell.row, cell.column)).chain(buffer.lacking.iter().copied())
        {
            let (_, stamp) = buffer.stamps[row as usize];
            let name = &schema_version.columns[column].name;
            self.note_hole(stamp.lsn, Some(name), "a change came without a value that the lake did not have");
        }
    }

    /// Completes the changes with their unchanged TOAST values and the `generated` columns, and writes them.
    fn write_change_file(&self, file: &ChangeFile<'_>, generated: &[usize]) -> Result<Vec<NewFile>> {
        let schema_version = self.schema_version()?;
        let header = &self.table.header;
        let options = &self.run.write_options;
        let generate = header.source.as_ref().filter(|_| file.has_unsent_columns).map(|source| Generate {
            evaluator: &options.evaluator,
            source,
            schema_version,
            leaf: file.leaf,
            columns: generated,
            guessed: &file.guessed,
        });
        // Changes that a snapshot is to follow must not keep a run from getting to that snapshot.
        let is_strict =
            options.strict && self.resnapshot_reason.is_none() && header.snapshotted.contains_key(&file.leaf);
        self.spec(schema_version, FileKind::Changes).write(|write| {
            let mut check_and_write = |batch: &RecordBatch| {
                if is_strict {
                    let texts = batch.column(schema_version.change_column(after::RESCUED));
                    rescued::refuse_unless_widened(texts, &schema_version.columns, &header.name)?;
                }
                write(batch)
            };
            let mut generate_and_write = |batch: &RecordBatch| match &generate {
                Some(generate) => generate.write(batch, &mut check_and_write),
                None => check_and_write(batch),
            };
            if file.unchanged.is_empty() {
                return generate_and_write(file.batch);
            }
            self.fill(
                schema_version,
                file.number,
                file.batch,
                file.unchanged,
                file.links,
                &mut generate_and_write,
            )
        })
    }

    /// Opens a hole in the feed. Only a new snapshot closes it.
    fn note_hole(&mut self, from: Lsn, column: Option<&str>, reason: &str) {
        self.table.header.note_hole(from, column, reason);
        self.resnapshot_reason.get_or_insert_with(|| reason.to_owned());
    }
}
