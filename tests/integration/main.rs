//! Tests that use `pg_arrow` as its users do, against real servers and independent readers.

#![allow(clippy::unwrap_used, clippy::expect_used, clippy::panic, reason = "a test fails by panicking")]

pub mod harness;

mod archive;
mod bad_input;
mod casts;
mod changes;
mod check;
mod compaction;
mod connect;
mod delta;
mod demo;
mod detach;
mod excluded_columns;
mod expiry;
mod export;
mod formats;
mod generated_columns;
mod harness_itself;
mod history;
mod iceberg;
mod key_index;
mod layout;
mod library;
mod manual;
mod migrations;
mod offline;
mod postgis;
mod python;
mod reports;
mod restore;
mod samples;
mod service;
mod settings;
mod slots;
mod spark;
mod stores;
mod sync;
mod types;
mod verify;
mod wal;
mod wal2json;
