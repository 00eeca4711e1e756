//! Tells every reader of a slot that it has exclusions which the server does not store.
//!
//! A role that does not own a slot's publication cannot write its comment, and keeps its exclusions in a
//! file, as does a reader with no publication. The one lasting thing that any reader can leave on the server is another slot. A physical slot that
//! has reserved no WAL holds nothing back, and its name has a digest of the exclusions.

use super::Connection;
use crate::model::{Context, Result};
use crate::schema::SlotName;

/// The name of the physical slot that stands for one set of exclusions of a logical slot.
#[derive(PartialEq)]
pub struct ExclusionMarker(String);

fn name_prefix(slot: &SlotName) -> String {
    format!("pg_arrow_exclusions_{:08x}_", crc32fast::hash(slot.to_string().as_bytes()))
}

impl ExclusionMarker {
    /// `rules` must be in a fixed order.
    pub fn new<'a>(slot: &SlotName, rules: impl IntoIterator<Item = &'a String>) -> Self {
        let mut digest = crc32fast::Hasher::new();
        for rule in rules {
            digest.update(rule.as_bytes());
            digest.update(&[0]);
        }
        Self(format!("{}{:08x}", name_prefix(slot), digest.finalize()))
    }

    /// The markers that the server has for a slot.
    pub fn list(connection: &mut Connection, slot: &SlotName) -> Result<Vec<Self>> {
        let rows = connection.query(&format!("SELECT slot_name FROM {}", markers_of(slot)))?;
        rows.iter().map(|row| row.get(0).map(Self)).collect()
    }

    /// Creates the marker unless it exists.
    pub fn create(&self, connection: &mut Connection) -> Result<()> {
        let statement = format!(
            "SELECT pg_create_physical_replication_slot('{name}', false)
             WHERE NOT EXISTS (SELECT FROM pg_replication_slots WHERE slot_name = '{name}')",
            name = self.0
        );
        match connection.execute(&statement) {
            Err(error) if error.sqlstate() == Some("42710") => Ok(()),
            other => other.context(|| format!("cannot create the slot {}", self.0)),
        }
    }

    /// Drops a slot's markers, but for `kept`.
    pub fn drop_others(connection: &mut Connection, slot: &SlotName, kept: Option<&Self>) -> Result<()> {
        let kept = kept.map_or("", |marker| &marker.0);
        let markers = markers_of(slot);
        connection.execute(&format!(
            "SELECT pg_drop_replication_slot(slot_name) FROM {markers} AND slot_name <> '{kept}'"
        ))
    }
}

fn markers_of(slot: &SlotName) -> String {
    format!(
        "pg_replication_slots WHERE slot_type = 'physical' AND starts_with(slot_name, '{}')",
        name_prefix(slot)
    )
}
