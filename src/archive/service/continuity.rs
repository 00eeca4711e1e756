//! Proves that a server's WAL continues the archive's. Where it cannot, the error is a gap, and says why.

use std::time::Duration;

use super::receiver::{WalReceiver, is_removed};
use super::session::Upstream;
use crate::archive::format::{Archive, Generation, Line};
use crate::model::{Error, ErrorKind, Lsn, Result, Stop};
use crate::physical::{History, WalSource};
use crate::postgres::{self, Connection};
use crate::schema::SlotName;

/// So much of the archive's end is read again and compared, and at least its last record.
const OVERLAP: u64 = 32 << 10;

/// A stream that has been shown to continue the archive.
pub(super) struct Resumed {
    pub receiver: WalReceiver,
    /// What the receiver has already given of the WAL that is new.
    pub surplus: Vec<u8>,
    /// The generation to go on with, if the server's history leaves the archive's before its end.
    pub fork: Option<Generation>,
}

pub(super) fn gap(why: impl std::fmt::Display) -> Error {
    Error::new(ErrorKind::Gap, why)
}

/// The first position that two histories give to different timelines.
fn divergence(one: &History, other: &History) -> Option<Lsn> {
    let ends = [one, other]
        .into_iter()
        .flat_map(|history| history.timelines().filter_map(|line| history.end_of(line)));
    ends.chain([Lsn(0)]).filter(|&at| one.timeline_at(at) != other.timeline_at(at)).min()
}

pub(super) fn resume(
    source: &mut Upstream,
    archive: &Archive,
    last: &Generation,
    slot: &SlotName,
    stop: &Stop,
) -> Result<Resumed> {
    let ours = &last.cluster;
    let theirs = &source.cluster;
    if ours != theirs {
        return Err(gap(format!(
            "the server is another cluster: PostgreSQL {} with the system identifier {}, not {} with {}",
            theirs.version, theirs.system, ours.version, ours.system
        )));
    }
    let history = last.history()?;
    let identity = source.identity.clone();
    let parted = divergence(&history, &source.history).filter(|&at| at < last.end);
    let end = parted.unwrap_or(last.end);
    let may_catch_up = identity.flushed <= end && history.end_of(identity.timeline).is_some();
    if identity.standby && (identity.flushed < end || may_catch_up) {
        let message =
            format!("the standby is at {}, behind the archive, which ends at {}", identity.flushed, last.end);
        return Err(Error::new(ErrorKind::Connection, message).hint("Try again once it has caught up."));
    }
    if identity.flushed < end {
        return Err(gap(format!(
            "the server's WAL ends at {}, before the archive's at {end}, as after it was restored",
            identity.flushed
        )));
    }
    let fork = parted.map(|at| {
        let timeline = source.history.timeline_at(at);
        let reason = format!(
            "the server's timeline {timeline} leaves the archived WAL at {at}, before its end at {}",
            last.end
        );
        last.fork(at, Line::of(&source.history, at), reason)
    });
    if let Some(Generation { reason: Some(reason), .. }) = fork.as_ref().filter(|fork| fork.bases.is_empty())
    {
        return Err(gap(reason));
    }
    let is_usable = source.sender.has_slot(slot)? && !source.sender.has_lost(slot)?;
    let mut loss = (!is_usable).then(|| replace_slot(source, slot, None, stop)).transpose()?;
    let last_record = last.last_record.filter(|_| parted.is_none());
    let from = Lsn(end.0.saturating_sub(OVERLAP)).min(last_record.unwrap_or(end)).max(last.start);
    let compare = |source: &Upstream, from| {
        let mut receiver = WalReceiver::open(source.sender.endpoint(), slot, &source.history, from, stop)?;
        match compare(&mut receiver, archive, last, end) {
            Ok(surplus) => Ok((receiver, surplus)),
            Err(error) => {
                // The slot is needed again at once.
                let _ = receiver.finish();
                Err(error)
            }
        }
    };
    let mut compared = compare(source, from);
    // A slot that has been idle for too long keeps its position, and is refused only when it is used.
    if let Err(refusal) = &compared
        && refusal.sqlstate() == Some("55000")
        && refusal.message().contains(&slot.to_string())
    {
        loss = Some(replace_slot(source, slot, Some(refusal), stop)?);
        compared = compare(source, from);
    }
    // A slot keeps only the segment that it stands in. If that leaves nothing to compare, the slot is the evidence,
    // and the next record must name the archive's last.
    let kept = last.format()?.segment_start(end);
    let may_be_removed = |error: &Error| is_removed(error) || error.sqlstate() == Some("XX000");
    if compared.as_ref().is_err_and(may_be_removed) && from < kept && (loss.is_none() || kept < end) {
        compared = compare(source, kept);
    }
    let (receiver, surplus) = compared.map_err(|error| match &loss {
        Some(why) if error.kind() == ErrorKind::Gap => {
            error.context(format!("the slot {slot} was lost ({why})"))
        }
        _ => error,
    })?;
    if let Some(why) = loss {
        tracing::warn!(
            "the slot {slot} was missing or lost, and is made again; the server still had all the WAL\n  {why}"
        );
    }
    Ok(Resumed { receiver, surplus, fork })
}

/// Drops and recreates the slot, and returns why it was lost. A role that can log in to a database learns the most.
fn replace_slot(
    source: &mut Upstream,
    slot: &SlotName,
    refusal: Option<&Error>,
    stop: &Stop,
) -> Result<String> {
    let ask = |mut connection: Connection| match slot.inspect(&mut connection).ok()? {
        Some(found) => found.invalidation.map(|why| why.to_string()),
        None => Some(postgres::why_slot_is_missing(&mut connection)),
    };
    let told = source.sender.endpoint().connect(stop).ok().and_then(ask);
    let why = told.or_else(|| refusal?.hints().first().cloned());
    let was_there = source.sender.drop_slot(slot)?;
    source.sender.create_slot(slot)?;
    let usual = if was_there {
        "see max_slot_wal_keep_size"
    } else {
        "it has been dropped, or has not outlived a failover"
    };
    Ok(why.unwrap_or_else(|| usual.into()))
}

/// Compares the received WAL with the archive's up to `end`, and returns what was received beyond it.
fn compare(
    receiver: &mut WalReceiver,
    archive: &Archive,
    generation: &Generation,
    end: Lsn,
) -> Result<Vec<u8>> {
    let mut archived = archive.wal(generation)?;
    let mut surplus = Vec::new();
    while receiver.position < end {
        let Some(sent) = receiver.receive(Duration::from_millis(100))? else { continue };
        let mut at = sent.start;
        let (mut old, new) = sent.wal.split_at(sent.wal.len().min(end.since(sent.start) as usize));
        while !old.is_empty() {
            let ours = archived.read(at).map_err(|error| match error.kind() {
                ErrorKind::Malformed => gap(error.message()),
                _ => error,
            })?;
            let length = ours.len().min(old.len());
            if length == 0 || ours[..length] != old[..length] {
                return Err(gap(format!(
                    "the server's WAL before {end} is not the archive's, as after it was restored"
                )));
            }
            at = at.advance(length as u64);
            old = &old[length..];
        }
        surplus = new.to_vec();
    }
    Ok(surplus)
}
