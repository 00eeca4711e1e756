//! How a command has ended, and the printing of its report.

use super::reports;
use crate::model::Result;

/// How a command that has not failed has ended, which decides between exit 0 and 3.
pub enum Outcome {
    /// With a line that sums it up, if the report does not.
    Done(Option<String>),
    FoundSomething,
    /// The rest is done, and these things that were asked for are not.
    Incomplete {
        summary: Option<String>,
        faults: Vec<String>,
    },
}

impl Outcome {
    /// `excess` says how the lag passes `--max-lag`, if it does.
    pub fn of_lag(excess: Option<String>) -> Self {
        let Some(excess) = excess else { return Self::Done(None) };
        tracing::warn!("{excess}");
        Self::FoundSomething
    }

    pub fn unless(faults: impl IntoIterator<Item = impl ToString>, summary: String) -> Self {
        let faults: Vec<_> = faults.into_iter().map(|fault| fault.to_string()).collect();
        if faults.is_empty() {
            Self::Done(Some(summary))
        } else {
            Self::Incomplete { summary: Some(summary), faults }
        }
    }
}

pub fn show<T: serde::Serialize>(json: bool, report: &T, text: impl Fn(&T) -> String) -> Result<()> {
    if json { reports::print_json(report) } else { reports::print(&text(report)) }
}

/// The same for what a command has done, which `--quiet` leaves out. What it would do is still shown.
pub fn summarize<T: serde::Serialize>(
    json: bool,
    dry_run: bool,
    report: &T,
    text: impl Fn(&T) -> String,
) -> Result<()> {
    if json || dry_run || tracing::event_enabled!(tracing::Level::INFO) {
        show(json, report, text)
    } else {
        Ok(())
    }
}
