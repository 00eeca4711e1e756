//! Reads what the catalog says about each relation's own columns and keys.

use std::collections::{BTreeMap, HashMap};

use serde::Deserialize;

use super::Connection;
use crate::model::{Result, sql};
use crate::schema::FileOrigin;

/// The tree of a row of `pg_attrdef`, less how it was spelled, followed by the names of the columns that it reads.
/// `pg_get_expr` would wait for a lock on the table.
const EXPRESSION_TREE: &str = "
    regexp_replace(adbin::text, ' :(location|list_start|list_end|varattno|varattnosyn|[a-z_]*format) -?[0-9]+', '', 'g') || ARRAY(
        SELECT input.attname FROM regexp_matches(adbin::text, ':varattno ([0-9]+)', 'g') WITH ORDINALITY AS used (number, place)
        JOIN pg_attribute input ON input.attrelid = adrelid AND input.attnum = number[1]::int ORDER BY place)::text";

/// What the catalog says about one relation's own columns and keys.
#[derive(Debug, Default, Deserialize)]
pub(super) struct RelationDetails {
    oid: i64,
    /// Its `relreplident`.
    pub identity: char,
    pub last_number: i16,
    pub columns_version: String,
    pub columns: Vec<String>,
    /// The version of the row in `pg_attribute` of each of `columns`.
    pub versions: Vec<u32>,
    /// The value that rows older than a column have in it, by the column's name.
    pub missing: BTreeMap<String, String>,
    pub primary_key: Option<Index>,
    pub identity_index: Option<Index>,
    /// It was created as a partition, not attached later.
    pub born_partition: bool,
    pub file_origin: FileOrigin,
    /// For each generated column, a text that is equal for equal expressions, whatever numbers their inputs have.
    pub generated: BTreeMap<String, String>,
    /// If this role may not read the whole relation, the columns that it may, system columns among them.
    pub granted_columns: Vec<String>,
    /// The version of the row that puts it in its schema.
    pub schema_row_version: u32,
    /// Changes when it or its schema is renamed.
    pub name_version: String,
    /// Each comment with its column's name, unless it is the table's. They come as `bytea` in hex, since a
    /// database in SQL_ASCII can have any bytes there, and the server would refuse to send those as text.
    pub comments: Vec<(Option<String>, String)>,
}

/// A primary key, or the index of a replica identity.
#[derive(Debug, Deserialize)]
pub(super) struct Index {
    /// The oid of the table's primary key constraint, or 0.
    pub constraint: u32,
    /// It is not deferrable.
    pub immediate: bool,
    pub columns: Vec<String>,
}

