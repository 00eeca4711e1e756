//! The major versions whose files can be read.

use std::fmt;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::model::{Error, Result};

/// Each supported version, with its `XLOG_PAGE_MAGIC`.
const MAGICS: [(u32, u16); 5] = [(14, 0xD10D), (15, 0xD110), (16, 0xD113), (17, 0xD116), (18, 0xD118)];

/// A major version of PostgreSQL.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize, JsonSchema)]
#[serde(into = "u32", try_from = "u32")]
pub struct Version(u32);

impl Version {
    pub fn new(major: u32) -> Result<Self> {
        if MAGICS.iter().any(|&(known, _)| known == major) {
            return Ok(Self(major));
        }
        Err(Error::refused(format!("the files of PostgreSQL {major} cannot be read, only those of 14 to 18")))
    }

    pub fn major(self) -> u32 {
        self.0
    }

    pub(super) fn of_magic(magic: u16) -> Option<Self> {
        MAGICS.iter().find(|&&(_, known)| known == magic).map(|&(major, _)| Self(major))
    }

    pub(super) fn magic(self) -> u16 {
        MAGICS.iter().find(|&&(major, _)| major == self.0).map_or(0, |&(_, magic)| magic)
    }
}

impl fmt::Display for Version {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

impl From<Version> for u32 {
    fn from(version: Version) -> Self {
        version.0
    }
}

impl TryFrom<u32> for Version {
    type Error = Error;

    fn try_from(major: u32) -> Result<Self> {
        Self::new(major)
    }
}
