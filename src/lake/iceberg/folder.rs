//! The names of a table's Iceberg files: keys in the store, and the absolute paths that readers are given.

use twox_hash::XxHash64;

use crate::lake::delta::Shown;
use crate::model::{Error, Result};
use crate::store::Store;

pub const HINT: &str = "version-hint.text";

#[derive(Clone, Copy)]
pub struct Folder<'a> {
    pub store: &'a Store,
    /// What paths start with, which is where the lake was when they were written.
    pub lake: &'a str,
    /// The table's folder, below the lake's root.
    pub table: &'a str,
}

/// A file that is yet to be stored.
pub struct Unwritten {
    pub key: String,
    pub bytes: Vec<u8>,
}

pub fn metadata_key(table_folder: &str, version: u64) -> String {
    format!("{table_folder}/_iceberg/metadata/v{version}.metadata.json")
}

fn hash(bytes: &[u8]) -> String {
    format!("{:016x}", XxHash64::oneshot(0, bytes))
}

impl Folder<'_> {
    pub fn location(&self) -> String {
        self.path(&format!("{}/_iceberg", self.table))
    }

    pub fn key(&self, name: &str) -> String {
        format!("{}/_iceberg/metadata/{name}", self.table)
    }

    pub fn metadata_key(&self, version: u64) -> String {
        metadata_key(self.table, version)
    }

    /// Whoever writes this list for this commit describes the same rows.
    pub fn list_key(&self, version: u64, shown: &Shown) -> String {
        self.key(&format!("snap-{version}-{}-{}.avro", shown.commit, shown.position.0))
    }

    /// Names a file for its content.
    pub fn name(&self, kind: &str, version: u64, extension: &str, bytes: Vec<u8>) -> Unwritten {
        Unwritten { key: self.key(&format!("{kind}-{version}-{}.{extension}", hash(&bytes))), bytes }
    }

    /// The version that a file was written for, if it has to the letter a name that we give.
    pub fn version_of(&self, key: &str) -> Option<u64> {
        let name = key.strip_prefix(&self.key(""))?;
        let is_hash = |text: &str| text.len() == 16 && text.bytes().all(|digit| digit.is_ascii_hexdigit());
        let is_number = |text: &str| text.parse::<u64>().is_ok();
        let (stem, extension) = name.split_once('.')?;
        match (&stem.split('-').collect::<Vec<_>>()[..], extension) {
            ([version], "metadata.json") => {
                version.strip_prefix('v')?.parse().ok().filter(|&version| self.metadata_key(version) == key)
            }
            (["snap", version, commit, position], "avro") if is_number(commit) && is_number(position) => {
                version.parse().ok()
            }
            (["manifest", version, hash], "avro") | (["deletes", version, hash], "parquet")
                if is_hash(hash) =>
            {
                version.parse().ok()
            }
            _ => None,
        }
    }

    pub fn path(&self, key: &str) -> String {
        format!("{}/{key}", self.lake)
    }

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

    /// The version that readers are sent to.
    pub fn hint(&self) -> Result<Option<u64>> {
        Ok(self.store.get(&self.key(HINT))?.and_then(|bytes| String::from_utf8(bytes).ok()?.parse().ok()))
    }

    pub fn set_hint(&self, version: u64) -> Result<()> {
        self.store.put(&self.key(HINT), version.to_string().as_bytes())
    }

    /// Those that have a metadata file, in order.
    pub fn versions(&self) -> Result<Vec<u64>> {
        let version = |name: &String| name.strip_prefix('v')?.strip_suffix(".metadata.json")?.parse().ok();
        let names = self.store.list(self.key("").trim_end_matches('/'))?;
        let mut versions: Vec<u64> = names.iter().filter_map(version).collect();
        versions.sort_unstable();
        Ok(versions)
    }
}
