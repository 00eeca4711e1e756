//! Reads a slot into the batcher, in one session after another.

use std::sync::Arc;
use std::time::{Duration, Instant};

use super::attach::Attached;
use super::decode::{Decoder, Range, Step};
use super::routes::Routes;
use super::{Acknowledgements, gaps, watch};
use crate::journal::{Frame, records};
use crate::model::{Control, Error, ErrorKind, Lsn, Phase, Point, Result, Stop};
use crate::output::{OutputGap, OutputSlot};
use crate::postgres::{self, Endpoint, Feed, InvisibleTransactions};
use crate::schema::Plugin;
use crate::source::Source;
use crate::source::changes::{
    Batcher, ChangeDestination, ChangeOptions, Decoding, StreamOrigin, StreamReport, StreamStart,
};
use crate::supervisor::{Service, Supervisor, supervise};
use crate::types::ColumnOptions;

/// How often a follower reads the catalog, and the end of the server's WAL.
const CHECK_EVERY: Duration = Duration::from_secs(1);
const IDLE_WAIT: Duration = Duration::from_millis(100);
const USE_A_LAKE: &str = "Or keep a lake with `pg_arrow sync SOURCE LAKE`, and read the changes from that.";

/// Ends at `--to`, at the end of a gap, or unless it follows, with what had committed when it began. The slot is free
/// again by the last batch.
pub fn stream(
    source: &Source,
    endpoint: Endpoint,
    options: &ChangeOptions,
    destination: &mut dyn ChangeDestination,
    control: &Control,
) -> Result<()> {
    let stop = &control.stop;
    if options.subscription.slot.is_none() {
        return Err(Error::usage("a server keeps changes only in a slot")
            .hint("Name one with --slot; it is created if need be.")
            .hint(USE_A_LAKE));
    }
    let asked_from = position(options.start())?;
    let to = position(options.end())?;
    let (mut attached, resume_point) =
        Attached::open(&endpoint, options, source.state_dir.as_deref(), destination, stop)?;
    let asked_from = resume_point.position.or(asked_from);
    let (acknowledgements, from) = Acknowledgements::begin(
        &mut attached,
        endpoint,
        asked_from,
        options,
        resume_point.goes_by_last_change,
    )?;
    let acknowledgements = Arc::new(acknowledgements);
    let now = postgres::barrier(&mut attached.connection, Lsn::default(), stop)?.lsn;
    refuse_positions(asked_from, from, to, now, options.follow)?;

    let rules = attached.subscription.columns.clone();
    let column_options = &ColumnOptions { rules, ..options.column_options.clone() };
    let report = Arc::new(StreamReport::default());
    report.set_left_out(&attached.left_out);
    let tables = Routes::new(&mut attached, column_options, &report, true).selected()?;
    // A table without a schema stands in for a pattern that no longer matches.
    for table in tables.iter().filter(|table| !table.name.schema.is_empty()) {
        attached.written.table(&table.name, &table.layout.columns);
    }
    attached.store()?;
    acknowledgements.note_written(attached.written.clone());

    let slot = OutputSlot {
        name: attached.subscription.slot()?.to_string(),
        system: attached.system.id.clone(),
        series: false,
        remembered: true,
    };
    let origin = StreamOrigin::Slot { slot, acknowledgements: Arc::clone(&acknowledgements) };
    let start = StreamStart { tables, base: Some(from), end: None, origin, report: Arc::clone(&report) };
    let phase = &control.progress.begin("reading changes", 0);
    Batcher::run(start, destination, Decoding::sequential(options.net), control, |batcher| {
        let mut reader = Reader {
            options,
            column_options,
            acknowledgements: &acknowledgements,
            report: &report,
            batcher,
            first_session: Some(attached),
            position: from,
            to,
            goal: to.or((!options.follow).then_some(now.max(from))),
            phase,
            stop,
        };
        let gaps = supervise(&mut reader, stop)?;
        // Whatever is acknowledged from here on needs a session of its own.
        acknowledgements.release();
        report.note_shortfall(gaps::gap_error(&gaps).or_else(|| watch::incomplete(&report.left_out())));
        report.add_gaps(gaps);
        Ok(reader.position)
    })
}

fn position(point: Option<Point>) -> Result<Option<Lsn>> {
    match point {
        None => Ok(None),
        Some(Point::Lsn(lsn)) => Ok(Some(lsn)),
        Some(point) => Err(Error::usage(format!("a slot knows only positions, and {point} is none"))
            .hint("Give an LSN.")
            .hint(USE_A_LAKE)),
    }
}

/// `now` is the end of the server's WAL, which only a follower can wait for `to` to pass.
fn refuse_positions(
    asked_from: Option<Lsn>,
    from: Lsn,
    to: Option<Lsn>,
    now: Lsn,
    follows: bool,
) -> Result<()> {
    if let Some(to) = to.filter(|&to| to < from) {
        return Err(Error::usage(format!("--to ({to}) is earlier than where the changes start ({from})"))
            .hint("Choose a later position, or leave --to out."));
    }
    for (option, lsn) in [("--from", asked_from), ("--to", to.filter(|_| !follows))] {
        if let Some(lsn) = lsn.filter(|&lsn| lsn > now) {
            return Err(Error::refused(format!(
                "{option} ({lsn}) is past the end of the server's WAL, {now}"
            ))
            .hint("Check that the position is this server's."));
        }
    }
    Ok(())
}

/// An I/O error is that of the output or of a temporary file, which no reconnection cures.
fn is_outage(error: &Error) -> bool {
    error.kind() != ErrorKind::Io && error.is_outage(true)
}

