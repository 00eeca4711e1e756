//! Splits tables into scans that can be read in parallel, and makes a scan of a query.

use std::collections::HashMap;
use std::sync::Arc;

use super::scan::{ScanTarget, USER_SETTINGS, with_read_hint};
use super::{Scan, Snapshot, resolve_types};
use crate::model::{Context, Error, Result, UniqueNames, sql};
use crate::schema::{Finding, Relation, RelationKind, Storage, TypeUse};
use crate::types::Column;

/// A scan covers about this much of a table on disk, and becomes about one row group.
const SCAN_BYTES: u64 = 32 << 20;

/// The rows of one leaf of a table that are to be read.
pub struct Extent<'a> {
    pub root: &'a Relation,
    pub leaf: &'a Relation,
    pub columns: Arc<[Column]>,
    pub filter: Option<&'a str>,
}

/// What the server says of a leaf, for planning its scans.
#[derive(Clone, Default)]
struct LeafSize {
    heap_bytes: u64,
    toast_bytes: u64,
    block_bytes: u64,
    /// Its partition constraint, if it is read through its root, with which the server skips the other
    /// partitions.
    bounds: Option<String>,
}

impl<'a> Extent<'a> {
    /// The relation that the leaf is read through: itself if this role may read it, or else the root, since
    /// rights and policies on a table do not pass to its partitions or children.
    pub fn entry_point(&self) -> &'a Relation {
        let direct = self.leaf.readable && !self.leaf.row_security && !self.root.row_security;
        if direct { self.leaf } else { self.root }
    }

    /// Whether the leaf is an inheritance child that can be read only through its parent.
    pub(super) fn is_hidden_child(&self) -> bool {
        self.entry_point().oid != self.leaf.oid && self.root.kind != RelationKind::Partitioned
    }

    /// The entry point as a FROM clause names it: with ONLY, unless the leaf is reached through it.
    fn target(&self) -> String {
        let entry_point = self.entry_point();
        // With ONLY, TimescaleDB skips a chunk's compressed rows.
        let is_alone = entry_point.oid == self.leaf.oid
            && entry_point.kind != RelationKind::Partitioned
            && !entry_point.storage.is_elsewhere();
        let only = if is_alone { "ONLY " } else { "" };
        format!("{only}{}", entry_point.name.sql())
    }

    /// Splits the extent into ranges of pages. `leaves` are those whose rows the scans give: its own, and any
    /// that share them.
    fn scans(&self, leaves: &[u32], size: LeafSize) -> Vec<Scan> {
        let leaf = self.leaf;
        let entry_point = self.entry_point();
        let mut conditions: Vec<String> =
            self.filter.map(str::to_owned).into_iter().chain(size.bounds).collect();
        if entry_point.oid != leaf.oid {
            conditions.push(format!("tableoid = ANY ({})", sql::oids(leaves.iter().copied())));
        }
        let bytes = size.heap_bytes + size.toast_bytes;
        let blocks = size.heap_bytes / size.block_bytes.max(1);
        // A foreign child's rows have no place in a range of pages, nor have those that an extension has
        // moved.
        let is_divisible =
            leaf.heap && !leaf.storage.is_elsewhere() && entry_point.readable && leaves.len() == 1;
        let count = if is_divisible { bytes.div_ceil(SCAN_BYTES).min(blocks).max(1) } else { 1 };
        let list = select_list(&self.columns, |_, column| sql::identifier(&column.name));
        let target = self.target();
        let is_stored =
            !matches!(leaf.kind, RelationKind::View | RelationKind::Foreign) && !entry_point.row_security;
        let lock = is_stored.then(|| Arc::from(self.lock_statement()));
        let label: Arc<str> = leaf.name.to_string().into();
        let scan = |index: u64| {
            let from = (index > 0).then(|| format!("ctid >= '({},0)'", blocks * index / count));
            let to = (index + 1 < count).then(|| format!("ctid < '({},0)'", blocks * (index + 1) / count));
            let filter: String = (conditions.iter().cloned().chain(from).chain(to).enumerate())
                .map(|(at, condition)| format!(" {} ({condition})", if at == 0 { "WHERE" } else { "AND" }))
                .collect();
            Scan {
                label: Arc::clone(&label),
                columns: Arc::clone(&self.columns),
                select: format!("SELECT {list} FROM {target}{filter}"),
                lock: lock.clone(),
                target: Some(ScanTarget {
                    oid: entry_point.oid,
                    name: entry_point.name.sql().into(),
                    leaf: leaf.oid,
                }),
                weight: bytes / count,
            }
        };
        (0..count).map(scan).collect()
    }

    pub(super) fn lock_statement(&self) -> String {
        let entry_point = self.entry_point();
        // A query would lock every index too, and the lock table is shared with the application.
        let lock = match entry_point.is_table() && entry_point.readable && !self.leaf.storage.is_elsewhere() {
            true => format!("LOCK TABLE {} IN ACCESS SHARE MODE;", self.target()),
            false => format!("SELECT FROM {} LIMIT 0;", self.target()),
        };
        match &self.leaf.storage {
            // This fails if the chunk has been decompressed since the snapshot, in which it would then read
            // as empty.
            Storage::Compressed(Some(other)) => {
                format!("{lock} SELECT {}::regclass;", sql::literal(&other.sql()))
            }
            _ => lock,
        }
    }
}

