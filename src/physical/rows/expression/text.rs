//! The functions of text, which is in the database's encoding: UTF-8, or one with a byte for each character.

use super::conversion::{is_printable, print};
use super::function::{Function, Signature, total};
use super::value::*;
use crate::model::{Error, Result};
use crate::types::disk::Encoding;

/// The most characters that PostgreSQL pads to.
const MAX_PADDED: usize = 1 << 28;

/// A text that is taken by its characters. It can be very long, so they are never collected.
#[derive(Clone, Copy)]
struct Text<'a> {
    bytes: &'a [u8],
    encoding: Encoding,
}

impl<'a> Text<'a> {
    fn characters(self) -> impl DoubleEndedIterator<Item = &'a [u8]> {
        self.bytes.chunk_by(move |_, next| self.encoding == Encoding::UTF8 && next & 0xC0 == 0x80)
    }

    fn length(self) -> usize {
        self.characters().count()
    }

    /// The first `count` characters, or all if there are fewer, and the rest.
    fn split_at(self, count: usize) -> (Self, Self) {
        let (start, rest) = self.bytes.split_at(self.characters().take(count).map(<[u8]>::len).sum());
        (Self { bytes: start, ..self }, Self { bytes: rest, ..self })
    }

    fn split_first(self) -> Option<(&'a [u8], Self)> {
        let first = self.characters().next()?;
        Some((first, Self { bytes: &self.bytes[first.len()..], ..self }))
    }
}

pub fn find(signature: &Signature<'_>) -> Option<Function> {
    let &Signature { name, inputs, collation, encoding, .. } = signature;
    encoding.require().ok()?;
    // These take the first argument's characters.
    let of_characters = |code: fn(Text<'_>, Arguments<'_>) -> Result<Vec<u8>>| {
        total(move |args| code(Text { bytes: args.bytes(0)?, encoding }, args))
    };
    let count = move |bytes: &[u8]| Text { bytes, encoding }.length() as i64;
    Some(match (name, inputs) {
        ("||", &[left, right]) if inputs.contains(&TEXT) && is_printable(left) && is_printable(right) => {
            total(move |args| Ok([print(args.value(0)?, left)?, print(args.value(1)?, right)?].concat()))
        }
        ("text", [BOOL]) => total(|args| print(args.value(0)?, BOOL)),
        ("text", [BPCHAR]) => total(|args| Ok(without_padding(args.bytes(0)?).to_vec())),
        ("varchar", [TEXT, INT4, BOOL]) => of_characters(|text, args| fitted(text, args, false)),
        ("bpchar", [BPCHAR, INT4, BOOL]) => of_characters(|text, args| fitted(text, args, true)),
        ("length" | "char_length" | "character_length", [TEXT]) => {
            total(move |args| args.bytes(0).map(count))
        }
        ("length" | "char_length" | "character_length", [BPCHAR]) => {
            total(move |args| args.bytes(0).map(without_padding).map(count))
        }
        ("length", [BYTEA]) | ("octet_length", [TEXT | BPCHAR | BYTEA]) => {
            total(|args| Ok(args.bytes(0)?.len() as i64))
        }
        ("lower" | "upper", [TEXT]) => {
            let casing = collation.casing?;
            let to_upper = name == "upper";
            total(move |args| casing.apply(args.bytes(0)?, to_upper, encoding))
        }
        ("reverse", [TEXT]) => {
            of_characters(|text, _| Ok(text.characters().rev().flatten().copied().collect()))
        }
        ("left", [TEXT, INT4]) => {
            of_characters(|text, args| Ok(text.split_at(kept(text, args.int(1)?)).0.bytes.to_vec()))
        }
        ("right", [TEXT, INT4]) => of_characters(|text, args| {
            Ok(text.split_at(text.length() - kept(text, args.int(1)?)).1.bytes.to_vec())
        }),
        ("substr" | "substring", [TEXT, INT4] | [TEXT, INT4, INT4]) => of_characters(substring),
        ("btrim" | "ltrim" | "rtrim", [TEXT] | [TEXT, TEXT]) => {
            let ends = [name != "rtrim", name != "ltrim"];
            total(move |args| Ok(trimmed(args.bytes(0)?, args.bytes(1).unwrap_or(b" "), ends, encoding)))
        }
        ("lpad" | "rpad", [TEXT, INT4] | [TEXT, INT4, TEXT]) => {
            let is_left = name == "lpad";
            total(move |args| padded(Text { bytes: args.bytes(0)?, encoding }, args, is_left))
        }
        _ if collation.is_deterministic => return find_search(signature),
        _ => return None,
    })
}

/// The functions that look for one text in another.
fn find_search(&Signature { name, inputs, encoding, .. }: &Signature<'_>) -> Option<Function> {
    Some(match (name, inputs) {
        ("starts_with" | "^@", [TEXT, TEXT]) => total(|args| Ok(args.bytes(0)?.starts_with(args.bytes(1)?))),
        ("strpos" | "position", [TEXT, TEXT]) => total(move |args| {
            let text = args.bytes(0)?;
            Ok(position(text, args.bytes(1)?)
                .map_or(0, |at| Text { bytes: &text[..at], encoding }.length() as i64 + 1))
        }),
        ("replace", [TEXT, TEXT, TEXT]) => total(|args| {
            let replacement = args.bytes(2)?;
            let pieces = split(args.bytes(0)?, args.bytes(1)?).flat_map(|part| [replacement, part]);
            Ok(pieces.skip(1).flatten().copied().collect::<Vec<u8>>())
        }),
        ("split_part", [TEXT, TEXT, INT4]) => total(|args| {
            let text = args.bytes(0)?;
            let separator = args.bytes(1)?;
            let place = match args.int(2)? {
                0 => return Err(out_of_range()),
                number @ 1.. => Some(number as usize - 1),
                number => split(text, separator).count().checked_sub(number.unsigned_abs() as usize),
            };
            Ok(place.and_then(|place| split(text, separator).nth(place)).unwrap_or_default().to_vec())
        }),
        ("~~" | "!~~", [TEXT | BPCHAR, TEXT]) => {
            let wanted = name == "~~";
            total(move |args| {
                let pattern = Text { bytes: args.bytes(1)?, encoding };
                Ok(is_like(Text { bytes: args.bytes(0)?, encoding }, pattern)? == wanted)
            })
        }
        _ => return None,
    })
}

