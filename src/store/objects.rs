//! A folder used as an object store: whole objects, created once, durable when the call returns.

use std::fmt;
use std::fs::{self, File};
use std::io::{self, BufReader, ErrorKind as Io, Read, Write};
use std::os::unix::fs::FileExt;
use std::path::{Component, Path, PathBuf};
use std::sync::{Arc, OnceLock};

use bytes::Bytes;
use parquet::file::reader::{ChunkReader, Length};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::EagerFile;
use super::overlay::Overlay;
use crate::model::{Context, Error, Result};

/// Keys are relative paths with `/` between their components.
#[derive(Clone, Debug)]
pub struct Store {
    root: Arc<Path>,
    /// A folder whose absence means that the store is out of reach, not empty.
    anchor: Arc<OnceLock<PathBuf>>,
    overlay: Option<Overlay>,
}

/// An object, and what it takes to tell that it is still the same.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct Stored {
    /// Its path below the lake's root.
    pub path: String,
    pub bytes: u64,
    pub crc32: u32,
}

impl Store {
    pub fn new(root: &Path) -> Self {
        Self { root: root.into(), anchor: Arc::default(), overlay: None }
    }

    /// A view in which `create` writes to memory, and `open` and `remove` look there first. It removes nothing else.
    #[expect(dead_code)]
    pub fn overlay(&self) -> Self {
        Self { overlay: Some(Overlay::default()), ..self.clone() }
    }

    /// `None` unless the store is a folder on this host.
    #[expect(dead_code)]
    pub fn local_root(&self) -> Option<&Path> {
        Some(&self.root)
    }

    /// Notes a folder that exists. If it goes, as with an unmounted disk, nothing is written in its place.
    pub fn anchor(&self, folder: &str) {
        self.anchor.get_or_init(|| self.root.join(folder));
    }

    fn check_anchor(&self) -> io::Result<()> {
        match self.anchor.get() {
            Some(anchor) if !anchor.is_dir() => {
                Err(io::Error::other(format!("{} has gone", anchor.display())))
            }
            _ => Ok(()),
        }
    }

    fn absent_is_none<T>(&self, result: io::Result<T>) -> io::Result<Option<T>> {
        match result {
            Err(error) if error.kind() == Io::NotFound => self.check_anchor().map(|()| None),
            other => other.map(Some),
        }
    }

    fn make_folder(&self, folder: &Path) -> io::Result<()> {
        if folder.is_dir() { Ok(()) } else { self.check_anchor().and_then(|()| make_folder(folder)) }
    }

    /// Keys come from files on disk too, so one that leaves the root is refused.
    pub fn path(&self, key: &str) -> Result<PathBuf> {
        match Path::new(key).components().all(|part| matches!(part, Component::Normal(_))) {
            true => Ok(self.root.join(key)),
            false => Err(Error::malformed(format!("the path {key:?} leads out of {self}"))),
        }
    }

    fn failed(&self, verb: &str, key: &str) -> impl FnOnce() -> String {
        move || format!("cannot {verb} {}", self.root.join(key).display())
    }

    pub fn get(&self, key: &str) -> Result<Option<Vec<u8>>> {
        self.absent_is_none(fs::read(self.path(key)?)).context(self.failed("read", key))
    }

    pub fn exists(&self, key: &str) -> Result<bool> {
        self.path(key)?.try_exists().context(self.failed("read", key))
    }

    /// Opens an object that the log names, so its absence is damage.
    pub fn open(&self, key: &str) -> Result<Object> {
        if let Some(bytes) = self.overlay.as_ref().and_then(|overlay| overlay.get(key)) {
            return Ok(Object { length: bytes.len() as u64, body: Body::Memory(bytes) });
        }
        let Some(file) =
            self.absent_is_none(File::open(self.path(key)?)).context(self.failed("read", key))?
        else {
            return Err(Error::malformed(format!("{} is missing", self.root.join(key).display())).hint(
                "The lake's log names it. Restore it from a backup, and keep other tools' vacuum away from the lake.",
            ));
        };
        let length = file.metadata().context(self.failed("read", key))?.len();
        Ok(Object { body: Body::File(Arc::new(file)), length })
    }

