//! Widens the decimal of a `numeric` without a usable precision, when a value has outgrown it.
//!
//! Such a value is rescued where it arrives. Before it is committed, the live rows are carried from the lake's own
//! files into a decimal that holds it. Where none does, the column becomes text, and for that the table is copied
//! again: only the source knows how many trailing zeros each value has, and it names rows by that text.

use std::collections::BTreeMap;

use rayon::prelude::*;
use serde_json::Value;

use super::Writer;
use super::pending_commit::PendingCommit;
use crate::lake::DataFile;
use crate::lake::data_file::Projection;
use crate::model::{Lsn, Result};
use crate::schema::{Attribute, SourceTable, Subscription};
use crate::types::{Digits, Width, rescued};

/// The numbers of one column that are in `_rescued` for their digits.
#[derive(Default)]
struct Misfits {
    digits: Digits,
    count: u64,
}

impl Writer {
    /// Has the subscription ask for text where no decimal holds a column's values, so that the next reading of the
    /// catalog differs from the table. Says whether that is news. Everything must have been flushed.
    pub fn note_outgrown_decimals(&mut self) -> Result<bool> {
        let mut is_news = false;
        for table in 0..self.pending_commits.len() {
            let mut outgrown = self.outgrown(table)?;
            outgrown.retain(|_, misfits| misfits.digits.width() == Width::Text);
            is_news |= self.remember(table, &outgrown);
        }
        Ok(is_news)
    }

    /// Has the subscription ask for the widths that the copier has chosen by a sample of the table.
    pub fn adopt_widths(&mut self, copied: &SourceTable) {
        let Subscription { numeric_widths: Some(widths), columns: rules, .. } =
            &mut self.metadata.subscription
        else {
            return;
        };
        for Attribute { number, column, .. } in &copied.attributes {
            if let Some(width) =
                column.pg_type.width().filter(|_| !rules.keeps_numeric_text(&copied.name, column))
                && widths.widen(copied.oid, *number, width)
            {
                width.announce(&copied.name, &column.name);
            }
        }
    }

    /// Whether a table must be copied again, since a column of it is to become text.
    pub fn has_outgrown_decimals(&self) -> bool {
        let Some(widths) = &self.metadata.subscription.numeric_widths else { return false };
        self.pending_commits
            .iter()
            .filter_map(|pending_commit| pending_commit.table.header.source.as_ref())
            .any(|source| {
                let mut decimals =
                    source.attributes.iter().filter(|attribute| attribute.column.pg_type.has_auto_decimal());
                decimals.any(|attribute| widths.get(source.oid, attribute.number) == Width::Text)
            })
    }

    /// Rewrites the tables whose new rows have outgrown a decimal. Everything must have been flushed, and a commit at
    /// `position` must follow.
    pub(super) fn widen_decimals(&mut self, position: Lsn) -> Result<()> {
        for table in 0..self.pending_commits.len() {
            let outgrown = self.outgrown(table)?;
            self.remember(table, &outgrown);
            self.pending_commits[table].widen(&outgrown, self.lake.state.position(), position)?;
        }
        Ok(())
    }

    /// By their places, the columns that the table's new rows have outgrown. A table that is behind waits, and all
    /// its rows count as new when it has caught up.
    fn outgrown(&self, table: usize) -> Result<BTreeMap<usize, Misfits>> {
        let pending_commit = &self.pending_commits[table];
        let header = &pending_commit.table.header;
        let mut attributes = header.source.iter().flat_map(|source| &source.attributes);
        if header.halt.is_some() || !attributes.any(|attribute| attribute.column.pg_type.has_auto_decimal()) {
            return Ok(BTreeMap::new());
        }
        let was_current =
            self.lake.state.tables.get(table).is_some_and(|committed| committed.header.halt.is_none());
        let mut new: Vec<&DataFile> = if was_current {
            pending_commit.staged().collect()
        } else {
            pending_commit.table.files.values().collect()
        };
        new.retain(|file| file.rescued > 0 && file.liveness.retired.is_none());
        let mut outgrown = pending_commit.misfits(&new)?;
        for (&column, misfits) in &mut outgrown {
            misfits.digits.include(pending_commit.stored_digits(column)?);
        }
        Ok(outgrown)
    }

