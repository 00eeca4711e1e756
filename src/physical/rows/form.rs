//! How a type's stored values are read.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::nested;
use super::tuple::{Cell, Shape, Tuple};
use crate::model::{Error, Result};
use crate::types::disk::{self, Encoding, Nesting, Printed};
use crate::types::{Column, PgType};

/// The text for each oid, in UTF-8.
pub type Names = Arc<BTreeMap<u32, Vec<u8>>>;

#[derive(Debug, PartialEq)]
pub enum Form {
    /// A base type with a binary decoder.
    Base(PgType),
    /// A base type that a server gives as text.
    Printed(Printed),
    /// Text that is padded with NULs.
    Name,
    Enum(Names),
    Array {
        element: Box<Slot>,
        delimiter: char,
    },
    /// Its fields, dropped ones too.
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

    /// Its datum, if it is the next column of the tuple. `None` for NULL.
    #[inline(always)]
    pub fn datum<'a>(&'a self, tuple: &mut Tuple<'a>) -> Result<Option<&'a [u8]>> {
        Ok(match tuple.cell(self.shape)? {
            Cell::Datum(datum) => Some(datum),
            Cell::Null => None,
            Cell::Absent => self.missing.as_deref(),
        })
    }
}

/// What sending needs besides the value.
pub struct Sender<'a> {
    pub encoding: Encoding,
    pub nesting: &'a mut Nesting,
    pub out: &'a mut Vec<u8>,
}

impl Form {
    /// The type whose binary form [`Self::send`] gives. In it, text stands for what has no binary decoder.
    pub fn sent_type(&self) -> PgType {
        match self {
            Self::Base(pg_type) => pg_type.clone(),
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

    pub(super) fn send(&self, stored: &[u8], to: &mut Sender<'_>) -> Result<()> {
        match self {
            Self::Base(pg_type) => disk::send(pg_type, stored, to.encoding, to.nesting, to.out),
            Self::Printed(printed) => printed.print(stored, to.encoding, to.out),
            Self::Name => {
                to.encoding.append(stored.split(|&byte| byte == 0).next().unwrap_or_default(), to.out)
            }
            Self::Enum(labels) => {
                let oid = oid(stored)?;
                let label = labels
                    .get(&oid)
                    .ok_or_else(|| Error::malformed(format!("its enum has no label with oid {oid}")))?;
                to.out.extend_from_slice(label);
                Ok(())
            }
            Self::Array { element, .. } => nested::array(element, stored, to),
            Self::Composite(slots) => nested::composite(slots, stored, to),
            Self::Range(bound) => nested::range(bound, stored, to),
            Self::Multirange(bound) => nested::multirange(bound, stored, to),
            Self::Unread => Ok(()),
        }
    }
}

fn oid(stored: &[u8]) -> Result<u32> {
    crate::physical::fields::Fields::new(stored).u32()
}
