//! Splits tables into scans that can be read in parallel, and makes a scan of a query.

use std::collections::{BTreeSet, HashMap};
use std::sync::Arc;

use super::ancestry::{Ancestry, LockUse};
use super::setback::with_read_hint;
use super::statement::{Leaf, LeafSize, Pages, Scan, ScanSource, USER_SETTINGS, UserTypes};
use crate::model::{Context, Error, Result, UniqueNames, sql};
use crate::postgres::{Connection, Snapshot, resolve_types};
use crate::schema::{Finding, Relation, RelationKind, Storage, TypeUse};
use crate::types::{Column, PgType};

/// A scan covers about this much of a table on disk, and becomes about one row group.
const SCAN_BYTES: u64 = 32 << 20;

/// The rows of one leaf of a table that are to be read.
pub struct Extent<'a> {
    pub root: &'a Relation,
    pub leaf: &'a Relation,
    pub columns: Arc<[Column]>,
    pub filter: Option<&'a str>,
}

/// What the server says of the extents, for planning their scans.
struct Details {
    /// By leaf.
    sizes: HashMap<u32, LeafSize>,
    /// The condition of each partition that is read through its root, with which the server skips the others.
    bounds: HashMap<u32, String>,
    /// By entry point.
    types: HashMap<u32, UserTypes>,
    /// By root, for the leaves that are read through it.
    lock_uses: HashMap<u32, LockUse>,
}

impl<'a> Extent<'a> {
    /// The relation that the leaf is read through: itself if this role may read it, or else the root, since
    /// rights and policies on a table do not pass to its partitions or children.
    pub fn entry_point(&self) -> &'a Relation {
        let direct = self.leaf.readable && !self.leaf.row_security && !self.root.row_security;
        if direct { self.leaf } else { self.root }
    }

    fn is_read_through_root(&self) -> bool {
        self.entry_point().oid != self.leaf.oid
    }

    /// Whether the leaf is an inheritance child that can be read only through its parent.
    fn is_hidden_child(&self) -> bool {
        self.is_read_through_root() && self.root.kind != RelationKind::Partitioned
    }

    /// Whether a FROM clause names the entry point with ONLY.
    fn is_alone(&self) -> bool {
        let entry_point = self.entry_point();
        // With ONLY, TimescaleDB skips a chunk's compressed rows.
        !self.is_read_through_root()
            && entry_point.kind != RelationKind::Partitioned
            && !entry_point.storage.is_elsewhere()
    }

    /// Splits the extent into ranges of pages. `leaves` are those whose rows the scans give: its own, and any
    /// that share them.
    fn scans(&self, leaves: &[&Relation], details: &Details, row_security: bool) -> Vec<Scan> {
        let leaf = self.leaf;
        let entry_point = self.entry_point();
        let bounds = details.bounds.get(&leaf.oid).cloned();
        let mut conditions: Vec<String> = self.filter.map(str::to_owned).into_iter().chain(bounds).collect();
        // A role that may read only some columns may not read `tableoid`, and a partition's constraint is as exact.
        let is_by_bounds = self.is_read_through_root() && !self.is_hidden_child() && !entry_point.readable;
        if self.is_read_through_root() && !is_by_bounds {
            conditions.push(format!("tableoid = ANY ({})", sql::oids(leaves.iter().map(|leaf| leaf.oid))));
        }
        let size = details.sizes.get(&leaf.oid).copied().unwrap_or_default();
        let is_computed =
            leaves.iter().any(|leaf| matches!(leaf.kind, RelationKind::View | RelationKind::Foreign));
        let runs_user_code = is_computed || entry_point.row_security;
        // A filter can lead the server to a new partition, in place of the default one.
        let is_routed = is_by_bounds || (self.is_read_through_root() && self.filter.is_some());
        let lock_use = details.lock_uses.get(&self.root.oid).filter(|_| self.is_read_through_root());
        let source = Leaf {
            root_name: self.root.name.clone(),
            entry_point: entry_point.oid,
            entry_name: entry_point.name.clone(),
            is_alone: self.is_alone(),
            files: leaves.iter().map(|leaf| (leaf.oid, leaf.file)).collect(),
            companion: match &leaf.storage {
                Storage::Compressed(companion) => companion.clone(),
                _ => None,
            },
            reads_others: runs_user_code || is_routed || leaf.storage.is_elsewhere(),
            is_computed,
            types: details.types.get(&entry_point.oid).cloned().unwrap_or_default(),
            size,
            lock_use: lock_use.copied().unwrap_or_default(),
        };
        let settings = if runs_user_code { user_settings(row_security) } else { "".into() };
        let whole = Scan {
            conditions,
            weight: size.bytes,
            ..Scan::new(
                &leaf.name.to_string(),
                ScanSource::Leaf(source.into()),
                Arc::clone(&self.columns),
                settings,
            )
        };
        // A foreign child's rows have no place in a range of pages, nor have those that an extension has
        // moved.
        if !leaf.heap || leaf.storage.is_elsewhere() || !entry_point.readable || leaves.len() > 1 {
            return vec![whole];
        }
        let all_pages = whole.over(Pages { start: 0, end: None });
        all_pages.ranges(SCAN_BYTES).map(|(_, scan)| scan).collect()
    }
}

