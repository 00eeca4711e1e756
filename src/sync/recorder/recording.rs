//! Starts and ends the recorder's threads.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;
use std::thread::JoinHandle;

use super::shared::Recorder;
use super::{appender, flusher, heartbeat};
use crate::journal::{Journal, Recovered};
use crate::lake::{LakeMetadata, StateDir};
use crate::model::{Error, ErrorKind, Result, Stop};
use crate::monitor::Monitor;
use crate::postgres::Feed;
use crate::sync::connections::Connections;
use crate::sync::request::SyncRequest;

/// What it takes to go on with a lake's journal.
pub struct RecordingSetup<'a> {
    pub request: &'a SyncRequest,
    pub monitor: &'a Monitor,
    pub connections: &'a Connections,
    pub metadata: &'a LakeMetadata,
    pub state_dir: &'a StateDir,
    pub recovered: &'a Recovered,
    /// The version of the lake's log.
    pub version: u64,
    /// A failure requests it, since the engine may be waiting for the same server.
    pub stop: &'a Stop,
}

/// The threads of a [`Recorder`]. Dropping it ends them.
pub struct Recording {
    pub recorder: Arc<Recorder>,
    threads: Vec<JoinHandle<()>>,
}

impl Recording {
    /// Nothing is read before the recorder has a column filter.
    pub fn start(setup: RecordingSetup<'_>) -> Result<Self> {
        let RecordingSetup { request, monitor, connections, metadata, state_dir, recovered, version, stop } =
            setup;
        let timeline = connections.system.timeline;
        let journal =
            Journal::resume(&state_dir.journal, recovered, version, timeline, request.journal.fsync)?;
        let feed_settings = connections.feed_settings(metadata, request.transport, state_dir, stop);
        let confirmed = connections.confirmed();
        let feed = Feed::start(feed_settings.clone(), recovered.end, confirmed)?;
        let recorder =
            Recorder::new(journal, Arc::clone(&feed.handle), request.journal, recovered.end, confirmed, stop);

        let mut recording = Self { recorder: Arc::new(recorder), threads: Vec::new() };
        let monitor = monitor.clone();
        let interval = request.interval;
        recording.spawn("appender", move |recorder| appender::run(recorder, feed))?;
        recording.spawn("heartbeat", move |recorder| {
            heartbeat::run(recorder, &feed_settings, &monitor, interval)
        })?;
        recording.spawn("flusher", flusher::run)?;
        Ok(recording)
    }

    fn spawn(
        &mut self,
        name: &str,
        work: impl FnOnce(&Recorder) -> Result<()> + Send + 'static,
    ) -> Result<()> {
        let recorder = Arc::clone(&self.recorder);
        let run = move || {
            let outcome = catch_unwind(AssertUnwindSafe(|| work(&recorder)));
            match outcome.unwrap_or_else(|_| Err(Error::refused("a thread of the sync has panicked"))) {
                Err(error) if error.kind() != ErrorKind::Interrupted => recorder.fail(error),
                _ => {}
            }
        };
        self.threads.push(std::thread::Builder::new().name(name.into()).spawn(run)?);
        Ok(())
    }

    /// Returns once the slot has been confirmed and released.
    pub fn end(&mut self) {
        self.recorder.end_threads();
        self.threads.drain(..).for_each(|thread| drop(thread.join()));
    }
}

impl Drop for Recording {
    fn drop(&mut self) {
        self.end();
    }
}
