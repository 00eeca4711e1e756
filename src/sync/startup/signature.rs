//! Notes outside a lake where that lake is, so that its slot can be recognised once it has been deleted.
//!
//! The note is in the comment of our publication, and in this host's record of the slot.

use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::Path;

use serde::{Deserialize, Serialize};

use crate::lake::{Lake, location};
use crate::model::{Error, ErrorKind, Lsn, Result};
use crate::postgres::{Connection, Publication, PublicationOwner, SlotRecord, mark_statement, run_ddl};
use crate::store::Store;

/// Which lake a slot belongs to, and where that lake is.
#[derive(PartialEq, Serialize, Deserialize)]
pub(super) struct Signature {
    pub lake_id: String,
    pub place: Place,
    /// Null for a bucket.
    pub disk: Option<Disk>,
    /// For a lake without a publication of ours: where this host last saw it stand.
    pub position: Option<Lsn>,
}

/// Names one folder or bucket prefix among all hosts and stores.
#[derive(PartialEq, Serialize, Deserialize)]
pub(super) struct Place {
    /// An absolute path without links, or a URL.
    pub location: String,
    /// Null where the location means the same on every host.
    host: Option<String>,
    /// A checksum of the variables that say which store a URL leads to.
    store: u32,
}

/// What changes when a disk is unmounted, or a folder above the lake is moved.
#[derive(PartialEq, Serialize, Deserialize)]
pub(super) struct Disk {
    device: u64,
    parent_inode: u64,
}

impl Place {
    pub fn of(store: &Store) -> Result<Self> {
        let chooses_store = |(name, _): &(String, String)| {
            let words = ["ENDPOINT", "PROFILE", "ACCOUNT_NAME", "CONNECTION_STRING", "BASE_URL"];
            store.is_remote()
                && ["AWS_", "AZURE_", "GOOGLE_"].iter().any(|cloud| name.starts_with(cloud))
                && words.iter().any(|word| name.contains(word))
        };
        let texts = std::env::vars_os()
            .filter_map(|(name, value)| name.into_string().ok().zip(value.into_string().ok()));
        let mut values: Vec<String> = texts.filter(chooses_store).map(|(_, value)| value).collect();
        values.sort();
        let values = values.join("\n");
        let is_local =
            !store.is_remote() || ["localhost", "127.0.0.1"].iter().any(|host| values.contains(host));
        Ok(Self {
            location: location(store)?,
            host: is_local.then(|| whoami::hostname().unwrap_or_default()),
            store: crc32fast::hash(values.as_bytes()),
        })
    }
}

impl Disk {
    /// The folder itself need not exist. `None` if its parent does not.
    pub fn of(folder: &Path) -> Option<Self> {
        let parent = fs::metadata(folder.parent()?).ok()?;
        let device = fs::metadata(folder).map_or(parent.dev(), |own| own.dev());
        Some(Self { device, parent_inode: parent.ino() })
    }
}

impl Signature {
    fn of(lake: &Lake) -> Result<Self> {
        let metadata = &lake.state.metadata;
        let place = Place::of(&lake.store)?;
        Ok(Self {
            lake_id: metadata.id.clone(),
            disk: lake.store.local_root().and_then(|_| Disk::of(Path::new(&place.location))),
            place,
            position: (!metadata.subscription.has_own_publications()).then(|| lake.state.position()),
        })
    }

    fn text(&self) -> Result<String> {
        serde_json::to_string(self).map_err(Error::malformed_from)
    }
}

/// Puts the signature in our publication's comment. Each session does so, since the lake may have been moved.
pub(super) fn sign_on_server(lake: &Lake, connection: &mut Connection) -> Result<()> {
    let metadata = &lake.state.metadata;
    if !metadata.subscription.has_own_publications() {
        return Ok(());
    }
    let name = metadata.subscription.slot()?.to_string();
    let text = Signature::of(lake)?.text()?;
    let is_outdated = |found: &Publication| {
        found.owner() == Some(PublicationOwner::Lake(&metadata.id)) && found.signature() != Some(&text)
    };
    if !Publication::read(connection, &name)?.as_ref().is_some_and(is_outdated) {
        return Ok(());
    }
    match run_ddl(
        connection,
        &mark_statement(&name, PublicationOwner::Lake(&format!("{}\n{text}", metadata.id))),
    ) {
        // A role that does not own the publication can still read the slot.
        Err(error) if error.kind() == ErrorKind::Server => Ok(()),
        other => other,
    }
}

/// Puts the signature in this host's record of the slot, beside a hard link to one of the lake's files.
/// The link's count shows later whether the lake's files still exist, wherever on that disk they are.
pub fn sign_on_host(lake: &Lake) -> Result<()> {
    let metadata = &lake.state.metadata;
    let record = SlotRecord::of(&metadata.system_id, metadata.subscription.slot()?);
    record.write(&Signature::of(lake)?.text()?);
    let Some(root) = lake.store.local_root() else { return Ok(()) };
    if fs::metadata(record.link()).is_ok_and(|link| link.nlink() > 1) {
        return Ok(());
    }
    let _ = fs::remove_file(record.link());
    let _ = lake.keys_without_values().any(|key| fs::hard_link(root.join(key), record.link()).is_ok());
    Ok(())
}
