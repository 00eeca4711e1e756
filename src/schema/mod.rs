//! TODO

mod diff;

pub use diff::{Evidence, Migration, Verdict, judge};
