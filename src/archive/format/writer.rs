//! The one writer of an archive, which its threads share.

use std::fs::{self, DirBuilder, File, Permissions};
use std::io::Write;
use std::os::unix::fs::{DirBuilderExt, PermissionsExt};
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use parking_lot::{MappedMutexGuard, Mutex, MutexGuard};

use super::generation::Content;
use super::open::WRITER;
use super::{Action, Archive, ArchiveState, BASES, PRIVATE, Range, Settings, WAL};
use crate::model::{Context, Error, ErrorKind, Lsn, Result, Time};
use crate::store::{Store, Stored};

pub(super) const ZSTD_LEVEL: i32 = 1;
/// A range that packs into this much goes into its log entry.
const INLINE_BYTES: usize = 256 << 10;

/// The writer that has claimed an archive.
pub struct Writer {
    pub store: Store,
    pub(super) archive: Mutex<Archive>,
    id: String,
    epoch: u64,
    names: AtomicU64,
    /// The entry after which it last merged ranges.
    pub(super) last_compacted: AtomicU64,
}

impl Archive {
    /// Refuses a place that has anything but an archive, or the beginnings of one.
    pub fn check_place(store: &Store) -> Result<()> {
        let names = store.list("")?;
        let is_harmless = |name: &str| name.starts_with('.') || [PRIVATE, "lost+found"].contains(&name);
        let Some(other) = names.iter().find(|name| !is_harmless(name)) else {
            return Ok(());
        };
        if names.iter().any(|name| name == "_pg_arrow") {
            return Err(Error::refused(format!("{store} is a lake, not an archive")).hint(format!(
                "An archive needs a place of its own, which can be {store}/_pg_arrow/archive."
            )));
        }
        if Self::is_at(store)? {
            return Ok(());
        }
        Err(Error::refused(format!("{store} is not empty, and not an archive: it has {other}"))
            .hint("Give a new or an empty folder."))
    }

    /// Opens or starts an archive, for a writer that has yet to make its claim.
    pub fn for_writing(store: &Store) -> Result<Self> {
        let probe = format!("{PRIVATE}/probe");
        store.check_put_if_absent(&probe)?;
        if let Some(root) = store.local_root().filter(|root| !root.join(PRIVATE).join("log").exists()) {
            store.put(&probe, b"")?;
            // The archive will have all of the cluster's data, and its passwords. Not every file system has
            // modes.
            let _ = fs::set_permissions(root.join(PRIVATE), Permissions::from_mode(0o700));
        }
        let archive = Self::open_as(store, WRITER)?;
        let denied = || Error::new(ErrorKind::Io, format!("cannot write in {store}/{}", super::PINS));
        if archive.pin.is_some() {
            Ok(archive)
        } else {
            Err(denied().hint("Check its permissions, and the room there."))
        }
    }

    /// Fences all earlier writers. `None` if one of them has added something since the archive was opened.
    pub fn claim(mut self, writer: &str, settings: Settings) -> Result<Option<Writer>> {
        let extent = |state: &ArchiveState| {
            (state.writer.clone(), state.current().map(|last| (last.number, last.end)))
        };
        let before = extent(&self.state);
        let claim = [Action::Claim { writer: writer.into(), settings }];
        while !self.append(&claim, false)? {
            if extent(&self.state) != before {
                return Ok(None);
            }
        }
        if let Some(root) = self.store.local_root() {
            // Created now, these have the archive's owner, even if root is the first to expire or to ask for
            // a base backup.
            for folder in ["horizons", "requests/base", "requests/expire"] {
                let _ = fs::create_dir_all(root.join(PRIVATE).join(folder));
            }
            let made = [BASES, WAL].map(|name| DirBuilder::new().mode(0o700).create(root.join(name)).is_ok());
            if made.contains(&true) {
                File::open(root)
                    .and_then(|root| root.sync_all())
                    .context(|| format!("cannot write {}", self.store))?;
            }
        }
        let store = self.store.clone();
        let epoch = self.state.epoch;
        let last_compacted = self.horizon.into();
        Ok(Some(Writer {
            store,
            archive: self.into(),
            id: writer.into(),
            epoch,
            names: 0.into(),
            last_compacted,
        }))
    }

    pub fn fenced(&self) -> Error {
        Error::new(ErrorKind::Fenced, format!("another pg_arrow has taken over the archive {}", self.store))
            .hint("This one has stopped, and has confirmed nothing that the archive lacks.")
    }
}

/// The epoch in which an object was written, if it has the name of one of ours.
pub(super) fn epoch_of(key: &str) -> Option<u64> {
    let (epoch, _) = key.split('/').nth(1)?.split_once('-')?;
    epoch.parse().ok().filter(|_| epoch.len() >= 12 && key.ends_with(".zst"))
}

impl Writer {
    /// The archive's state. Commits wait while it is held.
    pub fn state(&self) -> MappedMutexGuard<'_, ArchiveState> {
        MutexGuard::map(self.archive.lock(), |archive| &mut archive.state)
    }

    /// Commits an entry. After an error, the entry may still appear.
    pub fn commit(&self, actions: &[Action]) -> Result<()> {
        let mut archive = self.archive.lock();
        while archive.state.epoch == self.epoch {
            if archive.append(actions, true)? {
                return Ok(());
            }
        }
        if archive.state.writer != self.id {
            return Err(archive.fenced());
        }
        Err(Error::new(ErrorKind::Io, format!("this run's claim on {} has lapsed", self.store)))
    }

    pub(super) fn new_name(&self) -> String {
        format!("{:012}-{:06}", self.epoch, self.names.fetch_add(1, Relaxed))
    }

    /// Makes a range that is ready to be committed.
    pub fn pack(&self, start: Lsn, wal: &[u8], latest_commit: Option<Time>) -> Result<Range> {
        self.pack_within(INLINE_BYTES, start, wal, latest_commit)
    }

    pub(super) fn pack_within(
        &self,
        inline: usize,
        start: Lsn,
        wal: &[u8],
        latest_commit: Option<Time>,
    ) -> Result<Range> {
        let packed = zstd::bulk::compress(wal, ZSTD_LEVEL)?;
        let end = start.advance(wal.len() as u64);
        let content = match packed.len() <= inline {
            true => Content::Inline(z85::encode(&packed).into()),
            false => {
                let key = format!("{WAL}/{}-{:016X}-{:016X}.zst", self.new_name(), start.0, end.0);
                Content::Object(self.put(&key, &packed)?)
            }
        };
        Ok(Range { start, end, latest_commit, content })
    }

    pub(super) fn put(&self, key: &str, bytes: &[u8]) -> Result<Stored> {
        let mut object = self.store.create(key)?;
        let stored = object.write_all(bytes).map_err(Error::from).and_then(|()| object.finish());
        stored.inspect_err(|_| _ = self.store.remove(key))
    }
}