fn select_list(columns: &[Column], name: impl Fn(usize, &Column) -> String) -> String {
    let expressions =
        columns.iter().enumerate().map(|(at, column)| column.copy_expression(&name(at, column)));
    expressions.collect::<Vec<_>>().join(", ")
}

impl Snapshot {
    /// One or more scans for each extent, in the order of its pages. The extents must have been locked.
    pub fn plan(&mut self, extents: &[Extent<'_>]) -> Result<Vec<Vec<Scan>>> {
        self.plan_grouped(extents, &HashMap::new())
    }

    /// As [`Self::plan`], for a reader that need not know each row's leaf. The server reads all children of
    /// an inheritance parent to find one child's rows, so the children that are reached through the parent
    /// share the first one's scans.
    pub fn plan_tables(&mut self, extents: &[Extent<'_>]) -> Result<Vec<Vec<Scan>>> {
        let mut groups: HashMap<u32, Vec<u32>> = HashMap::new();
        for extent in extents.iter().filter(|extent| extent.is_hidden_child()) {
            groups.entry(extent.root.oid).or_default().push(extent.leaf.oid);
        }
        self.plan_grouped(extents, &groups)
    }

    /// Fails unless a query of the table reads the rows that an extension has moved.
    fn check_extension_reads(&mut self, extent: &Extent<'_>) -> Result<()> {
        let Extent { root, leaf, .. } = extent;
        let Some(Finding { problem, .. }) = leaf.storage_obstacle(root) else { return Ok(()) };
        let refusal = |why: &str| Error::refused(format!("cannot read {}: {problem}, and {why}", root.name));
        if extent.entry_point().oid != leaf.oid && leaf.storage == Storage::Distributed {
            return Err(refusal("this role may not read it alone")
                .hint(format!("Grant SELECT on {}, or leave none of the partitions out.", leaf.name)));
        }
        // EXPLAIN makes Citus change a setting, under which it cannot read a shard that is on this server.
        let statement = format!(
            "SAVEPOINT plan; SET LOCAL citus.explain_distributed_queries = off;
             EXPLAIN (FORMAT JSON) SELECT FROM {}; ROLLBACK TO plan; RELEASE plan",
            extent.target()
        );
        let plan =
            self.connection.query_one(&statement).map_err(with_read_hint)?.json::<serde_json::Value>(0)?;
        let is_own_heap = plan[0]["Plan"]["Node Type"] != "Custom Scan" && plan[0]["Plan"]["Plans"].is_null();
        match is_own_heap && leaf.heap {
            true => Err(refusal("the extension is not at work in this session").hint(
                "It must be loaded, with timescaledb.restoring off and its decompression on. Or leave the table out with -T.",
            )),
            false => Ok(()),
        }
    }

    fn plan_grouped(
        &mut self,
        extents: &[Extent<'_>],
        groups: &HashMap<u32, Vec<u32>>,
    ) -> Result<Vec<Vec<Scan>>> {
        let mut moved: Vec<_> = extents.iter().filter(|extent| extent.leaf.storage.is_elsewhere()).collect();
        moved.dedup_by_key(|extent| (extent.root.oid, extent.entry_point().oid == extent.leaf.oid));
        moved.into_iter().try_for_each(|extent| self.check_extension_reads(extent))?;
        let hidden = extents.iter().filter(|extent| extent.entry_point().oid != extent.leaf.oid);
        let rows = self.connection.query(&format!(
            "SELECT oid, coalesce(pg_relation_size(oid), 0), coalesce(pg_relation_size(nullif(reltoastrelid, 0)), 0),
                    current_setting('block_size'), CASE WHEN oid = ANY ({}) THEN pg_get_partition_constraintdef(oid) END
             FROM pg_class WHERE oid = ANY ({})",
            sql::oids(hidden.map(|extent| extent.leaf.oid)),
            sql::oids(extents.iter().map(|extent| extent.leaf.oid)),
        ))?;
        let mut sizes = HashMap::new();
        for row in &rows {
            let size = LeafSize {
                heap_bytes: row.get(1)?,
                toast_bytes: row.get(2)?,
                block_bytes: row.get(3)?,
                bounds: row.optional(4)?,
            };
            sizes.insert(row.get::<u32>(0)?, size);
        }
        let plan = |extent: &Extent<'_>| {
            let group = groups.get(&extent.root.oid).filter(|_| extent.is_hidden_child());
            let leaves = group.map_or(std::slice::from_ref(&extent.leaf.oid), Vec::as_slice);
            if leaves.first() != Some(&extent.leaf.oid) {
                return Vec::new();
            }
            extent.scans(leaves, sizes.get(&extent.leaf.oid).cloned().unwrap_or_default())
        };
        Ok(extents.iter().map(plan).collect())
    }

    /// A scan of `--query`, and the oids of the relations that it reads, directly or through views.
    pub fn plan_query(&mut self, query: &str) -> Result<(Scan, Vec<u32>)> {
        let query = query.trim_end_matches(|last: char| last == ';' || last.is_whitespace());
        self.connection.execute(&format!("SAVEPOINT query; {USER_SETTINGS}"))?;
        let described = self.connection.describe(query).context(|| "cannot run --query")?;
        let locked = self.connection.query(
            "SELECT relation FROM pg_catalog.pg_locks WHERE pid = pg_catalog.pg_backend_pid() AND relation IS NOT NULL",
        )?;
        let relations = locked.iter().map(|row| row.get(0)).collect::<Result<_>>()?;
        self.connection.execute("ROLLBACK TO query")?;
        if described.is_empty() {
            return Err(Error::usage("--query returns no columns").hint("Give one SELECT statement."));
        }
        let declared =
            described.iter().map(|column| format!("({}::oid, {})", column.table_oid, column.attnum));
        let dimensions = self.connection.query(&format!(
            "SELECT coalesce((SELECT attndims FROM pg_attribute WHERE attrelid = c.oid AND attnum = c.number), 0)
             FROM (VALUES {}) AS c (oid, number)",
            declared.collect::<Vec<_>>().join(", ")
        ))?;
        let uses = described.iter().zip(&dimensions).map(|(column, row)| {
            Ok(TypeUse { oid: column.type_oid, typmod: column.typmod, dimensions: row.get(0)? })
        });
        let types = resolve_types(&mut self.connection, &uses.collect::<Result<Vec<_>>>()?)?;
        let names = UniqueNames::default()
            .claim_all(&described.iter().map(|column| &column.name).collect::<Vec<_>>());
        let columns: Arc<[Column]> = names
            .into_iter()
            .zip(types)
            .map(|(name, (type_name, pg_type))| Column { name, type_name, pg_type })
            .collect();
        let aliases: Vec<String> = (0..columns.len()).map(|at| format!("c{at}")).collect();
        let list = select_list(&columns, |at, _| aliases[at].clone());
        // The line break ends a comment at the end of the query.
        let select = format!("SELECT {list} FROM ({query}\n) AS query ({})", aliases.join(", "));
        Ok((
            Scan { label: "--query".into(), columns, select, lock: None, target: None, weight: 0 },
            relations,
        ))
    }
}
