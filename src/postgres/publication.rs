//! Reads publications, and creates and marks our own.

use std::collections::HashMap;

use serde::Deserialize;

use super::Connection;
use crate::model::{Context, Result, TableName, sql};
use crate::schema::{Catalog, Finding, Keyless, Relation, SlotName, Subscription, own_publication_names};

/// Starts the comment of a publication that we keep for a lake. The lake's id follows.
const LAKE_MARK: &str = "Kept by pg_arrow for the lake ";
/// The same for a slot that is read with no lake. The slot's memory follows.
const CHANGES_MARK: &str = "Kept by pg_arrow for changes: ";

/// Whom one of our publications is kept for.
#[derive(Clone, Copy, PartialEq)]
pub enum PublicationOwner<'a> {
    /// A lake, with its id.
    Lake(&'a str),
    /// `changes --slot`, with what it remembers from run to run.
    Changes(&'a str),
}

/// A publication, as the catalog describes it.
#[derive(Debug, Deserialize)]
pub struct Publication {
    pub oid: u32,
    pub name: String,
    /// The version of its catalog row, which changes with its options.
    version: String,
    comment: Option<String>,
    all_tables: bool,
    /// Which of insert, update, delete and truncate it leaves out.
    pub omits: Vec<String>,
    /// For each table that it lists, the oid of the row in `pg_publication_rel`.
    tables: HashMap<u32, i64>,
    /// For each schema that it lists, the oid of the row in `pg_publication_namespace`.
    schemas: HashMap<u32, i64>,
    /// What the server says that it sends. Read only for someone else's publication.
    pub sent: HashMap<u32, SentTable>,
}

/// The columns and rows that a publication sends of one table.
#[derive(Debug, Default, Deserialize)]
pub struct SentTable {
    pub columns: Option<Vec<String>>,
    /// Whether `columns` comes from a list in the publication.
    pub listed: bool,
    pub filter: Option<String>,
    /// The columns that the row filter reads.
    pub filter_columns: Vec<String>,
}

impl Publication {
    /// Reads a publication, if it exists. `sent` is filled only for a `foreign` one, which is someone else's.
    pub fn read(connection: &mut Connection, name: &str, foreign: bool) -> Result<Option<Self>> {
        let has_filters = connection.server_version() >= 150_000;
        let schemas = match has_filters {
            true => {
                "(SELECT json_object_agg(pnnspid, oid::int8) FROM pg_publication_namespace WHERE pnpubid = p.oid)"
            }
            false => "NULL",
        };
        let shape = match has_filters {
            true => "'columns', t.attnames, 'listed', r.prattrs IS NOT NULL, 'filter', t.rowfilter, 'filter_columns',
                     ARRAY(SELECT a.attname FROM regexp_matches(r.prqual::text, ':varattno ([0-9]+)', 'g') AS m
                           JOIN pg_attribute a ON a.attrelid = c.oid AND a.attnum = m[1]::int)",
            false => "'listed', false, 'filter_columns', '{}'::text[]",
        };
        let rows = connection.query(&format!(
            "SELECT json_build_object('oid', p.oid::int8, 'name', pubname, 'version', p.xmin::text, 'all_tables', puballtables,
                'comment', obj_description(p.oid, 'pg_publication'),
                'omits', array_remove(ARRAY[CASE WHEN NOT pubinsert THEN 'insert' END, CASE WHEN NOT pubupdate THEN 'update' END,
                                            CASE WHEN NOT pubdelete THEN 'delete' END, CASE WHEN NOT pubtruncate THEN 'truncate' END], NULL),
                'tables', coalesce((SELECT json_object_agg(prrelid, oid::int8) FROM pg_publication_rel WHERE prpubid = p.oid), '{{}}'),
                'schemas', coalesce({schemas}, '{{}}'::json),
                'sent', coalesce((SELECT json_object_agg(c.oid, json_build_object({shape}))
                                  FROM pg_publication_tables t
                                  JOIN pg_namespace n ON n.nspname = t.schemaname
                                  JOIN pg_class c ON c.relnamespace = n.oid AND c.relname = t.tablename
                                  LEFT JOIN pg_publication_rel r ON r.prpubid = p.oid AND r.prrelid = c.oid
                                  WHERE {foreign} AND t.pubname = p.pubname), '{{}}'))
             FROM pg_publication p WHERE pubname = {}",
            sql::literal(name)
        ))?;
        rows.first().map(|row| row.json(0)).transpose()
    }

    /// Whom we keep the publication for; `None` if it is not ours.
    pub fn owner(&self) -> Option<PublicationOwner<'_>> {
        let comment = self.comment.as_deref()?;
        comment
            .strip_prefix(LAKE_MARK)
            .map(|rest| PublicationOwner::Lake(rest.lines().next().unwrap_or_default()))
            .or_else(|| comment.strip_prefix(CHANGES_MARK).map(PublicationOwner::Changes))
    }

    /// The lake's signature, which follows its id in the comment, on a line of its own.
    pub fn signature(&self) -> Option<&str> {
        Some(self.comment.as_deref()?.strip_prefix(LAKE_MARK)?.split_once('\n')?.1)
    }

    /// Why a subscription cannot be served, if this publication leaves out a kind of change that it needs.
    pub fn omission(&self, subscription: &Subscription) -> Option<Finding> {
        let inserts_suffice = subscription.keyless(None) == Keyless::Append
            && !self.omits.iter().any(|action| action == "insert");
        if self.omits.is_empty() || inserts_suffice {
            return None;
        }
        let problem = format!("it does not publish {}", self.omits.join(" or "));
        let advice = "Pass --keyless append to take inserts only, or have its owner run:";
        let statement = format!(
            "ALTER PUBLICATION {} SET (publish = 'insert, update, delete, truncate');",
            sql::identifier(&self.name)
        );
        Some(Finding::new(format!("the publication {}", self.name), problem, advice).with_sql(statement))
    }

    pub fn lists(&self, oid: u32) -> bool {
        self.tables.contains_key(&oid)
    }

    pub fn listed(&self) -> impl Iterator<Item = u32> {
        self.tables.keys().copied()
    }

    /// The catalog rows that put a table in the publication. While one of them stays, the table has not left.
    /// `schema_row_version` gives the version of the row that puts a relation in its schema.
    pub(super) fn membership(
        &self,
        catalog: &Catalog,
        leaf: &Relation,
        schema_row_version: impl Fn(u32) -> u32,
    ) -> Vec<String> {
        let rows = catalog.lineage(leaf).flat_map(|up| {
            let by_schema =
                self.schemas.get(&up.schema_oid).map(|row| format!("{row}.{}", schema_row_version(up.oid)));
            self.tables.get(&up.oid).map(i64::to_string).into_iter().chain(by_schema)
        });
        rows.chain(self.all_tables.then(|| "all".into()))
            .map(|row| format!("{}/{row}", self.version))
            .collect()
    }
}

