//! Whether a server can give exactly what follows a lake and its journal.

use super::recheck::{Stretch, has_same_history};
use crate::journal::Recovered;
use crate::lake::{Confirm, Lake, StateDir};
use crate::model::{Error, ErrorKind, Lsn, Result, Stop};
use crate::postgres::{self, Connection, FeedSettings, Publication, ServerIdentity, Slot, Transport};
use crate::source::server::other_database;
use crate::sync::connections::Connections;

/// Whether the lake's files can be read. If not, only the journal can be compared with the slot.
#[derive(Clone, Copy)]
pub enum LakeAccess {
    Readable,
    Unreachable,
}

/// The lake's side of the comparison.
pub struct Continuity<'a> {
    pub lake: &'a Lake,
    pub state_dir: &'a StateDir,
    pub transport: Transport,
    pub access: LakeAccess,
}

/// Where the journal ends, and why the slot cannot go on from there if it cannot.
pub struct Examined {
    pub journal: Recovered,
    pub gap: Option<String>,
}

impl Continuity<'_> {
    /// The slot must have been claimed. A standby that may yet take over is an outage, and no gap.
    pub fn examine(&self, connections: &mut Connections, stop: &Stop) -> Result<Examined> {
        let journal = self.state_dir.journal.recover(self.lake.state.position(), stop)?;
        let gap = match &mut connections.replication {
            Some(replication) => self.find_gap(&journal, connections.slot.as_ref(), replication, stop)?,
            None => None,
        };
        if let Some(damage) = journal.damage.as_ref().filter(|_| gap.is_none()) {
            tracing::warn!("{damage}; the slot still has those changes, so nothing is lost");
        }
        Ok(Examined { journal, gap })
    }

    fn find_gap(
        &self,
        journal: &Recovered,
        slot: Option<&Slot>,
        replication: &mut Connection,
        stop: &Stop,
    ) -> Result<Option<String>> {
        let metadata = &self.lake.state.metadata;
        let name = metadata.subscription.slot()?;
        // Again, since a run that we waited for may have gone past the first answer.
        let system = ServerIdentity::identify(replication)?;
        if let Some(why) = self.why_standby_is_not_ready(&system, slot, journal.end) {
            let message = format!("{} is a standby that {why}", replication.endpoint());
            return Err(
                Error::new(ErrorKind::Connection, message).hint("Give the primary too, or promote this one.")
            );
        }
        if let Some(other) = other_database(self.lake, &system) {
            return Ok(Some(format!("it was synced from {other}")));
        }
        let shared_until =
            system.shares(replication, journal.timeline.unwrap_or(0).max(metadata.timeline))?;
        // A promotion may have cut off only WAL that changed none of our tables, which the recheck will show.
        // A standby changes its timeline under a running stream, and has had all that its own slot gave.
        let will_be_rechecked = |shared_until: Lsn| {
            system.flushed >= journal.end
                && slot.is_some_and(|slot| slot.confirmed <= shared_until || metadata.standby)
        };
        let has_had_position =
            shared_until.is_some_and(|until| journal.end <= until || will_be_rechecked(until));
        Ok(Some(match slot {
            _ if metadata.detached => "it has been detached from its source".to_owned(),
            _ if !has_had_position => format!(
                "the server (at {}, timeline {}) never had its position: it has been restored, or promoted while behind",
                system.flushed, system.timeline
            ),
            None if system.timeline > metadata.timeline => {
                format!(
                    "its slot {name} is missing: the server has been promoted or restored, and had no copy of it"
                )
            }
            None => format!("its slot {name} is missing: {}", postgres::why_slot_is_missing(replication)),
            Some(slot) if slot.plugin != Some(metadata.subscription.plugin) => {
                format!("its slot {name} has been replaced by another kind of slot")
            }
            Some(Slot { invalidation: Some(why), .. }) => format!("its slot {name} is lost: {why}"),
            // The server would start at the slot's position, and not say so.
            Some(slot) if slot.confirmed > journal.end => {
                format!(
                    "its slot {name} is ahead of it, at {}: {}",
                    slot.confirmed,
                    self.why_slot_is_ahead(journal)
                )
            }
            Some(slot) => return self.recheck(slot, journal.end, replication, stop),
        }))
    }

    fn why_standby_is_not_ready(
        &self,
        system: &ServerIdentity,
        slot: Option<&Slot>,
        end: Lsn,
    ) -> Option<&'static str> {
        match slot {
            _ if !system.standby => None,
            Some(slot) if slot.mirrored => Some("only keeps a copy of the slot"),
            Some(slot) if slot.invalidation.is_none() && system.flushed < end => {
                Some("has yet to reach the lake's position")
            }
            None if !self.lake.state.metadata.standby => Some("does not have the slot"),
            _ => None,
        }
    }

    fn why_slot_is_ahead(&self, journal: &Recovered) -> String {
        match (self.lake.state.metadata.journal, &journal.damage) {
            (Some(Confirm::Journal), Some(damage)) => {
                format!("it was confirmed from the journal, and {damage}")
            }
            (Some(Confirm::Journal), None) => {
                format!("it was confirmed from {}, which has been lost or cut short", self.state_dir.journal)
            }
            _ => "the lake is an older copy, or something else has read the slot".to_owned(),
        }
    }

    fn recheck(
        &self,
        slot: &Slot,
        end: Lsn,
        replication: &mut Connection,
        stop: &Stop,
    ) -> Result<Option<String>> {
        let subscription = &self.lake.state.metadata.subscription;
        for name in subscription.publications() {
            if Publication::read(replication, &name)?.is_none() {
                return Ok(Some(format!("its publication {name} has been dropped or renamed")));
            }
        }
        let settings = FeedSettings {
            endpoint: replication.endpoint().clone(),
            subscription: subscription.clone(),
            binary: false,
            transport: self.transport,
            scratch: self.state_dir.path.clone(),
            stop: stop.clone(),
        };
        let stored_after = match self.access {
            LakeAccess::Readable => self.lake.horizon.moment.lsn,
            LakeAccess::Unreachable => self.lake.state.position(),
        };
        let from = slot.confirmed.max(stored_after);
        let stretch = Stretch { confirmed: slot.confirmed, from, end };
        if from == end || has_same_history(self.lake, &self.state_dir.journal, settings, stretch)? {
            return Ok(None);
        }
        Ok(Some(format!(
            "the server has other transactions after {from} than the lake: it has been restored, or promoted while behind"
        )))
    }
}
