//! Compacts an archive: merges small ranges, trims the log, and removes the objects that no reader needs.

use std::sync::atomic::Ordering::Relaxed;

use super::expiry::{orphans, remove, trim_log, unneeded};
use super::{Action, BASES, Range, Writer, wal};
use crate::model::{ErrorKind, Result, Stop};

/// Compaction is due after so many entries, or after `INLINE_BYTES` of WAL in them.
const ENTRIES: u64 = 128;
const INLINE_BYTES: u64 = 8 << 20;
/// A range that is stored in fewer bytes is worth merging.
const SMALL_BYTES: u64 = 1 << 20;
/// The most WAL that is merged into one range.
const MERGED_BYTES: u64 = 32 << 20;

/// The runs of ranges that are worth merging. An object is included only if it would grow by half, so that
/// WAL is rewritten a few times at most.
fn groups(ranges: &[Range]) -> Vec<&[Range]> {
    let is_small = |range: &Range| range.object().is_none_or(|stored| stored.bytes < SMALL_BYTES);
    let mut groups = Vec::new();
    for mut run in ranges.chunk_by(|one, next| is_small(one) && is_small(next)) {
        let mut after: u64 = run.iter().map(Range::stored_bytes).sum();
        while let [first, rest @ ..] = run {
            after -= first.stored_bytes();
            if first.object().is_none_or(|stored| stored.bytes <= 2 * after) {
                break;
            }
            run = rest;
        }
        while let [first, ..] = run {
            let fitting = run.iter().take_while(|range| range.end.since(first.start) <= MERGED_BYTES).count();
            let group;
            (group, run) = run.split_at(fitting.max(1));
            groups.extend((group.len() > 1 || first.object().is_none()).then_some(group));
        }
    }
    groups
}

impl Writer {
    /// Whether compaction is due.
    pub fn is_compaction_due(&self) -> bool {
        let state = self.state();
        let recent = state
            .current()
            .into_iter()
            .flat_map(|current| current.ranges.iter().rev().take(ENTRIES as usize));
        let inline: u64 = recent.filter(|range| range.object().is_none()).map(Range::stored_bytes).sum();
        state.version >= self.last_compacted.load(Relaxed) + ENTRIES || inline >= INLINE_BYTES
    }

    /// Merges small ranges, removes retired objects and trims the log.
    pub fn tidy(&self, stop: &Stop) -> Result<()> {
        let state = self.state().clone();
        self.last_compacted.store(state.version, Relaxed);
        let mut damage = None;
        for generation in &state.generations {
            let number = generation.number;
            let merge =
                |group| self.commit(&[Action::Merge { generation: number, range: self.merged(group)? }]);
            for group in groups(&generation.ranges) {
                stop.check()?;
                let error = match merge(group) {
                    Err(error) if error.kind() == ErrorKind::Malformed => error,
                    other => {
                        other?;
                        continue;
                    }
                };
                // Unless the group has expired meanwhile, one of its objects is damaged. The inline ranges
                // are merged all the same, so that the log can be trimmed.
                if self
                    .state()
                    .generations
                    .iter()
                    .any(|now| now.number == number && now.start <= group[0].start)
                {
                    let inline = group.split(|range| range.object().is_some());
                    inline.filter(|run| !run.is_empty()).try_for_each(merge)?;
                    damage = Some(error);
                }
            }
        }
        self.sweep()?;
        self.move_horizon()?;
        damage.map_or(Ok(()), Err)
    }

    fn merged(&self, group: &[Range]) -> Result<Range> {
        let mut bytes =
            Vec::with_capacity(group.iter().map(Range::length).sum::<u64>().min(MERGED_BYTES) as usize);
        for range in group {
            bytes.append(&mut wal::unpack(&self.store, range, Vec::new())?);
        }
        self.pack_within(
            0,
            group[0].start,
            &bytes,
            group.iter().filter_map(|range| range.latest_commit).max(),
        )
    }

    /// Writes a horizon if one is due. A horizon lists every range, so the more there are, the less often it
    /// is.
    fn move_horizon(&self) -> Result<()> {
        let archive = self.archive.lock();
        let ranges: usize = archive.generations().iter().map(|generation| generation.ranges.len()).sum();
        if archive.state.version < archive.horizon + ENTRIES.max(ranges as u64 / 8) {
            return Ok(());
        }
        let state = archive.state.clone();
        let log = archive.log.clone();
        drop(archive);
        log.write_horizon(state.version, &state)?;
        let mut archive = self.archive.lock();
        archive.horizon = state.version;
        let pin = archive.pin.clone();
        drop(archive);
        pin.iter().for_each(|pin| pin.renew());
        trim_log(&self.store, &log, state.version).map(drop)
    }

    /// Removes the retired objects that no reader needs.
    pub fn sweep(&self) -> Result<()> {
        let retired = self.state().retired.clone();
        if retired.is_empty() {
            return Ok(());
        }
        let (version, keys) = unneeded(&self.store, &retired, u64::MAX)?;
        remove(&self.store, &keys)?;
        if keys.is_empty() { Ok(()) } else { self.commit(&[Action::Swept(version)]) }
    }

    /// Removes the bases that earlier writers did not finish, since those are large.
    pub fn sweep_bases(&self) -> Result<()> {
        let found = self.store.walk(BASES, "")?;
        let orphans = {
            let state = self.state();
            orphans(&state, found.iter(), state.epoch)
        };
        remove(&self.store, &orphans)
    }
}
