//! Parses the messages of PostgreSQL's pgoutput plugin, protocol versions 1 to 4.
//!
//! - `walk`: follows them from each Begin to its Commit.
//! - `assembler`: keeps a transaction's messages until it commits.

mod assembler;
mod walk;

pub use assembler::Assembler;
pub use walk::{Commit, Event, Walk};

use crate::model::{Cursor, Error, Lsn, Result, Time};

/// The hint for any message that cannot be understood.
pub const AFTER_MALFORMED: &str = "Nothing of its transaction was stored. Run again; if it persists, look for a proxy that alters the stream.";

/// Our own kind of value, for [`Cell::Withheld`].
pub const WITHHELD: u8 = b'-';

/// One message of the logical replication protocol. It borrows the bytes that it was parsed from.
#[derive(Debug, PartialEq)]
pub enum Message<'a> {
    Begin {
        commit_start: Lsn,
        xid: u32,
    },
    Commit {
        start: Lsn,
        end: Lsn,
        time: Time,
    },
    Relation(Relation),
    Change(Change<'a>),
    Truncate(Vec<u32>),
    /// Origin, Type and logical messages, which say nothing about rows.
    Aside,
    /// Opens a block of a transaction in progress. Up to the `StreamStop`, messages carry an xid.
    StreamStart {
        xid: u32,
        first: bool,
    },
    StreamStop,
    StreamCommit {
        xid: u32,
        end: Lsn,
        time: Time,
    },
    StreamAbort {
        xid: u32,
        subtransaction: u32,
    },
    /// Any of the five messages of two-phase decoding.
    TwoPhase {
        xid: u32,
        gid: &'a [u8],
    },
}

/// A Relation message: a table's name and columns as of the changes that follow.
#[derive(Clone, Debug, PartialEq)]
pub struct Relation {
    pub oid: u32,
    pub schema: String,
    pub name: String,
    /// Its replica identity is FULL.
    pub full: bool,
    pub columns: Vec<RelationColumn>,
}

/// A column as a Relation message describes it.
#[derive(Clone, Debug, PartialEq)]
pub struct RelationColumn {
    pub name: String,
    /// It is part of the replica identity.
    pub key: bool,
    pub type_oid: u32,
    pub typmod: i32,
}

/// An insert, an update or a delete.
///
/// An insert has only `new`, and a delete only `old`. An update has `old` if the identity is FULL, or if the
/// key has changed or is stored out of line.
#[derive(Debug, PartialEq)]
pub struct Change<'a> {
    pub relation: u32,
    pub insert: bool,
    pub old: Option<&'a [Cell<'a>]>,
    pub new: Option<&'a [Cell<'a>]>,
}

/// One column's value in a [`Change`].
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Cell<'a> {
    Null,
    /// A TOAST value that the update did not touch, and that the server left out.
    Unchanged,
    /// Never from pgoutput: a value that was kept out of the journal because its column may be excluded, or
    /// that wal2json did not send.
    Withheld,
    /// Never from pgoutput: a value of a type that its column no longer has, as the text that `_rescued` is
    /// to keep.
    Rescued(&'a [u8]),
    Text(&'a [u8]),
    Binary(&'a [u8]),
}

/// Parses one message. `cells` is the buffer for a change's tuples, and `streamed` says that a stream block
/// is open.
pub fn parse<'a: 'c, 'c>(
    bytes: &'a [u8],
    streamed: bool,
    cells: &'c mut Vec<Cell<'a>>,
) -> Result<Message<'c>> {
    let mut body = Cursor::new(bytes);
    let parsed = body.u8().and_then(|tag| message(tag, &mut body, streamed, cells));
    parsed.and_then(|message| body.end().map(|()| message)).map_err(|error| malformed(bytes, error))
}

/// Names the kind of message in an error about it.
#[cold]
pub fn malformed(message: &[u8], error: Error) -> Error {
    let tag = message.first().map(|tag| tag.escape_ascii().to_string()).unwrap_or_default();
    error.context(format!("the server sent a malformed '{tag}' replication message"))
}

/// The error for a message that cannot stand where it does.
#[cold]
pub fn out_of_order(message: &[u8]) -> Error {
    malformed(message, Error::malformed("it is out of order"))
}

fn message<'a: 'c, 'c>(
    tag: u8,
    body: &mut Cursor<'a>,
    streamed: bool,
    cells: &'c mut Vec<Cell<'a>>,
) -> Result<Message<'c>> {
    if streamed && b"RYIUDTM".contains(&tag) {
        let _xid = body.u32()?;
    }
    Ok(match tag {
        b'I' | b'U' | b'D' => Message::Change(change(tag, body, cells)?),
        b'B' => {
            let commit_start = body.lsn()?;
            let _time = body.i64()?;
            Message::Begin { commit_start, xid: body.u32()? }
        }
        b'C' => {
            let (start, end, time) = commit(body)?;
            Message::Commit { start, end, time }
        }
        b'R' => Message::Relation(relation(body)?),
        b'T' => {
            let count = body.u32()?;
            let _options = body.u8()?;
            Message::Truncate((0..count).map(|_| body.u32()).collect::<Result<_>>()?)
        }
        b'O' => {
            let _position = body.lsn()?;
            let _name = raw_text(body)?;
            Message::Aside
        }
        b'Y' => {
            let _oid = body.u32()?;
            let _schema = raw_text(body)?;
            let _name = raw_text(body)?;
            Message::Aside
        }
        b'M' => {
            let _flags = body.u8()?;
            let _position = body.lsn()?;
            let _prefix = raw_text(body)?;
            let _content = body.value()?;
            Message::Aside
        }
        b'S' => Message::StreamStart { xid: body.u32()?, first: body.u8()? == 1 },
        b'E' => Message::StreamStop,
        b'c' => {
            let xid = body.u32()?;
            let (_, end, time) = commit(body)?;
            Message::StreamCommit { xid, end, time }
        }
        b'A' => {
            let abort = Message::StreamAbort { xid: body.u32()?, subtransaction: body.u32()? };
            // Version 4 adds a position and a time when streaming is parallel.
            body.bytes(if body.rest().is_empty() { 0 } else { 16 })?;
            abort
        }
        b'b' | b'P' | b'K' | b'p' | b'r' => {
            // Flags (but for Begin Prepare), two positions, and one time or, for a rollback, two.
            body.bytes(usize::from(tag != b'b') + 24 + if tag == b'r' { 8 } else { 0 })?;
            Message::TwoPhase { xid: body.u32()?, gid: raw_text(body)? }
        }
        _ => return Err(Error::malformed("there is no such kind of message")),
    })
}

