//! Looks up the tables that records name, and describes each in a Relation message before its changes.

use std::collections::HashMap;

use serde::Deserialize;

use super::records::{Action, Record, Value};
use crate::model::{Error, Lsn, Result, Stop, TableName, sql};
use crate::postgres::connection::{Connection, Endpoint};
use crate::postgres::setup::session;
use crate::postgres::system::FLUSHED;
use crate::schema::pgoutput::WITHHELD;

/// No table of a user's has an oid below this, so those are free for tables that are gone.
const FIRST_USER_OID: u32 = 16_384;

/// A table's description, with all that a Relation message has.
#[derive(Clone, Default, PartialEq, Deserialize)]
struct TableDescription {
    oid: u32,
    full: bool,
    columns: Vec<Column>,
}

#[derive(Clone, PartialEq, Deserialize)]
struct Column {
    number: i16,
    name: String,
    type_oid: u32,
    typmod: i32,
    key: bool,
    /// Its values can lie in TOAST, so an update may leave them out.
    large: bool,
    /// pgoutput would send it: it is not generated, or from 18 on, stored.
    sent: bool,
}

struct KnownTable {
    /// As the catalog has it now; with no columns if it does not.
    now: TableDescription,
    /// As the last Relation message has it.
    announced: Option<TableDescription>,
    /// What is recorded from here on is as `now` has it. `None` once the stream has got there.
    since: Option<Lsn>,
}

/// The tables that a stream's records have named.
pub struct Tables {
    endpoint: Endpoint,
    connection: Option<Connection>,
    known: HashMap<TableName, KnownTable>,
    /// For a table that is gone.
    last_made_up_oid: u32,
    /// For looking a name up without making one each time.
    name: TableName,
    stop: Stop,
}

impl Tables {
    pub fn new(endpoint: &Endpoint, stop: &Stop) -> Self {
        Self {
            endpoint: endpoint.clone(),
            connection: None,
            known: HashMap::new(),
            last_made_up_oid: 0,
            name: TableName::default(),
            stop: stop.clone(),
        }
    }

    pub fn look_up(&mut self, names: Vec<TableName>) -> Result<()> {
        if names.is_empty() {
            return Ok(());
        }
        let connection = match &mut self.connection {
            Some(connection) => connection,
            none => none.insert(session(&self.endpoint, &self.stop)?),
        };
        let stored = if connection.server_version() >= 180_000 { "'s'" } else { "''" };
        let wanted = names.iter().enumerate().map(|(at, name)| {
            format!("({at}, {}, {})", sql::literal(&name.schema), sql::literal(&name.table))
        });
        let rows = connection.query(&format!(
            "SELECT (SELECT json_build_object('oid', c.oid::int8, 'full', c.relreplident = 'f', 'columns', ARRAY(
                        SELECT json_build_object('number', attnum, 'name', attname, 'type_oid', atttypid::int8, 'typmod', atttypmod,
                            'large', attlen = -1, 'sent', attgenerated IN ('', {stored}),
                            'key', c.relreplident = 'f' OR EXISTS (
                                SELECT FROM pg_index WHERE indrelid = c.oid AND attnum = ANY ((indkey::int2[])[0:indnkeyatts - 1])
                                AND CASE c.relreplident WHEN 'd' THEN indisprimary WHEN 'i' THEN indisreplident END))
                        FROM pg_attribute WHERE attrelid = c.oid AND attnum > 0 AND NOT attisdropped ORDER BY attnum))
                     FROM pg_class c JOIN pg_namespace n ON n.oid = c.relnamespace
                     WHERE n.nspname = wanted.schema::name AND c.relname = wanted.name::name), {FLUSHED}
             FROM (VALUES {}) AS wanted (place, schema, name) ORDER BY place",
            wanted.collect::<Vec<_>>().join(", ")
        ))?;
        for (name, row) in names.into_iter().zip(&rows) {
            let found = row.json::<Option<TableDescription>>(0)?;
            let known = self.known.get(&name).map(|known| &known.now);
            let now = match found {
                Some(now) if known == Some(&now) => continue,
                None if known.is_some_and(|known| known.oid < FIRST_USER_OID) => continue,
                Some(now) => now,
                None => {
                    self.last_made_up_oid = self.last_made_up_oid % (FIRST_USER_OID - 1) + 1;
                    TableDescription { oid: self.last_made_up_oid, ..TableDescription::default() }
                }
            };
            // Its oid may have been described under another name.
            self.known
                .values_mut()
                .filter(|other| other.now.oid == now.oid)
                .for_each(|other| other.announced = None);
            self.known.insert(name, KnownTable { now, announced: None, since: row.optional(1)? });
        }
        Ok(())
    }

    /// Puts the change in `out`, or of a truncation, the oid. A Relation message that it needs goes to `announce`.
    pub fn translate(
        &mut self,
        record: &Record<'_>,
        out: &mut Vec<u8>,
        announce: &mut impl FnMut(&[u8]) -> Result<()>,
    ) -> Result<()> {
        let unnamed = || Error::malformed("wal2json has sent a change of no table");
        let (schema, table) = record.table().ok_or_else(unnamed)?;
        schema.clone_into(&mut self.name.schema);
        table.clone_into(&mut self.name.table);
        let KnownTable { now, announced, since } = self.known.get_mut(&self.name).ok_or_else(unnamed)?;
        // A delete fits any description, so an old one would stay for good.
        if since.take_if(|since| record.lsn.and_then(|lsn| lsn.parse().ok()) >= Some(*since)).is_some() {
            *announced = None;
        }
        // A warning has stood for it.
        if matches!(record.action, Action::Update | Action::Delete) && record.identity.is_empty() {
            return Ok(());
        }
        let announced = match announced {
            Some(announced) if announced.fits(record) => announced,
            other => {
                let described = now.described_by(record, other.as_ref());
                let announced = other.insert(described);
                announce(&announced.message(&self.name))?;
                announced
            }
        };
        let oid = announced.oid.to_be_bytes();
        let sent = || announced.columns.iter().filter(|column| column.sent);
        let tuple = |out: &mut Vec<u8>, marker: u8, values: &[Value<'_>], absent: u8| {
            out.push(marker);
            out.extend((sent().count() as u16).to_be_bytes());
            let mut rest = values.iter().peekable();
            for column in &announced.columns {
                let is_it = |value: &&Value<'_>| value.name == column.name;
                // Only a key that has been altered since can be out of order.
                let elsewhere =
                    || (column.key || marker == b'N').then(|| values.iter().find(is_it)).flatten();
                match rest.next_if(is_it).or_else(elsewhere) {
                    _ if !column.sent => {}
                    Some(value) => value.write(out)?,
                    None => out.push(absent),
                }
            }
            Ok::<_, Error>(())
        };
        let tag = match record.action {
            Action::Truncate => {
                out.extend(oid);
                return Ok(());
            }
            Action::Insert => b'I',
            Action::Update => b'U',
            _ => b'D',
        };
        out.push(tag);
        out.extend(oid);
        match record.action {
            Action::Insert => Ok(()),
            Action::Skipped => tuple(out, b'K', &[], WITHHELD),
            _ => tuple(out, if announced.full { b'O' } else { b'K' }, &record.identity, b'n'),
        }?;
        if tag == b'D' { Ok(()) } else { tuple(out, b'N', &record.columns, b'u') }
    }
}

