//! Has the server print the expressions of generated columns and row filters.
//!
//! That is the one part of reading the catalog that locks tables, each for a moment. An expression that cannot be
//! printed stays empty, which is valid in no statement, until it is recalled from an earlier reading.

use std::collections::{BTreeSet, HashMap};

use super::{CatalogSnapshot, Connection, Publication, Row};
use crate::model::{Result, TableName, Transient, sql};
use crate::schema::{Attribute, Catalog, Leaf, SourceTable};

/// What to do about a table that another session has locked exclusively.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum IfLocked {
    Wait,
    PassOver,
}

/// Where the expressions go.
pub(super) struct Expressions<'a> {
    pub attributes: [&'a mut HashMap<u32, Vec<Attribute>>; 2],
    /// Someone else's publication, and the selected relations whose filters it may have.
    pub publication: Option<(&'a mut Publication, &'a BTreeSet<u32>)>,
}

impl Expressions<'_> {
    /// To be called in the transaction that has read `catalog`.
    pub fn print(
        mut self,
        connection: &mut Connection,
        catalog: &Catalog,
        if_locked: IfLocked,
    ) -> Result<()> {
        let mut texts: HashMap<(u32, i16), &mut String> = HashMap::new();
        for (&oid, attributes) in self.attributes.iter_mut().flat_map(|tables| tables.iter_mut()) {
            for Attribute { number, generated, .. } in attributes {
                texts.extend(generated.as_mut().map(|generated| ((oid, *number), &mut generated.expression)));
            }
        }
        let publication_oid = self.publication.as_ref().map_or(0, |(publication, _)| publication.oid);
        if let Some((publication, selected)) = self.publication {
            for (&oid, sent) in publication.sent.iter_mut().filter(|(oid, _)| selected.contains(oid)) {
                texts.extend(sent.filter.as_mut().map(|filter| ((oid, 0), filter)));
            }
        }
        let tables = texts.keys().map(|(oid, _)| *oid).collect();
        for row in read_texts(connection, catalog, publication_oid, tables, if_locked)? {
            if let Some(text) = texts.get_mut(&(row.get(0)?, row.get(1)?)) {
                // A table that has just been dropped has none.
                **text = row.optional(2)?.unwrap_or_default();
            }
        }
        Ok(())
    }
}

/// Each row has a table, a column's number or 0 for the row filter, and the text.
fn read_texts(
    connection: &mut Connection,
    catalog: &Catalog,
    publication: u32,
    mut tables: BTreeSet<u32>,
    if_locked: IfLocked,
) -> Result<Vec<Row>> {
    while !tables.is_empty() {
        let oids = sql::oids(tables.iter().copied());
        let mut query = format!(
            "SELECT adrelid, adnum, pg_get_expr(adbin, adrelid) FROM pg_attrdef
             JOIN pg_attribute ON attrelid = adrelid AND attnum = adnum WHERE attgenerated <> '' AND adrelid = ANY ({oids})"
        );
        if connection.server_version() >= 150_000 {
            query += &format!(
                " UNION ALL SELECT prrelid, 0, pg_get_expr(prqual, prrelid) FROM pg_publication_rel
                  WHERE prpubid = {publication} AND prrelid = ANY ({oids})"
            );
        }
        if let Some(rows) = query_unless_locked(connection, &query)? {
            return Ok(rows);
        }
        for row in connection.query(&format!(
            "SELECT DISTINCT relation FROM pg_locks WHERE relation = ANY ({oids}) AND mode = 'AccessExclusiveLock'
             AND database = (SELECT oid FROM pg_database WHERE datname = current_database())"
        ))? {
            let oid = row.get(0)?;
            if let Some(table) = catalog.get(oid).filter(|_| if_locked == IfLocked::Wait) {
                tracing::warn!("waiting for another session to release its exclusive lock on {}", table.name);
                // The server lets go of each table before it asks for the next.
                return connection.query(&query);
            }
            tables.remove(&oid);
        }
    }
    Ok(Vec::new())
}

/// Runs a query in the open transaction, and releases its locks. `None` if it would have to wait for one.
pub(super) fn query_unless_locked(connection: &mut Connection, query: &str) -> Result<Option<Vec<Row>>> {
    let release = "ROLLBACK TO locking; RELEASE locking";
    match connection
        .query(&format!("SAVEPOINT locking; SET LOCAL lock_timeout = '100ms'; {query}; {release}"))
    {
        Err(error) if error.transient() == Some(Transient::Blocked) => {
            connection.execute(release).map(|()| None)
        }
        rows => rows.map(Some),
    }
}

impl CatalogSnapshot {
    /// Whether the table's reading lacks an expression. It must then not be copied.
    pub fn is_locked(&self, name: &TableName) -> bool {
        self.candidate(name).is_some_and(|candidate| lacks_expression(&candidate.source))
    }

    /// Takes the expressions of locked tables from `earlier` readings, as far as those cannot have changed.
    pub fn recall_expressions<'a>(&mut self, earlier: impl IntoIterator<Item = &'a SourceTable>) {
        let sources = self.candidates.iter_mut().map(|candidate| &mut candidate.source);
        let mut locked: HashMap<u32, &mut SourceTable> =
            sources.filter(|source| lacks_expression(source)).map(|source| (source.oid, source)).collect();
        for old in earlier {
            if let Some(new) = locked.get_mut(&old.oid) {
                recall(old, new);
            }
        }
    }
}

fn lacks_expression(source: &SourceTable) -> bool {
    let mut generated =
        source.attributes.iter().chain(&source.excluded).flat_map(|attribute| &attribute.generated);
    generated.any(|generated| generated.expression.is_empty())
        || source.leaves.values().any(|leaf| leaf.filter.as_deref() == Some(""))
}

fn recall(old: &SourceTable, new: &mut SourceTable) {
    let keeps_name =
        |was: &Attribute| new.sent_attribute(was.number).is_none_or(|now| now.column.name == was.column.name);
    if !old.attributes.iter().chain(&old.excluded).all(keeps_name) {
        return;
    }
    // Another expression gives its column a new version, and a stored column's also rewrites the table.
    let kept: Vec<(&Leaf, &Leaf)> =
        old.leaves.iter().filter_map(|(oid, was)| Some((was, new.leaves.get(oid)?))).collect();
    let has_same_columns = kept.iter().all(|(was, now)| was.columns_version == now.columns_version);
    let has_same_files = kept.iter().all(|(was, now)| was.file != 0 && was.file == now.file);
    for Attribute { number, generated, .. } in new.attributes.iter_mut().chain(&mut new.excluded) {
        let was = old.sent_attribute(*number).and_then(|was| was.generated.as_ref());
        if let Some((was, now)) = was.zip(generated.as_mut())
            && now.expression.is_empty()
            && (has_same_columns || (now.stored && has_same_files))
        {
            now.expression.clone_from(&was.expression);
        }
    }
    // Another filter is another row in the publication.
    for (oid, now) in new.leaves.iter_mut().filter(|(_, now)| now.filter.as_deref() == Some("")) {
        if let Some(was) = old.leaves.get(oid).filter(|was| was.membership == now.membership) {
            now.filter.clone_from(&was.filter);
        }
    }
}
