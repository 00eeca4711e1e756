//! Turns bytes of WAL, cut anywhere, into records whose position and checksum have been checked.

use std::ops::ControlFlow;

use super::page::{self, PageHeader};
use super::record::{self, Checksum, claimed_length};
use super::{Record, RecordKind, WalFormat};
use crate::model::{Error, Lsn, Result};

/// What is kept of the buffer after a long record.
const KEPT_CAPACITY: usize = 1 << 20;

/// Why some bytes do not continue the WAL. In a segment file, that may only mean that the WAL has ended.
#[derive(Clone, Debug)]
pub struct Flaw {
    /// The page or the record that is wrong.
    pub at: Lsn,
    /// How far the bytes had been consumed when the flaw showed.
    pub(super) seen: Lsn,
    /// A record was begun, and is not whole.
    pub(super) is_torn: bool,
    cause: String,
}

impl From<Flaw> for Error {
    fn from(flaw: Flaw) -> Self {
        Error::malformed(format!("the WAL is damaged at {}: {}", flaw.at, flaw.cause))
    }
}

/// Why the decoder has stopped before the end of its bytes.
pub(super) enum FeedEnd {
    Asked,
    Flaw(Box<Flaw>),
    Failed(Error),
}

/// An incremental parser of WAL.
#[derive(Clone)]
pub struct Decoder {
    format: WalFormat,
    position: Lsn,
    boundary: Lsn,
    last_record: Option<Lsn>,
    /// Nothing has been read yet, so the first page may start inside a record.
    may_start_mid_record: bool,
    /// The greatest timeline on a page so far.
    pub(super) timeline: u32,
    page_header: [u8; page::LONG],
    /// A record of which only a part has come, and where it starts.
    part: Vec<u8>,
    part_lsn: Lsn,
    /// What is left, without padding, of a record that began before the start.
    skipping: usize,
    /// A switch record's start and end, while its padding is still to come.
    switch: Option<(Lsn, Lsn)>,
    checksum: Checksum,
}

impl Decoder {
    /// A decoder for the WAL from `start`, which is where a record starts or ends, or where a page starts.
    pub fn new(format: WalFormat, start: Lsn) -> Self {
        Self {
            format,
            position: start,
            boundary: start,
            last_record: None,
            may_start_mid_record: format.page_start(start) == start,
            timeline: 0,
            page_header: [0; page::LONG],
            part: Vec::new(),
            part_lsn: start,
            skipping: 0,
            switch: None,
            checksum: Checksum::new(),
        }
    }

    /// Requires the first record to follow the one that starts at `last_record`.
    pub fn following(self, last_record: Lsn) -> Self {
        Self { last_record: Some(last_record), may_start_mid_record: false, ..self }
    }

    /// Where the next bytes belong.
    pub fn position(&self) -> Lsn {
        self.position
    }

    /// Where a new decoder can take over: the end of the last record that has come with all its padding.
    pub fn boundary(&self) -> Lsn {
        self.boundary
    }

    /// The start of the record that ends at the boundary.
    pub fn last_record(&self) -> Option<Lsn> {
        self.last_record
    }

