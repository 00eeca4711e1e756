//! The errors of a read that the application has caused, and the hints for the others.

use std::fmt::Display;

use crate::model::{Error, Transient};

/// Why a table cannot be read now, although nothing is wrong with it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Setback {
    /// Another session holds or awaits an exclusive lock on it.
    Locked,
    /// The snapshot can no longer show its rows. A newer one can.
    Changed,
}

impl Setback {
    pub fn of(error: &Error) -> Option<Self> {
        error.report().copied()
    }

    pub(super) fn locked(label: impl Display) -> Error {
        Error::refused(format!(
            "cannot read {label}: another session holds or awaits an exclusive lock on it"
        ))
        .hint("Try again when the migration has ended.")
        .with_transient(Transient::Blocked)
        .with_report(Self::Locked)
    }

    pub(super) fn changed(label: impl Display, how: impl Display) -> Error {
        Error::refused(format!("{label} has been altered since the snapshot was taken: {how}"))
            .hint("Read it again, when the migration has ended.")
            .with_transient(Transient::Conflict)
            .with_report(Self::Changed)
    }
}

/// Adds the way out to an error of reading a table.
pub(super) fn with_read_hint(error: Error) -> Error {
    match error.sqlstate() {
        Some("42501") if error.message().contains("row-level security") => error.hint(
            "Use a role with BYPASSRLS, or leave the table out with -T. export takes the visible rows with --enable-row-security.",
        ),
        Some("42501") => error.hint("Grant SELECT on it, or leave it out with -T."),
        Some("40001") => error.hint("The standby cancelled the snapshot. Turn on hot_standby_feedback there."),
        _ => error,
    }
}
