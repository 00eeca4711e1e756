//! Why a server has invalidated or dropped a slot, and why it may.

use std::fmt;

use super::{Connection, Provider};
use crate::model::Result;

/// A slot's `invalidation_reason`.
#[derive(Clone, Debug, PartialEq)]
pub struct Invalidation(pub(super) String);

impl Invalidation {
    /// An SQL expression over `pg_replication_slots`, which is NULL for a slot that can be read.
    pub(super) fn column(version: u32) -> &'static str {
        match version {
            170_000.. => "coalesce(invalidation_reason, CASE WHEN wal_status = 'lost' THEN 'wal_removed' END)",
            // Only removed WAL clears the position.
            160_000.. => {
                "CASE WHEN restart_lsn IS NULL AND wal_status = 'lost' THEN 'wal_removed' WHEN conflicting THEN 'conflict'
                      WHEN wal_status = 'lost' THEN 'wal_removed' END"
            }
            _ => "CASE WHEN wal_status = 'lost' THEN 'wal_removed' END",
        }
    }
}

impl fmt::Display for Invalidation {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self.0.as_str() {
            "wal_removed" => "the server has removed WAL that it needed (see max_slot_wal_keep_size)",
            "idle_timeout" => "nothing read it for longer than idle_replication_slot_timeout",
            "rows_removed" => {
                "the primary has vacuumed away catalog rows that it needed (see hot_standby_feedback and primary_slot_name)"
            }
            "wal_level_insufficient" => "the primary's wal_level has been set below logical",
            "conflict" => {
                "the primary has vacuumed away catalog rows that it needed, or has had its wal_level lowered \
                 (see hot_standby_feedback and primary_slot_name)"
            }
            newer => return write!(f, "the server has invalidated it, for the reason {newer}"),
        })
    }
}

/// What may have become of a slot that is not there. To be called outside a transaction.
pub fn why_slot_is_missing(connection: &mut Connection) -> String {
    let usual = "it may have been dropped, or not have outlived a failover, an upgrade or a restore";
    match Provider::detect(connection).and_then(Provider::drops_slots) {
        Some(habit) => format!("{habit}; or {usual}"),
        None => usual.into(),
    }
}

/// What would make this server give up a slot, each as a sentence without its full stop.
pub struct SlotRisks {
    /// The risks that come of not reading the slot for a while, or of how a standby is set up.
    pub pressing: Vec<String>,
    pub others: Vec<String>,
}

impl SlotRisks {
    /// Reads the settings that put a slot at risk. To be called outside a transaction.
    pub fn read(connection: &mut Connection, provider: Option<Provider>) -> Result<Self> {
        let row = connection.query_one(
            "SELECT nullif(current_setting('idle_replication_slot_timeout', true), '0'),
                    nullif(current_setting('max_slot_wal_keep_size'), '-1'), current_setting('in_hot_standby') = 'on',
                    current_setting('hot_standby_feedback') = 'on', current_setting('primary_slot_name') <> ''",
        )?;
        let is_standby = row.flag(2)?;
        let mut pressing = Vec::new();
        let mut others = Vec::new();
        pressing.extend(row.optional::<String>(0)?.map(|limit| {
            format!("idle_replication_slot_timeout is {limit}: the slot is lost unless it is read more often than that")
        }));
        pressing.extend(provider.and_then(Provider::drops_slots).map(String::from));
        others.extend(row.optional::<String>(1)?.map(|limit| {
            format!(
                "max_slot_wal_keep_size is {limit}: the slot is lost if it falls further behind than that"
            )
        }));
        if is_standby && !(row.flag(3)? && row.flag(4)?) {
            let lack =
                if row.flag(3)? { "primary_slot_name is not set" } else { "hot_standby_feedback is off" };
            pressing.push(format!(
                "{lack}: a logical slot on this standby is lost if the primary vacuums away catalog rows that it needs"
            ));
        }
        let replication_risk = if is_standby {
            "a logical slot on this standby is lost if the primary's wal_level is lowered"
        } else if connection.server_version() >= 170_000 {
            "a failover loses the slot unless the standby has sync_replication_slots on"
        } else {
            "a failover loses the slot, unless a tool such as Patroni copies it to the standby"
        };
        others.push(replication_risk.into());
        others.push("a major upgrade or a restore is a gap; after an upgrade, `sync --reattach` goes on without copying".into());
        Ok(Self { pressing, others })
    }
}

impl Connection {
    /// The name of each invalidated slot, physical or of this database, with the reason.
    pub fn lost_slots(&mut self) -> Result<Vec<(String, Invalidation)>> {
        let reason = Invalidation::column(self.server_version());
        let rows = self.query(&format!(
            "SELECT slot_name, {reason} FROM pg_replication_slots
             WHERE {reason} IS NOT NULL AND coalesce(database = current_database(), true) ORDER BY 1"
        ))?;
        rows.iter().map(|row| Ok((row.get(0)?, Invalidation(row.get(1)?)))).collect()
    }
}