    /// Passes each record that the bytes complete to `each`. After an error the decoder is of no more use.
    pub fn feed(&mut self, bytes: &[u8], mut each: impl FnMut(&Record<'_>) -> Result<()>) -> Result<()> {
        match self.consume(bytes, &mut |record| each(record).map(ControlFlow::Continue)) {
            Ok(()) | Err(FeedEnd::Asked) => Ok(()),
            Err(FeedEnd::Flaw(flaw)) => Err((*flaw).into()),
            Err(FeedEnd::Failed(error)) => Err(error),
        }
    }

    /// Goes past the rest of a switched segment, which holds nothing.
    pub(super) fn skip_padding(&mut self) {
        if let Some((lsn, end)) = self.switch.take() {
            self.position = end;
            self.boundary = end;
            self.last_record = Some(lsn);
        }
    }

    pub(super) fn is_inside_record(&self) -> bool {
        !self.part.is_empty()
    }

    pub(super) fn consume(
        &mut self,
        mut bytes: &[u8],
        each: &mut impl FnMut(&Record<'_>) -> Result<ControlFlow<()>>,
    ) -> Result<(), FeedEnd> {
        if self.position.0.saturating_add(bytes.len() as u64) > u64::MAX - u64::from(self.format.segment_size)
        {
            return Err(self.flaw(self.position, "it is past the last position there is".into()));
        }
        while !bytes.is_empty() {
            let before = self.position;
            let page = self.format.page_start(self.position);
            let offset = before.since(page) as usize;
            let header = PageHeader::length(&self.format, page);
            if let Some((_, end)) = self.switch {
                self.position.0 += end.since(before).min(bytes.len() as u64);
            } else if offset < header {
                let piece = &bytes[..bytes.len().min(header - offset)];
                self.page_header[offset..][..piece.len()].copy_from_slice(piece);
                if offset + piece.len() == header {
                    self.enter_page(page, header).inspect_err(|_| self.position = page)?;
                }
                self.position.0 += piece.len() as u64;
            } else {
                self.consume_in_page(
                    &bytes[..bytes.len().min(self.format.page_size as usize - offset)],
                    each,
                )?;
            }
            bytes = &bytes[self.position.since(before) as usize..];
            if self.switch.is_some_and(|(_, end)| end == self.position) {
                self.skip_padding();
            }
        }
        Ok(())
    }

    fn enter_page(&mut self, page: Lsn, length: usize) -> Result<(), FeedEnd> {
        let header = PageHeader::parse(&self.page_header[..length]).map_err(FeedEnd::Failed)?;
        let wrong = |this: &Self, what: String| this.flaw(page, format!("the page there {what}"));
        header.check(&self.format, page).map_err(|what| wrong(self, what))?;
        if header.timeline < self.timeline {
            return Err(wrong(self, format!("is of timeline {}, after {}", header.timeline, self.timeline)));
        }
        self.timeline = header.timeline;
        if header.overwrites() {
            self.part.clear();
            self.skipping = 0;
        } else if self.may_start_mid_record {
            self.skipping = header.continues().unwrap_or(0);
        }
        self.may_start_mid_record = false;
        let left =
            claimed_length(&self.part).map_or(self.skipping, |all| all.saturating_sub(self.part.len()));
        match header.continues() {
            found if found == (left > 0).then_some(left) => Ok(()),
            found => {
                Err(wrong(self, format!("continues a record by {} bytes, not {left}", found.unwrap_or(0))))
            }
        }
    }

    /// Consumes all of `piece`, unless a switch record ends inside it.
    #[inline]
    fn consume_in_page(
        &mut self,
        mut piece: &[u8],
        each: &mut impl FnMut(&Record<'_>) -> Result<ControlFlow<()>>,
    ) -> Result<(), FeedEnd> {
        while !piece.is_empty() && self.switch.is_none() {
            let lsn = self.position;
            if self.skipping > 0 {
                let end = (lsn.0 + self.skipping as u64).next_multiple_of(8);
                let taken = piece.len().min((end - lsn.0) as usize);
                self.position.0 += taken as u64;
                // Padding that is cut short still counts as a byte to skip.
                self.skipping = self.skipping.saturating_sub(taken).max(1);
                if self.position.0 == end {
                    self.skipping = 0;
                    self.boundary = self.position;
                }
                piece = &piece[taken..];
            } else if self.part.is_empty()
                && let Some(length) = claimed_length(piece)
                && length >= record::HEADER
                && let Some((whole, rest)) = piece.split_at_checked(length.next_multiple_of(8))
            {
                self.position.0 += whole.len() as u64;
                piece = rest;
                self.emit_record(lsn, &whole[..length], each)?;
            } else if let Some(length) = self.gather_record(&mut piece)? {
                let mut whole = std::mem::take(&mut self.part);
                self.emit_record(self.part_lsn, &whole[..length], each)?;
                whole.clear();
                whole.shrink_to(KEPT_CAPACITY);
                self.part = whole;
            }
        }
        Ok(())
    }

    /// Adds to a record that comes in pieces, and gives its length once it is whole. Memory is taken only for
    /// bytes that have come, whatever length is claimed.
    fn gather_record(&mut self, piece: &mut &[u8]) -> Result<Option<usize>, FeedEnd> {
        if self.part.is_empty() {
            self.part_lsn = self.position;
        }
        let wanted = claimed_length(&self.part).map_or(4, |length| length.next_multiple_of(8));
        let (taken, rest) = piece.split_at(piece.len().min(wanted - self.part.len()));
        self.part.extend_from_slice(taken);
        self.position.0 += taken.len() as u64;
        *piece = rest;
        match claimed_length(&self.part) {
            Some(length) if !(record::HEADER..=record::LONGEST).contains(&length) => {
                if length == 0 {
                    self.part.clear();
                }
                Err(self.flaw(self.part_lsn, format!("the record there claims a length of {length}")))
            }
            length => Ok(length.filter(|length| length.next_multiple_of(8) == self.part.len())),
        }
    }

    #[inline(always)]
    fn emit_record(
        &mut self,
        lsn: Lsn,
        bytes: &[u8],
        each: &mut impl FnMut(&Record<'_>) -> Result<ControlFlow<()>>,
    ) -> Result<(), FeedEnd> {
        let record = Record::new(self.format.version, lsn, self.position, bytes);
        let Some(mut record) =
            record.filter(|record| self.checksum.of(record.header, record.rest) == record.crc)
        else {
            return Err(self.torn(lsn, "the record there has a wrong checksum".into()));
        };
        if self.last_record.map_or(record.previous >= lsn, |last| record.previous != last) {
            return Err(self.torn(lsn, format!("the record there follows one at {}", record.previous)));
        }
        if record.kind() == RecordKind::SWITCH {
            record.end = Lsn(record.end.0.next_multiple_of(self.format.segment_size.into()));
            self.switch = Some((lsn, record.end));
        } else {
            self.boundary = record.end;
            self.last_record = Some(lsn);
        }
        match each(&record) {
            Ok(ControlFlow::Continue(())) => Ok(()),
            Ok(ControlFlow::Break(())) => Err(FeedEnd::Asked),
            Err(error) => Err(FeedEnd::Failed(error)),
        }
    }

    #[cold]
    fn flaw(&self, at: Lsn, cause: String) -> FeedEnd {
        FeedEnd::Flaw(Box::new(Flaw { at, seen: self.position, is_torn: self.is_inside_record(), cause }))
    }

    #[cold]
    fn torn(&self, at: Lsn, cause: String) -> FeedEnd {
        FeedEnd::Flaw(Box::new(Flaw { at, seen: self.position, is_torn: true, cause }))
    }
}
