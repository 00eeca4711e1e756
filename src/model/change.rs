//! What a change is, and the columns that say so.

use std::sync::Arc;

use arrow_schema::{DataType, Field, FieldRef, TimeUnit};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::{Lsn, Time};

pub const OP: &str = "_op";
pub const LSN: &str = "_lsn";
pub const SEQ: &str = "_seq";
pub const XID: &str = "_xid";
pub const COMMIT_TIME: &str = "_commit_time";
pub const RESCUED: &str = "_rescued";
pub const BEFORE: &str = "_before";
/// Only changes that come straight from a slot have it.
pub const UNCHANGED: &str = "_unchanged";
pub const RESERVED: [&str; 7] = [OP, LSN, SEQ, XID, COMMIT_TIME, RESCUED, BEFORE];

/// The columns that follow a table's own in a change batch.
pub fn fields() -> [FieldRef; 6] {
    [
        (OP, DataType::Utf8),
        (LSN, DataType::Int64),
        (SEQ, DataType::Int64),
        (XID, DataType::Int64),
        (COMMIT_TIME, DataType::Timestamp(TimeUnit::Microsecond, Some("UTC".into()))),
        (RESCUED, DataType::Utf8),
    ]
    .map(|(name, data_type)| Arc::new(Field::new(name, data_type, true)))
}

/// Where each of [`fields`] stands, counted from the end of the table's own columns.
pub mod after {
    pub const OP: usize = 0;
    pub const LSN: usize = 1;
    pub const SEQ: usize = 2;
    pub const XID: usize = 3;
    pub const RESCUED: usize = 5;
}

/// What a change does. The letter is its value in `_op`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(u8)]
pub enum Op {
    Insert = b'I',
    Update = b'U',
    Delete = b'D',
    Truncate = b'T',
    /// A row of a table's snapshot.
    Read = b'R',
}

impl Op {
    pub fn from_letter(letter: &str) -> Option<Self> {
        let all = [Self::Insert, Self::Update, Self::Delete, Self::Truncate, Self::Read];
        all.into_iter().find(|&op| letter.as_bytes() == [op as u8])
    }

    /// Whether the change is also a row of the table.
    pub fn is_row(self) -> bool {
        !matches!(self, Self::Delete | Self::Truncate)
    }

    /// Whether the change ends an earlier version of its row.
    pub fn replaces(self) -> bool {
        matches!(self, Self::Update | Self::Delete)
    }
}

/// A transaction of the source.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub struct Transaction {
    /// Where its commit record ends.
    pub lsn: Lsn,
    /// Its id, with the epoch.
    pub xid: u64,
    /// Its commit time.
    pub time: Time,
    /// How many changes it made to the lake's tables.
    pub changes: u64,
}

/// The place of one change in history.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Stamp {
    pub lsn: Lsn,
    pub seq: i64,
    /// The transaction's id and commit time. A snapshot, or a removed partition, has none.
    pub commit: Option<(u64, Time)>,
}

/// The full id of the transaction `xid`, given a full id `near` it: less than two billion away.
pub fn widen_xid(xid: u32, near: u64) -> u64 {
    near.wrapping_add_signed(i64::from(xid.wrapping_sub(near as u32).cast_signed()))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_xid_finds_its_epoch_on_either_side_of_a_wraparound() {
        assert_eq!(widen_xid(5, (3 << 32) - 10), (3 << 32) + 5);
        assert_eq!(widen_xid(u32::MAX, (3 << 32) + 10), (3 << 32) - 1);
        assert_eq!(widen_xid(700, 900), 700);
    }
}
