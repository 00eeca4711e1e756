//! What the tests stand on. Nothing here uses the crate's own code.
//!
//! A [`Db`] is a fresh database on a throwaway [`Server`]. [`pg_arrow`] runs the command, and a [`Lake`] is
//! a folder for it to fill. [`assert_same_rows`] and its kin hold the result against PostgreSQL through
//! independent [`Reader`]s, or [`Spark`]. [`PgBouncer`] and [`Proxy`] go between the command and a server.
//! A [`Bucket`] is a place in [`Seaweed`] or [`Azurite`], behind an [`HttpProxy`].

mod azurite;
mod bank;
mod bucket;
mod command;
mod compare;
mod db;
mod disk;
mod dump;
mod http_proxy;
mod lake;
mod pgbouncer;
mod process;
mod proxy;
mod psql;
mod reader;
mod restore;
mod schema;
mod scratch;
mod seaweed;
mod server;
mod spark;
mod tools;

pub use azurite::Azurite;
pub use bank::Bank;
pub use bucket::Bucket;
pub use command::{PgArrow, example, pg_arrow, with_package};
pub use compare::{Rows, assert_delta_rows, assert_file_rows, assert_same_rows, differences};
pub use db::Db;
pub use disk::Disk;
pub use dump::{Dump, assert_same_tables};
pub use http_proxy::{HttpProxy, Request, Treatment};
pub use lake::{Lake, synced};
pub use pgbouncer::PgBouncer;
pub use process::{Output, Process, wait_until};
pub use proxy::{Fault, Proxy};
pub use psql::Session;
pub use reader::{Data, Reader, duckdb, duckdb_value, python, python_program};
pub use schema::assert_follows;
pub use scratch::Folder;
pub use seaweed::Seaweed;
pub use server::{Server, ServerBuilder};
pub use spark::{Spark, java_program};
pub use tools::{
    barman, on_every_version, on_version, on_versions_from, pgbackrest, program, version, versions,
};
