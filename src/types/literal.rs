//! The punctuation and quoting in the text of arrays, composites and ranges.

use std::borrow::Cow;

use super::PgType;
use super::buffers::Range;
use crate::model::{Error, Result};

/// The part of a literal that has not been read yet.
pub struct Literal<'a>(&'a [u8]);

impl<'a> Literal<'a> {
    pub fn new(text: &'a [u8]) -> Self {
        Self(text)
    }

    pub fn starts_with(&self, mark: u8) -> bool {
        self.0.first() == Some(&mark)
    }

    /// Passes `mark`, if it comes next.
    pub fn skip(&mut self, mark: u8) -> bool {
        self.0.strip_prefix(&[mark]).map(|rest| self.0 = rest).is_some()
    }

    pub fn expect(&mut self, mark: u8) -> Result<()> {
        if self.skip(mark) {
            Ok(())
        } else {
            Err(Error::malformed(format!("its text lacks a {:?}", char::from(mark))))
        }
    }

    pub fn end(&self) -> Result<()> {
        if self.0.is_empty() { Ok(()) } else { Err(Error::malformed("its text goes on after its end")) }
    }

    /// An element of an array, or `None` for NULL.
    pub fn element(&mut self, delimiter: u8) -> Result<Option<Cow<'a, [u8]>>> {
        self.item([delimiter, b'}'], b"NULL")
    }

    /// A field of a composite, or `None` for NULL.
    pub fn field(&mut self) -> Result<Option<Cow<'a, [u8]>>> {
        self.item(*b",)", b"")
    }

    pub fn range(&mut self) -> Result<Range<Cow<'a, [u8]>>> {
        if let Some(rest) = self.0.strip_prefix(b"empty") {
            self.0 = rest;
            return Ok(Range { empty: true, ..Range::default() });
        }
        let lower_inclusive = self.bracket(b'[', b'(')?;
        let lower = self.field()?;
        self.expect(b',')?;
        let upper = self.item(*b"])", b"")?;
        Ok(Range {
            bounds: [lower, upper],
            inclusive: [lower_inclusive, self.bracket(b']', b')')?],
            empty: false,
        })
    }

    /// Moves the marks that come next to `out`, and says whether anything follows them.
    fn copy_marks(&mut self, marks: &[u8], out: &mut Vec<u8>) -> bool {
        let (passed, rest) = self.0.split_at(self.0.iter().take_while(|byte| marks.contains(byte)).count());
        out.extend_from_slice(passed);
        self.0 = rest;
        !rest.is_empty()
    }

    fn bracket(&mut self, inclusive: u8, exclusive: u8) -> Result<bool> {
        if self.skip(inclusive) { Ok(true) } else { self.expect(exclusive).map(|()| false) }
    }

    fn item(&mut self, ends: [u8; 2], null: &[u8]) -> Result<Option<Cow<'a, [u8]>>> {
        if self.skip(b'"') {
            return self.quoted().map(Some);
        }
        let (item, rest) =
            self.0.split_at(self.0.iter().position(|byte| ends.contains(byte)).unwrap_or(self.0.len()));
        self.0 = rest;
        Ok((item != null).then_some(Cow::Borrowed(item)))
    }

    /// Reads to the closing quote. It copies only if something is escaped.
    fn quoted(&mut self) -> Result<Cow<'a, [u8]>> {
        let mut unescaped = Vec::new();
        loop {
            let length = self.0.iter().position(|byte| matches!(byte, b'"' | b'\\')).unwrap_or(self.0.len());
            match self.0.split_at(length) {
                (plain, [b'\\', escaped, rest @ ..] | [b'"', escaped @ b'"', rest @ ..]) => {
                    unescaped.extend_from_slice(plain);
                    unescaped.push(*escaped);
                    self.0 = rest;
                }
                (plain, [b'"', rest @ ..]) => {
                    self.0 = rest;
                    if unescaped.is_empty() {
                        return Ok(Cow::Borrowed(plain));
                    }
                    unescaped.extend_from_slice(plain);
                    return Ok(Cow::Owned(unescaped));
                }
                _ => return Err(Error::malformed("its text lacks a closing quote")),
            }
        }
    }
}

/// Where a value stands, which decides how it is quoted.
#[derive(Clone, Copy)]
pub enum Place {
    Element { delimiter: u8 },
    Field,
    Bound,
}

