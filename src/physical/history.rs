//! A timeline's ancestors, as its history file gives them.

use crate::model::{Error, Lsn, Result};

/// A timeline, and where each of its ancestors ended.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct History {
    timeline: u32,
    /// The ancestors, oldest first, each with the position at which the next timeline forked from it.
    ancestors: Vec<(u32, Lsn)>,
}

impl History {
    /// A timeline whose ancestors are not known.
    pub fn unknown(timeline: u32) -> Self {
        Self { timeline, ancestors: Vec::new() }
    }

    pub fn parse(timeline: u32, text: &[u8]) -> Result<Self> {
        let mut ancestors: Vec<(u32, Lsn)> = Vec::new();
        for (number, line) in String::from_utf8_lossy(text).lines().enumerate() {
            let mut words = line.split_whitespace();
            let Some(first) = words.next().filter(|word| !word.starts_with('#')) else { continue };
            let entry = first.parse::<u32>().ok().zip(words.next().and_then(|word| word.parse::<Lsn>().ok()));
            let entry = entry.filter(|&(parent, _)| {
                parent < timeline && ancestors.last().is_none_or(|&(earlier, _)| earlier < parent)
            });
            let (parent, left) = entry.ok_or_else(|| {
                let name = Self::file_name(timeline);
                Error::malformed(format!("line {} of {name} is not a timeline and a position", number + 1))
            })?;
            // A recovery that stops short of the timeline that it was aimed at forks before that one began.
            ancestors.iter_mut().for_each(|(_, end)| *end = left.min(*end));
            ancestors.push((parent, left));
        }
        Ok(Self { timeline, ancestors })
    }

    pub fn file_name(timeline: u32) -> String {
        format!("{timeline:08X}.history")
    }

    pub fn timeline(&self) -> u32 {
        self.timeline
    }

    /// The timeline that wrote the byte at `lsn`.
    pub fn timeline_at(&self, lsn: Lsn) -> u32 {
        self.ancestors.iter().find(|&&(_, end)| lsn < end).map_or(self.timeline, |&(timeline, _)| timeline)
    }

    /// Where the next timeline forked from an ancestor.
    pub fn end_of(&self, timeline: u32) -> Option<Lsn> {
        self.ancestors.iter().find(|&&(ancestor, _)| ancestor == timeline).map(|&(_, end)| end)
    }

    /// The ancestors, oldest first, and then this timeline.
    pub fn timelines(&self) -> impl DoubleEndedIterator<Item = u32> {
        self.ancestors.iter().map(|&(timeline, _)| timeline).chain([self.timeline])
    }

    /// The history of a new timeline that forks from this history at `lsn`.
    pub fn fork(&self, timeline: u32, lsn: Lsn) -> Self {
        let parent = self.timeline_at(lsn.previous());
        let older = self.ancestors.iter().copied().take_while(|&(ancestor, _)| ancestor < parent);
        Self { timeline, ancestors: older.chain([(parent, lsn)]).collect() }
    }

    /// The history of one of the ancestors.
    pub fn of_ancestor(&self, timeline: u32) -> Self {
        let older = self.ancestors.iter().copied().take_while(|&(ancestor, _)| ancestor < timeline);
        Self { timeline, ancestors: older.collect() }
    }

    /// The text of its file.
    pub fn text(&self) -> String {
        self.ancestors
            .iter()
            .map(|(timeline, end)| format!("{timeline}\t{end}\tno recovery target specified\n"))
            .collect()
    }
}