    /// Opens an object after checking its size, and with `thorough`, every byte.
    pub fn open_stored(&self, stored: &Stored, thorough: bool) -> Result<Object> {
        let object = self.open(&stored.path)?;
        let crc = || object.crc32().context(self.failed("read", &stored.path));
        if object.length != stored.bytes || (thorough && crc()? != stored.crc32) {
            let path = self.root.join(&stored.path);
            return Err(Error::malformed(format!(
                "{} is damaged: its size or checksum is not the log's",
                path.display()
            ))
            .hint("Restore it from a backup, or sync into a new lake."));
        }
        Ok(object)
    }

    /// The names in a folder, sorted; none if there is no such folder.
    pub fn list(&self, folder: &str) -> Result<Vec<String>> {
        let read = |entries: fs::ReadDir| -> io::Result<Vec<String>> {
            entries.map(|entry| Ok(entry?.file_name().to_string_lossy().into_owned())).collect()
        };
        let names = self.absent_is_none(fs::read_dir(self.path(folder)?).and_then(read));
        let mut names = names.context(self.failed("list", folder))?.unwrap_or_default();
        names.sort_unstable();
        Ok(names)
    }

    /// The keys of all objects below a folder. Links are not followed.
    pub fn walk(&self, folder: &str) -> Result<Vec<String>> {
        let mut keys = Vec::new();
        for name in self.list(folder)? {
            let key = if folder.is_empty() { name } else { format!("{folder}/{name}") };
            match fs::symlink_metadata(self.path(&key)?) {
                // `lost+found` is not ours to enter.
                Ok(found) if found.is_dir() => keys.extend(self.walk(&key).unwrap_or_default()),
                Ok(_) => keys.push(key),
                Err(_) => {}
            }
        }
        Ok(keys)
    }

    /// Streams a new object under a key that nobody else uses and nothing names yet.
    pub fn create(&self, key: &str) -> Result<ObjectWriter> {
        let path = self.path(key)?;
        let place = match &self.overlay {
            Some(overlay) => Place::Memory(overlay.clone(), Vec::new()),
            None => {
                let file = self.make_folder(parent(&path)).and_then(|()| File::create_new(&path));
                Place::File(EagerFile::new(file.context(self.failed("write", key))?, true))
            }
        };
        Ok(ObjectWriter { key: key.to_owned(), path, place, bytes: 0, crc: crc32fast::Hasher::new() })
    }

    /// Creates the object in one step unless the key is taken, and says whether it did.
    pub fn put_if_absent(&self, key: &str, bytes: &[u8]) -> Result<bool> {
        match self.put_through(key, bytes, |staged, path| staged.persist_noclobber(path)) {
            Err(error) if error.kind() == Io::AlreadyExists => Ok(false),
            other => other.map(|()| true).context(self.failed("write", key)),
        }
    }

    /// Creates or replaces the object in one step.
    pub fn put(&self, key: &str, bytes: &[u8]) -> Result<()> {
        self.put_through(key, bytes, |staged, path| staged.persist(path)).context(self.failed("write", key))
    }

    fn put_through(
        &self,
        key: &str,
        bytes: &[u8],
        place: impl FnOnce(tempfile::NamedTempFile, &Path) -> Result<File, tempfile::PersistError>,
    ) -> io::Result<()> {
        let path = self.path(key).map_err(io::Error::other)?;
        self.make_folder(parent(&path))?;
        let mut staged =
            tempfile::Builder::new().prefix(STAGED).make_in(parent(&path), |at| File::create_new(at))?;
        let _ = staged.as_file().try_lock();
        staged.write_all(bytes)?;
        staged.as_file().sync_all()?;
        place(staged, &path)?;
        File::open(parent(&path))?.sync_all()
    }

    /// Whether the key is what a `put` left whose process has died.
    pub fn is_stale_put(&self, key: &str) -> bool {
        key.rsplit('/').next().is_some_and(|name| name.starts_with(STAGED))
            && File::open(self.root.join(key)).is_ok_and(|file| file.try_lock().is_ok())
    }

    pub fn remove(&self, key: &str) -> Result<()> {
        if let Some(overlay) = &self.overlay {
            overlay.remove(key);
            return Ok(());
        }
        self.absent_is_none(fs::remove_file(self.path(key)?)).map(drop).context(self.failed("remove", key))
    }

