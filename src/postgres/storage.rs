//! Where a table's rows really are. Citus and TimescaleDB move them out of its heap, and leave it looking like any other.

use std::collections::{BTreeMap, HashMap};

use super::{Catalog, Connection, Finding, Relation, SelectedRelation};
use crate::model::{Context, Result, TableName, sql};

#[derive(Clone, Debug, Default, PartialEq)]
pub enum Storage {
    /// In its own heap, if it has rows at all.
    #[default]
    Own,
    /// In shards that Citus keeps, here or on other servers.
    Distributed,
    /// Some or all are in another table, in which TimescaleDB has compressed them.
    Compressed(Option<TableName>),
    /// In a table access method of this name, whose changes the server is not known to decode.
    AccessMethod(String),
}

/// A table in which an extension lists what it has done to others.
pub struct ExtensionCatalog {
    pub schema: &'static str,
    pub table: &'static str,
    /// No version of the extension has them all.
    pub columns: &'static [&'static str],
}

pub struct ExtensionRow {
    pub xmin: u32,
    /// By column, each number or name that is not NULL. A table is given by its oid.
    pub values: HashMap<&'static str, String>,
}

const DISTRIBUTED: ExtensionCatalog =
    ExtensionCatalog { schema: "pg_catalog", table: "pg_dist_partition", columns: &["logicalrelid"] };
const SHARDS: ExtensionCatalog =
    ExtensionCatalog { schema: "pg_catalog", table: "pg_dist_shard", columns: &["logicalrelid", "shardid"] };
const CHUNKS: ExtensionCatalog = ExtensionCatalog {
    schema: "_timescaledb_catalog",
    table: "chunk",
    columns: &["id", "relid", "schema_name", "table_name", "compressed_chunk_id", "status"],
};
const COMPRESSION: ExtensionCatalog = ExtensionCatalog {
    schema: "_timescaledb_catalog",
    table: "compression_settings",
    columns: &["relid", "compress_relid"],
};
/// It has the compressed rows and those of continuous aggregates, and by default the chunks.
const TIMESCALE_SCHEMA: &str = "_timescaledb_internal";
const CHUNK_STATUS_COMPRESSED: u32 = 1;
/// Citus shortens a longer name before it appends the number of a shard.
const SHARD_STEM_BYTES: usize = 32;

impl Storage {
    /// Whether the table's own heap, and so its files and its changes, are not the truth about its rows.
    pub fn is_elsewhere(&self) -> bool {
        matches!(self, Self::Distributed | Self::Compressed(_))
    }

    /// Why neither a slot nor the files have the rows, to follow the table's name.
    pub fn problem(&self) -> Option<String> {
        Some(match self {
            Self::Own => return None,
            Self::Distributed => "is distributed by Citus, so its rows and changes are in its shards".into(),
            Self::Compressed(_) => {
                "is compressed by TimescaleDB, so its rows and changes are in a form of that extension's own"
                    .into()
            }
            Self::AccessMethod(name) => {
                format!("has the table access method {name}, whose changes the server may not send")
            }
        })
    }
}

impl Relation {
    /// Why the changes of `root` cannot be had, if that is for where this leaf's rows are.
    pub fn storage_obstacle(&self, root: &Relation) -> Option<Finding> {
        let who = match () {
            () if self.oid == root.oid => "it".into(),
            () if self.chunk_version.is_some() => format!("its chunk {}", self.name),
            () => format!("its partition {}", self.name),
        };
        let problem = format!("{who} {}", self.storage.problem()?);
        let more = match self.storage {
            Storage::Compressed(_) => {
                "\nOr keep its chunks uncompressed: see remove_compression_policy and decompress_chunk."
            }
            Storage::AccessMethod(_) => {
                "\nPublishing a columnar table would make your application's INSERT fail."
            }
            _ => "",
        };
        let advice = format!(
            "Leave it out with -T {}; export from the server reads it whole.{more}",
            root.name.argument()
        );
        Some(Finding::new(&root.name, problem, advice))
    }
}

impl SelectedRelation<'_> {
    /// Why a hypertable would lack rows that nobody has asked to be without.
    pub fn lack_of_chunks(&self) -> Option<Finding> {
        let problem =
            format!("a -T with a wildcard excludes its chunk {}, and so its rows", self.swept_chunk?.name);
        let advice = format!(
            "Lift that exclusion: TimescaleDB's own tables are left out anyway. Or name each chunk, or pass -T {}.",
            self.relation.name.argument()
        );
        Some(Finding::new(&self.relation.name, problem, advice))
    }
}

