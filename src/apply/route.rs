//! Matches the columns that a Relation message announces with those of a table.
//!
//! The message has no column numbers, so this goes by their order, and trusts names only where it must.

use crate::lake::CellMapping;
use crate::schema::pgoutput::{Relation, RelationColumn};
use crate::schema::{Attribute, SourceTable};

/// The columns that the leaf sends, in that order.
fn sent(source: &SourceTable, leaf: u32) -> Vec<&Attribute> {
    let numbers = source.leaves.get(&leaf).into_iter().flat_map(|leaf| &leaf.order);
    numbers.filter_map(|&number| source.sent_attribute(number)).collect()
}

fn same_type(column: &RelationColumn, attribute: &Attribute) -> bool {
    (column.type_oid, column.typmod) == (attribute.type_oid, attribute.typmod)
}

/// Whether the message describes the leaf exactly as the catalog did.
pub fn is_exact(relation: &Relation, source: &SourceTable) -> bool {
    let attributes = sent(source, relation.oid);
    let named_alike = relation.oid != source.oid || relation.is_named(&source.name);
    let alike = |(column, attribute): (&RelationColumn, &&Attribute)| {
        column.name == attribute.column.name && same_type(column, attribute)
    };
    named_alike
        && relation.columns.len() == attributes.len()
        && relation.columns.iter().zip(&attributes).all(alike)
}

/// The numbers of the columns that were announced while the table went from `old` to `new`, if columns were only added,
/// or only dropped. `None` if that cannot be told.
pub fn numbers(relation: &Relation, old: &SourceTable, new: &SourceTable) -> Option<Vec<i16>> {
    let before = sent(old, relation.oid);
    let after = sent(new, relation.oid);
    let count = relation.columns.len();
    Some(if count <= after.len() && count >= before.len() {
        after[..count].iter().map(|attribute| attribute.number).collect()
    } else if count == before.len() || count == after.len() {
        (if count == before.len() { &before } else { &after })
            .iter()
            .map(|attribute| attribute.number)
            .collect()
    } else if after
        .iter()
        .all(|kept| old.sent_attribute(kept.number).is_some_and(|was| was.column.name == kept.column.name))
    {
        // Some of several drops have happened.
        let number = |column: &RelationColumn| {
            before
                .iter()
                .find(|attribute| attribute.column.name == column.name)
                .map(|attribute| attribute.number)
        };
        relation.columns.iter().map(number).collect::<Option<_>>()?
    } else {
        return None;
    })
}

/// The shape, in the columns of `new`, of changes that were made while the table went from `old` to `new`.
/// `None` if that cannot be told. The schema diff has made sure that columns were only added, or only dropped.
pub fn shape(relation: &Relation, old: &SourceTable, new: &SourceTable) -> Option<CellMapping> {
    let numbers = numbers(relation, old, new)?;
    let before = sent(old, relation.oid);
    let count = numbers.len();
    let typed = |(column, &number): (&RelationColumn, &i16)| {
        [old, new]
            .iter()
            .filter_map(|source| source.sent_attribute(number))
            .any(|attribute| same_type(column, attribute))
    };
    if !relation.columns.iter().zip(&numbers).all(typed) {
        return None;
    }

    let leaf = new.leaves.get(&relation.oid)?;
    let targets: Vec<_> = numbers.iter().map(|&number| new.position(number)).collect();
    let absent =
        new.attributes.iter().enumerate().filter(|(_, attribute)| !numbers.contains(&attribute.number));
    let absent: Vec<_> =
        absent.map(|(column, attribute)| (column, leaf.missing.get(&attribute.number).cloned())).collect();
    if absent.iter().any(|(column, _)| before.iter().any(|was| was.number == new.attributes[*column].number))
    {
        return None;
    }
    // Under FULL every column is flagged. A primary key that has been there throughout names the row just as well.
    let steady = |key: &&(u32, Vec<i16>)| {
        old.leaves.get(&relation.oid).is_none_or(|was| was.primary_key.as_ref() == Some(key))
    };
    let primary_key = leaf
        .primary_key
        .as_ref()
        .filter(steady)
        .filter(|(_, key)| relation.full && key.iter().all(|number| numbers.contains(number)));
    let key_cells: Vec<usize> = match primary_key {
        Some((_, key)) => (0..count).filter(|&at| key.contains(&numbers[at])).collect(),
        None if new.compared.is_some() => Vec::new(),
        None if relation.full => (0..count).filter(|&at| targets[at].is_some()).collect(),
        None => (0..count).filter(|&at| relation.columns[at].key).collect(),
    };
    let mut key = key_cells.iter().map(|&at| targets[at]).collect::<Option<Vec<_>>>()?;
    key.sort_unstable();
    let keyless = key.is_empty() || (relation.full && primary_key.is_none());
    Some(CellMapping { targets, absent, key_cells, key: key.into(), full: relation.full, keyless })
}
