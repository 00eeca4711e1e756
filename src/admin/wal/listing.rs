//! Describes each record of a log, and saves its page images.

use std::borrow::Cow;
use std::fs;
use std::path::Path;

use schemars::JsonSchema;
use serde::Serialize;

use super::range::{WalExtent, WalRequest};
use crate::model::{Context, Lsn, Result, Stop, Time};
use crate::physical::{Block, Compression, Event, Record, RecordKind, TransactionEnd};

/// One WAL record.
#[derive(Serialize, JsonSchema)]
pub struct RecordReport<'a> {
    /// Where it starts.
    pub lsn: Lsn,
    /// Where it ends, after its padding.
    pub end: Lsn,
    /// Where the record before it starts.
    pub previous: Lsn,
    /// The resource manager, as pg_waldump names it.
    pub manager: &'a str,
    #[serde(rename = "type")]
    pub name: &'a str,
    /// Without its epoch; 0 outside a transaction.
    pub xid: u32,
    /// The transaction of a subtransaction, on its first record under `wal_level = logical`.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub top_xid: Option<u32>,
    /// With its header and page images.
    pub bytes: usize,
    pub blocks: Vec<BlockReport>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub event: Option<EventReport>,
}

/// A block that a record changes.
#[derive(Serialize, JsonSchema)]
pub struct BlockReport {
    pub id: u8,
    /// Tablespace, database and file number, as in 1663/5/16384.
    pub relation: String,
    /// main, fsm, vm or init.
    pub fork: &'static str,
    pub block: u32,
    /// Replay makes the page from nothing.
    pub initializes: bool,
    pub data_bytes: usize,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub image: Option<ImageReport>,
}

/// A full-page image in a record.
#[derive(Serialize, JsonSchema)]
pub struct ImageReport {
    /// As it is stored.
    pub bytes: usize,
    /// pglz, lz4 or zstd.
    pub compression: Option<&'static str>,
    /// Otherwise it is there only for `wal_consistency_checking`.
    pub applied: bool,
}

/// What a record means for the cluster as a whole.
#[derive(Serialize, JsonSchema)]
#[serde(tag = "kind", rename_all = "snake_case")]
pub enum EventReport {
    Commit(EndingReport),
    Abort(EndingReport),
    Prepare { xid: u32, time: Time },
    Checkpoint { redo: Lsn, timeline: u32, next_xid: u64, full_page_writes: bool, time: Time },
    Parameters { wal_level: String },
    BackupEnd { start: Lsn },
    EndOfRecovery { timeline: u32, previous_timeline: u32, time: Time },
    RestorePoint { name: String, time: Time },
    CreateTablespace { oid: u32, path: String },
}

/// The commit or abort of a transaction.
#[derive(Serialize, JsonSchema)]
pub struct EndingReport {
    /// For a transaction that was prepared, this is not the record's own.
    pub xid: u32,
    pub time: Time,
    pub subtransactions: Vec<u32>,
    /// The files that are removed with it.
    pub dropped: Vec<String>,
}

/// With `images`, each page image also becomes a file in that folder.
pub fn list_wal(
    request: &WalRequest,
    images: Option<&Path>,
    stop: &Stop,
    mut each: impl FnMut(&RecordReport<'_>) -> Result<()>,
) -> Result<WalExtent> {
    if let Some(folder) = images {
        fs::create_dir_all(folder).context(|| format!("cannot create {}", folder.display()))?;
    }
    let mut names: Vec<Option<(Cow<'_, str>, Cow<'_, str>)>> = vec![None; RecordKind::COUNT];
    request.read(stop, |record| {
        let body = record.body()?;
        let kind = record.kind();
        if let Some(folder) = images {
            body.blocks().try_for_each(|block| save_image(folder, record, &block))?;
        }
        let (manager, name) =
            names[kind.index()].get_or_insert_with(|| (kind.manager(), kind.name(record.version)));
        each(&RecordReport {
            lsn: record.lsn,
            end: record.end,
            previous: record.previous,
            manager,
            name,
            xid: record.xid,
            top_xid: body.top_xid,
            bytes: record.length(),
            blocks: body.blocks().map(BlockReport::from).collect(),
            event: record.event()?.map(EventReport::from),
        })
    })
}

fn save_image(folder: &Path, record: &Record<'_>, block: &Block<'_>) -> Result<()> {
    let Some(image) = &block.image else { return Ok(()) };
    let page = image.page().context(|| format!("the WAL record at {} is damaged", record.lsn))?;
    let relation = block.relation.to_string().replace('/', ".");
    let high = record.lsn.0 >> 32;
    let low = record.lsn.0 as u32;
    let fork = block.fork.name();
    let path = folder.join(format!("{high:08X}-{low:08X}.{relation}.{}_{fork}", block.number));
    fs::write(&path, &page[..]).context(|| format!("cannot write {}", path.display()))
}

impl From<Block<'_>> for BlockReport {
    fn from(block: Block<'_>) -> Self {
        Self {
            id: block.id,
            relation: block.relation.to_string(),
            fork: block.fork.name(),
            block: block.number,
            initializes: block.initializes,
            data_bytes: block.data.len(),
            image: block.image.map(|image| ImageReport {
                bytes: image.stored.len(),
                compression: image.compression.map(Compression::name),
                applied: image.is_applied,
            }),
        }
    }
}

impl From<Event> for EventReport {
    fn from(event: Event) -> Self {
        let ending = |TransactionEnd { xid, time, subxids, dropped, .. }| EndingReport {
            xid,
            time,
            subtransactions: subxids,
            dropped: dropped.iter().map(ToString::to_string).collect(),
        };
        match event {
            Event::Commit(commit) => Self::Commit(ending(commit)),
            Event::Abort(abort) => Self::Abort(ending(abort)),
            Event::Prepare { xid, time } => Self::Prepare { xid, time },
            Event::Checkpoint(checkpoint) => Self::Checkpoint {
                redo: checkpoint.redo,
                timeline: checkpoint.timeline,
                next_xid: checkpoint.next_xid,
                full_page_writes: checkpoint.full_page_writes,
                time: checkpoint.time,
            },
            Event::Parameters(parameters) => Self::Parameters { wal_level: parameters.wal_level.to_string() },
            Event::BackupEnd { start } => Self::BackupEnd { start },
            Event::EndOfRecovery { timeline, previous, time } => {
                Self::EndOfRecovery { timeline, previous_timeline: previous, time }
            }
            Event::RestorePoint { name, time } => Self::RestorePoint { name, time },
            Event::CreateTablespace { oid, path } => {
                Self::CreateTablespace { oid, path: String::from_utf8_lossy(&path).into_owned() }
            }
        }
    }
}
