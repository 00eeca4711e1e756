//! The records that concern the cluster as a whole: the ends of transactions, checkpoints, settings.

use super::Record;
use super::body::RelFileLocator;
use crate::model::{Context, Lsn, Result, Time};
use crate::physical::fields::Fields;
use crate::physical::rmgr::{TABLESPACE, TRANSACTION, XLOG};
use crate::physical::{Checkpoint, Parameters};

const XLOG_XACT_HAS_INFO: u8 = 0x80;
const XACT_XINFO_HAS_DBINFO: u32 = 1 << 0;
const XACT_XINFO_HAS_SUBXACTS: u32 = 1 << 1;
const XACT_XINFO_HAS_RELFILELOCATORS: u32 = 1 << 2;
const XACT_XINFO_HAS_INVALS: u32 = 1 << 3;
const XACT_XINFO_HAS_TWOPHASE: u32 = 1 << 4;
const XACT_XINFO_HAS_DROPPED_STATS: u32 = 1 << 8;

/// What a record means for the cluster as a whole.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Event {
    Commit(TransactionEnd),
    Abort(TransactionEnd),
    Prepare {
        xid: u32,
        time: Time,
    },
    Checkpoint(Checkpoint),
    Parameters(Parameters),
    BackupEnd {
        start: Lsn,
    },
    EndOfRecovery {
        timeline: u32,
        previous: u32,
        time: Time,
    },
    RestorePoint {
        name: String,
        time: Time,
    },
    /// The path is as the server had it, in no known encoding.
    CreateTablespace {
        oid: u32,
        path: Vec<u8>,
    },
}

/// A commit or an abort.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct TransactionEnd {
    /// The transaction that ends. For a prepared one, this is not the record's own.
    pub xid: u32,
    pub time: Time,
    pub prepared: bool,
    /// The subtransactions that end with it.
    pub subxids: Vec<u32>,
    /// The files that are dropped with it.
    pub dropped: Vec<RelFileLocator>,
}

impl Record<'_> {
    #[inline]
    pub fn event(&self) -> Result<Option<Event>> {
        if !matches!(self.rmgr, XLOG | TRANSACTION | TABLESPACE) {
            return Ok(None);
        }
        self.read_event(&mut Fields::new(self.body()?.main)).context(|| self.damage_context())
    }

    /// Whether the transaction has written this record, or was prepared and is ended by it.
    pub fn concerns(&self, xid: u32) -> bool {
        let ends = |event| matches!(event, Ok(Some(Event::Commit(it) | Event::Abort(it))) if it.xid == xid);
        self.xid == xid || (self.rmgr == TRANSACTION && self.xid == 0 && ends(self.event()))
    }

    fn read_event(&self, fields: &mut Fields<'_>) -> Result<Option<Event>> {
        Ok(Some(match (self.rmgr, self.kind().code) {
            (TRANSACTION, 0x00 | 0x30) => Event::Commit(self.read_ending(fields)?),
            (TRANSACTION, 0x20 | 0x40) => Event::Abort(self.read_ending(fields)?),
            (TRANSACTION, 0x10) => {
                Event::Prepare { xid: fields.skip(8)?.u32()?, time: fields.skip(4)?.time()? }
            }
            (XLOG, code @ (0x00 | 0x10)) => Event::Checkpoint(Checkpoint::read(fields, code == 0)?),
            (XLOG, 0x50) => Event::BackupEnd { start: fields.lsn()? },
            (XLOG, 0x60) => Event::Parameters(Parameters::read(fields)?),
            (XLOG, 0x70) => Event::RestorePoint {
                time: fields.time()?,
                name: String::from_utf8_lossy(up_to_nul(fields.rest())).into_owned(),
            },
            (XLOG, 0x90) => Event::EndOfRecovery {
                time: fields.time()?,
                timeline: fields.u32()?,
                previous: fields.u32()?,
            },
            (TABLESPACE, 0x00) => {
                Event::CreateTablespace { oid: fields.u32()?, path: up_to_nul(fields.rest()).to_vec() }
            }
            _ => return Ok(None),
        }))
    }

    /// `xl_xact_commit` and `xl_xact_abort`, whose optional parts come in one order.
    fn read_ending(&self, fields: &mut Fields<'_>) -> Result<TransactionEnd> {
        let time = fields.time()?;
        let parts = if self.info & XLOG_XACT_HAS_INFO != 0 { fields.u32()? } else { 0 };
        if parts & XACT_XINFO_HAS_DBINFO != 0 {
            fields.skip(8)?;
        }
        let mut array =
            |part: u32, item: usize| if parts & part != 0 { fields.counted(item) } else { Ok(&[][..]) };
        let subxids =
            array(XACT_XINFO_HAS_SUBXACTS, 4)?.as_chunks().0.iter().copied().map(u32::from_le_bytes);
        let dropped = array(XACT_XINFO_HAS_RELFILELOCATORS, 12)?.chunks_exact(12);
        let dropped =
            dropped.map(|file| RelFileLocator::read(&mut Fields::new(file))).collect::<Result<_>>()?;
        array(XACT_XINFO_HAS_DROPPED_STATS, if self.version.major() >= 18 { 16 } else { 12 })?;
        array(XACT_XINFO_HAS_INVALS, 16)?;
        let prepared = parts & XACT_XINFO_HAS_TWOPHASE != 0;
        let xid = if prepared { fields.u32()? } else { self.xid };
        Ok(TransactionEnd { xid, time, prepared, subxids: subxids.collect(), dropped })
    }
}

fn up_to_nul(bytes: &[u8]) -> &[u8] {
    bytes.split(|&byte| byte == 0).next().unwrap_or_default()
}
