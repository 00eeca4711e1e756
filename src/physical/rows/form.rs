//! How a type's stored values are read.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::nested;
use super::tuple::{Cell, Shape, Tuple};
use crate::model::{Error, Result};
use crate::physical::Version;
use crate::physical::fields::Fields;
use crate::types::disk::{self, Encoding, Nesting, Printed};
use crate::types::{Column, PgType};

/// The text for each oid, in UTF-8.
pub type Names = Arc<BTreeMap<u32, Vec<u8>>>;

/// How the stored values of one type are read.
#[derive(Debug, PartialEq)]
pub enum Form {
    /// A base type with a binary decoder.
    Base(PgType),
    /// A base type that a server gives as text.
    Printed(Printed),
    /// Text that is padded with NULs.
    Name,
    Jsonpath(Version),
    Enum(Names),
    /// One of the `reg*` types.
    Reference(Names),
    /// An `aclitem`, with the names of the roles.
    Grant(Names),
    Array {
        element: Box<Slot>,
        delimiter: char,
    },
    /// A composite's fields, dropped ones included.
    Composite(Vec<Slot>),
    Range(Box<Slot>),
    Multirange(Box<Slot>),
    /// A column that is only stepped over.
    Unread,
}

/// A place for a datum, in a tuple or inside another value.
#[derive(Debug, PartialEq)]
pub struct Slot {
    pub shape: Shape,
    pub form: Form,
    /// The datum for the tuples that were written before the column was added.
    pub missing: Option<Box<[u8]>>,
}

impl Slot {
    pub fn is_read(&self) -> bool {
        !matches!(self.form, Form::Unread)
    }

    /// Reads the tuple's next column as this slot's datum. `None` for NULL.
    #[inline(always)]
    pub fn datum<'a>(&'a self, tuple: &mut Tuple<'a>) -> Result<Option<&'a [u8]>> {
        Ok(match tuple.cell(self.shape)? {
            Cell::Datum(datum) => Some(datum),
            Cell::Null => None,
            Cell::Absent => self.missing.as_deref(),
        })
    }
}

/// Where a value's binary form goes, and what else making it needs.
pub struct SendBuffers<'a> {
    pub encoding: Encoding,
    pub nesting: &'a mut Nesting,
    pub out: &'a mut Vec<u8>,
}

impl Form {
    /// The type whose binary form [`Self::send`] gives. In it, text stands for what has no binary decoder.
    pub fn sent_type(&self) -> PgType {
        match self {
            Self::Base(pg_type) => pg_type.clone(),
            Self::Jsonpath(_) => PgType::Jsonpath,
            Self::Array { element, delimiter } => {
                PgType::Array { element: Box::new(element.form.sent_type()), depth: 1, delimiter: *delimiter }
            }
            Self::Composite(slots) if slots.iter().any(Slot::is_read) => {
                let field = |slot: &Slot| Column {
                    name: String::new(),
                    type_name: String::new(),
                    pg_type: slot.form.sent_type(),
                };
                PgType::Composite {
                    fields: slots.iter().filter(|slot| slot.is_read()).map(field).collect(),
                    dropped: 0,
                }
            }
            Self::Range(bound) => PgType::Range { bound: Box::new(bound.form.sent_type()) },
            Self::Multirange(bound) => PgType::Multirange { bound: Box::new(bound.form.sent_type()) },
            _ => PgType::Text,
        }
    }

    /// Appends the binary form of a stored value, as its type's send function would.
    pub(super) fn send(&self, stored: &[u8], to: &mut SendBuffers<'_>) -> Result<()> {
        match self {
            Self::Base(pg_type) => disk::send(pg_type, stored, to.encoding, to.nesting, to.out),
            Self::Printed(printed) => printed.print(stored, to.encoding, to.out),
            Self::Name => {
                to.encoding.append(stored.split(|&byte| byte == 0).next().unwrap_or_default(), to.out)
            }
            Self::Enum(labels) => {
                let oid = Fields::new(stored).u32()?;
                let label = labels
                    .get(&oid)
                    .ok_or_else(|| Error::malformed(format!("its enum has no label with oid {oid}")))?;
                to.out.extend_from_slice(label);
                Ok(())
            }
            Self::Jsonpath(version) => {
                to.out.push(1);
                let start = to.out.len();
                disk::print_jsonpath(stored, version.major() >= 15, to.out)?;
                to.encoding.convert(to.out, start)
            }
            Self::Reference(names) => reference(names, &mut Fields::new(stored), to.out),
            Self::Grant(roles) => grant(roles, Fields::new(stored), to.out),
            Self::Array { element, .. } => nested::array(element, stored, to),
            Self::Composite(slots) => nested::composite(slots, stored, to),
            Self::Range(bound) => nested::range(bound, stored, to),
            Self::Multirange(bound) => nested::multirange(bound, stored, to),
            Self::Unread => Ok(()),
        }
    }
}

/// Prints an object's name, or its oid if it does not exist any more.
fn reference(names: &Names, fields: &mut Fields<'_>, out: &mut Vec<u8>) -> Result<()> {
    let oid = fields.u32()?;
    match names.get(&oid) {
        Some(name) => out.extend_from_slice(name),
        None => out.extend_from_slice(oid.to_string().as_bytes()),
    }
    Ok(())
}

/// Prints an `aclitem`: the grantee, the grantor, a bit for each privilege, and a bit for each grant option.
fn grant(roles: &Names, mut fields: Fields<'_>, out: &mut Vec<u8>) -> Result<()> {
    reference(roles, &mut fields, out)?;
    out.push(b'=');
    let grantor = fields.bytes(4)?;
    let (rights, options) = fields.rest().split_at(fields.rest().len() / 2);
    let rights = Fields::new(rights).u16()?;
    let options = Fields::new(options).u16()?;
    for (bit, right) in b"arwdDxtXUCTcsAm".iter().enumerate() {
        out.extend((rights >> bit & 1 == 1).then_some(right));
        out.extend((options >> bit & 1 == 1).then_some(b'*'));
    }
    out.push(b'/');
    reference(roles, &mut Fields::new(grantor), out)
}
