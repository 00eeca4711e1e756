//! Finds the journal's committed prefix, and tells a torn tail from damage.

use super::segment::{Found, Name};
use super::{Frame, JournalCursor, JournalFolder, Mark};
use crate::model::{Lsn, Result, Stop};

/// What the journal adds to a lake. Finding it changes nothing.
#[derive(Debug, Default)]
pub struct Recovered {
    /// Every transaction up to here is in the lake or the journal.
    pub end: Lsn,
    /// The source's timeline when that was written, if it lies past the lake's position.
    pub timeline: Option<u32>,
    /// The last mark past the lake's position.
    pub mark: Option<Mark>,
    /// What is wrong with bytes that had been synced. An unfinished write is no damage.
    pub damage: Option<String>,
    /// The first and the last segment of the prefix.
    pub(super) segments: Option<(Name, Name)>,
}

impl Recovered {
    /// For a journal that adds nothing to a lake at `position`.
    pub fn at(position: Lsn) -> Self {
        Self { end: position, ..Self::default() }
    }
}

impl JournalFolder {
    /// `position` is the lake's.
    pub fn recover(&self, position: Lsn, stop: &Stop) -> Result<Recovered> {
        let mut found = Recovered::at(position);
        let Some(mut cursor) = JournalCursor::open(self, position)? else {
            return Ok(Recovered { damage: self.damage_among(&self.names()?, position)?, ..found });
        };
        let first = cursor.segment.name;
        while let Some(frame) = cursor.next()? {
            stop.check()?;
            match frame {
                Frame::Commit(_, end) if end > found.end => {
                    found.end = end;
                    found.timeline = Some(cursor.segment.timeline);
                }
                Frame::Mark(mark) if mark.position > position => found.mark = Some(mark),
                _ => {}
            }
        }
        found.damage = match cursor.damage()? {
            None => self.damage_among(&cursor.later_segments()?, found.end)?,
            damage => damage,
        };
        Ok(Recovered { segments: Some((first, cursor.segment.name)), ..found })
    }

    /// Segments are synced in order, so a synced segment shows that no earlier one can be merely unfinished.
    fn damage_among(&self, unreached: &[Name], end: Lsn) -> Result<Option<String>> {
        for &name in unreached {
            let file = self.file(name);
            match self.open(name)? {
                Found::Damaged => return Ok(Some(format!("the header of {} is damaged", file.display()))),
                Found::Segment(segment) if segment.synced()? > 0 => {
                    let file = file.display();
                    let start = segment.start;
                    return Ok(Some(format!(
                        "what lay between {end} and {start}, before {file}, is missing"
                    )));
                }
                _ => {}
            }
        }
        Ok(None)
    }
}
