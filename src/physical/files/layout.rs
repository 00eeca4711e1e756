//! Tells which program has laid a backup out, and opens its files and finds its WAL accordingly.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::Files;
use super::barman::BarmanBackup;
use super::folder::{Folder, is_data_directory};
use super::manifest::Manifest;
use super::pgbackrest::PgBackRestBackup;
use super::segments::Segments;
use super::tar::{TarFiles, has_base_tar, is_base_tar, is_tar};
use super::verified::VerifiedFiles;
use crate::model::{Context, Error, Result, Stop};
use crate::physical::WalPlaces;

/// What lies at a path.
pub enum Layout {
    /// A data directory, or a plain backup.
    Plain,
    Tars,
    Barman(BarmanBackup),
    PgBackRest(PgBackRestBackup),
    /// A folder of several backups of one of those two, with the newest that can be read.
    Repository(PathBuf),
}

/// A backup's files and WAL.
pub struct Contents {
    pub files: Arc<dyn Files>,
    /// The WAL that is part of it.
    pub own_wal: Segments,
    /// Where its program archives the WAL that follows it.
    pub archived_wal: Option<PathBuf>,
}

impl Layout {
    /// `None` if it is no backup.
    pub fn at(path: &Path) -> Option<Self> {
        // A link such as `latest` has other neighbours than the backup has.
        let real = path.canonicalize().ok()?;
        let of_tool = PgBackRestBackup::at(&real).map(Self::PgBackRest);
        of_tool
            .or_else(|| BarmanBackup::at(&real).map(Self::Barman))
            .or_else(|| is_data_directory(path).then_some(Self::Plain))
            .or_else(|| (is_tar(path) || has_base_tar(path)).then_some(Self::Tars))
            .or_else(|| {
                PgBackRestBackup::newest_in(&real).or(BarmanBackup::newest_in(&real)).map(Self::Repository)
            })
    }

    pub fn open(self, path: &Path, stop: &Stop) -> Result<Contents> {
        match self {
            Self::Plain => open_folder(Folder::new(path), stop),
            Self::Tars => open_tars(path, stop),
            Self::Barman(backup) => {
                backup.require_readable()?;
                let data = backup.data();
                let contents = match is_data_directory(&data) {
                    true => {
                        open_folder(Folder { root: data, tablespaces: Some(backup.folder.clone()) }, stop)?
                    }
                    false => open_tars(&data, stop)?,
                };
                Ok(Contents { archived_wal: backup.archived_wal(), ..contents })
            }
            Self::PgBackRest(backup) => {
                let (files, archived_wal) = backup.open(stop)?;
                let shown = backup.data.join("pg_wal");
                let folders = shown.is_dir().then(|| shown.clone()).into_iter().collect();
                let own_wal = Segments::Listed(WalPlaces { folders, shown, ..WalPlaces::default() });
                Ok(Contents { files: Arc::new(files), own_wal, archived_wal })
            }
            Self::Repository(newest) => {
                Err(Error::refused(format!("{} holds backups, and is not one itself", path.display()))
                    .hint(format!("Give a full one, such as {}.", newest.display())))
            }
        }
    }
}

fn open_folder(folder: Folder, stop: &Stop) -> Result<Contents> {
    let own_wal = Segments::InPlace(folder.root.clone());
    Ok(Contents { files: verified(folder, None, stop)?, own_wal, archived_wal: None })
}

fn open_tars(path: &Path, stop: &Stop) -> Result<Contents> {
    let folder = if is_base_tar(path) {
        path.parent().map(|up| up.join("."))
    } else {
        path.is_dir().then(|| path.to_owned())
    };
    let list = |folder: PathBuf| {
        std::fs::read_dir(folder)?.map(|entry| Ok(entry?.path())).collect::<std::io::Result<Vec<_>>>()
    };
    let files = folder
        .map_or_else(|| Ok(vec![path.to_owned()]), list)
        .context(|| format!("cannot list {}", path.display()))?;
    let tars = TarFiles::open(path, &files, stop)?;
    let own_wal = Segments::in_tars(tars.wal(), path);
    let manifest = files.iter().find(|file| file.ends_with(Manifest::NAME));
    Ok(Contents { files: verified(tars, manifest, stop)?, own_wal, archived_wal: None })
}

/// Checks the files against the manifest `beside` them, or else against one among them, as a plain backup and
/// a piped tar have.
fn verified(files: impl Files + 'static, beside: Option<&PathBuf>, stop: &Stop) -> Result<Arc<dyn Files>> {
    let (name, text) = match (beside, files.size(Manifest::NAME)?) {
        (Some(path), _) => {
            let name = path.display().to_string();
            let text = std::fs::read(path).context(|| format!("cannot read {name}"))?;
            (name, text)
        }
        // A server that has run on a backup has outdated its manifest, and has removed its label.
        (None, Some(_)) if files.size("backup_label")?.is_some() => (
            files.name(Manifest::NAME),
            files.whole_within(Manifest::NAME, Manifest::MOST_BYTES)?.unwrap_or_default(),
        ),
        _ => return Ok(Arc::new(files)),
    };
    Ok(Arc::new(VerifiedFiles::new(files, &name, &text, stop)?))
}
