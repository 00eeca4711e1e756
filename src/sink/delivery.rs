//! Joins a source's changes to the sink that OUT calls for, and moves a slot for what has become durable.

use std::sync::Arc;
use std::time::Duration;

use super::files::FileSink;
use super::pipe::{PipeAcknowledger, PipeSink};
use super::series::{SeriesFolder, SeriesSink};
use super::windows::OutputSink;
use crate::model::{Control, Error, ErrorKind, Result, Stop, TableName};
use crate::output::{Format, Target};
use crate::sink::Exported;
use crate::source::Source;
use crate::source::changes::{ChangeDestination, ChangeOptions, ChangeSink, ResumePoint, StreamStart};
use crate::source::slot::Acknowledgements;

/// How long a stop waits for output that has begun.
const PATIENCE: Duration = Duration::from_secs(3);

/// Writes the changes to `target`. A follower ends well when it is stopped, and gives `None` if it had not yet begun its output.
pub fn deliver_changes(
    source: &Source,
    options: &ChangeOptions,
    target: &Target,
    control: &Control,
) -> Result<Option<Exported>> {
    let mut delivery = Delivery::new(options, target, &control.stop)?;
    let ended = source.changes(options, &mut delivery, control);
    let Delivery { sink, acknowledgements, .. } = delivery;
    let ended = match ended {
        Err(error) if options.follow && error.kind() == ErrorKind::Interrupted => Ok(()),
        other => other,
    };
    let Some(sink) = sink else { return ended.map(|()| None) };
    let exported = sink.finish(ended);
    // What is durable is confirmed even after a signal.
    let settled =
        acknowledgements.map_or(Ok(()), |acknowledgements| acknowledgements.settle(&Stop::default()));
    exported.and_then(|exported| settled.map(|()| Some(exported)))
}

struct Delivery<'a> {
    options: &'a ChangeOptions,
    target: &'a Target,
    stop: &'a Stop,
    /// Once the source has asked where to resume, if files are only added to OUT.
    folder: Option<SeriesFolder>,
    acknowledger: Option<PipeAcknowledger>,
    is_from_slot: bool,
    is_resumed: bool,
    sink: Option<Box<dyn OutputSink>>,
    acknowledgements: Option<Arc<Acknowledgements>>,
}

impl<'a> Delivery<'a> {
    fn new(options: &'a ChangeOptions, target: &'a Target, stop: &'a Stop) -> Result<Self> {
        let is_stream = target.style.pipe && target.style.format != Format::Parquet;
        if options.follow && !target.is_folder() && !is_stream {
            return Err(Error::usage(
                "--follow writes to a pipe or adds files to a folder, and this is one file",
            )
            .hint("Give a folder as OUT, or - with --format arrow, jsonl or csv."));
        }
        let is_from_slot = options.subscription.slot.is_some();
        if !is_from_slot {
            target.refuse_replacing_slot_changes()?;
        }
        let acknowledger =
            (is_from_slot && target.style.pipe).then(|| PipeAcknowledger::new(options, target));
        Ok(Self {
            options,
            target,
            stop,
            folder: None,
            acknowledger: acknowledger.transpose()?,
            is_from_slot,
            is_resumed: options.from.is_some(),
            sink: None,
            acknowledgements: None,
        })
    }

    fn is_series(&self) -> bool {
        self.target.is_series() || (self.target.is_folder() && (self.options.follow || self.is_from_slot))
    }

    fn refuse_overwrite(&self) -> Result<()> {
        if !self.is_from_slot || self.options.overwrite || !self.target.is_file_with_rows()? {
            return Ok(());
        }
        Err(Error::refused(format!("{} exists, and may hold changes that the slot cannot give again", self.target))
            .hint("Once they have been taken, remove the file or pass --overwrite. Or give a folder as OUT, to which each run adds."))
    }

    fn open_sink(&mut self, start: StreamStart) -> Result<Box<dyn OutputSink>> {
        let Self { options, target, stop, .. } = *self;
        let is_one_known_table = start.end.is_some() && start.tables.len() == 1;
        Ok(if let Some(folder) = self.folder.take() {
            // The last files are written after a signal.
            Box::new(SeriesSink::open(folder, start, target, options, &stop.delayed(PATIENCE))?)
        } else if target.style.pipe && !is_one_known_table {
            let acknowledger = self.acknowledger.take();
            acknowledger
                .iter()
                .for_each(|acknowledger| acknowledger.begin(&start, self.is_resumed, options.follow));
            Box::new(PipeSink::open(start, target, options, acknowledger, &stop.delayed(PATIENCE))?)
        } else {
            Box::new(FileSink::open(start, target, stop)?)
        })
    }
}

impl ChangeDestination for Delivery<'_> {
    fn resume_point(&mut self) -> Result<ResumePoint> {
        self.refuse_overwrite()?;
        let mut point = ResumePoint::default();
        if self.is_series() {
            point =
                self.folder.insert(SeriesFolder::open(self.target, self.options, self.stop)?).resume_point();
        } else if let Some(acknowledger) = &self.acknowledger {
            point.position = acknowledger.kept_position()?.filter(|_| self.options.from.is_none());
        }
        self.is_resumed |= point.position.is_some();
        Ok(ResumePoint { goes_by_last_change: true, ..point })
    }

    /// JSON Lines can say each row's table, so a pipe of those holds any number.
    fn check_room(&self, tables: &[&TableName]) -> Result<()> {
        let Target { style, .. } = self.target;
        match self.target.check_room(tables) {
            Err(_) if style.pipe && style.format == Format::Jsonl => Ok(()),
            Err(error) if style.pipe => Err(error.hint(format!(
                "Or pass --format jsonl, whose rows name their table; those of {} cannot.",
                style.format.extension()
            ))),
            other => other,
        }
    }

    fn can_start_again(&self) -> bool {
        self.target.is_staged_locally() && !self.is_series()
    }

    fn open(&mut self, start: StreamStart) -> Result<&mut dyn ChangeSink> {
        self.sink = None;
        self.acknowledgements = start.origin.acknowledgements().cloned();
        self.check_room(&start.tables.iter().map(|table| &table.name).collect::<Vec<_>>())?;
        if self.options.follow {
            self.target.wait_out_outages();
        }
        let sink = self.open_sink(start)?;
        Ok(self.sink.insert(sink).as_mut())
    }
}
