//! `archive`, and what looks after one.
