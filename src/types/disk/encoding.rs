//! Converts a database's text to UTF-8.

use std::sync::OnceLock;

use super::code_pages::{CODE_PAGES, FIRST};
use crate::model::{Error, Result};

/// The encodings before [`FIRST`].
const OTHERS: [&str; FIRST as usize] =
    ["SQL_ASCII", "EUC_JP", "EUC_CN", "EUC_KR", "EUC_TW", "EUC_JIS_2004", "UTF8", "MULE_INTERNAL"];

/// A database's encoding, by the number that `pg_database` has.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Encoding(pub u32);

impl Encoding {
    /// Any bytes, which are never converted.
    pub const SQL_ASCII: Self = Self(0);
    pub const UTF8: Self = Self(6);

    /// Whether text needs no conversion. `SQL_ASCII` counts as UTF-8, and both are validated when an array is
    /// finished.
    #[inline]
    pub fn is_utf8(self) -> bool {
        matches!(self, Self::SQL_ASCII | Self::UTF8)
    }

    fn name(self) -> &'static str {
        let mut names = OTHERS.into_iter().chain(CODE_PAGES.map(|(name, _)| name));
        names.nth(self.0 as usize).unwrap_or("an unknown encoding")
    }

    /// Fails unless text in this encoding can be converted.
    pub fn require(self) -> Result<()> {
        if self.is_utf8() { Ok(()) } else { self.upper_half().map(drop) }
    }

    fn upper_half(self) -> Result<&'static [char]> {
        static HALVES: [OnceLock<Vec<char>>; CODE_PAGES.len()] =
            [const { OnceLock::new() }; CODE_PAGES.len()];
        let page = self.0.checked_sub(FIRST).map(|page| page as usize).filter(|&page| page < HALVES.len());
        let page = page.ok_or_else(|| {
            Error::refused(format!(
                "the database's text is in {}, which only a server can convert",
                self.name()
            ))
        })?;
        let run = |run: &str| {
            let (first, last) = run.split_once('-').unwrap_or((run, run));
            Some(u32::from_str_radix(first, 16).ok()?..=u32::from_str_radix(last, 16).ok()?)
        };
        let points = || CODE_PAGES[page].1.split(' ').filter_map(run).flatten();
        Ok(HALVES[page].get_or_init(|| points().filter_map(char::from_u32).collect()))
    }

    #[inline]
    pub fn append(self, text: &[u8], out: &mut Vec<u8>) -> Result<()> {
        let start = out.len();
        out.extend_from_slice(text);
        self.convert(out, start)
    }

    /// Converts what `out` holds from `start` on.
    #[inline]
    pub fn convert(self, out: &mut Vec<u8>, start: usize) -> Result<()> {
        if self.is_utf8() || out[start..].is_ascii() { Ok(()) } else { self.convert_upper_half(out, start) }
    }

    fn convert_upper_half(self, out: &mut Vec<u8>, start: usize) -> Result<()> {
        let half = self.upper_half()?;
        let end = out.len();
        for at in start..end {
            match out[at] {
                ascii @ ..128 => out.push(ascii),
                byte => {
                    let character = half.get(usize::from(byte - 128)).filter(|&&character| character != '\0');
                    let character = character.ok_or_else(|| {
                        Error::malformed(format!("the byte {byte:#x} is no character of {}", self.name()))
                    })?;
                    out.extend_from_slice(character.encode_utf8(&mut [0; 4]).as_bytes());
                }
            }
        }
        out.drain(start..end);
        Ok(())
    }

    /// The text of a `name`, which ends at its first NUL. What cannot be converted stays as it is.
    pub fn name_bytes(self, stored: &[u8]) -> Vec<u8> {
        let name = stored.split(|&byte| byte == 0).next().unwrap_or_default();
        let mut out = Vec::new();
        self.append(name, &mut out).map_or_else(|_| name.to_vec(), |()| out)
    }

    /// As [`Self::name_bytes`], with U+FFFD for what is then not UTF-8.
    pub fn name_text(self, stored: &[u8]) -> String {
        String::from_utf8(self.name_bytes(stored))
            .unwrap_or_else(|error| String::from_utf8_lossy(error.as_bytes()).into_owned())
    }
}
