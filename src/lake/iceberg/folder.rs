//! The names of a table's Iceberg files: keys in the store, and the absolute paths that readers are given.

use std::collections::BTreeMap;

use twox_hash::XxHash64;

use crate::model::{Error, Result};
use crate::store::Store;

/// The file that names the newest metadata file.
pub const HINT: &str = "version-hint.text";
/// Hadoop's local file system leaves this beside a hint that it writes, and then refuses a hint with other contents.
pub const HINT_CHECKSUM: &str = ".version-hint.text.crc";

/// One table's `_iceberg` folder.
#[derive(Clone, Copy)]
pub struct Folder<'a> {
    pub store: &'a Store,
    /// The prefix of absolute paths, which is where the lake was when they were written.
    pub lake: &'a str,
    /// The table's folder, below the lake's root.
    pub table: &'a str,
}

/// A file that is yet to be stored.
pub struct Unwritten {
    pub key: String,
    pub bytes: Vec<u8>,
}

pub fn metadata_key(table_folder: &str, file: u64) -> String {
    format!("{table_folder}/_iceberg/metadata/v{file}.metadata.json")
}

/// The hash of a file's content, as its name has it.
pub fn hash(bytes: &[u8]) -> String {
    format!("{:016x}", XxHash64::oneshot(0, bytes))
}

impl Folder<'_> {
    pub fn location(&self) -> String {
        self.path(&format!("{}/_iceberg", self.table))
    }

    pub fn key(&self, name: &str) -> String {
        format!("{}/_iceberg/metadata/{name}", self.table)
    }

    pub fn metadata_key(&self, file: u64) -> String {
        metadata_key(self.table, file)
    }

    /// The name that other programs give a metadata file which they compress.
    pub fn compressed_metadata_key(&self, file: u64) -> String {
        self.key(&format!("v{file}.gz.metadata.json"))
    }

    /// Names a file for its content.
    pub fn name(&self, kind: &str, version: u64, extension: &str, bytes: Vec<u8>) -> Unwritten {
        Unwritten { key: self.key(&format!("{kind}-{version}-{}.{extension}", hash(&bytes))), bytes }
    }

    /// The number of a metadata file. Other programs may compress theirs, and Iceberg's readers look for those too.
    pub fn number_of(&self, key: &str) -> Option<u64> {
        let (digits, extension) = key.strip_prefix(&self.key("v"))?.split_once('.')?;
        let is_metadata = ["metadata.json", "gz.metadata.json", "metadata.json.gz"].contains(&extension);
        digits.parse().ok().filter(|number: &u64| is_metadata && number.to_string() == digits)
    }

    /// The snapshot that a file was written for, if its name is exactly one that we give.
    pub fn snapshot_of(&self, key: &str) -> Option<u64> {
        let name = key.strip_prefix(&self.key(""))?;
        let is_hash = |text: &str| text.len() == 16 && text.bytes().all(|digit| digit.is_ascii_hexdigit());
        let is_number = |text: &str| text.parse::<u64>().is_ok();
        let (stem, extension) = name.split_once('.')?;
        match (&stem.split('-').collect::<Vec<_>>()[..], extension) {
            // As 0.1.0 named its lists.
            (["snap", id, commit, position], "avro") if is_number(commit) && is_number(position) => {
                id.parse().ok()
            }
            (["snap" | "manifest", id, hash], "avro") | (["deletes", id, hash], "parquet" | "puffin")
                if is_hash(hash) =>
            {
                id.parse().ok()
            }
            _ => None,
        }
    }

    /// The absolute path of a key.
    pub fn path(&self, key: &str) -> String {
        format!("{}/{key}", self.lake)
    }

    /// The key of an absolute path.
    pub fn key_of<'p>(&self, path: &'p str) -> Result<&'p str> {
        let key = path.strip_prefix(self.lake).and_then(|rest| rest.strip_prefix('/'));
        key.ok_or_else(|| {
            Error::malformed(format!("the Iceberg metadata of {} names {path}, outside the lake", self.table))
        })
    }

    /// Reads a file that other metadata names, so its absence is damage.
    pub fn read<T>(&self, key: &str, parse: impl FnOnce(Vec<u8>) -> Result<T>) -> Result<T> {
        let bytes = self.store.get(key)?;
        let bytes = bytes.ok_or_else(|| Error::malformed(format!("{key} in {} is missing", self.store)))?;
        parse(bytes).map_err(|error| {
            Error::malformed(format!("{key} in {} is damaged: {}", self.store, error.message()))
        })
    }

    /// Reads a file that is named for its content.
    pub fn read_named<T>(&self, key: &str, parse: impl FnOnce(Vec<u8>) -> Result<T>) -> Result<T> {
        self.read(key, |bytes| match key.contains(&hash(&bytes)) {
            true => parse(bytes),
            false => Err(Error::malformed("its checksum does not match")),
        })
    }

    /// The number of the metadata file that readers are sent to.
    pub fn hint(&self) -> Result<Option<u64>> {
        Ok(self.store.get(&self.key(HINT))?.and_then(|bytes| String::from_utf8(bytes).ok()?.parse().ok()))
    }

    pub fn set_hint(&self, file: u64) -> Result<()> {
        self.store.put(&self.key(HINT), file.to_string().as_bytes())
    }

    /// Whether readers end at this metadata file. They start at the hint, and go on while there is a next file.
    pub fn leads_to(&self, file: u64) -> Result<bool> {
        Ok(self.hint()? == Some(file) && !self.is_followed(file)?)
    }

    pub fn is_followed(&self, file: u64) -> Result<bool> {
        self.store.exists(&self.metadata_key(file.saturating_add(1)))
    }

    /// The keys of the metadata files, by their numbers.
    pub fn metadata_files(&self) -> Result<BTreeMap<u64, String>> {
        let names = self.store.list(self.key("").trim_end_matches('/'))?;
        let keys = names.iter().map(|name| self.key(name));
        Ok(keys.filter_map(|key| Some((self.number_of(&key)?, key))).collect())
    }
}
