//! The one error type: what failed, why, and the way out.

use std::any::Any;
use std::error::Error as StdError;
use std::fmt::{self, Display};
use std::panic::{AssertUnwindSafe, RefUnwindSafe};
use std::sync::Arc;

use super::Transient;

/// The result of anything in the crate that can fail.
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// What a caller can do about an error, apart from printing it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, serde::Serialize, schemars::JsonSchema)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum ErrorKind {
    /// The request itself is wrong, whatever the state of the source or the lake.
    Usage,
    /// The server cannot be reached, or the connection broke.
    Connection,
    /// The server refused a login or a statement.
    Server,
    /// A table, type, slot, point or folder cannot serve the request as it is.
    Refused,
    /// Bytes from a socket or a disk do not follow their format.
    Malformed,
    /// Reading or writing a file or an object failed, as when its store is out of reach. It may work later.
    Io,
    /// A disk or a quota is full.
    Full,
    /// Whoever was reading our output has gone.
    OutputClosed,
    /// The source cannot give the changes that follow the position of the lake or the consumer.
    Gap,
    /// Another writer has taken the lake over.
    Fenced,
    /// A signal, or the failure of a sibling task, stopped the work.
    Interrupted,
    /// The rest is done, but something that was asked for is missing or not current.
    Incomplete,
}

/// A failure. Its message is complete without its `source`, which is there for programs to inspect.
#[derive(Clone, Debug)]
pub struct Error(Box<Details>);

#[derive(Clone, Debug)]
struct Details {
    kind: ErrorKind,
    message: String,
    hints: Vec<String>,
    /// Only ever a code that a server has sent.
    sqlstate: Option<String>,
    /// The class, where the kind and the SQLSTATE do not tell it.
    transient: Option<Transient>,
    source: Option<Arc<AssertUnwindSafe<Cause>>>,
    report: Option<Arc<dyn Report>>,
}

/// An error of the system or of a library.
type Cause = Box<dyn StdError + Send + Sync>;

/// What a command had done when it failed, attached to its error. The concrete type belongs to a later module.
pub trait Report: Any + std::fmt::Debug + Send + Sync + RefUnwindSafe {}

impl<T: Any + std::fmt::Debug + Send + Sync + RefUnwindSafe> Report for T {}

impl Error {
    pub fn new(kind: ErrorKind, message: impl Display) -> Self {
        let message = message.to_string();
        Self(Box::new(Details {
            kind,
            message,
            hints: Vec::new(),
            sqlstate: None,
            transient: None,
            source: None,
            report: None,
        }))
    }

    /// Takes the message from `cause`, and keeps `cause` as the source.
    pub fn wrap(kind: ErrorKind, cause: impl Into<Cause>) -> Self {
        let cause = cause.into();
        Self::new(kind, &cause).caused_by(cause)
    }

    pub fn usage_from(cause: impl Into<Cause>) -> Self {
        Self::wrap(ErrorKind::Usage, cause)
    }

    pub fn refused_from(cause: impl Into<Cause>) -> Self {
        Self::wrap(ErrorKind::Refused, cause)
    }

    #[cold]
    pub fn malformed_from(cause: impl Into<Cause>) -> Self {
        Self::wrap(ErrorKind::Malformed, cause)
    }

    pub fn usage(message: impl Display) -> Self {
        Self::new(ErrorKind::Usage, message)
    }

    pub fn refused(message: impl Display) -> Self {
        Self::new(ErrorKind::Refused, message)
    }

    #[cold]
    pub fn malformed(message: impl Display) -> Self {
        Self::new(ErrorKind::Malformed, message)
    }

    pub fn interrupted() -> Self {
        Self::new(ErrorKind::Interrupted, "interrupted")
    }

    /// Adds a line under the message: the cause in more words, or the way out.
    pub fn hint(mut self, hint: impl Display) -> Self {
        self.0.hints.push(hint.to_string());
        self
    }

    pub fn without_hints(mut self) -> Self {
        self.0.hints.clear();
        self
    }

    /// Names the thing that was being done, in front of the cause.
    pub fn context(mut self, doing: impl Display) -> Self {
        if self.0.kind != ErrorKind::Interrupted {
            self.0.message = format!("{doing}: {}", self.0.message);
        }
        self
    }

    /// Changes the kind, and drops a class that was set for the old one.
    pub fn with_kind(mut self, kind: ErrorKind) -> Self {
        if kind != self.0.kind {
            self.0.transient = None;
        }
        self.0.kind = kind;
        self
    }

    /// Keeps `cause` as the source, and leaves the message as it is.
    pub fn caused_by(mut self, cause: impl Into<Cause>) -> Self {
        self.0.source = Some(Arc::new(AssertUnwindSafe(cause.into())));
        self
    }

    /// Marks one of our own errors as one that may go away by itself.
    pub fn with_transient(mut self, transient: Transient) -> Self {
        self.0.transient = Some(transient);
        self
    }

    /// Records the code of a server's `ErrorResponse`.
    pub fn with_sqlstate(mut self, code: impl Into<String>) -> Self {
        self.0.sqlstate = Some(code.into());
        self
    }

    pub fn kind(&self) -> ErrorKind {
        self.0.kind
    }

    /// The first line, without the hints.
    pub fn message(&self) -> &str {
        &self.0.message
    }

    /// Why the error may go away by itself, if it may.
    pub fn transient(&self) -> Option<Transient> {
        self.0.transient.or_else(|| match self.kind() {
            ErrorKind::Connection => Some(Transient::ServerUnavailable),
            ErrorKind::Io => Some(Transient::StoreUnavailable),
            _ => self.sqlstate().and_then(Transient::of_sqlstate),
        })
    }

