//! Writes changes into files that are published together. A table gets another file whenever its columns change.

use std::collections::BTreeMap;
use std::sync::Arc;

use arrow_array::RecordBatch;
use parking_lot::Mutex;

use super::table_file::{FileSettings, FinishedFile, TableFile};
use super::widen::Widening;
use crate::model::{Context, Control, Lsn, Result, TableName, run_in_order};
use crate::output::{Manifest, OutputTable, Staging, Target, WrittenSchemas, batch_bytes};
use crate::sink::Exported;
use crate::source::changes::{ChangeSchema, TableReader};
use crate::types::rescued::column_argument;

/// For all tables together. Past this, the one that holds most ends its row group.
const OPEN_BYTES: usize = 96 << 20;

/// The open and the finished files of any number of tables.
pub(super) struct FileSet {
    target: Target,
    staging: Staging,
    settings: FileSettings,
    /// What follows the table's name in each file's.
    mark: String,
    open: BTreeMap<TableName, TableFile>,
    /// Each table's finished files, and how many sets of columns those have had.
    finished: BTreeMap<TableName, (OutputTable, usize)>,
    memory: usize,
    /// The size of all batches so far.
    pub bytes: usize,
    rescued_rows: u64,
    /// The columns of earlier files that these continue, and of those that it has finished.
    written: Option<WrittenSchemas>,
    widenings: Vec<Widening>,
}

/// Files that are whole, and wait to be published.
pub(super) struct FinishedSet {
    pub staging: Staging,
    pub exported: Exported,
    pub written: Option<WrittenSchemas>,
    /// The numerics that are wider than in the files before.
    pub widenings: Vec<Widening>,
}

impl FileSet {
    /// For files that replace those of their tables.
    pub fn replacing(
        target: &Target,
        settings: FileSettings,
        written: Option<WrittenSchemas>,
    ) -> Result<Self> {
        Ok(Self::new(target, target.stage()?, settings, String::new(), written))
    }

    /// For files that join those in a folder, and are named by the position that their changes come after.
    pub fn adding(
        target: &Target,
        settings: FileSettings,
        base: Lsn,
        written: WrittenSchemas,
    ) -> Result<Self> {
        let mark = format!(".{}", position_mark(base));
        Ok(Self::new(target, target.stage_addition()?, settings, mark, Some(written)))
    }

    fn new(
        target: &Target,
        staging: Staging,
        settings: FileSettings,
        mark: String,
        written: Option<WrittenSchemas>,
    ) -> Self {
        Self {
            target: target.clone(),
            staging,
            settings,
            mark,
            open: BTreeMap::new(),
            finished: BTreeMap::new(),
            memory: 0,
            bytes: 0,
            rescued_rows: 0,
            written,
            widenings: Vec::new(),
        }
    }

    /// The first of the tables that have an open file.
    pub fn first_table(&self) -> Option<&Arc<ChangeSchema>> {
        self.open.values().next().map(|file| &file.table)
    }

    /// The table's file for these columns, which is opened if need be. It is written even if it gets no rows.
    pub fn file(&mut self, table: &Arc<ChangeSchema>) -> Result<&mut TableFile> {
        let name = &table.name;
        if self.open.get(name).is_some_and(|file| file.table.layout.schema != table.layout.schema) {
            self.finish_file(name)?;
        }
        Ok(self.open.entry(name.clone()).or_insert_with(|| {
            let version = self.finished.get(name).map(|(_, versions)| format!(".v{}", versions + 1));
            let files =
                self.staging.marked_files(name, &format!("{}{}", self.mark, version.unwrap_or_default()));
            TableFile::new(table, files, &self.settings)
        }))
    }

    /// After an error the set must not be published: a file that fails loses what it had.
    pub fn write(&mut self, table: &Arc<ChangeSchema>, batch: RecordBatch) -> Result<()> {
        if batch.num_rows() == 0 {
            return Ok(());
        }
        self.bytes += batch_bytes(&batch);
        let file = self.file(table)?;
        let held = file.memory();
        let written = file.write(batch).map(|()| file.memory());
        self.memory = self.memory + written.context(|| self.failure())? - held;
        if self.memory > OPEN_BYTES
            && let Some(fullest) = self.open.values_mut().max_by_key(|file| file.memory())
        {
            self.memory -= fullest.memory();
            fullest.flush().context(|| self.failure())?;
        }
        Ok(())
    }

