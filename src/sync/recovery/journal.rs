//! Commits what an earlier follower has left in the journal.

use crate::apply::Replay;
use crate::lake::PendingCommit;
use crate::model::{Result, Stop};
use crate::schema::Watermark;
use crate::sync::session::Session;

/// Commits the journal up to its last mark, since readers may have seen that. Returns whether there was a commit.
pub fn commit_marked_journal(session: &mut Session, stop: &Stop) -> Result<bool> {
    let Session { writer, state_dir, journal, .. } = session;
    let Some(mark) = journal.mark.filter(|mark| mark.version <= writer.lake.state.version()) else {
        return Ok(false);
    };
    let Some(mut replay) = Replay::new(writer, &state_dir.journal, &state_dir.path, stop)? else {
        return Ok(false);
    };
    if !replay.advance(writer, mark)? {
        writer.pending_commits.iter_mut().try_for_each(PendingCommit::roll_back)?;
        return Ok(false);
    }
    writer.metadata.timeline = journal.timeline.unwrap_or(0).max(writer.metadata.timeline);
    let time = mark.time.max(writer.lake.state.reached().unwrap_or_default().time);
    writer.commit(Some(Watermark { lsn: mark.position, time }), &replay.applier.transactions)?;
    Ok(true)
}
