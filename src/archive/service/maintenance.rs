//! What a session does on the side: tidies, expires, and notices when commits begin to wait for it.

use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use super::session::Shared;
use super::{OTHER_NAME, STREAM_NAME};
use crate::archive::format::{Request, RequestKind};
use crate::model::{ErrorKind, Result, Stop};
use crate::postgres::Sender;

const TICK: Duration = Duration::from_millis(100);
const ASK_EVERY: Duration = Duration::from_secs(1);
const AFTER_FAILURE: Duration = Duration::from_secs(10);

/// Runs until the session stops.
pub(super) fn run(shared: &Shared<'_>) -> Result<()> {
    tolerate(shared.writer.sweep_bases())?;
    let (mut sender, mut asked, mut looked) = (None, Instant::now(), Instant::now());
    loop {
        shared.stop.sleep(TICK)?;
        if shared.request.follow && asked.elapsed() >= ASK_EVERY && !shared.synchronous.load(Relaxed) {
            // Not knowing costs only requests, where a wrong guess would hold up every commit.
            let is_synchronous = may_be_awaited(shared, &mut sender).unwrap_or(true);
            shared.synchronous.store(is_synchronous, Relaxed);
            (sender, asked) = (sender.filter(|_| !is_synchronous), Instant::now());
        }
        let looks = looked.elapsed() >= Request::period(&shared.writer.store);
        looked = if looks { Instant::now() } else { looked };
        if !tolerate(round(shared, looks, &shared.stop))? {
            shared.stop.sleep(AFTER_FAILURE)?;
        }
    }
}

fn may_be_awaited(shared: &Shared<'_>, sender: &mut Option<Sender>) -> Result<bool> {
    match sender {
        Some(sender) => sender,
        None => sender.insert(Sender::connect(&shared.endpoint, OTHER_NAME, &shared.stop)?),
    }
    .may_wait_for(STREAM_NAME)
}

/// With `expires`, it also gives up what is older than is kept, or what it has been asked to.
pub(super) fn round(shared: &Shared<'_>, expires: bool, stop: &Stop) -> Result<()> {
    let writer = &shared.writer;
    if expires {
        let since = shared.settings.keep.and_then(|keep| keep.since());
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
    if writer.is_untidy() { writer.tidy(stop) } else { Ok(()) }
}

/// Says whether it worked. The WAL must flow whatever becomes of the upkeep.
pub(super) fn tolerate(result: Result<()>) -> Result<bool> {
    match result {
        Err(error) if !matches!(error.kind(), ErrorKind::Fenced | ErrorKind::Interrupted) => {
            tracing::warn!("the archive's upkeep is put off: {}", error.message());
            Ok(false)
        }
        other => other.map(|()| true),
    }
}
