//! Distinguishes the true end of the WAL in segment files from a hole or damage.
//!
//! A segment is created at its full size and then recycled, so at its end the WAL simply stops making sense.
//! Damage differs in that the WAL goes on behind it.

use std::ops::ControlFlow;

use super::page::{self, PageHeader};
use super::record::{Checksum, claimed_length};
use super::{Decoder, Record, Scanned, WalFolder, WalSource, scan};
use crate::model::{Error, Lsn, Result, Stop};

pub fn confirm_end(folder: &mut WalFolder, scanned: &Scanned) -> Result<()> {
    folder.refresh()?;
    let continuation = match later_record(folder, scanned)? {
        None => later_page(folder, scanned)?,
        found => found,
    };
    let promised = folder.known_to_pass().filter(|&passed| passed >= scanned.end);
    let at = scanned.flaw.as_ref().map_or(scanned.position, |flaw| flaw.at);
    let is_cut_short = scanned.flaw.is_none() && folder.file(at).is_ok_and(|file| !file.is_partial());
    if continuation.is_none() && promised.is_none() && !is_cut_short {
        return match check_last_segments(folder, at) {
            Err(error) if !has_grown(folder, scanned)? => {
                Err(error.hint(format!("The records before it are whole, up to {}.", scanned.end)))
            }
            _ => Ok(()),
        };
    }
    if has_grown(folder, scanned)? {
        return Ok(());
    }
    let error = match (folder.file(at).map(|file| &file.path), scanned.flaw.clone()) {
        (Err(path), _) => Error::malformed(format!("{} is missing, with the WAL from {at}", path.display())),
        (Ok(path), Some(flaw)) => Error::from(flaw).context(path.display()),
        (Ok(path), None) => Error::malformed(format!("{} is cut short, at {at}", path.display())),
    };
    let error = error.hint(format!("The records before it are whole, up to {}.", scanned.end));
    Err(match (continuation, promised) {
        (Some(continuation), _) => {
            error.hint(format!("This is not the end of the log, which goes on at {continuation}."))
        }
        (_, Some(passed)) => {
            error.hint(format!("This is not the end of the log: pg_control has it pass {passed}."))
        }
        _ => error,
    })
}

/// The segment where the log seems to end, and each later one, must be what a server leaves there: WAL of
/// this cluster, old or new, or zeros. Anything else may hide more of the log.
fn check_last_segments(folder: &WalFolder, end: Lsn) -> Result<()> {
    let format = folder.format();
    for start in [format.segment_start(end)].into_iter().chain(folder.segments_after(end)) {
        let Ok(file) = folder.file(start.max(end)) else { continue };
        let Some(head) = file.head(page::LONG)? else { continue };
        let is_blank = head.iter().all(|&byte| byte == 0);
        // No archiver stores a blank segment. In a copy of pg_wal one may lie well past the end.
        let is_unused =
            file.is_partial() || (head.len() == page::LONG && (file.is_in_pg_wal() || start > end));
        let flaw = match PageHeader::parse(&head).and_then(|header| header.format()) {
            _ if is_blank && is_unused => continue,
            _ if is_blank => "it is empty, or starts with zeros",
            Ok(found) if found == format => {
                file.check_compression()?;
                continue;
            }
            Ok(_) => "it is WAL of another cluster",
            Err(_) => "it is neither WAL nor compressed in a known way",
        };
        return Err(Error::malformed(flaw).context(file.cannot_read()).hint(
            "Put the segment itself in its place, decrypted if need be, or stop at an earlier point.",
        ));
    }
    Ok(())
}

/// Whether a running server has written more since the scan, which then did find the end as of its time.
fn has_grown(folder: &mut WalFolder, scanned: &Scanned) -> Result<bool> {
    folder.refresh()?;
    // The decoder must know all that the scan did, or it would get past the same flaw.
    let mut decoder = Decoder::new(folder.format(), scanned.end);
    decoder.timeline = scanned.timeline;
    let decoder = scanned.last_record.into_iter().fold(decoder, Decoder::following);
    let (again, found) = scan::run(folder, decoder, &Stop::default(), &mut |_| Ok(ControlFlow::Break(())))?;
    Ok(found || again.position > scanned.position)
}

/// Finds a page past the scan that has its own address: any in that segment, or the first of a later one.
fn later_page(folder: &mut WalFolder, scanned: &Scanned) -> Result<Option<Lsn>> {
    let format = folder.format();
    let from = scanned.position;
    let page_size = u64::from(format.page_size);
    // The scan's own page counts if it was its header that was refused.
    let refused = scanned.flaw.as_ref().map(|flaw| flaw.at).filter(|&at| format.page_start(at) == at);
    let first = refused.map_or(from.0.next_multiple_of(page_size), |page| page.0);
    let pages = (first..format.segment_end(from).0).step_by(page_size as usize).map(Lsn);
    for page in pages.chain(folder.segments_after(from)) {
        if PageHeader::parse(folder.read_at_most(page, page::LONG)?)
            .is_ok_and(|header| header.address == page)
        {
            return Ok(Some(page));
        }
    }
    Ok(None)
}

/// A sound record behind a flaw, on the page where the last good record ends or on that where the flaw
/// showed.
fn later_record(folder: &mut WalFolder, scanned: &Scanned) -> Result<Option<Lsn>> {
    let format = folder.format();
    let mut checksum = Checksum::new();
    let Some(flaw) = &scanned.flaw else { return Ok(None) };
    for from in [scanned.end, format.page_start(flaw.seen).max(scanned.end)] {
        let bytes = folder.read_at_most(from, format.page_end(from).since(from) as usize)?;
        let found = (0..bytes.len()).step_by(8).find_map(|offset| {
            let lsn = from.advance(offset as u64);
            let bytes = &bytes[offset..];
            let record = Record::new(format.version, lsn, lsn, bytes.get(..claimed_length(bytes)?)?)?;
            // What a recycled segment held before points further back.
            let is_new = (scanned.last_record.unwrap_or(scanned.end)..lsn).contains(&record.previous);
            (is_new && checksum.of(record.header, record.rest) == record.crc).then_some(lsn)
        });
        if found.is_some() {
            return Ok(found);
        }
    }
    Ok(None)
}
