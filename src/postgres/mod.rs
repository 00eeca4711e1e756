//! Talks to a PostgreSQL server.
//!
//! Everything runs over a `connection`. To read tables, `catalog` and `attributes` describe them, `snapshot` pins
//! them, and `scan` and `workers` copy them, or other processes under a `exported_snapshot`.
//! Their `descriptions` have the comments and the key.
//! `storage` says where an extension has moved their rows.
//! `criteria` say which are wanted. `exclusions` are what stays out, `followed` by identity and into `derivations`,
//! some of which only the `definitions` of views and functions show.
//! To read changes, `catalog_snapshot` says which tables can be streamed,
//! `publication` and `slot` set that up, and `feed` delivers the messages that `pgoutput` parses.
//! `slot_loss` knows why a server or its `provider` gives a slot up.
//! A follower takes the server's `heartbeat`, and runs know of each other by their `presence`.
//! A `physical` connection gives a `base_backup` or a `wal_stream`.

mod attributes;
mod base_backup;
mod catalog;
mod catalog_snapshot;
mod choices;
mod connection;
mod definitions;
mod descriptions;
mod exclusion_marker;
mod exclusions;
mod exported_snapshot;
mod extensions;
mod facts;
mod feed;
mod generated;
mod heartbeat;
mod inheritance;
mod obstacles;
mod own_slots;
mod physical;
mod presence;
mod provider;
pub mod publication;
pub mod publish;
mod scan;
mod setup;
mod slot;
mod slot_loss;
mod snapshot;
mod system;
mod type_catalog;
mod wal_stream;
mod workers;

pub use attributes::read_attributes;
pub use base_backup::{BackupPart, BaseBackupStream, Checkpoint, Tablespace};
pub use catalog_snapshot::{Candidate, CatalogSnapshot};
pub use connection::{Connection, CopyBoth, Endpoint, Row, redact};
pub use descriptions::read_descriptions;
pub use exclusion_marker::ExclusionMarker;
pub use exported_snapshot::ExportedSnapshot;
pub use feed::{Feed, FeedHandle, FeedSettings, Transport};
pub use heartbeat::{CatalogDigest, Heartbeat, SlotLoad};
pub use own_slots::{
    HELD_WAL, SlotRecord, forget, is_ours, memory_file_stem, note_new_slot, tell_of_held_wal,
};
pub use physical::{Identity, Sender};
pub use provider::Provider;
pub use publication::Publication;
pub use publication::{
    PublicationOwner, create_own, drop_statement, mark_statement, memory_name, run_briefly,
};
pub use publish::{is_taken, patiently, settled_catalog_snapshot};
pub use scan::{Extent, Scan};
pub use setup::{read_only, replication_session, search_path, session};
pub use slot::{CreatedSlot, Slot, is_in_use};
pub use slot_loss::{Invalidation, SlotRisks, why_slot_is_missing};
pub use snapshot::{Locked, Snapshot};
pub use system::{
    InvisibleTransactions, System, barrier, is_standby, now, position_if_told, would_wait_for_us,
};
pub use type_catalog::{VALUE_SETTINGS, resolve_types};
pub use wal_stream::{WalMessage, WalStream};

pub use crate::schema::pgoutput::{
    self, AFTER_MALFORMED, Cell, Change, Message, RelationColumn, changed_relation, malformed, parse,
    recycle, withhold,
};
pub use crate::schema::{
    Attribute, Catalog, Criteria, Evaluator, ExclusionMatches, Exclusions, FileOrigin, Finding, Generated,
    Generation, Keyless, KeylessRule, Kind, Leaf, Plugin, PreviousSelection, Relation, SelectedRelation,
    SlotName, SourceTable, Storage, Subscription, TypeUse, Watermark, own_names, shared_child,
};
mod subscription {
    pub use crate::schema::Plugin;
}
