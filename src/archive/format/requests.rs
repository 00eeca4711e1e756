//! What another run asks of the running writer. A request is an object, which goes once it has been seen to.

use std::time::Duration;

use super::{Action, PRIVATE};
use crate::model::{Error, Result};
use crate::store::Store;

#[derive(Clone, Copy)]
pub enum RequestKind {
    Base,
    /// It has the actions.
    Expire,
}

/// Dropping it removes it.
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
    /// How often a writer looks for them.
    pub fn period(store: &Store) -> Duration {
        Duration::from_millis(if store.is_remote() { 10_000 } else { 500 })
    }

    pub fn post(store: &Store, options: RequestKind, actions: &[Action]) -> Result<Self> {
        let key = format!("{}/{:016x}.json", options.folder(), getrandom::u64().map_err(Error::refused)?);
        store.put(&key, &serde_json::to_vec(actions).map_err(Error::malformed)?)?;
        Ok(Self { store: store.clone(), key })
    }

    pub fn waiting(store: &Store, options: RequestKind) -> Result<Vec<Self>> {
        let names = store.list(&options.folder())?.into_iter().filter(|name| name.ends_with(".json"));
        Ok(names
            .map(|name| Self { store: store.clone(), key: format!("{}/{name}", options.folder()) })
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
