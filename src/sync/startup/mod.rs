//! Opens a session: checks that the lake and the source belong together, and brings both to one position.
//!
//! - `opening`: finds the lake, connects, and claims the slot.
//! - `settings`: lays the user's options over those that the lake remembers.
//! - `handover`: gives a second sync's choices to the follower that has the lake, for its next session.
//! - `first_run`: sets a new lake up, and takes that back if the run fails.
//! - `slot`: makes the slot, where there is none that will do.
//! - `signature`: notes where a lake is, so that a first run can remove the slot of a deleted `predecessor`.

mod first_run;
mod handover;
mod opening;
mod predecessor;
mod settings;
mod signature;
mod slot;

pub(super) use first_run::clean_up;
pub(super) use handover::{Handover, Inbox, Request, hand_over, is_request};
pub(super) use opening::Opening;
pub(super) use settings::apply_settings;
pub(super) use signature::sign_on_host;
pub(super) use slot::prepare_slot;
