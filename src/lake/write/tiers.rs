//! Picks the files that are to be merged.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::arrange::partition_of;
use super::{Merge, Run, Writer};
use crate::lake::{DataFile, Table};
use crate::model::Time;

/// So many files of one tier are merged into a file of the next, so a row is written a logarithmic number of times.
const FAN_IN: usize = 8;
/// Files with fewer rows are all of the lowest tier, and not worth rewriting for their dead rows alone.
const FEW_ROWS: u32 = 4096;
/// Bounds the runs of a sort, where rows compress to next to nothing.
const MOST_ROWS: u64 = 16 << 20;

type Files<'a> = Vec<(u32, &'a DataFile)>;

/// How much is merged.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Effort {
    /// Only what pays for itself.
    ByTiers,
    /// Whatever can be made better.
    Thorough,
}

fn live_rows(file: &DataFile) -> u32 {
    file.rows - file.liveness.dead
}

fn live_bytes(file: &DataFile) -> u64 {
    (u128::from(file.object.bytes) * u128::from(live_rows(file)) / u128::from(file.rows.max(1))) as u64
}

/// Whether a file is mostly dead, or its deletion vectors, which each commit writes whole, have cost more than the
/// file.
fn is_wasteful(file: &DataFile) -> bool {
    file.rows >= FEW_ROWS
        && (file.liveness.dead >= live_rows(file) || file.liveness.vector_bytes_written > file.object.bytes)
}

/// Cuts files into groups that each come to about one file of the `target` size.
fn portions(mut files: Files<'_>, target: u64) -> Vec<Files<'_>> {
    let mut groups = Vec::new();
    while !files.is_empty() {
        let mut bytes = 0;
        let mut rows = 0;
        let still_fits = |(_, file): &&(u32, &DataFile)| {
            bytes += live_bytes(file);
            rows += u64::from(live_rows(file));
            bytes <= target && rows <= MOST_ROWS
        };
        let fitting = files.iter().take_while(still_fits).count();
        groups.push(files.drain(..fitting.max(1)).collect());
    }
    groups
}

/// Which of one partition's live files go together.
fn groups(files: Files<'_>, target: u64, effort: Effort) -> Vec<Files<'_>> {
    let mut tiers = BTreeMap::<u32, Vec<_>>::new();
    let thorough = effort == Effort::Thorough;
    let is_due = |file: &DataFile| {
        is_wasteful(file) || (thorough && (file.liveness.dead > file.rows / 10 || !file.portable))
    };
    for (number, file) in files.into_iter().filter(|(_, file)| is_due(file) || live_bytes(file) < target / 4)
    {
        let tier = if thorough {
            0
        } else {
            (live_rows(file).max(FEW_ROWS / 8) / (FEW_ROWS / 8)).ilog(FAN_IN as u32)
        };
        tiers.entry(tier).or_default().push((number, file));
    }
    let mut groups = Vec::new();
    for mut tier in tiers.into_values() {
        if tier.len() < if thorough { 2 } else { FAN_IN } {
            tier.retain(|(_, file)| is_due(file));
        }
        groups.extend(portions(tier, target));
    }
    groups.retain(|group| group.len() > 1 || group.iter().any(|(_, file)| is_due(file)));
    groups
}

/// Plans merges for some live files of the table at `index`, by leaf and partition. With no `effort`, every file is
/// taken.
pub(super) fn plan<'a>(
    index: usize,
    table: &Table,
    files: impl Iterator<Item = (u32, &'a DataFile)>,
    run: &Arc<Run>,
    target: u64,
    effort: Option<Effort>,
) -> Vec<Merge> {
    let mut partitions = BTreeMap::<_, Files<'_>>::new();
    let mut merges = Vec::new();
    for (number, file) in files {
        let partition = partition_of(file, table.header.arrangement.spec);
        partitions.entry((file.leaf, partition)).or_default().push((number, file));
    }
    for ((leaf, _), files) in partitions {
        let groups = match effort {
            Some(effort) => groups(files, target, effort),
            None => portions(files, target),
        };
        merges.extend(groups.into_iter().map(|group| {
            let files = group.into_iter().map(|(number, file)| (number, file.clone())).collect();
            Merge::new(index, Table { files, ..Table::new(table.header.clone()) }, leaf, run, target)
        }));
    }
    merges
}

/// The live files that hold rows which may have been dead by a time.
fn with_dead_rows(table: &Table, by: Time, lake_created: Time) -> impl Iterator<Item = (u32, &DataFile)> {
    table.numbered().filter(move |(_, file)| {
        file.is_live() && file.liveness.dead > 0 && file.liveness.first_dead_at.unwrap_or(lake_created) <= by
    })
}

impl Writer {
    /// The merges that are due as of the last commit. Files that are `busy` in another merge are left out.
    pub fn merges(&self, thorough: bool, busy: impl Fn(usize, u32) -> bool) -> Vec<Merge> {
        let effort = if thorough { Effort::Thorough } else { Effort::ByTiers };
        let merges = |(index, table): (usize, &Table)| {
            let is_wanted = |file: &DataFile| table.header.halt.is_none() || (thorough && !file.portable);
            let files = table
                .numbered()
                .filter(|&(number, file)| file.is_live() && is_wanted(file) && !busy(index, number));
            plan(index, table, files, &self.run, self.metadata.max_file_bytes, Some(effort))
        };
        self.rewritable().flat_map(merges).collect()
    }

    /// The merges that rid the live files of the rows which were dead by a time.
    pub fn purges(&self, dead_by: Time, busy: impl Fn(usize, u32) -> bool) -> Vec<Merge> {
        let state = &self.lake.state;
        let merges = |(index, table): (usize, &Table)| {
            let files =
                with_dead_rows(table, dead_by, state.created).filter(|&(number, _)| !busy(index, number));
            plan(index, table, files, &self.run, self.metadata.max_file_bytes, None)
        };
        self.rewritable().flat_map(merges).collect()
    }

    /// The tables that are current, or whose live files are just their last state.
    fn rewritable(&self) -> impl Iterator<Item = (usize, &Table)> {
        let state = &self.lake.state;
        state.tables.iter().enumerate().filter(|&(index, table)| {
            table.header.halt.is_none() || state.published[index].is_last_state_of(table)
        })
    }
}
