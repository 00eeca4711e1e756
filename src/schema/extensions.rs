//! Interprets the catalogs of Citus and TimescaleDB, which move rows out of a table's heap.

use std::collections::{BTreeMap, HashMap};

use super::{Catalog, Relation, Storage};
use crate::model::{Result, TableName};

/// A table in which an extension records what it has done to the user's tables.
pub struct ExtensionCatalog {
    pub schema: &'static str,
    pub table: &'static str,
    /// The columns that we read. No version of the extension has them all.
    pub columns: &'static [&'static str],
}

/// A row of an [`ExtensionCatalog`].
pub struct ExtensionRow {
    pub xmin: u32,
    /// The text of each value that is not NULL, by column. A `regclass` is given as its oid.
    pub values: HashMap<&'static str, String>,
}

/// Citus's distributed, reference and managed local tables.
pub const DISTRIBUTED: ExtensionCatalog =
    ExtensionCatalog { schema: "pg_catalog", table: "pg_dist_partition", columns: &["logicalrelid"] };

/// Citus's shards.
pub const SHARDS: ExtensionCatalog =
    ExtensionCatalog { schema: "pg_catalog", table: "pg_dist_shard", columns: &["logicalrelid", "shardid"] };

/// TimescaleDB's chunks.
pub const CHUNKS: ExtensionCatalog = ExtensionCatalog {
    schema: "_timescaledb_catalog",
    table: "chunk",
    columns: &["id", "relid", "schema_name", "table_name", "compressed_chunk_id", "status"],
};

/// Where TimescaleDB keeps each chunk's compressed rows.
pub const COMPRESSION: ExtensionCatalog = ExtensionCatalog {
    schema: "_timescaledb_catalog",
    table: "compression_settings",
    columns: &["relid", "compress_relid"],
};

/// The schema of compressed rows, of continuous aggregates and, by default, of chunks.
const TIMESCALE_SCHEMA: &str = "_timescaledb_internal";

const CHUNK_STATUS_COMPRESSED: u32 = 1;

/// Citus shortens a longer name before it appends the number of a shard.
const SHARD_STEM_BYTES: usize = 32;

impl ExtensionRow {
    fn number(&self, column: &str) -> Option<u32> {
        self.values.get(column)?.parse().ok()
    }
}

type ReadRows<'a> = &'a mut dyn FnMut(&ExtensionCatalog) -> Result<Vec<ExtensionRow>>;

impl Catalog {
    /// Marks the relations that an extension has moved rows out of or into. `read` gives no rows for a
    /// catalog that the database lacks.
    pub fn apply_extensions(&mut self, read: ReadRows<'_>) -> Result<()> {
        self.apply_citus(read)?;
        self.apply_timescale(read)
    }

    fn apply_citus(&mut self, read: ReadRows<'_>) -> Result<()> {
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

    fn apply_timescale(&mut self, read: ReadRows<'_>) -> Result<()> {
        let rows = read(&CHUNKS)?;
        let has_schema = self.names().any(|name| name.schema == TIMESCALE_SCHEMA);
        if rows.is_empty() && !has_schema {
            return Ok(());
        }
        let oids: BTreeMap<&TableName, u32> =
            self.relations().iter().map(|relation| (&relation.name, relation.oid)).collect();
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
    pub fn altered_through<'a>(&'a self, table: &'a Relation) -> &'a Relation {
        let link = self.inheritances(table.oid).first().filter(|_| table.chunk_version.is_some());
        link.and_then(|link| self.get(link.parent)).unwrap_or(table)
    }

    /// A text that changes when a chunk is compressed and decompressed, merged or split, which moves rows
    /// without sending changes. It is empty for any other table, and for a chunk that is as it was created.
    pub fn chunk_history(&self, table: &Relation) -> String {
        let made_by = self.inheritances(table.oid).first().map(|link| link.version);
        match table.chunk_version {
            Some(version) if table.file != table.oid || Some(version) != made_by => {
                format!("~{}:{version}", table.file)
            }
            _ => String::new(),
        }
    }
}
