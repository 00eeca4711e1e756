//! Finds the wanted tables in a cluster's catalog.

use std::cell::RefCell;
use std::collections::BTreeSet;
use std::sync::Arc;

use super::Cluster;
use super::pages::GLOBAL_TABLESPACE;
use crate::model::{ColumnPattern, Error, Result, Selection, TableName, Wanted, sql};
use crate::physical::{Database, DiskCatalog, Heaps, RelFileLocator, RowDecoder, Version, databases};
use crate::server::{Attribute, Chosen, Kind, Relation};
use crate::types::{Column, ColumnRules};

const PG_CLASS: u32 = 1259;

#[derive(Clone, Default)]
pub struct Wish {
    /// With neither this nor the oid, the only one that users have made, or else `postgres`.
    pub database: Option<String>,
    pub database_oid: Option<u32>,
    pub selection: Selection,
    pub rules: ColumnRules,
    /// The table oid and number of each column that has been excluded, so that it stays out when it is renamed.
    pub excluded: BTreeSet<(u32, i16)>,
    /// Materialized views can be selected too.
    pub with_views: bool,
}

/// A database's catalog at one position, and the wanted tables in it.
pub struct Tables {
    pub database: Database,
    pub catalog: DiskCatalog,
    pub tables: Vec<Arc<DiskTable>>,
    /// Those that have rows which cannot be read, and why.
    pub unfit: Vec<(TableName, Error)>,
    /// Those that have none to read.
    pub left_out: Vec<(TableName, Wanted, &'static str)>,
    pub excluded: BTreeSet<(u32, i16)>,
    /// The files that the catalog was read from, and among them that of `pg_class`.
    pub catalog_files: Vec<RelFileLocator>,
    pub class_file: RelFileLocator,
}

#[derive(PartialEq)]
pub struct DiskTable {
    pub oid: u32,
    pub name: TableName,
    /// Without the excluded ones.
    pub attributes: Vec<Attribute>,
    /// What holds its rows: its partitions, or the table itself.
    pub leaves: Vec<DiskLeaf>,
    /// A key names one row in the whole table, not one in each partition.
    pub is_unique: bool,
}

#[derive(PartialEq)]
pub struct DiskLeaf {
    pub oid: u32,
    pub name: TableName,
    pub file: RelFileLocator,
    pub toast: Option<RelFileLocator>,
    pub decoder: RowDecoder,
}

impl DiskTable {
    pub fn columns(&self) -> Vec<Column> {
        self.attributes.iter().map(|attribute| attribute.column.clone()).collect()
    }

    pub fn leaf(&self, oid: u32) -> Option<&DiskLeaf> {
        self.leaves.iter().find(|leaf| leaf.oid == oid)
    }
}

impl Wish {
    /// Where a pattern without a schema looks.
    pub fn search_path() -> Vec<String> {
        vec!["public".into()]
    }
}

/// Notes which files are read.
struct Noting<'a>(&'a Cluster, RefCell<Vec<RelFileLocator>>);

impl Heaps for Noting<'_> {
    fn version(&self) -> Version {
        self.0.ground.version
    }

    fn mapped(&self, database: Option<&Database>, oid: u32) -> Result<u32> {
        self.0.mapped(
            database.map_or((GLOBAL_TABLESPACE, 0), |database| (database.tablespace, database.oid)),
            oid,
        )
    }

    fn scan(&self, file: RelFileLocator, each: &mut dyn FnMut(&[u8]) -> Result<()>) -> Result<()> {
        self.1.borrow_mut().push(file);
        self.0.require([file])?;
        self.0.tuples(file, None, (&[], None), each)
    }
}

impl Cluster {
    pub fn tables(&self, wish: &Wish) -> Result<Tables> {
        let heaps = Noting(self, RefCell::default());
        let database = self.choose_database(databases(&heaps)?, wish)?;
        let catalog = DiskCatalog::read(&heaps, &database, self.ground.files.lc_monetary()?.as_deref())?;
        let file = heaps.mapped(Some(&database), PG_CLASS)?;
        let class_file = RelFileLocator { tablespace: database.tablespace, database: database.oid, file };
        let (mut tables, mut unfit, mut left_out, mut excluded) =
            (Vec::new(), Vec::new(), Vec::new(), wish.excluded.clone());
        for chosen in catalog.relations.choose(&wish.selection, &Wish::search_path()) {
            let name = chosen.relation.name.clone();
            let why_not = match chosen.relation.kind {
                Kind::View | Kind::Foreign => "its rows are not in the database's files",
                Kind::MaterializedView if !wish.with_views => "it is a materialized view",
                Kind::MaterializedView if !chosen.relation.populated => "it has never been refreshed",
                _ => match describe(&catalog, &chosen, &wish.rules, &mut excluded) {
                    Ok(table) if table.attributes.is_empty() => "it has no columns",
                    described => {
                        match described {
                            Ok(table) => tables.push(Arc::new(table)),
                            Err(error) => unfit.push((name, error)),
                        }
                        continue;
                    }
                },
            };
            left_out.push((name, chosen.wanted, why_not));
        }
        Ok(Tables {
            database,
            catalog,
            tables,
            unfit,
            left_out,
            excluded,
            catalog_files: heaps.1.into_inner(),
            class_file,
        })
    }

