//! Whether a server can give exactly what follows a lake and its journal.

use super::recheck::same_history;
use crate::journal::Recovered;
use crate::lake::{Confirm, Lake, StateDir};
use crate::model::{Error, ErrorKind, Lsn, Result, Stop};
use crate::postgres::{self, Connection, FeedSettings, Publication, Slot, System, Transport};
use crate::source::server::other_database;

pub struct Continuity<'a> {
    pub lake: &'a Lake,
    pub state_dir: &'a StateDir,
    pub journal: &'a Recovered,
    pub slot: Option<&'a Slot>,
    pub transport: Transport,
    /// Without the lake's files, only the journal can be compared with the slot.
    pub is_lake_at_hand: bool,
}

impl Continuity<'_> {
    /// Why there is a gap, if there is one. A standby that may yet take over is an error that passes.
    pub fn gap(&self, replication: &mut Connection, stop: &Stop) -> Result<Option<String>> {
        let (metadata, end) = (&self.lake.state.metadata, self.journal.end);
        let name = &metadata.subscription.slot;
        // Again, since a run that we waited for may have gone past the first answer.
        let system = System::identify(replication)?;
        let waits = |why: &str| {
            let message = format!("{} is a standby that {why}", replication.endpoint());
            Err(Error::new(ErrorKind::Connection, message).hint("Give the primary too, or promote this one."))
        };
        match self.slot.filter(|_| system.standby) {
            Some(slot) if slot.mirrored => return waits("only keeps a copy of the slot"),
            Some(slot) if slot.invalidation.is_none() && system.flushed < end => {
                return waits("has yet to reach the lake's position");
            }
            None if system.standby && !metadata.standby => return waits("does not have the slot"),
            _ => {}
        }
        if let Some(stranger) = other_database(self.lake, &system) {
            return Ok(Some(format!("it was synced from {stranger}")));
        }
        let shared = system.shares(replication, self.journal.timeline.unwrap_or(0).max(metadata.timeline))?;
        // A promotion may have cut off only WAL that changed none of our tables, which the recheck will show.
        // A standby changes its timeline under a running stream, and has had all that its own slot gave.
        let rechecked = |shared: Lsn| {
            system.flushed >= end
                && self.slot.is_some_and(|slot| slot.confirmed <= shared || metadata.standby)
        };
        Ok(Some(match self.slot {
            _ if metadata.detached => "it has been detached from its source".to_owned(),
            _ if !shared.is_some_and(|shared| end <= shared || rechecked(shared)) => format!(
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
            Some(slot) if slot.confirmed > end => self.overtaken(slot),
            Some(slot) => return self.recheck(slot, replication, stop),
        }))
    }

    fn overtaken(&self, slot: &Slot) -> String {
        let metadata = &self.lake.state.metadata;
        let cause = match (metadata.journal, &self.journal.damage) {
            (Some(Confirm::Journal), Some(damage)) => {
                format!("it was confirmed from the journal, and {damage}")
            }
            (Some(Confirm::Journal), None) => {
                format!("it was confirmed from {}, which has been lost or cut short", self.state_dir.journal)
            }
            _ => "the lake is an older copy, or something else has read the slot".to_owned(),
        };
        format!("its slot {} is ahead of it, at {}: {cause}", metadata.subscription.slot, slot.confirmed)
    }

    fn recheck(&self, slot: &Slot, replication: &mut Connection, stop: &Stop) -> Result<Option<String>> {
        let subscription = &self.lake.state.metadata.subscription;
        for name in subscription.publications() {
            if Publication::read(replication, &name, false)?.is_none() {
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
        let listed =
            if self.is_lake_at_hand { self.lake.horizon.moment.lsn } else { self.lake.state.position() };
        let from = slot.confirmed.max(listed);
        let positions = [slot.confirmed, from, self.journal.end];
        let same = from == self.journal.end
            || same_history(self.lake, &self.state_dir.journal, settings, positions)?;
        Ok((!same).then(|| format!("the server has other transactions after {from} than the lake: it has been restored, or promoted while behind")))
    }
}
