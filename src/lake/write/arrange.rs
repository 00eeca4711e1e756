//! Before a commit publishes a table, rewrites the live files that mix partitions, have dead rows under `--deletes
//! rewrite`, or have decimals that are too narrow.

use std::collections::BTreeSet;
use std::path::Path;

use super::Writer;
use super::pending_commit::PendingCommit;
use super::tiers::plan;
use crate::lake::data_file::Projection;
use crate::lake::deletion_vector::first_rows;
use crate::lake::partition::{Partition, Partitioning, runs};
use crate::lake::stats::Bound;
use crate::lake::{DataFile, Deletes, PartitionRule, StateDir};
use crate::model::{Error, ErrorKind, Lsn, Result};

/// Each partition has a file at least, which the state and every reader's plan must list.
const MOST_PARTITIONS: usize = 20_000;
const MOST_VALUE_BYTES: usize = 1024;

type Values = BTreeSet<Option<Bound>>;

impl Writer {
    /// Makes the changed tables fit the layout. Everything must have been flushed, and a commit at `position` must
    /// follow.
    pub(super) fn arrange(&mut self, position: Lsn) -> Result<()> {
        self.widen_decimals(position)?;
        let rules = &self.metadata.layout;
        let state = &self.lake.state;
        let is_new = *rules != state.metadata.layout;
        for (index, pending_commit) in self.pending_commits.iter_mut().enumerate() {
            if (is_new || pending_commit.is_dirty())
                && pending_commit.table.header.is_published(state.position())
            {
                pending_commit.table.header.follow(rules);
                if pending_commit.table.header.arrangement != Default::default() {
                    let scratch = StateDir::of(&self.lake.store, &self.metadata, None).scratch();
                    pending_commit.arrange(
                        index,
                        rules.rule_for(&pending_commit.table.header.name),
                        position,
                        &scratch,
                    )?;
                }
            }
        }
        Ok(())
    }
}

impl PendingCommit {
    fn arrange(
        &mut self,
        index: usize,
        rule: Option<&PartitionRule>,
        position: Lsn,
        scratch: &Path,
    ) -> Result<()> {
        let header = self.table.header.clone();
        let past = &self.table.past;
        // A table that has just been retired is last read at its own end.
        let position = header.last_known(position).unwrap_or(position).max(past.changed).max(past.carried);
        let mut spec = header.arrangement.spec;
        // A value that passes a limit ends the partitioning, since it must not stop the stream.
        match header.partitioning(spec).map(|partitioning| self.label(spec, partitioning)) {
            Some(Err(error)) if error.kind() == ErrorKind::Usage => {
                tracing::warn!("{} is no longer partitioned: {}", header.name, error.message());
                spec = 0;
                self.table.header.arrangement.spec = 0;
                self.table.header.outgrown = rule.map(|rule| (rule.to_string(), error.message().to_owned()));
            }
            other => drop(other.transpose()?),
        }
        let is_due = |file: &DataFile| {
            (spec > 0 && partition_of(file, spec).is_none())
                || (header.arrangement.deletes == Deletes::Rewrite && file.liveness.dead > 0)
        };
        let due = self.table.numbered().filter(|(_, file)| file.is_live() && is_due(file));
        let (old, others): (Vec<_>, Vec<_>) = due.partition(|&(number, _)| self.holds_old_rows(number));
        let merges = [old, others]
            .map(|files| plan(index, &self.table, files.into_iter(), &self.run, self.max_file_bytes, None));
        for mut merge in merges.into_iter().flatten() {
            for number in merge.files() {
                merge.dead.insert(number, self.deletion_vector(number)?.clone());
            }
            let merged = merge.run(scratch, &self.run.write_options.stop)?;
            self.substitute(&merged, position)?;
        }
        Ok(())
    }

    /// Notes the partition of each new file whose live rows are all in one. Fails with `Usage` if the table passes a
    /// limit.
    fn label(&mut self, spec: usize, partitioning: &Partitioning) -> Result<()> {
        let mut all = Values::new();
        let mut unknown = Vec::new();
        for (number, file) in self.table.numbered().filter(|(_, file)| file.is_live()) {
            match partition_of(file, spec) {
                Some(partition) => _ = all.insert(partition.value.clone()),
                None => unknown.push(number),
            }
        }
        for number in unknown {
            let mut values = self.values(number, partitioning)?;
            all.extend(values.iter().cloned());
            self.check_count(&all, partitioning)?;
            if let Some(file) = self.staged_mut(number).filter(|_| values.len() == 1) {
                file.partition = values.pop_first().map(|value| Partition { spec, value });
            }
        }
        Ok(())
    }

    /// The partitions of a file's live rows.
    fn values(&mut self, number: u32, partitioning: &Partitioning) -> Result<Values> {
        let mut values = Values::new();
        let live = first_rows(self.table.file(number)?.rows) - &*self.deletion_vector(number)?;
        let schema_version = self.schema_version()?;
        let file = self.run.file_cache.open(&self.table, self.table.file(number)?)?;
        file.read_all(
            &Projection::new(schema_version, [partitioning.place(schema_version)?])?,
            Some(&live),
            |batch| {
                for (_, value) in runs(&partitioning.values(batch.column(0))?) {
                    if matches!(&value, Some(Bound::Text(text)) if text.len() > MOST_VALUE_BYTES) {
                        return Err(self.refusal(
                            partitioning,
                            &format!("a value is longer than {MOST_VALUE_BYTES} bytes"),
                        ));
                    }
                    values.insert(value);
                }
                self.check_count(&values, partitioning)
            },
        )?;
        Ok(values)
    }

    fn check_count(&self, values: &Values, partitioning: &Partitioning) -> Result<()> {
        match values.len() > MOST_PARTITIONS {
            true => {
                Err(self.refusal(partitioning, &format!("it has more than {MOST_PARTITIONS} partitions")))
            }
            false => Ok(()),
        }
    }

    fn refusal(&self, partitioning: &Partitioning, why: &str) -> Error {
        let by = self
            .schema_version()
            .map(|schema_version| partitioning.describe(schema_version))
            .unwrap_or_default();
        Error::usage(format!("by {by}, {why}"))
    }
}

/// A file's partition under the spec with this id, if that is known.
pub(super) fn partition_of(file: &DataFile, spec: usize) -> Option<&Partition> {
    file.partition.as_ref().filter(|partition| partition.spec == spec)
}
