//! Writes a leaf's buffered changes as one change file.

use std::cell::RefCell;
use std::sync::Arc;

use arrow_array::{ArrayRef, RecordBatch};
use roaring::RoaringBitmap;

use super::change_buffer::ChangeBuffer;
use super::generate::Generate;
use super::labels::strangers;
use super::lookup::Batch;
use super::pending_commit::{ApplyDepth, PendingCommit, Placement};
use crate::lake::schema_version::change_batch;
use crate::lake::table::Address;
use crate::lake::{FileKind, rescued};
use crate::model::change::after;
use crate::model::{Context, ErrorKind, Lsn, Op, Result};

impl PendingCommit {
    /// The memory that each leaf's buffered changes take.
    pub fn pending_bytes(&self) -> impl Iterator<Item = usize> {
        self.pending.values().map(ChangeBuffer::bytes)
    }

    /// Writes the changes of every leaf that holds `least` bytes or more.
    pub fn flush(&mut self, least: usize) -> Result<()> {
        let mut leaves: Vec<u32> = self
            .pending
            .iter()
            .filter(|(_, pending)| pending.bytes() >= least)
            .map(|(&leaf, _)| leaf)
            .collect();
        leaves.sort_unstable();
        leaves.into_iter().try_for_each(|leaf| self.flush_leaf(leaf))
    }

    pub(super) fn flush_leaf(&mut self, leaf: u32) -> Result<()> {
        let Some(mut pending) = self.pending.remove(&leaf) else { return Ok(()) };
        self.probe = None;
        let Some((&(_, first), &(_, last))) = pending.stamps.first().zip(pending.stamps.last()) else {
            return Ok(());
        };
        let schema_version = self.schema_version()?.clone();
        let rows = match pending.rows.finish() {
            // A new base gets past it, once the row has been mended.
            Err(error) if self.run.write_options.unchecked_text => {
                self.note_hole(first.lsn, None, error.message());
                return Ok(());
            }
            other => other.context(|| format!("cannot apply a change of {}", self.table.header.name))?,
        };
        self.rescued += rows.rescued_values;
        let (number, rescued) = (self.table.past.count + 1, Arc::new(rows.rescued) as ArrayRef);
        self.strangers.extend(strangers(&schema_version, &rows.columns));
        let ops: Vec<Op> = pending.stamps.iter().map(|&(op, _)| op).collect();
        let only = (self.depth == ApplyDepth::Changes)
            .then(|| pending.unchanged.iter().map(|cell| cell.via).collect());
        let batch = Batch {
            leaf,
            number,
            key: &pending.key,
            columns: &rows.columns,
            rescued: &rescued,
            ops: &ops,
            only,
        };
        let links = self.look_up(&schema_version, &batch)?;
        let unfilled = pending.unchanged.iter().filter(|cell| links[cell.via as usize] == Address::NONE);
        for (row, column) in unfilled.map(|cell| (cell.row, cell.column)).chain(pending.lacking) {
            let reason = "a change came without a value that the lake did not have";
            self.note_hole(
                pending.stamps[row as usize].1.lsn,
                Some(&schema_version.columns[column].name),
                reason,
            );
        }
        let batch = change_batch(&schema_version.schema(), rows.columns, rescued, |row| pending.stamps[row])?;
        drop(pending.stamps);
        let header = &self.table.header;
        let unsent = header.source.as_ref().map(|source| source.unsent(leaf)).unwrap_or_default();
        let guessed = RefCell::default();
        let write = |pending_commit: &Self, generated: &[usize]| {
            let (run, header) = (&pending_commit.run, &pending_commit.table.header);
            let generate = header.source.as_ref().filter(|_| !unsent.is_empty()).map(|source| Generate {
                evaluator: &run.write_options.evaluator,
                source,
                schema_version: &schema_version,
                leaf,
                columns: generated,
                guessed: &guessed,
            });
            pending_commit.spec(&schema_version, FileKind::Changes).write(|write| {
                let mut checked = |batch: &RecordBatch| {
                    // Changes that a copy is to follow must not keep a run from getting to that copy.
                    if run.write_options.strict
                        && pending_commit.resnapshot_reason.is_none()
                        && header.based.contains_key(&leaf)
                    {
                        rescued::refuse_unless_widened(
                            batch.column(schema_version.ours(after::RESCUED)),
                            &schema_version.columns,
                            &header.name,
                        )?;
                    }
                    write(batch)
                };
                let mut write = |batch: &RecordBatch| match &generate {
                    Some(generate) => generate.write(batch, &mut checked),
                    None => checked(batch),
                };
                match pending.unchanged.is_empty() {
                    true => write(&batch),
                    false => pending_commit.fill(
                        &schema_version,
                        (number, &batch),
                        &pending.unchanged,
                        &links,
                        &mut write,
                    ),
                }
            })
        };
        let files = match write(self, &unsent) {
            // A function or a type that a generated column needed has been dropped since.
            Err(error) if error.kind() == ErrorKind::Server => {
                for &column in &unsent {
                    self.note_hole(first.lsn, Some(&schema_version.columns[column].name), error.message());
                }
                write(self, &[])?
            }
            other => other?,
        };
        let mut dead: RoaringBitmap =
            (0..).zip(&ops).filter(|(_, op)| !op.is_row()).map(|(row, _)| row).collect();
        dead.extend(links.iter().filter(|link| link.file == number).map(|link| link.row));
        let names: Vec<_> = unsent.iter().map(|&column| &schema_version.columns[column].name).collect();
        let key = pending
            .key
            .iter()
            .filter(|_| !pending.keyless)
            .map(|&column| schema_version.ids[column])
            .collect();
        let placement =
            Placement { kind: FileKind::Changes, leaf, key, first: (first.lsn, first.seq), last: last.lsn };
        self.add_changes(files, &placement, &links, dead)?;
        self.note_guesses(number, guessed.into_inner(), &names)
    }

    /// Opens a hole in the feed. Only a new snapshot closes it.
    fn note_hole(&mut self, from: Lsn, column: Option<&str>, reason: &str) {
        self.table.header.note_hole(from, column, reason);
        self.resnapshot_reason.get_or_insert_with(|| reason.to_owned());
    }
}
