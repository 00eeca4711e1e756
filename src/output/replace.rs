//! Works out what a run's files replace in a folder: the same tables in the same format, and nothing else.
//!
//! A run notes the files that it touches, sets the manifest aside, moves its files in, and writes the new manifest.
//! After a kill, the next run finds both notes, and so knows which files are whole and which may be torn.

use std::collections::{BTreeSet, HashMap, HashSet};
use std::path::Path;

use super::manifest::{self, Manifest, NAME, OutputTable};
use crate::model::{Error, Result};
use crate::store::Store;

/// The names of the files that a run was writing or removing.
const CLAIMED: &str = ".pg_arrow-replacing.json";
/// The manifest from before that run.
const SET_ASIDE: &str = ".pg_arrow-previous.json";

pub(super) struct Replacement<'a> {
    store: &'a Store,
    previous: Option<Vec<u8>>,
    claimed: BTreeSet<String>,
    /// The files of the run's tables that no new file takes the place of.
    pub stale: Vec<String>,
    /// What a killed run has left of other tables.
    torn: BTreeSet<String>,
    manifest: Manifest,
}

impl<'a> Replacement<'a> {
    pub fn plan(store: &'a Store, new: &Manifest) -> Result<Self> {
        let previous = store.get(NAME)?;
        manifest::refuse_series_folder(store, manifest::check(store, false, previous.as_deref())?.as_ref())?;
        let mut torn: BTreeSet<String> =
            serde_json::from_slice(&store.get(CLAIMED)?.unwrap_or_default()).unwrap_or_default();
        let runs = match &previous {
            Some(bytes) => runs_of(bytes),
            None => runs_of(&store.get(SET_ASIDE)?.unwrap_or_default()),
        };
        if previous.is_some() {
            for file in runs.iter().flat_map(Manifest::files) {
                torn.remove(&file.path);
            }
        }
        // Anyone may have edited the notes, so only names that the folder itself lists are believed.
        let present: HashSet<String> = match runs.is_empty() && torn.is_empty() {
            true => HashSet::new(),
            false => store.list("")?.into_iter().collect(),
        };
        let owners: HashMap<&str, &str> = new
            .tables
            .iter()
            .flat_map(|table| table.files.iter().map(|file| (file.path.as_str(), table.name.as_str())))
            .collect();
        let rewritten: HashSet<_> = new.tables.iter().map(identity).collect();

        let mut claimed: BTreeSet<String> = owners.keys().map(ToString::to_string).collect();
        let mut manifest = new.clone();
        for mut run in runs {
            for table in std::mem::take(&mut run.tables) {
                let paths = || table.files.iter().map(|file| file.path.clone());
                if rewritten.contains(&identity(&table)) {
                    claimed.extend(paths().filter(|path| present.contains(path)));
                } else if let Some((path, other)) = paths()
                    .filter(|path| present.contains(path))
                    .find_map(|path| owners.get(path.as_str()).map(|other| (path, other)))
                {
                    return Err(Error::refused(format!(
                        "cannot write {other} into {store}: its file would replace {path}, which holds {}",
                        table.name
                    ))
                    .hint("Choose another folder, or remove that file."));
                } else if paths().all(|path| present.contains(&path) && !torn.contains(&path)) {
                    run.tables.extend((!table.files.is_empty()).then_some(table));
                } else {
                    torn.extend(paths());
                }
            }
            run.rows = run.tables.iter().map(|table| table.rows).sum();
            manifest.earlier.extend((!run.tables.is_empty()).then_some(run));
        }

        torn.retain(|name| present.contains(name));
        let families: HashSet<_> = owners.keys().map(|name| family(name)).collect();
        claimed.extend(torn.extract_if(.., |name| families.contains(&family(name))));
        let stale = claimed.iter().filter(|name| !owners.contains_key(name.as_str())).cloned().collect();
        claimed.extend(torn.iter().cloned());
        Ok(Self { store, previous, claimed, stale, torn, manifest })
    }

    /// `put` writes a small file whole, and `bring` makes the run's own files appear.
    pub fn carry_out(
        &self,
        put: impl Fn(&str, &[u8]) -> Result<()>,
        bring: impl FnOnce() -> Result<()>,
    ) -> Result<()> {
        let claim = |names| put(CLAIMED, &serde_json::to_vec(names).map_err(Error::malformed_from)?);
        claim(&self.claimed)?;
        if let Some(previous) = &self.previous {
            put(SET_ASIDE, previous)?;
            self.store.remove(NAME)?;
        }
        self.store.remove_many(&self.stale)?;
        bring()?;
        put(NAME, &self.manifest.to_json()?)?;
        self.store.remove(SET_ASIDE)?;
        if self.torn.is_empty() { self.store.remove(CLAIMED) } else { claim(&self.torn) }
    }
}

/// The runs that a manifest describes, the latest first.
fn runs_of(bytes: &[u8]) -> Vec<Manifest> {
    let Ok(mut latest) = serde_json::from_slice::<Manifest>(bytes) else { return Vec::new() };
    let mut runs = std::mem::take(&mut latest.earlier);
    runs.insert(0, latest);
    runs
}

/// A table's name and its files' extension.
fn identity(table: &OutputTable) -> (&str, Option<&std::ffi::OsStr>) {
    (&table.name, table.files.first().and_then(|file| Path::new(&file.path).extension()))
}

/// A file's name without the number that `--max-file-size` gives it.
pub(super) fn family(name: &str) -> String {
    let (stem, extension) = name.rsplit_once('.').unwrap_or((name, ""));
    let is_number = |part: &str| part.len() >= 5 && part.bytes().all(|byte| byte.is_ascii_digit());
    let unnumbered = stem.rsplit_once('.').filter(|(_, last)| is_number(last));
    format!("{}.{extension}", unnumbered.map_or(stem, |(stem, _)| stem))
}
