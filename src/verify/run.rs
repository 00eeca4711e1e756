//! The steps of a verification: the lake's own files, its rows against the source's, and its faults.

use std::collections::HashMap;

use super::catch_up::{CatchUp, RunSync};
use super::{ComparisonOutcome, TableComparison, VerifyReport, archive, server};
use crate::lake::{self, Fault, FaultKind, Lake, Unpublished};
use crate::model::{Control, Error, Lsn, Namespace, Result, Selection, TableName, Wanted};
use crate::postgres::Endpoint;
use crate::store::Store;

/// What is to be verified.
pub struct VerifyRequest<'a> {
    /// Without it, only the lake's own files are checked.
    pub source: Option<VerifySource>,
    pub lake: Store,
    pub selection: Selection,
    pub run_sync: RunSync<'a>,
}

/// What a lake is compared with.
pub enum VerifySource {
    /// The server whose slot or whose archive feeds the lake.
    Server(Box<Endpoint>),
    /// The archive that feeds the lake.
    Archive(Store),
}

/// The selected tables, compared at one position.
pub(super) struct Comparison {
    pub position: Lsn,
    pub tables: Vec<TableComparison>,
}

pub fn verify(request: &VerifyRequest<'_>, control: &Control) -> Result<VerifyReport> {
    let unpublished = if request.source.is_some() { Unpublished::Pass } else { Unpublished::Report };
    let audit = lake::audit(&request.lake, unpublished, control.jobs, &control.stop, &control.progress)?;
    let mut report = VerifyReport {
        ok: false,
        audit,
        position: None,
        tables: Vec::new(),
        faults: Vec::new(),
        moved_from: None,
    };
    // A comparison syncs, and nothing should be built on a damaged lake.
    if !report.audit.damage.is_empty() {
        return Ok(report);
    }
    if let Some(source) = &request.source {
        let Comparison { position, tables } = compare(source, request, control)?;
        report.position = Some(position);
        report.tables = tables;
    }
    let lake = Lake::open(&request.lake)?;
    let formats = &lake.state.metadata.formats;
    report.moved_from = formats.warning(&lake.store).map(|_| formats.location.clone());
    report.faults = selected_faults(&lake, &request.selection, &report.tables)?;
    if let Some(place) = report.moved_from.as_ref().filter(|_| formats.catalog.is_some()) {
        let stale =
            Error::refused(format!("the Iceberg catalog leads to {place}, from where the lake has moved"));
        report.faults.push(Fault::from_error(FaultKind::Catalog, None, &stale.hint("Run sync.")));
    }
    let is_fine = |table: &TableComparison| {
        matches!(table.result, ComparisonOutcome::Equal | ComparisonOutcome::Skipped)
    };
    report.ok = report.faults.is_empty() && report.tables.iter().all(is_fine);
    Ok(report)
}

fn compare(source: &VerifySource, request: &VerifyRequest<'_>, control: &Control) -> Result<Comparison> {
    // The pin keeps this state's files, and all later ones, from expiring.
    let pinned = Lake::open_pinned(&request.lake)?;
    pinned.range()?;
    let lake = pinned.clone();
    let catch_up = CatchUp { run_sync: request.run_sync, control };
    match source {
        VerifySource::Server(endpoint) => server::compare(endpoint, lake, &request.selection, &catch_up),
        VerifySource::Archive(store) => archive::compare(store, lake, &request.selection, &catch_up),
    }
}

/// `-t` and `-T` narrow the question to some tables.
fn selected_faults(lake: &Lake, selection: &Selection, compared: &[TableComparison]) -> Result<Vec<Fault>> {
    let names = lake.state.tables.iter().map(|table| &table.header.name);
    let namespace = Namespace::new(names.clone(), &lake.state.metadata.subscription.search_path).lenient();
    let wanted: HashMap<_, _> = names.map(TableName::to_string).zip(namespace.choose(selection)).collect();
    let is_selected = |fault: &Fault| {
        let Some(name) = fault.table.as_ref().filter(|_| fault.kind != FaultKind::Catalog) else {
            return true;
        };
        match wanted.get(name) {
            Some(wanted) => *wanted > Wanted::Unmatched,
            // The lake has never held the table.
            None => compared.iter().any(|table| table.name == *name) || *selection == Selection::default(),
        }
    };
    Ok(lake.faults()?.into_iter().filter(is_selected).collect())
}
