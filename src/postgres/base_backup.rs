//! `BASE_BACKUP`: a tar stream for each tablespace, and then the manifest.
//!
//! PostgreSQL 14 sends each in a `COPY` of its own. Later versions send one `COPY` of tagged messages.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::WalSender;
use super::connection::{Replies, Reply};
use crate::model::{Cursor, Error, Lsn, Result};

/// How quickly the server takes the checkpoint that a backup starts with.
#[derive(Clone, Copy, Default, PartialEq)]
pub enum Checkpoint {
    #[default]
    Fast,
    Spread,
}

/// A tablespace other than the data directory.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct Tablespace {
    pub oid: u32,
    /// Its folder on the source.
    pub location: String,
}

/// A backup whose checkpoint is done.
pub struct BaseBackupStream {
    replies: Replies,
    /// All parts come in one `COPY` of tagged messages.
    tagged: bool,
    /// Where replay begins, and on which timeline.
    pub start: Lsn,
    pub timeline: u32,
    /// In the order in which their tar streams come. `None` is the data directory.
    tablespaces: Vec<Option<Tablespace>>,
    /// The server's estimate of the backup's size.
    pub bytes: u64,
}

/// A piece of a backup, as it arrives.
pub enum BackupPart<'a> {
    /// The data that follows is the tar stream of this tablespace, or of the data directory.
    Tar(Option<&'a Tablespace>),
    /// The data that follows is the manifest.
    Manifest,
    Data(&'a [u8]),
}

fn out_of_order() -> Error {
    Error::malformed("the server's answer to BASE_BACKUP is not in the expected order")
}

impl WalSender {
    /// Starts a backup and waits for its checkpoint. The server verifies page checksums, if the cluster has
    /// them.
    pub fn base_backup(self, checkpoint: Checkpoint) -> Result<BaseBackupStream> {
        let tagged = self.0.server_version() >= 150_000;
        let fast = checkpoint == Checkpoint::Fast;
        // The backup need not wait for the server's own archive_command, since the WAL comes through our
        // slot.
        let command = match tagged {
            true => format!(
                "BASE_BACKUP (LABEL 'pg_arrow', PROGRESS, CHECKPOINT '{}', WAIT false, MANIFEST 'yes', MANIFEST_CHECKSUMS 'CRC32C')",
                if fast { "fast" } else { "spread" }
            ),
            false => format!(
                "BASE_BACKUP LABEL 'pg_arrow' PROGRESS {} NOWAIT MANIFEST 'yes' MANIFEST_CHECKSUMS 'CRC32C'",
                if fast { "FAST" } else { "" }
            ),
        };
        let mut replies = self.0.replies(&command)?;
        let Reply::Row(first) = replies.next()? else { return Err(out_of_order()) };
        let Reply::Complete = replies.next()? else { return Err(out_of_order()) };
        let mut tablespaces = Vec::new();
        let mut bytes = 0u64;
        while let Reply::Row(row) = replies.next()? {
            let named = row.optional(0)?.zip(row.optional(1)?);
            tablespaces.push(named.map(|(oid, location)| Tablespace { oid, location }));
            bytes = bytes.saturating_add(row.optional::<u64>(2)?.unwrap_or(0).saturating_mul(1024));
        }
        Ok(BaseBackupStream {
            replies,
            tagged,
            start: first.get(0)?,
            timeline: first.get(1)?,
            tablespaces,
            bytes,
        })
    }
}

impl BaseBackupStream {
    /// Passes each part to `each`. Returns the position, and its timeline, up to which WAL must be replayed
    /// onto the files.
    pub fn receive(mut self, mut each: impl FnMut(BackupPart<'_>) -> Result<()>) -> Result<(Lsn, u32)> {
        let received = self.forward_parts(&mut each);
        // The warnings name the pages whose checksums fail, and the files that are left out.
        let warnings = self.replies.take_notices().into_iter().filter(|notice| notice.severity == "WARNING");
        warnings.for_each(|notice| tracing::warn!("the server says: {}", notice.message));
        received
    }

    fn forward_parts(&mut self, each: &mut impl FnMut(BackupPart<'_>) -> Result<()>) -> Result<(Lsn, u32)> {
        let tars = self.tablespaces.iter().map(|tablespace| BackupPart::Tar(tablespace.as_ref()));
        let mut headers = tars.chain([BackupPart::Manifest]);
        let mut end = None;
        loop {
            match self.replies.next()? {
                Reply::CopyStart if !self.tagged => each(headers.next().ok_or_else(out_of_order)?)?,
                Reply::Data(bytes) if !self.tagged => each(BackupPart::Data(bytes))?,
                Reply::Data(message) => {
                    let mut body = Cursor::new(message);
                    match body.u8()? {
                        b'd' => each(BackupPart::Data(body.rest()))?,
                        b'p' => {}
                        tag => match (tag, headers.next()) {
                            (b'n', Some(header @ BackupPart::Tar(_)))
                            | (b'm', Some(header @ BackupPart::Manifest)) => each(header)?,
                            _ => return Err(out_of_order()),
                        },
                    }
                }
                Reply::Row(row) => end = Some((row.get(0)?, row.get(1)?)),
                Reply::CopyStart | Reply::CopyEnd | Reply::Complete => {}
                // A failed page checksum is reported only after the last row.
                Reply::Ready => return end.filter(|_| headers.next().is_none()).ok_or_else(out_of_order),
            }
        }
    }
}
