//! A position in PostgreSQL's write-ahead log.

use std::borrow::Cow;
use std::fmt;
use std::str::FromStr;

use serde::{Deserialize, Serialize};

use super::{Error, Result};

/// A position in PostgreSQL's write-ahead log. It prints and parses as `16/B374D848`; `_lsn` holds the same as a number.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(into = "String", try_from = "String")]
pub struct Lsn(pub u64);

impl Lsn {
    /// The number that the `_lsn` column holds.
    pub(crate) fn column(self) -> i64 {
        self.0.cast_signed()
    }

    pub(crate) fn from_column(value: i64) -> Self {
        Self(value.cast_unsigned())
    }

    /// The position `bytes` further on.
    pub(crate) fn advance(self, bytes: u64) -> Self {
        Self(self.0.saturating_add(bytes))
    }

    /// The bytes of WAL from `earlier` to here, or 0 if it is not earlier.
    pub(crate) fn since(self, earlier: Lsn) -> u64 {
        self.0.saturating_sub(earlier.0)
    }

    /// The last position before this one: what lies there excludes a transaction that commits here.
    pub(crate) fn previous(self) -> Self {
        Self(self.0.saturating_sub(1))
    }

    /// The first position after this one.
    pub(crate) fn next(self) -> Self {
        self.advance(1)
    }

    /// The last position up to here at which a WAL record can end. Records are aligned to 8 bytes, and the positions
    /// between them are given to events that have no record.
    pub(crate) fn record_boundary(self) -> Self {
        Self(self.0 & !7)
    }

    /// The earliest position for a migration that follows a commit or a snapshot here. It lies before the end of the
    /// next WAL record, and leaves the first positions between the two to snapshots and widened columns.
    pub(crate) fn earliest_migration(self) -> Self {
        self.advance(3)
    }
}

impl fmt::Display for Lsn {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&format!("{:X}/{:X}", self.0 >> 32, self.0 & 0xFFFF_FFFF))
    }
}

/// A text is no [`Lsn`].
#[derive(Clone, Debug, thiserror::Error)]
#[error("{0:?} is not an LSN such as 16/B374D848")]
pub struct ParseLsnError(String);

impl From<ParseLsnError> for Error {
    fn from(error: ParseLsnError) -> Self {
        Self::malformed(error)
    }
}

impl FromStr for Lsn {
    type Err = ParseLsnError;

    fn from_str(text: &str) -> Result<Self, ParseLsnError> {
        let half = |digits: &str| {
            let plain = digits.bytes().all(|digit| digit.is_ascii_hexdigit());
            u32::from_str_radix(digits, 16).ok().filter(|_| plain).map(u64::from)
        };
        text.split_once('/')
            .and_then(|(high, low)| Some(Self(half(high)? << 32 | half(low)?)))
            .ok_or_else(|| ParseLsnError(text.to_owned()))
    }
}

impl From<Lsn> for String {
    fn from(lsn: Lsn) -> Self {
        lsn.to_string()
    }
}

impl TryFrom<String> for Lsn {
    type Error = ParseLsnError;

    fn try_from(text: String) -> Result<Self, ParseLsnError> {
        text.parse()
    }
}

impl schemars::JsonSchema for Lsn {
    fn schema_name() -> Cow<'static, str> {
        "Lsn".into()
    }

    fn json_schema(_: &mut schemars::SchemaGenerator) -> schemars::Schema {
        schemars::json_schema!({
            "description": "A position in the source's WAL, as PostgreSQL prints it.",
            "type": "string",
            "pattern": "^[0-9A-F]{1,8}/[0-9A-F]{1,8}$",
        })
    }
}
