//! Hands `--resync` and a changed selection from a second sync to the follower that has the lake.
//!
//! - `mailbox`: the request and its answers, as objects in the lake, so that they reach any host.
//! - `requester`: the second sync's side, which posts the request and waits.
//! - `inbox`: the follower's side. It carries a request out by beginning a new session, as a new run would.

mod inbox;
mod mailbox;
mod requester;

pub use inbox::Inbox;
pub use mailbox::{Asked, Request};
pub use requester::{Handover, hand_over, is_request};
