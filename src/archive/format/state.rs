//! The entries of an archive's log, and what they add up to.

use std::collections::HashSet;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::generation::Line;
use super::{Base, Generation, Range};
use crate::model::{Error, Keep, Lsn, Result, Time};
use crate::schema::SlotName;

/// What an archive remembers of its archiver's options.
#[derive(Clone, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct Settings {
    /// The server that was last read.
    pub source: String,
    /// Its system identifier. A slot of this name there is the archive's.
    pub system: String,
    pub slot: SlotName,
    /// What the archiver keeps. Null is everything.
    pub keep: Option<Keep>,
    /// The age of the last base, and the bytes of WAL after it, at which another is taken. Null is the
    /// default.
    pub base_age: Option<Keep>,
    pub base_wal: Option<u64>,
}

/// One change of an archive's state. A log entry is a list of these.
#[derive(Clone, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum Action {
    /// Starts an epoch, and so fences all earlier writers.
    Claim {
        writer: String,
        settings: Settings,
    },
    /// Starts an epoch that has no writer. What the last one has not committed may then be removed.
    Void,
    /// Takes the place of a last generation that has no base.
    Begin(Box<Generation>),
    /// This and the next three add to the last generation.
    Wal {
        range: Range,
        last_record: Lsn,
    },
    Line(Line),
    Time(Time),
    Base(Box<Base>),
    /// Replaces the ranges that it covers, if they are still there.
    Merge {
        generation: u32,
        range: Range,
    },
    /// Expires what comes before a base backup, or without `before` the whole generation.
    Expire {
        generation: u32,
        before: Option<String>,
    },
    /// The objects that were retired up to this entry have been removed.
    Swept(u64),
}

/// The sum of an archive's log entries.
#[derive(Clone, Default, Serialize, Deserialize, JsonSchema)]
pub struct ArchiveState {
    /// The number of the last entry.
    pub version: u64,
    /// The number of the entry that started the epoch. Each object's name begins with its writer's epoch.
    pub epoch: u64,
    /// The last writer to have made a claim.
    pub writer: String,
    pub settings: Option<Settings>,
    /// Oldest first.
    pub generations: Vec<Generation>,
    /// The objects that only a reader of an earlier state may need, each with the entry that retired it.
    pub retired: Vec<(u64, String)>,
}

impl ArchiveState {
    /// The generation that is being added to.
    pub fn current(&self) -> Option<&Generation> {
        self.generations.last()
    }

    /// Whether the archive has been written from that cluster, so that a slot of its name there is its own.
    pub fn knows(&self, system: &str) -> bool {
        let earlier = self.generations.iter().map(|generation| &generation.cluster.system);
        earlier.chain(self.settings.iter().map(|settings| &settings.system)).any(|known| known == system)
    }

    /// Fails unless the actions continue the WAL. This is also checked before an entry is written.
    pub(super) fn check(&self, actions: &[Action]) -> Result<()> {
        let mut extent = self.current().map(|generation| (generation.start, generation.end));
        for action in actions {
            extent = match (action, extent) {
                (Action::Begin(generation), _) => Some((generation.start, generation.end)),
                (Action::Wal { range, .. }, Some((start, end))) if range.start == end && range.end > end => {
                    Some((start, range.end))
                }
                (Action::Base(base), Some((start, end))) if start <= base.start && base.end <= end => extent,
                (Action::Wal { .. } | Action::Base(_), _) => {
                    let number = self.version + 1;
                    return Err(Error::malformed(format!(
                        "entry {number} of the log does not continue the WAL"
                    )));
                }
                _ => extent,
            };
        }
        Ok(())
    }

    pub(super) fn apply(&mut self, actions: Vec<Action>) -> Result<()> {
        self.check(&actions)?;
        self.version += 1;
        for action in actions {
            match (action, self.generations.last_mut()) {
                (Action::Claim { writer, settings }, _) => {
                    self.epoch = self.version;
                    self.writer = writer;
                    self.settings = Some(settings);
                }
                (Action::Void, _) => self.epoch = self.version,
                (Action::Begin(generation), _) => {
                    let unfinished = self.generations.pop_if(|last| last.bases.is_empty());
                    self.generations.push(*generation);
                    self.retire(unfinished.iter().flat_map(paths).collect());
                }
                (Action::Wal { range, last_record }, Some(current)) => {
                    current.end = range.end;
                    current.last_record = Some(last_record);
                    current.time = current.time.max(range.latest_commit.unwrap_or_default());
                    current.ranges.push(range);
                }
                (Action::Line(line), Some(current)) => current.line = line,
                (Action::Time(time), Some(current)) => current.time = current.time.max(time),
                (Action::Base(base), Some(current)) => current.bases.push(*base),
                (Action::Merge { generation, range }, _) => self.merge(generation, range),
                (Action::Expire { generation, before }, _) => self.expire(generation, before),
                (Action::Swept(version), _) => self.retired.retain(|(retired, _)| *retired > version),
                (_, None) => {}
            }
        }
        Ok(())
    }

    fn merge(&mut self, number: u32, merged: Range) {
        let generation = self.generations.iter_mut().find(|generation| generation.number == number);
        let place = generation.and_then(|generation| {
            let first = generation.range_at(merged.start)?;
            let last = generation.range_at(merged.end.previous())?;
            let ranges = &mut generation.ranges;
            (first <= last && ranges[first].start == merged.start && ranges[last].end == merged.end)
                .then_some((ranges, first..=last))
        });
        let gone: Vec<Range> = match place {
            Some((ranges, covered)) => ranges.splice(covered, [merged]).collect(),
            None => vec![merged],
        };
        self.retire(gone.iter().filter_map(Range::object).map(|stored| stored.path.clone()).collect());
    }

    fn expire(&mut self, number: u32, before: Option<String>) {
        let Some(at) = self.generations.iter().position(|generation| generation.number == number) else {
            return;
        };
        let had = paths(&self.generations[at]).collect();
        let is_last = at + 1 == self.generations.len();
        let generation = &mut self.generations[at];
        if let Some(first) = generation.bases.iter().position(|base| Some(&base.id) == before.as_ref()) {
            generation.bases.drain(..first);
            // A base from a standby can start before an older one does.
            let start = generation.bases.iter().map(|base| base.start.0).min().unwrap_or(0);
            let needed = Lsn(start - start % u64::from(generation.cluster.segment_size.max(1)));
            generation.ranges.retain(|range| range.end > needed);
            generation.start = generation.ranges.first().map_or(generation.end, |range| range.start);
        } else if before.is_none() && !is_last {
            self.generations.remove(at);
        }
        self.retire(had);
    }

    /// Retires those of the objects that no generation has any more.
    fn retire(&mut self, mut candidates: HashSet<String>) {
        if !candidates.is_empty() {
            self.generations
                .iter()
                .flat_map(Generation::objects)
                .for_each(|kept| _ = candidates.remove(&kept.path));
            self.retired.extend(candidates.into_iter().map(|path| (self.version, path)));
        }
    }
}

fn paths(generation: &Generation) -> impl Iterator<Item = String> {
    generation.objects().map(|stored| stored.path.clone())
}