/// The start, the end and the time of a commit.
fn commit(body: &mut Cursor<'_>) -> Result<(Lsn, Lsn, Time)> {
    let _flags = body.u8()?;
    Ok((body.lsn()?, body.lsn()?, Time::from_postgres(body.i64()?)?))
}

fn raw_text<'a>(body: &mut Cursor<'a>) -> Result<&'a [u8]> {
    let text = body.bytes(body.rest().iter().take_while(|&&byte| byte != 0).count())?;
    body.u8().map(|_| text)
}

fn relation(body: &mut Cursor<'_>) -> Result<Relation> {
    let oid = body.u32()?;
    let schema = body.text()?.to_owned();
    let name = body.text()?.to_owned();
    let full = body.u8()? == b'f';
    let count = body.u16()?;
    let column = |_| {
        let key = body.u8()? & 1 == 1;
        Ok(RelationColumn { key, name: body.text()?.to_owned(), type_oid: body.u32()?, typmod: body.i32()? })
    };
    Ok(Relation { oid, schema, name, full, columns: (0..count).map(column).collect::<Result<_>>()? })
}

#[inline]
fn change<'a: 'c, 'c>(tag: u8, body: &mut Cursor<'a>, cells: &'c mut Vec<Cell<'a>>) -> Result<Change<'c>> {
    cells.clear();
    let relation = body.u32()?;
    let has_old = tag == b'D' || (tag == b'U' && body.rest().first() != Some(&b'N'));
    if has_old {
        tuple(body, b"KO", cells)?;
    }
    let split = cells.len();
    if tag != b'D' {
        tuple(body, b"N", cells)?;
    }
    let (old, new) = cells.split_at(split);
    Ok(Change {
        relation,
        insert: tag == b'I',
        old: has_old.then_some(old),
        new: (tag != b'D').then_some(new),
    })
}

#[inline]
fn tuple<'a>(body: &mut Cursor<'a>, markers: &[u8], cells: &mut Vec<Cell<'a>>) -> Result<()> {
    if !markers.contains(&body.u8()?) {
        return Err(Error::malformed("a tuple has the wrong marker"));
    }
    for _ in 0..body.u16()? {
        cells.push(match body.u8()? {
            b'n' => Cell::Null,
            b'u' => Cell::Unchanged,
            WITHHELD => Cell::Withheld,
            kind @ (b'b' | b't') => {
                let length = body.u32()?;
                let value = body.bytes(length as usize)?;
                if kind == b'b' { Cell::Binary(value) } else { Cell::Text(value) }
            }
            _ => return Err(Error::malformed("a value is of an unknown kind")),
        });
    }
    Ok(())
}

/// The table of an insert, update or delete, without parsing the rest.
#[inline]
pub fn changed_relation(message: &[u8]) -> Option<u32> {
    match message {
        [b'I' | b'U' | b'D', a, b, c, d, ..] => Some(u32::from_be_bytes([*a, *b, *c, *d])),
        _ => None,
    }
}

/// Appends an insert, update or delete to `out`, without the values of the columns that are flagged.
pub fn withhold(message: &[u8], flagged: &[bool], out: &mut Vec<u8>) -> Result<()> {
    let mut body = Cursor::new(message);
    out.extend_from_slice(body.bytes(5)?);
    while !body.rest().is_empty() {
        let marker = body.u8()?;
        let count = body.u16()?;
        out.push(marker);
        out.extend(count.to_be_bytes());
        for column in 0..usize::from(count) {
            let start = body.rest();
            if matches!(body.u8()?, b'b' | b't') {
                body.value()?;
            }
            match flagged.get(column) {
                Some(false) => out.extend_from_slice(&start[..start.len() - body.rest().len()]),
                _ => out.push(WITHHELD),
            }
        }
    }
    Ok(())
}

/// Where the transaction ends, if the message is a Commit.
#[inline]
pub fn commit_end(message: &[u8]) -> Result<Option<Lsn>> {
    if message.first() != Some(&b'C') {
        return Ok(None);
    }
    Ok(match parse(message, false, &mut Vec::new())? {
        Message::Commit { end, .. } => Some(end),
        _ => None,
    })
}

/// Keeps the allocation of `cells` for messages with another lifetime.
#[inline]
pub fn recycle<'b>(mut cells: Vec<Cell<'_>>) -> Vec<Cell<'b>> {
    cells.clear();
    cells.into_iter().map(|_| Cell::Null).collect()
}

#[cfg(test)]
mod tests;
