//! The functions of text, which is in the database's encoding: UTF-8, or one with a byte for each character.

use super::conversion::{is_printable, print};
use super::function::{Function, Signature, total};
use super::value::*;
use crate::model::{Error, Result};
use crate::types::disk::Encoding;

/// The most characters that PostgreSQL pads to.
const MAX_PADDED: usize = 1 << 28;

/// A text, split into its characters.
type Characters<'a> = [&'a [u8]];

pub fn find(signature: &Signature<'_>) -> Option<Function> {
    let &Signature { name, inputs, collation, encoding, .. } = signature;
    encoding.require().ok()?;
    // These take the first argument's characters.
    let of_characters = |code: fn(&Characters<'_>, Arguments<'_>) -> Result<Vec<u8>>| {
        total(move |args| code(&characters(args.bytes(0)?, encoding), args))
    };
    let count = move |text: &[u8]| characters(text, encoding).len() as i64;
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
            of_characters(|text, _| Ok(text.iter().rev().copied().flatten().copied().collect()))
        }
        ("left", [TEXT, INT4]) => of_characters(|text, args| Ok(text[..kept(text, args.int(1)?)].concat())),
        ("right", [TEXT, INT4]) => {
            of_characters(|text, args| Ok(text[text.len() - kept(text, args.int(1)?)..].concat()))
        }
        ("substr" | "substring", [TEXT, INT4] | [TEXT, INT4, INT4]) => of_characters(substring),
        ("btrim" | "ltrim" | "rtrim", [TEXT] | [TEXT, TEXT]) => {
            let ends = [name != "rtrim", name != "ltrim"];
            total(move |args| Ok(trimmed(args.bytes(0)?, args.bytes(1).unwrap_or(b" "), ends, encoding)))
        }
        ("lpad" | "rpad", [TEXT, INT4] | [TEXT, INT4, TEXT]) => {
            let is_left = name == "lpad";
            total(move |args| padded(args, is_left, encoding))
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
                .map_or(0, |at| characters(&text[..at], encoding).len() as i64 + 1))
        }),
        ("replace", [TEXT, TEXT, TEXT]) => {
            total(|args| Ok(split(args.bytes(0)?, args.bytes(1)?).join(args.bytes(2)?)))
        }
        ("split_part", [TEXT, TEXT, INT4]) => total(|args| {
            let parts = split(args.bytes(0)?, args.bytes(1)?);
            let part = match args.int(2)? {
                0 => return Err(out_of_range()),
                number @ 1.. => parts.get(number as usize - 1),
                number => parts.iter().nth_back(number.unsigned_abs() as usize - 1),
            };
            Ok(part.copied().unwrap_or_default().to_vec())
        }),
        ("~~" | "!~~", [TEXT | BPCHAR, TEXT]) => {
            let wanted = name == "~~";
            total(move |args| {
                Ok(is_like(&characters(args.bytes(0)?, encoding), &characters(args.bytes(1)?, encoding))?
                    == wanted)
            })
        }
        _ => return None,
    })
}

fn characters(text: &[u8], encoding: Encoding) -> Vec<&[u8]> {
    text.chunk_by(|_, next| encoding == Encoding::UTF8 && next & 0xC0 == 0x80).collect()
}

/// A `char(n)` without the spaces that end it.
pub fn without_padding(text: &[u8]) -> &[u8] {
    &text[..text.iter().rposition(|&byte| byte != b' ').map_or(0, |last| last + 1)]
}

/// As a `varchar(n)` or a `char(n)`. Only an explicit cast may cut off more than spaces.
fn fitted(text: &Characters<'_>, args: Arguments<'_>, pads: bool) -> Result<Vec<u8>> {
    let Ok(length) = usize::try_from(args.int(1)? - 4) else { return Ok(text.concat()) };
    let (kept, cut) = text.split_at(length.min(text.len()));
    if !args.flag(2)? && cut.iter().any(|character| *character != b" ") {
        return Err(Error::refused("its value is too long for its type"));
    }
    Ok([kept.concat(), vec![b' '; if pads { length - kept.len() } else { 0 }]].concat())
}

/// How many characters `left` and `right` keep. A negative count says how many they drop.
fn kept(text: &Characters<'_>, count: i64) -> usize {
    let length = text.len() as i64;
    (if count < 0 { length + count } else { count }).clamp(0, length) as usize
}

fn substring(text: &Characters<'_>, args: Arguments<'_>) -> Result<Vec<u8>> {
    let place = |number: i64| (number - 1).clamp(0, text.len() as i64) as usize;
    let first = args.int(1)?;
    let end = match args.int(2).ok() {
        None => text.len(),
        Some(..0) => return Err(out_of_range()),
        Some(count) => place(first + count),
    };
    Ok(text[place(first)..end].concat())
}

fn trimmed(text: &[u8], unwanted: &[u8], [at_start, at_end]: [bool; 2], encoding: Encoding) -> Vec<u8> {
    let text = characters(text, encoding);
    let unwanted = characters(unwanted, encoding);
    let start = text.iter().take_while(|character| at_start && unwanted.contains(character)).count();
    let cut =
        text[start..].iter().rev().take_while(|character| at_end && unwanted.contains(character)).count();
    text[start..text.len() - cut].concat()
}

fn padded(args: Arguments<'_>, is_left: bool, encoding: Encoding) -> Result<Vec<u8>> {
    let length = args.int(1)?.max(0) as usize;
    if length > MAX_PADDED {
        return Err(out_of_range());
    }
    let mut text = characters(args.bytes(0)?, encoding);
    text.truncate(length);
    let filler = characters(args.bytes(2).unwrap_or(b" "), encoding);
    let padding = filler.into_iter().cycle().take(length - text.len()).flatten().copied().collect();
    Ok(if is_left { [padding, text.concat()] } else { [text.concat(), padding] }.concat())
}

fn position(text: &[u8], wanted: &[u8]) -> Option<usize> {
    (0..=text.len()).find(|&at| text[at..].starts_with(wanted))
}

/// An empty separator parts nothing.
fn split<'a>(mut text: &'a [u8], separator: &[u8]) -> Vec<&'a [u8]> {
    let mut parts = Vec::new();
    while let Some(at) = position(text, separator).filter(|_| !separator.is_empty()) {
        parts.push(&text[..at]);
        text = &text[at + separator.len()..];
    }
    parts.push(text);
    parts
}

fn is_like(text: &Characters<'_>, mut pattern: &Characters<'_>) -> Result<bool> {
    // For each length, whether the pattern so far matches so many characters.
    let mut matched = vec![false; text.len() + 1];
    matched[0] = true;
    loop {
        let (wanted, rest) = match pattern {
            [] => return Ok(matched[text.len()]),
            [b"%", rest @ ..] => {
                (1..matched.len()).for_each(|length| matched[length] |= matched[length - 1]);
                pattern = rest;
                continue;
            }
            [b"\\"] => return Err(Error::refused("a LIKE pattern in its expression ends with a backslash")),
            [b"_", rest @ ..] => (None, rest),
            [b"\\", wanted, rest @ ..] | [wanted, rest @ ..] => (Some(wanted), rest),
        };
        for (at, character) in text.iter().enumerate().rev() {
            matched[at + 1] = matched[at] && wanted.is_none_or(|wanted| wanted == character);
        }
        matched[0] = false;
        pattern = rest;
    }
}
