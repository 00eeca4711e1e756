//! Keeps a lake free of deletion vectors where its path would make a reader miss them.
//!
//! Polars pairs each data file with its deletion vector by their paths. It decodes the table's folder in the first path
//! and not in the second. So under a folder that a URL escapes it finds no vector, and returns the dead rows.

use super::{Deletes, LakeMetadata};

impl LakeMetadata {
    /// Switches to `--deletes rewrite` unless the user has chosen. `formats` must already say where the lake is.
    pub(super) fn avoid_missed_deletion_vectors(&mut self) {
        let location = &self.formats.location;
        let is_escaped = |character: char| !character.is_ascii_graphic() || "\"#%<>?^`{}".contains(character);
        let is_at_risk =
            self.formats.delta && self.layout.deletes == Deletes::Mask && location.contains(is_escaped);
        if is_at_risk && self.deletes_stated {
            tracing::warn!(
                "with --deletes mask, Polars returns deleted rows from the Delta tables in {location}"
            );
        } else if is_at_risk {
            tracing::info!(
                "keeping {location} with --deletes rewrite, since Polars misses deletion vectors under a path that a URL must escape; updates cost less under a plain one"
            );
            self.layout.deletes = Deletes::Rewrite;
        }
    }
}
