//! A request to the running sync to commit as soon as it has reached a position, and the place of other requests.

use super::{Lake, PRIVATE};
use crate::model::{Lsn, Result};

fn key() -> String {
    format!("{PRIVATE}/wanted")
}

impl Lake {
    /// Where a second sync and a follower leave their messages to each other.
    pub fn requests_folder() -> String {
        format!("{PRIVATE}/requests")
    }

    /// The position that has been requested. A request only saves time, so an unreadable one is ignored.
    pub fn wanted(&self) -> Option<Lsn> {
        String::from_utf8(self.store.get(&key()).ok()??).ok()?.parse().ok()
    }

    /// Requests a commit at a position, unless an earlier position is still awaited.
    pub fn want(&self, position: Lsn) -> Result<()> {
        match self.wanted() {
            Some(earlier) if self.state.position() < earlier && earlier <= position => Ok(()),
            _ => self.store.put(&key(), position.to_string().as_bytes()),
        }
    }

    /// Removes the request once the lake has reached its position.
    pub fn clear_wanted(&self) -> Result<()> {
        match self.wanted() {
            Some(position) if position <= self.state.position() => self.store.remove(&key()),
            _ => Ok(()),
        }
    }
}
