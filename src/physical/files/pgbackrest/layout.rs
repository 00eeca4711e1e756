//! Where pgBackRest keeps a backup.
//!
//! ```text
//! REPO/backup/STANZA/LABEL/backup.manifest
//! REPO/backup/STANZA/LABEL/pg_data/, pg_tblspc/OID/   a stored file for each of the cluster's
//! REPO/backup/STANZA/LABEL/bundle/                    or many of them in one
//! REPO/archive/STANZA/VERSION-ID/                     the archived WAL
//! ```

use std::fs;
use std::path::{Path, PathBuf};

use super::files::RepositoryFiles;
use super::manifest::BackupManifest;
use crate::model::{Context, Error, Result, Stop};
use crate::physical::codec::{ENCRYPTED, SUFFIXES};
use crate::physical::files::folder::newest_in;

const MANIFEST: &str = "backup.manifest";
/// pgBackRest saves this as it goes, and the manifest itself last.
const UNFINISHED_MANIFEST: &str = "backup.manifest.copy";

/// One backup in pgBackRest's folders.
pub struct PgBackRestBackup {
    /// The folder named for its label. `None` for a `pg_data` that has no manifest beside it.
    folder: Option<PathBuf>,
    pub data: PathBuf,
}

impl PgBackRestBackup {
    /// `path` has no links, and is the backup's folder or its `pg_data`.
    pub fn at(path: &Path) -> Option<Self> {
        let folder = if path.ends_with("pg_data") { path.parent()? } else { path };
        if [MANIFEST, UNFINISHED_MANIFEST].iter().any(|name| folder.join(name).is_file()) {
            return Some(Self { folder: Some(folder.to_owned()), data: folder.join("pg_data") });
        }
        let is_packed =
            |data: &PathBuf| SUFFIXES.iter().any(|end| data.join(format!("PG_VERSION{end}")).is_file());
        [path.to_owned(), path.join("pg_data")]
            .into_iter()
            .find(is_packed)
            .map(|data| Self { folder: None, data })
    }

    /// The newest full backup, if `path` is a repository, its `backup`, or a stanza's folder in that.
    pub fn newest_in(path: &Path) -> Option<PathBuf> {
        let is_stanza = |folder: &Path| folder.join("backup.info").is_file();
        let stanza = match is_stanza(path) {
            true => path.to_owned(),
            false => newest_in(
                &if path.ends_with("backup") { path.to_owned() } else { path.join("backup") },
                is_stanza,
            )?,
        };
        newest_in(&stanza, |folder| {
            folder.to_string_lossy().ends_with('F') && folder.join(MANIFEST).is_file()
        })
    }

    /// Its files, and the repository's folder with the WAL of its cluster.
    pub fn open(&self, stop: &Stop) -> Result<(RepositoryFiles, Option<PathBuf>)> {
        let Some(folder) = &self.folder else {
            return Ok((RepositoryFiles::without_manifest(&self.data, stop)?, None));
        };
        let manifest = read_manifest(folder)?;
        let archived = folder.parent().and_then(|stanza| {
            let archive = stanza.parent()?.with_file_name("archive").join(stanza.file_name()?);
            Some(archive.join(&manifest.archive_id)).filter(|wal| wal.is_dir())
        });
        Ok((RepositoryFiles::new(folder, manifest.files, stop)?, archived))
    }
}

/// Fails on a backup that is unfinished, encrypted, or not a full one.
fn read_manifest(folder: &Path) -> Result<BackupManifest> {
    let refuse = |what: &str| Error::refused(format!("{} is {what}", folder.display()));
    let path = folder.join(MANIFEST);
    if !path.exists() {
        return Err(refuse("a backup that pgBackRest has not finished").hint("Give an earlier one."));
    }
    let text = fs::read(&path).context(|| format!("cannot read {}", path.display()))?;
    if text.starts_with(ENCRYPTED) {
        return Err(refuse("a backup that pgBackRest has encrypted")
            .hint("Restore it into a folder with `pgbackrest restore --archive-mode=off`, and start a server on that."));
    }
    let manifest = BackupManifest::parse(&text).map_err(|error| {
        error
            .context(format!("{} is damaged", path.display()))
            .hint(format!("Put {UNFINISHED_MANIFEST} in its place, or use another backup."))
    })?;
    let kind = match manifest.kind.as_str() {
        "full" => return Ok(manifest),
        "diff" => "a differential backup of pgBackRest",
        _ => "an incremental backup of pgBackRest",
    };
    let full = folder.with_file_name(manifest.label.split('_').next().unwrap_or_default());
    Err(refuse(kind)
        .hint(format!("Give the full backup {}: its WAL reaches the same points.", full.display())))
}
