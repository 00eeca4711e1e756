//! How what the rounds have found enters the lake.
//!
//! Whatever changes a table's rows, history or fault waits for a catalog check, which shows that the table has not been
//! altered or truncated since its snapshot. A comparison that has found nothing waits for a commit that is made anyway.

use std::collections::{BTreeMap, BTreeSet};

use super::correction::write_corrections;
use super::order::Order;
use super::round::{Findings, Outcome, Verdict};
use crate::lake::{Comparison, Comparisons, Header, PendingCommit};
use crate::model::{Error, Lsn, Result, Time};
use crate::postgres::Setback;
use crate::sync::faults;
use crate::sync::lake_tables::LakeTables;
use crate::sync::table_state::TableState;

/// A run that is to end compares a table that keeps being altered this often.
const MOST_ATTEMPTS: u32 = 5;

/// The tables that a session compares, and what the lake does not have yet of their comparisons.
#[derive(Default)]
pub struct Results {
    follow: bool,
    /// Those that were current at the last check, in order.
    tables: Vec<usize>,
    /// Those of them that the session has compared, or has failed to.
    done: BTreeSet<usize>,
    /// How many comparisons of each were outdated.
    attempts: BTreeMap<usize, u32>,
    unchecked: Vec<Outcome>,
    /// The comparisons that have found nothing, and that their headers do not have yet.
    unrecorded: BTreeMap<usize, Comparison>,
    has_overdue_news: bool,
}

impl Results {
    pub fn new(follow: bool) -> Self {
        Self { follow, ..Self::default() }
    }

    pub fn tables(&self) -> &[usize] {
        &self.tables
    }

    pub fn is_done_with(&self, table: usize) -> bool {
        self.done.contains(&table)
    }

    pub fn is_done(&self) -> bool {
        self.done.len() == self.tables.len() && !self.needs_check()
    }

    pub fn needs_check(&self) -> bool {
        !self.unchecked.is_empty()
    }

    pub fn has_corrections(&self) -> bool {
        self.unchecked.iter().any(Outcome::has_corrections)
    }

    /// Makes every table due again.
    pub fn start_over(&mut self) {
        self.unchecked.clear();
        self.done.clear();
    }

    pub fn last_comparison<'a>(&'a self, table: usize, header: &'a Header) -> Option<&'a Comparison> {
        self.unrecorded.get(&table).or(header.comparisons.last.as_ref())
    }

    pub fn take_outcome(&mut self, outcome: Outcome, tables: &mut LakeTables<'_>) {
        let Outcome { order, verdict, .. } = &outcome;
        let time = order.comparison.server.time;
        let header = tables.header(order.table);
        let failure = header.comparisons.failure.as_ref();
        match verdict {
            Verdict::Compared(Findings { has_lost_rows: false, corrections })
                if corrections.is_empty()
                    && !order.may_hide_changes
                    && failure.is_none()
                    && order.fits(header) =>
            {
                self.finish(order.table, tables);
                self.unrecorded.insert(order.table, outcome.order.comparison);
            }
            // A follower comes back to these in its next round.
            Verdict::Outdated if self.follow => self.note_overdue(order.table, Some(time), tables),
            Verdict::Failed(error) if self.follow && Setback::of(error).is_some() => {
                self.note_overdue(order.table, Some(time), tables)
            }
            Verdict::Failed(error) if failure == Some(&faults::failure(&header.name, error)) => {
                self.finish(order.table, tables)
            }
            _ => self.unchecked.push(outcome),
        }
    }

    /// Has the table's header say since when its comparison is overdue, or that it is not. An earlier time stays.
    pub fn note_overdue(&mut self, table: usize, since: Option<Time>, tables: &mut LakeTables<'_>) {
        if tables.header(table).comparisons.overdue_since.is_some() != since.is_some() {
            tables.header_mut(table).comparisons.overdue_since = since;
            self.has_overdue_news = true;
        }
    }

    /// Whether any table has become overdue or has ceased to be, since the last call.
    pub fn take_overdue_news(&mut self) -> bool {
        std::mem::take(&mut self.has_overdue_news)
    }

    fn finish(&mut self, table: usize, tables: &mut LakeTables<'_>) {
        self.note_overdue(table, None, tables);
        self.done.extend(self.tables.binary_search(&table).is_ok().then_some(table));
    }

