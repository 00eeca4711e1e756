//! The server's WAL as one stream of bytes, across its timelines.

use std::time::{Duration, Instant};

use super::STREAM_NAME;
use crate::model::{Error, ErrorKind, Lsn, Result, Stop};
use crate::physical::History;
use crate::postgres::{Endpoint, WalMessage, WalSender, WalStream};
use crate::schema::SlotName;

const REPORT_EVERY: Duration = Duration::from_secs(1);
/// Each report asks for an answer.
const SILENCE: Duration = Duration::from_secs(30);

/// Receives WAL from the slot, and reconnects at each switch of timeline.
pub(super) struct WalReceiver {
    endpoint: Endpoint,
    slot: SlotName,
    pub history: History,
    /// With the position at which its timeline is left.
    stream: Option<(WalStream, Option<Lsn>)>,
    /// Where the next bytes belong.
    pub position: Lsn,
    confirmed: Lsn,
    /// How long it has waited in vain.
    silence: Duration,
    stop: Stop,
}

/// When a segment goes while it is being read, the server's code for that is whatever `errno` last had.
pub(super) fn is_removed(error: &Error) -> bool {
    error.sqlstate() == Some("58P01") || error.message().contains("has already been removed")
}

fn as_gap(error: Error) -> Error {
    match is_removed(&error) {
        true => error
            .without_hints()
            .context("the server no longer has the WAL that follows")
            .with_kind(ErrorKind::Gap),
        false => error,
    }
}

impl WalReceiver {
    /// Starts the stream, which keeps every other session from the slot.
    pub fn open(
        endpoint: &Endpoint,
        slot: &SlotName,
        history: &History,
        from: Lsn,
        stop: &Stop,
    ) -> Result<Self> {
        let endpoint = endpoint.clone();
        let slot = slot.clone();
        let history = history.clone();
        let stop = stop.clone();
        let mut receiver = Self {
            endpoint,
            slot,
            history,
            stream: None,
            position: from,
            confirmed: Lsn(0),
            silence: Duration::ZERO,
            stop,
        };
        receiver.start().map(|()| receiver)
    }

    fn start(&mut self) -> Result<()> {
        self.stream.take().map_or(Ok(()), |(stream, _)| stream.finish())?;
        let mut sender = WalSender::connect(&self.endpoint, STREAM_NAME, &self.stop)?;
        // A standby's sender of PostgreSQL 14 learns its timeline only by being asked for it.
        sender.identify()?;
        let timeline = self.history.timeline_at(self.position);
        let mut stream = sender.stream(&self.slot, timeline, self.position).map_err(as_gap)?;
        stream.confirm(self.confirmed)?;
        stream.report(true)?;
        self.stream = Some((stream, self.history.end_of(timeline)));
        Ok(())
    }

    pub fn receive(&mut self, wait: Duration) -> Result<Option<WalMessage<'_>>> {
        if self.stream.as_ref().is_none_or(|(_, end)| end.is_some_and(|end| end <= self.position)) {
            self.start()?;
        }
        let Some((stream, end)) = &mut self.stream else { return Ok(None) };
        if stream.since_report() >= REPORT_EVERY {
            stream.report(true)?;
        }
        let since = Instant::now();
        let Some(mut sent) = stream.receive(wait).map_err(as_gap)? else {
            // A process that was paused has not been waiting.
            self.silence += since.elapsed().min(wait);
            let silent = || {
                Error::new(
                    ErrorKind::Connection,
                    format!("{} has been silent for {SILENCE:?}", self.endpoint),
                )
            };
            return if self.silence > SILENCE { Err(silent()) } else { Ok(None) };
        };
        if !sent.wal.is_empty() && sent.start != self.position {
            let message =
                format!("the server sent WAL from {}, where {} was next", sent.start, self.position);
            return Err(Error::new(ErrorKind::Connection, message));
        }
        let left = end.map_or(u64::MAX, |end| end.since(self.position));
        sent.wal = &sent.wal[..left.min(sent.wal.len() as u64) as usize];
        sent.start = self.position;
        self.position = self.position.advance(sent.wal.len() as u64);
        self.silence = Duration::ZERO;
        Ok(Some(sent))
    }

    /// Lets the server recycle WAL. `committed` must be in the archive's log, or a crash would lose WAL.
    pub fn confirm(&mut self, committed: Lsn) -> Result<()> {
        self.confirmed = committed;
        self.stream.as_mut().map_or(Ok(()), |(stream, _)| stream.confirm(committed))
    }

    pub fn finish(self) -> Result<()> {
        self.stream.map_or(Ok(()), |(stream, _)| stream.finish())
    }
}
