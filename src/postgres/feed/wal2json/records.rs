//! Parses one record of wal2json's format 2, and writes its values as pgoutput's cells.

use std::borrow::Cow;

use serde::Deserialize;
use serde_json::value::RawValue;

use crate::model::{Error, Result};
use crate::schema::pgoutput::WITHHELD;

const BYTEA: u32 = 17;
/// float4, float8 and numeric.
const HAVE_SPECIAL_VALUES: [u32; 3] = [700, 701, 1700];

/// The kind of a record.
#[derive(Clone, Copy, Default, PartialEq, Deserialize)]
pub enum Action {
    #[serde(rename = "B")]
    Begin,
    #[serde(rename = "C")]
    Commit,
    #[serde(rename = "I")]
    Insert,
    #[serde(rename = "U")]
    Update,
    #[serde(rename = "D")]
    Delete,
    #[serde(rename = "T")]
    Truncate,
    #[serde(rename = "M")]
    Message,
    /// An update or a delete that wal2json has only warned of.
    #[default]
    #[serde(skip)]
    Skipped,
}

/// One line of wal2json's output.
#[derive(Default, Deserialize)]
pub struct Record<'a> {
    pub action: Action,
    pub xid: Option<u32>,
    pub timestamp: Option<&'a str>,
    pub lsn: Option<&'a str>,
    pub nextlsn: Option<&'a str>,
    #[serde(borrow, default)]
    schema: Cow<'a, str>,
    #[serde(borrow, default)]
    table: Cow<'a, str>,
    #[serde(borrow, default)]
    pub columns: Vec<Value<'a>>,
    #[serde(borrow, default)]
    pub identity: Vec<Value<'a>>,
}

/// One column of a record's new row or identity.
#[derive(Deserialize)]
pub struct Value<'a> {
    #[serde(borrow)]
    pub name: Cow<'a, str>,
    /// Printed as a signed number.
    typeoid: i32,
    /// Its `attnum`, but not in an identity.
    #[serde(default)]
    pub position: i16,
    value: &'a RawValue,
    #[serde(skip)]
    null: Null<'a>,
}

/// What a null stands for.
#[derive(Default)]
enum Null<'a> {
    #[default]
    Itself,
    Number(&'a str),
    Unknown,
}

impl<'a> Record<'a> {
    /// `specials` are the numbers that it has as null, in order. Which nulls they are is known only if every
    /// null of a numeric type is one.
    pub fn parse(json: &'a [u8], specials: &'a [String]) -> Result<Self> {
        let mut record: Self = serde_json::from_slice(json).map_err(|error| {
            Error::malformed(format!(
                "wal2json has sent a record that cannot be read: {:?} at byte {}",
                error.classify(),
                error.column()
            ))
        })?;
        if !specials.is_empty() {
            let is_suspect = |value: &&mut Value<'_>| {
                value.value.get() == "null" && HAVE_SPECIAL_VALUES.contains(&value.type_oid())
            };
            let suspects: Vec<_> =
                record.columns.iter_mut().chain(&mut record.identity).filter(is_suspect).collect();
            let is_unambiguous = suspects.len() == specials.len();
            for (at, value) in suspects.into_iter().enumerate() {
                value.null = if is_unambiguous { Null::Number(&specials[at]) } else { Null::Unknown };
            }
        }
        Ok(record)
    }

    pub fn skipped((schema, table): (&'a str, &'a str)) -> Self {
        Self { schema: schema.into(), table: table.into(), ..Self::default() }
    }

    pub fn table(&self) -> Option<(&str, &str)> {
        (!self.table.is_empty()).then_some((&self.schema, &self.table))
    }
}

impl Value<'_> {
    pub fn type_oid(&self) -> u32 {
        self.typeoid.cast_unsigned()
    }

    pub fn write(&self, out: &mut Vec<u8>) -> Result<()> {
        let json = self.value.get();
        let text: Cow<'_, str> = match (json, &self.null) {
            ("null", Null::Number(number)) => (*number).into(),
            ("null", null) => {
                out.push(if matches!(null, Null::Itself) { b'n' } else { WITHHELD });
                return Ok(());
            }
            ("true" | "false", _) => json[..1].into(),
            _ if json.contains('\\') => {
                serde_json::from_str::<String>(json).map_err(Error::malformed_from)?.into()
            }
            _ => json.trim_matches('"').into(),
        };
        let prefix = if self.type_oid() == BYTEA { "\\x" } else { "" };
        out.push(b't');
        out.extend(((prefix.len() + text.len()) as u32).to_be_bytes());
        out.extend_from_slice(prefix.as_bytes());
        out.extend_from_slice(text.as_bytes());
        Ok(())
    }
}
