//! Follows each schema change from when it is noticed until the lake has caught up, and logs what it has cost.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use crate::lake::{DataFile, FileKind, Header, Writer};
use crate::model::TableName;
use crate::schema::{Attribute, SourceTable};

/// The schema changes that the lake has yet to finish, by table.
#[derive(Default)]
pub(super) struct SchemaLog {
    open: BTreeMap<usize, OpenChange>,
}

struct OpenChange {
    /// What the catalog said before. `None` for a table that joins the lake.
    before: Option<SourceTable>,
    noticed: Instant,
    /// Why rows are read from the source again, if they are.
    copy_reason: Option<String>,
    rows: u64,
}

/// A schema change that a commit has finished.
pub(super) struct SchemaChange {
    table: TableName,
    description: String,
    copy_reason: Option<String>,
    /// The rows that were copied from the source, or else rewritten within the lake.
    rows: u64,
    took: Duration,
}

impl SchemaLog {
    /// To be called before the header is changed.
    pub fn note_change(&mut self, table: usize, header: &Header) {
        self.open_change(table, header);
    }

    /// The same, for a change that needs a copy. The lake's initial copy is no schema change.
    pub fn note_copy(&mut self, table: usize, header: &Header, reason: &str) {
        if !header.is_in_first_sync() {
            self.open_change(table, header).copy_reason.get_or_insert_with(|| reason.to_owned());
        }
    }

    fn open_change(&mut self, table: usize, header: &Header) -> &mut OpenChange {
        self.open.entry(table).or_insert_with(|| OpenChange {
            before: header.source.clone().or_else(|| header.former.clone()),
            noticed: Instant::now(),
            copy_reason: None,
            rows: 0,
        })
    }

    /// To be called before each commit.
    pub fn count_staged_rows(&mut self, writer: &Writer) {
        for (&table, change) in &mut self.open {
            let is_copy = change.copy_reason.is_some();
            let counts = |file: &&DataFile| match file.kind {
                FileKind::Base => true,
                FileKind::Carried => !is_copy,
                FileKind::Changes => false,
            };
            let files = writer.pending_commits[table].staged().filter(counts);
            change.rows += files.map(|file| u64::from(file.rows)).sum::<u64>();
        }
    }

    /// To be called after each commit. Leaves out what has neither changed the table nor cost anything, such as a
    /// `VACUUM FULL`.
    pub fn take_finished(&mut self, writer: &Writer) -> Vec<SchemaChange> {
        let header = |table: usize| &writer.pending_commits[table].table.header;
        let is_finished = |table: usize| header(table).halt.as_ref().is_none_or(|halt| halt.retired);
        let finished = self.open.extract_if(.., |&table, _| is_finished(table));
        finished.filter_map(|(table, change)| change.finish(header(table))).collect()
    }
}

impl OpenChange {
    fn finish(self, header: &Header) -> Option<SchemaChange> {
        let mut description = match (&self.before, &header.source, &header.halt) {
            (_, _, Some(halt)) => format!("retired, since {}", halt.reason),
            (Some(before), Some(after), None) => describe(before, after).join(", "),
            _ => "joined the lake".to_owned(),
        };
        if description.is_empty() && self.copy_reason.is_none() && self.rows == 0 {
            return None;
        } else if description.is_empty() {
            description = "same columns".to_owned();
        }
        Some(SchemaChange {
            table: header.name.clone(),
            description,
            copy_reason: self.copy_reason.filter(|_| !header.is_retired()),
            rows: self.rows,
            took: self.noticed.elapsed(),
        })
    }
}

impl SchemaChange {
    pub fn log(&self) {
        let Self { table, description, rows, .. } = self;
        let seconds = self.took.as_millis() as f64 / 1000.0;
        let (cost, outcome) = match &self.copy_reason {
            Some(reason) => ("copy", format!("copied {rows} row(s) in {seconds} s, since {reason}")),
            None if *rows > 0 => ("rewrite", format!("rewrote {rows} row(s) within the lake in {seconds} s")),
            None => ("none", format!("followed in {seconds} s, with no copy or rewrite")),
        };
        tracing::info!(%table, change = %description, cost, rows, seconds, "schema change in {table}: {description}; {outcome}");
    }
}

/// What differs between two readings of a table, in words.
fn describe(before: &SourceTable, after: &SourceTable) -> Vec<String> {
    if before.oid != after.oid {
        return vec!["replaced by another table".to_owned()];
    }
    let mut changes: Vec<String> =
        before.attributes.iter().filter_map(|was| describe_column(was, after)).collect();
    let added = after.attributes.iter().filter(|now| before.attribute(now.number).is_none());
    changes.extend(added.map(|now| format!("added column {} ({})", now.column.name, now.column.type_name)));
    for (verb, from, to) in [("removed", before, after), ("added", after, before)] {
        let only_here = from.leaves.iter().filter(|(oid, _)| !to.leaves.contains_key(oid));
        changes.extend(only_here.map(|(_, leaf)| format!("{verb} partition {}", leaf.name)));
    }
    let mut leaves = before.leaves.iter().filter_map(|(oid, was)| Some((was, after.leaves.get(oid)?)));
    if leaves.any(|(was, now)| was.key != now.key) {
        changes.push("changed the key".to_owned());
    }
    changes
}

fn describe_column(was: &Attribute, after: &SourceTable) -> Option<String> {
    let old = &was.column;
    let Some(now) = after.attribute(was.number) else {
        let verb = if after.sent_attribute(was.number).is_some() { "excluded" } else { "dropped" };
        return Some(format!("{verb} column {}", old.name));
    };
    let new = &now.column;
    let mut changes = Vec::new();
    if old.name != new.name {
        changes.push(format!("renamed column {} to {}", old.name, new.name));
    }
    if old.type_name != new.type_name {
        changes.push(format!("changed column {} from {} to {}", new.name, old.type_name, new.type_name));
    } else if old.pg_type != new.pg_type {
        changes.push(format!("altered the type of column {} ({})", new.name, new.type_name));
    }
    (!changes.is_empty()).then(|| changes.join(", "))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::sync::model_tests::source_table;

    #[test]
    fn each_kind_of_difference_is_named() {
        let before = source_table("t", 1, 4);
        assert!(describe(&before, &before).is_empty());
        assert_eq!(describe(&before, &source_table("t", 2, 4)), ["replaced by another table"]);

        let mut after = source_table("t", 1, 5);
        after.excluded.push(after.attributes.remove(3));
        after.attributes.remove(2);
        after.attributes[1].column.name = "total".into();
        after.attributes[1].column.type_name = "bigint".into();
        let partition = source_table("t_2027", 7, 5).leaves;
        after.leaves.extend(partition);
        after.leaves.get_mut(&1).unwrap().key.push(2);
        assert_eq!(
            describe(&before, &after),
            [
                "renamed column c2 to total, changed column total from integer to bigint",
                "dropped column c3",
                "excluded column c4",
                "added column c5 (integer)",
                "added partition public.t_2027",
                "changed the key",
            ]
        );
    }
}
