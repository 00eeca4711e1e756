//! Tells which kind of source a text names, without opening it.

use std::path::Path;

use super::open::store;
use crate::archive::Archive;
use crate::model::Stop;
use crate::physical::Backup;
use crate::postgres::Endpoint;

/// What a command's SOURCE is.
#[derive(Clone, Copy, PartialEq)]
pub enum SourceKind {
    Server,
    Archive,
    /// A base backup or a data directory.
    Backup,
    /// Or nothing at all, which opening it says.
    Lake,
}

impl SourceKind {
    /// `None` if the source cannot be looked at, which opening it then reports.
    pub fn of(source: impl AsRef<Path>) -> Option<Self> {
        let source = source.as_ref();
        if source.to_str().is_some_and(Endpoint::recognizes) {
            return Some(Self::Server);
        } else if Backup::is_at(source) {
            return Some(Self::Backup);
        }
        let is_archive = store(source, &Stop::default()).and_then(|store| Archive::is_at(&store));
        Some(if is_archive.ok()? { Self::Archive } else { Self::Lake })
    }

    /// Whether the source is known to be of this kind.
    pub fn is(self, source: impl AsRef<Path>) -> bool {
        Self::of(source) == Some(self)
    }

    /// Whether the source is known to be of another kind.
    pub fn is_not(self, source: impl AsRef<Path>) -> bool {
        Self::of(source).is_some_and(|kind| kind != self)
    }
}
