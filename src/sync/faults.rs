//! Finds the selected tables that are not current, for the next commit to record.

use std::collections::{HashMap, HashSet};

use super::lake_tables::headers;
use crate::lake::{Fault, FaultKind, Header, Lake, Writer};
use crate::model::{Error, Namespace, Selection, TableName, Wanted};
use crate::physical::Tables;
use crate::postgres::{Candidate, CatalogSnapshot, is_streamed};
use crate::schema::{Catalog, Exclusions, Finding};

const TRY_AGAIN: &str = "Run the sync again, or leave the table out with -T.";

/// What the run will still do about a fault.
#[derive(Clone, Copy)]
pub(super) struct Outlook {
    pub follow: bool,
    /// It will copy the tables that are behind.
    pub will_copy: bool,
}

/// The faults of a lake that is fed from a slot, once a check has started its copies.
pub(super) fn find_on_server(writer: &Writer, snapshot: &CatalogSnapshot, outlook: Outlook) -> Vec<Fault> {
    let by_name: HashMap<&TableName, &Header> =
        headers(writer).map(|header| (&header.name, header)).collect();
    let is_held = |name: &TableName| by_name.get(name).is_some_and(|header| !header.is_retired());
    let of_candidate = |candidate: &Candidate| {
        if is_streamed(candidate, is_held) {
            behind(by_name.get(&candidate.source.name)?, candidate, &writer.metadata.faults, outlook)
        } else {
            left_out(candidate, by_name.contains_key(&candidate.source.name))
        }
    };
    let mut faults: Vec<Fault> = snapshot.candidates.iter().filter_map(of_candidate).collect();
    faults.extend(displaced(writer, &snapshot.catalog, &snapshot.exclusions));
    faults.extend(unlogged(writer, snapshot));
    faults.extend(gone(writer, &snapshot.catalog));
    faults.extend(erasure(writer, outlook.follow));
    faults
}

/// Records the faults of a lake that is fed from an archive. A follower warns of each new one at once.
pub(super) fn record_from_files(writer: &mut Writer, tables: &Tables, follow: bool) {
    let unfit = tables
        .unfit
        .iter()
        .map(|(name, error)| Fault::from_error(FaultKind::LeftOut, Some(name.to_string()), error));
    let named = tables.left_out.iter().filter(|(_, wanted, _)| *wanted == Wanted::ByName);
    let rowless =
        named.map(|(name, _, why)| Fault::new(FaultKind::LeftOut, name, why, "Leave it out with -T."));
    let catalog = &tables.catalog.relations;
    let mut faults: Vec<Fault> = unfit.chain(rowless).collect();
    faults.extend(displaced(writer, catalog, &tables.exclusions));
    faults.extend(gone(writer, catalog));
    faults.extend(erasure(writer, follow));
    for fault in faults.iter().filter(|fault| follow && !writer.metadata.faults.contains(fault)) {
        tracing::warn!("{fault}");
    }
    writer.metadata.faults = faults;
}

pub(super) fn record_failed_copy(writer: &mut Writer, table: usize, error: &Error) {
    let fault = failure(&writer.pending_commits[table].table.header.name, error);
    writer.metadata.faults.retain(|known| known.table != fault.table);
    writer.metadata.faults.push(fault);
}

/// The fault of a table that could not be copied or compared.
pub(super) fn failure(table: &TableName, error: &Error) -> Fault {
    let cause = if error.has_hint() { error.clone() } else { error.clone().hint(TRY_AGAIN) };
    Fault::from_error(FaultKind::Behind, Some(table.to_string()), &cause)
}

/// For a run that has ended. It may have been stopped before it could record that its copies would not be finished.
pub(super) fn add_unfinished_copies(faults: &mut Vec<Fault>, lake: &Lake) {
    for header in lake.state.tables.iter().map(|table| &table.header) {
        if let Some(halt) = header.halt.as_ref().filter(|halt| !halt.retired)
            && fault_of(faults, &header.name).is_none()
        {
            faults.push(Fault::new(FaultKind::Behind, &header.name, &halt.reason, TRY_AGAIN));
        }
    }
}

fn fault_of<'a>(faults: &'a [Fault], table: &TableName) -> Option<&'a Fault> {
    let name = Some(table.to_string());
    faults.iter().find(|fault| fault.table == name)
}

/// A copy that is under way is no fault, unless it is to end a `known` one.
fn behind(header: &Header, candidate: &Candidate, known: &[Fault], outlook: Outlook) -> Option<Fault> {
    let Some(halt) = &header.halt else { return header.comparisons.failure.clone() };
    if let Some(finding) = &candidate.forbidden {
        return Some(from_finding(FaultKind::Behind, &header.name, finding));
    }
    match fault_of(known, &header.name) {
        Some(known) if known.kind == FaultKind::Behind => Some(known.clone()),
        None if outlook.will_copy => None,
        _ => Some(Fault::new(FaultKind::Behind, &header.name, &halt.reason, TRY_AGAIN)),
    }
}

/// A follower's expirer sets and clears this fault. Any other run erases at its end, and fails if it cannot.
fn erasure(writer: &Writer, follow: bool) -> Option<Fault> {
    writer.metadata.faults.iter().find(|fault| follow && fault.kind == FaultKind::Erasure).cloned()
}

fn from_finding(kind: FaultKind, name: &TableName, finding: &Finding) -> Fault {
    Fault::new(kind, name, &finding.problem, &finding.way_out())
}

fn left_out(candidate: &Candidate, is_in_lake: bool) -> Option<Fault> {
    let is_accepted = if is_in_lake { candidate.is_given_up() } else { candidate.skipped };
    let finding = candidate.unfit.as_ref().or(candidate.forbidden.as_ref()).filter(|_| !is_accepted)?;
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
fn unlogged(writer: &Writer, snapshot: &CatalogSnapshot) -> Vec<Fault> {
    let subscription = &writer.metadata.subscription;
    if subscription.publication.is_none() {
        return Vec::new();
    }
    let chosen = snapshot.catalog.select(&subscription.criteria(), &snapshot.exclusions);
    let names = chosen.iter().filter(|chosen| chosen.relation.unlogged).map(|chosen| &chosen.relation.name);
    names
        .filter(|name| snapshot.candidate(name).is_none() && headers(writer).any(|held| held.name == **name))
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
