//! Finds the wanted tables in a cluster's catalog.

use std::cell::RefCell;
use std::collections::{BTreeSet, HashSet};
use std::sync::Arc;

use super::describe::{DiskTable, NO_COLUMNS, SortedTables, left_out};
use super::{Cluster, TupleFilter};
use crate::model::{Error, Result, Selection, TableName, Wanted};
use crate::output::LeftOutTable;
use crate::physical::oids::{GLOBAL_TABLESPACE, PG_CLASS};
use crate::physical::{Database, DiskCatalog, Heaps, RelFileLocator, Version, databases, read_definitions};
use crate::schema::{
    Criteria, ExclusionMatches, Exclusions, PreviousSelection, RelationKind, SelectedRelation, shared_child,
};
use crate::types::ColumnRules;

/// Which tables and columns to read from a cluster's files.
#[derive(Clone, Default)]
pub struct TableOptions {
    /// With neither this nor the oid: the only database that users have created, or else `postgres`.
    pub database: Option<String>,
    pub database_oid: Option<u32>,
    pub selection: Selection,
    pub rules: ColumnRules,
    /// What the exclusions have matched, so that it stays out when it is renamed.
    pub followed: ExclusionMatches,
    /// The table oid and number of each column that is excluded by no rule in particular.
    pub excluded: BTreeSet<(u32, i16)>,
    /// Rows at one point are wanted, not changes, so materialized views can be selected too.
    pub with_views: bool,
    /// The tables whose rows the consumer has had, and so cannot do without.
    pub held: HashSet<TableName>,
}

/// A database's catalog at one position, and the wanted tables in it.
pub struct Tables {
    pub database: Database,
    pub catalog: DiskCatalog,
    pub tables: Vec<Arc<DiskTable>>,
    /// The selected tables whose rows cannot be read, and why.
    pub unfit: Vec<(TableName, Error)>,
    /// Those among them that a run goes on without. The user has not named them, and has had none of their rows.
    dispensable: HashSet<TableName>,
    /// The columns that cannot be read and that `tables` lack, which only rows at one point can.
    lacking_columns: Vec<LeftOutTable>,
    /// The unlogged tables, which the default selection passes over.
    pub skipped: Vec<LeftOutTable>,
    /// The selected relations that have no rows in the files, and why.
    pub left_out: Vec<(TableName, Wanted, &'static str)>,
    pub exclusions: Exclusions,
    /// The files that the catalog was read from.
    pub catalog_files: Vec<RelFileLocator>,
    /// The file of `pg_class`.
    pub class_file: RelFileLocator,
}

impl TableOptions {
    /// Where a pattern without a schema looks.
    pub fn search_path() -> Vec<String> {
        vec!["public".into()]
    }

    fn criteria<'a>(&'a self, search_path: &'a [String]) -> Criteria<'a> {
        Criteria {
            selection: &self.selection,
            search_path,
            rules: &self.rules,
            followed: &self.followed,
            numbers: &self.excluded,
        }
    }
}

/// A cluster's heaps, which records the files that are read.
struct RecordingHeaps<'a> {
    cluster: &'a Cluster,
    files_read: RefCell<Vec<RelFileLocator>>,
}

impl Heaps for RecordingHeaps<'_> {
    fn version(&self) -> Version {
        self.cluster.base_backup.version
    }

    fn mapped(&self, database: Option<&Database>, oid: u32) -> Result<u32> {
        self.cluster.mapped(
            database.map_or((GLOBAL_TABLESPACE, 0), |database| (database.tablespace, database.oid)),
            oid,
        )
    }

    fn scan(&self, file: RelFileLocator, each: &mut dyn FnMut(&[u8]) -> Result<()>) -> Result<()> {
        self.files_read.borrow_mut().push(file);
        self.cluster.require([file])?;
        self.cluster.tuples(file, None, TupleFilter::default(), each)
    }
}

impl Cluster {
    pub fn tables(&self, options: &TableOptions) -> Result<Tables> {
        let heaps = RecordingHeaps { cluster: self, files_read: RefCell::default() };
        let database = self.choose_database(databases(&heaps)?, options)?;
        let catalog = DiskCatalog::read(&heaps, &database, self.base_backup.files.lc_monetary()?.as_deref())?;
        let file = heaps.mapped(Some(&database), PG_CLASS)?;
        let class_file = RelFileLocator { tablespace: database.tablespace, database: database.oid, file };
        let search_path = TableOptions::search_path();
        let criteria = options.criteria(&search_path);
        let mut exclusions =
            Exclusions::resolve(&catalog.relations, &criteria, |oid| catalog.attributes(oid))?;
        let selected = catalog.relations.select(&criteria, &exclusions);
        let is_stored_view =
            |chosen: &SelectedRelation<'_>| chosen.relation.kind == RelationKind::MaterializedView;
        if options.with_views && !exclusions.is_empty() && selected.iter().any(is_stored_view) {
            exclusions.add_definitions(&catalog.relations, &read_definitions(&heaps, &database)?);
        }
        let mut sorted = SortedTables::default();
        for chosen in &selected {
            let rules = match shared_child(&selected, chosen).filter(|_| !options.with_views) {
                Some(finding) => Err(finding.error("read the changes of")),
                None => exclusions.rules_for(&catalog.relations, chosen, &options.rules),
            };
            sorted.add(
                &catalog,
                chosen,
                rules,
                options.with_views,
                options.held.contains(&chosen.relation.name),
            );
        }
        let SortedTables { tables, unfit, dispensable, lacking_columns, skipped, left_out } = sorted;
        Ok(Tables {
            database,
            catalog,
            tables,
            unfit,
            dispensable,
            lacking_columns,
            skipped,
            left_out,
            exclusions,
            catalog_files: heaps.files_read.into_inner(),
            class_file,
        })
    }

