//! Applies the source's messages to a lake's pending commits: for a sync, for its recovery, and for readers of the journal.
//!
//! - `applier`: takes whole transactions, and sends each change into a pending commit.
//! - `route`: matches a Relation message's columns with its table's.
//! - `park`: keeps the changes that a table cannot take yet, and replays them when it can.
//! - `forward`: writes to the feed the parked changes that a copy has overtaken.
//! - `touched`: reads from them the keys that a copy in chunks must read again.
//! - `replay`: drives an applier through the journal, up to a mark.
//! - `tail`: shows a reader the lake with the journal applied.

mod applier;
mod forward;
mod park;
mod replay;
mod route;
mod tail;
mod touched;

pub use applier::{Applier, Owners, most_pending_bytes, root_leaves};
pub use forward::Forwarding;
pub use park::Parked;
pub use replay::Replay;
pub use tail::Tail;
pub use touched::{KeyRange, KeysRead, SeenChanges, TouchedKeys};
