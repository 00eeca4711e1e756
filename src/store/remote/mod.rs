//! S3, Google Cloud Storage and Azure Blob Storage, through blocking calls.
//!
//! - `address`: the URL of a folder in a bucket.
//! - `bucket`, `listing`, `ranges`, `upload`: whole objects, their keys, ranged reads and multipart writes.
//! - `aws`, `aws_profile`, `google`, `azure`: set a client up from the environment.
//! - `requests`: retries what may yet succeed, and renews credentials.
//! - `http`: one exchange, with its timeouts and a failure that holds no secret.
//! - `web`: the same client for services that are not stores.

mod address;
mod aws;
mod aws_profile;
mod azure;
mod bucket;
mod google;
mod http;
mod listing;
mod ranges;
mod requests;
mod upload;
mod web;

pub use bucket::Bucket;
pub use ranges::Ranges;
pub use upload::Upload;
pub use web::{Identity, Signer, Web, is_plain_url};

use object_store::ObjectStore;
use object_store::list::PaginatedListStore;
use object_store::multipart::MultipartStore;

trait Client: ObjectStore + MultipartStore + PaginatedListStore {}

impl<T: ObjectStore + MultipartStore + PaginatedListStore> Client for T {}

/// An empty variable counts as one that is not set.
fn variable(name: &str) -> Option<String> {
    std::env::var(name).ok().filter(|value| !value.is_empty())
}

/// The variables with this prefix that are settings of the client.
fn settings<Key: std::str::FromStr>(prefix: &str) -> impl Iterator<Item = (Key, String)> {
    let names = std::env::vars_os().filter_map(|(name, _)| name.into_string().ok());
    names
        .filter(move |name| name.starts_with(prefix))
        .filter_map(|name| Some((name.to_ascii_lowercase().parse().ok()?, variable(&name)?)))
}
