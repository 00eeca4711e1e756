//! Fuzzes the decoder of WAL, and the parsers of its records.
//!
//! An input is a version, a size of pieces, a place and a mask for damage, and a record's contents. The record gets a
//! right checksum and is written twice, across pages and a segment's end. That WAL is fed to the decoder in pieces.

use super::server::Server;
use crate::model::{Cursor, Lsn, Result};
use crate::physical::{Decoder, HeapAction, Record, WalFormat};

/// The smallest that PostgreSQL allows, so that short inputs cross pages.
const PAGE_BYTES: u32 = 1 << 10;
const SEGMENT_BYTES: u32 = 1 << 20;
/// The last page of a segment.
const START: Lsn = Lsn((SEGMENT_BYTES - PAGE_BYTES) as u64);
const OLDEST_VERSION: u32 = 14;
const VERSIONS: u32 = 5;

pub fn parse(input: &[u8]) -> Result<()> {
    let mut input = Cursor::new(input);
    let format = format_chosen_by(input.u8()?)?;
    let piece_bytes = usize::from(input.u8()?).pow(2).max(1);
    let damaged_byte = usize::from(input.u16()?);
    let damage = input.u8()?;
    let contents = input.rest();

    let mut wal = Record::forge(&format, Lsn(0), START, contents);
    wal.extend(Record::forge(&format, format.next_record(START), START.advance(wal.len() as u64), contents));
    if let Some(byte) = wal.get_mut(damaged_byte) {
        *byte ^= damage;
    }
    let mut decoder = Decoder::new(format, START);
    wal.chunks(piece_bytes).try_for_each(|piece| {
        decoder.feed(piece, |record| {
            assert!(damage != 0 || record.contents() == contents, "the record is the one that was written");
            parse_record(record)
        })
    })
}

fn parse_record(record: &Record<'_>) -> Result<()> {
    let _names = (record.kind().manager(), record.kind().name(record.version));
    record.event()?;
    let body = record.body()?;
    HeapAction::parse(record, body.main)?;
    body.blocks().filter_map(|block| block.image).try_for_each(|image| image.page().map(drop))
}

/// Hands `each` the record with these contents, as the decoder gives it.
pub fn with_record(version: u8, contents: &[u8], each: impl FnMut(&Record<'_>) -> Result<()>) -> Result<()> {
    let format = format_chosen_by(version)?;
    Decoder::new(format, START).feed(&Record::forge(&format, Lsn(0), START, contents), each)
}

/// The byte that chooses a major version.
pub fn version_byte(major: u32) -> u8 {
    (major - OLDEST_VERSION) as u8
}

fn format_chosen_by(version: u8) -> Result<WalFormat> {
    WalFormat::new(OLDEST_VERSION + u32::from(version) % VERSIONS, 7, SEGMENT_BYTES, PAGE_BYTES)
}

pub fn seeds() -> Result<Vec<Vec<u8>>> {
    let mut server = Server::with_samples()?;
    let undamaged = [version_byte(server.major_version()), u8::MAX, 0, 0, 0];
    Ok(server.records(|_| true)?.iter().map(|record| [&undamaged, &record[..]].concat()).collect())
}
