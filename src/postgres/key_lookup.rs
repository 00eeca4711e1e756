//! The SQL that selects a table's rows by their keys, in a way that the key's index can serve.

use super::Snapshot;
use super::snapshot::{RELEASE_LOCKS, SAVEPOINT};
use crate::model::{Error, Result, sql};

/// How the columns of one key are compared with values.
pub struct KeyLookup {
    columns: Vec<KeyColumn>,
}

struct KeyColumn {
    /// The left side of the comparison, with its operator.
    comparison: String,
    value_type: String,
}

impl Snapshot {
    /// Also keeps the snapshot's own connection from reading a whole table for the sake of a few keys.
    ///
    /// Values get the base type, since a deleted key need not pass today's constraints of a domain. The operator is the
    /// index's own, since an extension's is not on our search path. Where this role may use neither, text is compared.
    pub fn prepare_key_lookup(&mut self, relation: u32, columns: &[&str]) -> Result<KeyLookup> {
        let names: Vec<String> = columns.iter().map(|name| sql::literal(name)).collect();
        let rows = self.connection.query(&format!(
            "{RELEASE_LOCKS} SET LOCAL enable_seqscan = off; {SAVEPOINT}
             SELECT format_type(base.oid, -1),
                    format('OPERATOR(%s.%s)', coalesce(equal.oprnamespace, 'pg_catalog'::regnamespace)::regnamespace,
                           coalesce(equal.oprname, '=')),
                    has_schema_privilege(base.typnamespace, 'USAGE')
                        AND coalesce(has_schema_privilege(equal.oprnamespace, 'USAGE'), true)
             FROM unnest(ARRAY[{}]::name[]) WITH ORDINALITY AS wanted (name, place)
             JOIN pg_attribute a ON a.attrelid = {relation} AND a.attname = wanted.name
             CROSS JOIN LATERAL (
                 WITH RECURSIVE up AS (
                     SELECT t.oid, t.typbasetype, t.typnamespace FROM pg_type t WHERE t.oid = a.atttypid
                     UNION ALL SELECT t.oid, t.typbasetype, t.typnamespace FROM pg_type t JOIN up ON t.oid = up.typbasetype)
                 SELECT * FROM up WHERE typbasetype = 0) AS base
             LEFT JOIN LATERAL (
                 SELECT o.oprnamespace, o.oprname FROM pg_index i
                 JOIN pg_opclass c ON c.oid = i.indclass[array_position(i.indkey::int2[], a.attnum)]
                 JOIN pg_am am ON am.oid = c.opcmethod AND am.amname = 'btree'
                 JOIN pg_amop m ON (m.amopfamily, m.amoplefttype, m.amoprighttype, m.amopstrategy)
                                   = (c.opcfamily, c.opcintype, c.opcintype, 3)
                 JOIN pg_operator o ON o.oid = m.amopopr
                 WHERE i.indrelid = a.attrelid AND (i.indisreplident OR i.indisprimary)
                 ORDER BY i.indisreplident DESC LIMIT 1) AS equal ON true
             ORDER BY wanted.place",
            names.join(", ")
        ))?;
        if rows.len() != columns.len() {
            return Err(Error::malformed("the server's catalog lacks a column of the key"));
        }
        let mut lookup = KeyLookup { columns: Vec::new() };
        for (row, name) in rows.iter().zip(columns) {
            let name = sql::identifier(name);
            let value_type: String = row.get(0)?;
            lookup.columns.push(match row.flag(2)? {
                true => KeyColumn {
                    comparison: format!("{name}::{value_type} {}", row.get::<String>(1)?),
                    value_type,
                },
                false => KeyColumn { comparison: format!("concat({name}) ="), value_type: "text".into() },
            });
        }
        Ok(lookup)
    }
}

impl KeyLookup {
    /// A condition that holds for the rows with one of the `keys`. Each has PostgreSQL's text for its columns.
    pub fn condition(&self, keys: &[&[String]]) -> String {
        // The first row's types hold for all.
        let row = |(at, key): (usize, &&[String])| {
            let value = |(text, column): (&String, &KeyColumn)| match at {
                0 => format!("{}::{}", sql::literal(text), column.value_type),
                _ => sql::literal(text),
            };
            format!("({})", key.iter().zip(&self.columns).map(value).collect::<Vec<_>>().join(", "))
        };
        let aliases: Vec<String> =
            (0..self.columns.len()).map(|at| format!("\"pg_arrow key {at}\"")).collect();
        let comparisons =
            self.columns.iter().zip(&aliases).map(|(column, alias)| format!("{} {alias}", column.comparison));
        format!(
            "EXISTS (SELECT FROM (VALUES {}) AS \"pg_arrow keys\" ({}) WHERE {})",
            keys.iter().enumerate().map(row).collect::<Vec<_>>().join(", "),
            aliases.join(", "),
            comparisons.collect::<Vec<_>>().join(" AND ")
        )
    }
}
