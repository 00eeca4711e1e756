//! Lists a bucket's keys in order, whether or not its store sorts them, skips to a key or takes any prefix.

use std::collections::{BTreeSet, HashMap, HashSet};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use object_store::list::{PaginatedListOptions, PaginatedListResult};

use super::{Bucket, Client};
use crate::model::{Error, ErrorKind, Result};

/// Keys, each with the size of its object.
type Keys = Vec<(String, u64)>;

/// A page of a listing costs about as much as asking about a dozen keys, and takes longer than asking about this many.
const KEYS_WORTH_A_PAGE: usize = 32;
/// Pages come one after the other. So a search by listing ends after this many that settle too few keys.
const MOST_POOR_PAGES: usize = 4;

/// One page of a deep listing, in the store's order.
struct Page {
    keys: Vec<String>,
    is_last: bool,
}

impl Page {
    /// Whether each folder's keys lie together and in order. Stores differ in where they sort the slash.
    fn is_in_order(&self) -> bool {
        self.keys.is_sorted() || self.keys.is_sorted_by(|one, next| one.split('/').le(next.split('/')))
    }

    /// Tells whether each key exists, where the page proves it. The page must have been asked to start before them.
    fn settle<'k>(&self, keys: impl Iterator<Item = &'k str>) -> Vec<(&'k str, bool)> {
        let listed: HashSet<&str> = self.keys.iter().map(String::as_str).collect();
        let folders: HashSet<&str> = listed.iter().map(|key| folder_of(key)).collect();
        let last = self.keys.last().map_or("", String::as_str);
        // The page has entered the key's folder, and has gone on past the key's place.
        let is_passed = |key: &str| {
            folders.contains(folder_of(key))
                && (self.is_last || !last.starts_with(folder_of(key)) || last > key)
        };
        keys.filter(|key| listed.contains(key) || is_passed(key))
            .map(|key| (key, listed.contains(key)))
            .collect()
    }
}

/// With its last slash.
fn folder_of(key: &str) -> &str {
    &key[..key.rfind('/').map_or(0, |slash| slash + 1)]
}

impl Bucket {
    /// The keys that start with `start`. Unless `deep`, a folder stands for all in it.
    pub fn list(&self, start: &str, deep: bool) -> Result<Keys> {
        let folder = folder_of(start);
        let asked = if self.lists_only_folders.load(Relaxed) { folder } else { start };
        let listed = match self.pages(asked, None, deep) {
            Err(error) if error.kind() == ErrorKind::Refused && asked != folder => {
                self.pages(folder, None, deep).inspect(|_| self.lists_only_folders.store(true, Relaxed))
            }
            other => other,
        };
        let mut keys = listed?.unwrap_or_default();
        keys.retain(|(key, _)| key.starts_with(start));
        if keys.is_empty() && self.anchor.get().is_some_and(|anchor| start.strip_suffix('/') == Some(anchor))
        {
            return Err(Error::new(ErrorKind::Io, format!("{}/{start} has gone", self.url())));
        }
        Ok(keys)
    }

    /// What follows the key `after` in a folder. `None` if the store would first list all that precedes it.
    pub fn list_after(&self, folder: &str, after: &str) -> Result<Option<Keys>> {
        if self.cannot_skip.load(Relaxed) {
            return Ok(None);
        }
        let keys = match self.pages(folder, Some(after), false) {
            Err(error) if error.kind() == ErrorKind::Refused => None,
            other => other?,
        };
        self.cannot_skip.store(keys.is_none(), Relaxed);
        Ok(keys)
    }

