//! Holds the files that came to the server's own list of them, its `backup_manifest`.

use std::borrow::Cow;
use std::collections::HashMap;
use std::os::unix::ffi::OsStrExt;

use serde::Deserialize;

use super::base::Member;
use crate::model::{Error, Result};

#[derive(Deserialize)]
struct Manifest<'a> {
    #[serde(rename = "Files", borrow)]
    files: Vec<Listed<'a>>,
    #[serde(rename = "Manifest-Checksum")]
    checksum: &'a str,
}

#[derive(Deserialize)]
#[serde(rename_all = "PascalCase")]
struct Listed<'a> {
    #[serde(default, borrow)]
    path: Cow<'a, str>,
    /// In hexadecimal, for a path that is not UTF-8.
    #[serde(rename = "Encoded-Path")]
    encoded: Option<&'a str>,
    size: u64,
    checksum: &'a str,
}

fn unhex(text: &str) -> Option<Vec<u8>> {
    (0..text.len()).step_by(2).map(|at| u8::from_str_radix(text.get(at..at + 2)?, 16).ok()).collect()
}

/// Each member comes with its CRC-32C.
pub(super) fn check(text: &[u8], members: &[(Member, u32)]) -> Result<()> {
    let damaged = |why: &dyn std::fmt::Display| Error::malformed(format!("its manifest is damaged: {why}"));
    let manifest: Manifest<'_> = serde_json::from_slice(text).map_err(|error| damaged(&error))?;
    // The checksum is on the last line, and covers the others.
    let covered = text.trim_ascii_end().iter().rposition(|&byte| byte == b'\n').map_or(0, |at| at + 1);
    let sum = ring::digest::digest(&ring::digest::SHA256, &text[..covered]);
    if unhex(manifest.checksum).as_deref() != Some(sum.as_ref()) {
        return Err(damaged(&"its checksum is wrong"));
    }
    let files = members.iter().filter(|(member, _)| !member.is_folder);
    let mut files: HashMap<_, _> =
        files.map(|(member, crc)| (member.path.as_os_str().as_bytes(), (member.size, *crc))).collect();
    let wrong =
        |path: &[u8], what: &str| Error::malformed(format!("{} {what}", String::from_utf8_lossy(path)));
    for listed in &manifest.files {
        let encoded = listed.encoded.and_then(unhex);
        let path = encoded.as_deref().unwrap_or(listed.path.as_bytes());
        let (size, crc) =
            files.remove(path).ok_or_else(|| wrong(path, "is in its manifest, but did not come"))?;
        if size != listed.size || unhex(listed.checksum).as_deref() != Some(&crc.to_le_bytes()) {
            return Err(wrong(path, "came with another size or checksum than its manifest has"));
        }
    }
    files.into_keys().min().map_or(Ok(()), |path| Err(wrong(path, "came, but is not in its manifest")))
}
