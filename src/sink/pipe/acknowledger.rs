//! Finds out how far the consumer of a slot's pipe has got, and acknowledges that.

use std::fs::File;
use std::io::ErrorKind::NotFound;
use std::path::{Path, PathBuf};

use crate::model::{Context, Error, Lsn, Point, Result};
use crate::output::Target;
use crate::source::changes::{ChangeOptions, StreamStart};
use crate::store::parent;

/// What counts as proof that the consumer has some changes.
pub enum PipeAcknowledger {
    /// Only a later `--from`.
    Never,
    /// They are in the pipe.
    Written,
    /// Standard output is this file, and it has been synced.
    Synced(File),
    /// The position that the consumer keeps in this file.
    Kept(PathBuf),
}

impl PipeAcknowledger {
    pub fn new(options: &ChangeOptions, target: &Target) -> Result<Self> {
        Ok(match options.ack.as_deref() {
            Some(word) if word == Path::new("written") => Self::Written,
            Some(path) if !parent(path).is_dir() => {
                return Err(Error::usage(format!("the folder of --ack {} does not exist", path.display()))
                    .hint("Name the file in which the consumer keeps its position, or say `written`."));
            }
            Some(path) => {
                if !path.exists() {
                    tracing::warn!(
                        "there is no file {} yet; the slot stays where it is until the consumer writes its position there",
                        path.display()
                    );
                }
                Self::Kept(path.to_owned())
            }
            None => target.redirected_file().map_or(Self::Never, Self::Synced),
        })
    }

    /// What the consumer's file says. An empty file is being written.
    pub fn kept_position(&self) -> Result<Option<Lsn>> {
        let Self::Kept(path) = self else { return Ok(None) };
        let text = match std::fs::read_to_string(path) {
            Err(error) if error.kind() == NotFound => return Ok(None),
            other => other.context(|| format!("cannot read {}", path.display()))?,
        };
        match text.parse() {
            Ok(Point::Lsn(lsn)) => Ok(Some(lsn)),
            _ if text.trim().is_empty() => Ok(None),
            _ => Err(Error::usage(format!("{} does not hold a position", path.display()))
                .hint("It must have only an LSN such as 16/B374D848, or the number in _lsn.")),
        }
    }

    /// A consumer that resumes has everything up to its start.
    pub fn begin(&self, start: &StreamStart, is_resumed: bool, follows: bool) {
        if let Some((acknowledgements, base)) =
            start.origin.acknowledgements().zip(start.base).filter(|_| is_resumed)
        {
            acknowledgements.acknowledge_change(base);
        }
        if matches!(self, Self::Never) && (follows || !is_resumed) {
            tracing::warn!(
                "a pipe is not durable, so the slot stays where it is and holds WAL; to move it on, pass --from next time, or --ack"
            );
        }
    }

    /// Everything up to `written` has gone into the pipe.
    pub fn acknowledge(&self, start: &StreamStart, written: Lsn) -> Result<()> {
        let safe = match self {
            Self::Never => None,
            Self::Written => Some(written),
            Self::Synced(file) => {
                file.sync_data().map(|()| Some(written)).context(|| "cannot write standard output")?
            }
            // The file may be caught half written.
            Self::Kept(_) => self.kept_position().ok().flatten().map(|kept| kept.min(written)),
        };
        if let Some((acknowledgements, safe)) = start.origin.acknowledgements().zip(safe) {
            acknowledgements.acknowledge_change(safe);
        }
        Ok(())
    }
}
