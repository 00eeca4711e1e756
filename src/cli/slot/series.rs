//! Writes a slot's changes into a folder. Files are only added, and are named by the position that they come after.
//! The manifest says whose changes they are and how far they are whole, which is where the next run goes on.

use std::time::{Duration, Instant};

use super::bundle::{Bundle, Finished};
use super::{Next, Supply};
use crate::model::{Error, Lsn, Point, Result};
use crate::output::{MANIFEST, Manifest, OutputTable, Target};
use crate::postgres::SlotName;
use crate::source::Exported;
use crate::source::slot::SlotFolder;
use crate::store::Store;

/// A backlog is published whenever it has come to this much.
const BUNDLE_BYTES: usize = 512 << 20;

pub struct Series {
    store: Store,
    /// What an earlier run has left.
    earlier: Option<Manifest>,
}

impl Series {
    /// Refuses a folder with any other output: two slots' positions and files must never mix.
    pub fn open(store: Store, slot: &SlotName) -> Result<Self> {
        let earlier = store.get(MANIFEST)?.and_then(|bytes| serde_json::from_slice::<Manifest>(&bytes).ok());
        let what = match earlier.as_ref().map(|manifest| &manifest.slot) {
            Some(None) => "the output of an export, or changes that came from no slot".into(),
            Some(Some(found)) if found.name != slot.to_string() => {
                format!("the changes of the slot {}", found.name)
            }
            _ => return Ok(Self { store, earlier }),
        };
        Err(Error::refused(format!("{store} has {what}")).hint("Give a new folder."))
    }

    /// How far the folder's changes reach, if it has a manifest.
    pub fn end(&self) -> Option<Lsn> {
        self.earlier.as_ref().map(|manifest| manifest.target_lsn)
    }

    pub fn resumed(&self, from: Option<Point>) -> Result<Option<Lsn>> {
        match self.end() {
            Some(end) if from.is_some_and(|from| from != Point::Lsn(end)) => Err(Error::usage(format!(
                "{} has the changes up to {end}, and --from is another position",
                self.store
            ))
            .hint("Leave --from out, or give a new folder.")),
            end => Ok(end),
        }
    }

    pub fn folder(&self) -> SlotFolder {
        let slot = self.earlier.as_ref().and_then(|manifest| manifest.slot.as_ref());
        SlotFolder {
            store: self.store.clone(),
            system: slot.map(|slot| slot.system.clone()),
            had_memory: slot.is_some_and(|slot| slot.remembered),
        }
    }

    /// Gives the report of this run. A change waits for its file for `interval` at most.
    pub fn write(self, supply: &mut Supply<'_>, target: &Target, interval: Duration) -> Result<Exported> {
        let start = supply.deltas.position();
        self.sweep(start)?;
        let idle = supply.selected().map(|name| OutputTable::new(name.to_string(), Vec::new())).collect();
        let mut total = Exported { manifest: Manifest::new(Some(start), start, idle), rescued_rows: 0 };
        // The first files must not appear in a folder that has no manifest to say that they may be torn.
        self.reach(&mut total, Bundle::new(target, start, supply, supply.stop)?, supply, false)?;
        loop {
            let mut bundle = Bundle::new(target, total.manifest.target_lsn, supply, supply.stop)?;
            let has_ended = fill(&mut bundle, supply, interval);
            let has_news = bundle.position > total.manifest.target_lsn || matches!(has_ended, Ok(true));
            // A window that is not whole comes again.
            if has_news && !bundle.is_inside_window() {
                self.reach(&mut total, bundle, supply, matches!(has_ended, Ok(true)))?;
            }
            if has_ended? {
                return Ok(total);
            }
        }
    }

    /// Removes what a run has published and not lived to put in the manifest.
    fn sweep(&self, position: Lsn) -> Result<()> {
        // A listing takes as long as the folder has files, which is more with each run.
        if self.earlier.as_ref().is_some_and(|earlier| earlier.finished) {
            return Ok(());
        }
        let mark = format!("{:016X}", position.0);
        let mut names = self.store.list("")?;
        let is_unlisted =
            |name: &str| self.earlier.is_some() && name.split('.').skip(2).any(|part| part == mark);
        names.retain(|name| is_unlisted(name) || self.store.is_stale_put(name));
        self.store.remove_many(&names)
    }

    /// Adds the bundle's files and moves the manifest to their end, and only then the slot.
    fn reach(
        &self,
        total: &mut Exported,
        bundle: Bundle<'_>,
        supply: &Supply<'_>,
        is_last: bool,
    ) -> Result<()> {
        let Finished { staging, exported: added, written } = bundle.finish(&[])?;
        let position = added.manifest.target_lsn;
        let base = self.earlier.as_ref().map_or(total.manifest.base_lsn, |earlier| earlier.base_lsn);
        let tables =
            supply.receipts.descriptions().into_keys().map(|name| OutputTable::new(name, Vec::new()));
        let mut whole = Manifest::new(base, position, tables.collect());
        whole.finished = is_last && self.store.is_remote();
        supply.describe(&mut whole);
        // The folder lacks those changes for good, and whoever takes its files may be behind whoever accepts a gap.
        let mut gaps = self.earlier.as_ref().map(|earlier| earlier.gaps.clone()).unwrap_or_default();
        gaps.retain(|old| !whole.gaps.iter().any(|gap| (&gap.table, gap.until) == (&old.table, old.until)));
        // The further lines are the way out of a gap that is still open.
        gaps.iter_mut().for_each(|gap| gap.reason.truncate(gap.reason.find('\n').unwrap_or(usize::MAX)));
        whole.gaps.splice(..0, gaps);
        staging.add(&added.manifest, &whole)?;
        supply.receipts.note_written(written);
        supply.receipts.acknowledge(position);
        add(total, added);
        supply.describe(&mut total.manifest);
        Ok(())
    }
}

/// Says whether the stream has ended.
fn fill(bundle: &mut Bundle<'_>, supply: &mut Supply<'_>, interval: Duration) -> Result<bool> {
    let mut since: Option<Instant> = None;
    loop {
        let left = since.map_or(interval, |since| interval.saturating_sub(since.elapsed()));
        if !bundle.is_inside_window() && (left.is_zero() || bundle.bytes >= BUNDLE_BYTES) {
            return Ok(false);
        }
        match supply.next(left.clamp(Duration::from_millis(10), Duration::from_secs(60)))? {
            Next::Batch(piece) => {
                since.get_or_insert_with(Instant::now);
                bundle.push(piece)?;
            }
            Next::NotYet => {}
            Next::End => return Ok(true),
        }
    }
}

fn add(total: &mut Exported, added: Exported) {
    let manifest = &mut total.manifest;
    (manifest.target_lsn, manifest.rows) = (added.manifest.target_lsn, manifest.rows + added.manifest.rows);
    total.rescued_rows += added.rescued_rows;
    for added in added.manifest.tables {
        match manifest.tables.iter_mut().find(|table| table.name == added.name) {
            Some(table) => {
                table.rows += added.rows;
                table.schema_changed |= added.schema_changed;
                table.files.extend(added.files);
            }
            None => manifest.tables.push(added),
        }
    }
}
