//! Appends to the journal, syncs it in groups, and removes what the lake has taken over.

use std::collections::VecDeque;
use std::fs::File;
use std::io;
use std::os::unix::fs::MetadataExt;
use std::sync::Arc;

use parking_lot::Mutex;

use super::frame::Chain;
use super::segment::{Found, Name, Segment};
use super::{Frame, JournalFolder, Recovered};
use crate::model::{Context, Durable, DurableStore, Error, ErrorKind, Lsn, Result};
use crate::store::private;

/// When the journal is synced to disk: `--fsync`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Fsync {
    Full,
    #[default]
    Normal,
    Off,
}

/// A journal that is open for writing. One thread may append while another syncs.
pub struct Journal {
    pub folder: JournalFolder,
    fsync: Fsync,
    tail: Mutex<Tail>,
}

struct Tail {
    segment: Arc<Segment>,
    chain: Chain,
    /// Where the frames of this segment start that are more than its Relations.
    opening: u64,
    end: Lsn,
    /// The end as of the last sync.
    durable_end: Lsn,
    in_transaction: bool,
    /// Earlier segments, oldest first.
    closed: VecDeque<Closed>,
    /// Those of them that have not been synced to their end, with their length.
    unsynced: Vec<(Arc<Segment>, u64)>,
    /// How much of this segment has been synced.
    synced: u64,
    /// After a failed write or sync, what the file holds is unknown, and trying again would hide that.
    failure: Option<Error>,
}

struct Closed {
    name: Name,
    /// The next one starts here.
    end: Lsn,
    bytes: u64,
}

impl Journal {
    /// Goes on after the prefix, in a new generation that is no lower than `generation`.
    pub fn resume(
        folder: &JournalFolder,
        recovered: &Recovered,
        generation: u64,
        timeline: u32,
        fsync: Fsync,
    ) -> Result<Self> {
        let failed = || format!("cannot write {folder}");
        private::make_folder(folder.path())
            .and_then(|()| private::make_folder(&folder.holds_path()))
            .context(failed)?;
        let names = folder.names()?;
        let mut closed = VecDeque::<Closed>::new();
        for &name in &names {
            let in_prefix = recovered.segments.is_some_and(|(first, last)| (first..=last).contains(&name));
            match folder.open(name)? {
                Found::Segment(segment) if in_prefix => {
                    private::tighten(&folder.file(name));
                    // The run that wrote it may have been killed before it synced, and we build on it.
                    if fsync != Fsync::Off {
                        segment.file.sync_data().context(failed)?;
                    }
                    closed.back_mut().into_iter().for_each(|before| before.end = segment.start);
                    closed.push_back(Closed {
                        name,
                        end: recovered.end,
                        bytes: segment.file.metadata()?.len(),
                    });
                }
                _ => folder.remove(name).context(failed)?,
            }
        }
        let generation = names.last().map_or(0, |last| last.generation + 1).max(generation);
        let segment =
            folder.create(Name { generation, number: 1 }, recovered.end, timeline).context(failed)?;
        if fsync != Fsync::Off {
            // The state folder, and the one around it, may be new too.
            let folders = folder.path().ancestors().skip(1).take(3).filter_map(|path| File::open(path).ok());
            folders.into_iter().try_for_each(|folder| folder.sync_all()).context(failed)?;
        }
        let tail = Tail {
            chain: segment.first(),
            opening: segment.first().offset,
            segment: Arc::new(segment),
            end: recovered.end,
            durable_end: recovered.end,
            in_transaction: false,
            closed,
            unsynced: Vec::new(),
            synced: 0,
            failure: None,
        };
        Ok(Self { folder: folder.clone(), fsync, tail: Mutex::new(tail) })
    }

    fn change<T>(&self, change: impl FnOnce(&mut Tail) -> io::Result<T>) -> Result<T> {
        let mut tail = self.tail.lock();
        if let Some(failure) = &tail.failure {
            return Err(failure.clone());
        }
        change(&mut tail).map_err(|cause| {
            let is_gone = cause.kind() == io::ErrorKind::NotFound;
            let error = match Error::from(cause) {
                // That says nothing against the disk, and a new session finds out what has been lost.
                gone if is_gone => gone,
                full if full.kind() == ErrorKind::Full => full,
                other => Error::refused(other.message())
                    .hint("Repair its disk, or give another --state-dir, and run the command again."),
            };
            tail.failure.insert(error.context(format_args!("cannot write {}", self.folder))).clone()
        })
    }

