//! All that the catalog says about a streamed table, in a form that can be compared with an older reading.

use std::collections::{BTreeMap, HashMap};

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::{Attribute, Connection};
use crate::model::{Result, TableName, sql};
use crate::types::{Column, ColumnRules};

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct SourceTable {
    pub oid: u32,
    pub name: TableName,
    /// Only its inserts are taken.
    pub append: bool,
    /// A key names one row in the whole table, not one in each partition.
    pub unique: bool,
    /// No partition is excluded, so one that turns up later is new.
    pub whole: bool,
    /// The columns that the lake takes.
    pub attributes: Vec<Attribute>,
    /// Those that the server sends and the lake leaves out. Columns that only inheritance children have are among
    /// them, with negative numbers.
    pub excluded: Vec<Attribute>,
    /// The highest column number ever used, which tells of a column that was added and dropped again.
    pub last_number: i16,
    /// The relations that its changes come from, by oid: its partitions, or else the table itself and the
    /// inheritance children whose rows it has.
    pub leaves: BTreeMap<u32, Leaf>,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct Leaf {
    pub name: TableName,
    /// Its `relfilenode`, which changes when it is truncated or rewritten.
    pub file: u32,
    /// Its TOAST table, which ALTER TABLE replaces, and TRUNCATE and VACUUM FULL do not.
    pub toast: u32,
    /// What is known of how it came by its file, if it has no TOAST table to tell.
    #[serde(default, skip_serializing_if = "FileOrigin::is_unknown")]
    pub file_origin: FileOrigin,
    /// A digest of the versions of its rows in `pg_attribute`.
    pub columns_version: String,
    /// The table's column numbers in the order in which this leaf sends them.
    pub order: Vec<i16>,
    /// The versions of the catalog rows that attach it to the table.
    pub attachment: String,
    /// The partitions whose changes are sent under its name, by way of the root.
    pub heaps: Vec<u32>,
    /// It has been a logged partition of the table since it was created, so all its rows were sent.
    pub born_attached: bool,
    /// The catalog rows that put it in the publication; for wal2json, those that name it and its columns.
    pub membership: Vec<String>,
    /// The publication lists it by name, so it cannot be made unlogged.
    pub pinned: bool,
    /// The publication's row filter.
    pub filter: Option<String>,
    /// The oid of its primary key and the numbers of the key's columns, unless it is deferrable.
    pub primary_key: Option<(u32, Vec<i16>)>,
    /// The numbers of the columns that name a row; none if only the whole row does.
    pub key: Vec<i16>,
    /// What rows older than a column hold in it, by column number, where that is not NULL.
    pub missing: BTreeMap<i16, String>,
    /// For an append-only table: the version of each column's row in `pg_attribute`, by the table's column number.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub column_versions: BTreeMap<i16, u32>,
    /// The tables that it is a partition or a child of, but for the table itself. Their exclusions hold for it.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub ancestors: Vec<TableName>,
}

/// A TRUNCATE in the stream accounts for a new file only if the table was not rewritten after it, as SET LOGGED does.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum FileOrigin {
    /// It may come from a rewrite.
    #[default]
    Unknown,
    /// A TRUNCATE made it.
    Truncate,
    /// This transaction was the last to alter the table, and has not rewritten it twice.
    Transaction(u32),
}

impl FileOrigin {
    pub fn is_unknown(&self) -> bool {
        *self == Self::Unknown
    }

    /// Whether all rows in the file were sent, given that this transaction's TRUNCATE was.
    pub fn is_explained_by(self, xid: u32) -> bool {
        self == Self::Truncate || self == Self::Transaction(xid)
    }
}

impl SourceTable {
    pub fn columns(&self) -> Vec<Column> {
        self.attributes.iter().map(|attribute| attribute.column.clone()).collect()
    }

    pub fn position(&self, number: i16) -> Option<usize> {
        self.attributes.binary_search_by_key(&number, |attribute| attribute.number).ok()
    }

    pub fn attribute(&self, number: i16) -> Option<&Attribute> {
        self.position(number).map(|at| &self.attributes[at])
    }