/// Quotes what `out` holds from `start` on, if its place needs that.
pub fn quote(out: &mut Vec<u8>, start: usize, place: Place) {
    let text = &out[start..];
    let has_any = |marks: &[u8]| {
        text.iter().any(|byte| matches!(byte, b'"' | b'\\' | b' ' | b'\t'..=b'\r') || marks.contains(byte))
    };
    let needs_quotes = text.is_empty()
        || match place {
            Place::Element { delimiter } => {
                text.eq_ignore_ascii_case(b"NULL") || has_any(&[b'{', b'}', delimiter])
            }
            Place::Field => has_any(b"(),"),
            Place::Bound => has_any(b"()[],"),
        };
    if needs_quotes {
        enclose(out, start, |byte| match (byte, place) {
            (b'"', Place::Field | Place::Bound) => Some(b'"'),
            (b'"' | b'\\', _) => Some(b'\\'),
            _ => None,
        });
    }
}

/// Puts double quotes around what `out` holds from `start` on, and before each byte the escape that it needs.
#[inline]
pub fn enclose(out: &mut Vec<u8>, start: usize, escape: impl Fn(u8) -> Option<u8>) {
    let end = out.len();
    let escapes = out[start..].iter().filter(|&&byte| escape(byte).is_some()).count();
    out.resize(end + escapes + 2, b'"');
    // Moving from the back needs no second buffer.
    let mut from = end;
    let mut to = end + escapes + 1;
    while to > from + 1 {
        from -= 1;
        to -= 1;
        let byte = out[from];
        out[to] = byte;
        if let Some(escape) = escape(byte) {
            to -= 1;
            out[to] = escape;
        }
    }
    out.copy_within(start..from, start + 1);
    out[start] = b'"';
}

/// Prints a range, leaving the bounds to `print_bound`.
pub fn print_range<T>(
    range: Range<T>,
    out: &mut Vec<u8>,
    print_bound: impl Fn(T, &mut Vec<u8>) -> Result<()>,
) -> Result<()> {
    if range.empty {
        out.extend_from_slice(b"empty");
        return Ok(());
    }
    for (bound, before) in range.bounds.into_iter().zip([if range.inclusive[0] { b'[' } else { b'(' }, b','])
    {
        out.push(before);
        if let Some(bound) = bound {
            let start = out.len();
            print_bound(bound, out)?;
            quote(out, start, Place::Bound);
        }
    }
    out.push(if range.inclusive[1] { b']' } else { b')' });
    Ok(())
}

/// Rewrites each element, field or bound in the text of a value. `map` is given the part's type and its text.
pub fn map_parts(pg_type: &PgType, text: &[u8], map: impl Fn(&PgType, &[u8]) -> Vec<u8>) -> Result<Vec<u8>> {
    let mut literal = Literal::new(text);
    let mut out = Vec::new();
    let part = |of: &PgType, text: &[u8], place: Place, out: &mut Vec<u8>| {
        let start = out.len();
        out.extend(map(of, text));
        quote(out, start, place);
    };
    match pg_type {
        PgType::Array { element, delimiter, .. } => {
            let delimiter = *delimiter as u8;
            // Its bounds can come first.
            let (bounds, elements) = text.split_at(text.iter().position(|&byte| byte == b'{').unwrap_or(0));
            out.extend_from_slice(bounds);
            literal = Literal::new(elements);
            while literal.copy_marks(&[b'{', b'}', delimiter], &mut out) {
                match literal.element(delimiter)? {
                    Some(text) => part(element, &text, Place::Element { delimiter }, &mut out),
                    None => out.extend_from_slice(b"NULL"),
                }
            }
        }
        PgType::Composite { fields, .. } => {
            for (index, field) in fields.iter().enumerate() {
                let mark = if index == 0 { b'(' } else { b',' };
                literal.expect(mark)?;
                out.push(mark);
                if let Some(text) = literal.field()? {
                    part(&field.pg_type, &text, Place::Field, &mut out);
                }
            }
            literal.expect(b')')?;
            out.push(b')');
        }
        PgType::Range { bound } | PgType::Multirange { bound } => {
            while literal.copy_marks(b"{,}", &mut out) {
                print_range(literal.range()?, &mut out, |text, out| {
                    out.extend(map(bound, &text));
                    Ok(())
                })?;
            }
        }
        _ => return Ok(text.into()),
    }
    literal.end().map(|()| out)
}
