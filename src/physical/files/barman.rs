//! Where Barman keeps a backup.
//!
//! ```text
//! SERVER/base/ID/data/         a data directory, or the tar files of `pg_basebackup`
//! SERVER/base/ID/OID/          a tablespace of that data directory
//! SERVER/meta/ID-backup.info   or before Barman 3.13.2, SERVER/base/ID/backup.info
//! SERVER/wals/                 the archived WAL
//! ```

use std::fs;
use std::path::{Path, PathBuf};

use super::folder::{is_data_directory, newest_in};
use super::tar::has_base_tar;
use crate::model::{Context, Error, Result};

/// One backup in Barman's folders.
pub struct BarmanBackup {
    /// `SERVER/base/ID`.
    pub folder: PathBuf,
}

impl BarmanBackup {
    /// `path` has no links, and is the backup's folder, its `data`, or a tar file in that.
    pub fn at(path: &Path) -> Option<Self> {
        let data = if path.is_file() { path.parent()? } else { path };
        let folder = if data.ends_with("data") { data.parent()? } else { data };
        let backup = Self { folder: folder.to_owned() };
        let is_known = backup.info_path().is_some();
        // A copy of the backup's folder alone may have lost its `backup.info`.
        let has_data =
            || folder == path && (is_data_directory(&backup.data()) || has_base_tar(&backup.data()));
        (is_known || (backup.has_id() && has_data())).then_some(backup)
    }

    /// The newest whole backup, if `path` is a server's folder or its `base`.
    pub fn newest_in(path: &Path) -> Option<PathBuf> {
        let is_readable = |folder: &Path| {
            Self::at(folder)
                .is_some_and(|backup| backup.folder == folder && backup.require_readable().is_ok())
        };
        newest_in(&if path.ends_with("base") { path.to_owned() } else { path.join("base") }, is_readable)
    }

    pub fn data(&self) -> PathBuf {
        self.folder.join("data")
    }

    /// The server's folder, if it has WAL.
    pub fn archived_wal(&self) -> Option<PathBuf> {
        self.server().filter(|server| server.join("wals").is_dir()).map(Path::to_owned)
    }

    fn server(&self) -> Option<&Path> {
        self.folder.parent()?.parent()
    }

    fn id(&self) -> &str {
        self.folder.file_name().and_then(|id| id.to_str()).unwrap_or_default()
    }

    /// An id is a time, such as `20260301T120000`.
    fn has_id(&self) -> bool {
        self.id().split_once('T').is_some_and(|(date, time)| {
            [date, time].map(|digits| digits.parse::<u32>().map_or(0, |_| digits.len())) == [8, 6]
        })
    }

    fn info_path(&self) -> Option<PathBuf> {
        let in_meta = self.server().map(|server| server.join(format!("meta/{}-backup.info", self.id())));
        let beside = self.data().is_dir().then(|| self.folder.join("backup.info"));
        in_meta.into_iter().chain(beside).find(|path| path.is_file())
    }

    /// Fails on a backup that is unfinished, incremental or encrypted.
    pub fn require_readable(&self) -> Result<()> {
        let Some(path) = self.info_path() else { return Ok(()) };
        let info = fs::read(&path).context(|| format!("cannot read {}", path.display()))?;
        let info = String::from_utf8_lossy(&info);
        let field = |name: &str| {
            info.lines()
                .find_map(|line| line.strip_prefix(name)?.strip_prefix('='))
                .filter(|value| *value != "None")
        };
        let refuse = |what: String, way_out: String| {
            Err(Error::refused(format!("{} is {what}", self.folder.display())).hint(way_out))
        };
        if let Some(status) = field("status").filter(|status| !["DONE", "WAITING_FOR_WALS"].contains(status))
        {
            return refuse(
                format!("a backup whose status in Barman is {status}"),
                "Give one that is DONE.".into(),
            );
        }
        if let Some(parent) = field("parent_backup_id") {
            let way_out = format!(
                "Give the full backup that {parent} is or is based on: its WAL reaches the same points."
            );
            return refuse("an incremental backup of Barman".into(), way_out);
        }
        match field("encryption") {
            Some(method) => refuse(
                format!("a backup that Barman has encrypted with {method}"),
                "Restore it into a folder with `barman restore`, and give that folder.".into(),
            ),
            None => Ok(()),
        }
    }
}
