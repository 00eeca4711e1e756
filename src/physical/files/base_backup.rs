//! The files that WAL is replayed onto, with what their control file says.

use std::sync::Arc;

use super::Files;
use crate::model::{Context, Error, Lsn, Result};
use crate::physical::{ControlFile, Version};

/// The files that the WAL is replayed onto.
pub struct BaseBackup {
    pub files: Arc<dyn Files>,
    pub version: Version,
    pub control: ControlFile,
    /// Where replay begins.
    pub start: Lsn,
    /// The server was shut down cleanly before they were copied.
    pub is_settled: bool,
    /// A server is writing to them while they are read.
    pub is_live: bool,
}

impl BaseBackup {
    /// Replay begins at `start`, or else at the last checkpoint.
    pub fn new(files: Arc<dyn Files>, control: ControlFile, start: Option<Lsn>) -> Result<Self> {
        let text = files.whole("PG_VERSION")?.map(|bytes| String::from_utf8_lossy(&bytes).trim().to_owned());
        let unknown = || {
            Error::refused(format!(
                "{} is missing, or names no version from 14 to 18",
                files.name("PG_VERSION")
            ))
        };
        let version = Version::new(text.and_then(|text| text.parse().ok()).ok_or_else(unknown)?)
            .context(|| files.name("PG_VERSION"))?;
        if control.block_size != 8192 || control.file_blocks == 0 {
            return Err(Error::refused(format!(
                "{} has pages of {} bytes, and only those of 8192 can be read",
                files.name(""),
                control.block_size
            )));
        }
        let is_settled = start.is_none() && control.checkpoint.shutdown;
        Ok(Self {
            start: start.unwrap_or(control.checkpoint.redo),
            files,
            version,
            control,
            is_settled,
            is_live: false,
        })
    }

    pub(in crate::physical) fn torn_page_refusal(&self) -> Error {
        Error::refused(format!("a server is running on {} with full_page_writes off, so a page that is read torn could not be repaired", self.files.name("")))
            .hint("Export from the server itself, or from a backup.")
    }

    pub fn read_control(files: &dyn Files) -> Result<ControlFile> {
        let read = || {
            ControlFile::parse(
                &files.whole(ControlFile::PATH)?.ok_or_else(|| Error::refused("it is missing"))?,
            )
        };
        // A running server writes it in place, so one reading can be torn.
        read().or_else(|_| read()).context(|| format!("cannot read {}", files.name(ControlFile::PATH)))
    }
}
