//! The words that every layer shares: positions, names, changes, errors, and how to read and quote.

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
mod selection;
pub mod sql;
mod stop;
mod time;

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
pub use selection::{Namespace, Pattern, Selection, Wanted, shell_word};
pub use stop::{Stop, first_cause};
pub use time::Time;
