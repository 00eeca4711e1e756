//! Finds the user's functions that generated columns call, and when those last changed what they compute.
//!
//! A function's row in `pg_proc` is rewritten by anything, even `GRANT`. A new body also rewrites its rows in
//! `pg_depend`. The few settings that `ALTER FUNCTION` can give and that bear on the result leave no such
//! trace, so a lake remembers a digest of them.

use std::collections::HashMap;

use serde::Deserialize;

use crate::model::Result;
use crate::postgres::Connection;
use crate::schema::SourceTable;

/// The functions that some generated columns call, at any depth, other than PostgreSQL's own.
#[derive(Deserialize)]
pub(super) struct CalledFunctions {
    /// A digest of their names, strictness, `SET` clauses and the role that they run as.
    settings: String,
    /// The last transaction to create or replace one of the functions, or to move it to another schema.
    last_defined_by: Option<u32>,
    /// The last transaction to alter one of them in any way.
    last_altered_by: Option<u32>,
    /// One of them asks for the time, the user or a setting by name, which no other session can reproduce.
    pub reads_session: bool,
}

/// Reads the functions of `wanted (oid, numbers)`. Types 3734 and 3769 name text search configurations and
/// dictionaries, which can be altered as functions can.
const CALLED_FUNCTIONS: &str = r"
    WITH RECURSIVE used AS (
        SELECT used[1]::oid FROM pg_attrdef, regexp_matches(adbin::text, ':(?:op)?funcid (\d+)|:consttype (3734|3769) ', 'g') AS used
        WHERE adrelid = wanted.oid AND adnum = ANY (wanted.numbers) AND (used[1]::oid >= 16384 OR used[2] IS NOT NULL)),
    called AS (
        TABLE used UNION
        SELECT callee.oid FROM called JOIN pg_proc caller ON caller.oid = called.used, pg_proc callee
        WHERE callee.oid >= 16384 AND callee.proname = ANY (ARRAY(
            SELECT unnest(ARRAY[word[1], lower(word[1])])::name
            FROM regexp_matches(coalesce(pg_get_function_sqlbody(caller.oid), caller.prosrc), '(\w+)\W?\s*\(', 'g') AS word))),
    functions AS (
        SELECT p.oid, p.xmin AS altered_by, coalesce(d.xmin, p.xmin) AS defined_by,
               ROW(p.oid, proname, proisstrict, proconfig, CASE WHEN prosecdef THEN proowner END)::text AS settings,
               coalesce(pg_get_function_sqlbody(p.oid), p.prosrc) AS body
        FROM pg_proc p LEFT JOIN pg_depend d
            ON d.classid = 'pg_proc'::regclass AND d.objid = p.oid AND d.refclassid = 'pg_namespace'::regclass
        WHERE p.oid IN (TABLE called))
    SELECT json_build_object(
        'settings', (SELECT left(encode(sha256(convert_to(coalesce(string_agg(settings, '' ORDER BY oid), ''),
                                                          getdatabaseencoding())), 'hex'), 24) FROM functions),
        'last_defined_by', (SELECT defined_by::text::int8 FROM functions WHERE age(defined_by) >= 0 ORDER BY age(defined_by) LIMIT 1),
        'last_altered_by', (SELECT altered_by::text::int8 FROM functions WHERE age(altered_by) >= 0 ORDER BY age(altered_by) LIMIT 1),
        'reads_session', EXISTS (SELECT FROM functions WHERE body ~*
            '\m((current_setting|now|(clock|statement|transaction)_timestamp)\s*\(|(current_(date|time|timestamp|user|role)|session_user|localtime|localtimestamp)\M)'))
    WHERE EXISTS (TABLE used)";

impl CalledFunctions {
    /// Reads the functions of the columns at the given places of each table. The result is by the table's
    /// oid, and lacks the tables whose columns can be trusted to give today what they gave before.
    pub fn read<'a>(
        connection: &mut Connection,
        tables: impl IntoIterator<Item = (&'a SourceTable, Vec<usize>)>,
    ) -> Result<HashMap<u32, Self>> {
        let mut wanted = Vec::new();
        for (table, places) in tables.into_iter().filter(|(_, places)| !places.is_empty()) {
            let numbers: Vec<_> = places.iter().map(|&at| table.attributes[at].number.to_string()).collect();
            wanted.push(format!("({}::oid, '{{{}}}'::int2[])", table.oid, numbers.join(",")));
        }
        if wanted.is_empty() {
            return Ok(HashMap::new());
        }
        let rows = connection.query(&format!(
            "SELECT wanted.oid, found.* FROM (VALUES {}) AS wanted (oid, numbers), LATERAL ({CALLED_FUNCTIONS}) AS found",
            wanted.join(", ")
        ))?;
        rows.iter().map(|row| Ok((row.get(0)?, row.json(1)?))).collect()
    }

    /// The last transaction that may have changed what the functions compute. `remembered` is the digest of
    /// their settings from before the rows in question were written.
    pub fn last_changed_by(&self, remembered: Option<&str>) -> Option<u32> {
        if remembered == Some(&self.settings) { self.last_defined_by } else { self.last_altered_by }
    }
}

/// Fills in `function_settings` for the leaves of these tables.
pub fn record_function_settings(connection: &mut Connection, tables: Vec<&mut SourceTable>) -> Result<()> {
    let unsent = tables.iter().map(|table| (&**table, table.unsent(table.oid)));
    let called = CalledFunctions::read(connection, unsent)?;
    for table in tables {
        let Some(functions) = called.get(&table.oid) else { continue };
        for leaf in table.leaves.values_mut() {
            leaf.function_settings = Some(functions.settings.clone());
        }
    }
    Ok(())
}
