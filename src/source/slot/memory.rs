//! Keeps what a slot remembers from run to run: its consumer's choices, and what it knows of its tables.
//!
//! That is the comment on its publication. A slot with none of its own has a file on this host, and another in the folder
//! that its changes go to. So has a reader that does not own the publication. For a slot that we create, and where
//! losing those files would leak or has happened, an empty publication is made to bear the comment. Exclusions that no comment has are announced to other
//! readers by an [`ExclusionMarker`].

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};

use serde::{Deserialize, Serialize};

use super::known::Known;
use crate::model::{Error, Result, Selection, sql};
use crate::output::WrittenSchemas;
use crate::postgres::{
    Connection, ExclusionMarker, Publication, PublicationOwner, mark_statement, memory_file_stem,
    memory_publication_name, run_ddl,
};
use crate::schema::{ExclusionMatches, KeylessRule, Plugin, SlotName, Subscription, own_publication_names};
use crate::store::{Store, state_folder};
use crate::types::ColumnRules;

const INSUFFICIENT_PRIVILEGE: &str = "42501";
const NO_FREE_SLOT: &str = "53400";
const READ_ONLY: &str = "25006";

/// What a slot remembers, as it is stored.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub(super) struct Memory {
    selection: Selection,
    search_path: Vec<String>,
    keyless: Vec<KeylessRule>,
    #[serde(default)]
    columns: ColumnRules,
    #[serde(default)]
    followed: ExclusionMatches,
    /// The slot has been made, so one that is missing has been lost.
    pub made: bool,
    /// Tells the latest of several copies. It is at least the WAL position at which it was written.
    #[serde(default)]
    pub version: u64,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub known: Option<Known>,
    #[serde(default, skip_serializing_if = "WrittenSchemas::is_empty")]
    pub written: WrittenSchemas,
}

impl Memory {
    /// From before the slot is made.
    pub fn first(subscription: &Subscription) -> Self {
        let Subscription { selection, search_path, keyless, columns, followed, .. } = subscription.clone();
        Self {
            selection,
            search_path,
            keyless,
            columns,
            followed,
            made: false,
            version: 0,
            known: None,
            written: WrittenSchemas::default(),
        }
    }

    /// `given` names the slot and what it is read through.
    pub fn subscription(&self, given: &Subscription) -> Subscription {
        Subscription {
            selection: self.selection.clone(),
            search_path: self.search_path.clone(),
            keyless: self.keyless.clone(),
            columns: self.columns.clone(),
            followed: self.followed.clone(),
            ..given.clone()
        }
    }

    fn has_exclusions(&self) -> bool {
        !(self.selection.exclude.is_empty() && self.columns.exclude.is_empty())
    }

    /// Each exclusion as it is typed.
    fn exclusions(&self) -> BTreeSet<String> {
        let tables =
            self.selection.exclude.iter().filter(|rule| !rule.lifts()).map(|rule| format!("-T {rule}"));
        let columns = self.columns.exclude.iter().filter(|rule| !rule.lifts());
        tables.chain(columns.map(|rule| format!("--exclude-column {rule}"))).collect()
    }

    pub fn text(&self) -> Result<String> {
        serde_json::to_string(self).map_err(Error::malformed_from)
    }
}

/// The copy of a slot's memory that the server has.
struct Comment {
    publication_oid: u32,
    memory: Memory,
}

/// Where a slot's memory is.
#[derive(Clone)]
pub(super) struct Home {
    slot: SlotName,
    /// The slot has a publication of its own.
    has_comment: bool,
    /// Of its files.
    stem: String,
    folders: Vec<Store>,
    /// The user has said where the files go, or has chosen a plugin that does without publications.
    is_files_only: bool,
    /// The slot is new, or its files have been lost before, as they are in a container.
    pub prefers_server: bool,
}

impl Home {
    /// `state_dir` takes the place of this host's folder.
    pub fn new(
        system_id: &str,
        given: &Subscription,
        state_dir: Option<&Path>,
        out: Option<&Store>,
    ) -> Result<Self> {
        let on_host = Store::new(&state_dir.map_or_else(state_folder, Path::to_owned));
        Ok(Self {
            slot: given.slot()?.clone(),
            has_comment: given.has_own_publications(),
            stem: memory_file_stem(system_id, given.slot()?),
            folders: [on_host].into_iter().chain(out.cloned()).collect(),
            is_files_only: state_dir.is_some() || given.plugin == Plugin::Wal2json,
            prefers_server: false,
        })
    }

    /// The file on this host, for a slot that has nothing but files.
    pub fn file(&self) -> Option<PathBuf> {
        let folder = self.folders.first().filter(|_| !self.has_comment)?;
        Some(folder.local_root()?.join(format!("{}json", self.stem)))
    }

    /// It has the publication's oid, if there is one, so that a later slot of the same name does not take the file.
    fn file_name(&self, comment: Option<&Comment>) -> String {
        match comment.filter(|_| self.has_comment) {
            Some(comment) => format!("{}{}.json", self.stem, comment.publication_oid),
            None => format!("{}json", self.stem),
        }
    }

