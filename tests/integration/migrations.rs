//! A lake stays equal to its source through whatever is done to the schema.
//!
//! A `diary` notes what PostgreSQL held after each transaction. An `audit` holds a lake's history against it, and
//! what a `consumer` makes of the changes. `schedules` runs the `cases` through both, and `random` those of a `dba`.

pub mod audit;
mod cases;
mod consumer;
mod dba;
pub mod diary;
mod names;
mod partitions;
pub mod random;
mod schedules;
mod selection;
