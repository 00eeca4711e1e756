//! A lake in a temporary folder, and the commands that take one.

use std::ops::Deref;

use serde_json::Value;

use super::command::{PgArrow, pg_arrow};
use super::db::Db;
use super::process::{Output, Process};
use super::reader::Data;
use super::scratch::Folder;

/// A database in which `setup` has run, and a lake after its first sync.
#[track_caller]
pub fn synced(setup: &str) -> (Db, Lake) {
    let db = Db::new(setup);
    let lake = Lake::new(&db);
    lake.sync();
    (db, lake)
}

/// Also a [`Folder`], for its path and its files.
pub struct Lake {
    folder: Folder,
    source: String,
}

impl Lake {
    /// An empty folder, to be synced from `db`.
    pub fn new(db: &Db) -> Self {
        Self::from_url(&db.url())
    }

    pub fn from_url(source: &str) -> Self {
        Self { folder: Folder::new(), source: source.into() }
    }

    #[track_caller]
    pub fn sync(&self) -> Output {
        self.sync_with(&[])
    }

    #[track_caller]
    pub fn sync_with(&self, args: &[&str]) -> Output {
        self.try_sync(args).succeeds()
    }

    /// For a sync that may fail.
    #[track_caller]
    pub fn try_sync(&self, args: &[&str]) -> Output {
        self.spawn_sync(args).wait()
    }

    pub fn spawn_sync(&self, args: &[&str]) -> Process {
        pg_arrow(&["sync", &self.source, self.path()]).args(args).spawn()
    }

    /// `pg_arrow NAME LAKE ARGS…`
    pub fn command(&self, name: &str, args: &[&str]) -> PgArrow {
        pg_arrow(&[name, self.path()]).args(args)
    }

    #[track_caller]
    pub fn status(&self) -> Value {
        self.command("status", &["--json"]).run().succeeds().json()
    }

    #[track_caller]
    pub fn position(&self) -> String {
        self.status()["position"].as_str().unwrap().to_owned()
    }

    #[track_caller]
    pub fn commits(&self) -> Vec<Value> {
        self.log(&["--json"])
    }

    #[track_caller]
    pub fn transactions(&self) -> Vec<Value> {
        self.log(&["--transactions", "--json"])
    }

    #[track_caller]
    fn log(&self, args: &[&str]) -> Vec<Value> {
        serde_json::from_value(self.command("log", args).run().succeeds().json()).unwrap()
    }

    /// The folder of `orders` or `sales.orders`.
    pub fn table(&self, table: &str) -> String {
        let (schema, name) = split_name(table);
        self.join(&format!("{schema}/{name}"))
    }

    /// A table's latest Delta version.
    pub fn delta(&self, table: &str) -> Data {
        Data::delta(&self.table(table))
    }

    /// A table's latest Iceberg version.
    pub fn iceberg(&self, table: &str) -> Data {
        Data::iceberg(&format!("{}/_iceberg", self.table(table)))
    }

    /// The Parquet files that hold rows, dead or alive.
    pub fn data_files(&self) -> Vec<String> {
        let holds_rows = |file: &String| file.contains("/base/") || file.contains("/changes/");
        self.files().into_iter().filter(|file| file.ends_with(".parquet") && holds_rows(file)).collect()
    }
}

impl Deref for Lake {
    type Target = Folder;

    fn deref(&self) -> &Folder {
        &self.folder
    }
}

pub(super) fn split_name(table: &str) -> (&str, &str) {
    table.split_once('.').unwrap_or(("public", table))
}
