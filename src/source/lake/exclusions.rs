//! Holds a reader of a lake to `-T` and `--exclude-column`, under every name that the lake knows for a table or a column.

use std::collections::{BTreeSet, HashSet};

use crate::lake::{Header, Lake, Table};
use crate::model::{ColumnPattern, Error, Pattern, Result, Selection, TableName};
use crate::schema::{Finding, Generation, Leaf};
use crate::types::{ColumnOptions, ColumnRules, rescued};

fn leaves(header: &Header) -> impl Iterator<Item = &Leaf> + Clone {
    header.source.iter().flat_map(|source| source.leaves.values())
}

/// The table's name, and those of its partitions, children and parents at the source.
fn family(header: &Header) -> impl Iterator<Item = &TableName> + Clone {
    let relatives = leaves(header).flat_map(|leaf| leaf.ancestors.iter().chain([&leaf.name]));
    relatives.chain([&header.name])
}

/// Whether a `-T` matches the table, or a table that all its rows are part of.
pub fn is_excluded(header: &Header, selection: &Selection) -> bool {
    let is_under = |leaf: &Leaf| leaf.ancestors.iter().any(|name| selection.excludes(name));
    selection.excludes(&header.name) || (leaves(header).next().is_some() && leaves(header).all(is_under))
}

/// Whether two tables have held the rows of one relation: as a table before and after a rename, or as a partition.
fn share_a_leaf(one: &Table, other: &Table) -> bool {
    one.past.leaves.intersection(&other.past.leaves).any(|&leaf| leaf != 0)
}

fn selected<'a>(lake: &'a Lake, selection: &'a Selection) -> impl Iterator<Item = &'a Table> {
    let is_included = |table: &&Table| {
        selection.include.is_empty()
            || selection.include.iter().any(|pattern| pattern.matches(&table.header.name))
    };
    lake.state.tables.iter().filter(is_included).filter(|table| !is_excluded(&table.header, selection))
}

/// Fails on a `-T` that matches no table of the lake and none of `others`, or only a part of one.
pub fn require_tables<'a>(
    lake: &'a Lake,
    selection: &Selection,
    others: impl Iterator<Item = &'a TableName> + Clone,
) -> Result<()> {
    let remembered = &lake.state.metadata.subscription;
    let is_new = |pattern: &&Pattern| !remembered.selection.exclude.contains(pattern);
    let names = lake.state.tables.iter().flat_map(|table| family(&table.header)).chain(others);
    // Tables that were asked for, and that the lake has never had.
    let faults = lake.state.metadata.faults.iter().filter_map(|fault| fault.table.as_ref()?.parse().ok());
    let absent: Vec<Pattern> = faults.chain(remembered.selection.include.iter().cloned()).collect();
    for pattern in selection.exclude.iter().filter(is_new) {
        if !absent.iter().any(|table| pattern.covers(table)) {
            pattern.require_match(
                "-T",
                names.clone().chain(remembered.followed.table_names()),
                &lake.store.to_string(),
            )?;
        }
        for header in selected(lake, selection).map(|table| &table.header) {
            if let Some(part) = family(header).find(|name| pattern.matches(name)) {
                return Err(Error::usage(format!(
                    "-T {pattern} cannot be enforced: the lake has {part} as part of {}",
                    header.name
                ))
                .hint(format!(
                    "Leave out the whole table with -T {}, or give that -T to sync.",
                    header.name.argument()
                )));
            }
        }
    }
    Ok(())
}

/// Fails on an exclusion or a cast that would have no effect, or that a rename would get around.
pub fn require(lake: &Lake, selection: &Selection, rules: &ColumnRules) -> Result<()> {
    require_tables(lake, selection, [].into_iter())?;
    refuse_leaks(lake, selection, rules)?;
    let headers = lake.state.tables.iter().map(|table| &table.header);
    let mut rules = rules.since(&lake.state.metadata.subscription.columns);
    rules.exclude.retain(|pattern| !headers.clone().any(|header| is_matched(header, pattern)));
    let mut columns = Vec::new();
    for header in selected(lake, selection).map(|table| &table.header) {
        columns.extend(
            header
                .schema_versions
                .iter()
                .flat_map(|schema_version| &schema_version.columns)
                .map(|column| (&header.name, column)),
        );
    }
    rules.require(columns.iter().copied(), headers.map(|header| &header.name))
}

