//! TODO

mod check;
