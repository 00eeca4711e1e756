//! Keeps a lake free of deletion vectors where a reader would miss them for the sake of its path.
//!
//! Polars pairs each data file with its vector by their paths. It decodes the table's folder in the first and not in the
//! second, so under a folder that a URL escapes it finds no vector, and returns the dead rows.

use super::{Deletes, LakeMetadata};

impl LakeMetadata {
    /// `formats` must have been settled, so that they say where the lake is.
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
