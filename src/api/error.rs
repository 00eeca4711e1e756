//! The error that callers see.

use std::fmt;

use crate::model::{self, ErrorKind, ParseLsnError};
use crate::sync::SyncReport;

/// The result of anything in this crate.
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// What failed, why, and the way out. Printing it gives all three.
#[derive(Clone)]
pub struct Error(pub(crate) model::Error);

impl Error {
    /// What can be done about it.
    pub fn kind(&self) -> ErrorKind {
        self.0.kind()
    }

    /// What failed and why, without the way out. Its wording may change.
    pub fn message(&self) -> &str {
        self.0.message()
    }

    /// Whether the same call may succeed later with nothing changed.
    pub fn is_retryable(&self) -> bool {
        self.0.is_retryable()
    }

    /// PostgreSQL's code, if it was the server that refused.
    pub fn sqlstate(&self) -> Option<&str> {
        self.0.sqlstate()
    }

    /// What an [incomplete](ErrorKind::Incomplete) sync has done, with its faults.
    pub fn sync_report(&self) -> Option<&SyncReport> {
        self.0.report()
    }
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

/// This is what a `main` that fails prints.
impl fmt::Debug for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:?}: {}", self.kind(), self.0)
    }
}

/// The source is the error of the system or of a library that caused this one, such as a [`std::io::Error`].
impl std::error::Error for Error {
    fn source(&self) -> Option<&(dyn std::error::Error + 'static)> {
        self.0.source()
    }
}

impl From<ParseLsnError> for Error {
    fn from(error: ParseLsnError) -> Self {
        Self(model::Error::usage_from(error))
    }
}

#[cfg(test)]
mod tests {
    use std::error::Error as _;
    use std::io;

    use crate::model::Context;

    #[test]
    fn a_caller_can_reach_the_error_of_the_system() {
        let folder = tempfile::tempdir().unwrap();
        let failed = std::fs::read(folder.path().join("absent")).context(|| "cannot read it");
        let error = super::Error(failed.unwrap_err());
        let source = error.source().and_then(|source| source.downcast_ref::<io::Error>());
        assert_eq!(source.map(io::Error::kind), Some(io::ErrorKind::NotFound));
    }
}
