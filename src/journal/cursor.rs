//! Reads the journal in order, from segment to segment, while it is being written.

use super::frame::Chain;
use super::segment::{Name, Segment};
use super::{Frame, JournalFolder};
use crate::model::{Context, Lsn, Result};

/// A reader's place in the journal. It may give transactions that lie before the position asked for, or that it has
/// given already.
pub struct JournalCursor {
    folder: JournalFolder,
    pub(super) segment: Segment,
    pub(super) chain: Chain,
    /// Nothing up to here is still to come.
    pub reached: Lsn,
    /// How much it has read.
    pub bytes: u64,
}

/// The newest segment that comes `after` the given one, and has what follows `position`.
fn find_segment(folder: &JournalFolder, after: Option<Name>, position: Lsn) -> Result<Option<Segment>> {
    let found = folder.names().and_then(|mut names| {
        names.retain(|&name| Some(name) > after);
        folder.covering(&names, position)
    });
    match found {
        Err(_) if folder.is_forbidden() => Ok(None),
        other => other,
    }
}

impl JournalCursor {
    /// `None` if the journal does not have what follows `position`, or belongs to another account.
    pub fn open(folder: &JournalFolder, position: Lsn) -> Result<Option<Self>> {
        Ok(find_segment(folder, None, position)?.map(|segment| Self {
            folder: folder.clone(),
            chain: segment.first(),
            segment,
            reached: position,
            bytes: 0,
        }))
    }

    /// `None` at the end, for now.
    pub fn next(&mut self) -> Result<Option<Frame>> {
        if let Some(frame) = self.read()? {
            return Ok(Some(frame));
        }
        let Some(next) = find_segment(&self.folder, Some(self.segment.name), self.reached)? else {
            return Ok(None);
        };
        // The writer may have added to this segment before it began the next.
        if let Some(frame) = self.read()? {
            return Ok(Some(frame));
        }
        self.chain = next.first();
        self.segment = next;
        Ok(Some(Frame::Void))
    }

    /// To be called at the end of the chain. Describes the damage if that end lies within what had been synced.
    pub fn damage(&self) -> Result<Option<String>> {
        // The length comes first, since the writer may be adding to both.
        let synced = self.segment.synced()?;
        let mut chain = self.chain;
        let file = self.folder.file(self.segment.name);
        let offset = chain.offset;
        let is_damaged = offset < synced && chain.read(&self.segment.file)?.is_none();
        Ok(is_damaged.then(|| {
            format!("{} is damaged at byte {offset}, of {synced} that were on disk", file.display())
        }))
    }

    /// Whether its segment has been removed.
    pub fn is_orphaned(&self) -> bool {
        !self.folder.file(self.segment.name).exists()
    }

    pub(super) fn later_segments(&self) -> Result<Vec<Name>> {
        let mut names = self.folder.names()?;
        names.retain(|&name| name > self.segment.name);
        Ok(names)
    }

    fn read(&mut self) -> Result<Option<Frame>> {
        let before = self.chain.offset;
        let frame = self.chain.read(&self.segment.file).context(|| format!("cannot read {}", self.folder))?;
        self.bytes += self.chain.offset - before;
        if let Some(Frame::Commit(_, position)) = frame {
            self.reached = self.reached.max(position);
        }
        Ok(frame)
    }
}
