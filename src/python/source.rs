//! Python's description of a source, and of the positions and points in it.

use std::path::PathBuf;

use pyo3::prelude::*;

use crate::api;
use crate::model::Lsn;
use crate::postgres::Endpoint;
use crate::source;
use crate::source::physical::FileChoices;

/// A source's location and options, as Python gives them.
#[derive(FromPyObject)]
pub struct Source {
    location: PathBuf,
    password_command: Option<String>,
    database: Option<String>,
    wal: Option<PathBuf>,
    generation: Option<u32>,
    state_dir: Option<PathBuf>,
}

impl From<Source> for source::Source {
    fn from(Source { location, password_command, database, wal, generation, state_dir }: Source) -> Self {
        Self { location, password_command, files: FileChoices { database, wal, generation }, state_dir }
    }
}

/// As `16/B374D848`, or as the number in `_lsn`.
pub fn lsn(text: &str) -> api::Result<Lsn> {
    Ok(text.parse().map(Lsn).or_else(|_| text.parse())?)
}

#[pyfunction]
pub fn is_server(location: PathBuf) -> bool {
    location.to_str().is_some_and(Endpoint::recognizes)
}