    /// Removes a folder if it is empty.
    pub fn prune(&self, folder: &str) {
        let _ = self.path(folder).map(fs::remove_dir);
    }

    pub fn remove_folder(&self, key: &str) -> Result<()> {
        self.absent_is_none(fs::remove_dir_all(self.path(key)?)).map(drop).context(self.failed("remove", key))
    }
}

const STAGED: &str = ".pg_arrow-staged-";

impl fmt::Display for Store {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.root.display().fmt(f)
    }
}

fn parent(path: &Path) -> &Path {
    path.parent().filter(|parent| !parent.as_os_str().is_empty()).unwrap_or(Path::new("."))
}

/// A file is only as durable as the folders that lead to it.
fn make_folder(folder: &Path) -> io::Result<()> {
    if folder.is_dir() {
        return Ok(());
    }
    make_folder(parent(folder))?;
    match fs::create_dir(folder) {
        Err(error) if error.kind() != Io::AlreadyExists => Err(error),
        _ => File::open(parent(folder))?.sync_all(),
    }
}

pub struct ObjectWriter {
    key: String,
    path: PathBuf,
    place: Place,
    bytes: u64,
    crc: crc32fast::Hasher,
}

enum Place {
    File(EagerFile),
    Memory(Overlay, Vec<u8>),
}

impl ObjectWriter {
    /// Makes the object durable.
    pub fn finish(&mut self) -> Result<Stored> {
        match &mut self.place {
            Place::File(file) => file
                .sync()
                .and_then(|()| File::open(parent(&self.path))?.sync_all())
                .context(|| format!("cannot write {}", self.path.display()))?,
            Place::Memory(overlay, bytes) => overlay.insert(&self.key, std::mem::take(bytes).into()),
        }
        Ok(Stored { path: self.key.clone(), bytes: self.bytes, crc32: self.crc.clone().finalize() })
    }
}

impl Write for ObjectWriter {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let written = match &mut self.place {
            Place::File(file) => file.write(bytes),
            Place::Memory(_, held) => held.write(bytes),
        };
        let written = written.map_err(|error| {
            io::Error::new(error.kind(), format!("cannot write {}: {error}", self.path.display()))
        })?;
        self.crc.update(&bytes[..written]);
        self.bytes += written as u64;
        Ok(written)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

/// An open object, which any number of threads can read at once.
#[derive(Clone)]
pub struct Object {
    body: Body,
    length: u64,
}

#[derive(Clone)]
enum Body {
    File(Arc<File>),
    Memory(Bytes),
}

impl Object {
    fn crc32(&self) -> io::Result<u32> {
        let (mut crc, mut buffer) = (crc32fast::Hasher::new(), vec![0; 128 << 10]);
        let mut cursor = ObjectCursor { body: self.body.clone(), at: 0 };
        loop {
            match cursor.read(&mut buffer)? {
                0 => return Ok(crc.finalize()),
                read => crc.update(&buffer[..read]),
            }
        }
    }

    pub fn range(&self, start: u64, length: usize) -> io::Result<Vec<u8>> {
        if start.saturating_add(length as u64) > self.length {
            return Err(io::Error::new(Io::UnexpectedEof, "the file is shorter than it should be"));
        }
        let mut bytes = vec![0; length];
        ObjectCursor { body: self.body.clone(), at: start }.read_exact(&mut bytes)?;
        Ok(bytes)
    }
}

impl Length for Object {
    fn len(&self) -> u64 {
        self.length
    }
}

impl ChunkReader for Object {
    type T = BufReader<ObjectCursor>;

    fn get_read(&self, start: u64) -> parquet::errors::Result<Self::T> {
        Ok(BufReader::with_capacity(1024, ObjectCursor { body: self.body.clone(), at: start }))
    }

    fn get_bytes(&self, start: u64, length: usize) -> parquet::errors::Result<Bytes> {
        Ok(self.range(start, length)?.into())
    }
}

pub struct ObjectCursor {
    body: Body,
    at: u64,
}

impl Read for ObjectCursor {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let read = match &self.body {
            Body::File(file) => file.read_at(buffer, self.at)?,
            Body::Memory(bytes) => bytes.get(self.at as usize..).unwrap_or_default().read(buffer)?,
        };
        self.at += read as u64;
        Ok(read)
    }
}
