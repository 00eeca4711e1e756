//! Notices enum labels in the stream that the catalog does not have, and so have been renamed.
//!
//! Two readings of the catalog do not show the rename if the label was added between them, or was renamed back.

use arrow_array::cast::AsArray;
use arrow_array::{Array, ArrayRef};
use hashbrown::HashSet;

use super::pending_commit::PendingCommit;
use crate::lake::schema_version::SchemaVersion;
use crate::types::PgType;

/// Labels that their column lacked when they came: the column's id, the struct fields that lead to the enum, and the
/// label.
pub(super) type UnknownLabels = HashSet<(u32, Vec<usize>, String)>;

/// Finds the labels in a batch that its columns' types do not have.
pub(super) fn unknown_labels(schema_version: &SchemaVersion, columns: &[ArrayRef]) -> UnknownLabels {
    let mut found = UnknownLabels::new();
    for ((column, &id), values) in schema_version.columns.iter().zip(&schema_version.ids).zip(columns) {
        for (way, labels) in enums(&column.pg_type) {
            let Some(texts) = descend(values, &way).as_string_opt::<i32>() else { continue };
            let known: HashSet<&str> = labels.iter().map(String::as_str).collect();
            let unknown: HashSet<&str> =
                texts.iter().flatten().filter(|text| !known.contains(text)).collect();
            found.extend(unknown.into_iter().map(|text| (id, way.clone(), text.to_owned())));
        }
    }
    found
}

/// The labels of each enum within a type, and the struct fields that lead to it.
fn enums(pg_type: &PgType) -> Vec<(Vec<usize>, &[String])> {
    let within =
        |(at, inner)| enums(inner).into_iter().map(move |(way, labels)| ([vec![at], way].concat(), labels));
    match pg_type {
        PgType::Enum { labels } => vec![(Vec::new(), labels)],
        PgType::Array { element, .. } => enums(element),
        PgType::Composite { fields, .. } => {
            fields.iter().map(|field| &field.pg_type).enumerate().flat_map(within).collect()
        }
        PgType::Range { bound } | PgType::Multirange { bound } => {
            [(0, &**bound), (1, &**bound)].into_iter().flat_map(within).collect()
        }
        _ => Vec::new(),
    }
}

/// The values that some struct fields lead to, through any lists.
fn descend<'a>(values: &'a dyn Array, way: &[usize]) -> &'a dyn Array {
    match (values.as_list_opt::<i32>(), values.as_struct_opt().zip(way.split_first())) {
        (Some(list), _) => descend(list.values(), way),
        (_, Some((fields, (&at, rest)))) => descend(fields.column(at), rest),
        _ => values,
    }
}

impl PendingCommit {
    /// Asks for a new snapshot if a label is still unknown. The table's columns must be those of a catalog that is
    /// ahead of every flushed change.
    pub fn check_labels(&mut self) {
        let unknown_labels = std::mem::take(&mut self.unknown_labels);
        let Some(schema_version) = self.table.header.schema_versions.last() else { return };
        let is_gone = |(id, way, label): &(u32, Vec<usize>, String)| {
            let mut enums = schema_version
                .position(*id)
                .into_iter()
                .flat_map(|at| enums(&schema_version.columns[at].pg_type));
            enums.any(|(at, labels)| at == *way && !labels.contains(label))
        };
        if unknown_labels.iter().any(is_gone) {
            self.resnapshot_reason = Some("an enum label has been renamed".into());
        }
    }
}
