//! The options of the commands that write an archive, restore from it, and list WAL.

use std::num::NonZeroU64;
use std::path::PathBuf;
use std::time::Duration;

use clap::Args;

use super::shared::{Parallelism, Report, Server};
use super::values::{Interval, Size};
use crate::archive::restore::Mapping;
use crate::model::{self, Error, Keep, Lsn, Result};
use crate::postgres::Checkpoint;
use crate::schema::SlotName;
use crate::source::Point;

/// The options of `archive`.
#[derive(Args)]
pub struct ArchiveOptions {
    #[command(flatten)]
    pub server: Server,
    /// A folder, or one in s3://, gs:// or az://: new, empty, or an archive
    pub archive: PathBuf,
    /// Keep archiving until stopped
    #[arg(short, long)]
    pub follow: bool,
    /// The longest that WAL waits to be committed, unless the server's commits wait for it [default: 1s]
    #[arg(long, value_name = "DURATION")]
    pub interval: Option<Interval>,
    /// Take a base now, or have the running archiver take one
    #[arg(long)]
    pub new_base: bool,
    /// Take a base when the last one is this old, or never with `forever` [default: 7d]
    #[arg(long, value_name = "DURATION", value_parser = base_age)]
    pub base_age: Option<Keep>,
    /// Take a base after this much WAL [default: the last one's size, but at least 1GiB]
    #[arg(long, value_name = "SIZE")]
    pub base_wal: Option<Size>,
    /// How the server takes the checkpoint that starts a base [default: fast]
    #[arg(long)]
    pub checkpoint: Option<Checkpoint>,
    /// Give up what no point in this much time needs [default: forever]
    #[arg(long, value_name = "DURATION")]
    pub keep: Option<Keep>,
    /// The name of the slot to create [default: pg_arrow_archive_ and a random suffix]
    #[arg(long, value_name = "NAME")]
    pub slot: Option<SlotName>,
    #[command(flatten)]
    pub report: Report,
}

fn base_age(text: &str) -> Result<Keep> {
    let age = Keep::erasing_nothing(text)?;
    match age.duration() {
        Some(age) if age < Duration::from_secs(1) => {
            Err(Error::usage("write 1s or more; --new-base takes one now"))
        }
        _ => Ok(age),
    }
}

/// The options of `restore`.
#[derive(Args)]
pub struct RestoreOptions {
    /// A folder, or one in s3://, gs:// or az://, that `pg_arrow archive` has written
    pub archive: PathBuf,
    /// The data directory to write: a folder that is new or empty
    pub datadir: PathBuf,
    /// Hold the transactions up to this point [default: all]
    #[arg(long, value_name = "POINT", value_parser = Point::parse)]
    pub at: Option<Point>,
    /// Look for the point in this generation [default: the newest that has it]
    #[arg(long, value_name = "N")]
    pub generation: Option<u32>,
    /// Put the tablespace with the folder or OID OLD in the folder NEW [default: inside DATADIR]
    #[arg(long, value_name = "OLD=NEW")]
    pub tablespace_mapping: Vec<Mapping>,
    /// Do not wait until the files are on disk
    #[arg(long)]
    pub no_sync: bool,
    #[command(flatten)]
    pub parallelism: Parallelism,
    #[command(flatten)]
    pub report: Report,
}

/// The options of `wal`.
#[derive(Args)]
pub struct WalOptions {
    /// A segment, a folder of segments, a data directory or an archive
    pub path: PathBuf,
    /// Sum the records by type, and list none
    #[arg(long)]
    pub stats: bool,
    /// Only records that start at or after this position
    #[arg(long, value_name = "LSN", value_parser = position)]
    pub from: Option<Lsn>,
    /// Only records that end at or before this position
    #[arg(long, value_name = "LSN", value_parser = position)]
    pub to: Option<Lsn>,
    /// Only the records of this transaction
    #[arg(long, value_name = "N")]
    pub xid: Option<u64>,
    /// Stop after so many records
    #[arg(short = 'n', long, value_name = "N")]
    pub limit: Option<NonZeroU64>,
    /// Follow the history of this timeline [default: the newest]
    #[arg(long, value_name = "N")]
    pub timeline: Option<u32>,
    /// Read this generation of an archive [default: the newest]
    #[arg(long, value_name = "N")]
    pub generation: Option<u32>,
    /// Also write each page image, uncompressed, as a file in this folder
    #[arg(long, value_name = "FOLDER", conflicts_with = "stats")]
    pub save_images: Option<PathBuf>,
    #[command(flatten)]
    pub report: Report,
}

fn position(text: &str) -> Result<Lsn> {
    match text.parse() {
        Ok(model::Point::Lsn(lsn)) => Ok(lsn),
        _ => Err(Error::usage("write a position such as 16/B374D848")),
    }
}
