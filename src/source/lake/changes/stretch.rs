//! Reads the changes of some of a lake's tables between two positions, and pushes them into the batcher.

use std::borrow::Cow;
use std::sync::Arc;
use std::time::Duration;

use super::log::TableLog;
use crate::lake::{ChangeReader, Lake, Table};
use crate::model::{Control, Lsn, Phase, Result, Stop};
use crate::source::changes::{
    BatchVisitor, Batcher, ChangeOptions, ChangeSchema, StreamReport, TableReader, is_window_full, net,
};
use crate::source::lake::exclusions;

/// How long a stop waits for the end of a window that the sink has begun.
const PATIENCE: Duration = Duration::from_secs(3);

pub(super) struct Stretch<'a> {
    pub lake: &'a Lake,
    /// With the files that their changes are in.
    pub tables: &'a [Cow<'a, Table>],
    pub from: Option<Lsn>,
    pub to: Lsn,
    /// Every batch has the columns that its table has here.
    pub columns_at: Lsn,
    pub options: &'a ChangeOptions,
    pub report: &'a StreamReport,
}

fn change_schema(
    lake: &Lake,
    table: &Table,
    options: &ChangeOptions,
    position: Lsn,
) -> Result<Arc<ChangeSchema>> {
    let header = &table.header;
    let columns = header.schema_version(header.schema_version_at(position))?.columns.clone();
    let column_options = exclusions::column_options(lake, table, &options.column_options)?;
    let schema = ChangeSchema::projected(&header.name, columns, &column_options, options.before)?;
    Ok(Arc::new(schema.with_settled_numerics()))
}

/// Gives the tables' schemas at a position, and notes their descriptions.
pub(super) fn describe_tables<'a>(
    lake: &Lake,
    tables: impl Iterator<Item = &'a Table>,
    options: &ChangeOptions,
    position: Lsn,
    report: &StreamReport,
) -> Result<Vec<Arc<ChangeSchema>>> {
    let describe = |table: &Table| {
        let header = &table.header;
        let schema = change_schema(lake, table, options, position)?;
        let description = header.description_in(header.schema_version(header.schema_version_at(position))?);
        report.note_description(&header.name, schema.layout.describe(&description));
        Ok(schema)
    };
    tables.map(describe).collect()
}

impl Stretch<'_> {
    fn reader<'t>(&self, table: &'t Table, from: Option<Lsn>, to: Lsn) -> Result<ChangeReader<'t>> {
        ChangeReader::new(self.lake, table, from, to, self.options.before)?.with_columns_of(self.columns_at)
    }

    fn describe(&self, reader: &ChangeReader<'_>) -> Result<Arc<ChangeSchema>> {
        let schema = change_schema(self.lake, reader.table(), self.options, self.columns_at)?;
        self.report.note_description(&schema.name, schema.layout.describe(&reader.description()));
        Ok(schema)
    }

    /// Pushes each table's changes at once, so that the tables can be read in parallel.
    pub fn push_whole(&self, batcher: &mut Batcher<'_>, control: &Control) -> Result<()> {
        let readers = self.tables.iter().map(|table| self.reader(table, self.from, self.to));
        let readers = readers.collect::<Result<Vec<_>>>()?;
        let phase = &control.progress.begin("reading changes", readers.iter().map(ChangeReader::rows).sum());
        let is_net = self.options.net;
        let mut tables = Vec::new();
        for mut reader in readers {
            let schema = self.describe(&reader)?;
            if reader.schema_changed {
                self.report.note_other_columns(&schema.name);
            }
            if is_net {
                reader.skip_to_last_truncation();
            }
            let table = Arc::clone(&schema);
            let read = move |each: BatchVisitor<'_>| {
                let mut counted = |batch: arrow_array::RecordBatch| {
                    control.stop.check()?;
                    phase.advance(batch.num_rows() as u64, batch.num_rows() as u64);
                    each(batch)
                };
                match is_net {
                    true => net(&table, &TableLog(&reader), &control.stop, &mut counted),
                    false => reader.read(|_| None, counted),
                }
            };
            tables.push(TableReader::new(&schema, read));
        }
        batcher.push_tables(&tables)
    }

    /// Pushes the changes in windows of whole transactions, and leaves the last one open.
    pub fn push_windows(&self, batcher: &mut Batcher<'_>, phase: &Phase, stop: &Stop) -> Result<()> {
        let patience = stop.delayed(PATIENCE);
        let is_alone = self.tables.len() == 1;
        let cuts = if is_alone { Vec::new() } else { self.cuts()? };
        let mut from = self.from;
        for end in cuts.into_iter().chain([self.to]) {
            for table in self.tables {
                let reader = self.reader(table, from, end)?;
                if reader.rows() == 0 {
                    continue;
                }
                let schema = self.describe(&reader)?;
                reader.read(
                    |_| None,
                    |batch| {
                        if batcher.is_split() { &patience } else { stop }.check()?;
                        phase.advance(0, batch.num_rows() as u64);
                        match is_alone {
                            true => batcher.push_and_cut(&schema, &batch, |cut| self.is_resumable(cut)),
                            false => batcher.push(&schema, &batch, &[]),
                        }
                    },
                )?;
            }
            if end < self.to && !batcher.is_empty() {
                batcher.end_window(end)?;
            }
            from = Some(end);
        }
        Ok(())
    }

    /// Where windows end, going by the lake's lists of transactions. A snapshot gets a window of its own.
    fn cuts(&self) -> Result<Vec<Lsn>> {
        let lake = self.lake;
        let from = self.from.unwrap_or_default();
        let spans = self.tables.iter().flat_map(|table| &table.header.spans);
        let mut cuts: Vec<Lsn> = spans.map(|span| span.from).collect();
        if let Some(((first, _), (last, _))) = lake.commit_reaching(from)?.zip(lake.commit_reaching(self.to)?)
        {
            let mut changes = 0;
            lake.commits(first.max(lake.horizon.version + 1)..=last, |_, commit| {
                let transactions = commit.read_transactions(&lake.store)?;
                for transaction in transactions.iter().filter(|transaction| transaction.lsn > from) {
                    changes += transaction.changes as usize;
                    if is_window_full(changes, 0) {
                        cuts.push(transaction.lsn);
                        changes = 0;
                    }
                }
                Ok(())
            })?;
        }
        cuts.retain(|&cut| from < cut && cut < self.to && self.is_resumable(cut));
        cuts.sort_unstable();
        cuts.dedup();
        Ok(cuts)
    }

    /// What was before the horizon is one snapshot, within which no later run can start. Nor can it inside a migration.
    fn is_resumable(&self, position: Lsn) -> bool {
        position >= self.lake.horizon.moment.lsn
            && self.tables.iter().all(|table| !table.header.is_between_spans(position))
    }
}