impl ExtensionRow {
    fn number(&self, column: &str) -> Option<u32> {
        self.values.get(column)?.parse().ok()
    }
}

type ReadRows<'a> = &'a mut dyn FnMut(&ExtensionCatalog) -> Result<Vec<ExtensionRow>>;

impl Catalog {
    /// Notes what the extensions have done. `read` gives no rows of a catalog that the database lacks.
    pub fn note_extensions(&mut self, read: ReadRows<'_>) -> Result<()> {
        self.note_citus(read)?;
        self.note_timescale(read)
    }

    fn note_citus(&mut self, read: ReadRows<'_>) -> Result<()> {
        for oid in read(&DISTRIBUTED)?.iter().filter_map(|row| row.number("logicalrelid")) {
            self.change(oid, |table| table.storage = Storage::Distributed);
        }
        let shards = read(&SHARDS)?;
        let owners: HashMap<&str, u32> = shards
            .iter()
            .filter_map(|row| Some((row.values.get("shardid")?.as_str(), row.number("logicalrelid")?)))
            .collect();
        let is_shard = |relation: &&Relation| {
            let owner = relation.name.table.rsplit_once('_').and_then(|(_, id)| self.get(*owners.get(id)?));
            owner.is_some_and(|owner| {
                let stem = owner.name.table.as_bytes();
                owner.schema_oid == relation.schema_oid
                    && relation.name.table.as_bytes().starts_with(&stem[..stem.len().min(SHARD_STEM_BYTES)])
            })
        };
        let shards: Vec<u32> = self.relations().iter().filter(is_shard).map(|shard| shard.oid).collect();
        shards.into_iter().for_each(|oid| self.change(oid, |shard| shard.in_extension = true));
        Ok(())
    }

    fn note_timescale(&mut self, read: ReadRows<'_>) -> Result<()> {
        let rows = read(&CHUNKS)?;
        let has_schema = self.names().any(|name| name.schema == TIMESCALE_SCHEMA);
        if rows.is_empty() && !has_schema {
            return Ok(());
        }
        let oids: BTreeMap<&TableName, u32> =
            self.relations().iter().map(|one| (&one.name, one.oid)).collect();
        let by_name = |row: &ExtensionRow| {
            let name = |column| row.values.get(column).cloned();
            oids.get(&TableName { schema: name("schema_name")?, table: name("table_name")? }).copied()
        };
        let chunks: Vec<_> = rows
            .iter()
            .filter_map(|row| Some((row.number("relid").or_else(|| by_name(row))?, row)))
            .collect();
        let by_id: HashMap<u32, u32> =
            chunks.iter().filter_map(|(oid, row)| Some((row.number("id")?, *oid))).collect();
        let mut compressed_in: HashMap<u32, u32> = read(&COMPRESSION)?
            .iter()
            .filter_map(|row| row.number("relid").zip(row.number("compress_relid")))
            .collect();
        for (oid, row) in &chunks {
            compressed_in
                .extend(row.number("compressed_chunk_id").and_then(|id| Some((*oid, *by_id.get(&id)?))));
        }
        for (oid, row) in chunks {
            let other =
                compressed_in.get(&oid).and_then(|&other| self.get(other)).map(|other| other.name.clone());
            let is_compressed = row.values.contains_key("compressed_chunk_id")
                || row.number("status").is_some_and(|status| status & CHUNK_STATUS_COMPRESSED != 0);
            self.change(oid, |chunk| {
                chunk.chunk_version = Some(row.xmin);
                if is_compressed {
                    chunk.storage = Storage::Compressed(other);
                }
            });
        }
        let is_internal = |table: &&Relation| {
            table.name.schema == TIMESCALE_SCHEMA && self.inheritances(table.oid).is_empty()
        };
        let internal = self.with_descendants(self.relations().iter().filter(is_internal));
        let internal: Vec<u32> =
            internal.iter().map(|table| table.oid).chain(compressed_in.into_values()).collect();
        internal.into_iter().for_each(|oid| self.change(oid, |table| table.in_extension = true));
        Ok(())
    }

