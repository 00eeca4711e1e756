//! Finds the selected tables that are not current, for the next commit to record.

use std::collections::{HashMap, HashSet};

use super::SyncReport;
use super::engine::Engine;
use crate::lake::{Fault, FaultKind, Gap, Header, Writer};
use crate::model::{Error, ErrorKind, Namespace, Selection, TableName, Wanted};
use crate::output::OutputGap;
use crate::physical::Tables;
use crate::postgres::{Candidate, Catalog, CatalogSnapshot, Exclusions, Finding, is_taken};

const TRY_AGAIN: &str = "Run the sync again, or leave the table out with -T.";

impl Engine<'_> {
    /// To be called at the end of each check of the catalog, once the copies are ordered.
    pub(super) fn note_faults(&mut self, catalog_snapshot: &CatalogSnapshot) {
        let faults = self.find_faults(catalog_snapshot);
        for table in catalog_snapshot
            .candidates
            .iter()
            .filter(|table| table.skipped && table.source.attributes.is_empty())
        {
            self.warn_once(format!("leaving out {}: it has no columns", table.source.name));
        }
        // A run that ends names its faults last.
        if self.request.follow {
            let untold =
                faults.iter().filter(|fault| !matches!(fault.kind, FaultKind::Behind | FaultKind::Erasure));
            untold.for_each(|fault| self.warn_once(fault.to_string()));
        }
        self.writer.metadata.faults = faults;
    }

    pub(super) fn find_faults(&self, catalog_snapshot: &CatalogSnapshot) -> Vec<Fault> {
        let headers: HashMap<_, _> = headers(self.writer).map(|header| (&header.name, header)).collect();
        let held = |name: &TableName| headers.get(name).is_some_and(|header| !header.is_retired());
        let of_candidate = |candidate: &Candidate| match is_taken(candidate, held) {
            true => self.behind(headers.get(&candidate.source.name)?, candidate),
            false => left_out(candidate),
        };
        let mut faults: Vec<_> = catalog_snapshot.candidates.iter().filter_map(of_candidate).collect();
        faults.extend(displaced(self.writer, &catalog_snapshot.catalog, &catalog_snapshot.exclusions));
        faults.extend(unlogged(self.writer, catalog_snapshot));
        faults.extend(gone(self.writer, &catalog_snapshot.catalog));
        faults.extend(of_erasure(self.writer, self.request.follow));
        faults
    }

    /// A copy that is under way is no fault, unless it is to mend one.
    fn behind(&self, header: &Header, candidate: &Candidate) -> Option<Fault> {
        let halt = header.halt.as_ref()?;
        if let Some(finding) = &candidate.forbidden {
            return Some(from_finding(FaultKind::Behind, &header.name, finding));
        }
        let name = Some(header.name.to_string());
        let known = self.writer.metadata.faults.iter().find(|fault| fault.table == name);
        let is_given_up =
            !self.request.follow && self.copies.copier.is_none() && self.copies.results.is_empty();
        match known {
            Some(known) if known.kind == FaultKind::Behind => Some(known.clone()),
            _ if known.is_some() || is_given_up => {
                Some(Fault::new(FaultKind::Behind, &header.name, &halt.reason, TRY_AGAIN))
            }
            _ => None,
        }
    }

    /// Records why the copier has failed. Says whether that concerns its tables alone, and not the run.
    pub(super) fn note_failed_copy(&mut self, culprit: Option<usize>, error: &Error) -> bool {
        if matches!(error.kind(), ErrorKind::Interrupted | ErrorKind::Connection) {
            return false;
        }
        let cause = if error.has_hint() { error.clone() } else { error.clone().hint(TRY_AGAIN) };
        for &table in self.copies.tables.iter().filter(|&&table| culprit.is_none_or(|one| one == table)) {
            let name = Some(self.writer.pending_commits[table].table.header.name.to_string());
            self.writer.metadata.faults.retain(|fault| fault.table != name);
            self.writer.metadata.faults.push(Fault::from_error(FaultKind::Behind, name, &cause));
        }
        let is_refusal = error.kind() == ErrorKind::Refused && culprit.is_some() && !self.request.strict;
        !self.request.follow && (error.kind() == ErrorKind::Server || is_refusal)
    }
}

/// The same for a lake that is fed from an archive. With `follow` a new fault is told at once.
pub(super) fn note_faults_of_files(writer: &mut Writer, tables: &Tables, follow: bool) {
    let unfit = tables
        .unfit
        .iter()
        .map(|(name, error)| Fault::from_error(FaultKind::LeftOut, Some(name.to_string()), error));
    let named = tables.left_out.iter().filter(|(_, wanted, _)| *wanted == Wanted::ByName);
    let rowless =
        named.map(|(name, _, why)| Fault::new(FaultKind::LeftOut, name, why, "Leave it out with -T."));
    let catalog = &tables.catalog.relations;
    let mut faults: Vec<_> = unfit.chain(rowless).collect();
    faults.extend(displaced(writer, catalog, &tables.exclusions));
    faults.extend(gone(writer, catalog));
    faults.extend(of_erasure(writer, follow));
    for fault in faults.iter().filter(|fault| follow && !writer.metadata.faults.contains(fault)) {
        tracing::warn!("{fault}");
    }
    writer.metadata.faults = faults;
}

