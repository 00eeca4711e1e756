//! Turns the `records` of wal2json's format 2 into the messages that pgoutput would have sent.
//!
//! A record names its table, and leaves unchanged TOAST values out without a word, so the `tables` are looked up. That
//! is done after their records have come, so that the catalog is never older than they are.

mod records;
mod tables;

use std::collections::HashSet;

use self::records::{Action, Record};
use self::tables::Tables;
use super::BLOCK_BYTES;
use crate::model::{Error, Lsn, Result, Stop, TableName, Time};
use crate::postgres::connection::{Endpoint, Notice};

pub(super) const OPTIONS: [(&str, &str); 9] = [
    ("format-version", "2"),
    ("actions", "insert, update, delete, truncate"),
    ("include-xids", "true"),
    ("include-timestamp", "true"),
    ("include-lsn", "true"),
    ("include-types", "false"),
    ("include-type-oids", "true"),
    ("include-column-positions", "true"),
    // Logical messages need not be text, and no prefix of anyone's is this.
    ("add-msg-prefixes", "pg_arrow_wants_none"),
];
/// From 2.6 on.
pub(super) const EXACT_NUMBERS: &str = "numeric-data-types-as-string";
/// Before that, NaN and infinity come as null, after a notice.
pub(super) const LOG_SPECIAL_NUMBERS: &str = "SET client_min_messages = debug1";

enum Held {
    /// With the numbers that it has as null.
    Record(Vec<u8>, Vec<String>),
    /// A change that has not been sent, of the table that these words of a warning name.
    Skipped(String),
}

/// Collects a batch of records, looks their tables up at once, and gives their messages in order.
pub(super) struct Translator {
    tables: Tables,
    held: Vec<Held>,
    held_bytes: usize,
    /// The NaNs and infinities that the next record has as null.
    specials: Vec<String>,
    /// The position of a TRUNCATE, and the oids of its tables so far.
    truncation: Option<(String, Vec<u8>)>,
}

impl Translator {
    pub fn new(endpoint: &Endpoint, stop: &Stop) -> Self {
        Self {
            tables: Tables::new(endpoint, stop),
            held: Vec::new(),
            held_bytes: 0,
            specials: Vec::new(),
            truncation: None,
        }
    }

    /// Takes those of the notices that say something about changes.
    pub fn take_notices(&mut self, notices: &mut Vec<Notice>) {
        notices.retain(|Notice { severity, message, .. }| {
            let skipped = message.split_once(" in table ").filter(|_| severity == "WARNING" && message.starts_with("no "));
            match (message.strip_prefix("special value: "), skipped) {
                (Some(number), _) => self.specials.push(number.to_owned()),
                (_, Some((_, table))) if matches!(self.held.last(), Some(Held::Skipped(last)) if last == table) => {}
                (_, Some((_, table))) => self.held.push(Held::Skipped(table.to_owned())),
                _ => return true,
            }
            false
        });
    }

    /// `notices` have come before the record. Says whether it is time to `drain`.
    pub fn hold_record(&mut self, notices: &mut Vec<Notice>, record: Vec<u8>) -> bool {
        self.take_notices(notices);
        self.held_bytes += record.len();
        self.held.push(Held::Record(record, std::mem::take(&mut self.specials)));
        self.held_bytes >= 4 * BLOCK_BYTES
    }

    pub fn drain(&mut self, mut each: impl FnMut(&[u8]) -> Result<()>) -> Result<()> {
        let held = std::mem::take(&mut self.held);
        let mut records = Vec::new();
        self.held_bytes = 0;
        for one in &held {
            match one {
                Held::Record(json, specials) => records.push(Record::parse(json, specials)?),
                Held::Skipped(words) => records.extend(possible_names(words).map(Record::skipped)),
            }
        }
        let names: HashSet<_> = records.iter().filter_map(Record::table).collect();
        self.tables.look_up(
            names
                .into_iter()
                .map(|(schema, table)| TableName { schema: schema.into(), table: table.into() })
                .collect(),
        )?;
        let mut message = Vec::new();
        for record in &records {
            // One TRUNCATE comes as a record for each table, all at one position.
            let statement = record.lsn.filter(|_| record.action == Action::Truncate);
            if let Some((_, oids)) = self.truncation.take_if(|(lsn, _)| statement != Some(lsn)) {
                each(&[b"T", &(oids.len() as u32 / 4).to_be_bytes()[..], b"\0", &oids].concat())?;
            }
            message.clear();
            match record.action {
                Action::Begin | Action::Commit => boundary(record, &mut message)?,
                Action::Message => {}
                _ => self.tables.translate(record, &mut message, &mut each)?,
            }
            if record.action == Action::Truncate {
                let lsn = || (statement.unwrap_or_default().to_owned(), Vec::new());
                self.truncation.get_or_insert_with(lsn).1.append(&mut message);
            } else if !message.is_empty() {
                each(&message)?;
            }
        }
        Ok(())
    }
}

/// The names that `"schema"."table"` can stand for, since quotes within them are not doubled.
fn possible_names(words: &str) -> impl Iterator<Item = (&str, &str)> {
    let inner = words.strip_prefix('"').and_then(|rest| rest.strip_suffix('"')).unwrap_or_default();
    inner.match_indices("\".\"").map(|(at, dot)| (&inner[..at], &inner[at + dot.len()..]))
}

fn boundary(record: &Record<'_>, out: &mut Vec<u8>) -> Result<()> {
    let fields = || {
        let time = Time::from(record.timestamp?.parse::<jiff::Timestamp>().ok()?).to_postgres();
        let position = |text: Option<&str>| Some(text?.parse::<Lsn>().ok()?.0.to_be_bytes());
        Some((
            position(record.lsn)?,
            position(record.nextlsn)?,
            time.to_be_bytes(),
            record.xid?.to_be_bytes(),
        ))
    };
    let (start, end, time, xid) = fields().ok_or_else(|| {
        Error::malformed("wal2json has sent a transaction without its id, time or position")
    })?;
    out.extend(match record.action {
        Action::Begin => [b"B", &start[..], &time, &xid].concat(),
        _ => [b"C\0", &start[..], &end, &time].concat(),
    });
    Ok(())
}