    /// Moves the comparisons that are due into their headers, and says whether there were any.
    pub fn record(
        &mut self,
        tables: &mut LakeTables<'_>,
        is_due: impl Fn(&Comparisons, &Comparison) -> bool,
    ) -> bool {
        let due =
            self.unrecorded.extract_if(.., |&table, later| is_due(&tables.header(table).comparisons, later));
        let due: Vec<_> = due.collect();
        let is_any_due = !due.is_empty();
        for (table, comparison) in due {
            tables.header_mut(table).comparisons.last = Some(comparison);
        }
        is_any_due
    }

    /// To be called after each catalog check. Writes the corrections, if the stream is past `shown`. Returns whether
    /// another check must follow, for a new fault or a new copy.
    pub fn after_check(&mut self, tables: &mut LakeTables<'_>, shown: Lsn) -> Result<bool> {
        self.list_tables(tables);
        let can_correct = tables.position() > shown;
        let ready = self.unchecked.extract_if(.., |outcome| can_correct || !outcome.has_corrections());
        let mut needs_check = false;
        for Outcome { order, verdict, .. } in Vec::from_iter(ready) {
            let table = order.table;
            if self.tables.binary_search(&table).is_err() {
                continue;
            }
            let error = match if order.fits(tables.header(table)) { verdict } else { Verdict::Outdated } {
                Verdict::Compared(findings) => {
                    self.unrecorded.remove(&table);
                    apply(order, findings, tables)?;
                    None
                }
                Verdict::Failed(error) => Some(error),
                Verdict::Outdated if self.follow => {
                    self.note_overdue(table, Some(order.comparison.server.time), tables);
                    continue;
                }
                Verdict::Outdated => {
                    match *self.attempts.entry(table).and_modify(|count| *count += 1).or_insert(1) {
                        // A truncation since the first attempt has ended every row that was there when the run began.
                        2.. if order
                            .source
                            .leaves
                            .keys()
                            .all(|leaf| tables.applier.truncated.contains_key(leaf)) =>
                        {
                            None
                        }
                        ..MOST_ATTEMPTS => continue,
                        _ => Some(Error::refused(format!(
                            "it was altered during each of {MOST_ATTEMPTS} comparisons"
                        ))),
                    }
                }
            };
            self.finish(table, tables);
            let pending = tables.pending(table);
            needs_check |=
                self.note_failure(&mut pending.table.header, error) || pending.resnapshot_reason.is_some();
        }
        Ok(needs_check)
    }

    /// Returns whether the table's fault has changed. A follower warns of a new one at once.
    fn note_failure(&self, header: &mut Header, error: Option<Error>) -> bool {
        let failure = error.map(|error| faults::failure(&header.name, &error));
        let is_news = header.comparisons.failure != failure;
        if let Some(fault) = failure.as_ref().filter(|_| is_news && self.follow) {
            tracing::warn!("{fault}");
        }
        header.comparisons.failure = failure;
        is_news
    }

    /// Finds the tables that can be compared, and ends the comparisons of those that have lost their rows.
    fn list_tables(&mut self, tables: &mut LakeTables<'_>) {
        self.tables.clear();
        for table in 0..tables.count() {
            let is_streaming = tables.state(table) == TableState::Streaming;
            let header = tables.header_mut(table);
            match &header.source {
                Some(source) => {
                    self.tables.extend((is_streaming && source.compared.is_some()).then_some(table))
                }
                None => header.end_comparisons(self.unrecorded.remove(&table)),
            }
        }
        self.done.retain(|table| self.tables.binary_search(table).is_ok());
    }
}

/// Writes a table's corrections where the stream stands, and records what is not known of its history.
fn apply(order: Order, findings: Findings, tables: &mut LakeTables<'_>) -> Result<()> {
    let Order { table, since, may_hide_changes, late_counts_until, mut comparison, .. } = order;
    let Findings { has_lost_rows, corrections } = findings;
    let stamp = PendingCommit::stamp_after(&tables.writer.pending_commits, tables.position());
    let pending = tables.pending(table);
    write_corrections(&corrections, pending, stamp)?;
    let comparisons = &mut pending.table.header.comparisons;
    if !corrections.is_empty() {
        comparisons.forget(since, stamp.lsn);
    } else if has_lost_rows || may_hide_changes {
        comparisons.forget(since, comparison.position);
    }
    if has_lost_rows || !corrections.is_empty() {
        comparisons.has_changed = true;
        comparison.late_counts_until = late_counts_until;
    }
    comparisons.last = Some(comparison);
    Ok(())
}
