//! Finds rows in the source's table, to read the generated values that it has stored for them.

use std::collections::BTreeMap;

use super::functions::CalledFunctions;
use super::{GeneratedColumn, PLACE, XID};
use crate::model::{Result, sql};
use crate::postgres::Connection;
use crate::schema::{Attribute, Evaluation, SourceTable};
use crate::types::PgType;

/// The name of a column that says whether a stored row is younger than the last change of the functions.
pub(super) const IS_RECENT: &str = "\"pg_arrow recent\"";

/// The name of a column that says whether a stored row is the very version that was given. Another version with the
/// same inputs may have been written by another session.
pub(super) const IS_SAME_VERSION: &str = "\"pg_arrow same version\"";

/// Where the source keeps the values, and how a row is found there.
pub(super) struct StoredValues<'a> {
    source: &'a SourceTable,
    wanted: &'a [GeneratedColumn<'a>],
    /// The leaf's present name, quoted.
    table: String,
    /// The present names of its columns, quoted, by number.
    names: BTreeMap<i16, String>,
    /// The last transaction to change what the columns' functions compute.
    changed_by: Option<u32>,
    /// See [`CalledFunctions::reads_session`].
    pub reads_session: bool,
    key: Vec<i16>,
    /// The columns that must be equal for a stored row to be the same version.
    compared: Vec<i16>,
}

impl<'a> StoredValues<'a> {
    /// `None` if computing the values can be trusted, or if the source has lost the table or one of its
    /// columns.
    pub fn find(
        connection: &mut Connection,
        evaluation: &Evaluation<'a>,
        wanted: &'a [GeneratedColumn<'a>],
    ) -> Result<Option<Self>> {
        let source = evaluation.source;
        let called = CalledFunctions::read(connection, [(source, evaluation.columns.to_vec())])?;
        let Some(functions) = called.get(&source.oid) else { return Ok(None) };
        let rows = connection.query(&format!(
            "SELECT oid::regclass, (SELECT json_object_agg(attnum, quote_ident(attname)) FROM pg_attribute
                                    WHERE attrelid = {} AND attnum > 0 AND NOT attisdropped)
             FROM pg_class WHERE oid = {}",
            source.oid, evaluation.leaf
        ))?;
        let Some(row) = rows.first() else { return Ok(None) };
        let names: BTreeMap<i16, String> = row.json(1)?;

        let leaf = source.leaves.get(&evaluation.leaf);
        let mut key = leaf.map(|leaf| leaf.key.clone()).unwrap_or_default();
        key.retain(|&number| source.attribute(number).is_some_and(|key| key.generated.is_none()));
        let is_input = |attribute: &Attribute| {
            let mut inputs = wanted.iter().flat_map(|column| &column.generated.inputs);
            inputs.any(|(input, _)| *input == attribute.number)
        };
        let is_compared =
            |attribute: &&Attribute| is_input(attribute) || (key.is_empty() && prints_as_stored(attribute));
        let compared: Vec<i16> =
            source.attributes.iter().filter(is_compared).map(|attribute| attribute.number).collect();

        let mut needed = wanted.iter().map(|column| &column.attribute.number).chain(&key).chain(&compared);
        if !needed.all(|number| names.contains_key(number)) {
            return Ok(None);
        }
        let changed_by = functions.last_changed_by(leaf.and_then(|leaf| leaf.function_settings.as_deref()));
        Ok(Some(Self {
            source,
            wanted,
            table: row.get(0)?,
            names,
            changed_by,
            reads_session: functions.reads_session,
            key,
            compared,
        }))
    }

    /// Whether a lookup must read the whole table, for want of a key.
    pub fn scans_table(&self) -> bool {
        self.key.is_empty()
    }

    /// The numbers of the columns by which a row is found.
    pub fn identifying_columns(&self) -> impl Iterator<Item = i16> {
        self.key.iter().chain(&self.compared).copied()
    }

    /// Whether the functions have changed in or after this transaction. Transaction ids wrap around.
    pub fn have_functions_changed_since(&self, xid: i64) -> bool {
        self.changed_by.is_some_and(|changed_by| changed_by.wrapping_sub(xid as u32).cast_signed() >= 0)
    }

    /// Whether computing gives another value than the stored one, for any `given` row that the source still
    /// has.
    pub fn disagrees_with_computing(&self, connection: &mut Connection, given: &str) -> Result<bool> {
        let differs = |column: &GeneratedColumn<'_>| {
            format!("{}::text IS DISTINCT FROM {}::text", column.computed(), column.stored_alias())
        };
        let query = format!(
            "WITH given AS ({given}) SELECT EXISTS (SELECT FROM given JOIN ({}) AS stored USING ({PLACE}) WHERE {})",
            self.query(),
            self.wanted.iter().map(differs).collect::<Vec<_>>().join(" OR "),
        );
        connection.query_one(&query)?.flag(0)
    }

    /// A query for the stored values of those rows of `given` that the source still has.
    pub fn query(&self) -> String {
        let in_table = |number: &i16| format!("leaf.{}", self.names[number]);
        let in_given = |number: &i16| {
            let name = self.source.attribute(*number).map(|attribute| attribute.column.name.as_str());
            format!("given.{}", sql::identifier(name.unwrap_or_default()))
        };
        let values = (self.wanted.iter())
            .map(|column| format!(", {} AS {}", in_table(&column.attribute.number), column.stored_alias()));
        let same_key =
            self.key.iter().map(|number| format!("{} = {} AND ", in_table(number), in_given(number)));
        let row =
            |column: &dyn Fn(&i16) -> String| self.compared.iter().map(column).collect::<Vec<_>>().join(", ");
        let is_recent =
            self.changed_by.map_or("false".into(), |xid| format!("age(leaf.xmin) <= age('{xid}'::xid)"));
        let mut is_same_version = format!("leaf.xmin = given.{XID}");
        if !self.key.is_empty() {
            // Of the versions that one transaction has written, only the last can be left.
            is_same_version +=
                &format!(" AND given.{PLACE} = max(given.{PLACE}) OVER (PARTITION BY leaf.ctid)");
        }
        format!(
            "SELECT DISTINCT ON (1) given.{PLACE}, {is_same_version} AS {IS_SAME_VERSION}, {is_recent} AS {IS_RECENT}{}
             FROM given JOIN ONLY {} AS leaf ON {}ROW({})::text = ROW({})::text
             ORDER BY 1, 2 DESC, age(leaf.xmin)",
            values.collect::<String>(),
            self.table,
            same_key.collect::<String>(),
            row(&in_table),
            row(&in_given),
        )
    }
}

/// Whether our text of the column's values is sure to be the server's, so that rows can be matched by it.
fn prints_as_stored(attribute: &Attribute) -> bool {
    let pg_type = &attribute.column.pg_type;
    let prints_otherwise = match pg_type {
        _ if pg_type.is_number() => !pg_type.data_type().is_integer(),
        PgType::Cast { to, .. } => **to != PgType::Text,
        _ => false,
    };
    attribute.generated.is_none() && !prints_otherwise
}
