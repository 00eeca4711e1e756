//! Reads the columns of tables.

use std::collections::HashMap;

use super::{Connection, resolve_types};
use crate::model::{Result, sql};
use crate::schema::{Attribute, TypeUse};
use crate::types::Column;

/// Reads the columns that have not been dropped, in order, by their table's oid. The expressions of generated columns
/// are left empty, since printing them would wait for locks.
pub fn read_attributes(
    connection: &mut Connection,
    tables: impl IntoIterator<Item = u32>,
) -> Result<HashMap<u32, Vec<Attribute>>> {
    let rows = connection.query(&format!(
        "SELECT a.attrelid, a.attnum, a.attname, a.atttypid, a.atttypmod, a.attndims,
                CASE WHEN a.attgenerated <> '' THEN
                    (SELECT json_build_object('stored', a.attgenerated = 's',
                        'expression', '',
                        'inputs', ARRAY(
                            SELECT json_build_array(attnum, nullif(attcollation, 0)::regcollation::text) FROM pg_attribute
                            WHERE attrelid = a.attrelid AND attnum > 0 AND d.adbin::text LIKE '%:varattno ' || attnum || ' %'
                            ORDER BY attnum))
                     FROM pg_attrdef d WHERE d.adrelid = a.attrelid AND d.adnum = a.attnum) END
         FROM pg_attribute a WHERE a.attrelid = ANY ({}) AND a.attnum > 0 AND NOT a.attisdropped
         ORDER BY a.attrelid, a.attnum",
        sql::oids(tables)
    ))?;
    let uses =
        rows.iter().map(|row| Ok(TypeUse { oid: row.get(3)?, typmod: row.get(4)?, dimensions: row.get(5)? }));
    let types = resolve_types(connection, &uses.collect::<Result<Vec<_>>>()?)?;
    let mut attributes: HashMap<u32, Vec<Attribute>> = HashMap::new();
    for (row, (type_name, pg_type)) in rows.iter().zip(types) {
        attributes.entry(row.get(0)?).or_default().push(Attribute {
            number: row.get(1)?,
            column: Column { name: row.get(2)?, type_name, pg_type },
            type_oid: row.get(3)?,
            typmod: row.get(4)?,
            generated: row.json(6)?,
        });
    }
    Ok(attributes)
}
