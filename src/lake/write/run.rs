//! One writer's stay in a lake: the names of the files that it writes, and the marks by which a sweep finds them.

use std::collections::{BTreeSet, HashSet};

use parking_lot::{Mutex, MutexGuard};

use super::key_index::KeyIndex;
use crate::lake::data_file::FileCache;
use crate::lake::deletion_vector::VectorFile;
use crate::lake::{PRIVATE, deletion_vector};
use crate::model::{Error, Result, Stop};
use crate::schema::Evaluator;
use crate::store::Store;

/// Stands for a slash in the name of a mark. No folder of a lake has it in its name.
const MARK_SLASH: &str = "!";

/// The object whose presence says that a staging folder is still wanted.
const STAGING_MARKER: &str = "open";

/// How a run treats the rows that it is given.
#[derive(Default)]
pub struct WriteOptions {
    /// A value that must be rescued is an error.
    pub strict: bool,
    /// The database may hold text that is not UTF-8.
    pub unchecked_text: bool,
    pub evaluator: Evaluator,
    /// Cuts short a commit that has files to rewrite.
    pub stop: Stop,
}

/// What the threads of one writer share: the store, the caches, and the numbering of new files.
pub struct Run {
    pub write_options: WriteOptions,
    pub store: Store,
    pub(in crate::lake) file_cache: FileCache,
    pub(super) index: KeyIndex,
    pub(super) id: RunId,
    /// How many files it has begun, and the numbers of those that it has not committed.
    begun: Mutex<(u64, BTreeSet<u64>)>,
    /// The marks in its folder, which tell the next run that there may be something to sweep.
    marks: Mutex<HashSet<String>>,
    /// It is an executor's, and writes only into the staging folder of another run, which cleans that up.
    is_executor: bool,
}

/// Tells a run from all others. Every file that the run writes has it in its name.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(in crate::lake) struct RunId {
    pub epoch: u32,
    pub nonce: u32,
}

impl RunId {
    /// Reads the id at the start of a name.
    pub fn parse(name: &str) -> Option<Self> {
        let mut parts = name.split('-');
        let epoch = parts.next()?;
        let nonce = parts.next().filter(|nonce| nonce.len() == 8)?;
        Some(Self { epoch: epoch.parse().ok()?, nonce: u32::from_str_radix(nonce, 16).ok()? })
    }

    /// The file in which the run stores the deletion vectors of a commit.
    pub fn vector_file(self, version: u64) -> VectorFile {
        VectorFile(self.epoch, self.nonce, version)
    }

    pub fn folder(self) -> String {
        format!("{}/{self}", runs())
    }
}

/// A file whose name and folder are exactly those that a run would give it.
pub struct RunFile<'a> {
    /// The table's folder, or the lake's private folder.
    pub owner: &'a str,
    pub run: RunId,
    serial: Serial,
}

/// What tells a file from the others of its run.
enum Serial {
    /// Its place among the files that the run has begun.
    Number(u64),
    /// The commit that deletion vectors were written for.
    Version(u64),
}

impl<'a> RunFile<'a> {
    pub fn parse(key: &'a str) -> Option<Self> {
        let (folder, name) = key.rsplit_once('/')?;
        if let Some(file @ VectorFile(epoch, nonce, version)) = deletion_vector::parse_name(name) {
            let deletion_vectors =
                Self { owner: folder, run: RunId { epoch, nonce }, serial: Serial::Version(version) };
            return (deletion_vector::key(folder, file) == key && folder.matches('/').count() == 1)
                .then_some(deletion_vectors);
        }
        let (owner, kind) = folder.rsplit_once('/')?;
        let run = RunId::parse(name)?;
        let number = file_number(name)?;
        let is_in_place = match kind {
            "base" | "changes" => owner.matches('/').count() == 1,
            _ => owner == PRIVATE && ["links", "transactions", "parked"].contains(&kind),
        };
        (is_in_place && name == format!("{run}-{number:06}.parquet")).then_some(Self {
            owner,
            run,
            serial: Serial::Number(number),
        })
    }

