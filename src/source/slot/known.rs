//! What a slot knows of its tables. Each new catalog snapshot is compared with that, to find what has changed without sending rows.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::time::{Duration, Instant};

use serde::{Deserialize, Serialize};

use super::gaps::{Gap, Gaps};
use super::probe;
use super::unsent::{Unsent, comparable, compare};
use crate::model::{Lsn, Result, Stop, TableName};
use crate::output::LeftOutTable;
use crate::postgres::{self, Candidate, CatalogSnapshot, Connection};
use crate::schema::{Finding, Plugin, Relation, RelationKind, SourceTable, Subscription};

/// How long a run waits for the transactions that wrote to a table before it was published.
const WRITERS_PATIENCE: Duration = Duration::from_secs(2);

/// The tables that the consumer has, as the catalog last showed them, and their open gaps.
#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
pub(super) struct Known {
    /// The catalog was as `tables` say at this position.
    pub checked: Lsn,
    /// The last run was a follower, which can have moved the slot past where it last saw the catalog.
    pub followed: bool,
    tables: Vec<KnownTable>,
    /// The names of tables that the consumer has had, and that are not streamed any more.
    retired: BTreeSet<TableName>,
    /// Every relation of the database, for a slot that can get a new one's rows without publishing it.
    relations: BTreeSet<u32>,
    pub gaps: Gaps,
}

#[derive(Clone, PartialEq, Serialize, Deserialize)]
struct KnownTable {
    source: SourceTable,
    #[serde(default, skip_serializing_if = "BTreeSet::is_empty")]
    former_columns: BTreeSet<String>,
}

/// What a session has seen since it last reviewed the catalog.
#[derive(Default)]
pub(super) struct Sightings {
    /// The catalog was as the slot knows it at this position.
    pub checked: Lsn,
    /// Leaves that the stream has truncated, and whose new file no catalog snapshot has shown yet, with the last xid that did.
    pub truncated: HashMap<u32, u32>,
    /// The open transactions that wrote to each table before it was published.
    writers: HashMap<TableName, Vec<String>>,
}

/// One comparison of a catalog snapshot with what the slot knows.
pub(super) struct Review<'a> {
    pub connection: &'a mut Connection,
    pub catalog_snapshot: &'a CatalogSnapshot,
    pub subscription: &'a Subscription,
    pub sightings: &'a mut Sightings,
    pub stop: &'a Stop,
}

enum Outcome {
    Settled(Option<Gap>),
    /// Why it is too early to tell.
    Unsettled(&'static str),
}

/// Why a selected table's changes cannot be had. Rights matter only for one that we have to publish.
pub(super) fn obstacle<'a>(table: &'a Candidate, subscription: &Subscription) -> Option<&'a Finding> {
    table.unfit.as_ref().or(table.forbidden.as_ref().filter(|_| subscription.has_own_publications()))
}

fn is_published(source: &SourceTable) -> bool {
    source.leaves.values().all(|leaf| !leaf.membership.is_empty())
}

impl Known {
    /// For a slot whose consumer is taken to have the published tables as they are now.
    pub fn adopt(catalog_snapshot: &CatalogSnapshot, subscription: &Subscription, checked: Lsn) -> Self {
        let streamed =
            catalog_snapshot.candidates.iter().filter(|table| obstacle(table, subscription).is_none());
        let known = |table: &Candidate| {
            let mut source = comparable(&table.source, subscription.plugin == Plugin::Wal2json);
            source.leaves.retain(|_, leaf| !leaf.membership.is_empty());
            let is_known = !source.leaves.is_empty() || table.source.leaves.is_empty();
            is_known.then(|| KnownTable { source, former_columns: BTreeSet::new() })
        };
        let tables = streamed.filter_map(known).collect();
        Self { checked, tables, relations: relations(catalog_snapshot, subscription), ..Self::default() }
    }

    /// Of all the tables that the consumer has had.
    pub fn names(&self) -> impl Iterator<Item = &TableName> {
        self.tables.iter().map(|table| &table.source.name).chain(&self.retired)
    }

    pub fn sources(&self) -> impl Iterator<Item = &SourceTable> {
        self.tables.iter().map(|table| &table.source)
    }

    pub fn retired(&self) -> impl Iterator<Item = &TableName> {
        self.retired.iter()
    }
}

fn relations(catalog_snapshot: &CatalogSnapshot, subscription: &Subscription) -> BTreeSet<u32> {
    let all = catalog_snapshot.catalog.relations().iter().map(|relation| relation.oid);
    all.filter(|_| !subscription.has_own_publications()).collect()
}

