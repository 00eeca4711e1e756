//! `global/pg_control`, and the two structures that it shares with the WAL.

use std::fmt;

use super::fields::Fields;
use crate::model::{Error, Lsn, Result, Time};

/// The setting `wal_level`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum WalLevel {
    Minimal,
    Replica,
    Logical,
}

impl WalLevel {
    fn read(fields: &mut Fields<'_>) -> Result<Self> {
        match fields.u32()? {
            0 => Ok(Self::Minimal),
            1 => Ok(Self::Replica),
            2 => Ok(Self::Logical),
            other => Err(Error::malformed(format!("{other} is not a wal_level"))),
        }
    }
}

impl fmt::Display for WalLevel {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::Minimal => "minimal",
            Self::Replica => "replica",
            Self::Logical => "logical",
        })
    }
}

/// PostgreSQL's `CheckPoint`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Checkpoint {
    /// Where replay starts.
    pub redo: Lsn,
    pub timeline: u32,
    pub previous_timeline: u32,
    pub full_page_writes: bool,
    /// The next transaction id, with its epoch.
    pub next_xid: u64,
    /// The next multixact, and where its members will lie.
    pub next_multi: (u32, u32),
    /// When it was taken, in whole seconds.
    pub time: Time,
    pub shutdown: bool,
}

impl Checkpoint {
    /// `CheckPoint` takes 88 bytes in every version: `wal_level` came into its padding.
    pub(super) fn read(fields: &mut Fields<'_>, shutdown: bool) -> Result<Self> {
        let mut fields = Fields::new(fields.bytes(88)?);
        Ok(Self {
            redo: fields.lsn()?,
            timeline: fields.u32()?,
            previous_timeline: fields.u32()?,
            full_page_writes: fields.u8()? != 0,
            next_xid: fields.skip(7)?.u64()?,
            next_multi: (fields.skip(4)?.u32()?, fields.u32()?),
            time: Time(fields.skip(20)?.u64()?.cast_signed().saturating_mul(1_000_000)),
            shutdown,
        })
    }
}

/// The settings that a server records for those who replay its WAL.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Parameters {
    pub wal_level: WalLevel,
    pub max_connections: u32,
    pub max_prepared_transactions: u32,
    pub max_locks_per_transaction: u32,
}

impl Parameters {
    /// The later `wal_level`, and the higher of each limit.
    pub fn raised_to(self, later: &Self) -> Self {
        Self {
            wal_level: later.wal_level,
            max_connections: self.max_connections.max(later.max_connections),
            max_prepared_transactions: self.max_prepared_transactions.max(later.max_prepared_transactions),
            max_locks_per_transaction: self.max_locks_per_transaction.max(later.max_locks_per_transaction),
        }
    }

    /// Reads an `xl_parameter_change`.
    pub(super) fn read(fields: &mut Fields<'_>) -> Result<Self> {
        let limits = Self::read_limits(fields, WalLevel::Minimal)?;
        Ok(Self { wal_level: WalLevel::read(fields)?, ..limits })
    }

    fn read_limits(fields: &mut Fields<'_>, wal_level: WalLevel) -> Result<Self> {
        Ok(Self {
            wal_level,
            max_connections: fields.u32()?,
            max_prepared_transactions: fields.skip(8)?.u32()?,
            max_locks_per_transaction: fields.u32()?,
        })
    }
}

/// Offsets in `ControlFileData`.
const MIN_RECOVERY_POINT: usize = 136;
const WAL_LEVEL: usize = 172;
const BLOCK_SIZE: usize = 216;
const SEGMENT_SIZE: usize = 228;
const CHECKSUM_VERSION: usize = 252;

const DB_SHUTDOWNED: u32 = 1;

/// PostgreSQL's `ControlFileData`.
#[derive(Clone, Debug)]
pub struct ControlFile {
    pub system: u64,
    pub catalog_version: u32,
    /// Where the record of the latest checkpoint starts.
    pub checkpoint_lsn: Lsn,
    pub checkpoint: Checkpoint,
    /// How far a recovery that is under way has to get; otherwise 0.
    pub min_recovery_point: Lsn,
    pub min_recovery_timeline: u32,
    pub parameters: Parameters,
    pub segment_size: u32,
    pub block_size: u32,
    /// How many blocks each segment file of a relation has at most.
    pub file_blocks: u32,
    pub has_checksums: bool,
    bytes: Vec<u8>,
    crc_offset: usize,
}

impl ControlFile {
    /// Its place in a data directory.
    pub const PATH: &str = "global/pg_control";
    pub const LENGTH: u64 = 8192;

    pub fn parse(bytes: &[u8]) -> Result<Self> {
        let mut fields = Fields::new(bytes);
        let system = fields.u64()?;
        let crc_offset = match fields.u32()? {
            1300 | 1700 => 288,
            1800 => 292,
            other => {
                return Err(Error::refused(format!(
                    "its version, {other}, is not that of PostgreSQL 14 to 18"
                )));
            }
        };
        let mut whole = Fields::new(bytes);
        if crc_fast::crc32_iscsi(whole.bytes(crc_offset)?) != whole.u32()? {
            return Err(Error::malformed("its checksum is wrong"));
        }
        let catalog_version = fields.u32()?;
        let state = fields.u32()?;
        let mut settings = Fields::new(bytes);
        let wal_level = WalLevel::read(settings.skip(WAL_LEVEL)?)?;
        Ok(Self {
            system,
            catalog_version,
            checkpoint_lsn: fields.skip(12)?.lsn()?,
            checkpoint: Checkpoint::read(&mut fields, state == DB_SHUTDOWNED)?,
            min_recovery_point: Fields::new(bytes).skip(MIN_RECOVERY_POINT)?.lsn()?,
            min_recovery_timeline: Fields::new(bytes).skip(MIN_RECOVERY_POINT + 8)?.u32()?,
            parameters: Parameters::read_limits(settings.skip(4)?, wal_level)?,
            segment_size: Fields::new(bytes).skip(SEGMENT_SIZE)?.u32()?,
            block_size: Fields::new(bytes).skip(BLOCK_SIZE)?.u32()?,
            file_blocks: Fields::new(bytes).skip(BLOCK_SIZE + 4)?.u32()?,
            has_checksums: Fields::new(bytes).skip(CHECKSUM_VERSION)?.u32()? != 0,
            bytes: bytes.to_vec(),
            crc_offset,
        })
    }

    /// The file, changed so that recovery follows the history of `timeline` and is not consistent before
    /// `lsn`.
    pub fn recovering_to(&self, lsn: Lsn, timeline: u32) -> Vec<u8> {
        let mut bytes = self.bytes.clone();
        bytes[MIN_RECOVERY_POINT..][..8].copy_from_slice(&lsn.0.to_le_bytes());
        bytes[MIN_RECOVERY_POINT + 8..][..4].copy_from_slice(&timeline.to_le_bytes());
        let crc = crc_fast::crc32_iscsi(&bytes[..self.crc_offset]);
        bytes[self.crc_offset..][..4].copy_from_slice(&crc.to_le_bytes());
        bytes
    }
}
