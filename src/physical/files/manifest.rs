//! A backup's `backup_manifest`: the size and the checksum of each of its files.

use std::borrow::Cow;
use std::collections::HashMap;

use serde::Deserialize;

use crate::model::{Error, Result};
use crate::types::parse_hex;

/// A parsed `backup_manifest`.
pub struct Manifest {
    /// The files by path, which need not be UTF-8.
    pub files: HashMap<Vec<u8>, ListedFile>,
    /// Its own checksum is right.
    pub is_sound: bool,
}

/// What a manifest says of one file.
pub struct ListedFile {
    pub size: u64,
    /// `None` in a backup that was taken with `--manifest-checksums=none`.
    pub checksum: Option<(Algorithm, Vec<u8>)>,
}

/// A manifest's checksum algorithm.
#[derive(Clone, Copy, Deserialize)]
#[serde(rename_all = "UPPERCASE")]
pub enum Algorithm {
    Crc32c,
    Sha224,
    Sha256,
    Sha384,
    Sha512,
}

#[derive(Deserialize)]
struct Document<'a> {
    #[serde(rename = "Files", borrow)]
    files: Vec<Entry<'a>>,
    #[serde(rename = "Manifest-Checksum")]
    checksum: &'a str,
}

#[derive(Deserialize)]
#[serde(rename_all = "PascalCase")]
struct Entry<'a> {
    #[serde(default, borrow)]
    path: Cow<'a, str>,
    /// In hexadecimal, for a path that is not UTF-8.
    #[serde(rename = "Encoded-Path")]
    encoded: Option<&'a str>,
    size: u64,
    #[serde(rename = "Checksum-Algorithm")]
    algorithm: Option<Algorithm>,
    #[serde(default)]
    checksum: &'a str,
}

pub(super) fn unhex(text: &str) -> Option<Vec<u8>> {
    let mut bytes = Vec::new();
    parse_hex(text.as_bytes(), &mut bytes).map(|()| bytes)
}

impl Manifest {
    pub const NAME: &str = "backup_manifest";
    /// Enough for some seven million files.
    pub const MOST_BYTES: u64 = 1 << 30;

    pub fn parse(text: &[u8]) -> Result<Self> {
        let document: Document<'_> = serde_json::from_slice(text).map_err(Error::malformed_from)?;
        // The checksum is on the last line, and covers the others.
        let covered = text.trim_ascii_end().iter().rposition(|&byte| byte == b'\n').map_or(0, |at| at + 1);
        let sum = ring::digest::digest(&ring::digest::SHA256, &text[..covered]);
        let listed = |entry: Entry<'_>| {
            let path = entry.encoded.and_then(unhex).unwrap_or_else(|| entry.path.as_bytes().into());
            let checksum =
                entry.algorithm.map(|algorithm| (algorithm, unhex(entry.checksum).unwrap_or_default()));
            (path, ListedFile { size: entry.size, checksum })
        };
        Ok(Self {
            is_sound: unhex(document.checksum).as_deref() == Some(sum.as_ref()),
            files: document.files.into_iter().map(listed).collect(),
        })
    }
}