/// Fails if a rename or a generated column gets around an exclusion. A reader that follows a lake asks at each step.
pub fn refuse_leaks(lake: &Lake, selection: &Selection, rules: &ColumnRules) -> Result<()> {
    refuse_renamed(lake, selection)?;
    if rules.exclude.is_empty() {
        return Ok(());
    }
    let with_rules = ColumnOptions { rules: rules.clone(), ..ColumnOptions::default() };
    for table in selected(lake, selection) {
        let header = &table.header;
        if header.schema_versions.len() > 1 || generations(header).next().is_some() {
            let rules = column_options(lake, table, &with_rules)?.rules;
            let is_excluded = |column: &str| rules.excludes(&header.name, column);
            let finding = Finding::of_generated_leak(&header.name, generations(header), is_excluded);
            finding.map_or(Ok(()), |finding| Err(finding.error("read")))?;
            refuse_successors(header, &lake.state.metadata.subscription.columns, is_excluded)?;
        }
    }
    Ok(())
}

fn generations(header: &Header) -> impl Iterator<Item = Generation<'_>> {
    header.source.iter().flat_map(|source| {
        source.attributes.iter().flat_map(move |attribute| {
            let inputs = attribute.generated.iter().flat_map(|generated| &generated.inputs);
            inputs.filter_map(move |(number, _)| {
                Some(Generation {
                    column: &attribute.column.name,
                    input: &source.attribute(*number)?.column.name,
                })
            })
        })
    })
}

/// A copy that has only names to go by takes a renamed column for a dropped one, with a new one in its place. What the
/// lake's `own` rules exclude is followed at the source, and so is in no doubt.
fn refuse_successors(header: &Header, own: &ColumnRules, is_excluded: impl Fn(&str) -> bool) -> Result<()> {
    for (old, new) in header.schema_versions.iter().zip(header.schema_versions.iter().skip(1)) {
        let is_gone = |&at: &usize| {
            new.position_of(old, at).is_none() && !own.excludes(&header.name, &old.columns[at].name)
        };
        for gone in (0..old.columns.len()).filter(is_gone).filter(|&at| is_excluded(&old.columns[at].name)) {
            // A rename keeps a column between its neighbours.
            let first = (0..gone).rev().find_map(|at| new.position_of(old, at)).map_or(0, |at| at + 1);
            let end = (gone..old.columns.len()).find_map(|at| new.position_of(old, at));
            let mut added =
                (first..end.unwrap_or(new.columns.len())).filter(|&at| old.position_of(new, at).is_none());
            if let Some(at) = added.find(|&at| !is_excluded(&new.columns[at].name)) {
                let was = &old.columns[gone].name;
                let now = &new.columns[at].name;
                return Err(Error::usage(format!(
                    "the column {now} of {} has taken the place of the excluded {was}, and may be that column renamed",
                    header.name
                ))
                .hint(format!(
                    "Add --exclude-column {}. If it is another column, leave out the exclusion of {was}.",
                    rescued::column_argument(&header.name, now, "")
                )));
            }
        }
    }
    Ok(())
}

/// Whether the rule names a column that the table has had, or that the lake leaves out of it.
fn is_matched(header: &Header, pattern: &ColumnPattern) -> bool {
    let left_out =
        header.source.iter().flat_map(|source| &source.excluded).map(|attribute| &attribute.column);
    let mut columns =
        header.schema_versions.iter().flat_map(|schema_version| &schema_version.columns).chain(left_out);
    family(header).any(|name| pattern.is_about(name)) && columns.any(|column| pattern.names(&column.name))
}

