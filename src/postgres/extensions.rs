//! Reads the catalogs in which Citus and TimescaleDB say where a table's rows are.

use std::collections::HashMap;

use super::{CatalogSnapshot, Connection};
use crate::model::{Context, Result, sql};
use crate::schema::extensions::{CHUNKS, COMPRESSION, DISTRIBUTED, SHARDS};
use crate::schema::{Catalog, ExtensionCatalog, ExtensionRow, Subscription};

/// A FROM clause for those of `catalogs` that the database has, as `c` and `n`. Only plain tables count,
/// since anything else could run its creator's code.
fn present_catalogs(catalogs: &[ExtensionCatalog]) -> String {
    let tables: Vec<_> = catalogs.iter().map(|catalog| format!("'{}'", catalog.table)).collect();
    let names: Vec<_> =
        catalogs.iter().map(|catalog| format!("('{}', '{}')", catalog.schema, catalog.table)).collect();
    format!(
        "pg_class c JOIN pg_namespace n ON n.oid = c.relnamespace AND c.relkind = 'r'
         AND c.relname IN ({}) AND (n.nspname, c.relname) IN ({})",
        tables.join(", "),
        names.join(", ")
    )
}

/// An SQL expression that gives a query for a digest of the extensions' catalogs, or NULL if there are none.
pub(super) fn digest_statement() -> String {
    format!(
        "(SELECT 'SELECT ARRAY[' || string_agg(format('(SELECT hash_array_extended(array_agg(xmin), 0) FROM ONLY %I.%I)',
                                                      n.nspname, c.relname), ', ' ORDER BY c.oid) || ']' FROM {})",
        present_catalogs(&[DISTRIBUTED, CHUNKS])
    )
}

/// Applies the extensions' catalogs to `catalog`. To be called in the transaction that has read it.
pub(super) fn read_extensions(connection: &mut Connection, catalog: &mut Catalog) -> Result<()> {
    let found = connection.query(&format!(
        "SELECT c.relname, json_object_agg(attname, CASE WHEN atttypid = 'regclass'::regtype THEN '::oid' ELSE '' END)
         FROM {} JOIN pg_attribute ON attrelid = c.oid AND attnum > 0
         WHERE atttypid = ANY ('{{int2, int4, int8, oid, regclass, name, text}}'::regtype[]) GROUP BY 1",
        present_catalogs(&[DISTRIBUTED, SHARDS, CHUNKS, COMPRESSION])
    ))?;
    let mut casts = HashMap::new();
    for row in &found {
        casts.insert(row.get::<String>(0)?, row.json::<HashMap<String, String>>(1)?);
    }
    catalog.apply_extensions(&mut |wanted| {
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
    // The lock is released, since a --query is assumed to read everything that its transaction has locked.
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

impl CatalogSnapshot {
    /// What a DBA must know if the database has TimescaleDB and we keep publications in it.
    ///
    /// `create_hypertable` refuses a table that a publication lists, and every table while there is a
    /// publication `FOR ALL TABLES`. Only a published schema escapes that check, and it would break the
    /// updates of any table that is created there without a key.
    pub fn hypertable_notice(&self, subscription: &Subscription) -> Option<String> {
        if !subscription.has_own_publications()
            || !self.catalog.names().any(|name| name.schema == CHUNKS.schema)
        {
            return None;
        }
        // The name of a publication that does not exist yet may be made up anew by the sync.
        let ours = self.publications.first().and_then(Option::as_ref);
        let publication = ours.map_or("SLOT", |publication| &publication.name);
        Some(format!(
            "TimescaleDB's create_hypertable fails on a published table, and pg_arrow publishes each selected table, new ones too\n  \
             Create a table and its hypertable in one transaction. For a table that is published already, run as the publication's owner:\n  \
             BEGIN; ALTER PUBLICATION {publication} DROP TABLE ONLY your_table; SELECT create_hypertable('your_table', ...); COMMIT;\n  \
             A table under --keyless append is in {publication}_append. The next sync publishes the hypertable and copies it again."
        ))
    }
}
