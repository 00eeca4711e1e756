//! Goes on after a crash, a restore, or a gap in the source's changes.
//!
//! - `journal`: commits what an earlier follower has shown to readers.
//! - `continuity`: whether the slot can give exactly what follows the lake and its journal.
//! - `recheck`: whether a slot that is behind them tells the same history again.
//! - `gap`: takes the lake across a gap, if the user allows that.

mod continuity;
mod gap;
mod journal;
mod recheck;

pub(super) use continuity::{Continuity, LakeAccess};
pub(super) use gap::{GapRefused, Remedies, cross_gap, gap_error, permit_crossing};
pub(super) use journal::commit_marked_journal;
