//! Spells out the `export` that makes up for a gap, so that the new copy has just the columns that the slot gives.

use crate::model::{ColumnPattern, TableName};
use crate::postgres::CatalogSnapshot;
use crate::schema::{SelectedRelation, Subscription};
use crate::types::{CastRule, Column, ColumnRules};

/// Exclusions are named by what they hold for today, since an export knows nothing of earlier names.
pub(super) fn export_command(
    catalog_snapshot: &CatalogSnapshot,
    subscription: &Subscription,
    selected: &[SelectedRelation<'_>],
    table: &TableName,
) -> String {
    let mut command = format!("pg_arrow export SOURCE copy/ -t {}", table.argument());
    if let Some(chosen) = selected.iter().find(|chosen| chosen.relation.name == *table) {
        let family = catalog_snapshot.catalog.with_descendants([chosen.relation]);
        let excluded = family.iter().filter(|member| catalog_snapshot.exclusions.has_table(member.oid));
        command.extend(excluded.map(|member| format!(" -T {}", member.name.argument())));
        for column in catalog_snapshot.exclusions.columns_of(chosen) {
            let pattern = ColumnPattern::exactly(&chosen.relation.name, column);
            command.extend(pattern.map(|pattern| option("exclude-column", &pattern.to_string())));
        }
    }
    let casts = subscription.columns.casts.iter().filter(|rule| has_effect(rule, catalog_snapshot, table));
    command.extend(casts.map(|rule| option("cast", &rule.to_string())));
    command
}

fn option(name: &str, value: &str) -> String {
    format!(" --{name} '{}'", value.replace('\'', r"'\''"))
}

/// An export refuses a cast that has none.
fn has_effect(rule: &CastRule, catalog_snapshot: &CatalogSnapshot, table: &TableName) -> bool {
    let alone = ColumnRules { exclude: Vec::new(), casts: vec![rule.clone()] };
    let mut attributes =
        catalog_snapshot.candidate(table).into_iter().flat_map(|found| &found.source.attributes);
    attributes.any(|attribute| {
        let column = Column { pg_type: attribute.column.pg_type.declared(), ..attribute.column.clone() };
        alone.cast(table, &column, false).is_ok_and(|cast| cast != column)
            || (column.pg_type.width().is_some() && alone.keeps_numeric_text(table, &column))
    })
}
