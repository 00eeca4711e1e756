//! The sink for output that is published once, when the range ends: one file, or a folder with a file for each table.

use super::file_set::{FileSet, FinishedSet};
use super::table_file::FileSettings;
use super::windows::{OutputSink, WindowTracker};
use crate::model::{Control, Result, Stop};
use crate::output::{LeftOutTable, Target};
use crate::sink::Exported;
use crate::source::changes::{ChangeBatch, ChangeSink, StreamStart, TableReader};

/// Also takes a pipe for the one table of a lake's or an archive's range, whose columns are known beforehand.
pub(super) struct FileSink {
    start: StreamStart,
    target: Target,
    files: FileSet,
    windows: WindowTracker,
    /// Why a slot's file ends before the range does.
    cut_short: Option<LeftOutTable>,
}

impl FileSink {
    pub fn open(start: StreamStart, target: &Target, stop: &Stop) -> Result<Self> {
        let positions = start.end.map(|end| (start.base.unwrap_or_default(), end));
        let settings = FileSettings { style: target.style, positions, stop: stop.clone() };
        let written = start.origin.acknowledgements().map(|acknowledgements| acknowledgements.written());
        let mut files = FileSet::replacing(target, settings, written)?;
        // A slot's first change decides the file's columns.
        for table in start.tables.iter().filter(|_| start.end.is_some()) {
            files.file(table)?;
        }
        Ok(Self {
            windows: WindowTracker::new(&start),
            start,
            target: target.clone(),
            files,
            cut_short: None,
        })
    }
}

impl ChangeSink for FileSink {
    /// A slot's file ends between two transactions if the table's columns change.
    fn needs_windows(&self) -> bool {
        self.start.end.is_none()
    }

    fn write(&mut self, batch: ChangeBatch) -> Result<()> {
        if let Some(table) = self.files.first_table().filter(|_| self.needs_windows())
            && let Err(error) = self.windows.require_fit(table, &batch, true, &self.target)
        {
            let reason = format!(
                "its changes after {} are still in the slot, since {}; run the command again, into another file",
                self.windows.position,
                error.message()
            );
            let table = batch.table.name.to_string();
            self.cut_short = (!self.windows.is_inside_window).then_some(LeftOutTable { table, reason });
            return Err(error);
        }
        self.windows.write(batch, |batch| self.files.write(&batch.table, batch.batch))
    }

    fn write_tables(&mut self, tables: &[TableReader<'_>], control: &Control) -> Result<bool> {
        if self.needs_windows() { Ok(false) } else { self.files.write_tables(tables, control).map(|()| true) }
    }
}

impl OutputSink for FileSink {
    fn finish(self: Box<Self>, ended: Result<()>) -> Result<Exported> {
        let Self { start, mut files, windows, cut_short, .. } = *self;
        if cut_short.is_none() {
            ended?;
        }
        if let Some(table) =
            start.tables.first().filter(|_| start.end.is_none() && files.first_table().is_none())
        {
            files.file(table)?;
        }
        let FinishedSet { staging, mut exported, written, .. } =
            files.finish(start.base, windows.position)?;
        start.describe(&mut exported.manifest);
        if cut_short.is_some() {
            // The source may have read on to a gap that the file does not reach.
            exported.manifest.gaps.clear();
            exported.manifest.left_out.extend(cut_short);
        }
        staging.publish(&exported.manifest)?;
        if let Some((acknowledgements, written)) = start.origin.acknowledgements().zip(written) {
            acknowledgements.note_written(written);
            acknowledgements.acknowledge(windows.position);
        }
        Ok(exported)
    }
}
