//! The sink of the libraries: it hands each batch to a function, which waits while the consumer is behind.

use super::decimals::FixedDecimals;
use crate::model::Result;
use crate::source::changes::{ChangeBatch, ChangeDestination, ChangeSink, StreamStart};

/// What a [`ChangeChannel`] sends.
pub enum ChangeEvent {
    /// Comes first, and once.
    Start(StreamStart),
    Batch(ChangeBatch),
}

/// Sends a stream's events, with decimals for the numerics that have no usable precision.
pub struct ChangeChannel<'a> {
    send: &'a (dyn Fn(ChangeEvent) -> Result<()> + Sync),
    decimals: FixedDecimals,
    start: Option<StreamStart>,
}

impl<'a> ChangeChannel<'a> {
    pub fn new(send: &'a (dyn Fn(ChangeEvent) -> Result<()> + Sync)) -> Self {
        Self { send, decimals: FixedDecimals::default(), start: None }
    }

    /// Fails if the stream, which has ended, has a gap or lacks a table.
    pub fn finish(self) -> Result<()> {
        self.start.and_then(|start| start.report.shortfall()).map_or(Ok(()), Err)
    }
}

impl ChangeDestination for ChangeChannel<'_> {
    fn open(&mut self, mut start: StreamStart) -> Result<&mut dyn ChangeSink> {
        self.decimals.convert_start(&mut start);
        self.start = Some(start.clone());
        (self.send)(ChangeEvent::Start(start))?;
        Ok(self)
    }
}

impl ChangeSink for ChangeChannel<'_> {
    fn encodes(&self) -> bool {
        false
    }

    fn write(&mut self, batch: ChangeBatch) -> Result<()> {
        (self.send)(ChangeEvent::Batch(self.decimals.convert(batch)?))
    }
}
