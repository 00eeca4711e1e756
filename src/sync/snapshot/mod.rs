//! TODO

mod backup;
mod copier;
mod executors;
mod pages;

pub use backup::{BaseSource, PhysicalBase};
pub use copier::{Copied, Copier, FirstSnapshot, Job, Order, Piece};
pub use executors::{Executors, Round, carry_out};
pub use pages::{SnapshotUnit, write_snapshots};
