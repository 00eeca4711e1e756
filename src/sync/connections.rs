//! A session's connections to its database.

use crate::lake::{LakeMetadata, StateDir};
use crate::model::{Lsn, Result, Stop};
use crate::postgres::{self, Connection, Endpoint, FeedSettings, ServerIdentity, Slot, Transport};

/// Connections to the lake's database, and what they have found there.
pub(super) struct Connections {
    /// Holds the claim on the slot.
    pub ordinary: Connection,
    /// Needed only until the session is under way. The feed has its own.
    pub replication: Option<Connection>,
    pub system: ServerIdentity,
    pub slot: Option<Slot>,
}

impl Connections {
    /// `metadata` is the lake's, if there is one yet.
    pub fn open(endpoint: &Endpoint, metadata: Option<&LakeMetadata>, stop: &Stop) -> Result<Self> {
        let was_primary = metadata.is_some_and(|metadata| !metadata.standby);
        let endpoint = if was_primary { endpoint.preferring_primary() } else { endpoint.clone() };
        let mut replication = postgres::replication_session(&endpoint, stop)?;
        replication.terminate_other_sessions()?;
        let system = ServerIdentity::identify(&mut replication)?;
        let ordinary = postgres::session(replication.endpoint(), stop)?;
        Ok(Self { ordinary, replication: Some(replication), system, slot: None })
    }

    /// For the next session of a run that is not to let go of its claim on the slot.
    pub fn reopen(mut self, stop: &Stop) -> Result<Self> {
        self.ordinary.set_stop(stop);
        self.replication = Some(postgres::replication_session(self.ordinary.endpoint(), stop)?);
        Ok(self)
    }

    /// Waits a moment for another run to let go of the lake's slot, and keeps all others from it.
    pub fn claim_slot(&mut self, metadata: &LakeMetadata, stop: &Stop) -> Result<()> {
        self.slot = metadata.subscription.slot()?.claim(&mut self.ordinary, stop)?;
        Ok(())
    }

    /// Where the slot stood when it was claimed or made.
    pub fn confirmed(&self) -> Lsn {
        self.slot.as_ref().map(|slot| slot.confirmed).unwrap_or_default()
    }

    /// Records this server as the lake's source.
    pub fn describe_server(&self, metadata: &mut LakeMetadata) {
        let system = &self.system;
        metadata.server = self.ordinary.endpoint().to_string();
        metadata.system_id.clone_from(&system.id);
        metadata.timeline = system.timeline;
        metadata.server_version = system.version;
        metadata.standby = system.standby;
        metadata.database.clone_from(&system.database);
        metadata.database_oid = system.database_oid;
    }

    pub fn feed_settings(
        &self,
        metadata: &LakeMetadata,
        transport: Transport,
        state_dir: &StateDir,
        stop: &Stop,
    ) -> FeedSettings {
        FeedSettings {
            endpoint: self.ordinary.endpoint().clone(),
            subscription: metadata.subscription.clone(),
            binary: true,
            transport,
            scratch: state_dir.path.clone(),
            stop: stop.clone(),
        }
    }
}
