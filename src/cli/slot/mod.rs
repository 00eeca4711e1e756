//! `changes --slot`: writes the library's stream of deltas, and acknowledges what is durable.
//!
//! A `bundle` is what gets published at once: one file, or in a folder, one more set of a `series`.
//! A `pipe` is never durable, so its consumer has the word.

mod bundle;
mod pipe;
mod series;

use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use futures_util::TryStreamExt;

use self::bundle::{Bundle, Finished};
use self::series::Series;
use crate::api::worker::{block_on, wait};
use crate::api::{ChangeOptions, Delta, Deltas};
use crate::model::{Control, Error, ErrorKind, Point, Result, Stop, TableName};
use crate::options::{ChangesOptions, DEFAULT_INTERVAL, Interval, SlotOptions};
use crate::output::{Format, LeftOutTable, Manifest, OutputSlot, Target};
use crate::source::changes::ChangeBatch;
use crate::source::lake::changes::ChangesRequest;
use crate::source::server::SubscriptionChoices;
use crate::source::slot::Acknowledgements;
use crate::source::{Exported, Source};
use crate::store::Store;
use crate::types::ColumnOptions;

/// The stream, for a thread that blocks.
struct Supply<'a> {
    deltas: Deltas,
    receipts: Arc<Acknowledgements>,
    slot: OutputSlot,
    column_options: ColumnOptions,
    follows: bool,
    stop: &'a Stop,
}

enum Next {
    Batch(ChangeBatch),
    NotYet,
    End,
}

pub fn changes(
    args: &ChangesOptions,
    source: Source,
    request: ChangesRequest,
    target: &Target,
    control: &Control,
) -> Result<Exported> {
    check_options(args, target)?;
    let options = &args.server;
    refuse_overwrite(options, target)?;
    let acks = pipe::Acks::new(options.ack.as_deref(), target)?;
    let open_series = || {
        let slot = options.slot.as_ref().filter(|_| target.is_folder());
        slot.map(|slot| Series::open(Store::at(&args.output.out, &control.stop)?, slot)).transpose()
    };
    let mut series = open_series()?;
    let (mut supply, is_resumed) = loop {
        let resumed =
            series.as_ref().map_or_else(|| acks.resumed(), |series| series.resumed(request.from))?;
        let from = request.from.or(resumed.map(Point::Lsn));
        let request = ChangesRequest { from, ..request.clone() };
        let started = Supply::start(args, source.clone(), request, series.as_ref(), target, control);
        // The run that had the slot until now may have added to the folder.
        let latest = open_series()?;
        if latest.as_ref().map(Series::end) == series.as_ref().map(Series::end) {
            break (started?, from.is_some());
        }
        if let Ok(supply) = started {
            block_on(supply.deltas.close()).map_err(|error| error.0)?;
        }
        series = latest;
    };
    if args.follow {
        target.wait_out_outages();
    }
    let names = supply.deltas.tables.iter().map(|table| &table.name).collect::<Vec<_>>();
    let written = target.check_room(&names).and_then(|()| match series {
        Some(series) => series.write(
            &mut supply,
            target,
            if args.follow {
                options.interval.map_or(DEFAULT_INTERVAL, |Interval(time)| time)
            } else {
                Duration::MAX
            },
        ),
        None if target.style.pipe => pipe::write(&mut supply, target, &acks, is_resumed),
        // That run may also have written the file.
        None => refuse_overwrite(options, target).and_then(|()| write_file(&mut supply, target)),
    });
    let closed = block_on(supply.deltas.close()).map_err(|error| error.0);
    written.and_then(|exported| closed.map(|()| exported))
}

fn check_options(args: &ChangesOptions, target: &Target) -> Result<()> {
    let is_stream = target.style.pipe && target.style.format != Format::Parquet;
    if args.follow && !target.is_folder() && !is_stream {
        Err(Error::usage("--follow writes a stream or a series of files, and this is one file")
            .hint("Give a folder as OUT, or - with --format arrow, jsonl or csv."))
    } else {
        Ok(())
    }
}

fn refuse_overwrite(options: &SlotOptions, target: &Target) -> Result<()> {
    if options.overwrite || options.slot.is_none() || !target.is_file_with_rows()? {
        return Ok(());
    }
    Err(Error::refused(format!("{target} exists, and may hold changes that the slot cannot give again"))
        .hint("Once they have been taken, remove the file or pass --overwrite. Or give a folder as OUT, to which each run adds."))
}

