//! Says how each selected table would be kept, and what that costs its server.

use std::collections::HashMap;

use schemars::JsonSchema;
use serde::Serialize;

use super::{Candidate, CatalogSnapshot, Connection};
use crate::model::{Result, sql};
use crate::schema::Compared;

/// What keeping one table costs, after its first copy.
#[derive(Serialize, JsonSchema)]
pub struct TableCost {
    /// As `-t` takes it.
    pub table: String,
    /// The server's estimate; null for a view or a foreign table.
    pub rows: Option<u64>,
    pub cost: String,
    /// Statements after which its updates and deletes can be streamed, if it has an index that would do.
    pub sql: Option<String>,
}

/// What the server says of one heap.
struct Heap {
    rows: u64,
    /// The quoted name of an index that can be its replica identity.
    index: Option<String>,
}

impl CatalogSnapshot {
    /// One for each selected table. It takes no lock.
    pub fn table_costs(&self, connection: &mut Connection) -> Result<Vec<TableCost>> {
        let heaps = read_heaps(connection, self.candidates.iter().flat_map(heaps_of))?;
        let make_identity = |oid: &u32| {
            let index = heaps.get(oid)?.index.as_ref()?;
            Some(format!(
                "ALTER TABLE {} REPLICA IDENTITY USING INDEX {index};",
                self.catalog.get(*oid)?.name
            ))
        };
        let cost = |candidate: &Candidate| {
            let rows = heaps_of(candidate).filter_map(|oid| heaps.get(&oid)).map(|heap| heap.rows).sum();
            let statements: Option<Vec<String>> =
                candidate.lacking_identity.iter().map(make_identity).collect();
            TableCost {
                table: candidate.source.name.to_string(),
                rows: (candidate.source.compared != Some(Compared::Computed)).then_some(rows),
                cost: describe(candidate, rows).into(),
                sql: statements.filter(|all| !all.is_empty()).map(|all| all.join(" ")),
            }
        };
        Ok(self.candidates.iter().map(cost).collect())
    }
}

fn heaps_of(candidate: &Candidate) -> impl Iterator<Item = u32> {
    candidate.source.leaves.iter().flat_map(|(&oid, leaf)| leaf.heaps_or(oid))
}

fn describe(candidate: &Candidate, rows: u64) -> &'static str {
    let is_small = rows <= Compared::SMALL_TABLE_ROWS;
    match candidate.source.compared {
        _ if candidate.unfit.is_some() || candidate.forbidden.is_some() => "left out",
        Some(Compared::Keyless) if is_small => "inserts streamed; compared by a scan in every run",
        Some(Compared::Keyless) => {
            "inserts streamed; compared by a scan in each run after it may have changed"
        }
        Some(Compared::Stored) if is_small => "compared by a scan in every run",
        Some(Compared::Stored) => "compared by a scan in each run after it may have changed",
        Some(Compared::Computed) => "compared by running it in every run, twice if it has changed",
        None if candidate.source.append => "inserts streamed",
        None if candidate.has_full_identity || !candidate.make_full.is_empty() => {
            "streamed; each update and delete writes its whole old row to the WAL"
        }
        None => "streamed",
    }
}

fn read_heaps(connection: &mut Connection, oids: impl Iterator<Item = u32>) -> Result<HashMap<u32, Heap>> {
    let rows = connection.query(&format!(
        "SELECT c.oid, greatest(c.reltuples::int8, pg_stat_get_live_tuples(c.oid)),
                (SELECT quote_ident(x.relname) FROM pg_index i JOIN pg_class x ON x.oid = i.indexrelid
                 WHERE i.indrelid = c.oid AND i.indisunique AND i.indimmediate AND i.indisvalid
                   AND i.indpred IS NULL AND i.indexprs IS NULL
                   AND NOT EXISTS (SELECT FROM pg_attribute WHERE attrelid = c.oid AND (NOT attnotnull OR attgenerated <> '')
                                   AND attnum = ANY ((i.indkey::int2[])[0:i.indnkeyatts - 1]))
                 ORDER BY i.indnkeyatts, x.relname LIMIT 1)
         FROM pg_class c WHERE c.oid = ANY ({})",
        sql::oids(oids)
    ))?;
    rows.iter().map(|row| Ok((row.get(0)?, Heap { rows: row.get(1)?, index: row.optional(2)? }))).collect()
}