impl RelationDetails {
    pub fn read(
        connection: &mut Connection,
        oids: impl IntoIterator<Item = u32>,
    ) -> Result<HashMap<u32, Self>> {
        let index = |which: &str| {
            format!(
                "(SELECT json_build_object('immediate', i.indimmediate,
                    'constraint', coalesce((SELECT min(oid)::int8 FROM pg_constraint WHERE conrelid = c.oid AND contype = 'p'), 0),
                    'columns', ARRAY(SELECT attname FROM pg_attribute WHERE attrelid = c.oid
                                     AND attnum = ANY ((i.indkey::int2[])[0:i.indnkeyatts - 1]) ORDER BY attname))
                  FROM pg_index i WHERE i.indrelid = c.oid AND i.{which} AND i.indisvalid LIMIT 1)"
            )
        };
        // ATTACH PARTITION updates every column's row, so one that is as old as the system columns' proves
        // that the table was created as a partition.
        //
        // TRUNCATE numbers an index's file next after the table's. A rewrite takes two oids between them, for
        // the row types of its transient table. A round trip through UNLOGGED takes more than ten commands.
        let rows = connection.query(&format!(
            "SELECT json_build_object('oid', c.oid::int8, 'identity', c.relreplident, 'last_number', c.relnatts,
                'columns_version', coalesce(a.version, ''), 'columns', coalesce(a.names, '[]'),
                'versions', coalesce(a.versions, '[]'),
                'generated', coalesce((SELECT json_object_agg(attname, {EXPRESSION_TREE}) FROM pg_attrdef
                                       JOIN pg_attribute ON attrelid = adrelid AND attnum = adnum
                                       WHERE adrelid = c.oid AND attgenerated <> ''), '{{}}'),
                'granted_columns', ARRAY(
                    SELECT attname FROM pg_attribute WHERE attrelid = c.oid AND NOT attisdropped
                    AND has_table_privilege(c.oid, 'SELECT') IS NOT TRUE AND has_schema_privilege(c.relnamespace, 'USAGE')
                    AND has_column_privilege(c.oid, attnum, 'SELECT') IS NOT FALSE),
                'missing', coalesce(a.missing, '{{}}'), 'born_partition', c.relispartition AND coalesce(a.born, false),
                'primary_key', {}, 'identity_index', {},
                'file_origin', CASE WHEN c.reltoastrelid <> 0 OR c.relfilenode IN (0, c.oid) THEN '\"unknown\"'
                    WHEN EXISTS (SELECT FROM pg_index JOIN pg_class i ON i.oid = indexrelid WHERE indrelid = c.oid
                                 AND i.relfilenode::int8 - c.relfilenode::int8 IN (1, 2)) THEN '\"truncate\"'
                    WHEN c.cmin::text::int8 <= 10 THEN json_build_object('transaction', c.xmin::text::int8)
                    ELSE '\"unknown\"' END,
                'name_version', concat((SELECT xmin FROM pg_type WHERE oid = c.reltype), '.',
                                       (SELECT xmin FROM pg_namespace WHERE oid = c.relnamespace)),
                'comments', ARRAY(
                    SELECT json_build_array(attname, chr(92) || 'x' || encode(convert_to(description,
                               CASE getdatabaseencoding() WHEN 'SQL_ASCII' THEN 'SQL_ASCII' ELSE 'UTF8' END), 'hex'))
                    FROM pg_description LEFT JOIN pg_attribute ON objsubid > 0 AND attrelid = objoid AND attnum = objsubid
                    WHERE objoid = c.oid AND classoid = 'pg_class'::regclass AND objsubid >= 0),
                'schema_row_version', coalesce((SELECT max(xmin::text::int8) FROM pg_depend WHERE classid = 'pg_class'::regclass
                                   AND objid = c.oid AND refclassid = 'pg_namespace'::regclass), 0))
             FROM pg_class c LEFT JOIN pg_attribute s ON s.attrelid = c.oid AND s.attnum = -1,
             LATERAL (SELECT left(encode(sha256(string_agg(xmin::text, ',' ORDER BY attnum)::bytea), 'hex'), 24) AS version,
                             json_agg(attname ORDER BY attnum) FILTER (WHERE NOT attisdropped) AS names,
                             json_agg(xmin::text::int8 ORDER BY attnum) FILTER (WHERE NOT attisdropped) AS versions,
                             json_object_agg(attname, array_to_string(attmissingval, ''))
                                 FILTER (WHERE atthasmissing AND NOT attisdropped) AS missing,
                             bool_or(xmin = s.xmin AND cmin = s.cmin AND NOT attisdropped) AS born
                      FROM pg_attribute WHERE attrelid = c.oid AND attnum > 0) AS a
             WHERE c.oid = ANY ({})",
            index("indisprimary"),
            index("indisreplident"),
            sql::oids(oids),
        ))?;
        rows.iter().map(|row| row.json::<Self>(0).map(|details| (details.oid as u32, details))).collect()
    }

    /// The columns that identify a row, unless only the whole row does.
    pub fn key(&self) -> Option<&[String]> {
        match self.identity {
            'f' => self.primary_key.as_ref().filter(|key| key.immediate).map(|key| &key.columns[..]),
            _ => self.identity().ok(),
        }
    }

    /// The columns by which the server identifies a row that it updates or deletes, or why there are none.
    pub fn identity(&self) -> Result<&[String], &'static str> {
        match (self.identity, &self.primary_key, &self.identity_index) {
            ('f', ..) => Ok(&self.columns),
            ('d', Some(key), _) | ('i', _, Some(key)) if key.immediate => Ok(&key.columns),
            ('d', Some(_), _) => Err("has a deferrable primary key, which cannot be a replica identity"),
            ('d', None, _) => Err("has no primary key"),
            ('i', ..) => Err("has lost the index that was its replica identity"),
            _ => Err("has REPLICA IDENTITY NOTHING"),
        }
    }
}