/// A `char(n)` without the spaces that end it.
pub fn without_padding(text: &[u8]) -> &[u8] {
    &text[..text.iter().rposition(|&byte| byte != b' ').map_or(0, |last| last + 1)]
}

/// As a `varchar(n)` or a `char(n)`. Only an explicit cast may cut off more than spaces.
fn fitted(text: Text<'_>, args: Arguments<'_>, pads: bool) -> Result<Vec<u8>> {
    let Ok(length) = usize::try_from(args.int(1)? - 4) else { return Ok(text.bytes.to_vec()) };
    let (kept, cut) = text.split_at(length);
    if !args.flag(2)? && cut.bytes.iter().any(|&byte| byte != b' ') {
        return Err(Error::refused("its value is too long for its type"));
    }
    Ok([kept.bytes, &vec![b' '; if pads { length - kept.length() } else { 0 }]].concat())
}

/// How many characters `left` and `right` keep. A negative count says how many they drop.
fn kept(text: Text<'_>, count: i64) -> usize {
    let length = text.length() as i64;
    (if count < 0 { length + count } else { count }).clamp(0, length) as usize
}

fn substring(text: Text<'_>, args: Arguments<'_>) -> Result<Vec<u8>> {
    let place = |number: i64| (number - 1).max(0) as usize;
    let first = args.int(1)?;
    let up_to_end = match args.int(2).ok() {
        None => text,
        Some(..0) => return Err(out_of_range()),
        Some(count) => text.split_at(place(first + count)).0,
    };
    Ok(up_to_end.split_at(place(first)).1.bytes.to_vec())
}

fn trimmed(bytes: &[u8], unwanted: &[u8], [at_start, at_end]: [bool; 2], encoding: Encoding) -> Vec<u8> {
    let unwanted = Text { bytes: unwanted, encoding };
    let is_unwanted = |character: &[u8]| unwanted.characters().any(|other| other == character);
    let leading = Text { bytes, encoding }.characters().take_while(|first| at_start && is_unwanted(first));
    let bytes = &bytes[leading.map(<[u8]>::len).sum::<usize>()..];
    let trailing = Text { bytes, encoding }.characters().rev().take_while(|last| at_end && is_unwanted(last));
    bytes[..bytes.len() - trailing.map(<[u8]>::len).sum::<usize>()].to_vec()
}

fn padded(text: Text<'_>, args: Arguments<'_>, is_left: bool) -> Result<Vec<u8>> {
    let length = args.int(1)?.max(0) as usize;
    if length > MAX_PADDED {
        return Err(out_of_range());
    }
    let text = text.split_at(length).0;
    let filler = Text { bytes: args.bytes(2).unwrap_or(b" "), encoding: text.encoding };
    let missing = length - text.length();
    let filler_length = filler.length().max(1);
    let mut padding = filler.bytes.repeat(missing / filler_length);
    padding.extend(filler.split_at(missing % filler_length).0.bytes);
    Ok(if is_left { [&padding[..], text.bytes] } else { [text.bytes, &padding[..]] }.concat())
}

fn position(text: &[u8], wanted: &[u8]) -> Option<usize> {
    (0..=text.len()).find(|&at| text[at..].starts_with(wanted))
}

/// An empty separator parts nothing.
fn split<'a>(text: &'a [u8], separator: &'a [u8]) -> impl Iterator<Item = &'a [u8]> {
    let mut rest = Some(text);
    std::iter::from_fn(move || {
        let text = rest?;
        let end = position(text, separator).filter(|_| !separator.is_empty());
        rest = end.map(|end| &text[end + separator.len()..]);
        Some(&text[..end.unwrap_or(text.len())])
    })
}

fn is_like(mut text: Text<'_>, mut pattern: Text<'_>) -> Result<bool> {
    if pattern.bytes.iter().rev().take_while(|&&byte| byte == b'\\').count() % 2 == 1 {
        return Err(Error::refused("a LIKE pattern in its expression ends with a backslash"));
    }
    // What follows the last `%`, in the text and in the pattern. No earlier `%` need ever take more.
    let mut after_percent = None;
    loop {
        let (wanted, rest) = match pattern.split_first() {
            Some((b"%", rest)) => {
                pattern = rest;
                after_percent = Some((text, pattern));
                continue;
            }
            Some((b"_", rest)) => (text.characters().next(), rest),
            Some((b"\\", rest)) => (rest.characters().next(), rest.split_at(1).1),
            Some((wanted, rest)) => (Some(wanted), rest),
            None if text.bytes.is_empty() => return Ok(true),
            None => (None, pattern),
        };
        if let Some((_, later)) = text.split_first().filter(|&(first, _)| Some(first) == wanted) {
            text = later;
            pattern = rest;
            continue;
        }
        // The `%` takes one more character.
        let Some((from, rest)) = after_percent else { return Ok(false) };
        let Some((_, later)) = from.split_first() else { return Ok(false) };
        text = later;
        pattern = rest;
        after_percent = Some((text, pattern));
    }
}
