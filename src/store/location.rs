//! Finds the store that a command's argument names.

use std::path::Path;

use super::Store;
use crate::model::{Error, Result, Stop};

impl Store {
    pub fn at(location: &Path, _stop: &Stop) -> Result<Self> {
        if location.to_string_lossy().contains("://") {
            return Err(Error::usage("a lake is a local folder, and this one is a URL")
                .hint("Give a folder; object stores are not supported. A server is written postgres://…"));
        }
        if location.exists() && !location.is_dir() {
            return Err(Error::refused(format!("{} is a file, not a lake", location.display()))
                .hint("A lake is the folder that sync writes."));
        }
        Ok(Self::new(location))
    }
}