/// The name of an empty publication whose comment is the memory of a slot that has no other publication of
/// ours.
pub fn memory_publication_name(slot: &SlotName) -> String {
    format!("{slot}_memory")
}

/// Creates our two publications. Both must exist before the slot, even if one stays empty, since a slot
/// cannot use a publication that is younger than its changes.
pub fn create_own_publications(
    connection: &mut Connection,
    slot: &SlotName,
    keeper: PublicationOwner<'_>,
) -> Result<()> {
    let generated =
        if connection.server_version() >= 180_000 { ", publish_generated_columns = stored" } else { "" };
    let create = |(name, publish): (&String, &str)| {
        let quoted = sql::identifier(name);
        format!(
            "CREATE PUBLICATION {quoted} WITH (publish = '{publish}'{generated}); {}",
            mark_statement(name, keeper)
        )
    };
    let statements: String = own_publication_names(slot)
        .iter()
        .zip(["insert, update, delete, truncate", "insert"])
        .map(create)
        .collect();
    connection.execute(&statements).context(|| format!("cannot create the publication {slot}"))
}

/// The statement that marks a publication as ours.
pub fn mark_statement(name: &str, keeper: PublicationOwner<'_>) -> String {
    let mark = match keeper {
        PublicationOwner::Lake(id) => format!("{LAKE_MARK}{id}"),
        PublicationOwner::Changes(memory) => format!("{CHANGES_MARK}{memory}"),
    };
    format!("COMMENT ON PUBLICATION {} IS {};", sql::identifier(name), sql::literal(&mark))
}

pub fn drop_statement(name: &str) -> String {
    format!("DROP PUBLICATION {};", sql::identifier(name))
}

/// Runs DDL with a short lock timeout, since the application's statements would queue behind it.
pub fn run_with_lock_timeout(connection: &mut Connection, statements: &str) -> Result<()> {
    // No write queues behind ALTER PUBLICATION, which must outwait deadlock_timeout to make autovacuum yield.
    let timeout = if statements.starts_with("ALTER PUBLICATION") { "2s" } else { "900ms" };
    connection.execute(&format!("SET LOCAL lock_timeout = '{timeout}'; {statements}"))
}

/// The statement that adds one or more tables to a publication, or drops them from it, as `verb` says.
pub(super) fn alter_statement<'a>(
    publication: &str,
    verb: &str,
    tables: impl IntoIterator<Item = &'a TableName>,
) -> String {
    let tables: Vec<String> = tables.into_iter().map(|table| format!("ONLY {}", table.sql())).collect();
    format!("ALTER PUBLICATION {} {verb} TABLE {};", sql::identifier(publication), tables.join(", "))
}
