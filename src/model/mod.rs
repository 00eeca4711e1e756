//! The vocabulary that every other module shares.
//!
//! - `lsn`, `time`, `point`, `durable`: positions in the source's history.
//! - `change`, `description`: a change with its columns, and a table's comments and key.
//! - `names`, `selection`, `column_pattern`, `sql`: names of tables and columns, patterns over them, and quoting.
//! - `keep`, `duration`: retention, and the syntax of durations.
//! - `error`, `transient`: the error type, and the classes of errors that may go away.
//! - `control`, `stop`, `progress`, `rate_limit`, `parallel`: how work is cancelled, watched, slowed and spread over threads.
//! - `cursor`: reads PostgreSQL's wire values without panicking.

pub mod change;
mod column_pattern;
mod control;
mod cursor;
mod description;
mod durable;
mod duration;
mod error;
mod keep;
mod lsn;
mod names;
mod parallel;
mod point;
mod progress;
mod rate_limit;
mod selection;
pub mod sql;
mod stop;
mod time;
mod transient;

pub use change::{Op, Stamp, Transaction};
pub use column_pattern::ColumnPattern;
pub use control::Control;
pub use cursor::Cursor;
pub use description::Description;
pub use durable::{Durable, DurableStore};
pub use duration::parse_duration;
pub use error::{Context, Error, ErrorKind, Result, using_temporary_file};
pub use keep::Keep;
pub use lsn::{Lsn, ParseLsnError};
pub use names::{TableName, UniqueNames, path_component, url_component};
pub use parallel::run_in_order;
pub use point::Point;
pub use progress::{Phase, Progress};
pub use rate_limit::RateLimit;
pub use selection::{Namespace, Pattern, Selection, Wanted, shell_word};
pub use stop::{Stop, first_cause};
pub use time::Time;
pub use transient::Transient;