impl TableDescription {
    fn fits(&self, record: &Record<'_>) -> bool {
        let is = |value: &Value<'_>, column: &Column| {
            value.name == column.name && value.type_oid() == column.type_oid
        };
        let mut values = record.columns.iter().peekable();
        let keys = self.columns.iter().filter(|column| column.key);
        let may_lack = |column: &Column| record.action == Action::Update && column.large;
        let has_columns = record.columns.is_empty()
            || (self
                .columns
                .iter()
                .all(|column| values.next_if(|value| is(value, column)).is_some() || may_lack(column))
                && values.next().is_none());
        let has_keys = record.identity.is_empty()
            || (keys.clone().count() == record.identity.len()
                && keys.zip(&record.identity).all(|(column, value)| is(value, column)));
        has_columns && has_keys
    }

    /// The table as it was when the record was made, as far as that and the `last` description tell.
    fn described_by(&self, record: &Record<'_>, last: Option<&TableDescription>) -> Self {
        let column = |value: &Value<'_>| {
            let is_it = |now: &&Column| {
                if value.position > 0 { now.number == value.position } else { now.name == value.name }
            };
            let now = self.columns.iter().find(is_it);
            Column {
                number: now.map_or(value.position, |now| now.number),
                name: value.name.to_string(),
                type_oid: value.type_oid(),
                typmod: now.filter(|now| now.type_oid == value.type_oid()).map_or(-1, |now| now.typmod),
                key: now.is_some_and(|now| now.key),
                large: now.is_some_and(|now| now.large),
                sent: now.is_none_or(|now| now.sent),
            }
        };
        let mut columns: Vec<Column> = record.columns.iter().map(column).collect();
        let mut full = self.full;
        if record.columns.is_empty() {
            columns.clone_from(&last.unwrap_or(self).columns);
        } else if record.action == Action::Update {
            let is_left_out = |other: &&Column| {
                other.large && record.columns.iter().all(|value| value.position != other.number)
            };
            columns.extend(self.columns.iter().filter(is_left_out).cloned());
            columns.sort_by_key(|column| column.number);
        }
        if !record.identity.is_empty() {
            // Under FULL, or for a key that has been altered since, it has columns that are not known otherwise.
            for value in &record.identity {
                match columns.iter_mut().find(|column| column.name == value.name) {
                    Some(known) if known.type_oid == value.type_oid() => {}
                    Some(known) => *known = column(value),
                    None => columns.push(column(value)),
                }
            }
            columns.iter_mut().for_each(|column| {
                column.key = record.identity.iter().any(|value| value.name == column.name)
            });
            full =
                columns.iter().all(|column| column.key) && (full || self.columns.iter().any(|now| !now.key));
        }
        Self { oid: self.oid, full, columns }
    }

    fn message(&self, name: &TableName) -> Vec<u8> {
        let sent = || self.columns.iter().filter(|column| column.sent);
        let identity = if self.full { b"\0f" } else { b"\0d" };
        let count = (sent().count() as u16).to_be_bytes();
        let mut message = [
            b"R",
            &self.oid.to_be_bytes()[..],
            name.schema.as_bytes(),
            b"\0",
            name.table.as_bytes(),
            identity,
            &count,
        ]
        .concat();
        for Column { name, type_oid, typmod, key, .. } in sent() {
            message.extend(
                [&[u8::from(*key)], name.as_bytes(), b"\0", &type_oid.to_be_bytes(), &typmod.to_be_bytes()]
                    .concat(),
            );
        }
        message
    }
}
