//! Keeps the journal filling while the lake is out of reach.

use std::sync::Arc;

use super::connections::Session;
use super::service::{PATIENCE, Service};
use crate::lake::{Lake, StateDir};
use crate::model::{Error, ErrorKind, Result};
use crate::monitor::Activity;

impl Service<'_> {
    /// Returns when the lake is back. Until then the journal takes what comes.
    pub(super) fn outlast(&mut self, outage: &Error) -> Result<()> {
        let mut told = String::new();
        loop {
            let failure = match &self.bridge {
                Some((recording, _)) => recording.live.failure(),
                None => self.rejoin().err(),
            };
            if let Some(failure) = failure {
                self.bridge = None;
                // What a gap means is decided with the lake at hand.
                if failure.kind() != ErrorKind::Gap && !self.passes(&failure) {
                    return Err(failure);
                }
                if std::mem::replace(&mut told, failure.message().to_owned()) != told {
                    tracing::warn!("the journal cannot be filled for now: {told}");
                }
            }
            self.bridge.iter().for_each(|(recording, _)| recording.live.state.lock().hungry = false);
            self.rest(Activity::LakeUnreachable, outage)?;
            if self.known.as_ref().is_none_or(Lake::is_writable) {
                self.bridge = None;
                return Ok(());
            }
        }
    }

    /// Begins a session that fills the journal without the lake.
    fn rejoin(&mut self) -> Result<()> {
        let (Some(lake), Some(policy)) = (&self.known, &self.policy) else { return Ok(()) };
        let (metadata, stop) = (&lake.state.metadata, &self.control.stop);
        let state_dir = StateDir::of(&lake.store, metadata, None);
        if metadata.journal != Some(self.request.journal.confirm) || !state_dir.journal.path().exists() {
            return Ok(());
        }
        let mut session = Session::connect(&self.endpoint, Some(metadata), stop)?;
        session.slot = metadata.subscription.slot.claim(&mut session.connection, stop)?;
        let (recovered, gap) = session.examine(lake, &state_dir, (self.request.transport, false), stop)?;
        gap.map_or(Ok(()), |gap| Err(Error::new(ErrorKind::Gap, gap)))?;
        session.replication = None;
        let recording = self.record(
            &session,
            metadata,
            (&state_dir, &recovered),
            lake.state.version(),
            &stop.delayed(PATIENCE),
        )?;
        recording.live.checkpoint(lake.state.position());
        recording.live.set_policy(Arc::clone(policy));
        self.calm.clone().into_iter().for_each(|(digest, version)| recording.live.becalm(digest, version));
        self.bridge = Some((recording, session));
        Ok(())
    }
}