    /// For a pipe: passes on the table's rows so far, and at least its header.
    pub fn send(&mut self, table: &Arc<ChangeSchema>) -> Result<()> {
        self.memory = 0;
        self.file(table)?.send().context(|| self.failure())
    }

    /// Writes and finishes the files of these tables, in parallel. They continue no earlier files.
    pub fn write_tables(&mut self, tables: &[TableReader<'_>], control: &Control) -> Result<()> {
        let mut files = Vec::new();
        for reader in tables {
            self.file(&reader.table)?;
            files.push(Mutex::new(self.open.remove(&reader.table.name)));
        }
        let finished = Mutex::new(Vec::new());
        let stop = control.stop.child();
        let failure = self.failure();
        run_in_order(tables.len(), control.jobs, &stop, |at| {
            let Some(mut file) = files[at].lock().take() else { return Ok(()) };
            tables[at].read(|batch| stop.check().and_then(|()| file.write(batch)).context(|| &failure))?;
            let file = file.finish(&BTreeMap::new()).context(|| &failure)?;
            finished.lock().push((&tables[at].table.name, file));
            Ok(())
        })?;
        finished.into_inner().into_iter().for_each(|(name, file)| self.add_finished(name, file, false));
        Ok(())
    }

    fn failure(&self) -> String {
        format!("cannot write {}", self.target)
    }

    fn finish_file(&mut self, name: &TableName) -> Result<()> {
        let Some(file) = self.open.remove(name) else { return Ok(()) };
        self.memory = self.memory.saturating_sub(file.memory());
        let table = Arc::clone(&file.table);
        let mut earlier = self.written.as_mut().map(|written| written.table(name, &table.layout.columns));
        let widths = earlier.as_ref().map(|earlier| earlier.widths.clone()).unwrap_or_default();
        let finished = file.finish(&widths).context(|| format!("cannot write {}", self.target))?;
        let mut is_changed = false;
        if let Some(earlier) = &mut earlier {
            is_changed = earlier.note_columns(&table.layout.columns);
            if self.settings.style.format.has_decimals() {
                let widenings = Widening::find(name, &finished.layout, earlier);
                is_changed |= !widenings.is_empty();
                widenings.iter().for_each(|widening| self.announce(widening));
                self.widenings.extend(widenings);
            }
        }
        self.add_finished(name, finished, is_changed);
        Ok(())
    }

    fn announce(&self, widening: &Widening) {
        let Widening { table, column, width, was, .. } = widening;
        let news =
            format!("the column {column} of {table} is {width} from this file on, and {was} in earlier ones");
        if self.target.is_folder() {
            tracing::info!("{news}");
        } else {
            tracing::warn!(
                "{news}\n  A reader that takes the first file's type rounds it. For one type in all files, give a folder as OUT, or pass --cast {}.",
                column_argument(table, column, "=text")
            );
        }
    }

    fn add_finished(&mut self, name: &TableName, file: FinishedFile, is_changed: bool) {
        self.rescued_rows += file.rescued_rows;
        let new = || (OutputTable::new(name.to_string(), Vec::new()), 0);
        let (table, versions) = self.finished.entry(name.clone()).or_insert_with(new);
        table.schema_changed |= is_changed || *versions > 0;
        table.add_files(file.files.written);
        table.nulled_columns.extend(file.nulled_columns);
        *versions += 1;
    }

    /// Ends its files, which hold the changes after `base` and up to `target`.
    pub fn finish(mut self, base: Option<Lsn>, target: Lsn) -> Result<FinishedSet> {
        while let Some(name) = self.open.keys().next().cloned() {
            self.finish_file(&name)?;
        }
        let tables = self.finished.into_values().map(|(table, _)| table).collect();
        let exported =
            Exported { manifest: Manifest::new(base, target, tables), rescued_rows: self.rescued_rows };
        Ok(FinishedSet { staging: self.staging, exported, written: self.written, widenings: self.widenings })
    }
}

/// The part of a file's name that says which position its changes come after.
pub(super) fn position_mark(position: Lsn) -> String {
    format!("{:016X}", position.0)
}
