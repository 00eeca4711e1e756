//! pgBackRest's `backup.manifest`: sections as in an INI file, whose values are JSON.

use std::collections::HashMap;
use std::path::PathBuf;

use ring::digest::{SHA1_FOR_LEGACY_USE_ONLY, digest};
use serde::Deserialize;
use serde::de::DeserializeOwned;

use crate::model::{Error, Result};
use crate::physical::files::manifest::unhex;

const CHECKSUM: (&str, &str) = ("backrest", "backrest-checksum");
/// Each but the first is also the extension of a stored file.
const COMPRESSIONS: [&str; 5] = ["none", "bz2", "gz", "lz4", "zst"];

/// A parsed `backup.manifest`.
pub struct BackupManifest {
    pub label: String,
    /// `full`, `diff` or `incr`.
    pub kind: String,
    /// The name of the folder with its cluster's WAL.
    pub archive_id: String,
    /// By their paths in the data directory.
    pub files: HashMap<String, StoredFile>,
}

/// Where one of the cluster's files is stored, and what it must unpack to.
#[derive(Clone)]
pub struct StoredFile {
    /// Below the backup's folder.
    pub path: PathBuf,
    pub offset: u64,
    pub stored_size: u64,
    pub is_compressed: bool,
    pub size: u64,
    pub sha1: Option<Vec<u8>>,
}

/// One line of the section `target:file`.
#[derive(Deserialize)]
struct FileEntry {
    size: u64,
    #[serde(rename = "repo-size")]
    stored_size: Option<u64>,
    checksum: Option<String>,
    #[serde(rename = "bni")]
    bundle: Option<u64>,
    #[serde(rename = "bno", default)]
    bundle_offset: u64,
    /// Under `repo-block`, a full backup has all the file's blocks in order, and then a map of this size.
    #[serde(rename = "bim")]
    block_map_size: Option<u64>,
}

/// One setting.
struct Line<'a> {
    section: &'a str,
    key: &'a str,
    value: &'a str,
}

impl BackupManifest {
    pub fn parse(text: &[u8]) -> Result<Self> {
        let text = str::from_utf8(text).map_err(Error::malformed_from)?;
        let lines = read_lines(text)?;
        if unhex(&setting::<String>(&lines, CHECKSUM)?) != Some(checksum(&lines)) {
            return Err(Error::malformed("its checksum is wrong"));
        }
        let compression: String = setting(&lines, ("backup:option", "option-compress-type"))?;
        if !COMPRESSIONS.contains(&compression.as_str()) {
            return Err(Error::malformed(format!("its option-compress-type {compression:?} is unknown")));
        }
        let mut files = HashMap::new();
        for Line { key, value, .. } in lines.iter().filter(|line| line.section == "target:file") {
            let entry: FileEntry = serde_json::from_str(value).map_err(Error::malformed_from)?;
            files.insert(
                key.strip_prefix("pg_data/").unwrap_or(key).to_owned(),
                entry.stored(key, &compression),
            );
        }
        let version: String = setting(&lines, ("backup:db", "db-version"))?;
        // It becomes part of a path.
        if !version.split('.').all(|part| !part.is_empty() && part.bytes().all(|byte| byte.is_ascii_digit()))
        {
            return Err(Error::malformed(format!("its db-version {version:?} is not a version")));
        }
        Ok(Self {
            label: setting(&lines, ("backup", "backup-label"))?,
            kind: setting(&lines, ("backup", "backup-type"))?,
            archive_id: format!("{version}-{}", setting::<u32>(&lines, ("backup:db", "db-id"))?),
            files,
        })
    }
}

impl FileEntry {
    fn stored(self, name: &str, compression: &str) -> StoredFile {
        let is_compressed = compression != "none";
        let path = match self.bundle {
            Some(bundle) => format!("bundle/{bundle}"),
            None if self.block_map_size.is_some() => format!("{name}.pgbi"),
            None if is_compressed => format!("{name}.{compression}"),
            None => name.into(),
        };
        StoredFile {
            path: path.into(),
            offset: self.bundle_offset,
            stored_size: self
                .stored_size
                .unwrap_or(self.size)
                .saturating_sub(self.block_map_size.unwrap_or(0)),
            is_compressed,
            size: self.size,
            sha1: self.checksum.map(|checksum| unhex(&checksum).unwrap_or_default()),
        }
    }
}

fn read_lines(text: &str) -> Result<Vec<Line<'_>>> {
    let mut lines = Vec::new();
    let mut section = "";
    for line in text.lines().filter(|line| !line.is_empty()) {
        if let Some(name) = line.strip_prefix('[').and_then(|rest| rest.strip_suffix(']')) {
            section = name;
            continue;
        }
        // The name of a file can have the sign too.
        let mut splits = line.match_indices('=').map(|(at, _)| (&line[..at], &line[at + 1..]));
        let found = splits.find(|(_, value)| serde_json::from_str::<serde::de::IgnoredAny>(value).is_ok());
        let (key, value) = found.ok_or_else(|| Error::malformed("a line of it is not a key and a value"))?;
        lines.push(Line { section, key, value });
    }
    Ok(lines)
}

fn setting<T: DeserializeOwned>(lines: &[Line<'_>], (section, key): (&str, &str)) -> Result<T> {
    let line = lines.iter().find(|line| (line.section, line.key) == (section, key));
    let line = line.ok_or_else(|| Error::malformed(format!("it has no {key}")))?;
    serde_json::from_str(line.value).map_err(Error::malformed_from)
}

/// The SHA-1 of all other settings, written as one JSON object of sections.
fn checksum(lines: &[Line<'_>]) -> Vec<u8> {
    let covered: Vec<_> = lines.iter().filter(|line| (line.section, line.key) != CHECKSUM).collect();
    let member = |line: &&Line<'_>| format!("{}:{}", serde_json::Value::from(line.key), line.value);
    let section = |lines: &[&Line<'_>]| {
        format!("\"{}\":{{{}}}", lines[0].section, lines.iter().map(member).collect::<Vec<_>>().join(","))
    };
    let sections: Vec<_> = covered.chunk_by(|one, next| one.section == next.section).map(section).collect();
    digest(&SHA1_FOR_LEGACY_USE_ONLY, format!("{{{}}}", sections.join(",")).as_bytes()).as_ref().into()
}
