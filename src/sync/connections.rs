//! A sync's connections to its database.

use super::recovery::Continuity;
use crate::journal::Recovered;
use crate::lake::{Lake, LakeMetadata, StateDir};
use crate::model::{Lsn, Result, Stop};
use crate::postgres::{self, Connection, Endpoint, Slot, System, Transport};

/// Connections to the lake's database, and the claim on its slot.
pub(super) struct Session {
    /// Holds the claim.
    pub connection: Connection,
    pub replication: Option<Connection>,
    pub system: System,
    pub slot: Option<Slot>,
}

impl Session {
    pub fn connect(endpoint: &Endpoint, metadata: Option<&LakeMetadata>, stop: &Stop) -> Result<Self> {
        let endpoint = match metadata.is_some_and(|metadata| !metadata.standby) {
            true => endpoint.preferring_primary(),
            false => endpoint.clone(),
        };
        let mut replication = postgres::replication_session(&endpoint, stop)?;
        replication.end_siblings()?;
        let system = System::identify(&mut replication)?;
        let connection = postgres::session(replication.endpoint(), stop)?;
        Ok(Self { connection, replication: Some(replication), system, slot: None })
    }

    /// Finds where the journal ends, and why the slot cannot go on from there if it cannot.
    pub fn examine(
        &mut self,
        lake: &Lake,
        state_dir: &StateDir,
        (transport, is_lake_at_hand): (Transport, bool),
        stop: &Stop,
    ) -> Result<(Recovered, Option<String>)> {
        let journal = state_dir.journal.recover(lake.state.position(), stop)?;
        let continuity = Continuity {
            lake,
            state_dir,
            journal: &journal,
            slot: self.slot.as_ref(),
            transport,
            is_lake_at_hand,
        };
        let gap = self
            .replication
            .as_mut()
            .map(|replication| continuity.gap(replication, stop))
            .transpose()?
            .flatten();
        if let Some(damage) = journal.damage.as_ref().filter(|_| gap.is_none()) {
            tracing::warn!("{damage}; the slot still has those changes, so nothing is lost");
        }
        Ok((journal, gap))
    }

    pub fn describe(&self, metadata: &mut LakeMetadata) {
        let System { id, timeline, database, database_oid, standby, version, .. } = self.system.clone();
        (metadata.system_id, metadata.database, metadata.database_oid) = (id, database, database_oid);
        (metadata.timeline, metadata.standby, metadata.server_version) = (timeline, standby, version);
        metadata.server = self.connection.endpoint().to_string();
    }

    pub fn confirmed(&self) -> Lsn {
        self.slot.as_ref().map(|slot| slot.confirmed).unwrap_or_default()
    }
}