    /// Records the wider types in the subscription, and says whether that has changed.
    fn remember(&mut self, table: usize, outgrown: &BTreeMap<usize, Misfits>) -> bool {
        let pending_commit = &mut self.pending_commits[table];
        let widths = self.metadata.subscription.numeric_widths.as_mut();
        let Some((widths, source)) = widths.zip(pending_commit.table.header.source.as_ref()) else {
            return false;
        };
        let mut has_changed = false;
        for (&column, misfits) in outgrown {
            let attribute = &source.attributes[column];
            if widths.widen(source.oid, attribute.number, misfits.digits.width()) {
                misfits.digits.width().announce(&source.name, &attribute.column.name);
                pending_commit.rescued = pending_commit.rescued.saturating_sub(misfits.count);
                has_changed = true;
            }
        }
        has_changed
    }
}

impl PendingCommit {
    fn misfits(&self, files: &[&DataFile]) -> Result<BTreeMap<usize, Misfits>> {
        let schema_version = self.schema_version()?;
        let projection = Projection::with_rescued(schema_version, [])?;
        let decimals = || {
            schema_version.columns.iter().enumerate().filter(|(_, column)| column.pg_type.has_auto_decimal())
        };
        let mut found: BTreeMap<usize, Misfits> = BTreeMap::new();
        for file in files {
            self.run.file_cache.open(&self.table, file)?.read_all(&projection, None, |batch| {
                let rows: Vec<usize> = rescued::rows(batch.column(0)).collect();
                let rows = rows
                    .par_iter()
                    .map(|&row| rescued::texts(batch.column(0), row))
                    .collect::<Result<Vec<_>>>()?;
                for (at, column) in decimals() {
                    let texts =
                        || rows.iter().filter_map(|texts| texts.get(&column.name).and_then(Value::as_str));
                    let (digits, _) = Digits::of_texts(column, texts())?;
                    let misfits = found.entry(at).or_default();
                    misfits.digits.include(digits);
                    misfits.count += texts()
                        .filter(|text| !text.contains("NaN") && !text.contains("Infinity"))
                        .count() as u64;
                }
                Ok(())
            })?;
        }
        found.retain(|&at, misfits| {
            schema_version.columns[at].pg_type.width().is_some_and(|width| !misfits.digits.fit(width))
        });
        Ok(found)
    }

    /// The digits of the values that a column holds. More places after the point leave fewer before it.
    fn stored_digits(&self, column: usize) -> Result<Digits> {
        let schema_version = self.schema_version()?;
        let projection = Projection::new(schema_version, [column])?;
        let mut digits = Digits::default();
        for file in self.table.files.values().filter(|file| file.liveness.retired.is_none()) {
            self.run.file_cache.open(&self.table, file)?.read_all(&projection, None, |batch| {
                digits.include(Digits::of(&schema_version.columns[column].pg_type, batch.column(0)));
                Ok(())
            })?;
        }
        Ok(digits)
    }

    /// Carries the live rows into wider decimals at `position`. The last commit was at `committed`.
    fn widen(&mut self, outgrown: &BTreeMap<usize, Misfits>, committed: Lsn, position: Lsn) -> Result<()> {
        let widths = outgrown.iter().map(|(&at, misfits)| (at, misfits.digits.width()));
        let widths: Vec<_> = widths.filter(|(_, width)| *width != Width::Text).collect();
        let Some(source) = self.table.header.source.as_ref().filter(|_| !widths.is_empty()) else {
            return Ok(());
        };
        let mut source = source.clone();
        for (at, width) in widths {
            source.attributes[at].column = source.attributes[at].column.with_width(width);
        }
        // Every position of this commit is read in the wider type, so that history shows no rounded value either.
        let since = self.schema_version()?.since.max(committed.next());
        self.evolve(&source, position.max(self.table.past.changed).max(self.table.past.carried), &[], false)?;
        if let Some(widened) = self.table.header.schema_versions.last_mut() {
            widened.since = widened.since.min(since);
        }
        Ok(())
    }
}
