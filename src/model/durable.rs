//! The rule that the server is told to forget only what has been stored.

use super::Lsn;

/// A position up to which every transaction is stored, so that the server may recycle the WAL before it.
///
/// A slot can be confirmed with nothing else, and only a [`DurableStore`] gives one.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Durable(Lsn);

impl Durable {
    pub fn lsn(self) -> Lsn {
        self.0
    }
}

/// Whatever keeps the source's transactions for good: a lake's log, the journal, or a consumer that acknowledges them.
pub trait DurableStore {
    /// The position up to which the store would have every transaction after a crash.
    fn stored_position(&self) -> Lsn;

    fn durable(&self) -> Durable {
        Durable(self.stored_position())
    }
}
