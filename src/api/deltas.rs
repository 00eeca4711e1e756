//! The stream of changes, and its items.

use std::fmt;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};

use arrow_array::RecordBatch;
use arrow_schema::SchemaRef;
use futures_util::Stream;

use super::worker::{self, Worker};
use super::{Error, Result};
use crate::model::{self, Lsn, TableName};
use crate::output::{LeftOutTable, OutputGap};
use crate::sink::ChangeEvent;
use crate::source::changes::{ChangeBatch, StreamStart};
use crate::types::rescued::Warnings;

/// Some changes of one table, in the order in which they happened.
///
/// Deltas come in groups that hold whole transactions: those after `base_lsn`, up to `target_lsn`. Save your position
/// only when [`continues`](Self::continues) is false. A group has several if it changes several tables, or if a transaction is too
/// large for one batch: over 32,768 rows or 8 MB.
///
/// A delta with no rows only moves the position.
#[derive(Clone)]
pub struct Delta(pub(crate) ChangeBatch);

impl Delta {
    /// The table that has changed.
    pub fn table(&self) -> &TableName {
        &self.0.table.name
    }

    /// The table's columns, then `_op`, `_lsn`, `_seq`, `_xid`, `_commit_time` and `_rescued`.
    ///
    /// From a slot, `_unchanged` follows: the names of the columns whose TOAST values the server has left out because
    /// the update did not touch them. They are NULL in the batch, and not in the table.
    pub fn batch(&self) -> &RecordBatch {
        &self.0.batch
    }

    /// The same, by value.
    pub fn into_batch(self) -> RecordBatch {
        self.0.batch
    }

    /// The position that its group comes after: the `target_lsn` of the group before, or 0/0 at the start of history.
    pub fn base_lsn(&self) -> Lsn {
        self.0.base
    }

    /// The position that it reaches. Unless it [`continues`](Self::continues), that is one to resume from.
    pub fn target_lsn(&self) -> Lsn {
        self.0.target
    }

    /// Whether more deltas must follow before every table is complete up to a transaction's end.
    pub fn continues(&self) -> bool {
        self.0.continues
    }
}

/// A stream of [`Delta`]s.
///
/// Only a few are read ahead of the consumer. Dropping it stops the reading, and loses nothing: a slot gives again
/// what it has not been moved past. After an error it ends.
pub struct Deltas {
    start: StreamStart,
    position: Lsn,
    has_ended: bool,
    warnings: Warnings,
    worker: Worker<ChangeEvent>,
}

impl Deltas {
    pub(super) async fn start(mut worker: Worker<ChangeEvent>) -> Result<Self> {
        loop {
            if let ChangeEvent::Start(start) = worker.receive().await.map_err(Error)? {
                let position = start.base.unwrap_or_default();
                return Ok(Self { start, position, has_ended: false, warnings: Warnings::default(), worker });
            }
        }
    }

    /// The tables that were selected when it started, each with the schema of its changes then.
    ///
    /// While following, and from a slot, a batch can have other columns, and other tables can join.
    pub fn tables(&self) -> impl Iterator<Item = (&TableName, SchemaRef)> {
        self.start.tables.iter().map(|table| (&table.name, Arc::clone(&table.layout.schema)))
    }

    /// Where to resume: every change up to here has been yielded.
    pub fn position(&self) -> Lsn {
        self.position
    }

    /// The selected tables whose changes are missing, each with the reason and the way out.
    ///
    /// If there is one, the last delta is followed by an error of the kind [`Incomplete`](crate::model::ErrorKind::Incomplete).
    pub fn left_out(&self) -> Vec<LeftOutTable> {
        self.start.report.left_out()
    }

    /// After an error of the kind [`Gap`](crate::model::ErrorKind::Gap), the stretches whose changes are missing.
    /// The last `until` is what [`accept_gap`](super::Changes::accept_gap) takes.
    pub fn gaps(&self) -> Vec<OutputGap> {
        if self.has_ended { self.start.report.gaps() } else { Vec::new() }
    }

    /// Says that the changes up to `position` are safe with the consumer, so that the slot can be moved past them
    /// and the server can recycle their WAL. Other sources keep their changes.
    ///
    /// While the stream runs this returns at once, and the slot follows. From its last delta on, or with
    /// [`close`](Self::close), the slot has moved on return. After a crash in between, some changes come again unless
    /// the next run starts [`from`](super::Changes::from) that position.
    pub async fn acknowledge(&mut self, position: Lsn) -> Result<()> {
        self.acknowledge_within(position, self.position).await
    }

    pub(crate) async fn acknowledge_within(&mut self, position: Lsn, yielded: Lsn) -> Result<()> {
        if position > yielded {
            let message =
                format!("cannot acknowledge {position}: the changes have been yielded only up to {yielded}");
            return Err(Error(
                model::Error::usage(message)
                    .hint("Acknowledge the target_lsn of a delta that does not continue."),
            ));
        }
        let Some(slot) = self.start.origin.acknowledgements() else { return Ok(()) };
        slot.acknowledge(position);
        if self.has_ended || slot.is_released() { self.settle().await } else { Ok(()) }
    }

    /// Stops reading, and waits until the slot has been moved for all that was acknowledged, and is free again.
    pub async fn close(mut self) -> Result<()> {
        self.shut().await
    }

    /// The same, after which it can still be acknowledged.
    pub(crate) async fn shut(&mut self) -> Result<()> {
        self.worker.close().await;
        self.has_ended = true;
        self.settle().await
    }

    async fn settle(&self) -> Result<()> {
        let Some(slot) = self.start.origin.acknowledgements().cloned().filter(|slot| !slot.is_settled())
        else {
            return Ok(());
        };
        let settling = Worker::once(&worker::control(), move |control| slot.settle(&control.stop));
        settling.map_err(Error)?.receive().await.map_err(Error)
    }
}

impl Stream for Deltas {
    type Item = Result<Delta>;

    fn poll_next(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Option<Self::Item>> {
        loop {
            let next = ready!(self.worker.poll_next(context));
            self.has_ended = !matches!(next, Some(Ok(_)));
            return Poll::Ready(match next {
                Some(Ok(ChangeEvent::Start(_))) => continue,
                Some(Ok(ChangeEvent::Batch(changes))) => {
                    self.warnings.note(&changes.table.name, changes.table.rescued(&changes.batch), true);
                    if !changes.continues {
                        self.position = changes.target;
                    }
                    Some(Ok(Delta(changes)))
                }
                Some(Err(error)) => Some(Err(Error(error))),
                None => None,
            });
        }
    }
}

impl fmt::Debug for Delta {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let ChangeBatch { table, batch, base, target, continues } = &self.0;
        let more = if *continues { ", continuing" } else { "" };
        write!(f, "Delta({} changes of {} after {base} up to {target}{more})", batch.num_rows(), table.name)
    }
}

impl fmt::Debug for Deltas {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Deltas").field("position", &self.position).finish_non_exhaustive()
    }
}
