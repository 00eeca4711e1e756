//! Gives a session a slot that goes on from the lake's position.

use super::signature::{sign_on_host, sign_on_server};
use crate::model::{Control, Result, Stop};
use crate::postgres::{self, Connection, PublicationOwner, create_own_publications};
use crate::schema::Watermark;
use crate::sync::recovery::{Remedies, cross_gap};
use crate::sync::session::{Session, StartPoint};
use crate::sync::snapshot::SlotSnapshot;

/// Makes a slot for a new lake or after a gap, and notes with the slot where its lake is.
pub fn prepare_slot(session: &mut Session, remedies: Remedies, control: &Control) -> Result<StartPoint> {
    let replication = session.connections.replication.take();
    if let Some(reason) = session.gap.take() {
        cross_gap(session, reason, remedies, control)?;
    }
    session.connections.describe_server(&mut session.writer.metadata);
    let start = match replication.filter(|_| session.writer.metadata.start.is_none()) {
        Some(replication) => create_slot(session, replication, &control.stop)?,
        None => {
            sign_on_server(&session.writer.lake, &mut session.connections.ordinary)?;
            StartPoint { from: session.writer.lake.state.reached().unwrap_or_default(), slot_snapshot: None }
        }
    };
    session.state_dir.sign(&session.writer.lake.store, &session.writer.metadata);
    sign_on_host(&session.writer.lake)?;
    Ok(start)
}

/// The tables are published first, so that the slot has their changes from its snapshot on.
fn create_slot(session: &mut Session, mut replication: Connection, stop: &Stop) -> Result<StartPoint> {
    let Session { connections, writer, journal, .. } = session;
    let connection = &mut connections.ordinary;
    let subscription = &writer.metadata.subscription;
    let slot = subscription.slot()?;
    if subscription.has_own_publications() {
        create_own_publications(connection, slot, PublicationOwner::Lake(&writer.metadata.id))?;
    }
    sign_on_server(&writer.lake, connection)?;
    postgres::publish_unlocked_tables(connection, subscription, stop)?;
    tracing::info!(
        "creating the slot {slot}, which holds WAL on the server until the next sync or `pg_arrow detach`"
    );
    postgres::log_held_wal(connection, slot)?;
    let created = slot.create(&mut replication, Some(subscription.plugin), connection)?;
    let from = Watermark { lsn: created.position, time: postgres::now(connection)?.0.time };
    connections.slot = slot.inspect(connection)?;
    writer.metadata.start = Some(from);
    journal.end = from.lsn;
    Ok(StartPoint { from, slot_snapshot: Some(SlotSnapshot { exporter: replication, created }) })
}
