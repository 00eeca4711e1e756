//! The files of a data directory, wherever they lie.
//!
//! - `backup`: opens what the user names, and finds from which position on it is consistent.
//! - `base_backup`: those files with their control file, as replay needs them.
//! - `layout`: tells which program has made a backup, and so where its files and its WAL are.
//! - `barman`, `pgbackrest`: the backups of those two.
//! - `folder`, `tar`, `live`: files in a folder, in tar files, or under a running server.
//! - `manifest`, `verified`: a backup's manifest, and files that are checked against it.
//! - `segments`: the backup's WAL, joined with archived WAL.

mod backup;
mod barman;
mod base_backup;
mod folder;
mod layout;
mod live;
mod manifest;
mod pgbackrest;
mod segments;
mod tar;
mod verified;

pub use backup::Backup;
pub use base_backup::BaseBackup;
pub use manifest::Manifest;

use std::path::Path;

use crate::model::{Error, Result};

/// Far above any control, map, label or settings file, and any segment of the commit log.
const MOST_WHOLE_BYTES: u64 = 16 << 20;

/// Fills a buffer from an offset of one file. Reading forward is quickest.
pub type Reader<'a> = Box<dyn FnMut(u64, &mut [u8]) -> Result<()> + 'a>;

/// What messages call a file that is packed somewhere in `place`.
fn name_within(place: &Path, path: &str) -> String {
    if path.is_empty() { place.display().to_string() } else { format!("{path} in {}", place.display()) }
}

/// The files of one data directory. Paths are relative to it.
pub trait Files: Send + Sync {
    /// What messages call a file, or with an empty path, all of them.
    fn name(&self, path: &str) -> String;

    /// `None` if there is no such file.
    fn size(&self, path: &str) -> Result<Option<u64>>;

    fn open(&self, path: &str) -> Result<Reader<'_>>;

    fn read_at(&self, path: &str, offset: u64, out: &mut [u8]) -> Result<()> {
        self.open(path)?(offset, out)
    }

    /// Fetches the files whose reading has failed because they had not been fetched. Returns whether there
    /// were any.
    fn catch_up(&self) -> Result<bool> {
        Ok(false)
    }

    /// All of a small file; `None` if it is missing.
    fn whole(&self, path: &str) -> Result<Option<Vec<u8>>> {
        self.whole_within(path, MOST_WHOLE_BYTES)
    }

    fn whole_within(&self, path: &str, most: u64) -> Result<Option<Vec<u8>>> {
        let Some(size) = self.size(path)? else { return Ok(None) };
        if size > most {
            return Err(Error::malformed(format!("{} is longer than {most} bytes", self.name(path))));
        }
        let mut bytes = vec![0; size as usize];
        self.open(path)?(0, &mut bytes).map(|()| Some(bytes))
    }

    /// `lc_monetary`, as the data directory's own settings files have it.
    fn lc_monetary(&self) -> Result<Option<String>> {
        let setting = |line: &str| {
            let value = line.trim_start().strip_prefix("lc_monetary")?.split('#').next()?;
            Some(value.trim_matches([' ', '\t', '=', '\'']).to_owned())
        };
        let mut found = None;
        for path in ["postgresql.conf", "postgresql.auto.conf"] {
            found = String::from_utf8_lossy(&self.whole(path)?.unwrap_or_default())
                .lines()
                .rev()
                .find_map(setting)
                .or(found);
        }
        Ok(found)
    }
}
