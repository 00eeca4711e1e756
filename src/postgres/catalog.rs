//! Reads the list of a database's relations.

use super::{Connection, Row, extensions};
use crate::model::{Result, TableName};
use crate::schema::{Catalog, Inheritance, Relation, RelationKind, Storage};

/// The functions see past the snapshot, and give NULL for a table that has been dropped since. No right is lacking then.
const RELATIONS: &str = "
    SELECT c.oid, n.nspname, c.relname, c.relkind, i.inhparent, i.xmin, n.oid, c.relfilenode, c.reltoastrelid,
           c.relpersistence = 'u',
           EXISTS (SELECT FROM pg_depend d WHERE d.classid = 'pg_class'::regclass AND d.objid = c.oid AND d.deptype = 'e'),
           c.relkind IN ('r', 'm') AND c.relam = 2,
           coalesce(has_table_privilege(c.oid, 'SELECT') AND has_schema_privilege(n.oid, 'USAGE'), true),
           pg_has_role(c.relowner, 'USAGE'),
           c.relrowsecurity AND row_security_active(c.oid),
           c.relispopulated,
           CASE WHEN NOT c.relispartition THEN
               (SELECT json_agg(json_build_array(inhparent::int8, h.xmin::text::int8) ORDER BY inhseqno)
                FROM pg_inherits h WHERE h.inhrelid = c.oid) END,
           CASE WHEN c.relkind = 'r' AND c.relam <> 2 THEN
               (SELECT amname FROM pg_am WHERE oid = c.relam AND amname <> 'tde_heap'
                                           AND amhandler <> 'heap_tableam_handler'::regproc) END
    FROM pg_class c
    JOIN pg_namespace n ON n.oid = c.relnamespace
    LEFT JOIN pg_inherits i ON c.relispartition AND i.inhrelid = c.oid AND NOT i.inhdetachpending
    WHERE c.relkind IN ('r', 'p', 'm', 'v', 'f') AND c.relpersistence <> 't'
      AND n.nspname NOT IN ('pg_catalog', 'information_schema')
    ORDER BY n.nspname, c.relname";

impl Relation {
    fn from_row(row: &Row) -> Result<Self> {
        Ok(Self {
            oid: row.get(0)?,
            name: TableName { schema: row.get(1)?, table: row.get(2)? },
            kind: match row.get(3)? {
                'r' => RelationKind::Table,
                'p' => RelationKind::Partitioned,
                'm' => RelationKind::MaterializedView,
                'v' => RelationKind::View,
                _ => RelationKind::Foreign,
            },
            parent: row.optional(4)?.zip(row.optional(5)?),
            schema_oid: row.get(6)?,
            file: row.get(7)?,
            toast: row.get(8)?,
            unlogged: row.flag(9)?,
            in_extension: row.flag(10)?,
            storage: row.optional(17)?.map_or(Storage::Own, Storage::AccessMethod),
            chunk_version: None,
            heap: row.flag(11)?,
            readable: row.flag(12)?,
            owned: row.flag(13)?,
            row_security: row.flag(14)?,
            populated: row.flag(15)?,
        })
    }
}

impl Catalog {
    pub fn read(connection: &mut Connection) -> Result<Self> {
        let mut relations = Vec::new();
        let mut inheritances = Vec::new();
        for row in connection.query(RELATIONS)?.iter() {
            let relation = Relation::from_row(row)?;
            let parents: Option<Vec<(u32, u32)>> = row.json(16)?;
            let link = |(parent, version)| Inheritance { child: relation.oid, parent, version };
            inheritances.extend(parents.into_iter().flatten().map(link));
            relations.push(relation);
        }
        let mut catalog = Self::new(relations, inheritances);
        extensions::read_extensions(connection, &mut catalog).map(|()| catalog)
    }
}
