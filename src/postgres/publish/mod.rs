//! Keeps our publications listing exactly the tables that can be streamed without harm.
//!
//! Each transaction locks a few tables without waiting, or waits briefly for one table while it holds no other. So it
//! takes little of the server's lock table, and can be part of no deadlock.
//!
//! - `settle`: reads the catalog and alters the publications until they agree.
//! - `plan`: the steps that a catalog snapshot calls for.
//! - `steps`: runs them, and decides how long each may wait. `ddl` runs one transaction.
//! - `removal`: drops publications of any size.

mod ddl;
mod plan;
mod removal;
mod settle;
mod steps;

pub use ddl::run_ddl;
pub use plan::is_streamed;
pub use removal::drop_publications;
pub use settle::{Publisher, Settled, is_settled, publish_all_tables, publish_unlocked_tables};
pub use steps::Refusal;
