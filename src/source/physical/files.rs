//! An archive, a backup or a data directory, read as of a point.

use std::collections::HashSet;
use std::path::PathBuf;
use std::sync::Arc;

use super::base_files::BaseFiles;
use super::point;
use crate::archive::{Archive, Base, Generation, restore};
use crate::model::{Control, Error, Lsn, Point, Progress, Result, Stop};
use crate::physical::{Backup, BaseBackup, Cluster, TableOptions, Tables, WalSource};

/// Each replay finds at least one more file that it should have tracked. Only a running server's can keep changing.
const MOST_REPLAYS: usize = 24;

/// Which part of PostgreSQL's files is meant, where they have several.
#[derive(Clone, Default)]
pub struct FileChoices {
    pub database: Option<String>,
    /// A folder with the WAL that follows a backup.
    pub wal: Option<PathBuf>,
    pub generation: Option<u32>,
}

/// An opened archive, base backup or data directory.
pub enum PhysicalSource {
    /// The generation is that of the first point that is resolved.
    Archive {
        archive: Box<Archive>,
        generation: Option<u32>,
    },
    Backup(Backup),
}

impl PhysicalSource {
    /// What messages call the source.
    pub fn place(&self) -> String {
        match self {
            Self::Archive { archive, .. } => archive.store.to_string(),
            Self::Backup(backup) => backup.base_backup.files.name(""),
        }
    }

    /// Whether a server is writing the files, so that they can be read only as they are now.
    pub(in crate::source) fn is_live(&self) -> bool {
        matches!(self, Self::Backup(backup) if backup.consistent.is_none())
    }

    /// The generation of an archive that is read, once it has been chosen.
    pub(super) fn chosen_generation(&self) -> Option<u32> {
        match self {
            Self::Archive { generation, .. } => *generation,
            Self::Backup(_) => None,
        }
    }

    pub(super) fn choose_generation(&mut self, number: Option<u32>) {
        if let Self::Archive { generation, .. } = self {
            *generation = number;
        }
    }

    /// `None` for the end of a backup's WAL, which only a replay finds.
    pub fn resolve(&mut self, point: Option<Point>, stop: &Stop) -> Result<Option<Lsn>> {
        match self {
            Self::Archive { archive, generation } => {
                let (found, lsn) = restore::resolve(archive, *generation, point, stop)?;
                *generation = Some(found.number);
                Ok(Some(lsn))
            }
            Self::Backup(backup) => point.map(|point| point::resolve(backup, point, stop)).transpose(),
        }
    }

    fn generation(archive: &Archive, number: Option<u32>) -> Result<&Generation> {
        let found = archive
            .generations()
            .iter()
            .rfind(|generation| number.is_none_or(|number| number == generation.number));
        found.ok_or_else(|| Error::refused(format!("{} no longer has that generation", archive.store)))
    }

    /// The first position at which the source can be read.
    pub fn earliest(&self) -> Result<Option<Lsn>> {
        Ok(match self {
            Self::Archive { archive, generation } => {
                Self::generation(archive, *generation)?.bases.first().map(|base| base.end)
            }
            Self::Backup(backup) => backup.consistent,
        })
    }

    /// The base backup from which a position is reached soonest.
    pub fn base_backup(&self, position: Option<Lsn>) -> Result<Arc<BaseBackup>> {
        let (archive, generation) = match self {
            Self::Backup(backup) => return Ok(Arc::clone(&backup.base_backup)),
            Self::Archive { archive, generation } => (archive, Self::generation(archive, *generation)?),
        };
        let base = generation.bases.iter().rfind(|base| position.is_none_or(|position| base.end <= position));
        let base = base.ok_or_else(|| {
            Error::refused(format!("{} has no base before {}", archive.store, position.unwrap_or_default()))
        })?;
        self.base_backup_of(archive, base)
    }

    fn base_backup_of(&self, archive: &Archive, base: &Base) -> Result<Arc<BaseBackup>> {
        let files = BaseFiles::new(archive.base(base)?, self.place());
        let control = BaseBackup::read_control(&files)?;
        BaseBackup::new(Arc::new(files), control, Some(base.start)).map(Arc::new)
    }

    /// An archive's base backup before the given one.
    pub fn base_backup_before(&self, base_backup: &BaseBackup) -> Result<Option<Arc<BaseBackup>>> {
        let Self::Archive { archive, generation } = self else { return Ok(None) };
        let base =
            Self::generation(archive, *generation)?.bases.iter().rfind(|base| base.start < base_backup.start);
        base.map(|base| self.base_backup_of(archive, base)).transpose()
    }

    pub fn wal(&self) -> Result<Box<dyn WalSource + '_>> {
        match self {
            Self::Archive { archive, generation } => {
                Ok(Box::new(archive.wal(Self::generation(archive, *generation)?)?))
            }
            Self::Backup(backup) => backup.wal(),
        }
    }

    /// The files that the wanted tables have where a base backup becomes consistent. It is a guess, so nothing is an error.
    fn first_files(
        &self,
        base_backup: &Arc<BaseBackup>,
        options: &TableOptions,
        stop: &Stop,
    ) -> Option<HashSet<u32>> {
        let consistent = match self {
            Self::Backup(backup) => backup.consistent?,
            Self::Archive { archive, generation } => {
                Self::generation(archive, *generation)
                    .ok()?
                    .bases
                    .iter()
                    .find(|base| base.start == base_backup.start)?
                    .end
            }
        };
        let mut cluster = Cluster::new(base_backup, []);
        let unseen = Progress::default().begin("", 0);
        cluster.advance(&mut *self.wal().ok()?, Some(consistent), (stop, &unseen), |_, _, _| Ok(())).ok()?;
        Some(cluster.tables(options).ok()?.files().map(|file| file.file).collect())
    }

    /// Replays the catalog up to a position or the end, and `with_rows`, the wanted tables too. Which files those are
    /// shows only at the end, so the WAL is read again if it has changed any that they did not have in the base.
    pub fn read(
        &self,
        until: Option<Lsn>,
        options: &TableOptions,
        with_rows: bool,
        control: &Control,
    ) -> Result<(Cluster, Tables)> {
        let base_backup = self.base_backup(until)?;
        let mut tracked = with_rows
            .then(|| self.first_files(&base_backup, options, &control.stop))
            .flatten()
            .unwrap_or_default();
        for _ in 0..MOST_REPLAYS {
            let mut cluster = Cluster::new(&base_backup, tracked.iter().copied());
            let phase = control
                .progress
                .begin_bytes("replaying WAL", until.map_or(0, |until| until.since(base_backup.start)));
            let mut attempt = || {
                if !cluster.advance(&mut *self.wal()?, until, (&control.stop, &phase), |_, _, _| Ok(()))? {
                    let point = Point::Lsn(until.unwrap_or_default());
                    let from = self.earliest()?.unwrap_or_default();
                    return Err(point::outside(point, &self.place(), from, cluster.position));
                }
                let tables = cluster.tables(options)?;
                let files = || tables.files().filter(|_| with_rows);
                tracked.extend(files().map(|file| file.file));
                cluster.require(files()).map(|()| tables)
            };
            let outcome = attempt();
            let lacking = cluster.lacking();
            if outcome.is_ok() || (!base_backup.files.catch_up()? && lacking.is_empty()) {
                return outcome.map(|tables| (cluster, tables));
            }
            tracked.extend(lacking);
        }
        Err(Error::refused(format!("the tables of {} keep getting new files", self.place()))
            .hint("Try again, or read fewer tables, or a backup."))
    }
}