    /// Whether the same request may succeed later with nothing changed.
    pub fn is_retryable(&self) -> bool {
        self.kind() == ErrorKind::Interrupted || self.transient().is_some_and(Transient::is_retryable)
    }

    /// Whether a follower waits for the error to go away. See [`Transient::is_outage`] for `has_worked`.
    pub fn is_outage(&self, has_worked: bool) -> bool {
        self.transient().is_some_and(|transient| transient.is_outage(has_worked))
    }

    pub fn with_report(mut self, report: impl Report) -> Self {
        self.0.report = Some(Arc::new(report));
        self
    }

    pub fn report<T: Report>(&self) -> Option<&T> {
        let report: &dyn Any = self.0.report.as_deref()?;
        report.downcast_ref()
    }

    pub fn hints(&self) -> &[String] {
        &self.0.hints
    }

    pub fn has_hint(&self) -> bool {
        !self.0.hints.is_empty()
    }

    pub fn sqlstate(&self) -> Option<&str> {
        self.0.sqlstate.as_deref()
    }
}

impl Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0.message)?;
        self.0.hints.iter().flat_map(|hint| hint.lines()).try_for_each(|line| write!(f, "\n  {line}"))
    }
}

impl StdError for Error {
    fn source(&self) -> Option<&(dyn StdError + 'static)> {
        let AssertUnwindSafe(cause) = self.0.source.as_deref()?;
        Some(cause.as_ref())
    }
}

impl From<std::io::Error> for Error {
    fn from(error: std::io::Error) -> Self {
        use std::io::ErrorKind::{
            BrokenPipe, FileTooLarge, IsADirectory, NotADirectory, NotFound, PermissionDenied, QuotaExceeded,
            ReadOnlyFilesystem, StorageFull,
        };
        // One of ours that had to pass through `Read` or `Write`.
        let error = match error.downcast::<Self>() {
            Ok(own) => return own,
            Err(error) => error,
        };
        match error.kind() {
            BrokenPipe => Self::wrap(ErrorKind::OutputClosed, error),
            StorageFull | QuotaExceeded | FileTooLarge => Self::wrap(ErrorKind::Full, error)
                .hint("Make room there, and run the command again. Nothing is lost."),
            PermissionDenied | NotFound | NotADirectory | IsADirectory | ReadOnlyFilesystem => {
                Self::wrap(ErrorKind::Io, error).with_transient(Transient::PathUnusable)
            }
            _ => Self::wrap(ErrorKind::Io, error),
        }
    }
}

impl From<arrow_schema::ArrowError> for Error {
    fn from(error: arrow_schema::ArrowError) -> Self {
        match error {
            arrow_schema::ArrowError::IoError(_, cause) => cause.into(),
            other => Self::malformed_from(other),
        }
    }
}

impl From<parquet::errors::ParquetError> for Error {
    fn from(error: parquet::errors::ParquetError) -> Self {
        match error {
            parquet::errors::ParquetError::External(cause) => cause
                .downcast::<std::io::Error>()
                .map_or_else(Self::malformed_from, |cause| Self::from(*cause)),
            other => Self::malformed_from(other),
        }
    }
}

/// Names the thing that was being done when a result failed.
pub trait Context<T> {
    fn context<D: Display>(self, doing: impl FnOnce() -> D) -> Result<T>;
}

impl<T, E: Into<Error>> Context<T> for std::result::Result<T, E> {
    fn context<D: Display>(self, doing: impl FnOnce() -> D) -> Result<T> {
        self.map_err(|error| error.into().context(doing()))
    }
}

/// The context for a file that has no name.
pub fn using_temporary_file() -> String {
    format!("cannot use a temporary file in {}", std::env::temp_dir().display())
}

#[cfg(test)]
mod tests {
    use std::io;

    use super::*;

    #[test]
    fn the_source_outlives_context_hints_and_cloning() {
        let failed: io::Result<()> = Err(io::Error::from(io::ErrorKind::PermissionDenied));
        let error = failed.context(|| "cannot read x").unwrap_err().hint("Allow it.").clone();
        assert_eq!(error.to_string(), "cannot read x: permission denied\n  Allow it.");
        let source = error.source().and_then(|source| source.downcast_ref::<io::Error>());
        assert_eq!(source.map(io::Error::kind), Some(io::ErrorKind::PermissionDenied));
    }

    #[test]
    fn what_may_be_a_mistake_is_an_outage_only_after_the_command_has_worked() {
        let from_server = |code| Error::new(ErrorKind::Server, "refused").with_sqlstate(code);
        // Retryable, an outage at once, an outage later.
        for (error, expected) in [
            (Error::new(ErrorKind::Connection, "broken"), [true, true, true]),
            (from_server("57P03"), [true, true, true]),
            (from_server("40P01"), [true, true, true]),
            (from_server("25006"), [false, true, true]),
            (from_server("55006"), [true, false, true]),
            (from_server("28P01"), [false, false, true]),
            (from_server("42501"), [false, false, false]),
            (Error::refused("in use").with_transient(Transient::InUse), [true, false, true]),
            (io::Error::from(io::ErrorKind::TimedOut).into(), [true, false, true]),
            (io::Error::from(io::ErrorKind::NotFound).into(), [false, false, true]),
            (io::Error::from(io::ErrorKind::StorageFull).into(), [false, false, false]),
            (Error::interrupted(), [true, false, false]),
        ] {
            assert_eq!(
                [error.is_retryable(), error.is_outage(false), error.is_outage(true)],
                expected,
                "{error:?}"
            );
        }
    }
}