/// A `-T` for a retired table may be meant for its rows, or only for its old name. So the user must say which.
fn refuse_renamed(lake: &Lake, selection: &Selection) -> Result<()> {
    let remembered = &lake.state.metadata.subscription;
    let is_named = |name: &TableName| {
        selection.include.iter().any(|pattern| pattern.is_exact() && pattern.matches(name))
    };
    let is_given = |name: &TableName| selection.excludes(name) && !remembered.excludes_table(name);
    for old in lake.state.tables.iter().filter(|table| is_given(&table.header.name)) {
        // A partition that has been detached shares a leaf with its parent, which is not retired.
        let may_leak = |table: &&Table| old.header.is_retired() || !table.header.is_retired();
        let mut others =
            selected(lake, selection).filter(|table| !is_named(&table.header.name)).filter(may_leak);
        if let Some(Table { header, .. }) =
            others.find(|table| share_a_leaf(table, old) && holds_rows_of(table, old))
        {
            let name = header.name.argument();
            return Err(Error::usage(format!(
                "{} has the rows of {}, which -T excludes",
                header.name, old.header.name
            ))
            .hint(format!(
                "It has been renamed, attached or detached. Add -T {name}, or ask for it with -t {name}."
            )));
        }
    }
    Ok(())
}

/// Whether a table took over a relation of `old`, and not the other way round, as when two swap their names.
fn holds_rows_of(table: &Table, old: &Table) -> bool {
    let has = |table: &Table, leaf| {
        table.header.source.as_ref().is_some_and(|source| source.leaves.contains_key(leaf))
    };
    table.past.leaves.intersection(&old.past.leaves).any(|leaf| !has(old, leaf))
}

/// `column_options`, with a rule for each name that an excluded column has had in this table.
pub fn column_options(lake: &Lake, table: &Table, column_options: &ColumnOptions) -> Result<ColumnOptions> {
    let mut column_options = column_options.clone();
    if column_options.rules.exclude.is_empty() {
        return Ok(column_options);
    }
    // A relation is in two tables only if one of them is retired or has had several.
    let may_share = |table: &Table| table.header.is_retired() || table.past.leaves.len() > 1;
    let related = lake
        .state
        .tables
        .iter()
        .filter(|other| (may_share(table) || may_share(other)) && share_a_leaf(table, other));
    let headers: Vec<&Header> = related.map(|other| &other.header).chain([&table.header]).collect();
    let is_about = |pattern: &&ColumnPattern| {
        headers.iter().flat_map(|header| family(header)).any(|name| pattern.is_about(name))
    };
    let patterns: Vec<_> = column_options.rules.exclude.iter().filter(is_about).cloned().collect();
    let mut names: BTreeSet<&str> = BTreeSet::new();
    for header in headers {
        let columns = header
            .schema_versions
            .iter()
            .flat_map(|schema_version| (0..schema_version.columns.len()).map(move |at| (schema_version, at)));
        let is_hidden =
            |name: &str| names.contains(name) || patterns.iter().any(|pattern| pattern.names(name));
        let hidden =
            columns.clone().filter(|(schema_version, at)| is_hidden(&schema_version.columns[*at].name));
        let mut ids: HashSet<u32> =
            hidden.flat_map(|(schema_version, at)| schema_version.all_ids(at)).collect();
        // A column whose type has changed has had several ids.
        let changes = header.schema_versions.iter().flat_map(|schema_version| &schema_version.former_ids);
        let later: Vec<u32> = changes.filter(|(former, _)| ids.contains(former)).map(|(_, id)| *id).collect();
        ids.extend(later);
        let same = columns.filter(|(schema_version, at)| ids.contains(&schema_version.ids[*at]));
        names.extend(same.map(|(schema_version, at)| schema_version.columns[at].name.as_str()));
    }
    names.retain(|name| !column_options.rules.excludes(&table.header.name, name));
    for name in names {
        column_options.rules.exclude.push(ColumnPattern::exactly(&table.header.name, name)?);
    }
    Ok(column_options)
}
