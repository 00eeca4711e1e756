//! A running PostgreSQL server as a source.
//!
//! - `choices`: the user's selection, laid over what a lake or a slot remembers.
//! - `identity`: whether the server's database is a lake's own.
//! - `preflight`: what keeps a database from being streamed, for `check` and for a first sync.
//! - `scan`: reads tables in one snapshot.
//! - `lent_snapshot`: lets other processes read in that snapshot.
//! - `teardown`: removes our slots and publications.

mod choices;
mod identity;
mod lent_snapshot;
mod preflight;
mod scan;
mod teardown;

pub use choices::{SubscriptionChoices, checked_choices, previous_selection};
pub use identity::{other_database, require_slot, same_database};
pub use lent_snapshot::SnapshotAssignment;
pub use preflight::{CheckReport, check, examine, refuse_plugin};
pub use scan::plan_scan;
pub use teardown::{DetachReport, DetachRequest, backup_slot, detach, drop_backup_slot, remove};
