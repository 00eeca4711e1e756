//! Brings a lake up to a position: by a sync, or by way of the one that is running.

use std::time::{Duration, Instant};

use crate::lake::Lake;
use crate::model::{Control, Error, ErrorKind, Lsn, Result};
use crate::postgres::{Connection, Transport};
use crate::source::server::SubscriptionChoices;
use crate::store::Store;
use crate::sync::{SyncRequest, sync};

const POLL: Duration = Duration::from_millis(50);
/// Even with nothing to do, a sync commits more often than this. Our snapshot must not be held for ever.
const STALLED: Duration = Duration::from_secs(600);

/// `position` must be on the server's disk.
pub fn catch_up(
    mut lake: Lake,
    position: Lsn,
    connection: &mut Connection,
    control: &Control,
) -> Result<Lake> {
    let slot = lake.state.metadata.subscription.slot.clone();
    let (mut last_news, mut announced, mut can_ask) = (Instant::now(), false, true);
    while lake.state.position() < position {
        let mut outcome = Ok(());
        if slot.is_claimed(connection)? {
            if !std::mem::replace(&mut announced, true) {
                tracing::info!("waiting for the running sync to reach {position}");
            }
            if can_ask && let Err(error) = lake.want(position) {
                tracing::warn!("{}; waiting for the sync to commit in its own time", error.message());
                can_ask = false;
            }
            control.stop.sleep(POLL)?;
        } else {
            outcome = sync(&plain_sync(connection, &lake.store), control).map(drop);
        }
        if lake.is_outdated()? {
            (lake, last_news) = (Lake::open(&lake.store)?, Instant::now());
        }
        match outcome {
            // Another sync came first after all.
            Err(error) if error.sqlstate() == Some("55006") => {}
            // It left some table behind, and the others can still be compared.
            Err(error) if lake.state.position() >= position && error.kind() != ErrorKind::Interrupted => {
                tracing::warn!("{}", error.message())
            }
            other => other?,
        }
        if last_news.elapsed() > STALLED {
            return Err(Error::refused(format!(
                "the sync that holds the slot {slot} has stopped committing"
            ))
            .hint(format!("{} has stood at {} for ten minutes.", lake.store, lake.state.position()))
            .hint("See whether that sync hangs, or writes to another copy of this lake."));
        }
    }
    if announced && can_ask {
        lake.clear_wanted()?;
    }
    Ok(lake)
}

/// Everything as the lake remembers it.
fn plain_sync(connection: &Connection, store: &Store) -> SyncRequest {
    SyncRequest {
        base: None,
        source: connection.endpoint().clone(),
        lake: store.clone(),
        choices: SubscriptionChoices::default(),
        max_file_bytes: None,
        formats: Default::default(),
        partition_by: None,
        deletes: None,
        keep: None,
        batch_rows: None,
        resync: Vec::new(),
        executors: None,
        strict: false,
        follow: false,
        interval: Duration::from_secs(5),
        transport: Transport::default(),
        state_dir: None,
        journal: Default::default(),
        on_gap: Default::default(),
        reattach: false,
        listen: None,
    }
}
