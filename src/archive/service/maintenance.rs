//! The background work of a session: compacts, expires, and notices when commits begin to wait for the archive.

use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use super::session::Session;
use super::{OTHER_NAME, STREAM_NAME};
use crate::archive::format::{Request, RequestKind};
use crate::model::{ErrorKind, Result, Stop};
use crate::postgres::WalSender;

const TICK: Duration = Duration::from_millis(100);
const ASK_EVERY: Duration = Duration::from_secs(1);
const AFTER_FAILURE: Duration = Duration::from_secs(10);

/// Runs until the session stops.
pub(super) fn run(session: &Session<'_>) -> Result<()> {
    tolerate(session.writer.sweep_bases())?;
    let mut sender = None;
    let mut asked = Instant::now();
    let mut looked = Instant::now();
    loop {
        session.stop.sleep(TICK)?;
        if session.request.follow && asked.elapsed() >= ASK_EVERY && !session.synchronous.load(Relaxed) {
            // In doubt, commit promptly: that costs only requests, where the opposite would hold up every commit.
            let is_synchronous = may_be_awaited(session, &mut sender).unwrap_or(true);
            session.synchronous.store(is_synchronous, Relaxed);
            sender = sender.filter(|_| !is_synchronous);
            asked = Instant::now();
        }
        let looks = looked.elapsed() >= Request::period(&session.writer.store);
        looked = if looks { Instant::now() } else { looked };
        if !tolerate(round(session, looks, &session.stop))? {
            session.stop.sleep(AFTER_FAILURE)?;
        }
    }
}

fn may_be_awaited(session: &Session<'_>, sender: &mut Option<WalSender>) -> Result<bool> {
    match sender {
        Some(sender) => sender,
        None => sender.insert(WalSender::connect(&session.endpoint, OTHER_NAME, &session.stop)?),
    }
    .may_wait_for(STREAM_NAME)
}

/// Compacts small ranges. With `expires`, also removes what is past retention, and what `expire` has asked for.
pub(super) fn round(session: &Session<'_>, expires: bool, stop: &Stop) -> Result<()> {
    let writer = &session.writer;
    if expires {
        let since = session.settings.keep.and_then(|keep| keep.since());
        let mut actions = since.map(|since| writer.state().expiry(since)).unwrap_or_default();
        let requests = Request::waiting(&writer.store, RequestKind::Expire)?;
        for request in &requests {
            actions.extend(request.expiry()?);
        }
        if !actions.is_empty() {
            writer.commit(&actions)?;
        }
        writer.sweep()?;
    }
    if writer.is_compaction_due() { writer.tidy(stop) } else { Ok(()) }
}

/// Logs a failure, and returns whether there was none. The WAL must flow even if maintenance fails.
pub(super) fn tolerate(result: Result<()>) -> Result<bool> {
    match result {
        Err(error) if !matches!(error.kind(), ErrorKind::Fenced | ErrorKind::Interrupted) => {
            tracing::warn!("the archive's maintenance is postponed: {}", error.message());
            Ok(false)
        }
        other => other.map(|()| true),
    }
}
