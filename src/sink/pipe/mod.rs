//! The sink for a pipe, which passes each window on as it comes.
//!
//! - `json_lines`: JSON Lines, which can hold several tables and follow changes of columns.
//! - `acknowledger`: finds out how far the consumer of a slot has got, since a pipe is never durable.

mod acknowledger;
mod json_lines;

use std::time::{Duration, Instant};

pub(super) use acknowledger::PipeAcknowledger;

use self::json_lines::JsonLines;
use super::decimals::FixedDecimals;
use super::file_set::FileSet;
use super::table_file::FileSettings;
use super::windows::{OutputSink, WindowTracker};
use crate::model::{Context, Error, Result, Stop};
use crate::output::{Format, Target};
use crate::sink::Exported;
use crate::source::changes::{ChangeBatch, ChangeOptions, ChangeSink, StreamStart};

const ACKNOWLEDGE_EVERY: Duration = Duration::from_millis(250);

/// Writes a stream whose end, tables or columns are not all known beforehand.
pub(super) struct PipeSink {
    start: StreamStart,
    target: Target,
    encoder: Encoder,
    decimals: Option<FixedDecimals>,
    windows: WindowTracker,
    has_rows: bool,
    acknowledger: Option<PipeAcknowledger>,
    /// When a follower last acknowledged. Any other run does so at its end, before which Parquet is of no use.
    acknowledged: Option<Instant>,
}

enum Encoder {
    JsonLines(JsonLines),
    /// A format that has one table, and one set of columns.
    OneTable(FileSet),
}

impl PipeSink {
    pub fn open(
        mut start: StreamStart,
        target: &Target,
        options: &ChangeOptions,
        acknowledger: Option<PipeAcknowledger>,
        stop: &Stop,
    ) -> Result<Self> {
        let mut decimals = target.style.format.has_decimals().then(FixedDecimals::default);
        decimals.iter_mut().for_each(|decimals| decimals.convert_start(&mut start));
        let encoder = if target.style.format == Format::Jsonl {
            let patterns = &options.selection.include;
            let may_grow =
                options.follow && (patterns.len() > 1 || patterns.iter().any(|one| !one.is_exact()));
            Encoder::JsonLines(JsonLines::open(target, &start, start.tables.len() > 1 || may_grow)?)
        } else {
            let base = start.base.unwrap_or_default();
            let positions = acknowledger.is_none().then_some((base, base));
            let settings = FileSettings { style: target.style, positions, stop: stop.clone() };
            // A pipe may get the same changes again, so the slot keeps no record of its columns.
            Encoder::OneTable(FileSet::replacing(target, settings, None)?)
        };
        Ok(Self {
            windows: WindowTracker::new(&start),
            start,
            target: target.clone(),
            encoder,
            decimals,
            has_rows: false,
            acknowledger,
            acknowledged: options.follow.then(Instant::now),
        })
    }

    fn require_fit(&self, batch: &ChangeBatch) -> Result<()> {
        let (written, fixed_columns) = match &self.encoder {
            Encoder::JsonLines(lines) if lines.names_tables => return Ok(()),
            Encoder::JsonLines(lines) => (lines.first_table.as_ref(), false),
            Encoder::OneTable(files) => (files.first_table(), true),
        };
        // A slot's first changes can be those of a table that has had another name since.
        let selected = self.start.tables.first().filter(|_| self.acknowledger.is_none());
        let Some(table) = written.or(selected) else { return Ok(()) };
        self.windows.require_fit(table, batch, fixed_columns && written.is_some(), &self.target)
    }
}

impl ChangeSink for PipeSink {
    fn write(&mut self, mut batch: ChangeBatch) -> Result<()> {
        if let Some(decimals) = &mut self.decimals {
            batch = decimals.convert(batch)?;
        }
        self.require_fit(&batch)?;
        let has_rows = batch.batch.num_rows() > 0;
        self.has_rows |= has_rows;
        // A slot's first change decides the columns. Any other source's header goes out at once.
        let is_from_slot = self.acknowledger.is_some();
        self.windows.write(batch, |batch| match &mut self.encoder {
            Encoder::JsonLines(lines) => {
                lines.write(batch).context(|| format!("cannot write {}", self.target))
            }
            Encoder::OneTable(files) if has_rows || !(is_from_slot || files.first_table().is_some()) => {
                files.write(&batch.table, batch.batch)?;
                files.send(&batch.table)
            }
            Encoder::OneTable(_) => Ok(()),
        })?;
        self.tick()
    }

    fn tick(&mut self) -> Result<()> {
        if let Some(acknowledger) = &self.acknowledger
            && self.acknowledged.is_some_and(|last| last.elapsed() >= ACKNOWLEDGE_EVERY)
        {
            acknowledger.acknowledge(&self.start, self.windows.position)?;
            self.acknowledged = Some(Instant::now());
        }
        Ok(())
    }
}

impl OutputSink for PipeSink {
    fn finish(self: Box<Self>, ended: Result<()>) -> Result<Exported> {
        let Self { start, target, encoder, windows, has_rows, acknowledger, .. } = *self;
        // A stream that has lost part of a window is not given its end mark.
        if windows.is_inside_window || (ended.is_err() && !has_rows) {
            return Err(ended.err().unwrap_or_else(Error::interrupted));
        }
        let finish = || {
            let mut exported = match encoder {
                Encoder::JsonLines(lines) => {
                    lines.finish(start.base, windows.position).context(|| format!("cannot write {target}"))?
                }
                Encoder::OneTable(mut files) => {
                    if let Some(table) = start.tables.first().filter(|_| files.first_table().is_none()) {
                        files.file(table)?;
                    }
                    files.finish(start.base, windows.position)?.exported
                }
            };
            start.describe(&mut exported.manifest);
            acknowledger
                .iter()
                .try_for_each(|acknowledger| acknowledger.acknowledge(&start, windows.position))?;
            Ok(exported)
        };
        let exported = finish();
        ended.and(exported)
    }
}