    /// Also finds an excluded one.
    pub fn sent_attribute(&self, number: i16) -> Option<&Attribute> {
        self.attribute(number).or_else(|| self.excluded.iter().find(|attribute| attribute.number == number))
    }

    /// Its own rows are all that it has: it has neither partitions nor the rows of inheritance children.
    pub fn is_plain(&self) -> bool {
        self.leaves.len() == 1 && self.leaves.contains_key(&self.oid)
    }

    /// The tables that it is itself a child or a partition of.
    pub fn ancestors(&self) -> &[TableName] {
        self.leaves.get(&self.oid).map_or(&[], |own| &own.ancestors)
    }

    /// Whether this reading is older than a rule that excludes one of the leaf's columns.
    pub fn predates(&self, rules: &ColumnRules, leaf: u32) -> bool {
        let relatives =
            self.leaves.get(&leaf).into_iter().flat_map(|leaf| leaf.ancestors.iter().chain([&leaf.name]));
        let is_ruled = |table| self.attributes.iter().any(|one| rules.excludes(table, &one.column.name));
        relatives.chain([&self.name]).any(is_ruled)
    }

    pub fn needs_text(&self) -> bool {
        self.attributes.iter().any(|attribute| !attribute.column.pg_type.has_binary_decoder())
    }
}

/// What the catalog says about one relation's own columns and keys.
#[derive(Debug, Default, Deserialize)]
pub(super) struct Facts {
    oid: i64,
    pub identity: char,
    pub last_number: i16,
    pub columns_version: String,
    pub columns: Vec<String>,
    /// The version of the row in `pg_attribute` of each of `columns`.
    pub versions: Vec<u32>,
    pub missing: BTreeMap<String, String>,
    pub primary_key: Option<Index>,
    pub identity_index: Option<Index>,
    pub born_partition: bool,
    pub file_origin: FileOrigin,
    /// The expressions of its generated columns.
    pub generated: BTreeMap<String, Option<String>>,
    /// The version of the row that puts it in its schema.
    pub moved: u32,
    /// Changes when it or its schema is renamed.
    pub name_version: String,
    /// Each comment with its column's name, unless it is the table's. They come as `bytea` in hex, since a database
    /// in SQL_ASCII can have any bytes there, and the server would refuse to send those as text.
    pub comments: Vec<(Option<String>, String)>,
}

#[derive(Debug, Deserialize)]
pub(super) struct Index {
    pub constraint: u32,
    pub immediate: bool,
    pub columns: Vec<String>,
}

impl Facts {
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
        // TRUNCATE numbers an index's file next after the table's. A rewrite takes two oids between them, for the
        // row types of its transient table. A round trip through UNLOGGED takes more than ten commands.
        let rows = connection.query(&format!(
            "SELECT json_build_object('oid', c.oid::int8, 'identity', c.relreplident, 'last_number', c.relnatts,
                'columns_version', coalesce(a.version, ''), 'columns', coalesce(a.names, '[]'),
                'versions', coalesce(a.versions, '[]'),
                'generated', coalesce((SELECT json_object_agg(attname, pg_get_expr(adbin, adrelid)) FROM pg_attrdef
                                       JOIN pg_attribute ON attrelid = adrelid AND attnum = adnum
                                       WHERE adrelid = c.oid AND attgenerated <> ''), '{{}}'),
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
                'moved', coalesce((SELECT max(xmin::text::int8) FROM pg_depend WHERE classid = 'pg_class'::regclass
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
        rows.iter().map(|row| row.json::<Self>(0).map(|facts| (facts.oid as u32, facts))).collect()
    }

    /// The columns that name a row, if less than the whole row does.
    pub fn key(&self) -> Option<&[String]> {
        match self.identity {
            'f' => self.primary_key.as_ref().filter(|key| key.immediate).map(|key| &key.columns[..]),
            _ => self.identity().ok(),
        }
    }

    /// The columns by which the server names a row that it updates or deletes, or why there are none.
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
