//! Finds the parts of a stored `jsonb`.

use super::jsonb::{self, ARRAY, Children, LOW_BITS, Nesting, OBJECT, SCALAR};
use super::words::{damaged, inner, slice, u32_at};
use crate::model::Result;

/// A stored `jsonb`, or a part of one.
#[derive(Clone, Copy, PartialEq)]
pub enum JsonbItem<'a> {
    String(&'a [u8]),
    /// A stored `numeric`.
    Number(&'a [u8]),
    Bool(bool),
    Null,
    /// An object, an array, or a whole value that is an array around one scalar.
    Container(&'a [u8]),
}

impl<'a> JsonbItem<'a> {
    /// A whole value, without the array around a scalar.
    pub fn root(stored: &'a [u8]) -> Result<Self> {
        let whole = Self::Container(stored);
        if u32_at(stored, 0)? >> 28 == SCALAR { whole.element(0)?.ok_or_else(damaged) } else { Ok(whole) }
    }

    /// `None` unless it is a container of one of these kinds. An object has all its keys before its values.
    fn children(self, kinds: &[usize]) -> Result<Option<Vec<Self>>> {
        let Self::Container(stored) = self else { return Ok(None) };
        let header = u32_at(stored, 0)?;
        if !kinds.contains(&(header >> 28)) {
            return Ok(None);
        }
        let count = (header & LOW_BITS) * if header >> 28 == OBJECT { 2 } else { 1 };
        let data = 4 + 4 * count;
        let mut children = Children { entry: 4, start: data };
        let next = |_| {
            let (kind, start, end) = children.next(stored, data, stored.len())?;
            let aligned = || slice(stored, start.next_multiple_of(4), end);
            Ok(match kind {
                0 => Self::String(slice(stored, start, end)?),
                1 => Self::Number(inner(aligned()?)?),
                2 | 3 => Self::Bool(kind == 3),
                4 => Self::Null,
                5 => Self::Container(aligned()?),
                _ => return Err(damaged()),
            })
        };
        (0..count).map(next).collect::<Result<_>>().map(Some)
    }

    /// `None` unless it is an array.
    pub fn elements(self) -> Result<Option<Vec<Self>>> {
        self.children(&[ARRAY, SCALAR])
    }

    /// A negative index counts from the end.
    pub fn element(self, index: i64) -> Result<Option<Self>> {
        let elements = self.elements()?.unwrap_or_default();
        let index = if index < 0 { index + elements.len() as i64 } else { index };
        Ok(usize::try_from(index).ok().and_then(|index| elements.get(index).copied()))
    }

    pub fn field(self, key: &[u8]) -> Result<Option<Self>> {
        let children = self.children(&[OBJECT])?.unwrap_or_default();
        let (keys, values) = children.split_at(children.len() / 2);
        Ok(keys.iter().position(|own| *own == JsonbItem::String(key)).map(|at| values[at]))
    }

    /// As a `jsonb` of its own.
    pub fn to_stored(self) -> Vec<u8> {
        let word = |kind: usize, low: usize| ((kind << 28 | low) as u32).to_le_bytes();
        let (kind, data) = match self {
            Self::Container(stored) => return stored.into(),
            Self::String(text) => (0, text.into()),
            Self::Number(stored) => (1, [&word(0, (stored.len() + 4) << 2), stored].concat()),
            Self::Bool(value) => (2 + usize::from(value), Vec::new()),
            Self::Null => (4, Vec::new()),
        };
        [&word(SCALAR, 1), &word(kind, data.len()), &data[..]].concat()
    }

    pub fn print(self, out: &mut Vec<u8>) -> Result<()> {
        jsonb::print(&self.to_stored(), &mut Nesting::default(), out)
    }
}
