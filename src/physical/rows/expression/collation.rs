//! What a collation makes certain without the server's locales.

use crate::model::{Error, Result};
use crate::types::disk::Encoding;

/// The languages with rules of case of their own, as the locales of libc, ICU and Windows name them.
const SPECIAL_LANGUAGES: [&str; 12] =
    ["az", "azerbaijani", "azeri", "crh", "el", "hy", "ku", "lt", "tr", "tt", "tur", "turkish"];

/// The traits of a collation. By default nothing is certain.
#[derive(Clone, Copy, Default)]
pub struct Collation {
    /// Strings are equal only if their bytes are.
    pub is_deterministic: bool,
    pub orders_by_bytes: bool,
    pub(super) casing: Option<Casing>,
}

/// How `lower` and `upper` change letters.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Casing {
    Ascii,
    /// Unicode's mapping of one character to one.
    Simple,
    /// Unicode's mapping of strings, in which `ß` becomes `SS`.
    Full,
}

impl Collation {
    /// From the columns of `pg_collation` or `pg_database`: those for libc, and the locale of any other provider.
    pub fn new(provider: u8, collate: &str, ctype: &str, locale: &str, is_deterministic: bool) -> Self {
        let is_c = |name: &str| matches!(name, "C" | "POSIX");
        let unless_special = |name: &str, casing| {
            let language =
                name.split(|letter: char| !letter.is_ascii_alphabetic()).next().unwrap_or_default();
            (!SPECIAL_LANGUAGES.contains(&&*language.to_ascii_lowercase())).then_some(casing)
        };
        let (orders_by_bytes, casing) = match (provider, locale) {
            (b'c', _) if is_c(ctype) => (is_c(collate), Some(Casing::Ascii)),
            (b'c', _) => (is_c(collate), unless_special(ctype, Casing::Simple)),
            (b'b', "C") => (true, Some(Casing::Ascii)),
            (b'b', "C.UTF-8") => (true, Some(Casing::Simple)),
            (b'b', "PG_UNICODE_FAST") => (true, Some(Casing::Full)),
            (b'i', _) => (false, unless_special(locale, Casing::Full)),
            _ => (false, None),
        };
        Self { is_deterministic, orders_by_bytes, casing }
    }
}

/// Whether a letter has had its other case in every library for decades: most of Latin, Greek, Cyrillic and
/// Armenian. Unicode has since added letters, and given old ones a new case.
fn is_settled(letter: char) -> bool {
    matches!(
        u32::from(letter),
        0..=0x17F | 0x1A0..=0x1B0 | 0x1CD..=0x1DC | 0x218..=0x21B | 0x386..=0x3CE | 0x400..=0x4FF
            | 0x531..=0x587 | 0x1E00..=0x1EFF | 0xFF21..=0xFF5A
    )
}

impl Casing {
    /// Fails on a letter for which the servers' libraries differ.
    pub fn apply(self, text: &[u8], to_upper: bool, encoding: Encoding) -> Result<Vec<u8>> {
        if self == Self::Ascii || text.is_ascii() {
            return Ok(if to_upper { text.to_ascii_uppercase() } else { text.to_ascii_lowercase() });
        }
        let uncertain = || Error::refused("only the server's locale knows the other case of a letter in it");
        let text = str::from_utf8(text).ok().filter(|_| encoding == Encoding::UTF8).ok_or_else(uncertain)?;
        let changed = |text: &str| if to_upper { text.to_uppercase() } else { text.to_lowercase() };
        let mut simple = String::new();
        for letter in text.chars() {
            let other = changed(letter.encode_utf8(&mut [0; 4]));
            match other.parse::<char>() {
                Ok(same) if same == letter => simple.push(letter),
                _ if !is_settled(letter) => return Err(uncertain()),
                Ok(other) => simple.push(other),
                Err(_) => simple.push(if letter == 'İ' { 'i' } else { letter }),
            }
        }
        Ok(if self == Self::Simple { simple } else { changed(text) }.into())
    }
}
