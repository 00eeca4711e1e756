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
mod descriptions;
mod detach;
mod engines;
mod erasure;
mod excluded_columns;
mod exclusions;
mod expiry;
mod export;
mod feed;
mod forgotten_slots;
mod formats;
mod generated_columns;
mod green;
mod harness_itself;
mod history;
mod iceberg;
mod inheritance;
mod key_index;
mod layers;
mod layout;
mod library;
mod manual;
mod migrations;
mod numerics;
mod offline;
mod outputs;
mod postgis;
mod privacy;
mod python;
mod released;
mod replica_identity;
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
