//! Keeps an attached slot up with the catalog: its publications, what it knows of its tables, and what it lacks.

use super::attach::Attached;
use super::gaps::Gap;
use super::known::{Review, obstacle};
use super::memory::Memory;
use super::recopy::export_command;
use crate::model::{Error, ErrorKind, Lsn, Pattern, Result, TableName, sql};
use crate::output::{LeftOutTable, OutputGap};
use crate::postgres::{self, Candidate, CatalogDigest, Settled};

/// What ends a stream that lacks the changes of some tables. `None` if it lacks none.
pub(super) fn incomplete(left_out: &[LeftOutTable]) -> Option<Error> {
    let (first, more) = left_out.split_first()?;
    let others = if more.is_empty() { String::new() } else { format!(" and {} more", more.len()) };
    let all = LeftOutTable { table: format!("{}{others}", first.table), ..first.clone() };
    Some(all.error().hint("All other changes have been given, and can be acknowledged."))
}

impl Attached {
    /// If the catalog has changed, takes a new catalog snapshot and updates our publications. Returns whether it has.
    /// `flushed` is where the server's WAL ended before this call.
    pub fn keep_up(&mut self, flushed: Lsn) -> Result<bool> {
        let digest = CatalogDigest::read(&mut self.connection)?;
        if self.digest.as_ref() == Some(&digest) {
            self.sightings.checked = flushed;
            return Ok(false);
        }
        let settled = self.publisher.settle(
            &mut self.connection,
            &self.subscription,
            |_| false,
            |_| false,
            |_, _| Ok(()),
        );
        let Settled { snapshot: mut catalog_snapshot, refusals } =
            settled.map_err(|error| match error.kind() {
                ErrorKind::Gap => self.gap(error.message()),
                _ => error,
            })?;
        catalog_snapshot.recall_expressions(self.known.sources());
        self.subscription.remember(&catalog_snapshot.exclusions);
        let review = Review {
            connection: &mut self.connection,
            catalog_snapshot: &catalog_snapshot,
            subscription: &self.subscription,
            sightings: &mut self.sightings,
            stop: &self.stop,
        };
        let unsettled = review.update(&mut self.known)?;
        self.catalog_snapshot = catalog_snapshot;
        if unsettled.is_empty() {
            self.sightings.checked = flushed;
        }
        self.store()?;
        self.digest = (refusals.is_empty() && unsettled.is_empty()).then_some(digest);
        refusals.iter().for_each(|refusal| self.warn_once(refusal.error.message().to_owned()));
        let notices: Vec<String> =
            self.catalog_snapshot.candidates.iter().filter_map(Candidate::omission_notice).collect();
        notices.into_iter().for_each(|notice| self.warn_once(notice));
        let is_following = self.known.followed;
        self.left_out = [self.unstreamed(), self.vanished(), self.displaced(), unsettled].concat();
        // Any other run ends soon, and says so then.
        for LeftOutTable { table, reason } in self.left_out.clone().into_iter().filter(|_| is_following) {
            self.warn_once(format!("leaving out {table}: {}", reason.replace('\n', "\n  ")));
        }
        Ok(true)
    }

    pub fn look_now(&mut self) -> Result<bool> {
        let flushed = postgres::now(&mut self.connection)?.1;
        self.keep_up(flushed)
    }

    /// Makes what the slot remembers durable, if that has changed.
    pub fn store(&mut self) -> Result<()> {
        let mut memory = Memory::first(&self.subscription);
        memory.made = true;
        memory.written = self.written.clone();
        memory.version = self.stored.as_ref().map_or(0, |stored| stored.version);
        memory.known = Some(self.known.clone());
        if self.stored.as_ref() != Some(&memory) {
            self.known.checked = self.sightings.checked;
            memory.known = Some(self.known.clone());
            memory.version = (memory.version + 1).max(postgres::now(&mut self.connection)?.1.0);
            self.home.write(&mut self.connection, &memory)?;
            self.stored = Some(memory);
        }
        Ok(())
    }

    /// The stream has shown a TRUNCATE by this transaction, which may account for a new file.
    pub fn note_truncation(&mut self, leaves: &[u32], xid: u32) -> Result<()> {
        let mut has_explained = false;
        for &leaf in leaves {
            if self.known.gaps.explain(leaf, xid) {
                has_explained = true;
            } else {
                self.sightings.truncated.insert(leaf, xid);
            }
        }
        if has_explained { self.store() } else { Ok(()) }
    }