    /// What `ALTER TABLE` must name to alter the table: for a chunk, its hypertable.
    pub(super) fn altered_through<'a>(&'a self, table: &'a Relation) -> &'a Relation {
        let link = self.inheritances(table.oid).first().filter(|_| table.chunk_version.is_some());
        link.and_then(|link| self.get(link.parent)).unwrap_or(table)
    }

    /// Changes when a chunk is compressed and decompressed, merged or split, which moves rows with no word in the
    /// stream. It is empty for any other table, and for a chunk that is as it was made.
    pub(super) fn chunk_history(&self, table: &Relation) -> String {
        let made_by = self.inheritances(table.oid).first().map(|link| link.version);
        match table.chunk_version {
            Some(version) if table.file != table.oid || Some(version) != made_by => {
                format!("~{}:{version}", table.file)
            }
            _ => String::new(),
        }
    }
}

/// The tables of `catalogs` that the database has, as `c` and `n`. Anything but a table could run its maker's code.
fn present(catalogs: &[ExtensionCatalog]) -> String {
    let tables: Vec<_> = catalogs.iter().map(|one| format!("'{}'", one.table)).collect();
    let names: Vec<_> = catalogs.iter().map(|one| format!("('{}', '{}')", one.schema, one.table)).collect();
    format!(
        "pg_class c JOIN pg_namespace n ON n.oid = c.relnamespace AND c.relkind = 'r'
         AND c.relname IN ({}) AND (n.nspname, c.relname) IN ({})",
        tables.join(", "),
        names.join(", ")
    )
}

/// SQL that gives more SQL, for a digest of where the extensions say that rows are; NULL if there are none.
pub(super) fn digest_statement() -> String {
    format!(
        "(SELECT 'SELECT ARRAY[' || string_agg(format('(SELECT hash_array_extended(array_agg(xmin), 0) FROM ONLY %I.%I)',
                                                      n.nspname, c.relname), ', ' ORDER BY c.oid) || ']' FROM {})",
        present(&[DISTRIBUTED, CHUNKS])
    )
}

/// To be called in the transaction that has read `catalog`.
pub(super) fn read_extensions(connection: &mut Connection, catalog: &mut Catalog) -> Result<()> {
    let found = connection.query(&format!(
        "SELECT c.relname, json_object_agg(attname, CASE WHEN atttypid = 'regclass'::regtype THEN '::oid' ELSE '' END)
         FROM {} JOIN pg_attribute ON attrelid = c.oid AND attnum > 0
         WHERE atttypid = ANY ('{{int2, int4, int8, oid, regclass, name, text}}'::regtype[]) GROUP BY 1",
        present(&[DISTRIBUTED, SHARDS, CHUNKS, COMPRESSION])
    ))?;
    let mut casts = HashMap::new();
    for row in &found {
        casts.insert(row.get::<String>(0)?, row.json::<HashMap<String, String>>(1)?);
    }
    catalog.note_extensions(&mut |wanted| {
        casts.get(wanted.table).map_or(Ok(Vec::new()), |casts| read_rows(connection, wanted, casts))
    })
}

fn read_rows(
    connection: &mut Connection,
    catalog: &ExtensionCatalog,
    casts: &HashMap<String, String>,
) -> Result<Vec<ExtensionRow>> {
    let name = format!("{}.{}", catalog.schema, catalog.table);
    let select = |column: &&str| {
        casts.get(*column).map_or("NULL".into(), |cast| format!("{}{cast}", sql::identifier(column)))
    };
    let list: Vec<String> = catalog.columns.iter().map(select).collect();
    // The lock is let go, since a query is taken to read all that its transaction has locked.
    let statement = format!(
        "SAVEPOINT extension; SELECT xmin, {} FROM ONLY {name}; ROLLBACK TO extension; RELEASE extension",
        list.join(", ")
    );
    let rows = connection.query(&statement).map_err(|error| match error.sqlstate() {
        Some("42501") => {
            error.hint(format!("Without it a table could read as empty. Grant SELECT on {name}."))
        }
        _ => error,
    });
    let mut all = Vec::new();
    for row in rows.context(|| format!("cannot read {name}"))? {
        let mut values = HashMap::new();
        for (at, &column) in catalog.columns.iter().enumerate() {
            values.extend(row.optional::<String>(at + 1)?.map(|value| (column, value)));
        }
        all.push(ExtensionRow { xmin: row.get(0)?, values });
    }
    Ok(all)
}
