//! Finds the generated columns, views and queries through which something excluded would get out.

use std::collections::{HashMap, HashSet};

use super::definitions::{Names, calls_indirect};
use super::{Catalog, Definitions, Exclusions, Finding, RelationKind, SelectedRelation};
use crate::model::{Error, Result, TableName, sql};

/// Stands for a column's number when any column may be read.
const WHOLE_ROW: i16 = -1;

/// One input of a generated column, a view or a function.
#[derive(Clone, Copy, Debug)]
pub struct Derivation {
    /// The oid of the table, the view or the function.
    object: u32,
    /// The number of the generated column, or else 0.
    column: i16,
    /// The oid of the relation that is read, or of the function that is called.
    source: u32,
    /// 0 if the source's rows are read, but none of its columns.
    source_column: i16,
}

impl Derivation {
    /// A generated column reads another column of its table.
    pub fn generated(table: u32, column: i16, input: i16) -> Self {
        Self { object: table, column, source: table, source_column: input }
    }

    /// A view or a function may read any column of `source`.
    pub fn of_whole_rows(object: u32, source: u32) -> Self {
        Self { object, column: 0, source, source_column: WHOLE_ROW }
    }

    /// A view reads one column of `source`.
    pub fn of_column(object: u32, source: u32, source_column: i16) -> Self {
        Self { object, column: 0, source, source_column }
    }

    pub(super) fn source_of(&self, object: u32) -> Option<u32> {
        (self.object == object).then_some(self.source)
    }
}

/// The inputs of each table's generated columns, and of each view and function.
#[derive(Clone, Default)]
pub(super) struct Derivations(HashMap<u32, Vec<Derivation>>);

impl Derivations {
    pub fn extend(&mut self, inputs: impl IntoIterator<Item = Derivation>) {
        for input in inputs {
            self.0.entry(input.object).or_default().push(input);
        }
    }

    fn of(&self, object: u32) -> impl Iterator<Item = Derivation> {
        self.0.get(&object).into_iter().flatten().copied()
    }
}

/// The names of a generated column and of one column that it is computed from.
pub struct Generation<'a> {
    pub column: &'a str,
    pub input: &'a str,
}

impl Finding {
    /// Finds a generated column that would reveal an excluded input.
    pub fn of_generated_leak<'a>(
        table: &TableName,
        mut generations: impl Iterator<Item = Generation<'a>>,
        is_excluded: impl Fn(&str) -> bool,
    ) -> Option<Self> {
        let Generation { column, input } =
            generations.find(|pair| is_excluded(pair.input) && !is_excluded(pair.column))?;
        let problem = format!("the generated column {column} is computed from {input}, which is excluded");
        let advice =
            format!("It must be excluded too: add --exclude-column '{table}.{}'.", sql::readable(column));
        Some(Self::new(table, problem, advice))
    }
}

impl Exclusions {
    /// Adds inputs of generated columns or views, through which leaks are then looked for.
    pub fn add_derivations(&mut self, derivations: impl IntoIterator<Item = Derivation>) {
        self.derivations.extend(derivations);
    }

    /// Adds the inputs that the text of functions and views shows.
    pub fn add_definitions(&mut self, catalog: &Catalog, definitions: &Definitions) {
        self.derivations.extend(definitions.derivations(&Names::new(catalog, definitions)));
    }

    /// Fails if a query may read something excluded. `relations` are those that parsing it has locked.
    pub fn refuse_leaking_query(
        &mut self,
        catalog: &Catalog,
        definitions: &Definitions,
        query: &str,
        mut relations: Vec<u32>,
    ) -> Result<()> {
        let names = Names::new(catalog, definitions);
        self.derivations.extend(definitions.derivations(&names));
        relations.extend(names.functions_in(query));
        if calls_indirect(query) {
            relations.extend(names.tables_in(query));
        }
        let inputs = relations.into_iter().map(|source| Derivation::of_whole_rows(0, source));
        self.first_excluded(catalog, inputs.collect()).map_or(Ok(()), |excluded| {
            Err(Error::usage(format!("--query may read {excluded}, which is excluded"))
                .hint("An exclusion cannot be enforced inside a query. Use -t, or run the query without that exclusion, on the command line and in any settings file."))
        })
    }

    /// Finds the way in which a selected relation would reveal something that is excluded.
    pub fn leak(&self, catalog: &Catalog, chosen: &SelectedRelation<'_>) -> Option<Finding> {
        let relation = chosen.relation;
        if self.is_empty() {
            return None;
        }
        if matches!(relation.kind, RelationKind::View | RelationKind::MaterializedView) {
            let excluded = self.first_excluded(catalog, self.inputs(relation.oid).collect())?;
            let problem = format!("it is a view that reads {excluded}, which is excluded");
            let advice = format!(
                "An exclusion cannot be enforced inside a view. Leave it out with -T {}, or export it by itself, with exclusions of its own columns.",
                relation.name.argument()
            );
            return Some(Finding::new(&relation.name, problem, advice));
        }
        let hidden = self.columns_of(chosen);
        if hidden.is_empty() {
            return None;
        }
        // A child's own columns are not among its parent's. Up to 15, a child can also generate one that it
        // inherits.
        let layout = self.layouts.get(&relation.oid);
        let is_output = |generation: &Generation<'_>| {
            layout.is_none_or(|columns| columns.values().any(|name| name == generation.column))
        };
        let tables = chosen.leaves.iter().chain([&relation]);
        let generations = tables.flat_map(|table| self.generations(table.oid)).filter(is_output);
        Finding::of_generated_leak(&relation.name, generations, |name| hidden.contains(name))
    }

    fn generations(&self, table: u32) -> impl Iterator<Item = Generation<'_>> {
        self.derivations.of(table).filter_map(move |derivation| {
            let column = self.column_name(table, derivation.column)?;
            Some(Generation { column, input: self.column_name(table, derivation.source_column)? })
        })
    }

    fn inputs(&self, object: u32) -> impl Iterator<Item = Derivation> {
        self.derivations.of(object).filter(|input| input.column == 0)
    }

    /// The name of an excluded table or column that these inputs lead to.
    fn first_excluded(&self, catalog: &Catalog, mut inputs: Vec<Derivation>) -> Option<String> {
        let mut seen = HashSet::new();
        while let Some(input) = inputs.pop() {
            if let Some(excluded) = self.excluded_input(catalog, input) {
                return Some(excluded);
            }
            if seen.insert(input.source) {
                inputs.extend(self.inputs(input.source));
            }
        }
        None
    }

    fn excluded_input(&self, catalog: &Catalog, input: Derivation) -> Option<String> {
        let source = catalog.get(input.source)?;
        let read = self.column_name(source.oid, input.source_column);
        // If no rule is about the table, only its column numbers are known, and its partitions need not share
        // those.
        let is_read = |table: u32, name: &str| {
            let generates =
                |read| self.generations(table).any(|pair| pair.column == read && pair.input == name);
            input.source_column != 0 && read.is_none_or(|read| read == name || generates(read))
        };
        catalog.with_descendants([source]).into_iter().find_map(|table| {
            if self.has_table(table.oid) {
                return Some(table.name.to_string());
            }
            let (_, column) = self.hidden_in(table.oid).find(|(_, name)| is_read(table.oid, name))?;
            Some(format!("{}.{}", table.name, sql::readable(column)))
        })
    }
}
