//! Splits tables into scans, and runs the `COPY` of one.

use std::collections::HashMap;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::snapshot::rewritten;
use super::{Connection, Finding, Kind, Relation, Snapshot, Storage, TypeUse, resolve_types};
use crate::model::{Context, Error, Result, UniqueNames, sql};
pub(super) use crate::types::skip_copy_header as skip_header;
use crate::types::{Column, CopyDecoder, PgType, Rows};

/// A scan covers about this much of a table on disk, and becomes about one row group.
const SCAN_BYTES: u64 = 32 << 20;
const BATCH_ROWS: usize = 8192;
const BATCH_BYTES: usize = 4 << 20;

/// Views and queries mean what they would mean in the user's own session, but print dates as we read them.
const USER_SETTINGS: &str = "SET LOCAL search_path TO DEFAULT; SET LOCAL TimeZone TO DEFAULT;
    SET LOCAL DateStyle TO DEFAULT; SET LOCAL DateStyle = ISO;
    SET LOCAL max_parallel_workers_per_gather TO DEFAULT;";

/// Some rows of one table, view or query.
#[derive(Clone, Serialize, Deserialize)]
pub struct Scan {
    pub(super) label: Arc<str>,
    columns: Arc<[Column]>,
    select: String,
    /// What a connection other than the snapshot's own must run first. `None` if only that one may read it.
    pub(super) lock: Option<Arc<str>>,
    /// The oid and the name of what it selects from, and the oid of the leaf whose rows those are.
    pub(super) door: Option<(u32, Arc<str>, u32)>,
    /// Its share of the work, in bytes on disk.
    pub weight: u64,
}

/// The rows of one leaf of a table that are to be read.
pub struct Extent<'a> {
    pub root: &'a Relation,
    pub leaf: &'a Relation,
    pub columns: Arc<[Column]>,
    pub filter: Option<&'a str>,
}

