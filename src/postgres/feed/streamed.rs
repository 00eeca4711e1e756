//! Keeps transactions that the server streams while they are open, and gives each out whole when it commits.

use std::collections::HashMap;
use std::path::PathBuf;

use roaring::RoaringBitmap;

use crate::journal::{Scratch, Spool};
use crate::model::change::widen_xid;
use crate::model::{Cursor, Result, Stop};
use crate::postgres::connection::Connection;
use crate::postgres::system::InvisibleTransactions;
use crate::schema::pgoutput::{self, Message};

const MEMORY: usize = 256 << 10;

/// The open transactions of one stream.
pub(super) struct StreamedTransactions {
    folder: PathBuf,
    open: HashMap<u32, Streamed>,
    /// The transaction whose block is coming in.
    current: Option<u32>,
}

/// The messages of one transaction so far.
pub(super) struct Streamed {
    scratch: Scratch,
    spool: Spool,
    /// The subtransactions that have sent something, and are not known to have aborted.
    standing: RoaringBitmap,
    aborted: RoaringBitmap,
}

/// What a message turns out to be.
pub(super) enum Sorted {
    /// It belongs to no streamed transaction.
    Ordinary,
    Kept,
    /// With its xid, and the Begin and Commit that an ordinary transaction has.
    Committed(Box<Streamed>, u32, [Vec<u8>; 2]),
}

impl StreamedTransactions {
    pub fn new(folder: PathBuf) -> Self {
        Self { folder, open: HashMap::new(), current: None }
    }

    pub fn is_empty(&self) -> bool {
        self.open.is_empty()
    }

    #[inline]
    pub fn sort(&mut self, message: &[u8]) -> Result<Sorted> {
        let out_of_order = || pgoutput::out_of_order(message);
        match (message.first(), self.current) {
            (Some(b'S' | b'c' | b'A'), None) | (Some(b'E'), Some(_)) => {}
            (_, None) => return Ok(Sorted::Ordinary),
            (Some(b'I' | b'U' | b'D' | b'T' | b'R'), Some(xid)) => {
                let streamed = self.open.get_mut(&xid).ok_or_else(out_of_order)?;
                let part =
                    Cursor::new(&message[1..]).u32().map_err(|error| pgoutput::malformed(message, error))?;
                if part != xid {
                    streamed.standing.insert(part);
                }
                return streamed.spool.push(&mut streamed.scratch, &[message]).map(|()| Sorted::Kept);
            }
            _ => {}
        }
        match pgoutput::parse(message, self.current.is_some(), &mut Vec::new())? {
            Message::StreamStart { xid, first }
                if self.current.is_none() && first != self.open.contains_key(&xid) =>
            {
                self.open.entry(xid).or_insert_with(|| Streamed {
                    scratch: Scratch::new(&self.folder),
                    spool: Spool::new(MEMORY),
                    standing: RoaringBitmap::new(),
                    aborted: RoaringBitmap::new(),
                });
                self.current = Some(xid);
            }
            Message::StreamStop => self.current = None,
            Message::StreamAbort { xid, subtransaction } if xid == subtransaction => {
                drop(self.open.remove(&xid))
            }
            Message::StreamAbort { xid, subtransaction } => {
                if let Some(streamed) = self.open.get_mut(&xid) {
                    streamed.standing.remove(subtransaction);
                    streamed.aborted.insert(subtransaction);
                }
            }
            Message::StreamCommit { xid, .. } if self.current.is_none() => {
                let streamed = self.open.remove(&xid).ok_or_else(out_of_order)?;
                // After its tag come the xid, flags, the commit record's start and end, and the time.
                let begin = [b"B", &message[6..14], &message[22..30], &message[1..5]].concat();
                return Ok(Sorted::Committed(
                    Box::new(streamed),
                    xid,
                    [begin, [b"C", &message[5..]].concat()],
                ));
            }
            Message::Aside => {}
            _ => return Err(out_of_order()),
        }
        Ok(Sorted::Kept)
    }
}

impl Streamed {
    pub fn has_subtransactions(&self) -> bool {
        !self.standing.is_empty()
    }

    /// The server does not report the abort of a subtransaction that it had spilled to its disk before it
    /// streamed it, so its commit log is asked.
    pub fn find_unreported_aborts(&mut self, connection: &mut Connection) -> Result<()> {
        let near = InvisibleTransactions::read(connection)?.from;
        let xids: Vec<u64> = self.standing.iter().map(|xid| widen_xid(xid, near)).collect();
        for some in xids.chunks(50_000) {
            let list = some.iter().map(u64::to_string).collect::<Vec<_>>().join(",");
            let aborted = format!(
                "SELECT x FROM unnest('{{{list}}}'::xid8[]) AS x WHERE pg_xact_status(x) = 'aborted'"
            );
            for row in connection.query(&aborted)? {
                self.standing.remove(row.get::<u64>(0)? as u32);
            }
        }
        Ok(())
    }

    /// Lends out the messages that count, in parts and without the xid that an ordinary one does not have.
    pub fn drain(
        mut self,
        xid: u32,
        stop: &Stop,
        mut each: impl FnMut(&[&[u8]]) -> Result<()>,
    ) -> Result<()> {
        self.spool.drain(stop, |message| {
            let mut fields = Cursor::new(message);
            let tag = fields.u8()?;
            let part = fields.u32()?;
            // The server describes a relation again only after an abort that it has reported.
            let counts =
                part == xid || self.standing.contains(part) || (tag == b'R' && !self.aborted.contains(part));
            if counts { each(&[&[tag], fields.rest()]) } else { Ok(()) }
        })
    }
}
