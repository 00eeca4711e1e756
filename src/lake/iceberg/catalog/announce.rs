//! Tells the catalog's worker of each version that the catalog may lack.

use std::collections::HashMap;

use super::CatalogSettings;
use super::table::Due;
use super::worker::Worker;
use crate::lake::iceberg::versions::Version;
use crate::lake::{CatalogFaults, Lake};
use crate::model::Result;
use crate::store::Store;

/// The writer's handle on the catalog's worker.
pub struct Catalog {
    worker: Worker,
    /// What the worker has last been given, by the table's place.
    announced: HashMap<usize, Announced>,
}

#[derive(Clone, Copy, PartialEq)]
struct Announced {
    version: Version,
    horizon: u64,
}

impl Catalog {
    pub fn start(settings: &CatalogSettings, store: &Store, faults: &CatalogFaults) -> Result<Self> {
        Ok(Self { worker: Worker::start(settings, store, faults)?, announced: HashMap::new() })
    }

    /// Passes on the `versions` that are new, by the tables' places. A run's first call has the catalog asked about
    /// every table, since another program may have written to any.
    pub fn announce(&mut self, lake: &Lake, versions: &[Option<Version>]) {
        let state = &lake.state;
        let horizon = lake.horizon.version;
        let news = |(index, version): (usize, &Option<Version>)| {
            let version = (*version)?;
            let now = Announced { version, horizon };
            if self.announced.insert(index, now) == Some(now) {
                return None;
            }
            let due = Due {
                lake: state.metadata.formats.location.clone(),
                folder: state.tables.get(index)?.header.folder.clone(),
                uuid: state.table_uuid(index),
                version,
                horizon,
            };
            Some((index, due))
        };
        self.worker.send(versions.iter().enumerate().filter_map(news).collect());
    }

    /// Waits until the catalog has everything, or has failed once more.
    pub fn finish(self) {
        self.worker.finish();
    }
}
