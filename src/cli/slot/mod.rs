//! Empty, and goes with its line in `cli/mod.rs`.