/// A follower's expirer sets and clears it. Any other run erases at its end, and fails if it cannot.
fn of_erasure(writer: &Writer, follow: bool) -> Option<Fault> {
    writer.metadata.faults.iter().find(|fault| follow && fault.kind == FaultKind::Erasure).cloned()
}

fn headers(writer: &Writer) -> impl Iterator<Item = &Header> {
    writer.pending_commits.iter().map(|pending_commit| &pending_commit.table.header)
}

fn from_finding(kind: FaultKind, name: &TableName, finding: &Finding) -> Fault {
    Fault::new(kind, name, &finding.problem, &finding.way_out())
}

fn left_out(candidate: &Candidate) -> Option<Fault> {
    let finding = candidate.unfit.as_ref().or(candidate.forbidden.as_ref()).filter(|_| !candidate.skipped)?;
    let mut fault = from_finding(FaultKind::LeftOut, &candidate.source.name, finding);
    fault.ancestors = candidate.source.ancestors().iter().map(ToString::to_string).collect();
    if !fault.hint.contains("-T") {
        fault.hint += &format!("\nTo do without it, pass -T {}.", candidate.source.name.argument());
    }
    Some(fault)
}

/// The lake's tables whose name has gone to one that is excluded, so that they are frozen though they seem selected.
fn displaced(writer: &Writer, catalog: &Catalog, exclusions: &Exclusions) -> Vec<Fault> {
    let held: HashSet<_> = headers(writer).map(|header| &header.name).collect();
    let present = catalog.relations().iter().filter(|table| held.contains(&table.name));
    present
        .filter_map(|table| {
            Some(from_finding(FaultKind::LeftOut, &table.name, &exclusions.displaced(catalog, table)?))
        })
        .collect()
}

/// A table that is made unlogged drops out of someone else's publication without anyone's having taken it out.
fn unlogged(writer: &Writer, catalog_snapshot: &CatalogSnapshot) -> Vec<Fault> {
    let subscription = &writer.metadata.subscription;
    if subscription.publication.is_none() {
        return Vec::new();
    }
    let chosen = catalog_snapshot.catalog.select(&subscription.criteria(), &catalog_snapshot.exclusions);
    let names = chosen.iter().filter(|chosen| chosen.relation.unlogged).map(|chosen| &chosen.relation.name);
    names
        .filter(|name| {
            catalog_snapshot.candidate(name).is_none() && headers(writer).any(|held| held.name == **name)
        })
        .map(|name| {
            let hint = format!("Leave it out with -T, or run: ALTER TABLE {name} SET LOGGED;");
            Fault::new(FaultKind::LeftOut, name, "it is unlogged, so its changes are not in the WAL", &hint)
        })
        .collect()
}

/// The tables that a `-t` without a wildcard names, that the source lacks, and that no `-T` has given up.
fn gone(writer: &Writer, catalog: &Catalog) -> Vec<Fault> {
    let subscription = &writer.metadata.subscription;
    let Selection { include, exclude, .. } = &subscription.selection;
    if include.is_empty() {
        return Vec::new();
    }
    let in_source = catalog.namespace(&subscription.search_path);
    let held: Vec<_> = headers(writer).map(|header| &header.name).collect();
    let in_lake = Namespace::new(held.iter().copied(), &subscription.search_path);
    let mut faults = Vec::new();
    for pattern in include.iter().filter(|pattern| pattern.is_exact() && !exclude.contains(pattern)) {
        let name = in_lake.matching(pattern).first().map(|&at| held[at]);
        let is_excluded = name.is_some_and(|name| subscription.excludes_table(name));
        if in_source.matching(pattern).is_empty() && !is_excluded {
            let argument = name.map_or_else(|| pattern.argument(), TableName::argument);
            let name = name.map_or_else(|| pattern.to_string(), TableName::to_string);
            let hint = format!(
                "If that is meant, sync once with -T {argument}. To follow it under a new name, add that with -t."
            );
            faults.push(Fault::new(FaultKind::Gone, name, "it has been dropped or renamed", &hint));
        }
    }
    faults
}

impl SyncReport {
    /// Takes the faults and the new gaps from a writer, as of its last commit.
    pub(super) fn note_lake(&mut self, writer: &Writer) {
        let metadata = &writer.lake.state.metadata;
        self.faults = [metadata.faults.clone(), writer.catalog_faults().get()].concat();
        let new = metadata.gaps.iter().filter(|gap| self.base_lsn.is_none_or(|base| gap.until.lsn > base));
        let plain = |gap: &Gap| OutputGap {
            after: gap.after.lsn,
            until: gap.until.lsn,
            reason: gap.reason.clone(),
            table: None,
        };
        self.gaps = new.map(plain).collect();
    }

    /// The error that a library gives in the place of exit status 3.
    pub(crate) fn into_result(self) -> Result<Self, Error> {
        let Some((first, others)) = self.faults.split_first() else { return Ok(self) };
        let error = Error::new(ErrorKind::Incomplete, first.headline()).hint(&first.hint);
        let error = others.iter().fold(error, Error::hint).hint("Everything else is committed.");
        Err(error.with_report(self))
    }
}