    fn choose_database(&self, mut all: Vec<Database>, wish: &Wish) -> Result<Database> {
        let is_own = |database: &Database| !database.is_template && database.name != "postgres";
        let has_own = all.iter().any(is_own);
        let names: Vec<_> = all
            .iter()
            .filter(|database| !database.is_template)
            .map(|database| database.name.clone())
            .collect();
        all.retain(|database| match (wish.database_oid, &wish.database) {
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
        let (place, has) =
            (self.ground.files.name(""), format!("At {} it has: {}.", self.position, names.join(", ")));
        match (all.pop().filter(|_| all.is_empty()), &wish.database) {
            (Some(only), _) => Ok(only),
            (None, _) if wish.database_oid.is_some() => {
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
    /// Those of the tables, and of their large values.
    pub fn files(&self) -> impl Iterator<Item = RelFileLocator> {
        self.tables
            .iter()
            .flat_map(|table| &table.leaves)
            .flat_map(|leaf| leaf.toast.into_iter().chain([leaf.file]))
    }

    /// Fails on a pattern or a rule that names nothing.
    pub fn check_names(&self, wish: &Wish, place: &str) -> Result<()> {
        let relations = &self.catalog.relations;
        relations.namespace(&Wish::search_path()).require(&wish.selection.include, place)?;
        let chosen = relations.choose(&wish.selection, &Wish::search_path());
        let attributes = |chosen: &Chosen<'_>| {
            Ok((chosen.relation.name.clone(), self.catalog.attributes(chosen.relation.oid)?))
        };
        let all = chosen.iter().map(attributes).collect::<Result<Vec<_>>>()?;
        let columns = all
            .iter()
            .flat_map(|(name, attributes)| attributes.iter().map(move |attribute| (name, &attribute.column)));
        wish.rules.require(columns, relations.relations().iter().map(|relation| &relation.name))
    }

    /// Fails unless every table that has rows, or is asked for by name, can be read.
    pub fn check_fitness(&self) -> Result<()> {
        self.unfit.first().map_or(Ok(()), |(_, error)| Err(error.clone()))?;
        for (name, wanted, why) in &self.left_out {
            if *wanted == Wanted::ByName {
                return Err(Error::refused(format!("cannot read {name}: {why}")).hint("Leave it out."));
            }
            tracing::warn!("leaving out {name}: {why}");
        }
        Ok(())
    }
}

fn describe(
    catalog: &DiskCatalog,
    chosen: &Chosen<'_>,
    rules: &ColumnRules,
    excluded: &mut BTreeSet<(u32, i16)>,
) -> Result<DiskTable> {
    let (Relation { oid, name, .. }, mut rules) = (chosen.relation, rules.clone());
    let mut attributes = catalog.attributes(*oid)?;
    for Attribute { number, column, .. } in &attributes {
        if rules.excludes(name, &column.name) {
            excluded.insert((*oid, *number));
        } else if excluded.contains(&(*oid, *number)) {
            rules
                .exclude
                .push(format!("{}.{}", name.sql(), sql::identifier(&column.name)).parse::<ColumnPattern>()?);
        }
    }
    attributes.retain(|attribute| !rules.excludes(name, &attribute.column.name));
    let describe_leaf = |leaf: &&Relation| {
        let refuse = |why: &str| {
            Error::refused(format!("cannot read {} from files: {why}", leaf.name))
                .hint(format!("Leave it out with -T '{}'.", leaf.name))
        };
        match catalog.file(leaf.oid) {
            _ if leaf.unlogged => Err(refuse("it is unlogged, so neither a backup nor the WAL has its rows")),
            _ if leaf.kind == Kind::Foreign => Err(refuse("it is a foreign table")),
            Some(file) if leaf.heap => {
                let (toast, decoder) = (catalog.file(leaf.toast), catalog.decoder(*oid, leaf.oid, &rules)?);
                Ok(DiskLeaf { oid: leaf.oid, name: leaf.name.clone(), file, toast, decoder })
            }
            _ => Err(refuse("its table access method is not heap")),
        }
    };
    let leaves = chosen
        .leaves
        .iter()
        .filter(|_| !attributes.is_empty())
        .map(describe_leaf)
        .collect::<Result<Vec<_>>>()?;
    // A column that is cast to bytes has another type by now.
    for (attribute, column) in
        attributes.iter_mut().zip(leaves.iter().take(1).flat_map(|leaf| leaf.decoder.columns()))
    {
        attribute.column = column.clone();
    }
    let key = catalog.decoder(*oid, *oid, &rules).map(|own| own.key().to_vec()).unwrap_or_default();
    let is_unique = !key.is_empty() && leaves.iter().all(|leaf| leaf.decoder.key() == key);
    Ok(DiskTable { oid: *oid, name: name.clone(), attributes, leaves, is_unique })
}
