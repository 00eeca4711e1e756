//! Follows a stream's messages from each Begin to its Commit, and refuses any that is out of order.

use super::{Message, Relation, changed_relation, out_of_order, parse};
use crate::model::{Lsn, Result, Time};

/// What a Begin message says of its transaction.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Begin {
    pub xid: u32,
    pub commit_start: Lsn,
}

/// A transaction that has committed, with the start and the end of its commit record.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Commit {
    pub xid: u32,
    pub start: Lsn,
    pub end: Lsn,
    pub time: Time,
}

/// What a message is to its transaction.
#[derive(Debug, PartialEq)]
pub enum Event {
    Begin(Begin),
    /// An insert, update or delete, of which only the relation has been parsed.
    Change {
        relation: u32,
        transaction: Begin,
    },
    Relation(Relation),
    Truncate {
        relations: Vec<u32>,
        transaction: Begin,
    },
    Commit(Commit),
    /// It says nothing about rows, and can stand anywhere.
    Aside,
}

/// Knows which transaction is open. It keeps no message.
#[derive(Default)]
pub struct Walk {
    open: Option<Begin>,
}

impl Walk {
    #[inline]
    pub fn step(&mut self, message: &[u8]) -> Result<Event> {
        match (changed_relation(message), self.open) {
            (Some(relation), Some(transaction)) => Ok(Event::Change { relation, transaction }),
            _ => self.step_past_other(message),
        }
    }

    fn step_past_other(&mut self, message: &[u8]) -> Result<Event> {
        Ok(match (parse(message, false, &mut Vec::new())?, self.open) {
            (Message::Begin { commit_start, xid }, None) => {
                Event::Begin(*self.open.insert(Begin { xid, commit_start }))
            }
            (Message::Relation(relation), Some(_)) => Event::Relation(relation),
            (Message::Truncate(relations), Some(transaction)) => Event::Truncate { relations, transaction },
            (Message::Commit { start, end, time }, Some(Begin { xid, commit_start }))
                if commit_start == start && start < end =>
            {
                self.open = None;
                Event::Commit(Commit { xid, start, end, time })
            }
            (Message::Aside, _) => Event::Aside,
            _ => return Err(out_of_order(message)),
        })
    }

    pub fn is_inside_transaction(&self) -> bool {
        self.open.is_some()
    }

    /// Forgets the open transaction, and says whether there was one.
    pub fn void(&mut self) -> bool {
        self.open.take().is_some()
    }
}