struct Reader<'a, 'sink> {
    options: &'a ChangeOptions,
    /// With the rules that the slot remembers.
    column_options: &'a ColumnOptions,
    acknowledgements: &'a Acknowledgements,
    report: &'a StreamReport,
    batcher: &'a mut Batcher<'sink>,
    first_session: Option<Attached>,
    /// Every transaction up to here has gone to the batcher.
    position: Lsn,
    to: Option<Lsn>,
    /// Where it ends if there is no gap.
    goal: Option<Lsn>,
    phase: &'a Phase,
    stop: &'a Stop,
}

impl Service for Reader<'_, '_> {
    /// The gaps that it has reached.
    type Output = Vec<OutputGap>;

    fn run_session(&mut self, supervisor: &mut Supervisor) -> Result<Vec<OutputGap>> {
        let start = self.position;
        let mut attached = match self.first_session.take() {
            Some(attached) => attached,
            None => self.acknowledgements.reattach(start, self.stop)?,
        };
        let ended = self.read_session(&mut attached);
        if self.position > start {
            supervisor.note_progress();
        }
        ended.map(|()| attached.gaps_reached(self.position))
    }

    fn recover(&mut self, error: Error, supervisor: &mut Supervisor) -> Result<()> {
        if self.options.follow && is_outage(&error) {
            supervisor.wait_out(&error, "reconnecting")
        } else {
            Err(error)
        }
    }
}

impl Reader<'_, '_> {
    /// Reads binary values for as long as it can, and then text.
    fn read_session(&mut self, attached: &mut Attached) -> Result<()> {
        let binary = attached.subscription.plugin == Plugin::Pgoutput
            && !attached.catalog_snapshot.candidates.iter().any(|table| table.source.needs_text());
        if matches!(self.read_feed(attached, binary)?, Step::NeedsText) {
            self.read_feed(attached, false)?;
        }
        Ok(())
    }

    fn read_feed(&mut self, attached: &mut Attached, binary: bool) -> Result<Step> {
        // Only where the slot stands is sure to lie between two commit records.
        let confirmed = attached.slot_position()?;
        let settings = attached.feed_settings(self.options.transport, binary, self.stop);
        let mut feed = Feed::start(settings, confirmed, confirmed)?;
        feed.handle.allow_reports(!postgres::would_wait_for_us(&mut attached.connection)?);
        let recent_xid = InvisibleTransactions::read(&mut attached.connection)?.from;
        let routes = Routes::new(attached, self.column_options, self.report, binary);
        let range = Range { confirmed, from: self.position, goal: self.goal, to: self.to };
        let mut decoder = Decoder::new(routes, range, recent_xid, self.stop);
        self.acknowledgements.connect_feed(&feed.handle);
        let ended = self.decode(&mut feed, &mut decoder).and_then(|step| {
            // A follower that ends at `to` may not have seen the catalog since.
            if matches!(step, Step::End) && self.options.follow && decoder.routes.gaps_end().is_none() {
                self.check_catalog(&mut decoder)?;
            }
            Ok(step)
        });
        let acknowledged = self.acknowledgements.disconnect_feed();
        let closed = feed.close();
        if closed.is_ok() && (ended.is_ok() || self.stop.requested()) {
            self.acknowledgements.note_confirmed(acknowledged);
        }
        // What has been decoded is whole, whatever has become of the connection.
        if ended.as_ref().err().is_none_or(is_outage) {
            decoder.flush(self.batcher)?;
            self.position = decoder.position;
            // The next decoder takes all before its start to be with the consumer, or in a window.
            if !(self.batcher.is_empty() || matches!(ended, Ok(Step::End))) {
                self.batcher.end_window(self.position)?;
            }
        }
        match ended? {
            Step::NeedsText => Ok(Step::NeedsText),
            step => closed.map(|()| step),
        }
    }

    /// Returns the end of the server's WAL.
    fn check_catalog(&self, decoder: &mut Decoder<'_>) -> Result<Lsn> {
        let flushed = decoder.routes.check_catalog()?;
        self.acknowledgements.store_written(decoder.routes.attached)?;
        self.report.set_left_out(&decoder.routes.attached.left_out);
        Ok(flushed)
    }

    fn decode(&mut self, feed: &mut Feed, decoder: &mut Decoder<'_>) -> Result<Step> {
        let follows = self.options.follow;
        if follows {
            feed.handle.follow();
        }
        let began_at = self.check_catalog(decoder)?;
        let mut checked = Instant::now();
        let mut is_idle = false;
        while decoder.goal().is_none_or(|goal| decoder.read < goal) {
            self.stop.check()?;
            if let Some(goal) = decoder.goal().filter(|_| !follows) {
                feed.handle.read_to(goal);
            }
            if follows && !decoder.is_inside_transaction() && checked.elapsed() > CHECK_EVERY {
                feed.handle.read_to(self.check_catalog(decoder)?);
                checked = Instant::now();
            }
            let frame = feed.next(if is_idle { IDLE_WAIT } else { Duration::ZERO })?;
            is_idle = frame.is_none();
            match frame {
                Some(Frame::Part(block)) => {
                    for message in records(&block) {
                        match decoder.accept(message?, self.batcher)? {
                            Step::More => {}
                            end => return Ok(end),
                        }
                    }
                    self.phase.advance(0, std::mem::take(&mut decoder.rows));
                }
                Some(Frame::Commit(_, position)) => decoder.pass(position),
                Some(_) => decoder.discard_transaction(),
                None if follows => {
                    decoder.flush(self.batcher)?;
                    // A first batch with no rows says that there is no backlog.
                    if !self.batcher.is_empty() || decoder.read >= began_at {
                        self.batcher.pause(decoder.position)?;
                    }
                    self.batcher.tick()?;
                }
                None => {}
            }
            if let Some(resumed) = decoder.take_resumed() {
                self.acknowledgements.note_start(resumed);
            }
        }
        Ok(Step::End)
    }
}