    /// Whether the run had committed or discarded the file by a commit, given that commit's version and its `begun`.
    pub fn is_within(&self, version: u64, (count, uncommitted): &(u64, Vec<u64>)) -> bool {
        match self.serial {
            Serial::Number(number) => number < *count && uncommitted.binary_search(&number).is_err(),
            Serial::Version(own) => own <= version,
        }
    }
}

fn runs() -> String {
    format!("{PRIVATE}/runs")
}

/// What a run has left in the folder of runs, to say that it may have uncommitted files.
pub(super) struct Mark {
    pub run: RunId,
    pub key: String,
    /// In a bucket, the folder that it has written to, if this is a mark.
    pub marked: Option<String>,
}

impl Mark {
    /// Lists the marks of all runs. In a bucket only objects count, since some stores go on listing an emptied folder.
    pub fn all(store: &Store) -> Result<Vec<Self>> {
        let runs = runs();
        if !store.is_remote() {
            let of_folder = |name: &String| {
                RunId::parse(name).map(|run| Self { run, key: format!("{runs}/{name}"), marked: None })
            };
            return Ok(store.list(&runs)?.iter().filter_map(of_folder).collect());
        }
        let of_object = |key: String| {
            let path = key.get(runs.len() + 1..)?;
            let run = RunId::parse(path.split('/').next()?)?;
            // Release 0.1.0 put a slash, and not a dash, between a run and its mark.
            let mark = path.strip_prefix(&run.to_string())?.get(1..)?;
            let marked = (!mark.contains('/')).then(|| mark.replace(MARK_SLASH, "/"));
            Some(Self { run, key, marked })
        };
        Ok(store.walk(&runs, "")?.into_iter().filter_map(of_object).collect())
    }

    pub fn remove(store: &Store, marks: &[Self]) -> Result<()> {
        let mut keys = marks.iter().map(|mark| mark.key.clone());
        match store.is_remote() {
            true => store.remove_many(&keys.collect::<Vec<_>>()),
            false => keys.try_for_each(|folder| store.remove_folder(&folder)),
        }
    }
}

impl std::fmt::Display for RunId {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "{:06}-{:08x}", self.epoch, self.nonce)
    }
}

impl Run {
    pub(super) fn new(
        store: &Store,
        epoch: u32,
        write_options: WriteOptions,
        index: KeyIndex,
    ) -> Result<Self> {
        let id = RunId { epoch, nonce: getrandom::u32().map_err(Error::refused_from)? };
        Ok(Self {
            write_options,
            store: store.clone(),
            file_cache: FileCache::new(store, false),
            index,
            id,
            begun: Mutex::default(),
            marks: Mutex::default(),
            is_executor: false,
        })
    }

    /// A run for an executor. Its file names are its own, however often a task is repeated.
    pub fn for_executor(store: &Store) -> Result<Self> {
        let run = Self::new(store, 0, WriteOptions::default(), KeyIndex::new("".as_ref(), false))?;
        Ok(Self { is_executor: true, ..run })
    }

    /// Makes a folder in which executors can write, and which is removed with this run's marks.
    pub fn open_staging(&self) -> Result<String> {
        let staging_folder = format!("{}/yard", self.id.folder());
        self.mark_folder(&staging_folder)?;
        self.store.put(&format!("{staging_folder}/{STAGING_MARKER}"), b"").map(|()| staging_folder)
    }

    pub fn is_staging_open(&self, staging_folder: &str) -> Result<bool> {
        self.store.exists(&format!("{staging_folder}/{STAGING_MARKER}"))
    }

