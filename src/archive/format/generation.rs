//! One unbroken stretch of a cluster's history: its base backups, and its WAL in ranges.

use std::sync::Arc;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::model::{Lsn, Result, Time};
use crate::physical::{History, WalFormat};
use crate::postgres::Tablespace;
use crate::store::Stored;

/// Base backups, and WAL without a gap from the first of them on.
#[derive(Clone, Serialize, Deserialize, JsonSchema)]
pub struct Generation {
    /// Generations count from 1.
    pub number: u32,
    /// Why it does not continue the one before.
    pub reason: Option<String>,
    pub cluster: Cluster,
    pub line: Line,
    /// Where its WAL starts, which is no later than the segment in which its first base does.
    pub start: Lsn,
    /// Where its last record ends.
    pub end: Lsn,
    /// Where that record starts, if it is known.
    pub last_record: Option<Lsn>,
    /// Everything that had committed by this time, on the source's clock, is within `end`.
    pub time: Time,
    /// Oldest first. The WAL reaches the end of each. Without any, nothing can be restored yet.
    pub bases: Vec<Base>,
    /// From `start` to `end`, each beginning where the last one ends.
    pub ranges: Vec<Range>,
}

/// The cluster that a generation's WAL is from.
#[derive(Clone, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct Cluster {
    /// Its system identifier.
    pub system: String,
    /// PostgreSQL's major version.
    pub version: u32,
    pub segment_size: u32,
    pub page_size: u32,
}

/// The timeline on which the WAL ends, and the text of its history file.
#[derive(Clone, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct Line {
    pub timeline: u32,
    pub history: String,
}

/// A stored base backup.
#[derive(Clone, Serialize, Deserialize, JsonSchema)]
pub struct Base {
    /// The name of its folder in `bases/`.
    pub id: String,
    /// Where replay begins, and on which timeline.
    pub start: Lsn,
    pub timeline: u32,
    /// The earliest position that it can be restored to.
    pub end: Lsn,
    /// About when it ended, on the source's clock.
    pub time: Time,
    /// The next transaction id as of its checkpoint, with the epoch.
    pub next_xid: u64,
    /// The size of its files.
    pub bytes: u64,
    pub tablespaces: Vec<Tablespace>,
    /// One `.tar.zst` for each tablespace, and one for the data directory.
    pub tars: Vec<Stored>,
    /// Where each file lies in them.
    pub index: Stored,
    /// The server's `backup_manifest`.
    pub manifest: Stored,
}

/// A stretch of WAL. It ends with a record, and so do all that come before it.
#[derive(Clone, Serialize, Deserialize, JsonSchema)]
pub struct Range {
    pub start: Lsn,
    pub end: Lsn,
    /// No commit in the range has a later time. Null if it has no commit.
    pub latest_commit: Option<Time>,
    pub content: Content,
}

/// One zstd frame of the WAL from a range's start. Where a generation was forked, it goes on past the range's
/// end.
#[derive(Clone, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum Content {
    Object(Stored),
    /// In the log entry itself, in Z85, so that a small range is committed with one write.
    Inline(Arc<str>),
}

impl Cluster {
    pub fn format(&self) -> Result<WalFormat> {
        let system = self.system.parse().map_err(crate::model::Error::malformed_from)?;
        WalFormat::new(self.version, system, self.segment_size, self.page_size)
    }
}

impl Generation {
    pub fn format(&self) -> Result<WalFormat> {
        self.cluster.format()
    }

    pub fn history(&self) -> Result<History> {
        History::parse(self.line.timeline, self.line.history.as_bytes())
    }

    pub(super) fn range_at(&self, lsn: Lsn) -> Option<usize> {
        let at = self.ranges.partition_point(|range| range.end <= lsn);
        self.ranges.get(at).filter(|range| range.start <= lsn).map(|_| at)
    }

    pub fn objects(&self) -> impl Iterator<Item = &Stored> {
        self.bases.iter().flat_map(Base::objects).chain(self.ranges.iter().filter_map(Range::object))
    }

    /// A generation that has this one's past up to the end of a record, and shares its objects.
    pub fn fork(&self, at: Lsn, line: Line, reason: String) -> Self {
        let mut fork = Self { number: self.number + 1, reason: Some(reason), line, end: at, ..self.clone() };
        fork.bases.retain(|base| base.end <= at);
        fork.ranges.retain(|range| range.start < at);
        let whole =
            fork.ranges.iter().filter(|range| range.end <= at).filter_map(|range| range.latest_commit);
        fork.time = whole.chain(fork.bases.iter().map(|base| base.time)).max().unwrap_or_default();
        fork.ranges.last_mut().into_iter().for_each(|range| range.end = at);
        Self { last_record: None, ..fork }
    }
}

impl Line {
    /// The part of a history that the WAL before `end` has gone through.
    pub fn of(history: &History, end: Lsn) -> Self {
        let timeline = history.timeline_at(end.previous());
        let began =
            history.timelines().filter(|&other| other < timeline).filter_map(|other| history.end_of(other));
        let history = began.max().map(|began| history.fork(timeline, began).text());
        Self { timeline, history: history.unwrap_or_default() }
    }
}

impl Base {
    pub fn objects(&self) -> impl Iterator<Item = &Stored> {
        self.tars.iter().chain([&self.index, &self.manifest])
    }
}

impl Range {
    pub fn object(&self) -> Option<&Stored> {
        match &self.content {
            Content::Object(stored) => Some(stored),
            Content::Inline(_) => None,
        }
    }

    pub fn length(&self) -> u64 {
        self.end.since(self.start)
    }

    pub fn stored_bytes(&self) -> u64 {
        match &self.content {
            Content::Object(stored) => stored.bytes,
            Content::Inline(text) => text.len() as u64,
        }
    }
}
