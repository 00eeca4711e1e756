//! What another run asks of the running writer. A request is an object, which is removed once it has been
//! served.

use std::time::Duration;

use super::{Action, PRIVATE};
use crate::model::{Error, Result};
use crate::store::Store;

/// What is asked for.
#[derive(Clone, Copy)]
pub enum RequestKind {
    /// A new base backup.
    Base,
    /// An expiry, whose actions the request holds.
    Expire,
}

/// A stored request. Dropping it removes its object.
pub struct Request {
    store: Store,
    key: String,
}

impl RequestKind {
    fn folder(self) -> String {
        format!("{PRIVATE}/requests/{}", if let Self::Base = self { "base" } else { "expire" })
    }
}

impl Request {
    /// How often a writer looks for requests.
    pub fn period(store: &Store) -> Duration {
        Duration::from_millis(if store.is_remote() { 10_000 } else { 500 })
    }

    pub fn post(store: &Store, kind: RequestKind, actions: &[Action]) -> Result<Self> {
        let key = format!("{}/{:016x}.json", kind.folder(), getrandom::u64().map_err(Error::refused_from)?);
        store.put(&key, &serde_json::to_vec(actions).map_err(Error::malformed_from)?)?;
        Ok(Self { store: store.clone(), key })
    }

    pub fn waiting(store: &Store, kind: RequestKind) -> Result<Vec<Self>> {
        let names = store.list(&kind.folder())?.into_iter().filter(|name| name.ends_with(".json"));
        Ok(names
            .map(|name| Self { store: store.clone(), key: format!("{}/{name}", kind.folder()) })
            .collect())
    }

    pub fn is_waiting(&self) -> Result<bool> {
        self.store.exists(&self.key)
    }

    pub fn expiry(&self) -> Result<Vec<Action>> {
        let bytes = self.store.get(&self.key)?.unwrap_or_default();
        let actions: Vec<Action> = serde_json::from_slice(&bytes).unwrap_or_default();
        Ok(actions.into_iter().filter(|action| matches!(action, Action::Expire { .. })).collect())
    }
}

impl Drop for Request {
    fn drop(&mut self) {
        let _ = self.store.remove(&self.key);
    }
}
