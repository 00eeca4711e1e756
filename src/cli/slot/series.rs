//! Follows a slot into a folder. Files are named by the position that they come after, and the manifest says how far
//! they are whole, which is where the next run goes on.

use std::time::{Duration, Instant};

use super::bundle::Bundle;
use super::earlier::Earlier;
use super::{Next, Supply};
use crate::jobs::Exported;
use crate::model::{Error, Lsn, Point, Result};
use crate::output::{MANIFEST, Manifest, OutputSlot, OutputTable, Target};
use crate::store::Store;

/// A backlog is published whenever it has come to this much.
const BUNDLE_BYTES: usize = 512 << 20;

pub struct Series {
    store: Store,
    /// Where the folder's changes start and end.
    range: Option<(Option<Lsn>, Lsn)>,
}

impl Series {
    pub fn new(store: Store, earlier: Option<&Earlier>) -> Self {
        Self { store, range: earlier.map(|earlier| (earlier.base, earlier.end)) }
    }

    pub fn resumed(&self, from: Option<Point>) -> Result<Option<Lsn>> {
        match self.range {
            Some((_, end)) if from.is_some_and(|from| from != Point::Lsn(end)) => Err(Error::usage(format!(
                "{} has the changes up to {end}, and --from is another position",
                self.store
            ))
            .hint("Leave --from out, or give a new folder.")),
            range => Ok(range.map(|(_, end)| end)),
        }
    }

    pub fn follow(self, supply: &mut Supply<'_>, target: &Target, interval: Duration) -> Result<Exported> {
        let start = supply.deltas.position();
        self.sweep(start)?;
        self.reach(start, start, &supply.slot)?;
        supply.receipts.acknowledge(start);
        let mut total = Exported { manifest: Manifest::new(Some(start), start, Vec::new()), rescued_rows: 0 };
        total.manifest.slot = Some(supply.slot.clone());
        loop {
            let mut bundle = Bundle::new(target, total.manifest.target_lsn, &supply.slot, supply.stop)?;
            let has_ended = fill(&mut bundle, supply, interval);
            // A window that is not whole comes again.
            if !bundle.is_inside_window() && bundle.position > total.manifest.target_lsn {
                let added = bundle.publish(&[])?;
                self.reach(start, added.manifest.target_lsn, &supply.slot)?;
                supply.receipts.acknowledge(added.manifest.target_lsn);
                add(&mut total, added);
            }
            if has_ended? {
                return Ok(total);
            }
        }
    }

    /// Removes what a run has published and not lived to put in the manifest.
    fn sweep(&self, position: Lsn) -> Result<()> {
        let mark = format!("{:016X}", position.0);
        let mut names = self.store.list("")?;
        let is_unlisted =
            |name: &str| self.range.is_some() && name.split('.').skip(2).any(|part| part == mark);
        names.retain(|name| is_unlisted(name) || self.store.is_stale_put(name));
        self.store.remove_many(&names)
    }

    fn reach(&self, start: Lsn, position: Lsn, slot: &OutputSlot) -> Result<()> {
        let base = self.range.map_or(Some(start), |(base, _)| base);
        let manifest = Manifest { slot: Some(slot.clone()), ..Manifest::new(base, position, Vec::new()) };
        self.store.put(MANIFEST, &manifest.to_json()?)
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
        match supply.next(left.max(Duration::from_millis(10)))? {
            Next::Piece(piece) => {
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
    for OutputTable { name, rows, schema_changed, files } in added.manifest.tables {
        match manifest.tables.iter_mut().find(|table| table.name == name) {
            Some(table) => {
                (table.rows, table.schema_changed) =
                    (table.rows + rows, table.schema_changed || schema_changed);
                table.files.extend(files);
            }
            None => manifest.tables.push(OutputTable { name, rows, schema_changed, files }),
        }
    }
}
