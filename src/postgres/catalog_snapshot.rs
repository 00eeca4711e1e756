//! Reads the whole catalog in one transaction, and finds the tables that a lake is to hold.

use std::collections::{BTreeSet, HashMap};
use std::sync::Arc;

use super::candidate::PublishedTable;
use super::expressions::{Expressions, IfLocked};
use super::generated::record_function_settings;
use super::inheritance::wider_children;
use super::relation_details::RelationDetails;
use super::{Candidate, Connection, Extent, Publication, read_attributes};
use crate::model::{Result, TableName, Wanted};
use crate::schema::{
    Catalog, Exclusions, Finding, Relation, SelectedRelation, SourceTable, Subscription, shared_child,
};
use crate::types::Column;

/// One consistent reading of a database's catalog, for one subscription.
pub struct CatalogSnapshot {
    pub catalog: Catalog,
    pub exclusions: Exclusions,
    /// For each of [`Subscription::publications`], the publication if it exists.
    pub publications: Vec<Option<Publication>>,
    /// The selected tables, in the order of their names.
    pub candidates: Vec<Candidate>,
}

impl CatalogSnapshot {
    /// Reads the catalog. The caller's transaction must be REPEATABLE READ, so that all the answers agree.
    ///
    /// It keeps no lock on a table. It waits, with a warning, for an exclusive lock on a selected table that has a
    /// generated column or a row filter.
    pub fn read(connection: &mut Connection, subscription: &Subscription) -> Result<Self> {
        Self::read_with(connection, subscription, IfLocked::Wait)
    }

    /// The same without the wait. Such a table then [lacks its expressions](Self::is_locked).
    pub fn read_around_locks(connection: &mut Connection, subscription: &Subscription) -> Result<Self> {
        Self::read_with(connection, subscription, IfLocked::PassOver)
    }

    fn read_with(
        connection: &mut Connection,
        subscription: &Subscription,
        if_locked: IfLocked,
    ) -> Result<Self> {
        if subscription.slot.is_some() && connection.converts_text() {
            subscription.columns.refuse_bytes()?;
        }
        let catalog = Catalog::read(connection)?;
        let role: String = connection.query_one("SELECT quote_ident(current_user)")?.get(0)?;
        let version = connection.server_version();
        let is_theirs = subscription.publication.is_some();
        let read = |name: &String| Publication::read(connection, name);
        let mut publications = subscription.publications().iter().map(read).collect::<Result<Vec<_>>>()?;
        if let Some(theirs) = publications.iter_mut().flatten().find(|_| is_theirs) {
            theirs.read_sent_tables(connection, &catalog)?;
        }
        let their_publication = publications.iter().flatten().find(|_| is_theirs);

        let criteria = subscription.criteria();
        let mut exclusions = Exclusions::read(connection, &catalog, &criteria)?;
        let mut chosen = catalog.select(&criteria, &exclusions);
        chosen.retain_mut(|chosen| {
            // An inheritance family that is published only in part keeps its leaves, and is found unfit.
            let is_family =
                chosen.has_children() && chosen.leaves.iter().any(|leaf| is_sent(their_publication, leaf));
            // What has no changes in the WAL is in no publication, and is compared or listed as left out.
            let is_in_schema =
                their_publication.is_some_and(|theirs| theirs.covers_schema(chosen.relation.schema_oid));
            let is_unstreamed = chosen.lacks_wal()
                && (chosen.wanted == Wanted::ByName || (chosen.relation.unlogged && is_in_schema));
            if is_theirs && !is_family && !is_unstreamed {
                chosen.leaves.retain(|leaf| catalog.lineage(leaf).any(|up| is_sent(their_publication, up)));
            }
            chosen.wanted == Wanted::ByName
                || (chosen.relation.is_table() && !(is_theirs && chosen.leaves.is_empty()))
        });
        if chosen.iter().any(SelectedRelation::is_view) {
            exclusions.read_views(connection, &catalog)?;
        }
        let involved = chosen.iter().flat_map(|chosen| chosen.leaves.iter().chain([&chosen.relation]));
        let involved: BTreeSet<u32> =
            involved.flat_map(|leaf| catalog.lineage(leaf)).map(|up| up.oid).collect();
        let details = RelationDetails::read(connection, involved.iter().copied())?;
        let mut attributes = read_attributes(connection, chosen.iter().map(|chosen| chosen.relation.oid))?;
        let wider: Vec<u32> = chosen.iter().flat_map(|chosen| wider_children(chosen, &details)).collect();
        let mut child_attributes =
            if wider.is_empty() { HashMap::new() } else { read_attributes(connection, wider)? };
        let expressions = Expressions {
            attributes: [&mut attributes, &mut child_attributes],
            publication: publications
                .iter_mut()
                .flatten()
                .find(|_| is_theirs)
                .map(|theirs| (theirs, &involved)),
        };
        expressions.print(connection, &catalog, if_locked)?;
        let their_publication = publications.iter().flatten().find(|_| is_theirs);
        let shared_children: Vec<_> = chosen.iter().map(|parent| shared_child(&chosen, parent)).collect();

        let candidate = |(chosen, shared_child): (SelectedRelation<'_>, Option<Finding>)| {
            let attributes = attributes.remove(&chosen.relation.oid).unwrap_or_default();
            let mut senders: Vec<_> = chosen
                .leaves
                .iter()
                .map(|leaf| {
                    catalog.lineage(leaf).filter(|up| is_sent(their_publication, up)).last().unwrap_or(leaf)
                })
                .collect();
            senders.dedup_by_key(|sender| sender.oid);
            let published = PublishedTable {
                catalog: &catalog,
                chosen,
                senders,
                their_publication,
                details: &details,
                exclusions: &exclusions,
                child_attributes: &child_attributes,
                version,
                plugin: subscription.plugin,
                role: &role,
            };
            let candidate = published.candidate(attributes, subscription, &publications);
            let forbidden = candidate.forbidden.or_else(|| published.ungranted_column(&candidate.source));
            Candidate { unfit: candidate.unfit.or(shared_child), forbidden, ..candidate }
        };
        let mut candidates: Vec<Candidate> = chosen.into_iter().zip(shared_children).map(candidate).collect();
        record_function_settings(connection, candidates.iter_mut().map(|table| &mut table.source).collect())?;
        candidates.sort_by(|a, b| a.source.name.cmp(&b.source.name));
        Ok(Self { catalog, exclusions, publications, candidates })
    }

