//! Keeps the journal filling while the lake is out of reach.

use super::connections::Connections;
use super::recorder::{Instructions, Recording, RecordingSetup};
use super::recovery::{Continuity, LakeAccess};
use super::request::SyncRequest;
use crate::lake::{Lake, StateDir};
use crate::model::{DurableStore, Error, ErrorKind, Result, Stop};
use crate::monitor::Monitor;
use crate::postgres::Endpoint;

/// A recording without an engine.
#[derive(Default)]
pub(super) struct OutageRecorder {
    /// What the last session's recorder went by.
    pub instructions: Option<Instructions>,
    running: Option<Running>,
}

/// The recording ends before the connections, which hold the claim on the slot.
struct Running {
    recording: Recording,
    _connections: Connections,
}

/// What it takes to connect again during an outage.
pub(super) struct Reconnection<'a> {
    pub request: &'a SyncRequest,
    pub endpoint: &'a Endpoint,
    pub monitor: &'a Monitor,
    /// The lake as it was last seen.
    pub lake: &'a Lake,
    pub stop: &'a Stop,
    /// Comes a little after `stop`.
    pub deadline: &'a Stop,
}

impl OutageRecorder {
    /// Lets the recording of a session that has lost its lake go on.
    pub fn take_over(&mut self, recording: Recording, connections: Connections) {
        self.running = Some(Running { recording, _connections: connections });
    }

    pub fn end(&mut self) {
        self.running = None;
    }

    /// Starts a recording if none is running. Fails if the running one has, and then ends it.
    pub fn keep_recording(&mut self, reconnection: &Reconnection<'_>) -> Result<()> {
        let Some(Running { recording, .. }) = &self.running else { return self.reconnect(reconnection) };
        if let Some(failure) = recording.recorder.failure() {
            self.end();
            return Err(failure);
        }
        recording.recorder.enforce_limit();
        Ok(())
    }

    fn reconnect(&mut self, reconnection: &Reconnection<'_>) -> Result<()> {
        let &Reconnection { request, endpoint, monitor, lake, stop, deadline } = reconnection;
        let Some(Instructions { filter, stable }) = self.instructions.clone() else { return Ok(()) };
        let metadata = &lake.state.metadata;
        let state_dir = StateDir::of(&lake.store, metadata, None);
        if metadata.journal != Some(request.journal.confirm) || !state_dir.journal.path().exists() {
            return Ok(());
        }
        let mut connections = Connections::open(endpoint, Some(metadata), stop)?;
        connections.claim_slot(metadata, stop)?;
        let continuity = Continuity {
            lake,
            state_dir: &state_dir,
            transport: request.transport,
            access: LakeAccess::Unreachable,
        };
        let examined = continuity.examine(&mut connections, stop)?;
        if let Some(gap) = examined.gap {
            return Err(Error::new(ErrorKind::Gap, gap));
        }
        connections.replication = None;
        let recording = Recording::start(RecordingSetup {
            request,
            monitor,
            connections: &connections,
            metadata,
            state_dir: &state_dir,
            recovered: &examined.journal,
            version: lake.state.version(),
            stop: deadline,
        })?;
        recording.recorder.note_commit(lake.durable());
        recording.recorder.set_filter(filter);
        if let Some(stable) = stable {
            recording.recorder.start_marking(stable);
        }
        self.take_over(recording, connections);
        Ok(())
    }
}
