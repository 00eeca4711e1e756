//! Reads publications, and creates and marks our own.

use std::collections::HashMap;

use serde::Deserialize;

use super::Connection;
use super::publish::run_ddl;
pub(super) use super::sent_tables::SentTable;
use crate::model::{Context, Result, sql};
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
    pub(super) all_tables: bool,
    /// `publish_via_partition_root`.
    pub(super) via_root: bool,
    /// Which of insert, update, delete and truncate it leaves out.
    pub omits: Vec<String>,
    /// For each table that it lists, the oid of the row in `pg_publication_rel`.
    tables: HashMap<u32, i64>,
    /// For each schema that it lists, the oid of the row in `pg_publication_namespace`.
    schemas: HashMap<u32, i64>,
    /// By the oid under which their changes come, the tables that it sends. Read only for someone else's
    /// publication, as part of a catalog snapshot.
    #[serde(skip)]
    pub sent: HashMap<u32, SentTable>,
}

impl Publication {
    /// Reads a publication, if it exists.
    pub fn read(connection: &mut Connection, name: &str) -> Result<Option<Self>> {
        let schemas = match connection.server_version() >= 150_000 {
            true => {
                "(SELECT json_object_agg(pnnspid, oid::int8) FROM pg_publication_namespace WHERE pnpubid = p.oid)"
            }
            false => "NULL",
        };
        let rows = connection.query(&format!(
            "SELECT json_build_object('oid', p.oid::int8, 'name', pubname, 'version', p.xmin::text, 'all_tables', puballtables,
                'comment', obj_description(p.oid, 'pg_publication'),
                'omits', array_remove(ARRAY[CASE WHEN NOT pubinsert THEN 'insert' END, CASE WHEN NOT pubupdate THEN 'update' END,
                                            CASE WHEN NOT pubdelete THEN 'delete' END, CASE WHEN NOT pubtruncate THEN 'truncate' END], NULL),
                'tables', coalesce((SELECT json_object_agg(prrelid, oid::int8) FROM pg_publication_rel WHERE prpubid = p.oid), '{{}}'),
                'schemas', coalesce({schemas}, '{{}}'::json), 'via_root', pubviaroot)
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
        let inserts_suffice =
            matches!(subscription.stated_keyless(None), Some(Keyless::Append | Keyless::Compare))
                && !self.omits.iter().any(|action| action == "insert");
        if self.omits.is_empty() || inserts_suffice {
            return None;
        }
        let problem = format!("it does not publish {}", self.omits.join(" or "));
        let advice = "Pass --keyless compare to find the rest by comparison, or --keyless append to take inserts only, or have its owner run:";
        let statement = format!(
            "ALTER PUBLICATION {} SET (publish = 'insert, update, delete, truncate');",
            sql::identifier(&self.name)
        );
        Some(Finding::new(format!("the publication {}", self.name), problem, advice).with_sql(statement))
    }

    pub fn lists(&self, oid: u32) -> bool {
        self.tables.contains_key(&oid)
    }

    /// Whether it takes every logged table of the schema, without listing them.
    pub fn covers_schema(&self, schema_oid: u32) -> bool {
        self.all_tables || self.schemas.contains_key(&schema_oid)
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
    // Neither needs a replica identity. A lake passes over the truncations of an append-only table.
    let second = if matches!(keeper, PublicationOwner::Lake(_)) { "insert, truncate" } else { "insert" };
    let statements: String = own_publication_names(slot)
        .iter()
        .zip(["insert, update, delete, truncate", second])
        .map(create)
        .collect();
    run_ddl(connection, &statements).context(|| format!("cannot create the publication {slot}"))
}

/// The statement that marks a publication as ours.
pub fn mark_statement(name: &str, keeper: PublicationOwner<'_>) -> String {
    let mark = match keeper {
        PublicationOwner::Lake(id) => format!("{LAKE_MARK}{id}"),
        PublicationOwner::Changes(memory) => format!("{CHANGES_MARK}{memory}"),
    };
    format!("COMMENT ON PUBLICATION {} IS {};", sql::identifier(name), sql::literal(&mark))
}
