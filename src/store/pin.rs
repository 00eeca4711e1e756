//! Pins: a running program's claim on what it still reads, as a number that it can raise.
//!
//! In a folder a pin is a locked file, which the kernel unlocks when its holder dies. In a bucket it is a lease that
//! a thread renews. Nobody ever waits for a pin.

use std::fs::{self, File, TryLockError};
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::mpsc::{self, Receiver, RecvTimeoutError, Sender};
use std::time::Duration;

use parking_lot::Mutex;

use super::Store;
use crate::model::{Result, Time};

const RENEW_EVERY: Duration = Duration::from_secs(60);
const LEASE_SECONDS: f64 = 600.0;
/// A lease that cannot be removed in this time is left to expire.
const RELEASE_LIMIT: Duration = Duration::from_secs(1);
const SUFFIX: &str = ".pin";

/// Protects what a running program reads from expiry, until it is dropped.
pub struct Pin(Holding);

enum Holding {
    Lock(File, PathBuf),
    Lease { lease: Arc<Lease>, end: Sender<()>, ended: Mutex<Receiver<()>> },
}

struct Lease {
    store: Store,
    key: String,
    value: AtomicU64,
    /// When it was last written; none once it may have run out.
    renewed: Mutex<Option<Time>>,
}

/// A pin whose holder is running.
pub struct Pinned {
    /// What its holder does, such as reading or writing.
    pub role: String,
    pub value: u64,
}

impl Pin {
    /// `None` for a program that may not write there. The folder's parent must exist.
    pub fn acquire(store: &Store, folder: &str, role: &str, value: u64) -> Option<Self> {
        let key = || Some(format!("{folder}/{role}-{:016x}{SUFFIX}", getrandom::u64().ok()?));
        let Some(root) = store.local_root() else { return Self::lease(store, key()?, value) };
        let _ = fs::create_dir(root.join(folder));
        // Listing the pins removes those of crashed programs.
        Self::standing(store, folder).ok()?;
        // In the moment before it is locked, another program can mistake the new pin for a crashed one's.
        (0..3).find_map(|_| {
            let path = root.join(key()?);
            let pin = Self(Holding::Lock(File::create_new(&path).ok()?, path));
            let Holding::Lock(file, path) = &pin.0 else { return None };
            file.try_lock().ok().filter(|()| path.exists())?;
            pin.move_to(value);
            Some(pin)
        })
    }

    fn lease(store: &Store, key: String, value: u64) -> Option<Self> {
        let lease =
            Lease { store: store.clone(), key, value: value.into(), renewed: Some(Time::now()).into() };
        let lease = Arc::new(lease);
        let (end, ending) = mpsc::channel();
        let (done, ended) = mpsc::channel::<()>();
        lease.renew().ok()?;
        let kept = Arc::clone(&lease);
        let keep = move || {
            while ending.recv_timeout(RENEW_EVERY) == Err(RecvTimeoutError::Timeout) {
                let _ = kept.renew();
            }
            let _ = kept.store.remove(&kept.key);
            drop(done);
        };
        std::thread::Builder::new().name("lease".into()).spawn(keep).ok()?;
        Some(Self(Holding::Lease { lease, end, ended: ended.into() }))
    }

    /// In a bucket, the value is stored with the next renewal. Until then the pin only protects more than it needs to.
    pub fn move_to(&self, value: u64) {
        match &self.0 {
            Holding::Lock(file, _) => _ = file.write_all_at(&value.to_be_bytes(), 0),
            Holding::Lease { lease, .. } => lease.value.store(value, Relaxed),
        }
    }

    /// Stores the lease of a bucket now.
    pub fn renew(&self) {
        if let Holding::Lease { lease, .. } = &self.0 {
            let _ = lease.renew();
        }
    }

    /// Whether the pin has been in force without a break.
    pub fn has_stood(&self) -> bool {
        match &self.0 {
            Holding::Lock(_, path) => path.exists(),
            Holding::Lease { lease, .. } => lease.renewed.lock().is_some_and(is_fresh),
        }
    }

    /// The pins in a folder. The pins of crashed programs are removed.
    pub fn standing(store: &Store, folder: &str) -> Result<Vec<Pinned>> {
        let mut standing = Vec::new();
        for name in store.list(folder)? {
            let Some((role, _)) = name.strip_suffix(SUFFIX).and_then(|name| name.split_once('-')) else {
                continue;
            };
            let key = format!("{folder}/{name}");
            let value = match store.local_root() {
                Some(root) => read_lock(&root.join(key)),
                None => read_lease(store, &key)?,
            };
            standing.extend(value.map(|value| Pinned { role: role.into(), value }));
        }
        Ok(standing)
    }
}

impl Lease {
    fn renew(&self) -> Result<()> {
        let now = Time::now();
        self.store.put(&self.key, format!("{} {}", self.value.load(Relaxed), now.0).as_bytes())?;
        let mut renewed = self.renewed.lock();
        *renewed = renewed.filter(|&before| is_fresh(before)).map(|_| now);
        Ok(())
    }
}

/// The other half of the lease allows for clocks that differ.
fn is_fresh(renewed: Time) -> bool {
    renewed.seconds_ago() < LEASE_SECONDS / 2.0
}

/// The value of a live pin. A pin that cannot be read protects everything.
fn read_lock(path: &Path) -> Option<u64> {
    let Ok(file) = File::open(path) else { return path.exists().then_some(0) };
    if !matches!(file.try_lock_shared(), Err(TryLockError::WouldBlock)) {
        let _ = fs::remove_file(path);
        return None;
    }
    let read = || {
        let mut value = [0; 8];
        file.read_exact_at(&mut value, 0).map_or(0, |()| u64::from_be_bytes(value))
    };
    // A read beside a write can have half of each value.
    Some(read().min(read()))
}

fn read_lease(store: &Store, key: &str) -> Result<Option<u64>> {
    let Some(bytes) = store.get(key)? else { return Ok(None) };
    let text = String::from_utf8_lossy(&bytes);
    let lease = text.split_once(' ').and_then(|(value, time)| value.parse().ok().zip(time.parse().ok()));
    match lease.filter(|&(_, renewed)| Time(renewed).seconds_ago() < LEASE_SECONDS) {
        Some((value, _)) => Ok(Some(value)),
        None => {
            let _ = store.remove(key);
            Ok(None)
        }
    }
}

impl Drop for Pin {
    fn drop(&mut self) {
        match &self.0 {
            Holding::Lock(_, path) => _ = fs::remove_file(path),
            Holding::Lease { end, ended, .. } => {
                let _ = end.send(());
                let _ = ended.lock().recv_timeout(RELEASE_LIMIT);
            }
        }
    }
}