impl<'a> Extent<'a> {
    /// Rights and policies on a table do not pass to its partitions or children.
    pub fn door(&self) -> &'a Relation {
        let direct = self.leaf.readable && !self.leaf.row_security && !self.root.row_security;
        if direct { self.leaf } else { self.root }
    }

    /// Whether the leaf is an inheritance child that can be read only through its parent.
    pub(super) fn is_hidden_child(&self) -> bool {
        self.door().oid != self.leaf.oid && self.root.kind != Kind::Partitioned
    }

    /// The door as a statement names it: alone, unless the leaf is reached through it.
    fn target(&self) -> String {
        let door = self.door();
        // With ONLY, TimescaleDB skips a chunk's compressed rows.
        let is_alone =
            door.oid == self.leaf.oid && door.kind != Kind::Partitioned && !door.storage.is_elsewhere();
        let only = if is_alone { "ONLY " } else { "" };
        format!("{only}{}", door.name.sql())
    }

    pub(super) fn lock_statement(&self) -> String {
        let door = self.door();
        // A query would lock every index too, and the lock table is shared with the application.
        let lock = match door.is_table() && door.readable && !self.leaf.storage.is_elsewhere() {
            true => format!("LOCK TABLE {} IN ACCESS SHARE MODE;", self.target()),
            false => format!("SELECT FROM {} LIMIT 0;", self.target()),
        };
        match &self.leaf.storage {
            // This fails if it has been decompressed since the snapshot, in which it would then read as empty.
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
    /// The scans of each extent, one at least, in the order of its pages. Their doors must be locked.
    pub fn plan(&mut self, extents: &[Extent<'_>]) -> Result<Vec<Vec<Scan>>> {
        self.plan_grouped(extents, &HashMap::new())
    }

    /// For a reader that need not know each row's leaf. The server reads all the children of an inheritance parent
    /// to find those of one, so the children that are reached through it share the scans of the first.
    pub fn plan_tables(&mut self, extents: &[Extent<'_>]) -> Result<Vec<Vec<Scan>>> {
        let mut groups: HashMap<u32, Vec<u32>> = HashMap::new();
        for extent in extents.iter().filter(|extent| extent.is_hidden_child()) {
            groups.entry(extent.root.oid).or_default().push(extent.leaf.oid);
        }
        self.plan_grouped(extents, &groups)
    }

    /// Fails unless a query of the table goes where an extension has moved its rows.
    fn check_extension_reads(&mut self, extent: &Extent<'_>) -> Result<()> {
        let Extent { root, leaf, .. } = extent;
        let Some(Finding { problem, .. }) = leaf.storage_obstacle(root) else { return Ok(()) };
        let refusal = |why: &str| Error::refused(format!("cannot read {}: {problem}, and {why}", root.name));
        if extent.door().oid != leaf.oid && leaf.storage == Storage::Distributed {
            return Err(refusal("this role may not read it alone")
                .hint(format!("Grant SELECT on {}, or leave none of the partitions out.", leaf.name)));
        }
        // EXPLAIN makes Citus change a setting, under which it cannot read a shard that is on this server.
        let explain = format!(
            "SAVEPOINT plan; SET LOCAL citus.explain_distributed_queries = off;
             EXPLAIN (FORMAT JSON) SELECT FROM {}; ROLLBACK TO plan; RELEASE plan",
            extent.target()
        );
        let plan =
            self.connection.query_one(&explain).map_err(self::explain)?.json::<serde_json::Value>(0)?;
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
        moved.dedup_by_key(|extent| (extent.root.oid, extent.door().oid == extent.leaf.oid));
        moved.into_iter().try_for_each(|extent| self.check_extension_reads(extent))?;
        let hidden = extents.iter().filter(|extent| extent.door().oid != extent.leaf.oid);
        let rows = self.connection.query(&format!(
            "SELECT oid, coalesce(pg_relation_size(oid), 0), coalesce(pg_relation_size(nullif(reltoastrelid, 0)), 0),
                    current_setting('block_size'), CASE WHEN oid = ANY ({}) THEN pg_get_partition_constraintdef(oid) END
             FROM pg_class WHERE oid = ANY ({})",
            sql::oids(hidden.map(|extent| extent.leaf.oid)),
            sql::oids(extents.iter().map(|extent| extent.leaf.oid)),
        ))?;
        let mut facts = HashMap::new();
        for row in &rows {
            facts.insert(
                row.get::<u32>(0)?,
                (row.get(1)?, row.get(2)?, row.get(3)?, row.optional::<String>(4)?),
            );
        }
        let plan = |extent: &Extent<'_>| {
            let group = groups.get(&extent.root.oid).filter(|_| extent.is_hidden_child());
            let leaves = group.map_or(std::slice::from_ref(&extent.leaf.oid), Vec::as_slice);
            if leaves.first() != Some(&extent.leaf.oid) {
                return Vec::new();
            }
            let (heap, toast, block, bounds): (u64, u64, u64, _) =
                facts.get(&extent.leaf.oid).cloned().unwrap_or_default();
            let door = extent.door();
            let mut conditions: Vec<String> =
                extent.filter.map(str::to_owned).into_iter().chain(bounds).collect();
            if door.oid != extent.leaf.oid {
                conditions.push(format!("tableoid = ANY ({})", sql::oids(leaves.iter().copied())));
            }
            let blocks = heap / block.max(1);
            // A foreign child's rows have no place in a range of pages, nor have those that an extension has moved.
            let divisible =
                extent.leaf.heap && !extent.leaf.storage.is_elsewhere() && door.readable && leaves.len() == 1;
            let count = if divisible { (heap + toast).div_ceil(SCAN_BYTES).min(blocks).max(1) } else { 1 };
            let list = select_list(&extent.columns, |_, column| sql::identifier(&column.name));
            let target = extent.target();
            let stored = !matches!(extent.leaf.kind, Kind::View | Kind::Foreign) && !door.row_security;
            let lock = stored.then(|| Arc::from(extent.lock_statement()));
            let label: Arc<str> = extent.leaf.name.to_string().into();
            let scan = |index: u64| {
                let from = (index > 0).then(|| format!("ctid >= '({},0)'", blocks * index / count));
                let to =
                    (index + 1 < count).then(|| format!("ctid < '({},0)'", blocks * (index + 1) / count));
                let all = conditions.iter().cloned().chain(from).chain(to);
                let filter: String = all
                    .enumerate()
                    .map(|(at, one)| format!(" {} ({one})", if at == 0 { "WHERE" } else { "AND" }))
                    .collect();
                Scan {
                    label: Arc::clone(&label),
                    columns: Arc::clone(&extent.columns),
                    select: format!("SELECT {list} FROM {target}{filter}"),
                    lock: lock.clone(),
                    door: Some((door.oid, door.name.sql().into(), extent.leaf.oid)),
                    weight: (heap + toast) / count,
                }
            };
            (0..count).map(scan).collect()
        };
        Ok(extents.iter().map(plan).collect())
    }

    /// Also gives the oids of the relations that the query reads, directly or through views.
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
        Ok((Scan { label: "--query".into(), columns, select, lock: None, door: None, weight: 0 }, relations))
    }
}

impl Scan {
    /// For a statement that reads no table.
    pub(super) fn computed(label: &str, columns: Arc<[Column]>, select: String) -> Self {
        Self { label: label.into(), columns, select, lock: Some("".into()), door: None, weight: 0 }
    }

    /// Its first `rows` rows.
    pub fn limited(&self, rows: usize) -> Self {
        Self { select: format!("{} LIMIT {rows}", self.select), ..self.clone() }
    }

    pub fn columns(&self) -> &[Column] {
        &self.columns
    }

    pub fn read(&self, connection: &mut Connection, mut each: impl FnMut(Rows) -> Result<()>) -> Result<()> {
        let prelude = if self.lock.is_none() { USER_SETTINGS } else { "" };
        let mut decoder = CopyDecoder::new(&self.columns);
        let mut output_failed = false;
        let statement = format!("{prelude} COPY ({}) TO STDOUT (FORMAT binary)", self.select);
        let copied = connection.copy_out(&statement, |message| {
            decoder.push_message(message)?;
            if decoder.rows.len() >= BATCH_ROWS || decoder.rows.bytes() >= BATCH_BYTES {
                each(decoder.rows.finish()?).inspect_err(|_| output_failed = true)?;
            }
            Ok(())
        });
        match copied.and_then(|()| decoder.finish()) {
            Err(error) if output_failed => Err(error),
            Err(error) => Err(explain(error.context(format!("cannot read {}", self.label)))),
            Ok(rows) => {
                self.check_unchanged(connection)?;
                if rows.len > 0 { each(rows) } else { Ok(()) }
            }
        }
    }

    /// Gives a table's rows as lines of `COPY`'s text, without their ends: all, or those at the places `rows`.
    pub fn read_text(
        &self,
        connection: &mut Connection,
        rows: Option<&[u32]>,
        mut each: impl FnMut(&[u8]) -> Result<()>,
    ) -> Result<()> {
        let names: Vec<String> = (0..self.columns.len()).map(|at| format!("c{at}")).collect();
        let printed = self.columns.iter().zip(&names).map(|(column, name)| match column.pg_type.original() {
            // Before 15 the server prints the upper half as bare bytes, which are not text.
            PgType::Char => format!(
                "CASE WHEN {name}::int < 0 THEN concat(chr(92), {name}::int >> 6 & 3, {name}::int >> 3 & 7, {name}::int & 7)
                 ELSE {name}::text END"
            ),
            _ => name.clone(),
        });
        let aliases = if names.is_empty() { String::new() } else { format!("({})", names.join(", ")) };
        let mut from = format!("({}) AS scan {aliases}", self.select);
        if let Some(rows) = rows {
            // With no LIMIT the plan is that of the whole scan, and so is the order.
            let places: Vec<String> = rows.iter().map(u32::to_string).collect();
            from = format!(
                "(SELECT *, row_number() OVER () - 1 AS place FROM {from}) AS numbered WHERE place IN ({})",
                places.join(", ")
            );
        }
        let statement =
            format!("COPY (SELECT {} FROM {from}) TO STDOUT", printed.collect::<Vec<_>>().join(", "));
        let whole = || Error::malformed("its COPY sent part of a row");
        connection
            .copy_out(&statement, |line| each(line.strip_suffix(b"\n").ok_or_else(whole)?))
            .map_err(|error| explain(error.context(format!("cannot read {}", self.label))))
    }

    /// What a view or a query reads is known only once it has run.
    fn check_unchanged(&self, connection: &mut Connection) -> Result<()> {
        match if self.lock.is_none() { rewritten(connection)? } else { None } {
            Some(table) => Err(Error::refused(format!(
                "cannot read {}: {table} was altered after the snapshot was taken",
                self.label
            ))
            .hint("It may have read as empty. Run the command again.")),
            None => Ok(()),
        }
    }
}

/// Adds the way out to an error of reading a table.
pub(super) fn explain(error: Error) -> Error {
    match error.sqlstate() {
            Some("42501") if error.message().contains("row-level security") => {
                error.hint("Use a role with BYPASSRLS, or leave the table out with -T. export takes the visible rows with --enable-row-security.")
            }
            Some("42501") => error.hint("Grant SELECT on it, or leave it out with -T."),
            Some("40001") => error.hint("The standby cancelled the snapshot. Turn on hot_standby_feedback there."),
            Some("22021" | "22P05") => error.hint("It holds text that is not valid in the database's encoding. Mend that value, or leave the table out with -T."),
            _ => error,
        }
}