    /// Leaves a mark, before any write to `folder`. A bucket gets a mark for each folder, since listing the whole lake
    /// takes long.
    pub(super) fn mark_folder(&self, folder: &str) -> Result<()> {
        let mark = if self.store.is_remote() { folder.replace('/', MARK_SLASH) } else { "running".into() };
        let write = || self.write_mark(&mark);
        let mut marks = self.marks.lock();
        if !self.is_executor && !marks.contains(&mark) {
            // Only in a bucket is it harmless for two threads to write the same mark.
            if self.store.is_remote() { MutexGuard::unlocked(&mut marks, write) } else { write() }?;
            marks.insert(mark);
        }
        Ok(())
    }

    /// Notes the files that a commit is about to name, and returns that commit's `begun`.
    pub(super) fn note_committed<'a>(&self, keys: impl Iterator<Item = &'a str>) -> (u64, Vec<u64>) {
        let (count, uncommitted) = &mut *self.begun.lock();
        keys.filter_map(|key| self.own_number(key)).for_each(|number| _ = uncommitted.remove(&number));
        (*count, uncommitted.iter().copied().collect())
    }

    /// Counts a file as uncommitted again.
    pub(super) fn note_uncommitted(&self, key: &str) {
        self.begun.lock().1.extend(self.own_number(key));
    }

    /// Removes a file, unless a commit has named it. That one is left to expire.
    pub(super) fn discard(&self, key: &str) -> Result<()> {
        let Some(number) = self.own_number(key).filter(|number| self.begun.lock().1.contains(number)) else {
            return Ok(());
        };
        self.store.remove(key)?;
        self.begun.lock().1.remove(&number);
        Ok(())
    }

    /// The file's number, unless it is another run's. Parked changes and chunks outlive the run that wrote them.
    fn own_number(&self, key: &str) -> Option<u64> {
        let name = key.rsplit('/').next()?;
        file_number(name).filter(|_| RunId::parse(name) == Some(self.id))
    }

    /// Writes the marks again that another writer's sweep has removed while this run went on.
    pub(super) fn restore_marks(&self) -> Result<()> {
        let standing = self.store.walk(&runs(), &self.id.to_string())?;
        let marks = self.marks.lock().clone();
        let mut missing = marks.iter().filter(|mark| !standing.contains(&self.mark_key(mark)));
        missing.try_for_each(|mark| self.write_mark(mark))
    }

    /// Removes the run's marks, and whatever executors have left.
    pub(super) fn remove_marks(&self) -> Result<()> {
        let mut marks = Mark::all(&self.store)?;
        marks.retain(|mark| mark.run == self.id);
        Mark::remove(&self.store, &marks)
    }

    /// In a bucket a run has no folder, since some stores would keep that for good.
    fn mark_key(&self, mark: &str) -> String {
        format!("{}{}{mark}", self.id.folder(), if self.store.is_remote() { '-' } else { '/' })
    }

    fn write_mark(&self, mark: &str) -> Result<()> {
        let key = self.mark_key(mark);
        match self.store.create(&key)?.finish() {
            // Another writer's sweep has taken the folder in between.
            Err(_) if !self.store.is_remote() && !self.store.exists(&self.id.folder())? => {
                self.store.create(&key)?.finish()
            }
            other => other,
        }
        .map(drop)
    }

    pub(super) fn has_uncommitted_files(&self) -> bool {
        !self.begun.lock().1.is_empty()
    }

    pub(super) fn has_marks(&self) -> bool {
        !self.marks.lock().is_empty()
    }

    /// Chooses the key of a new file in `folder`.
    pub(super) fn key(&self, folder: &str) -> Result<String> {
        self.mark_folder(folder)?;
        let (count, uncommitted) = &mut *self.begun.lock();
        uncommitted.insert(*count);
        *count += 1;
        Ok(format!("{folder}/{}-{:06}.parquet", self.id, *count - 1))
    }

    /// Chooses the key of a new side file, such as `links`.
    pub(in crate::lake) fn private_key(&self, kind: &str) -> Result<String> {
        self.key(&format!("{PRIVATE}/{kind}"))
    }
}

/// The place of a file among those that its run has begun.
fn file_number(key: &str) -> Option<u64> {
    key.strip_suffix(".parquet")?.rsplit('-').next()?.parse().ok()
}
