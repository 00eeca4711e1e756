//! Reads what the user's functions and views do.

use std::time::Duration;

use super::expressions::query_unless_locked;
use super::{Connection, Row};
use crate::model::{Result, sql};
use crate::schema::{Definitions, Derivation, Function};

const LOCK_PAUSE: Duration = Duration::from_millis(500);

const FUNCTIONS: &str = "
    SELECT oid, proname, concat(prosrc, ' ', pg_get_function_sqlbody(oid)) FROM pg_proc p
    WHERE oid >= 16384 AND prorettype <> 'trigger'::regtype
      AND NOT EXISTS (SELECT FROM pg_depend WHERE classid = 'pg_proc'::regclass AND objid = p.oid AND deptype = 'e')";

/// What each view reads and calls. A reference to a whole row is not in `pg_depend`.
const VIEW_INPUTS: &str = "
    WITH rule AS MATERIALIZED (SELECT oid, ev_class, ev_action::text LIKE '%:varattno 0 %' AS whole
                               FROM pg_rewrite WHERE ev_type = '1' AND ev_class >= 16384)
    SELECT DISTINCT ev_class, refobjid, CASE WHEN whole THEN -1 ELSE greatest(refobjsubid, 0) END
    FROM rule JOIN pg_depend d ON d.classid = 'pg_rewrite'::regclass AND d.objid = rule.oid
    WHERE refclassid IN ('pg_class'::regclass, 'pg_proc'::regclass) AND refobjid <> ev_class";

impl Definitions {
    /// Reads the functions, the views' recorded inputs, and the trees of the views that call an indirect
    /// function.
    pub(super) fn read(connection: &mut Connection) -> Result<Self> {
        let mut definitions = Self::default();
        for row in &read_functions(connection)? {
            definitions.functions.push(Function { oid: row.get(0)?, name: row.get(1)?, text: row.get(2)? });
        }
        let names: Vec<_> = Self::indirect_names().map(sql::literal).collect();
        let query = format!("SELECT oid, proname FROM pg_proc WHERE proname IN ({})", names.join(", "));
        for row in &connection.query(&query)? {
            definitions.indirect.insert(row.get(0)?, row.get(1)?);
        }
        let oids: Vec<_> = definitions.indirect.keys().map(u32::to_string).collect();
        let query = format!(
            "SELECT ev_class, ev_action::text FROM pg_rewrite
             WHERE ev_type = '1' AND ev_class >= 16384 AND ev_action::text ~ ':funcid ({}) '",
            oids.join("|")
        );
        for row in &connection.query(&query)? {
            definitions.trees.push((row.get(0)?, row.get(1)?));
        }
        for row in &connection.query(VIEW_INPUTS)? {
            definitions.recorded.push(Derivation::of_column(row.get(0)?, row.get(1)?, row.get(2)?));
        }
        Ok(definitions)
    }
}

/// Printing a body in standard SQL locks the tables that it names, so it must not wait for one while it has others.
fn read_functions(connection: &mut Connection) -> Result<Vec<Row>> {
    let mut has_warned = false;
    loop {
        if let Some(rows) = query_unless_locked(connection, FUNCTIONS)? {
            return Ok(rows);
        }
        if !std::mem::replace(&mut has_warned, true) {
            tracing::warn!(
                "waiting for another session to release its exclusive lock on a table that a function reads"
            );
        }
        std::thread::sleep(LOCK_PAUSE);
    }
}
