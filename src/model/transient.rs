//! The classes of errors that may go away by themselves.

/// Why an error may go away by itself. Whoever retries decides by this, not by a SQLSTATE or a message.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Transient {
    /// The server is out of reach, is starting or stopping, or has no connection to spare.
    ServerUnavailable,
    /// A statement was cancelled, by the server or by us.
    Cancelled,
    /// A transaction lost a deadlock, a serialization conflict or a conflict with recovery.
    Conflict,
    /// The server is read-only, as during a failover.
    ReadOnly,
    /// A disk or an object store failed a request.
    StoreUnavailable,
    /// Another session or run has the slot or the archive. It may be an earlier one of ours that is about to end.
    InUse,
    /// Another program holds a lock or a slot that is needed.
    Blocked,
    /// A path is missing or forbidden, as while its file system is not mounted.
    PathUnusable,
    /// The login was refused, as while a password is being rotated.
    LoginRefused,
    /// A slot or the server is not in the state that the statement needs. A new session finds out why.
    WrongState,
}

impl Transient {
    /// The class of a server's error, by appendix A of PostgreSQL's manual.
    pub(super) fn of_sqlstate(code: &str) -> Option<Self> {
        Some(match code {
            "53300" | "57P01" | "57P02" | "57P03" => Self::ServerUnavailable,
            "57014" => Self::Cancelled,
            "40001" | "40P01" => Self::Conflict,
            "25006" => Self::ReadOnly,
            "55006" => Self::InUse,
            "55P03" => Self::Blocked,
            "28000" | "28P01" => Self::LoginRefused,
            "55000" => Self::WrongState,
            _ => return None,
        })
    }

    /// Whether a caller is told to try again. The other classes more often need someone to change something.
    pub(super) fn is_retryable(self) -> bool {
        !matches!(self, Self::ReadOnly | Self::PathUnusable | Self::LoginRefused | Self::WrongState)
    }

    /// Whether a follower waits for the error to go away. Until the command `has_worked` once, most classes are
    /// more likely a mistake in the command, which should be reported at once.
    pub fn is_outage(self, has_worked: bool) -> bool {
        has_worked
            || matches!(self, Self::ServerUnavailable | Self::Cancelled | Self::Conflict | Self::ReadOnly)
    }
}