fn user_settings(row_security: bool) -> Arc<str> {
    format!("{USER_SETTINGS}{}", if row_security { "SET LOCAL row_security = on;" } else { "" }).into()
}

/// Whether the type has an enum or a composite type in it.
fn has_user_type(pg_type: &PgType) -> bool {
    match pg_type {
        PgType::Array { element: inner, .. }
        | PgType::Cast { from: inner, .. }
        | PgType::Range { bound: inner }
        | PgType::Multirange { bound: inner } => has_user_type(inner),
        other => matches!(other, PgType::Enum { .. } | PgType::Composite { .. }),
    }
}

/// Measuring a table locks it for a moment. For one that is locked already, the statistics serve.
fn read_sizes(connection: &mut Connection, extents: &[Extent<'_>]) -> Result<HashMap<u32, LeafSize>> {
    let rows = connection.query(&format!(
        "SELECT oid, page_bytes, CASE WHEN is_locked THEN relpages * page_bytes ELSE coalesce(pg_relation_size(oid), 0) END,
                CASE WHEN is_locked THEN 0 ELSE coalesce(pg_relation_size(nullif(reltoastrelid, 0)), 0) END
         FROM (WITH locked AS MATERIALIZED (SELECT relation FROM pg_locks WHERE mode = 'AccessExclusiveLock' AND relation IS NOT NULL)
               SELECT oid, reltoastrelid, greatest(relpages, 0) AS relpages, current_setting('block_size')::int8 AS page_bytes,
                      oid IN (TABLE locked) OR reltoastrelid IN (TABLE locked) AS is_locked
               FROM pg_class WHERE oid = ANY ({})) AS leaf",
        sql::oids(extents.iter().map(|extent| extent.leaf.oid)),
    ))?;
    let mut sizes = HashMap::new();
    for row in &rows {
        let page_bytes = row.get::<u64>(1)?.max(1);
        let heap_bytes: u64 = row.get(2)?;
        let size =
            LeafSize { pages: heap_bytes / page_bytes, page_bytes, bytes: heap_bytes + row.get::<u64>(3)? };
        sizes.insert(row.get(0)?, size);
    }
    Ok(sizes)
}

fn read_user_types(connection: &mut Connection, extents: &[Extent<'_>]) -> Result<HashMap<u32, UserTypes>> {
    let users =
        extents.iter().filter(|extent| extent.columns.iter().any(|column| has_user_type(&column.pg_type)));
    let users: BTreeSet<u32> = users.map(|extent| extent.entry_point().oid).collect();
    let mut types: HashMap<u32, UserTypes> = HashMap::new();
    if users.is_empty() {
        return Ok(types);
    }
    let rows = connection.query(&format!(
        "WITH RECURSIVE used (relation, type) AS (
             SELECT attrelid, atttypid FROM pg_attribute WHERE attrelid = ANY ({}) AND atttypid >= 16384
             UNION SELECT relation, part FROM used JOIN pg_type t ON t.oid = type,
                 LATERAL (VALUES (t.typbasetype), (t.typelem)
                          UNION ALL SELECT rngsubtype FROM pg_range WHERE t.oid IN (rngtypid, rngmultitypid)
                          UNION ALL SELECT atttypid FROM pg_attribute WHERE attrelid = t.typrelid) AS parts (part)
             WHERE part >= 16384)
         SELECT relation, type, typrelid FROM used JOIN pg_type ON oid = type WHERE typtype IN ('e', 'c')",
        sql::oids(users)
    ))?;
    for row in &rows {
        let own = types.entry(row.get(0)?).or_default();
        match row.get(2)? {
            0 => own.enums.push(row.get(1)?),
            relation => own.composites.push(relation),
        }
    }
    Ok(types)
}

impl Snapshot {
    /// One or more scans for each extent, in the order of its pages. The snapshot has no locks afterwards.
    pub fn plan(&mut self, extents: &[Extent<'_>]) -> Result<Vec<Vec<Scan>>> {
        self.plan_grouped(extents, &HashMap::new())
    }

    /// As [`Self::plan`], for a reader that need not know each row's leaf. The server reads all children of
    /// an inheritance parent to find one child's rows, so the children that are reached through the parent
    /// share the first one's scans.
    pub fn plan_tables(&mut self, extents: &[Extent<'_>]) -> Result<Vec<Vec<Scan>>> {
        let mut groups: HashMap<u32, Vec<&Relation>> = HashMap::new();
        for extent in extents.iter().filter(|extent| extent.is_hidden_child()) {
            groups.entry(extent.root.oid).or_default().push(extent.leaf);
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
            "SET LOCAL citus.explain_distributed_queries = off; EXPLAIN (FORMAT JSON) SELECT FROM {}{}",
            if extent.is_alone() { "ONLY " } else { "" },
            extent.entry_point().name.sql()
        );
        let plan = self
            .yielding(|connection| connection.query_one(&statement))
            .map_err(with_read_hint)?
            .json::<serde_json::Value>(0)?;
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
        groups: &HashMap<u32, Vec<&Relation>>,
    ) -> Result<Vec<Vec<Scan>>> {
        let mut moved: Vec<_> = extents.iter().filter(|extent| extent.leaf.storage.is_elsewhere()).collect();
        moved.dedup_by_key(|extent| (extent.root.oid, extent.entry_point().oid == extent.leaf.oid));
        moved.into_iter().try_for_each(|extent| self.check_extension_reads(extent))?;
        let details = self.read_details(extents)?;
        let plan = |extent: &Extent<'_>| {
            let group = groups.get(&extent.root.oid).filter(|_| extent.is_hidden_child());
            let leaves = group.map_or(std::slice::from_ref(&extent.leaf), Vec::as_slice);
            if leaves.first().is_none_or(|first| first.oid != extent.leaf.oid) {
                return Vec::new();
            }
            extent.scans(leaves, &details, self.row_security)
        };
        Ok(extents.iter().map(plan).collect())
    }

    fn read_details(&mut self, extents: &[Extent<'_>]) -> Result<Details> {
        let types = read_user_types(&mut self.connection, extents)?;
        let sizes = self.yielding(|connection| read_sizes(connection, extents))?;
        let hidden = extents.iter().filter(|extent| extent.is_read_through_root());
        let roots: BTreeSet<u32> = hidden.clone().map(|extent| extent.root.oid).collect();
        let ancestry = Ancestry::read(&mut self.connection, roots.clone())?;
        let partitions = hidden.filter(|extent| !extent.is_hidden_child()).map(|extent| extent.leaf.oid);
        let bounds = ancestry.conditions(self, &partitions.collect::<Vec<_>>())?;
        let lock_uses = roots.into_iter().map(|root| (root, ancestry.lock_use(root))).collect();
        Ok(Details { sizes, bounds, types, lock_uses })
    }

    /// A scan of `--query`, and the oids of the relations that it reads, directly or through views.
    /// `cast` gives each column the type that it is read in.
    pub fn plan_query(
        &mut self,
        query: &str,
        cast: impl Fn(&Column) -> Result<Column>,
    ) -> Result<(Scan, Vec<u32>)> {
        let query = query.trim_end_matches(|last: char| last == ';' || last.is_whitespace());
        self.release_locks()?;
        let (described, locked) = self.yielding(|connection| {
            connection.execute(USER_SETTINGS)?;
            let described = connection.describe(query).context(|| "cannot run --query")?;
            let locked = connection.query(
                "SELECT relation FROM pg_catalog.pg_locks WHERE pid = pg_catalog.pg_backend_pid() AND relation IS NOT NULL",
            )?;
            Ok((described, locked))
        })?;
        let relations = locked.iter().map(|row| row.get(0)).collect::<Result<_>>()?;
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
            .map(|(name, (type_name, pg_type))| cast(&Column { name, type_name, pg_type }))
            .collect::<Result<_>>()?;
        let source = ScanSource::Query { text: query.to_owned(), described };
        Ok((Scan::new("--query", source, columns, user_settings(self.row_security)), relations))
    }
}
