//! Changes straight from a slot, with no lake.
//!
//! A run must first `attach` to the slot, which it makes if need be. Each relation that the server describes gets its
//! `routes` entry, by which `decode` turns its changes into batches. `receipts` move the slot for what the consumer
//! has acknowledged, and leave a `note` of where no changes lie.
//!
//! A slot has a `memory`, with its tables as they were last `known`. The `watch` holds each new catalog snapshot against them:
//! `unsent` says what may have changed without sending rows, a `probe` whether there were any, and then `gaps` stop
//! the stream, until the consumer has made a `recopy`. The memory also has what was `written`, and a slot that has
//! `forgotten` it must be told its exclusions again.

mod attach;
mod decode;
mod forgotten;
mod gaps;
mod known;
mod memory;
mod note;
mod probe;
mod receipts;
mod recopy;
mod routes;
mod unsent;
mod watch;
mod written;

use std::path::PathBuf;
use std::sync::Arc;
use std::time::{Duration, Instant};

pub use receipts::Acknowledgements;
pub use written::WrittenSchemas;

use self::attach::Attached;
use self::decode::{Decoder, Range, Step};
use self::routes::Routes;
use super::changes::{Batcher, DeltaEvent, DeltaSender, with_decimals};
use super::server::SubscriptionChoices;
use crate::journal::{Frame, records};
use crate::model::{Control, Error, ErrorKind, Lsn, Phase, Result, Stop};
use crate::output::{OutputGap, Target};
use crate::postgres::{self, Endpoint, Feed, InvisibleTransactions, Plugin, Transport};
use crate::store::Store;
use crate::supervisor::{Backoff, is_passing};
use crate::types::ColumnOptions;

/// How often a follower looks at the catalog, and at where the server stands.
const LOOK_EVERY: Duration = Duration::from_secs(1);

pub struct SlotRequest {
    pub endpoint: Endpoint,
    /// It must name the slot.
    pub choices: SubscriptionChoices,
    pub column_options: ColumnOptions,
    /// Numerics without a usable precision come as decimals, not as strings.
    pub decimals: bool,
    pub from: Option<Lsn>,
    pub to: Option<Lsn>,
    pub follow: bool,
    /// The consumer has made up for the gaps that end up to here.
    pub accept_gap: Option<Lsn>,
    pub folder: Option<SlotFolder>,
    /// No slot is made for more tables than this can hold.
    pub target: Option<Target>,
    /// Where a slot is remembered that has no publication of its own, or one that this role does not own.
    pub state_dir: Option<PathBuf>,
    pub transport: Transport,
}

/// The folder that a slot's changes are written into.
#[derive(Clone)]
pub struct SlotFolder {
    pub store: Store,
    /// The system identifier of the server whose changes it has already.
    pub system: Option<String>,
    /// Those were written by a run that kept a memory of the slot.
    pub had_memory: bool,
}

/// Ends at `to`, or unless it follows, with what had committed when it began. The slot is free again by then.
/// At a gap it gives all changes up to the gap's end, and then fails. It also fails at its end if it has left a table out.
pub fn stream_slot(
    request: &SlotRequest,
    receipts: &Acknowledgements,
    control: &Control,
    send: DeltaSender<'_>,
) -> Result<()> {
    let stop = &control.stop;
    let mut attached = Attached::open(request, stop)?;
    let from = receipts.begin(&mut attached, request)?;
    let goal = goal(&mut attached, request, from, stop)?;
    let column_options =
        &ColumnOptions { rules: attached.subscription.columns.clone(), ..request.column_options.clone() };
    receipts.note_left_out(&attached.left_out);
    let tables = Routes::new(&mut attached, column_options, receipts, true).selected()?;
    // One without a schema stands in for a pattern that no longer matches.
    for table in tables.iter().filter(|table| !table.name.schema.is_empty()) {
        attached.written.table(table);
    }
    attached.store()?;
    receipts.note_written(attached.written.clone());
    let converting = with_decimals(column_options, send);
    let send: DeltaSender<'_> = if request.decimals { &converting } else { send };
    // A window must be known here before the consumer can acknowledge it.
    let send = |event: DeltaEvent| {
        if let DeltaEvent::Batch(piece) = &event {
            receipts.note_piece(piece);
        }
        send(event)
    };
    let (batcher, phase) =
        (Batcher::start(tables, from, &send)?, control.progress.begin("reading changes", 0));
    let mut run = Run { request, column_options, receipts, batcher, position: from, goal, phase, stop };
    let (mut attached, mut pause, mut told) = (Ok(attached), Backoff::default(), String::new());
    loop {
        let before = run.position;
        match attached.and_then(|mut attached| run.session(&mut attached)) {
            Ok(gaps) => {
                // Whatever has been acknowledged too late for the feed is made up for with this last piece.
                receipts.release();
                run.batcher.end_window(run.position)?;
                let error = gaps::gap_error(&gaps).or_else(|| watch::incomplete(&receipts.left_out()));
                receipts.note_gaps(gaps);
                return error.map_or(Ok(()), Err);
            }
            Err(error) if request.follow && is_outage(&error) => {
                if run.position > before {
                    (pause, told) = Default::default();
                }
                if told != error.message() {
                    told = error.message().to_owned();
                    tracing::warn!("{told}; reconnecting");
                }
                pause.take(stop)?;
            }
            Err(error) => return Err(error),
        }
        attached = receipts.reattach(run.position, stop);
    }
}

fn is_outage(error: &Error) -> bool {
    error.kind() != ErrorKind::Io && is_passing(error, true)
}