    /// Tells for some of the keys whether they exist, from pages that each start at the first key still sought. So the
    /// requests do not grow with what lies between the keys.
    pub(super) fn find_in_listings<'k>(&self, keys: &'k [String]) -> Result<HashMap<&'k str, bool>> {
        let mut sought: BTreeSet<&str> = keys.iter().map(String::as_str).collect();
        let mut settled = HashMap::new();
        let mut poor_pages = 0;
        while let Some(&first) = sought.first()
            && sought.len() >= KEYS_WORTH_A_PAGE
            && poor_pages < MOST_POOR_PAGES
            && !self.cannot_skip.load(Relaxed)
        {
            // A listing starts after a key, and a shorter key sorts before.
            let after = first.char_indices().last().map_or("", |(at, _)| &first[..at]);
            let page = match self.page_after(after) {
                Ok(page) if page.is_in_order() => page,
                Err(error) if error.kind() != ErrorKind::Refused => return Err(error),
                _ => break,
            };
            let found = page.settle(sought.iter().copied());
            poor_pages += usize::from(found.len() < KEYS_WORTH_A_PAGE);
            settled.extend(found);
            let end = page.keys.last().map_or(first, |last| first.max(last.as_str()));
            sought.retain(|&key| !page.is_last && key > end && !settled.contains_key(key));
        }
        Ok(settled)
    }

    fn page_after(&self, after: &str) -> Result<Page> {
        let root = self.address.prefix.as_str();
        let options = PaginatedListOptions {
            offset: Some(format!("{root}{after}")),
            ..PaginatedListOptions::default()
        };
        let page = self.request_page("", &options)?;
        let keys =
            page.result.objects.iter().filter_map(|object| object.location.as_ref().strip_prefix(root));
        Ok(Page { keys: keys.map(str::to_owned).collect(), is_last: page.page_token.is_none() })
    }

    fn request_page(&self, start: &str, options: &PaginatedListOptions) -> Result<PaginatedListResult> {
        let prefix = format!("{}{start}", self.address.prefix);
        let prefix = Some(prefix.as_str()).filter(|prefix| !prefix.is_empty());
        let list =
            |client: Arc<dyn Client>, _| async move { client.list_paginated(prefix, options.clone()).await };
        let mut page = self.requests.wait(self.request("list", start, list))?;
        page.page_token.take_if(|token| token.is_empty());
        Ok(page)
    }

    /// Gives up when there are more pages after one that has not heeded `after`.
    fn pages(&self, start: &str, after: Option<&str>, deep: bool) -> Result<Option<Keys>> {
        let root = self.address.prefix.as_str();
        let mut keys = Keys::new();
        let mut options = PaginatedListOptions {
            offset: after.map(|after| format!("{root}{after}")),
            delimiter: (!deep).then(|| "/".into()),
            ..PaginatedListOptions::default()
        };
        loop {
            let page = self.request_page(start, &options)?;
            let objects = page.result.objects.iter().map(|object| (&object.location, object.size));
            let paths = objects.chain(page.result.common_prefixes.iter().map(|folder| (folder, 0)));
            // A console marks a folder with an empty object of its name.
            let wanted = |key: &&str| key.starts_with(start) && !key.is_empty();
            keys.extend(paths.filter_map(|(path, bytes)| {
                Some((path.as_ref().strip_prefix(root).filter(wanted)?.to_owned(), bytes))
            }));
            options.page_token = page.page_token;
            if options.page_token.is_none() {
                break;
            }
            if after.is_some() && keys.iter().any(|(key, _)| Some(key.as_str()) < after) {
                return Ok(None);
            }
        }
        keys.retain(|(key, _)| Some(key.as_str()) > after);
        keys.sort_unstable();
        keys.dedup_by(|a, b| a.0 == b.0);
        Ok(Some(keys))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_page_settles_only_what_it_proves_wherever_it_ends_and_however_the_slash_sorts() {
        let stored = ["t/log/1", "t/log/3", "t/more/1", "t-2/log/1", "t-2/log/2", "t2/log/2"];
        let absent = ["t/log/2", "t/log/4", "t-2/log/3", "t2/log/1", "t2/log/3"];
        let orders: [fn(&&str, &&str) -> std::cmp::Ordering; 2] =
            [|one, other| one.cmp(other), |one, other| one.split('/').cmp(other.split('/'))];
        for order in orders {
            let mut listing = stored;
            listing.sort_by(order);
            for length in 0..=listing.len() {
                let keys = listing[..length].iter().map(|key| key.to_string()).collect();
                let page = Page { keys, is_last: length == listing.len() };
                let settled = page.settle(stored.into_iter().chain(absent));
                assert!(page.is_in_order());
                assert!(settled.iter().all(|(key, exists)| stored.contains(key) == *exists), "{settled:?}");
                assert!(!page.is_last || settled.len() == stored.len() + absent.len());
            }
        }
    }
}
