//! `START_REPLICATION` on a physical slot: raw WAL comes, and positions go back.

use std::time::{Duration, Instant};

use super::{CopyBoth, WalSender};
use crate::model::{Context, Cursor, Error, Lsn, Result, Time};
use crate::schema::SlotName;

/// A running stream of physical WAL.
pub struct WalStream {
    copy: CopyBoth,
    confirmed: Lsn,
    reported: Instant,
}

/// A piece of WAL, or a keepalive.
pub struct WalMessage<'a> {
    /// Where `wal` starts.
    pub start: Lsn,
    /// Empty in a keepalive.
    pub wal: &'a [u8],
    /// The server's WAL reaches at least this far.
    pub end: Lsn,
    /// When the message was sent, on the server's clock.
    pub time: Time,
    /// The server waits for a status report, as it does before it shuts down.
    pub asks: bool,
}

impl WalSender {
    pub fn stream(self, slot: &SlotName, timeline: u32, from: Lsn) -> Result<WalStream> {
        let command = format!("START_REPLICATION SLOT \"{slot}\" PHYSICAL {from} TIMELINE {timeline}");
        let copy = self.0.copy_both(&command)?.promptly();
        Ok(WalStream { copy, confirmed: Lsn(0), reported: Instant::now() })
    }
}

fn parse(message: &[u8]) -> Result<WalMessage<'_>> {
    let mut body = Cursor::new(message);
    let tag = body.u8()?;
    let start = body.lsn()?;
    let end = if tag == b'w' { body.lsn()? } else { start };
    let time = Time::from_postgres(body.i64()?)?;
    match tag {
        b'w' => Ok(WalMessage { start, wal: body.rest(), end, time, asks: false }),
        b'k' => Ok(WalMessage { start, wal: &[], end, time, asks: body.u8()? != 0 }),
        _ => Err(Error::malformed(format!("its kind is '{}'", tag.escape_ascii()))),
    }
}

impl WalStream {
    pub fn receive(&mut self, wait: Duration) -> Result<Option<WalMessage<'_>>> {
        self.copy.receive(wait)?.map(parse).transpose().context(|| "the server sent a malformed WAL message")
    }

    /// Lets the server recycle WAL up to here, and end the commits that wait for it.
    pub fn confirm(&mut self, durable: Lsn) -> Result<()> {
        self.confirmed = durable;
        self.report(false)
    }

    /// Sends a status report. It gives the confirmed position as written, flushed and applied, since a commit
    /// may wait for any of the three. With `ask`, the server answers at once.
    pub fn report(&mut self, ask: bool) -> Result<()> {
        let position = self.confirmed.0.to_be_bytes();
        let now = Time::now().to_postgres().to_be_bytes();
        self.reported = Instant::now();
        self.copy.send(&[&b"r"[..], &position, &position, &position, &now, &[u8::from(ask)]].concat())
    }

    pub fn since_report(&self) -> Duration {
        self.reported.elapsed()
    }

    /// Ends the stream. On success the server has taken the last confirmation, and has released the slot.
    pub fn finish(self) -> Result<()> {
        self.copy.finish()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_message_that_is_cut_short_or_of_another_kind_is_an_error() {
        let keepalive = [&b"k"[..], &7u64.to_be_bytes(), &[0; 8], &[1]].concat();
        assert!(parse(&keepalive).is_ok_and(|sent| sent.asks && sent.end == Lsn(7)));
        assert!((0..keepalive.len()).all(|length| parse(&keepalive[..length]).is_err()));
        assert!(parse(&[b"x", &keepalive[1..]].concat()).is_err());
    }
}
