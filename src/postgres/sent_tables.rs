//! Works out what someone else's publication sends. `pg_publication_tables` says the same, but locks every table in it.

use serde::Deserialize;

use super::{Connection, Publication};
use crate::model::{Result, sql};
use crate::schema::{Catalog, Relation, RelationKind};

/// The columns and rows that a publication sends of one table.
#[derive(Debug, Default, Deserialize)]
pub struct SentTable {
    pub columns: Option<Vec<String>>,
    /// Whether `columns` comes from a list in the publication.
    pub listed: bool,
    /// Empty until it has been printed, which is done only for selected tables.
    pub filter: Option<String>,
    /// The columns that the row filter reads.
    pub filter_columns: Vec<String>,
}

impl Publication {
    /// Fills `sent`. To be called in the transaction that has read `catalog`.
    pub(super) fn read_sent_tables(&mut self, connection: &mut Connection, catalog: &Catalog) -> Result<()> {
        let senders = catalog.relations().iter().filter(|relation| self.sends_as(catalog, relation));
        self.sent = senders.map(|sender| (sender.oid, SentTable::default())).collect();
        let version = connection.server_version();
        if version < 150_000 {
            return Ok(());
        }
        let is_sent_generated =
            if version >= 180_000 { "attgenerated = 's' AND pubgencols = 's'" } else { "false" };
        let rows = connection.query(&format!(
            "SELECT sender, json_build_object('listed', prattrs IS NOT NULL, 'filter', CASE WHEN prqual IS NOT NULL THEN '' END,
                'columns', ARRAY(SELECT attname FROM pg_attribute WHERE attrelid = sender AND attnum > 0 AND NOT attisdropped
                                 AND coalesce(attnum = ANY (prattrs::int2[]), attgenerated = '' OR {is_sent_generated}) ORDER BY attnum),
                'filter_columns', ARRAY(SELECT attname FROM regexp_matches(prqual::text, ':varattno ([0-9]+)', 'g') AS m
                                        JOIN pg_attribute ON attrelid = sender AND attnum = m[1]::int))
             FROM unnest({}) AS sender JOIN pg_publication p ON p.oid = {}
             LEFT JOIN pg_publication_rel ON prpubid = p.oid AND prrelid = sender",
            sql::oids(self.sent.keys().copied()),
            self.oid
        ))?;
        for row in &rows {
            let oid = row.get(0)?;
            let mut sent: SentTable = row.json(1)?;
            // A table whose schema is published too is sent whole.
            sent.filter
                .take_if(|_| catalog.get(oid).is_some_and(|table| self.covers_schema(table.schema_oid)));
            self.sent.insert(oid, sent);
        }
        Ok(())
    }

    /// Whether changes are sent under this relation's name.
    fn sends_as(&self, catalog: &Catalog, relation: &Relation) -> bool {
        let covers = |table: &Relation| {
            self.lists(table.oid)
                || (table.is_table() && !table.unlogged && self.covers_schema(table.schema_oid))
        };
        let is_above_covered = || catalog.lineage(relation).skip(1).any(covers);
        if self.via_root {
            covers(relation) && !is_above_covered()
        } else {
            relation.kind != RelationKind::Partitioned
                && (covers(relation) || (!self.all_tables && is_above_covered()))
        }
    }
}