    pub fn append(&self, frame: &Frame<&[u8]>) -> Result<()> {
        self.change(|tail| {
            tail.chain.write(&tail.segment.file, frame)?;
            match *frame {
                Frame::Part(_) => tail.in_transaction = true,
                Frame::Commit(_, position) => {
                    tail.in_transaction = false;
                    tail.end = position;
                }
                Frame::Void => tail.in_transaction = false,
                Frame::Relations(_) | Frame::Mark(_) => {}
            }
            Ok(())
        })
    }

    /// Starts a new segment, unless a transaction is open. A reader that starts there needs the `relations`.
    pub fn rotate(&self, relations: &[u8]) -> Result<()> {
        self.change(|tail| {
            if tail.in_transaction {
                return Ok(());
            }
            let Segment { name, timeline, .. } = *tail.segment;
            let next = self.folder.create(Name { number: name.number + 1, ..name }, tail.end, timeline)?;
            let mut chain = next.first();
            chain.write(&next.file, &Frame::Relations(relations))?;
            let old = std::mem::replace(&mut tail.segment, Arc::new(next));
            let bytes = tail.chain.offset;
            tail.closed.push_back(Closed { name, end: tail.end, bytes });
            tail.unsynced.extend((self.fsync != Fsync::Off).then_some((old, bytes)));
            tail.chain = chain;
            tail.opening = chain.offset;
            tail.synced = 0;
            Ok(())
        })
    }

    /// Makes all that has been appended durable, with one sync however many transactions that is.
    /// Returns the position that it reaches.
    pub fn sync(&self) -> Result<Durable> {
        let (segments, is_new, end) = self.change(|tail| {
            let mut segments = std::mem::take(&mut tail.unsynced);
            let before = std::mem::replace(&mut tail.synced, tail.chain.offset);
            segments.extend((before < tail.synced).then(|| (Arc::clone(&tail.segment), tail.synced)));
            Ok((segments, before == 0, tail.end))
        })?;
        let sync = || {
            segments.iter().try_for_each(|(segment, _)| segment.file.sync_data())?;
            if is_new {
                File::open(self.folder.path())?.sync_all()?;
            }
            segments.iter().try_for_each(|(segment, length)| segment.note_synced(*length))
        };
        let synced = if self.fsync == Fsync::Off { Ok(()) } else { sync() };
        self.change(|tail| match synced.and_then(|()| tail.segment.file.metadata())?.nlink() {
            0 => Err(io::Error::new(io::ErrorKind::NotFound, "it has been deleted")),
            _ => {
                tail.durable_end = tail.durable_end.max(end);
                Ok(())
            }
        })?;
        Ok(self.durable())
    }

    /// Removes the segments that have nothing past `position`.
    pub fn trim(&self, position: Lsn) -> Result<()> {
        while let Some(name) = self.change(|tail| {
            let name = tail.closed.pop_front_if(|closed| closed.end <= position).map(|closed| closed.name);
            tail.unsynced.retain(|(segment, _)| Some(segment.name) != name);
            Ok(name)
        })? {
            let removed = self.folder.remove(name);
            self.change(|_| removed)?;
        }
        Ok(())
    }

    /// Removes all of it, for a lake that has taken everything.
    pub fn discard(&self) -> Result<()> {
        self.trim(Lsn(u64::MAX))?;
        self.change(|tail| self.folder.remove(tail.segment.name))
    }

    /// The size of all its segments.
    pub fn bytes(&self) -> u64 {
        let tail = self.tail.lock();
        tail.closed.iter().map(|closed| closed.bytes).sum::<u64>() + tail.chain.offset
    }

    /// What has been appended to the newest segment.
    pub fn segment_bytes(&self) -> u64 {
        let tail = self.tail.lock();
        tail.chain.offset - tail.opening
    }
}

impl DurableStore for Journal {
    fn stored_position(&self) -> Lsn {
        self.tail.lock().durable_end
    }
}
