//! Talks to a PostgreSQL server. The SQL here fills the plain data of `schema`.
//!
//! Sessions:
//!
//! - `connection`: the client. `setup` gives every session the same settings.
//! - `system`, `provider`: which server this is, where its WAL ends, and which service runs it.
//! - `advisory_locks`: how the runs of one slot know of each other.
//!
//! The catalog:
//!
//! - `catalog`, `attributes`, `type_catalog`, `relation_details`, `descriptions`: relations, columns, types,
//!   keys and comments.
//! - `extensions`, `definitions`, `exclusions`: extensions' catalogs, the text of views and functions, and
//!   what is excluded.
//! - `catalog_snapshot`: all of that in one transaction, with a `candidate` for each selected table.
//! - `expressions`: generated columns and row filters, which the server cannot print while a table is locked.
//! - `obstacles`, `inheritance`, `column_grants`, `choices`: why a table cannot be streamed, or a choice not be served.
//! - `heartbeat`: a cheap digest that tells a follower when to read the catalog again.
//!
//! Rows at a point:
//!
//! - `snapshot`, `exported_snapshot`: one consistent view, for this process and for others.
//! - `scan`: reads tables, views and queries in it, without keeping the application waiting.
//! - `key_lookup`: selects rows by key. `replica`: waits until a read replica has what a snapshot sees.
//!
//! Comparing tables:
//!
//! - `moment`: a snapshot with its position, and no slot. `statistics`: the counts of written rows.
//! - `row_digests`: sums of the rows' hashes. `table_costs`: what `check` says of each table.
//!
//! Changes:
//!
//! - `publication`, `publish`: read publications, and keep ours listing the right tables. `sent_tables`: what
//!   someone else's sends.
//! - `slot`, `slot_loss`, `own_slots`, `exclusion_marker`: logical slots, why they are lost, and what we
//!   record about ours.
//! - `feed`: delivers a slot's messages. `generated` gets the generated columns that those lack.
//!
//! Physical replication:
//!
//! - `wal_sender`, `base_backup`, `wal_stream`: its short commands, `BASE_BACKUP` and `START_REPLICATION`.

mod advisory_locks;
mod attributes;
mod base_backup;
mod candidate;
mod catalog;
mod catalog_snapshot;
mod choices;
mod column_grants;
mod connection;
mod definitions;
mod descriptions;
mod exclusion_marker;
mod exclusions;
mod exported_snapshot;
mod expressions;
mod extensions;
mod feed;
mod generated;
mod heartbeat;
mod inheritance;
mod key_lookup;
mod moment;
mod obstacles;
mod own_slots;
mod provider;
pub mod publication;
pub mod publish;
mod relation_details;
mod replica;
mod row_digests;
mod scan;
mod sent_tables;
mod setup;
mod slot;
mod slot_loss;
mod snapshot;
mod statistics;
mod system;
mod table_costs;
mod type_catalog;
mod wal_sender;
mod wal_stream;

pub use attributes::read_attributes;
pub use base_backup::{BackupPart, BaseBackupStream, Checkpoint, Tablespace};
pub use candidate::Candidate;
pub use catalog_snapshot::CatalogSnapshot;
pub use connection::{Connection, CopyBoth, Endpoint, Row, redact};
pub use descriptions::read_descriptions;
pub use exclusion_marker::ExclusionMarker;
pub use exported_snapshot::ExportedSnapshot;
pub use feed::{Feed, FeedHandle, FeedSettings, Transport};
pub use heartbeat::{CatalogDigest, Heartbeat, SlotLoad};
pub use key_lookup::KeyLookup;
pub use moment::Moment;
pub use own_slots::{
    HELD_WAL, SlotRecord, forget_slot, is_our_slot, log_held_wal, memory_file_stem, record_new_slot,
};
pub use provider::Provider;
pub use publication::{
    Publication, PublicationOwner, create_own_publications, mark_statement, memory_publication_name,
};
pub use publish::{
    Publisher, Refusal, Settled, drop_publications, is_streamed, publish_all_tables, publish_unlocked_tables,
    run_ddl,
};
pub use replica::Replica;
pub use row_digests::{DigestRequest, Digests, RowHash};
pub use scan::{Extent, Reader, Scan, Setback, TableOutcome, TableScans, between_statements};
pub use setup::{read_only, replication_session, search_path, session};
pub use slot::{CreatedSlot, Slot, is_in_use};
pub use slot_loss::{Invalidation, SlotRisks, why_slot_is_missing};
pub use snapshot::Snapshot;
pub use statistics::Statistics;
pub use system::{
    InvisibleTransactions, ServerIdentity, barrier, is_standby, now, position_if_allowed, would_wait_for_us,
};
pub use table_costs::TableCost;
pub use type_catalog::{VALUE_SETTINGS, resolve_types};
pub use wal_sender::{SenderIdentity, WalSender};
pub use wal_stream::{WalMessage, WalStream};
