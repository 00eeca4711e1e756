//! Applies the journal to a lake's pending commits, up to a mark.
//!
//! A mark says that the catalog was the lake's up to there, so this needs no server.

use std::path::Path;

use super::applier::Applier;
use crate::journal::{JournalCursor, JournalFolder, Mark, records};
use crate::lake::Writer;
use crate::model::{Result, Stop};

/// An applier that reads the journal by itself.
pub struct Replay {
    pub applier: Applier,
    pub cursor: JournalCursor,
    stop: Stop,
}

impl Replay {
    /// `None` if the journal does not have what follows the lake's position.
    pub fn new(
        writer: &Writer,
        journal: &JournalFolder,
        scratch: &Path,
        stop: &Stop,
    ) -> Result<Option<Self>> {
        let state = &writer.lake.state;
        let Some(cursor) = JournalCursor::open(journal, state.position())? else { return Ok(None) };
        let mut applier = Applier::new(state.position(), 0, state.metadata.max_file_bytes, scratch, stop);
        let snapshotted = state.tables.iter().map(|table| table.header.snapshotted.keys());
        let owners =
            snapshotted.enumerate().flat_map(|(table, leaves)| leaves.map(move |&leaf| (leaf, Some(table))));
        let former = state.tables.iter().flat_map(|table| &table.past.leaves).map(|&leaf| (leaf, None));
        applier.reroute(former.chain(owners).collect());
        Ok(Some(Self { applier, cursor, stop: stop.clone() }))
    }

    /// Says whether the pending commits can be committed at the mark. If not, they are of no more use.
    pub fn advance(&mut self, writer: &mut Writer, mark: Mark) -> Result<bool> {
        self.applier.assembler.recent_xid = mark.xid;
        while self.applier.position < mark.position {
            self.stop.check()?;
            let Some(frame) = self.cursor.next()? else { return Ok(false) };
            for message in records(frame.messages()) {
                self.applier.apply_message(writer, message?)?;
            }
            self.applier.end_frame(&frame)?;
        }
        Ok(self.applier.position == mark.position && self.applier.fits_known_catalog(writer)?)
    }
}
