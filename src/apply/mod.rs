//! Applies the source's messages to a lake's pending commits: for a sync, for its recovery, and for readers of the journal.
//!
//! The `applier` sends each transaction's changes by their `route` into a pending commit, or has them `park`ed while their
//! table cannot take them. Those that a copy overtakes, it can `forward` to the feed. A `replay` drives it through the journal up to a mark, and a `tail` shows a reader the result.

mod applier;
mod forward;
mod park;
mod replay;
mod route;
mod tail;

pub use applier::{Applier, PENDING_BYTES, heaps};
pub use forward::Forwarding;
pub use replay::Replay;
pub use tail::Tail;