    /// The newest of its copies.
    pub fn read(&self, connection: &mut Connection) -> Result<Option<Memory>> {
        let comment = self.read_comment(connection)?;
        if self.has_comment && comment.is_none() {
            return Ok(None);
        }
        let name = self.file_name(comment.as_ref());
        let mut copies = Vec::new();
        for folder in &self.folders {
            let bytes = match folder.get(&name) {
                // A run that has the comment needs no state folder, and has written nothing into one that it cannot enter.
                Err(_)
                    if comment.is_some()
                        && folder.local_root().is_some_and(|root| !root.join(&name).exists()) =>
                {
                    None
                }
                other => other?,
            };
            let Some(bytes) = bytes else { continue };
            copies.push(serde_json::from_slice::<Memory>(&bytes).map_err(|_| {
                Error::malformed(format!(
                    "{folder}/{name}, which remembers a slot's choices, has been altered"
                ))
                .hint("Put it back, or remove it and give -t, -T and --exclude-column again.")
            })?);
        }
        Ok(copies
            .into_iter()
            .chain(comment.map(|comment| comment.memory))
            .max_by_key(|memory| memory.version))
    }

    fn publication(&self) -> String {
        let [own, _] = own_publication_names(&self.slot);
        if self.has_comment { own } else { memory_publication_name(&self.slot) }
    }

    fn read_comment(&self, connection: &mut Connection) -> Result<Option<Comment>> {
        let Some(publication) = Publication::read(connection, &self.publication())? else {
            return Ok(None);
        };
        let Some(PublicationOwner::Changes(text)) = publication.owner() else {
            return Ok(None);
        };
        serde_json::from_str(text)
            .map(|memory| Some(Comment { publication_oid: publication.oid, memory }))
            .map_err(|_| {
                Error::malformed(format!(
                    "the comment on the publication {} has been altered",
                    self.publication()
                ))
                .hint("Put it back, or start afresh after `pg_arrow detach`.")
            })
    }

    /// Whether a publication may be made to bear the memory.
    pub fn may_use_server(&self, connection: &mut Connection) -> Result<bool> {
        let statement =
            "SELECT has_database_privilege(current_database(), 'CREATE') AND NOT pg_is_in_recovery()";
        Ok(!self.is_files_only && connection.query_one(statement)?.flag(0)?)
    }

    /// Says whether the server has it now.
    fn write_comment(&self, connection: &mut Connection, memory: &Memory, text: &str) -> Result<bool> {
        let name = self.publication();
        let mut statements = mark_statement(&name, PublicationOwner::Changes(text));
        if !self.has_comment && self.read_comment(connection)?.is_none() {
            if !((memory.has_exclusions() || self.prefers_server) && self.may_use_server(connection)?) {
                return Ok(false);
            }
            statements.insert_str(
                0,
                &format!("CREATE PUBLICATION {} WITH (publish = '');", sql::identifier(&name)),
            );
        }
        match run_ddl(connection, &statements) {
            Err(error) if matches!(error.sqlstate(), Some(INSUFFICIENT_PRIVILEGE | READ_ONLY)) => Ok(false),
            outcome => outcome.map(|()| true),
        }
    }

    pub fn write(&self, connection: &mut Connection, memory: &Memory) -> Result<()> {
        let text = memory.text()?;
        let failed =
            |error: Error| error.context(format!("cannot store what the slot {} remembers", self.slot));
        if self.write_comment(connection, memory, &text).map_err(failed)? {
            // The file outlasts a publication that is dropped with its slot, so that the loss is still noticed.
            if let Some(on_host) = self.folders.first().filter(|_| !self.has_comment) {
                let _ = on_host.put(&self.file_name(None), text.as_bytes());
            }
            return ExclusionMarker::drop_others(connection, &self.slot, None).map_err(failed);
        }
        let comment = self.read_comment(connection)?;
        let exclusions = memory.exclusions();
        let shared = comment.as_ref().map(|comment| comment.memory.exclusions()).unwrap_or_default();
        let marker = (!exclusions.is_subset(&shared)).then(|| ExclusionMarker::new(&self.slot, &exclusions));
        match marker.as_ref().map_or(Ok(()), |marker| marker.create(connection)) {
            // With no comment to go by, another reader is also stopped by the signs that the slot has been read.
            Err(error) if comment.is_none() && error.sqlstate() == Some(NO_FREE_SLOT) => {}
            created => created.map_err(|error| {
                failed(error).hint(format!(
                    "Other readers would not know of its new exclusions. Give them once as the owner of the publication {}.",
                    self.publication()
                ))
            })?,
        }
        let name = self.file_name(comment.as_ref());
        let outcomes: Vec<_> = self.folders.iter().map(|folder| folder.put(&name, text.as_bytes())).collect();
        // The output folder is enough for a host on which nothing can be written.
        let outcome = outcomes.into_iter().next_back().unwrap_or(Ok(()));
        outcome.map_err(|error| failed(error).hint("Give a folder that can be written with --state-dir."))?;
        ExclusionMarker::drop_others(connection, &self.slot, marker.as_ref()).map_err(failed)
    }

    /// Fails if another reader has given the slot exclusions that this run has neither found in `stored` nor stated.
    pub fn require_unshared_exclusions(
        &self,
        connection: &mut Connection,
        stored: &Memory,
        subscription: &Subscription,
    ) -> Result<()> {
        let markers = ExclusionMarker::list(connection, &self.slot)?;
        let is_marked =
            |memory: &Memory| markers.contains(&ExclusionMarker::new(&self.slot, &memory.exclusions()));
        if markers.is_empty() || is_marked(stored) || is_marked(&Memory::first(subscription)) {
            return Ok(());
        }
        Err(Error::refused(format!(
            "the slot {} has exclusions that this run does not know, from a role that does not own its publication or that keeps them in files",
            self.slot
        ))
        .hint("They are in that reader's state folder. Give it as --state-dir, or give the same -T and --exclude-column.")
        .hint(format!("One such run as the owner of the publication {} stores them for everyone.", self.publication()))
        .hint("If they are lost, pass --exclude-column none followed by every exclusion that is to hold."))
    }
}
