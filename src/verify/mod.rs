//! `verify`: whether a lake is whole, and whether it equals its source.
//!
//! - `run`: the steps of a verification. `report`: what it has found.
//! - `server`, `archive`: find a position at which the source and the lake can both be read, and read the source there.
//! - `across`: the same for a server that cannot bring the lake any further, as after an upgrade.
//! - `catch_up`: brings the lake up to that position, through a sync that the caller passes in.
//! - `plan`: pairs the lake's tables with the source's.
//! - `compare`: reads both sides as `lines` of text, evens out `casts`, and sums their hashes.
//! - `digests`: finds the rows that differ where the sums do. `examples`: shows some of them.
//!
//! A sync shares `lines`, `casts` and `digests`, for the tables that it keeps by comparison.

mod across;
mod archive;
mod casts;
mod catch_up;
mod compare;
mod digests;
mod examples;
mod lines;
mod plan;
mod report;
mod run;
mod server;

pub(super) use across::{Across, compare_across};
pub(super) use casts::Casts;
pub use catch_up::SyncFrom;
pub(super) use digests::{Digest, DigestSpool, Place, Side};
pub use examples::{Example, RowFault};
pub(super) use lines::{LinePrinter, fields, unescape};
pub use report::{ComparisonOutcome, TableComparison, VerifyReport};
pub use run::{VerifyRequest, VerifySource, verify};