fn goal(attached: &mut Attached, request: &SlotRequest, from: Lsn, stop: &Stop) -> Result<Option<Lsn>> {
    if let Some(to) = request.to.filter(|&to| to < from) {
        return Err(Error::usage(format!("--to ({to}) is earlier than where the changes start ({from})"))
            .hint("Choose a later position, or leave --to out."));
    }
    let now = postgres::barrier(&mut attached.connection, Lsn::default(), stop)?.lsn;
    let ahead = [("--from", request.from), ("--to", request.to.filter(|_| !request.follow))];
    match ahead.into_iter().find_map(|(option, lsn)| Some((option, lsn.filter(|&lsn| lsn > now)?))) {
        Some((option, lsn)) => {
            Err(Error::refused(format!("{option} ({lsn}) is past the end of the server's WAL, {now}"))
                .hint("Check that the position is this server's."))
        }
        None => Ok(request.to.or((!request.follow).then_some(now.max(from)))),
    }
}

struct Run<'a> {
    request: &'a SlotRequest,
    /// With the rules that the slot remembers.
    column_options: &'a ColumnOptions,
    receipts: &'a Acknowledgements,
    batcher: Batcher<'a>,
    /// Every transaction up to here has gone to the batcher.
    position: Lsn,
    goal: Option<Lsn>,
    phase: Arc<Phase>,
    stop: &'a Stop,
}

impl Run<'_> {
    /// Gives the gaps that it has reached.
    fn session(&mut self, attached: &mut Attached) -> Result<Vec<OutputGap>> {
        let mut binary = attached.subscription.plugin == Plugin::Pgoutput
            && !attached.catalog_snapshot.candidates.iter().any(|table| table.source.needs_text());
        loop {
            // Only where the slot stands is sure to lie between two commit records.
            let confirmed = attached.slot_position()?;
            let settings = attached.feed_settings(self.request.transport, binary, self.stop);
            let mut feed = Feed::start(settings, confirmed, confirmed)?;
            feed.orders.allow_reports(!postgres::would_wait_for_us(&mut attached.connection)?);
            let recent_xid = InvisibleTransactions::read(&mut attached.connection)?.from;
            let routes = Routes::new(attached, self.column_options, self.receipts, binary);
            let range = Range { confirmed, from: self.position, goal: self.goal, to: self.request.to };
            let mut decoder = Decoder::new(routes, range, recent_xid, self.stop);
            self.receipts.plug(&feed.orders);
            let ended = self.read(&mut feed, &mut decoder).and_then(|step| {
                // A follower that ends at `to` may not have seen the catalog since.
                if matches!(step, Step::End) && self.request.follow && decoder.routes.gaps_end().is_none() {
                    self.look_around(&mut decoder)?;
                }
                Ok(step)
            });
            let acknowledged = self.receipts.unplug();
            let closed = feed.close();
            if closed.is_ok() && (ended.is_ok() || self.stop.requested()) {
                self.receipts.confirmed(acknowledged);
            }
            // What has been decoded is whole, whatever has become of the connection.
            if ended.as_ref().err().is_none_or(is_outage) {
                decoder.flush(&mut self.batcher)?;
                self.position = decoder.position;
                // The next decoder takes all before its start to be with the consumer, or in a window.
                if !(self.batcher.is_empty() || matches!(ended, Ok(Step::End))) {
                    self.batcher.end_window(self.position)?;
                }
            }
            match ended? {
                Step::NeedsText => binary = false,
                _ => return closed.map(|()| attached.gaps_reached(self.position)),
            }
        }
    }

    /// Gives the end of the server's WAL.
    fn look_around(&self, decoder: &mut Decoder<'_>) -> Result<Lsn> {
        let flushed = decoder.routes.look_around()?;
        self.receipts.store_written(decoder.routes.attached)?;
        self.receipts.note_left_out(decoder.routes.left_out());
        Ok(flushed)
    }

    fn read(&mut self, feed: &mut Feed, decoder: &mut Decoder<'_>) -> Result<Step> {
        let follows = self.request.follow;
        if follows {
            feed.orders.follow();
        }
        let began_at = self.look_around(decoder)?;
        let mut looked = Instant::now();
        let mut is_idle = false;
        while decoder.goal().is_none_or(|goal| decoder.read < goal) {
            self.stop.check()?;
            if let Some(goal) = decoder.goal().filter(|_| !follows) {
                feed.orders.read_to(goal);
            }
            if follows && !decoder.is_inside_transaction() && looked.elapsed() > LOOK_EVERY {
                feed.orders.read_to(self.look_around(decoder)?);
                looked = Instant::now();
            }
            let frame = feed.next(Duration::from_millis(if is_idle { 100 } else { 0 }))?;
            is_idle = frame.is_none();
            match frame {
                Some(Frame::Part(block)) => {
                    for message in records(&block) {
                        match decoder.accept(message?, &mut self.batcher)? {
                            Step::More => {}
                            end => return Ok(end),
                        }
                    }
                    self.phase.advance(0, std::mem::take(&mut decoder.rows));
                }
                Some(Frame::Commit(_, position)) => decoder.pass(position),
                Some(_) => decoder.void(),
                None if follows => {
                    decoder.flush(&mut self.batcher)?;
                    // A first piece with no rows says that there is no backlog.
                    if !self.batcher.is_empty() || decoder.read >= began_at {
                        self.batcher.pause(decoder.position)?;
                    }
                }
                None => {}
            }
            if let Some(resumed) = decoder.take_resumed() {
                self.receipts.note_start(resumed);
            }
        }
        Ok(Step::End)
    }
}
