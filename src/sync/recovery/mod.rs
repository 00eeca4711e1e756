//! TODO

mod continuity;
mod gap;
mod recheck;

pub use continuity::Continuity;
pub use gap::{Remedies, WAYS_OUT, mend, permit, refusal};
