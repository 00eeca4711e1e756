//! The sink for a folder that files are only added to, each named by the position that its changes come after.
//!
//! A set of files is moved in, then the manifest is moved to their end, and only then a slot. The next run starts at the
//! manifest's position and first removes any file past it, so the folder has each change once, whenever a run is killed.
//!
//! - `folder`: what the folder has already, and who may add to it.

mod folder;

use std::time::{Duration, Instant};

pub(super) use folder::SeriesFolder;

use super::file_set::{FileSet, FinishedSet};
use super::table_file::FileSettings;
use super::windows::{OutputSink, WindowTracker};
use crate::model::{Result, Stop};
use crate::output::{Manifest, OutputGap, OutputSeries, OutputTable, Target, WrittenSchemas};
use crate::sink::Exported;
use crate::source::changes::{ChangeBatch, ChangeOptions, ChangeSink, StreamOrigin, StreamStart};

/// A backlog is published whenever it has come to this much.
const SET_BYTES: usize = 512 << 20;

/// Adds a set of files whenever the interval has passed, and at the end.
pub(super) struct SeriesSink {
    folder: SeriesFolder,
    start: StreamStart,
    target: Target,
    settings: FileSettings,
    /// What the manifest says of a source that is no slot.
    series: Option<OutputSeries>,
    written: WrittenSchemas,
    /// The files that are being written, and when their first batch came.
    files: Option<(FileSet, Instant)>,
    /// The longest that a change waits for its file.
    interval: Duration,
    windows: WindowTracker,
    /// The report of this run, whose `target_lsn` is that of the folder's manifest.
    total: Exported,
}

impl SeriesSink {
    pub fn open(
        mut folder: SeriesFolder,
        mut start: StreamStart,
        target: &Target,
        options: &ChangeOptions,
        stop: &Stop,
    ) -> Result<Self> {
        let (series, written) = match &mut start.origin {
            StreamOrigin::Slot { slot, acknowledgements } => {
                slot.series = true;
                (None, acknowledgements.written())
            }
            StreamOrigin::Stored { identity } => {
                let series = continue_series(&folder, identity, options)?;
                let written = series.written.clone();
                (Some(series), written)
            }
        };
        // A table without a schema stands in for a pattern that no longer matches.
        let selected = start.tables.iter().filter(|table| !table.name.schema.is_empty());
        let tables = selected.map(|table| OutputTable::new(table.name.to_string(), Vec::new())).collect();
        let windows = WindowTracker::new(&start);
        // Staging creates a new folder, which can only then be locked.
        drop(target.stage_addition()?);
        folder.lock(stop)?;
        if series.is_some() {
            folder.require_end(folder.end())?;
        }
        folder.sweep(windows.position)?;
        let mut sink = Self {
            total: Exported {
                manifest: Manifest::new(start.base, windows.position, tables),
                rescued_rows: 0,
            },
            folder,
            start,
            target: target.clone(),
            settings: FileSettings { style: target.style, positions: None, stop: stop.clone() },
            series,
            written,
            files: None,
            interval: if options.follow { options.interval } else { Duration::MAX },
            windows,
        };
        // The first files must not appear in a folder that has no manifest to say that they may be torn.
        sink.publish(false).map(|()| sink)
    }

    fn new_files(&self) -> Result<FileSet> {
        FileSet::adding(
            &self.target,
            self.settings.clone(),
            self.total.manifest.target_lsn,
            self.written.clone(),
        )
    }

    fn has_news(&self) -> bool {
        self.windows.position > self.total.manifest.target_lsn
    }

    fn publish(&mut self, is_last: bool) -> Result<()> {
        let files = self.files.take().map_or_else(|| self.new_files(), |(files, _)| Ok(files))?;
        let base = self.total.manifest.target_lsn;
        let position = self.windows.position;
        // Until the files are in the manifest they may be lost, and then nothing later may be published.
        self.windows.is_inside_window = true;
        let FinishedSet { staging, exported: mut added, written, widenings } =
            files.finish(Some(base), position)?;
        // The server keeps two runs from one slot.
        if self.series.is_some() && position > base {
            self.folder.require_end(Some(base))?;
        }
        staging.add_files(&added.manifest)?;
        widenings.iter().try_for_each(|widening| widening.apply(&self.target, &self.settings.stop))?;
        self.written = written.unwrap_or_default();
        added.manifest.tables.iter_mut().for_each(|table| self.written.share_nulled_columns(table));
        staging.put_manifest(&self.manifest(is_last))?;
        self.windows.is_inside_window = false;
        if let Some(acknowledgements) = self.start.origin.acknowledgements() {
            acknowledgements.note_written(self.written.clone());
            acknowledgements.acknowledge(position);
        }
        add(&mut self.total, added);
        Ok(())
    }

