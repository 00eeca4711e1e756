//! Holds a run to what an earlier one has left in its folder: two slots' positions and files must never mix.

use crate::model::{Error, Lsn, Result};
use crate::output::{MANIFEST, Manifest, OutputSlot};
use crate::server::SlotName;
use crate::store::Store;

pub struct Earlier {
    place: String,
    slot: OutputSlot,
    pub base: Option<Lsn>,
    pub end: Lsn,
}

impl Earlier {
    /// `None` if no slot's changes are there.
    pub fn read(store: &Store, slot: &SlotName, is_series: bool) -> Result<Option<Self>> {
        let manifest = store.get(MANIFEST)?.and_then(|bytes| serde_json::from_slice::<Manifest>(&bytes).ok());
        let Some(manifest) = manifest else { return Ok(None) };
        let what = match manifest.slot {
            None if !is_series => return Ok(None),
            Some(found) if found.name != slot.to_string() => {
                format!("the changes of the slot {}", found.name)
            }
            Some(found) if found.series == is_series => {
                let (base, end) = (manifest.base_lsn, manifest.target_lsn);
                return Ok(Some(Self { place: store.to_string(), slot: found, base, end }));
            }
            _ if is_series => "the output of a run that did not follow".into(),
            _ => "the output of a run with --follow".into(),
        };
        Err(Error::refused(format!("{store} has {what}")).hint("Give a new folder."))
    }

    /// Once the changes are known to come after `start`.
    pub fn check(&self, slot: &OutputSlot, start: Lsn) -> Result<()> {
        let Self { place, end, .. } = self;
        if slot.system != self.slot.system {
            return Err(Error::refused(format!(
                "{place} has the changes of another server's slot {}",
                slot.name
            ))
            .hint("Give a new folder."));
        } else if start < *end {
            tracing::warn!(
                "{place} had the changes up to {end}, and those after {start} come again; if they have been taken, pass over them by _lsn"
            );
        }
        Ok(())
    }
}