    /// The transaction that ends at `until` has changed rows of the table that the stream does not name.
    pub fn note_gap(&mut self, table: &TableName, after: Lsn, until: Lsn, reason: String) -> Result<()> {
        let oid = self.catalog_snapshot.candidate(table).map_or(0, |candidate| candidate.source.oid);
        let gap = Gap::new(table, oid, after, until, reason);
        if self.known.gaps.add_once(gap) { self.store() } else { Ok(()) }
    }

    /// The transaction that ends at `position` has changed a partition that the table does not have any more, and
    /// nothing is sent when its rows go. The gap reaches to the present, to take in all its other changes.
    pub fn note_lost_partition(&mut self, table: &TableName, after: Lsn, position: Lsn) -> Result<()> {
        if self.known.gaps.covers(table, position) {
            return Ok(());
        }
        let until = postgres::barrier(&mut self.connection, Lsn::default(), &self.stop)?.lsn;
        self.note_gap(table, after, until.max(position), "a partition has come and gone".into())
    }

    /// The gaps that may have touched the changes up to `position`, each with its way out.
    pub fn gaps_reached(&self, position: Lsn) -> Vec<OutputGap> {
        if self.known.gaps.end().is_none() {
            return Vec::new();
        }
        let selected = self
            .catalog_snapshot
            .catalog
            .select(&self.subscription.criteria(), &self.catalog_snapshot.exclusions);
        self.known.gaps.reached(position, |table| {
            export_command(&self.catalog_snapshot, &self.subscription, &selected, table)
        })
    }

    /// The consumer's tables whose name has gone to one that is excluded, so that they are frozen though they seem selected.
    fn displaced(&self) -> Vec<LeftOutTable> {
        let lacking = self.known.retired().filter(|name| self.catalog_snapshot.candidate(name).is_none());
        let left_out = |name: &TableName| {
            let finding = self.catalog_snapshot.displaced(name)?;
            Some(LeftOutTable {
                table: name.to_string(),
                reason: format!("{}\n{}", finding.problem, finding.way_out()),
            })
        };
        lacking.filter_map(left_out).collect()
    }

    /// The tables, and the columns of tables, that are selected and that the server does not send.
    fn unstreamed(&self) -> Vec<LeftOutTable> {
        let mut left_out = Vec::new();
        for candidate in self.catalog_snapshot.candidates.iter().filter(|candidate| !candidate.skipped) {
            let source = &candidate.source;
            let reason = match obstacle(candidate, &self.subscription) {
                Some(finding) => format!("{}\n{}", finding.problem, finding.way_out()),
                None => {
                    let unsent =
                        source.leaves.keys().next().map(|&leaf| source.unsent(leaf)).unwrap_or_default();
                    let Some(attribute) = unsent.first().map(|&at| &source.attributes[at]) else { continue };
                    let column = sql::readable(&attribute.column.name);
                    format!(
                        "its changes lack the generated column {column}, which this server does not send\n\
                         Accept that with --exclude-column {}.{column}, or keep a lake, which has it.",
                        source.name
                    )
                }
            };
            left_out.push(LeftOutTable { table: source.name.to_string(), reason });
        }
        left_out
    }

    /// The tables that `-t` names, and that are not there any more.
    fn vanished(&self) -> Vec<LeftOutTable> {
        let selection = &self.subscription.selection;
        let namespace = self.catalog_snapshot.catalog.namespace(&self.subscription.search_path);
        let is_given_up = |named: &Pattern| {
            let mut names = self.known.retired().filter(|name| named.matches(name));
            selection.exclude.iter().any(|excluded| excluded.covers(named))
                || names.any(|name| selection.excludes(name))
        };
        let named = selection.include.iter().filter(|pattern| pattern.is_exact());
        named
            .filter(|pattern| namespace.matching(pattern).is_empty() && !is_given_up(pattern))
            .map(|pattern| LeftOutTable {
                table: pattern.to_string(),
                reason: format!("it has been dropped or renamed\nAccept that with -T {pattern}."),
            })
            .collect()
    }
}
