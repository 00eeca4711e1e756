//! Finds the store that a command's argument names.

use std::path::Path;

use super::Store;
use super::remote::Bucket;
use crate::model::{Error, Result, Stop};

impl Store {
    /// Requests to a bucket end soon after `stop` is requested.
    pub fn at(location: &Path, stop: &Stop) -> Result<Self> {
        let text = location.to_string_lossy();
        if text.contains("://") {
            return Bucket::new(&text, stop).map(Self::in_bucket);
        }
        if location.exists() && !location.is_dir() {
            return Err(Error::refused(format!("{} is a file, not a lake", location.display()))
                .hint("A lake is the folder that sync writes."));
        }
        Ok(Self::new(location))
    }
}
