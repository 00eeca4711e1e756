//! PostgreSQL's files, with the base backup and the catalog from which changes are replayed.

use std::sync::Arc;

use super::KnownRange;
use super::batches::Batches;
use super::catalog_pass::CatalogPass;
use crate::model::{Control, Lsn, Point, Result};
use crate::physical::{BaseBackup, Capture, TableOptions, Tables};
use crate::source::changes::StreamOrigin;
use crate::source::physical::files::PhysicalSource;
use crate::source::physical::point;

pub(super) struct Replay {
    pub files: PhysicalSource,
    pub options: TableOptions,
    /// The changes come after this position.
    pub start: Lsn,
    /// The tables there, and the files from which it is reached.
    pub first: Tables,
    pub base_backup: Arc<BaseBackup>,
}

impl Replay {
    pub fn new(
        files: PhysicalSource,
        mut options: TableOptions,
        start: Lsn,
        control: &Control,
    ) -> Result<Self> {
        let first = files.read(Some(start), &options, false, control)?.1;
        options.database_oid = Some(first.database.oid);
        options.followed = first.exclusions.followed().clone();
        let base_backup = files.base_backup(Some(start))?;
        Ok(Self { files, options, start, first, base_backup })
    }

    pub fn origin(&self) -> StreamOrigin {
        let system = self.base_backup.control.system;
        StreamOrigin::Stored {
            identity: format!("the WAL of database {} in cluster {system}", self.first.database.oid),
        }
    }

    /// Replays the catalog up to `to`, or else to the end of the WAL.
    pub fn find_tables(&self, to: Option<Lsn>, control: &Control) -> Result<KnownRange> {
        let place = self.files.place();
        let mut pass = CatalogPass::new(&self.options, &place);
        let mut capture =
            Capture::of_catalog(&self.base_backup, self.options.clone(), &self.first, self.start);
        let bytes = to.map_or(0, |to| to.since(self.base_backup.start));
        let phase = control.progress.begin_bytes("replaying WAL", bytes);
        let until = to.unwrap_or(Lsn(u64::MAX));
        let is_reached =
            capture.advance(&mut *self.files.wal()?, until, (&control.stop, &phase), &mut pass)?;
        if let Some(to) = to.filter(|_| !is_reached) {
            let earliest = self.files.earliest()?.unwrap_or_default();
            return Err(point::outside(Point::Lsn(to), &place, earliest, capture.position()));
        }
        let last = capture.tables().cloned();
        let tables = pass.finish(last.as_deref().unwrap_or(&self.first))?;
        Ok(KnownRange { tables, last, end: to.unwrap_or(capture.position()) })
    }

    /// `last` is the latest catalog that is known, whose tables' files will be needed.
    pub fn capture(&self, last: &Tables) -> Capture<'_> {
        Capture::new(&self.base_backup, self.options.clone(), (&self.first, last), self.start)
            .or_earlier(|base_backup| self.files.base_backup_before(base_backup))
    }

    /// Gives `batches` the transactions that end by `end`.
    pub fn advance(
        &self,
        capture: &mut Capture<'_>,
        end: Lsn,
        batches: &mut Batches<'_, '_>,
        control: &Control,
    ) -> Result<()> {
        let phase = control.progress.begin_bytes("decoding WAL", end.since(self.base_backup.start));
        let stop = batches.replay_stop.clone();
        batches.start = self.start;
        capture.advance(&mut *self.files.wal()?, end, (&stop, &phase), batches).map(drop)
    }
}
