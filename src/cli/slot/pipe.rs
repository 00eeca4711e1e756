//! Writes deltas to a pipe, and finds out how far its consumer has got.

use std::fs::File;
use std::io::ErrorKind::NotFound;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use super::bundle::Bundle;
use super::{Next, Supply};
use crate::model::{Context, Error, Lsn, Point, Result};
use crate::output::Target;
use crate::source::Exported;
use crate::store::parent;

const ASK_EVERY: Duration = Duration::from_millis(250);

pub enum Acks {
    /// Only a later `--from` tells.
    Never,
    Written,
    /// Standard output is a file.
    Synced(File),
    /// The consumer keeps its position in this file.
    Kept(PathBuf),
}

impl Acks {
    pub fn new(option: Option<&Path>, target: &Target) -> Result<Self> {
        Ok(match option {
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

    /// What the consumer's file says. One that is empty is being written.
    pub fn resumed(&self) -> Result<Option<Lsn>> {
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

    /// All up to `written` has gone into the pipe.
    fn pass_on(&self, supply: &Supply<'_>, written: Lsn) -> Result<()> {
        match self {
            Self::Never => {}
            Self::Written => supply.receipts.acknowledge_change(written),
            Self::Synced(file) => file
                .sync_data()
                .map(|()| supply.receipts.acknowledge_change(written))
                .context(|| "cannot write standard output")?,
            // It may be caught half written.
            Self::Kept(_) => self
                .resumed()
                .ok()
                .flatten()
                .into_iter()
                .for_each(|kept| supply.receipts.acknowledge_change(kept.min(written))),
        }
        Ok(())
    }
}

pub fn write(supply: &mut Supply<'_>, target: &Target, acks: &Acks, is_resumed: bool) -> Result<Exported> {
    let start = supply.deltas.position();
    if is_resumed {
        supply.receipts.acknowledge_change(start);
    }
    if matches!(acks, Acks::Never) && (supply.follows || !is_resumed) {
        tracing::warn!(
            "a pipe is not durable, so the slot stays where it is and holds WAL; to move it on, pass --from next time, or --ack"
        );
    }
    let patience = supply.stop.delayed(Duration::from_secs(3));
    let mut bundle = Bundle::new(target, start, supply, &patience)?;
    let filled = fill(&mut bundle, supply, acks);
    // A stream that has lost part of a window is not given its end mark.
    if bundle.is_inside_window() || (filled.is_err() && bundle.bytes == 0) {
        return Err(filled.err().unwrap_or_else(Error::interrupted));
    }
    let exported = supply.publish(bundle);
    let exported =
        exported.and_then(|exported| acks.pass_on(supply, exported.manifest.target_lsn).map(|()| exported));
    filled.and(exported)
}

fn fill(bundle: &mut Bundle<'_>, supply: &mut Supply<'_>, acks: &Acks) -> Result<()> {
    let mut asked = Instant::now();
    loop {
        match supply.next(ASK_EVERY)? {
            Next::Batch(piece) => bundle.misfit(&piece).map_or_else(|| bundle.push(piece), Err)?,
            Next::NotYet => {}
            Next::End => return Ok(()),
        }
        // Parquet is of no use before its end.
        if supply.follows && asked.elapsed() >= ASK_EVERY {
            acks.pass_on(supply, bundle.position)?;
            asked = Instant::now();
        }
    }
}
