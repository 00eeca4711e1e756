//! `log`: a lake's commits, or the source transactions in them.

use schemars::JsonSchema;
use serde::Serialize;

use crate::lake::Lake;
use crate::model::{Lsn, Result, Time, Transaction};

/// One line of `log`.
#[derive(Serialize, JsonSchema)]
pub struct CommitReport {
    pub version: u64,
    pub position: Lsn,
    /// Everything that had committed by this time, on the source's clock, is within the position.
    pub time: Time,
    pub transactions: u64,
    pub changes: u64,
    pub rows_copied: u64,
    /// Why the changes since the commit before could not be had, if they could not.
    pub gap: Option<String>,
}

/// The kept commits, oldest first. A commit that only records settings has no position, and is not listed.
pub fn commits(lake: &Lake) -> Result<Vec<CommitReport>> {
    let kept = lake.state.metadata.gaps.iter().filter(|gap| gap.until.lsn > lake.horizon.moment.lsn);
    let mut gaps: Vec<_> = kept.rev().collect();
    let mut reports = Vec::new();
    lake.commits(lake.horizon.version.max(1)..=lake.state.version(), |version, commit| {
        reports.extend(commit.reached.map(|reached| CommitReport {
            version,
            position: reached.lsn,
            time: reached.time,
            transactions: commit.transactions.as_ref().map_or(0, |file| file.count),
            changes: commit.changes,
            rows_copied: commit.rows_copied,
            gap: gaps.pop_if(|gap| gap.until.lsn <= reached.lsn).map(|gap| gap.reason.clone()),
        }));
        Ok(())
    })?;
    Ok(reports)
}

/// Hands over the kept source transactions, oldest first. They are read one commit at a time.
pub fn transactions(lake: &Lake, mut each: impl FnMut(&Transaction) -> Result<()>) -> Result<()> {
    lake.commits(lake.horizon.version + 1..=lake.state.version(), |_, commit| {
        commit.read_transactions(&lake.store)?.iter().try_for_each(&mut each)
    })
}