fn write_file(supply: &mut Supply<'_>, target: &Target) -> Result<Exported> {
    let mut bundle = Bundle::new(target, supply.deltas.position(), supply, supply.stop)?;
    let unfinished = loop {
        match supply.next(Duration::from_secs(60))? {
            Next::Batch(piece) => match bundle.misfit(&piece) {
                None => bundle.push(piece)?,
                Some(error) if bundle.is_inside_window() => return Err(error),
                Some(error) => {
                    let reason = format!(
                        "its changes after {} are still in the slot, since {}; run the command again, into another file",
                        bundle.position,
                        error.message()
                    );
                    break Some(LeftOutTable { table: piece.table.name.to_string(), reason });
                }
            },
            Next::NotYet => {}
            Next::End => break None,
        }
    };
    let mut exported = supply.publish(bundle)?;
    supply.receipts.acknowledge(exported.manifest.target_lsn);
    exported.manifest.left_out.extend(unfinished);
    Ok(exported)
}

impl<'a> Supply<'a> {
    fn start(
        args: &ChangesOptions,
        source: Source,
        request: ChangesRequest,
        series: Option<&Series>,
        target: &Target,
        control: &'a Control,
    ) -> Result<Self> {
        let options = &args.server;
        let receipts = Arc::new(Acknowledgements::with_note());
        let column_options = request.column_options.clone();
        let change_options = ChangeOptions {
            request,
            choices: SubscriptionChoices {
                slot: options.slot.clone(),
                publication: options.publication.clone(),
                plugin: options.plugin,
                keyless: options.keyless.clone(),
                casts: args.output.columns.casts(),
                ..SubscriptionChoices::default()
            },
            follow: args.follow,
            transport: options.transport.unwrap_or_default(),
            as_of: None,
            unchecked_points: Vec::new(),
            // A file gets them in its bundle, which can see all its values first.
            decimals: target.style.pipe && target.style.format.has_decimals(),
            folder: series.map(Series::folder),
            target: Some(target.clone()),
            receipts: Arc::clone(&receipts),
        };
        let deltas = block_on(change_options.start(source, control)).map_err(|error| error.0)?;
        let name = options.slot.iter().map(ToString::to_string).collect();
        let slot =
            OutputSlot { name, system: receipts.system_id(), series: series.is_some(), remembered: true };
        let column_options = ColumnOptions { rules: receipts.column_rules(), ..column_options };
        Ok(Self { deltas, receipts, slot, column_options, follows: args.follow, stop: &control.stop })
    }

    fn selected(&self) -> impl Iterator<Item = &TableName> {
        // One without a schema stands in for a pattern that no longer matches.
        self.deltas.tables.iter().map(|table| &table.name).filter(|name| !name.schema.is_empty())
    }

    /// Has the manifest say whose changes it describes, and what they lack.
    fn describe(&self, manifest: &mut Manifest) {
        manifest.slot = Some(self.slot.clone());
        manifest.gaps = self.deltas.gaps();
        manifest.left_out = self.deltas.left_out();
        let mut descriptions = self.receipts.descriptions();
        for table in &mut manifest.tables {
            table.description = descriptions.remove(&table.name).unwrap_or_default();
        }
    }

    /// For one file or a pipe.
    fn publish(&self, bundle: Bundle<'_>) -> Result<Exported> {
        let Finished { staging, mut exported, written } = bundle.finish(&self.deltas.tables)?;
        self.describe(&mut exported.manifest);
        staging.publish(&exported.manifest)?;
        self.receipts.note_written(written);
        Ok(exported)
    }

    /// A signal is how following ends. Gaps and tables that are left out go into the manifest.
    fn next(&mut self, limit: Duration) -> Result<Next> {
        match wait(pin!(self.deltas.try_next()), limit) {
            None => Ok(Next::NotYet),
            Some(Ok(Some(Delta(piece)))) => Ok(Next::Batch(piece)),
            Some(Ok(None)) => Ok(Next::End),
            Some(Err(error)) if error.kind() == ErrorKind::Interrupted && self.follows => Ok(Next::End),
            Some(Err(error)) if error.kind() == ErrorKind::Gap && !self.deltas.gaps().is_empty() => {
                Ok(Next::End)
            }
            Some(Err(error)) if error.kind() == ErrorKind::Incomplete => Ok(Next::End),
            Some(Err(error)) => Err(error.0),
        }
    }
}
