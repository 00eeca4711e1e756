//! Tells which kind of source a text names, and reads rows from any of them.

use std::fmt;
use std::path::{Path, PathBuf};

use crate::lake::Lake;
use crate::model::{Control, Error, Point, Result, Selection, Stop};
use crate::postgres::{Endpoint, redact};
use crate::source::physical::{self, FileChoices};
use crate::source::server::{self, ServerExport};
use crate::source::{Outlet, lake};
use crate::store::Store;
use crate::types::ColumnOptions;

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

    /// `None` if it is no server.
    pub(crate) fn endpoint(&self) -> Result<Option<Endpoint>> {
        let Some(text) = self.location.to_str().filter(|text| Endpoint::recognizes(text)) else {
            return Ok(None);
        };
        self.files.refuse("a server")?;
        Endpoint::parse(text, self.password_command.as_deref()).map(Some)
    }

    pub(crate) fn open(&self, stop: &Stop) -> Result<Opened> {
        if let Some(endpoint) = self.endpoint()? {
            return Ok(Opened::Server(endpoint.into()));
        }
        let path = &self.location;
        if self.password_command.is_some() {
            return Err(Error::usage("a password command is for a server, and this source is none")
                .hint("Leave it out."));
        }
        if let Some(files) = physical::PhysicalSource::find(path, || store(path, stop), &self.files, stop)? {
            return self.refuse_state_dir().map(|()| Opened::Files(files));
        }
        let lake = Lake::open_pinned(&store(path, stop)?)?;
        self.files.refuse("a lake").map(|()| Opened::Lake(lake.into()))
    }

    fn refuse_state_dir(&self) -> Result<()> {
        match self.state_dir {
            Some(_) => {
                Err(Error::usage("a state folder is for a lake, and this source is none")
                    .hint("Leave it out."))
            }
            None => Ok(()),
        }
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

    pub(crate) fn export<O: Outlet>(
        &self,
        options: ScanOptions,
        outlet: &O,
        control: &Control,
    ) -> Result<O::Outcome> {
        let ScanOptions { selection, at, column_options, query, row_security } = options;
        if query.is_some() && self.endpoint()?.is_none() {
            return Err(Error::usage("--query needs a server").hint(
                "Query a lake with a Delta reader: duckdb -c \"FROM delta_scan('LAKE/SCHEMA/TABLE')\"",
            ));
        }
        match self.open(&control.stop)? {
            Opened::Server(_) if at.is_some() => Err(only_the_present()),
            Opened::Server(endpoint) => {
                self.refuse_state_dir()?;
                let request =
                    ServerExport { endpoint: *endpoint, selection, query, column_options, row_security };
                server::export_server(&request, outlet, control)
            }
            Opened::Files(files) => {
                physical::export_files((files, &self.files), &selection, at, &column_options, outlet, control)
            }
            Opened::Lake(lake) => {
                let lake = match at {
                    None => lake::with_journal(*lake, self.state_dir.as_deref(), &selection, &control.stop)?,
                    Some(_) => self.reaching(*lake, [at, None], &selection, &control.stop)?,
                };
                outlet.take_lake(&lake, (&selection, at, &column_options), control)
            }
        }
    }
}

pub fn only_the_present() -> Error {
    Error::usage("--at needs a lake, an archive or a backup: a server has only its present rows")
        .hint("Keep a lake with `pg_arrow sync SOURCE LAKE`, then run: pg_arrow export LAKE OUT --at POINT")
}

pub enum Opened {
    Server(Box<Endpoint>),
    Lake(Box<Lake>),
    Files(physical::PhysicalSource),
}

#[derive(Default)]
pub struct ScanOptions {
    pub selection: Selection,
    pub at: Option<Point>,
    pub column_options: ColumnOptions,
    pub query: Option<String>,
    pub row_security: bool,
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

pub fn store(lake: &Path, stop: &Stop) -> Result<Store> {
    refuse_connection_string(lake, "a lake").map_err(|error| {
        error.without_hints().hint("A lake is the folder that `pg_arrow sync SOURCE LAKE` writes; a server is postgres://… or 'host=… dbname=…'.")
    })?;
    Store::at(lake, stop)
}