    /// The folder's own, which lists no files.
    fn manifest(&mut self, is_last: bool) -> Manifest {
        let earlier = self.folder.earlier.as_ref();
        let base = earlier.map_or(self.start.base, |earlier| earlier.base_lsn);
        let tables =
            self.start.report.table_names().into_iter().map(|name| OutputTable::new(name, Vec::new()));
        let mut manifest = Manifest::new(base, self.windows.position, tables.collect());
        manifest.tables.iter_mut().for_each(|table| self.written.share_nulled_columns(table));
        self.start.describe(&mut manifest);
        manifest.finished = is_last && self.folder.store.is_remote();
        manifest.series = self.series.clone().map(|series| OutputSeries {
            timeline: self.start.report.timeline(),
            exclusion_matches: self
                .start
                .report
                .exclusion_matches()
                .map(|matches| serde_json::json!(matches)),
            written: self.written.clone(),
            ..series
        });
        let kept = earlier.map(|earlier| closed_gaps(earlier, &manifest.gaps)).unwrap_or_default();
        manifest.gaps.splice(..0, kept);
        manifest
    }
}

/// What the manifest is to say of a lake or an archive, which must be the one that the folder has changes of.
fn continue_series(folder: &SeriesFolder, identity: &str, options: &ChangeOptions) -> Result<OutputSeries> {
    let exclusions = folder::exclusions(options);
    match folder.earlier.as_ref().and_then(|earlier| earlier.series.clone()) {
        Some(earlier) if earlier.source != identity => {
            Err(folder.has_other(&format!("the changes of {}, and these are of {identity}", earlier.source)))
        }
        Some(earlier) => Ok(OutputSeries { exclusions, ..earlier }),
        None => Ok(OutputSeries {
            source: identity.to_owned(),
            timeline: None,
            from: options.from.map(|from| from.to_string()),
            exclusions,
            exclusion_matches: None,
            written: WrittenSchemas::default(),
        }),
    }
}

/// The folder lacks their changes for good, and whoever takes its files may be behind whoever accepts a gap.
fn closed_gaps(earlier: &Manifest, open: &[OutputGap]) -> Vec<OutputGap> {
    let is_closed =
        |old: &&OutputGap| !open.iter().any(|gap| gap.table == old.table && gap.until == old.until);
    // The further lines of a reason are the way out.
    let close = |gap: &OutputGap| OutputGap { reason: gap.reason.lines().take(1).collect(), ..gap.clone() };
    // A lake or an archive still has what lies past the folder's end, or reports the gap again.
    let is_lost = |gap: &&OutputGap| earlier.slot.is_some() || gap.until <= earlier.target_lsn;
    earlier.gaps.iter().filter(is_lost).filter(is_closed).map(close).collect()
}

fn add(total: &mut Exported, added: Exported) {
    let manifest = &mut total.manifest;
    manifest.target_lsn = added.manifest.target_lsn;
    manifest.rows += added.manifest.rows;
    total.rescued_rows += added.rescued_rows;
    for added in added.manifest.tables {
        match manifest.tables.iter_mut().find(|table| table.name == added.name) {
            Some(table) => {
                table.schema_changed |= added.schema_changed;
                table.add_files(added.files);
                table.nulled_columns.extend(added.nulled_columns);
            }
            None => manifest.tables.push(added),
        }
    }
}

impl ChangeSink for SeriesSink {
    fn write(&mut self, batch: ChangeBatch) -> Result<()> {
        let open =
            self.files.take().map_or_else(|| self.new_files().map(|files| (files, Instant::now())), Ok)?;
        let (files, _) = self.files.insert(open);
        self.windows.write(batch, |batch| files.write(&batch.table, batch.batch))?;
        self.tick()
    }

    fn tick(&mut self) -> Result<()> {
        let is_due = |(files, since): &(FileSet, Instant)| {
            since.elapsed() >= self.interval || files.bytes >= SET_BYTES
        };
        if self.windows.is_inside_window || !self.files.as_ref().is_some_and(is_due) {
            Ok(())
        } else if self.has_news() {
            self.publish(false)
        } else {
            self.files = None;
            Ok(())
        }
    }
}

impl OutputSink for SeriesSink {
    /// A window that is not whole is left to the next run, with the rest of its files.
    fn finish(mut self: Box<Self>, ended: Result<()>) -> Result<Exported> {
        if !self.windows.is_inside_window && (ended.is_ok() || self.has_news()) {
            self.publish(ended.is_ok())?;
        }
        self.start.describe(&mut self.total.manifest);
        ended.map(|()| self.total)
    }
}
