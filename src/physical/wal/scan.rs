//! Reads the records of a source, from a position to its end.

use std::ops::ControlFlow;

use super::decoder::{FeedEnd, Flaw};
use super::page::PageHeader;
use super::{Decoder, Record, WalFormat};
use crate::model::{Lsn, Result, Stop};

/// The WAL of one timeline's history, with the timelines joined where each forked.
pub trait WalSource {
    fn format(&self) -> WalFormat;

    /// Some bytes that start at `at`, or none if the source has nothing there.
    fn read(&mut self, at: Lsn) -> Result<&[u8]>;

    /// Fails unless the WAL truly ends where a scan could not go on. A source that holds only what a server
    /// has sent must have no flaw anywhere.
    fn confirm_end(&mut self, scanned: &Scanned) -> Result<()> {
        scanned.flaw.clone().map_or(Ok(()), |flaw| Err(flaw.into()))
    }
}

/// Where a scan has stopped, and why.
#[derive(Clone, Debug)]
pub struct Scanned {
    /// Where the last whole record ends.
    pub end: Lsn,
    /// Where that record starts.
    pub last_record: Option<Lsn>,
    /// A record that is not whole follows.
    pub is_torn: bool,
    /// The first byte that was not consumed.
    pub(super) position: Lsn,
    /// The greatest timeline on a page so far.
    pub(super) timeline: u32,
    pub(super) flaw: Option<Flaw>,
}

/// Passes each record from `start` on to `each`, until that breaks. `start` is where a record starts or ends,
/// or where a page starts.
pub fn scan(
    source: &mut dyn WalSource,
    start: Lsn,
    stop: &Stop,
    mut each: impl FnMut(&Record<'_>) -> Result<ControlFlow<()>>,
) -> Result<Scanned> {
    let decoder = Decoder::new(source.format(), start);
    let (scanned, was_asked) = run(source, decoder, stop, &mut each)?;
    if !was_asked {
        source.confirm_end(&scanned)?;
    }
    Ok(scanned)
}

/// Where to start a scan that is to reach `lsn`: at its page, or at its segment if that page has not been
/// written, as in the padding after a switch.
pub fn entry_before(source: &mut dyn WalSource, lsn: Lsn) -> Result<Lsn> {
    let format = source.format();
    let page = format.page_start(lsn);
    let is_written = PageHeader::parse(source.read(page)?).is_ok_and(|header| header.address == page);
    // The log may end just there, which only the page before can show.
    Ok(if is_written { page } else { format.segment_start(page.previous()) })
}

/// Scans as far as it can. Also returns whether `each` has stopped it.
pub(super) fn run(
    source: &mut dyn WalSource,
    mut decoder: Decoder,
    stop: &Stop,
    each: &mut impl FnMut(&Record<'_>) -> Result<ControlFlow<()>>,
) -> Result<(Scanned, bool)> {
    let (flaw, was_asked) = loop {
        stop.check()?;
        let bytes = source.read(decoder.position())?;
        let taken = decoder.consume(bytes, each);
        decoder.skip_padding();
        match taken {
            Ok(()) if bytes.is_empty() => break (None, false),
            Ok(()) => {}
            Err(FeedEnd::Asked) => break (None, true),
            Err(FeedEnd::Flaw(flaw)) => break (Some(*flaw), false),
            Err(FeedEnd::Failed(error)) => return Err(error),
        }
    };
    let is_torn = flaw.as_ref().map_or(decoder.is_inside_record(), |flaw| flaw.is_torn);
    let end = decoder.boundary();
    let last_record = decoder.last_record();
    let position = decoder.position();
    Ok((Scanned { end, last_record, is_torn, position, timeline: decoder.timeline, flaw }, was_asked))
}
