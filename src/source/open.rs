//! Names a source of any kind, and opens it.

use std::fmt;
use std::path::{Path, PathBuf};

use super::capabilities::{Capabilities, Operation};
use super::kind::Located;
use super::lake;
use super::physical::{FileChoices, PhysicalSource};
use crate::archive::Archive;
use crate::lake::Lake;
use crate::model::{Error, Point, Result, Selection, Stop};
use crate::physical::Backup;
use crate::postgres::{Endpoint, redact};
use crate::store::Store;

/// Where rows and changes come from: a server, a lake, or PostgreSQL's own files.
///
/// It is made from a string or a path. `postgres://…` and `host=… dbname=…` name a server, as psql takes them.
/// Anything else is a folder or a bucket's URL, whose content says whether it is a lake, an archive, a base backup or
/// a data directory.
#[derive(Clone)]
pub struct Source {
    pub(crate) location: PathBuf,
    pub(crate) password_command: Option<String>,
    pub(crate) files: FileChoices,
    pub(crate) state_dir: Option<PathBuf>,
}

impl Source {
    /// For a server: a shell command that prints the password. It runs for each connection.
    pub fn password_command(mut self, command: impl Into<String>) -> Self {
        self.password_command = Some(command.into());
        self
    }

    /// For PostgreSQL's files: the database to read, unless it is the only one besides `postgres`.
    pub fn database(mut self, name: impl Into<String>) -> Self {
        self.files.database = Some(name.into());
        self
    }

    /// For a base backup: the folder with the WAL that follows it.
    pub fn wal(mut self, folder: impl Into<PathBuf>) -> Self {
        self.files.wal = Some(folder.into());
        self
    }

    /// For an archive: the generation in which to look for points, instead of the newest that has them.
    pub fn generation(mut self, number: u32) -> Self {
        self.files.generation = Some(number);
        self
    }

    /// For a lake: the folder of its journal, if that is not where the lake remembers it. For a slot without a
    /// publication of its own: the folder in which it is remembered.
    pub fn state_dir(mut self, folder: impl Into<PathBuf>) -> Self {
        self.state_dir = Some(folder.into());
        self
    }

    /// `None` if the source is no server.
    pub(crate) fn endpoint(&self) -> Result<Option<Endpoint>> {
        let text = self.location.to_str().filter(|text| Endpoint::recognizes(text));
        text.map(|text| Endpoint::parse(text, self.password_command.as_deref())).transpose()
    }

    /// Which options the source takes. Finding that out can take a request to a bucket.
    pub(crate) fn capabilities(&self, stop: &Stop) -> Result<Capabilities> {
        Located::at(&self.location, stop).map(|located| Capabilities::of(located.kind()))
    }

    /// Opens the source, unless it does not take one of its own settings or of the operation's `options`. Each of
    /// those is a long name, with whether it is given.
    pub(crate) fn open_for(
        &self,
        operation: Operation,
        options: &[(&str, bool)],
        stop: &Stop,
    ) -> Result<Opened> {
        let own = [
            ("password-command", self.password_command.is_some()),
            ("database", self.files.database.is_some()),
            ("wal", self.files.wal.is_some()),
            ("generation", self.files.generation.is_some()),
            ("state-dir", self.state_dir.is_some()),
        ];
        let is_given = |name: &str| own.contains(&(name, true)) || options.contains(&(name, true));
        let located = Located::at(&self.location, stop)?;
        Capabilities::of(located.kind()).require(operation, is_given)?;
        self.open_located(located, stop)
    }

    /// Opens the source, and passes over the settings that are not for its kind.
    pub(crate) fn open(&self, stop: &Stop) -> Result<Opened> {
        self.open_located(Located::at(&self.location, stop)?, stop)
    }

    fn open_located(&self, located: Located, stop: &Stop) -> Result<Opened> {
        Ok(match located {
            Located::Server => {
                let text = self.location.to_string_lossy();
                Opened::Server(Endpoint::parse(&text, self.password_command.as_deref())?.into())
            }
            Located::Lake(store) => Opened::Lake(Lake::open_pinned(&store)?.into()),
            Located::Archive(store) => Opened::Files(PhysicalSource::Archive {
                archive: Archive::open(&store)?.into(),
                generation: self.files.generation,
            }),
            Located::Backup => {
                let backup = Backup::open(&self.location, self.files.wal.as_deref(), stop)?;
                Opened::Files(PhysicalSource::Backup(backup))
            }
        })
    }

    /// The lake with what only its journal has, if one of the points is not in its log.
    pub(crate) fn reaching(
        &self,
        lake: Lake,
        points: [Option<Point>; 2],
        selection: &Selection,
        stop: &Stop,
    ) -> Result<Lake> {
        match points.into_iter().flatten().any(|point| lake.resolve(point).is_err()) {
            true => lake::with_journal(lake, self.state_dir.as_deref(), selection, stop),
            false => Ok(lake),
        }
    }
}

/// A source that is ready to be read.
pub enum Opened {
    Server(Box<Endpoint>),
    /// It is pinned, so that no expiry removes its files.
    Lake(Box<Lake>),
    Files(PhysicalSource),
}

impl<T: Into<PathBuf>> From<T> for Source {
    fn from(location: T) -> Self {
        Self {
            location: location.into(),
            password_command: None,
            files: FileChoices::default(),
            state_dir: None,
        }
    }
}

/// A password is not shown.
impl fmt::Debug for Source {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Source").field(&redact(&self.location.to_string_lossy())).finish()
    }
}

/// A connection string in a path's place would end up, password and all, in a message or a folder's name.
pub fn refuse_connection_string(path: &Path, wanted: &str) -> Result<()> {
    let text = path.to_string_lossy();
    match Endpoint::recognizes(&text) || redact(&text) != text {
        true => Err(Error::usage(format!("{wanted} is wanted where {} stands", redact(&text)))
            .hint("That looks like a connection string. Check the order of the arguments.")),
        false => Ok(()),
    }
}

/// The store at the path or URL of a lake or an archive.
pub fn store(lake: &Path, stop: &Stop) -> Result<Store> {
    refuse_connection_string(lake, "a lake").map_err(|error| {
        error.without_hints().hint("A lake is the folder that `pg_arrow sync SOURCE LAKE` writes; a server is postgres://… or 'host=… dbname=…'.")
    })?;
    Store::at(lake, stop)
}
