//! Where in an archive a lake goes on.

use crate::archive::{Archive, Generation};
use crate::lake::Lake;
use crate::model::{Error, Lsn, Result};
use crate::schema::Watermark;
use crate::sync::request::OnGap;

/// The generation that a session reads, and the position from which it takes changes.
pub struct ResumePoint {
    pub generation: u32,
    pub system: String,
    pub major_version: u32,
    /// The changes after here are wanted.
    pub from: Watermark,
    /// Why those since the lake's position cannot be had.
    pub gap: Option<String>,
    /// Where the generation's last base backup ends.
    pub newest_base: Lsn,
    /// Where its WAL ends.
    pub end: Lsn,
}

impl ResumePoint {
    fn at(generation: &Generation, from: Watermark, gap: Option<String>) -> Self {
        Self {
            generation: generation.number,
            system: generation.cluster.system.clone(),
            major_version: generation.cluster.version,
            from,
            gap,
            newest_base: generation.bases.last().map(|base| base.end).unwrap_or_default(),
            end: generation.end,
        }
    }

    pub fn find(lake: Option<&Lake>, archive: &Archive, on_gap: OnGap) -> Result<Self> {
        let with_base =
            || archive.generations().iter().rev().filter(|generation| !generation.bases.is_empty());
        let newest = with_base().next().ok_or_else(|| {
            Error::refused(format!("{} has no base yet", archive.store))
                .hint("Wait for `pg_arrow archive`, or run it again.")
        })?;
        let end = Watermark { lsn: newest.end, time: newest.time };
        let Some(lake) = lake else { return Ok(Self::at(newest, end, None)) };
        let metadata = &lake.state.metadata;
        let Some(remembered) = metadata.generation else {
            return Err(Error::refused(format!(
                "{} is fed from the server {}, not from an archive",
                lake.store, metadata.server
            ))
            .hint("Give that SOURCE, or use a new folder."));
        };
        let Some(reached) = lake.state.reached() else { return Ok(Self::at(newest, end, None)) };
        // A snapshot that was taken between two records has a position at which none ends.
        let position = reached.lsn.record_boundary();
        for generation in with_base().filter(|generation| generation.cluster.system == metadata.system_id) {
            let history = generation.history()?;
            // A later generation has the same past only as far as its timeline forks from the lake's.
            let is_ours = history.timeline_at(position.previous()) == metadata.timeline
                && (generation.number == remembered || history.end_of(metadata.timeline).is_some());
            let has_more = generation.end > position || generation.number == newest.number;
            if is_ours && has_more && (generation.bases[0].end..=generation.end).contains(&position) {
                return Ok(Self::at(generation, reached, None));
            }
        }
        let reason = match &newest.reason {
            _ if newest.cluster.system != metadata.system_id => "the archive is of another server now".into(),
            Some(reason) if newest.number != remembered => {
                format!("the archive has begun generation {}: {reason}", newest.number)
            }
            _ if newest.end < position => format!("the archive ends before it, at {}", newest.end),
            _ => "the archive no longer has a base before it".to_owned(),
        };
        let error = Error::refused(format!("{} cannot be continued from {}: {reason}", lake.store, archive.store))
            .hint(format!("That is a gap: the changes after its position, {}, cannot be had. It stays whole and readable up to there.", reached.lsn));
        match on_gap {
            _ if end.lsn <= reached.lsn => Err(error
                .hint("Positions in a lake never go back. Check the archive, or sync into a new folder.")),
            OnGap::Stop => Err(error.hint("With --on-gap resync it copies the tables again.")),
            OnGap::Resync => Ok(Self::at(newest, end, Some(reason))),
        }
    }
}
