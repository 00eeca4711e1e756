//! A lake as a reader sees it: with the transactions that are only in the journal so far.

use std::path::Path;
use std::time::{Duration, Instant};

use super::replay::Replay;
use crate::journal::{Frame, Hold, JournalCursor, Mark};
use crate::lake::{ApplyDepth, Lake, StateDir, Table, Writer};
use crate::model::{ErrorKind, Result, Stop};
use crate::schema::Watermark;

/// Each step leaves small files in memory, until they are all replaced by a new start from the lake.
const MOST_STEPS: u64 = 500;
/// A new start reads the journal again, so a long journal is allowed more steps.
const BYTES_PER_STEP: u64 = 32 << 10;

/// Keeps a reader's lake up with the journal's last mark, by applying the journal in memory.
pub struct Tail {
    lake: Lake,
    /// `--state-dir`.
    given_state_dir: Option<Box<Path>>,
    depth: Box<dyn Fn(&Table) -> ApplyDepth>,
    hold: Option<Hold>,
    /// Goes ahead to find the last mark.
    scout: Option<JournalCursor>,
    mark: Mark,
    ahead: Option<Ahead>,
    /// The version of the lake with which the journal could not be applied.
    stuck: Option<u64>,
    looked: Option<Instant>,
    last_warning: String,
    stop: Stop,
}

/// The lake with some of the journal applied.
struct Ahead {
    writer: Writer,
    replay: Replay,
    /// The version of the lake that it started from.
    version: u64,
    since: Instant,
    steps: u64,
}

impl Tail {
    /// `depth` says how much of each table will be read.
    pub fn new(
        lake: Lake,
        state_dir: Option<&Path>,
        depth: impl Fn(&Table) -> ApplyDepth + 'static,
        stop: &Stop,
    ) -> Self {
        Self {
            lake,
            given_state_dir: state_dir.map(Box::from),
            depth: Box::new(depth),
            hold: None,
            scout: None,
            mark: Mark::default(),
            ahead: None,
            stuck: None,
            looked: None,
            last_warning: String::new(),
            stop: stop.clone(),
        }
    }

    /// With all that the last `advance` has found.
    pub fn lake(&self) -> &Lake {
        let ahead = self.ahead.as_ref().map(|ahead| &ahead.writer.lake);
        ahead.filter(|ahead| ahead.state.position() > self.lake.state.position()).unwrap_or(&self.lake)
    }

    /// The oldest commit whose files it still reads.
    pub fn oldest_version(&self) -> u64 {
        self.ahead.as_ref().map_or(self.lake.state.version(), |ahead| ahead.version)
    }

    pub fn into_lake(self) -> Lake {
        let ahead = self.ahead.map(|ahead| ahead.writer.lake);
        ahead.filter(|ahead| ahead.state.position() > self.lake.state.position()).unwrap_or(self.lake)
    }

    /// Takes in the commits and the marks that have come since the last call.
    pub fn advance(&mut self) -> Result<()> {
        let every = Duration::from_millis(if self.lake.store.local_root().is_some() { 50 } else { 1000 });
        let is_looking = self.looked.is_none_or(|looked| looked.elapsed() >= every);
        if is_looking {
            self.refresh_lake()?;
        }
        while let Some(frame) = self.scout.as_mut().map(JournalCursor::next).transpose()?.flatten() {
            self.stop.check()?;
            if let Frame::Mark(mark) = frame {
                self.mark = mark;
            }
        }
        if is_looking {
            self.warn_of_missing_journal()?;
        }
        if self.mark.position <= self.lake().state.position() {
            return Ok(());
        }
        // Marks come only once the commit that they rest on has been made.
        if self.mark.version > self.lake.state.version() {
            self.refresh_lake()?;
        }
        let version = self.lake.state.version();
        if self.mark.version > version
            || self.mark.position <= self.lake.state.position()
            || self.stuck == Some(version)
        {
            return Ok(());
        }
        self.ahead.take_if(|ahead| {
            ahead.version < self.mark.version
                || (ahead.version < version && ahead.since.elapsed() > Duration::from_secs(2))
                || ahead.steps > MOST_STEPS + ahead.replay.cursor.bytes / BYTES_PER_STEP
        });
        let is_fresh = self.ahead.is_none();
        if !self.step()? {
            self.ahead = None;
            // An older start may only have lost its segments.
            self.stuck = is_fresh.then_some(version);
        }
        Ok(())
    }

    /// Says once why it has only the lake's commits to go by, where a journal is expected.
    fn warn_of_missing_journal(&mut self) -> Result<()> {
        let journal = self.state_dir().journal;
        let trouble = match &self.scout {
            _ if self.lake.state.metadata.journal.is_none() => None,
            Some(scout) => scout.damage()?,
            // On another host there is none.
            None if self.given_state_dir.is_some() && !journal.path().exists() => {
                Some(format!("{journal} is not there"))
            }
            None => None,
        };
        if let Some(trouble) = trouble.filter(|trouble| *trouble != self.last_warning) {
            tracing::warn!("{trouble}; later changes come with the lake's next commit");
            self.last_warning = trouble;
        }
        Ok(())
    }

    fn state_dir(&self) -> StateDir {
        StateDir::of(&self.lake.store, &self.lake.state.metadata, self.given_state_dir.as_deref())
    }

    /// Keeps up with the lake, and with a journal that comes, goes or moves.
    fn refresh_lake(&mut self) -> Result<()> {
        let journal = self.state_dir().journal;
        // The hold comes first, so that the journal still has what follows the commit which is then found.
        if !self.hold.as_ref().is_some_and(Hold::is_in_force) {
            self.hold = journal.hold(self.lake.state.position());
        }
        match self.lake.refresh() {
            // The journal goes on through an outage of the lake.
            Err(error) if error.kind() == ErrorKind::Io && self.looked.is_some() => {}
            other => drop(other?),
        }
        let position = self.lake.state.position();
        self.hold.iter().for_each(|hold| hold.move_to(position));
        self.ahead.take_if(|ahead| ahead.writer.lake.state.position() < position);
        if self.scout.as_ref().is_none_or(|scout| scout.reached < position || scout.is_orphaned()) {
            self.scout = JournalCursor::open(&self.state_dir().journal, position)?;
        }
        self.looked = Some(Instant::now());
        Ok(())
    }

    /// Says whether it has got to the mark.
    fn step(&mut self) -> Result<bool> {
        if self.ahead.is_none() {
            let mut writer = Writer::in_memory(&self.lake)?;
            writer
                .pending_commits
                .iter_mut()
                .for_each(|pending_commit| pending_commit.depth = (self.depth)(&pending_commit.table));
            let replay = Replay::new(&writer, &self.state_dir().journal, &std::env::temp_dir(), &self.stop)?;
            let version = self.lake.state.version();
            self.ahead =
                replay.map(|replay| Ahead { writer, replay, version, since: Instant::now(), steps: 0 });
        }
        let Some(Ahead { writer, replay, steps, .. }) = &mut self.ahead else { return Ok(false) };
        if !replay.advance(writer, self.mark)? {
            return Ok(false);
        }
        let time =
            writer.lake.state.reached().map_or(self.mark.time, |reached| reached.time.max(self.mark.time));
        writer.commit_in_memory(Watermark { lsn: self.mark.position, time }, &replay.applier.transactions)?;
        replay.applier.begin_next_commit();
        *steps += 1;
        Ok(true)
    }
}
