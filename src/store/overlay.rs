//! Objects that exist only in the memory of one process.

use std::collections::HashMap;
use std::sync::Arc;

use bytes::Bytes;
use parking_lot::Mutex;

/// Objects by their keys. Clones share them.
#[derive(Clone, Debug, Default)]
pub(super) struct Overlay(Arc<Mutex<HashMap<String, Bytes>>>);

impl Overlay {
    pub fn get(&self, key: &str) -> Option<Bytes> {
        self.0.lock().get(key).cloned()
    }

    pub fn insert(&self, key: &str, bytes: Bytes) {
        self.0.lock().insert(key.to_owned(), bytes);
    }

    pub fn remove(&self, key: &str) {
        self.0.lock().remove(key);
    }
}