    /// Why the table of this name stays out although no `-T` matches it or a table above it.
    pub fn displaced(&self, name: &TableName) -> Option<Finding> {
        let relation = self.catalog.named(name)?;
        self.exclusions.displaced(&self.catalog, relation)
    }

    pub fn candidate(&self, name: &TableName) -> Option<&Candidate> {
        let found = self.candidates.binary_search_by(|candidate| candidate.source.name.cmp(name));
        found.ok().map(|at| &self.candidates[at])
    }

    /// Whether an extension has moved rows of the table. The stream may show that as their deletion.
    pub fn has_moved_rows(&self, name: &TableName) -> bool {
        let senders = self.candidate(name).into_iter().flat_map(|table| table.source.leaves.keys());
        senders.filter_map(|&oid| self.catalog.get(oid)).any(|sender| sender.storage.is_elsewhere())
    }

    /// See [`Extent::of_leaf`].
    pub fn extents<'a>(
        &'a self,
        source: &'a SourceTable,
        leaf: u32,
        columns: &Arc<[Column]>,
    ) -> Vec<Extent<'a>> {
        Extent::of_leaf(&self.catalog, source, leaf, columns)
    }
}

/// Whether someone else's publication sends changes under the relation's name.
fn is_sent(their_publication: Option<&Publication>, relation: &Relation) -> bool {
    their_publication.is_some_and(|theirs| theirs.sent.contains_key(&relation.oid))
}

impl<'a> Extent<'a> {
    /// Where the published rows of one leaf lie. Under `publish_via_partition_root`, a leaf has several heaps.
    pub fn of_leaf(
        catalog: &'a Catalog,
        source: &'a SourceTable,
        leaf: u32,
        columns: &Arc<[Column]>,
    ) -> Vec<Self> {
        let Some((root, sender)) = catalog.get(source.oid).zip(catalog.get(leaf)) else { return Vec::new() };
        let filter = source.leaves.get(&leaf).and_then(|leaf| leaf.filter.as_deref());
        let heaps = catalog.leaves(sender).into_iter();
        heaps.map(|leaf| Extent { root, leaf, columns: Arc::clone(columns), filter }).collect()
    }
}
