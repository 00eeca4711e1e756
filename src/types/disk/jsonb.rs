//! Prints a stored `jsonb`.
//!
//! A container is a header, an entry for each child, and the children. An object has all its keys before its
//! values.

use super::words::{damaged, inner, slice, u32_at};
use crate::model::Result;
use crate::types::print::check_length;
use crate::types::{hex, numeric};

pub(super) const LOW_BITS: usize = 0x0FFF_FFFF;

/// The high bits of a container's header. A scalar alone is kept as an array of one.
pub(super) const OBJECT: usize = 2;
pub(super) const ARRAY: usize = 4;
pub(super) const SCALAR: usize = 5;

/// The containers around the one that is being printed. They nest too deeply for the call stack.
#[derive(Default)]
pub struct Nesting(Vec<Container>);

/// An object or an array that is being printed. All positions are offsets in the whole value.
struct Container {
    first_entry: usize,
    data: usize,
    end: usize,
    keys: Option<Children>,
    values: Children,
    closer: Option<u8>,
}

/// A cursor over a container's keys, or over its values.
#[derive(Clone, Copy)]
pub(super) struct Children {
    pub entry: usize,
    pub start: usize,
}

impl Children {
    /// The next child's type, start and end. An entry has the child's length, or at intervals its end.
    #[inline(always)]
    pub fn next(&mut self, stored: &[u8], data: usize, limit: usize) -> Result<(usize, usize, usize)> {
        let entry = u32_at(stored, self.entry)?;
        let start = self.start;
        let end = (entry & LOW_BITS) + if entry >> 31 == 1 { data } else { start };
        if end < start || end > limit {
            return Err(damaged());
        }
        *self = Self { entry: self.entry + 4, start: end };
        Ok((entry >> 28 & 7, start, end))
    }
}

impl Container {
    #[inline]
    fn open(stored: &[u8], start: usize, end: usize, out: &mut Vec<u8>) -> Result<Self> {
        let header = u32_at(stored, start)?;
        let count = header & LOW_BITS;
        let (keys, brackets) = match header >> 28 {
            OBJECT => (count, Some(*b"{}")),
            ARRAY => (0, Some(*b"[]")),
            SCALAR if count == 1 => (0, None),
            _ => return Err(damaged()),
        };
        let data = start + 4 + 4 * (keys + count);
        if data > end {
            return Err(damaged());
        }
        let first = Children { entry: start + 4, start: data };
        let mut values = first;
        for _ in 0..keys {
            values.next(stored, data, end)?;
        }
        if let Some([opener, _]) = brackets {
            out.push(opener);
        }
        let keys = (keys > 0).then_some(first);
        let closer = brackets.map(|[_, closer]| closer);
        Ok(Self { first_entry: values.entry, data, end, keys, values, closer })
    }
}

pub fn print(stored: &[u8], Nesting(outer): &mut Nesting, out: &mut Vec<u8>) -> Result<()> {
    outer.clear();
    let mut open = Container::open(stored, 0, stored.len(), out)?;
    loop {
        if open.values.entry == open.data {
            if let Some(closer) = open.closer {
                out.push(closer);
            }
            let Some(parent) = outer.pop() else { return Ok(()) };
            open = parent;
            continue;
        }
        if open.values.entry > open.first_entry {
            out.extend_from_slice(b", ");
        }
        if let Some(keys) = &mut open.keys {
            let (0, start, end) = keys.next(stored, open.data, open.end)? else { return Err(damaged()) };
            print_string(slice(stored, start, end)?, out);
            out.extend_from_slice(b": ");
        }
        let (kind, start, end) = open.values.next(stored, open.data, open.end)?;
        match kind {
            0 => print_string(slice(stored, start, end)?, out),
            1 => {
                let before = out.len();
                numeric::print_stored(inner(slice(stored, start.next_multiple_of(4), end)?)?, out)?;
                // Only a number can be much longer in print.
                if out.len() - before > 64 {
                    check_length(out)?;
                }
            }
            2 => out.extend_from_slice(b"false"),
            3 => out.extend_from_slice(b"true"),
            4 => out.extend_from_slice(b"null"),
            5 => {
                let child = Container::open(stored, start.next_multiple_of(4), end, out)?;
                outer.push(std::mem::replace(&mut open, child));
            }
            _ => return Err(damaged()),
        }
    }
}

#[inline]
pub fn print_string(text: &[u8], out: &mut Vec<u8>) {
    out.push(b'"');
    // Without an early exit, this is done many bytes at a time.
    if text.iter().fold(false, |any, &byte| any | (byte < b' ') | (byte == b'"') | (byte == b'\\')) {
        escape(text, out);
    } else {
        out.extend_from_slice(text);
    }
    out.push(b'"');
}

fn escape(text: &[u8], out: &mut Vec<u8>) {
    for &byte in text {
        match byte {
            b'"' | b'\\' => out.extend([b'\\', byte]),
            8 => out.extend(b"\\b"),
            12 => out.extend(b"\\f"),
            b'\n' => out.extend(b"\\n"),
            b'\r' => out.extend(b"\\r"),
            b'\t' => out.extend(b"\\t"),
            ..b' ' => out.extend(b"\\u00".iter().chain(&hex::pair(byte))),
            _ => out.push(byte),
        }
    }
}
