//! The catalog check before a commit, and the migrations that it calls for.
//!
//! The catalog is always ahead of the stream. So what cannot be undone waits until the stream has passed the position
//! at which it was read, and a second reading has found the same. An event whose position is not known takes one at
//! which no WAL record can end.
//!
//! - `check`: the steps of a check, in order.
//! - `reading`: a catalog snapshot, matched with the lake's tables.
//! - `migration`: brings each table up to its reading, and `retirement` ends one that has gone.
//! - `wait`: whether the stream has passed a reading, and what keeps that wait from holding the other tables back.
//! - `stale_toast`: the TOAST values that a rewrite may have changed unseen.
//! - `leaves`: keeps the feed whole when leaves leave a table.
//! - `owners`: which table each relation's changes go to.
//! - `strays`: relations that the stream has changes of, and that are in no table.

mod check;
mod leaves;
mod migration;
mod owners;
mod reading;
mod retirement;
mod stale_toast;
mod strays;
mod wait;

pub(super) use check::{CatalogCheck, CatalogMemory};
#[cfg(test)]
pub(super) use {
    migration::migrate_tables, owners::find_owners, reading::CatalogReading, strays::Strays,
    wait::postpone_migrations,
};