impl<'a> Review<'a> {
    /// Brings `known` up to the catalog snapshot, and adds the gaps that it shows. Gives the tables that must be reviewed again.
    pub fn update(mut self, known: &mut Known) -> Result<Vec<LeftOutTable>> {
        let catalog_snapshot = self.catalog_snapshot;
        let mut earlier: BTreeMap<_, _> =
            known.tables.iter().map(|table| (&table.source.name, table)).collect();
        let mut tables = Vec::new();
        let mut retired = known.retired.clone();
        let mut found = Vec::new();
        let mut unsettled = Vec::new();
        for candidate in &catalog_snapshot.candidates {
            let name = &candidate.source.name;
            let was = earlier.remove(name);
            if let Some(finding) = obstacle(candidate, self.subscription) {
                retired.extend(was.map(|_| name.clone()));
                let lost = was.filter(|_| !candidate.is_given_up());
                found.extend(lost.map(|was| self.gap(&was.source, finding.problem.clone())));
                continue;
            }
            let source = comparable(&candidate.source, self.subscription.plugin == Plugin::Wal2json);
            match self.review(known, was, &source)? {
                Outcome::Settled(gap) => {
                    found.extend(gap);
                    retired.remove(name);
                    tables.push(KnownTable::after(was, source));
                }
                Outcome::Unsettled(reason) => {
                    unsettled.push(LeftOutTable { table: name.to_string(), reason: reason.into() });
                    tables.extend(was.cloned());
                }
            }
        }
        for (name, was) in earlier {
            retired.insert(name.clone());
            match catalog_snapshot
                .catalog
                .get(was.source.oid)
                .filter(|now| now.name == *name && now.parent.is_none())
            {
                Some(_) => found.push(self.gap(&was.source, "it has left the publication".into())),
                None => {
                    tracing::info!("{name} has no more changes: it has been dropped, renamed or attached")
                }
            }
        }

        if !found.is_empty() {
            let until = postgres::barrier(self.connection, Lsn::default(), self.stop)?.lsn;
            found.into_iter().for_each(|gap| known.gaps.add(Gap { until, ..gap }));
        }
        known.gaps.forget(|gap| {
            catalog_snapshot.exclusions.excludes_table(gap.oid, &gap.table)
                || catalog_snapshot.candidate(&gap.table).is_some_and(Candidate::is_given_up)
        });
        known.tables = tables;
        known.retired = retired;
        known.relations = relations(catalog_snapshot, self.subscription);
        Ok(unsettled)
    }

    /// Its end is set once all are found.
    fn gap(&self, source: &SourceTable, reason: String) -> Gap {
        Gap::new(&source.name, source.oid, self.sightings.checked, self.sightings.checked, reason)
    }

    fn review(&mut self, known: &Known, was: Option<&KnownTable>, now: &SourceTable) -> Result<Outcome> {
        let mut unsent = match was {
            _ if !is_published(now) => return Ok(Outcome::Unsettled("it could not be published yet")),
            _ if self.catalog_snapshot.is_locked(&now.name) => {
                return Ok(Outcome::Unsettled(
                    "it is new or has been altered, and another session has it locked",
                ));
            }
            Some(was) if was.source == *now => return Ok(Outcome::Settled(None)),
            Some(was) => compare(&was.source, now, &was.former_columns),
            None => Unsent {
                rows: known.retired.contains(&now.name).then(|| "it is streamed again, after a break".into()),
                arrived: now.leaves.keys().copied().collect(),
                ..Unsent::default()
            },
        };
        let all = self.heaps(now.leaves.keys());
        let mut arrived = Vec::new();
        for heap in self.heaps(&unsent.arrived) {
            if !self.has_sent_all_rows(known, now, heap)? {
                arrived.push(heap);
            }
        }
        let is_new_in_publication = unsent.rows.is_some() && unsent.departed.is_empty();
        if self.has_early_writers(&now.name, if is_new_in_publication { &all } else { &arrived })? {
            return Ok(Outcome::Unsettled(
                "a transaction that wrote to it before it was published is still open",
            ));
        }

        let mut reason = unsent.rows;
        if reason.is_none() && unsent.values.is_some() {
            reason = self.find(&all, probe::may_have_had_rows)?.and(unsent.values);
            // The rewrite accounts for the new file.
            unsent.unexplained.clear();
        }
        if reason.is_none() {
            reason = self.find(&arrived, probe::may_have_rows)?.map(|heap| match was {
                Some(_) => format!("its partition {} has joined it with rows that were not sent", heap.name),
                None => "it is new to the slot, and has rows that were not sent".into(),
            });
        }
        let mut unexplained = BTreeMap::new();
        for (&oid, leaf) in now.leaves.iter().filter(|(oid, _)| unsent.unexplained.contains(oid)) {
            let truncation = self.sightings.truncated.remove(&oid);
            if !truncation.is_some_and(|xid| leaf.file_origin.is_explained_by(xid)) {
                unexplained.insert(oid, leaf.file_origin);
            }
        }
        let rewritten = || self.gap(now, "it was rewritten, and may have been unlogged for a while".into());
        Ok(Outcome::Settled(match reason {
            Some(reason) => Some(Gap { departed: unsent.departed, ..self.gap(now, reason) }),
            None if unexplained.is_empty() => None,
            None if unexplained.values().any(|origin| origin.is_unknown()) => Some(rewritten()),
            None => Some(Gap { unless_truncated: unexplained, ..rewritten() }),
        }))
    }