    fn choose_database(&self, mut all: Vec<Database>, options: &TableOptions) -> Result<Database> {
        let is_own = |database: &Database| !database.is_template && database.name != "postgres";
        let has_own = all.iter().any(is_own);
        let names: Vec<_> = all
            .iter()
            .filter(|database| !database.is_template)
            .map(|database| database.name.clone())
            .collect();
        all.retain(|database| match (options.database_oid, &options.database) {
            (Some(oid), _) => database.oid == oid,
            (_, Some(name)) => database.name == *name,
            _ => {
                if has_own {
                    is_own(database)
                } else {
                    !database.is_template
                }
            }
        });
        let place = self.base_backup.files.name("");
        let has = format!("At {} it has: {}.", self.position, names.join(", "));
        match (all.pop().filter(|_| all.is_empty()), &options.database) {
            (Some(only), _) => Ok(only),
            (None, _) if options.database_oid.is_some() => {
                Err(Error::refused(format!("{place} does not have the database at {}", self.position))
                    .hint(has))
            }
            (None, Some(name)) => Err(Error::refused(format!("{place} has no database {name}")).hint(has)),
            (None, None) => {
                Err(Error::usage(format!("name one of the databases of {place} with --database")).hint(has))
            }
        }
    }
}

impl Tables {
    /// The files of the tables, and of their TOAST values.
    pub fn files(&self) -> impl Iterator<Item = RelFileLocator> {
        self.tables
            .iter()
            .flat_map(|table| &table.leaves)
            .flat_map(|leaf| leaf.toast.into_iter().chain([leaf.file]))
    }

    /// Fails on a pattern or a rule that names nothing, unless a lake has had it `earlier`.
    pub fn check_names(
        &self,
        options: &TableOptions,
        earlier: Option<&PreviousSelection<'_>>,
        place: &str,
    ) -> Result<()> {
        let relations = &self.catalog.relations;
        let search_path = TableOptions::search_path();
        let criteria = options.criteria(&search_path);
        let mut all = Vec::new();
        for SelectedRelation { relation, .. } in relations.select(&criteria, &self.exclusions) {
            all.push((&relation.name, self.catalog.attributes(relation.oid)?));
        }
        let columns = all
            .iter()
            .flat_map(|(name, attributes)| attributes.iter().map(|attribute| (*name, &attribute.column)));
        criteria.check(relations, &self.exclusions, &columns.collect::<Vec<_>>(), earlier, place)
    }

    /// The tables that cannot be read, and that a run cannot go on without.
    pub fn obstacles(&self) -> impl Iterator<Item = &(TableName, Error)> {
        self.unfit.iter().filter(|(name, _)| !self.dispensable.contains(name))
    }

    /// Fails on the first of the [obstacles](Self::obstacles), or if no table is left without those that are unfit.
    pub fn require_fit(&self) -> Result<()> {
        let first = self.obstacles().next().or(self.unfit.first().filter(|_| self.tables.is_empty()));
        first.map_or(Ok(()), |(_, error)| Err(error.clone()))
    }

    /// The tables and columns that cannot be read, and that a run goes on without.
    pub fn lacking(&self) -> impl Iterator<Item = LeftOutTable> {
        let tables = self.unfit.iter().filter(|(name, _)| self.dispensable.contains(name));
        tables.map(|(name, error)| left_out(name, "", error)).chain(self.lacking_columns.iter().cloned())
    }

    /// As [`Self::require_fit`], and also fails on a relation that is asked for by name and has no rows in
    /// the files. Returns those of that kind that a wildcard has selected, and all that is [lacking](Self::lacking).
    pub fn check_fitness(&self) -> Result<Vec<LeftOutTable>> {
        self.require_fit()?;
        let mut lacking: Vec<_> = self.lacking().collect();
        for &(ref name, wanted, why) in &self.left_out {
            if wanted == Wanted::ByName {
                return Err(Error::refused(format!("cannot read {name}: {why}")).hint("Leave it out."));
            }
            tracing::warn!("leaving out {name}: {why}");
            lacking.extend(
                (why != NO_COLUMNS).then(|| LeftOutTable { table: name.to_string(), reason: why.into() }),
            );
        }
        Ok(lacking)
    }
}
