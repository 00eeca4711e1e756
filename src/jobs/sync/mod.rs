//! `sync`: keeps a lake equal to a database.
//!
//! `prepare` checks that the two belong together, with a `recheck` if need be, or sets a new lake up. The `engine` then reads the slot, and
//! `apply` sends each transaction's changes by their `route` into the lake's drafts, or into a `spool` while
//! their table cannot take them. Before each commit, `settle` has the catalog read, our publication put right
//! (`publish`), and a `verdict` passed on each table, which `migrate` carries out. The `copier` takes bases
//! meanwhile.

mod apply;
mod copier;
mod engine;
mod migrate;
mod prepare;
mod publish;
mod recheck;
mod route;
mod settle;
mod spool;
mod verdict;

use std::collections::BTreeSet;
use std::time::Duration;

pub(super) use prepare::same_database;
use schemars::JsonSchema;
use serde::Serialize;

use super::Control;
use crate::lake::FormatChoices;
use crate::model::{ColumnPattern, Error, Lsn, Pattern, Result, Selection};
use crate::server::{self, Connection, Endpoint, KeylessRule, SlotName, Subscription, Transport};
use crate::store::Store;
use crate::types::{CastRule, ColumnRules};

pub struct SyncRequest {
    pub endpoint: Endpoint,
    pub lake: Store,
    pub choices: SubscriptionChoices,
    pub max_file_bytes: Option<u64>,
    pub formats: FormatChoices,
    /// Commit at the first transaction boundary after this many changes.
    pub batch_rows: Option<u64>,
    /// The tables that get a new base.
    pub resync: Vec<Pattern>,
    pub strict: bool,
    pub follow: bool,
    /// The time between commits while following or copying.
    pub interval: Duration,
    pub transport: Transport,
}

/// What the user has said. For the rest, a lake goes by what it remembers.
#[derive(Default)]
pub struct SubscriptionChoices {
    pub selection: Selection,
    pub slot: Option<SlotName>,
    pub publication: Option<String>,
    pub keyless: Vec<KeylessRule>,
    pub exclude_columns: Option<Vec<ColumnPattern>>,
    pub casts: Option<Vec<CastRule>>,
}

#[derive(Default, Serialize, JsonSchema)]
pub struct SyncReport {
    /// Where the lake stood before; null for a new one.
    pub base_lsn: Option<Lsn>,
    /// Where it stands now.
    pub position: Lsn,
    /// The tables that are current.
    pub tables: usize,
    /// The selected tables that cannot be synced. A warning has said why.
    pub left_out: Vec<String>,
    pub commits: u64,
    pub transactions: u64,
    pub changes: u64,
    pub rows_copied: u64,
    pub rescued_values: u64,
}

impl SubscriptionChoices {
    pub(super) fn fresh(&self, connection: &mut Connection) -> Result<Subscription> {
        Ok(Subscription {
            slot: self.slot.clone().map_or_else(|| SlotName::random("pg_arrow"), Ok)?,
            publication: self.publication.clone(),
            selection: self.selection.clone(),
            search_path: server::search_path(connection)?,
            keyless: self.keyless.clone(),
            columns: self.column_rules(&ColumnRules::default()),
            excluded: BTreeSet::new(),
        })
    }

    fn over(&self, remembered: &Subscription, connection: &mut Connection) -> Result<Subscription> {
        let fixed = |flag: &str, value: String| {
            Error::usage(format!("this lake was made with {value}, and {flag} cannot change"))
                .hint(format!("Leave {flag} out, or sync into a new folder."))
        };
        if self.slot.as_ref().is_some_and(|slot| *slot != remembered.slot) {
            return Err(fixed("--slot", format!("the slot {}", remembered.slot)));
        }
        if self.publication.is_some() && self.publication != remembered.publication {
            return Err(fixed("--publication", format!("the publication {}", remembered.publications()[0])));
        }
        let given =
            |new: &Vec<Pattern>, old: &Vec<Pattern>| if new.is_empty() { old.clone() } else { new.clone() };
        let selection = Selection {
            include: given(&self.selection.include, &remembered.selection.include),
            exclude: given(&self.selection.exclude, &remembered.selection.exclude),
        };
        let search_path = if selection == remembered.selection {
            remembered.search_path.clone()
        } else {
            server::search_path(connection)?
        };
        let keyless = if self.keyless.is_empty() { &remembered.keyless } else { &self.keyless }.clone();
        let columns = self.column_rules(&remembered.columns);
        let none_lifted = remembered.columns.exclude.iter().all(|pattern| columns.exclude.contains(pattern));
        let excluded = if none_lifted { remembered.excluded.clone() } else { BTreeSet::new() };
        Ok(Subscription { selection, search_path, keyless, columns, excluded, ..remembered.clone() })
    }

    pub fn column_rules(&self, remembered: &ColumnRules) -> ColumnRules {
        ColumnRules {
            exclude: self.exclude_columns.as_ref().unwrap_or(&remembered.exclude).clone(),
            casts: self.casts.as_ref().unwrap_or(&remembered.casts).clone(),
        }
    }
}

pub fn sync(request: &SyncRequest, control: &Control) -> Result<SyncReport> {
    let (mut session, mut writer) = prepare::open(request, &control.stop)?;
    let result = prepare::start(&mut session, &mut writer, &control.stop)
        .and_then(|start| engine::run(request, control, &mut session.connection, &mut writer, start));
    match result {
        Ok(report) => writer.close().map(|()| report),
        Err(error) => Err(prepare::clean_up(session, writer, error)),
    }
}