    /// What holds the rows of these leaves. One that is published by way of its root has several.
    fn heaps<'b>(&self, leaves: impl IntoIterator<Item = &'b u32>) -> Vec<&'a Relation> {
        let catalog = &self.catalog_snapshot.catalog;
        let senders = leaves.into_iter().filter_map(|&oid| catalog.get(oid));
        senders
            .flat_map(|sender| catalog.leaves(sender))
            .filter(|heap| heap.kind == RelationKind::Table)
            .collect()
    }

    fn find(
        &mut self,
        heaps: &[&'a Relation],
        question: fn(&mut Connection, &Relation) -> Result<bool>,
    ) -> Result<Option<&'a Relation>> {
        for heap in heaps {
            if question(self.connection, heap)? {
                return Ok(Some(heap));
            }
        }
        Ok(None)
    }

    /// Whether it was created since the last review, where the slot already looked, and has had only changes that are sent.
    fn has_sent_all_rows(&mut self, known: &Known, table: &SourceTable, heap: &Relation) -> Result<bool> {
        let sender = self.catalog_snapshot.catalog.lineage(heap).find_map(|up| table.leaves.get(&up.oid));
        let has_dropped_column =
            usize::try_from(table.last_number) != Ok(table.attributes.len() + table.excluded.len());
        let is_new_table = !known.relations.contains(&table.oid);
        let Some(sender) = sender.filter(|sender| sender.missing.is_empty() || !is_new_table) else {
            return Ok(false);
        };
        if self.subscription.has_own_publications()
            || known.relations.contains(&heap.oid)
            || heap.file != heap.oid
            || (is_new_table && has_dropped_column)
        {
            return Ok(false);
        }
        let birth = probe::birth(self.connection, heap.oid)?;
        // By way of a root, or from another schema, what it held before it was attached does not come as the table's.
        let is_born_into_table = birth.is_born_partition || heap.chunk_version.is_some();
        if !is_born_into_table && (!sender.heaps.is_empty() || heap.name.schema != table.name.schema) {
            return Ok(false);
        }
        let leaves = known.tables.iter().flat_map(|table| table.source.leaves.values());
        let mut earlier = leaves.flat_map(|leaf| &leaf.membership);
        // A schema's row is followed by a dot, and by when the table came into the schema.
        let covers = |was: &String, now: &String| match was.split_once('.').zip(now.split_once('.')) {
            Some(((was, _), (now, _))) => was == now && birth.is_unmoved,
            None => was == now && (now == "wal2json" || now.ends_with("/all") || birth.is_born_partition),
        };
        Ok(earlier.any(|was| sender.membership.iter().any(|now| covers(was, now))))
    }

    /// What a transaction wrote before the table was published is never sent, and no export sees it until it commits.
    fn has_early_writers(&mut self, table: &TableName, heaps: &[&Relation]) -> Result<bool> {
        if heaps.is_empty() {
            return Ok(false);
        }
        let (mut early, patience) = match self.sightings.writers.remove(table) {
            Some(early) => (early, Duration::ZERO),
            None => (probe::writers(self.connection, heaps)?, WRITERS_PATIENCE),
        };
        let started = Instant::now();
        while !early.is_empty() {
            let open = probe::writers(self.connection, heaps)?;
            early.retain(|writer| open.contains(writer));
            if !early.is_empty() && started.elapsed() >= patience {
                self.sightings.writers.insert(table.clone(), early);
                return Ok(true);
            }
            self.stop.sleep(Duration::from_millis(20))?;
        }
        Ok(false)
    }
}

impl KnownTable {
    fn after(was: Option<&Self>, source: SourceTable) -> Self {
        let same = was.filter(|was| was.source.oid == source.oid);
        let names = |was: &Self| {
            let current = was.source.attributes.iter().map(|attribute| attribute.column.name.clone());
            current.chain(was.former_columns.clone()).collect()
        };
        let mut former_columns: BTreeSet<String> = same.map(names).unwrap_or_default();
        former_columns.retain(|name| source.attributes.iter().all(|now| now.column.name != *name));
        Self { source, former_columns }
    }
}
