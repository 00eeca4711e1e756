//! What a stream of changes finds out besides its rows. The source writes it, and the sink reads it at any time.

use std::collections::{BTreeMap, BTreeSet};

use parking_lot::Mutex;

use crate::model::{Description, Error, ErrorKind, Lsn, TableName};
use crate::output::{LeftOutTable, Manifest, OutputGap};
use crate::schema::ExclusionMatches;

/// A source notes each finding before it hands over the window that the finding concerns.
#[derive(Default)]
pub struct StreamReport(Mutex<Findings>);

/// Tables go by their names as `-t` takes them.
#[derive(Default)]
struct Findings {
    descriptions: BTreeMap<String, Description>,
    /// The tables whose changes do not all name their rows by one key.
    rekeyed: BTreeSet<String>,
    /// The tables that have had other columns than their batches have.
    altered: BTreeSet<String>,
    gaps: Vec<OutputGap>,
    left_out: Vec<LeftOutTable>,
    not_synced: Vec<LeftOutTable>,
    shortfall: Option<Error>,
    timeline: Option<u32>,
    exclusion_matches: ExclusionMatches,
}

impl StreamReport {
    /// A table whose key differs from the one noted before is described without any from then on.
    pub(in crate::source) fn note_description(&self, table: &TableName, description: Description) {
        let findings = &mut *self.0.lock();
        let name = table.to_string();
        if findings.descriptions.get(&name).is_some_and(|earlier| earlier.key != description.key) {
            findings.rekeyed.insert(name.clone());
        }
        findings.descriptions.insert(name, description);
    }

    pub(in crate::source) fn note_other_key(&self, table: &TableName) {
        self.0.lock().rekeyed.insert(table.to_string());
    }

    pub(in crate::source) fn note_other_columns(&self, table: &TableName) {
        self.0.lock().altered.insert(table.to_string());
    }

    pub(in crate::source) fn note_timeline(&self, timeline: u32) {
        self.0.lock().timeline = Some(timeline);
    }

    pub(in crate::source) fn note_exclusion_matches(&self, matches: &ExclusionMatches) {
        self.0.lock().exclusion_matches.clone_from(matches);
    }

    pub(in crate::source) fn set_left_out(&self, tables: &[LeftOutTable]) {
        self.0.lock().left_out = tables.to_vec();
    }

    /// Lists and logs a table that the default selection passes over, unless that has been done.
    pub(in crate::source) fn note_skipped(&self, table: &LeftOutTable) {
        let skipped = &mut self.0.lock().not_synced;
        if !skipped.contains(table) {
            table.announce();
            skipped.push(table.clone());
        }
    }

    /// Takes over what a manifest says is missing.
    pub(in crate::source) fn add_omissions(&self, manifest: Manifest) {
        let findings = &mut *self.0.lock();
        findings.gaps.extend(manifest.gaps);
        findings.left_out.extend(manifest.left_out);
        findings.not_synced.extend(manifest.not_synced);
    }

    pub(in crate::source) fn add_gaps(&self, gaps: Vec<OutputGap>) {
        self.0.lock().gaps.extend(gaps);
    }

    /// Adds gaps that a lake or an archive has given the result of, and makes the last one the shortfall.
    pub(in crate::source) fn add_acceptable_gaps(&self, gaps: Vec<OutputGap>) {
        let Some(OutputGap { after, until, reason, .. }) = gaps.last() else { return };
        let (cause, way_out) = reason.split_once('\n').unwrap_or((reason, ""));
        let error = Error::new(ErrorKind::Gap, format!("there is a gap from {after} to {until}: {cause}"));
        self.0.lock().shortfall = Some(error.hint(way_out));
        self.add_gaps(gaps);
    }

    /// Keeps the first shortfall.
    pub(in crate::source) fn note_shortfall(&self, error: Option<Error>) {
        let findings = &mut *self.0.lock();
        findings.shortfall = findings.shortfall.take().or(error);
    }

    /// The error that says what the stream lacks. It ends a library's stream, where the command exits 3.
    pub fn shortfall(&self) -> Option<Error> {
        self.0.lock().shortfall.clone()
    }

    pub fn gaps(&self) -> Vec<OutputGap> {
        self.0.lock().gaps.clone()
    }

    /// The selected tables whose changes are missing.
    pub fn left_out(&self) -> Vec<LeftOutTable> {
        self.0.lock().left_out.clone()
    }

    /// The timeline of an archive's WAL.
    pub fn timeline(&self) -> Option<u32> {
        self.0.lock().timeline
    }

    /// What the exclusions have matched in an archive's catalog, if anything.
    pub fn exclusion_matches(&self) -> Option<ExclusionMatches> {
        Some(self.0.lock().exclusion_matches.clone()).filter(|matches| !matches.is_empty())
    }

    /// The tables that have been streamed.
    pub fn table_names(&self) -> Vec<String> {
        self.0.lock().descriptions.keys().cloned().collect()
    }

    /// Has a manifest describe its tables, and say what it lacks.
    pub fn describe(&self, manifest: &mut Manifest) {
        let findings = self.0.lock();
        manifest.gaps.clone_from(&findings.gaps);
        manifest.left_out.clone_from(&findings.left_out);
        manifest.not_synced.clone_from(&findings.not_synced);
        for table in &mut manifest.tables {
            table.description = findings.descriptions.get(&table.name).cloned().unwrap_or_default();
            table.schema_changed |= findings.altered.contains(&table.name);
            let has_null_key =
                table.description.key.iter().any(|column| table.nulled_columns.contains(column));
            if has_null_key || findings.rekeyed.contains(&table.name) {
                table.description.key.clear();
            }
        }
    }
}

/// A gap whose result is among the changes, so that a consumer may choose to do without the rest.
pub fn acceptable_gap(after: Lsn, until: Lsn, reason: &str) -> OutputGap {
    let reason =
        format!("{reason}\nGo on from the end of this output, or accept the gap with --accept-gap {until}.");
    OutputGap { after, until, reason, table: None }
}
