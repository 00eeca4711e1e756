//! Remembers on this host that a slot has been moved over WAL with no change in it.
//!
//! Whoever reads a pipe knows only the `_lsn` of the last change, and resumes from there. Without the note that would
//! look like a gap, as it then does.

use std::fs;
use std::path::PathBuf;

use crate::model::Lsn;
use crate::postgres::ServerIdentity;
use crate::schema::SlotName;
use crate::store::cache_folder;

/// The file in the cache folder that has the note of one slot.
pub(super) struct Note(PathBuf);

impl Note {
    pub fn of(system: &ServerIdentity, slot: &SlotName) -> Self {
        Self(cache_folder().join("pg_arrow").join(format!(
            "slot-{}-{}-{slot}",
            crc32fast::hash(system.id.as_bytes()),
            system.timeline
        )))
    }

    pub fn exists(&self) -> bool {
        self.0.exists()
    }

    /// The earliest position from which a slot that stands at `confirmed` is known to miss nothing.
    pub fn earliest(&self, confirmed: Lsn) -> Lsn {
        let text = fs::read_to_string(&self.0).unwrap_or_default();
        let stretch = || {
            text.split_once(' ')
                .and_then(|(from, to)| Some(from.parse().ok()?..=to.strip_suffix('\n')?.parse().ok()?))
        };
        stretch().filter(|stretch| stretch.contains(&confirmed)).map_or(confirmed, |stretch| *stretch.start())
    }

    /// No change lies after `from`, up to `to`.
    pub fn write(&self, from: Lsn, to: Lsn) {
        let staged = self.0.with_extension("new");
        let _ = self.0.parent().map(fs::create_dir_all);
        let _ = fs::write(&staged, format!("{from} {to}\n")).and_then(|()| fs::rename(&staged, &self.0));
    }
}
