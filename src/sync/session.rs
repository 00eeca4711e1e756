//! What a sync has open from one connection to its loss.

use super::connections::Connections;
use super::snapshot::SlotSnapshot;
use crate::journal::Recovered;
use crate::lake::{StateDir, Writer};
use crate::schema::Watermark;

/// A database and the lake that it feeds, both open and known to belong together.
pub(super) struct Session {
    pub connections: Connections,
    pub writer: Writer,
    pub state_dir: StateDir,
    /// What the journal had when the session began.
    pub journal: Recovered,
    /// Why there is a gap, which the user has allowed the session to go across.
    pub gap: Option<String>,
}

/// Where a session's stream begins.
pub(super) struct StartPoint {
    pub from: Watermark,
    /// The snapshot at that position, if the slot has just been made for a new lake.
    pub slot_snapshot: Option<SlotSnapshot>,
}
