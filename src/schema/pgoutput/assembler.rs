//! Assembles messages into whole transactions.
//!
//! A change's `_lsn` comes only with its Commit, so a transaction is spooled until then.

use std::path::Path;

use super::{Cell, Commit, Event, Message, Walk, parse, recycle};
use crate::journal::{Scratch, Spool};
use crate::model::change::widen_xid;
use crate::model::{Result, Stamp, Stop};

/// What a transaction may take in memory. The rest goes to a file.
const TRANSACTION_MEMORY: usize = 8 << 20;

/// Spools the open transaction's changes, truncations and Relation messages.
pub struct Assembler {
    /// A transaction id with its epoch, which messages lack.
    pub recent_xid: u64,
    walk: Walk,
    /// `None` while it is lent out.
    spooled: Option<Assembled>,
    scratch: Scratch,
}

/// The messages of one transaction.
pub struct Assembled {
    spool: Spool,
    /// Room for parsing them.
    cells: Vec<Cell<'static>>,
}

impl Assembler {
    /// A large transaction spills into the folder `scratch`.
    pub fn new(recent_xid: u64, scratch: &Path) -> Self {
        Self { recent_xid, walk: Walk::default(), spooled: None, scratch: Scratch::new(scratch) }
    }

    /// After an [`Event::Commit`], the transaction can be taken until the next one begins.
    #[inline]
    pub fn accept(&mut self, message: &[u8]) -> Result<Event> {
        let event = self.walk.step(message)?;
        let Assembled { spool, .. } = self.spooled.get_or_insert_default();
        match event {
            Event::Change { .. } | Event::Relation(_) | Event::Truncate { .. } => {
                spool.push(&mut self.scratch, &[message])?
            }
            Event::Begin(_) => spool.clear(),
            Event::Commit(_) | Event::Aside => {}
        }
        Ok(event)
    }

    /// The stamp of the transaction's first change.
    pub fn stamp(&mut self, commit: Commit) -> Stamp {
        self.recent_xid = widen_xid(commit.xid, self.recent_xid);
        Stamp { lsn: commit.end, seq: 1, commit: Some((self.recent_xid, commit.time)) }
    }

    /// The transaction that has just committed. It is taken out so that its reader can borrow the assembler's owner.
    pub fn take(&mut self) -> Assembled {
        self.spooled.take().unwrap_or_default()
    }

    /// Keeps a transaction's memory for the next.
    pub fn reuse(&mut self, transaction: Assembled) {
        self.spooled = Some(transaction);
    }

    pub fn is_inside_transaction(&self) -> bool {
        self.walk.is_inside_transaction()
    }

    /// Drops the open transaction.
    pub fn void(&mut self) {
        self.walk.void();
        self.spooled = None;
    }
}

impl Default for Assembled {
    fn default() -> Self {
        Self { spool: Spool::new(TRANSACTION_MEMORY), cells: Vec::new() }
    }
}

impl Assembled {
    /// Lends out each message, parsed in place and as its bytes.
    #[inline]
    pub fn drain(
        &mut self,
        stop: &Stop,
        mut each: impl FnMut(Message<'_>, &[u8]) -> Result<()>,
    ) -> Result<()> {
        self.spool.drain(stop, |message| {
            let mut cells = recycle(std::mem::take(&mut self.cells));
            each(parse(message, false, &mut cells)?, message)?;
            self.cells = recycle(cells);
            Ok(())
        })
    }
}
