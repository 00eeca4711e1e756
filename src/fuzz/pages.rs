//! Fuzzes heap pages. An input is a sample, a version, a WAL record, and a page without its free space.
//!
//! The page is checked as in a cluster without checksums, the record is redone on it, and its tuples are decoded.

use super::samples::{SAMPLES, Sample, decode};
use super::server::Server;
use super::wal::{version_byte, with_record};
use super::with_length;
use crate::model::{Cursor, Result};
use crate::physical::internals::page::{self, PAGE, Page};
use crate::physical::{HeapAction, Record};

/// Where a page's header has `pd_lower` and `pd_upper`, which bound its free space.
const LOWER: usize = 12;
const UPPER: usize = 14;
/// A page can claim two thousand tuples, which would slow the run and show nothing more.
const DECODED_TUPLES: usize = 8;

pub fn parse(input: &[u8]) -> Result<()> {
    let mut input = Cursor::new(input);
    let [sample, version] = input.array()?;
    let record = input.value()?.unwrap_or_default();
    let mut page = expand(input.rest());
    page::check(&page, None)?;
    // A record that does not fit may still have changed the page.
    let _ = with_record(version, record, |record| redo(record, &mut page));
    let sample = Sample::chosen_by(sample);
    for item in (1..=page::items(&page)).take(DECODED_TUPLES) {
        if let Some(tuple) = page::tuple(&page, item)? {
            let _ = decode(sample.column(), |rows| sample.push_tuple(tuple, rows));
        }
    }
    Ok(())
}

fn redo(record: &Record<'_>, page: &mut Page) -> Result<()> {
    let body = record.body()?;
    let action = HeapAction::parse(record, body.main)?;
    let is_alone = body.blocks().count() == 1;
    body.blocks().try_for_each(|block| action.redo(record.xid, &block, is_alone, page))
}

/// Puts the header and the line pointers at the start of a page, and the tuples at its end.
fn expand(bytes: &[u8]) -> Box<Page> {
    let mut page = page::empty();
    if (UPPER..=PAGE).contains(&bytes.len()) {
        let (head, tail) = bytes.split_at(page::short(bytes, LOWER).min(bytes.len()));
        page[..head.len()].copy_from_slice(head);
        page[PAGE - tail.len()..].copy_from_slice(tail);
    }
    page
}

pub fn seeds() -> Result<Vec<Vec<u8>>> {
    let mut server = Server::with_samples()?;
    let version = version_byte(server.major_version());
    let changes_tuples = |record: &Record<'_>| {
        let action = record.body().and_then(|body| HeapAction::parse(record, body.main));
        record.length() < 500 && action.is_ok_and(|action| !matches!(action, HeapAction::Other))
    };
    let records = server.records(changes_tuples)?;
    let mut seeds = Vec::new();
    for (number, record) in
        (0..SAMPLES.len()).cycle().zip(records.iter().cycle()).take(records.len().max(SAMPLES.len()))
    {
        let page = server.page(number)?;
        let head = &page[..page::short(&page, LOWER)];
        let tail = &page[page::short(&page, UPPER)..];
        seeds.push([&[number as u8, version], &with_length(record)[..], head, tail].concat());
    }
    Ok(seeds)
}
