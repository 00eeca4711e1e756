//! Works out how one selected table would be streamed, and what stands in the way.

use std::collections::HashMap;

use super::inheritance::ExtraColumns;
use super::publication::SentTable;
use super::relation_details::RelationDetails;
use super::{Publication, obstacles};
use crate::model::{Description, Error, Result, TableName, Wanted};
use crate::schema::{
    Attribute, Catalog, Compared, Exclusions, Finding, Generated, Keyless, Leaf, Plugin, Relation,
    RelationKind, SelectedRelation, SourceTable, Subscription,
};
use crate::types::PgType;

/// Stands for the place in a publication of a leaf that needs none.
const UNPUBLISHED: &str = "compared";

/// A selected table, with what is needed to stream it or why it cannot be streamed.
pub struct Candidate {
    pub source: SourceTable,
    pub description: Description,
    pub wanted: Wanted,
    /// Why its changes cannot be streamed.
    pub unfit: Option<Finding>,
    /// The reason in `unfit` is a `--cast` or an `--exclude-column`: a mistake in the command, not in the
    /// table.
    pub has_rule_error: bool,
    /// The table is unfit, but that is no fault: an explicit `--keyless skip` accepts its lack of a key, or
    /// it is unlogged or has no columns, and is not asked for by name.
    pub skipped: bool,
    pub is_unlogged: bool,
    /// `--keyless` bears on how it is streamed.
    pub(super) keyless: bool,
    pub(super) has_full_identity: bool,
    /// The leaves that would be streamed, and have no replica identity.
    pub(super) lacking_identity: Vec<u32>,
    /// Why this role cannot publish or copy it.
    pub forbidden: Option<Finding>,
    /// How someone else's publication breaks the application's writes to it.
    pub harm: Option<Finding>,
    /// The leaves whose identity is to be set to FULL before they are published.
    pub make_full: Vec<TableName>,
    /// The relations that our own publication should list for it.
    pub members: Vec<u32>,
}

impl Candidate {
    /// Whether it is no loss that the table's changes end, if they have been taken so far. Nobody has accepted that
    /// of a table that has been made unlogged.
    pub fn is_given_up(&self) -> bool {
        self.skipped && !self.is_unlogged
    }

    /// Says that the table is left out by default, if it is.
    pub fn omission_notice(&self) -> Option<String> {
        let name = &self.source.name;
        match self.skipped {
            true if self.source.attributes.is_empty() => {
                Some(format!("leaving out {name}: it has no columns"))
            }
            true if self.is_unlogged => Some(format!(
                "leaving out {name}: it is unlogged. A sync keeps it by comparison if -t names it"
            )),
            _ => None,
        }
    }
}

/// A selected table as the publication sends it, with the parts of the catalog that a [`Candidate`] is made
/// from.
pub(super) struct PublishedTable<'a> {
    pub catalog: &'a Catalog,
    pub chosen: SelectedRelation<'a>,
    /// The relations that changes are sent for: the leaves, unless `publish_via_partition_root` is on.
    pub senders: Vec<&'a Relation>,
    /// The publication that `--publication` names.
    pub their_publication: Option<&'a Publication>,
    pub details: &'a HashMap<u32, RelationDetails>,
    pub exclusions: &'a Exclusions,
    /// The columns of the inheritance children that have some of their own.
    pub child_attributes: &'a HashMap<u32, Vec<Attribute>>,
    pub version: u32,
    pub plugin: Plugin,
    /// The role that we are connected as, quoted.
    pub role: &'a str,
}

impl PublishedTable<'_> {
    pub fn details(&self, relation: &Relation) -> &RelationDetails {
        static NONE: std::sync::LazyLock<RelationDetails> =
            std::sync::LazyLock::new(RelationDetails::default);
        self.details.get(&relation.oid).unwrap_or(&NONE)
    }

    /// What the publication that `--publication` names sends of a relation.
    pub fn sent(&self, sender: &Relation) -> Option<&SentTable> {
        self.their_publication?.sent.get(&sender.oid)
    }

    pub fn candidate(
        &self,
        mut attributes: Vec<Attribute>,
        subscription: &Subscription,
        publications: &[Option<Publication>],
    ) -> Candidate {
        let root = self.chosen.relation;
        let listed = self.senders.first().and_then(|sender| self.sent(sender)).filter(|sent| sent.listed);
        if let Some(names) = listed.and_then(|sent| sent.columns.as_ref()) {
            attributes.retain(|attribute| names.contains(&attribute.column.name));
        }
        let keyless = self.keyless(subscription);
        let hidden = self.exclusions.columns_of(&self.chosen);
        let (mut attributes, mut excluded): (Vec<_>, Vec<_>) =
            attributes.into_iter().partition(|attribute| !hidden.contains(attribute.column.name.as_str()));
        let rule_error = self.apply_rules(&mut attributes, &excluded, subscription).err();
        let rule_error = self.exclusions.leak(self.catalog, &self.chosen).or(rule_error.map(|error| {
            let advice = "Change that --cast or --exclude-column. `--exclude-column none` lifts those that are remembered.";
            Finding::new(&root.name, error.message(), advice)
        }));
        let extra = self.extra_columns();
        let unstreamed = self.unstreamed(subscription);
        let streamed_leaves = self.chosen.leaves.iter().filter(|_| unstreamed.is_none());
        let lacking: Vec<_> =
            streamed_leaves.clone().filter(|leaf| self.lack_of_identity(leaf).is_some()).collect();
        let partial = unstreamed.is_none()
            && self.their_publication.is_some_and(|their_publication| !their_publication.omits.is_empty());
        let lacks_changes = partial || !lacking.is_empty();
        let append = keyless == Keyless::Append
            && unstreamed.is_none()
            && (lacks_changes || subscription.append_only.contains(&root.oid));
        let compared =
            unstreamed.or((keyless == Keyless::Compare && lacks_changes).then_some(Compared::Keyless));
        let has_only_inserts = append || compared.is_some();
        let to_alter = lacking.iter().filter(|_| keyless == Keyless::Full);
        let mut make_full: Vec<_> =
            to_alter.map(|leaf| self.catalog.altered_through(leaf).name.clone()).collect();
        make_full.dedup();
        let all: Vec<_> = attributes.iter().chain(&excluded).collect();
        let publication = self
            .their_publication
            .or(publications.get(usize::from(has_only_inserts)).and_then(Option::as_ref));
        let leaf = |sender: &&Relation| {
            let leaf = self.leaf(sender, &all, &excluded, &extra, publication, append);
            (sender.oid, as_compared(leaf, compared))
        };
        let leaves = self.senders.iter().map(leaf).collect();
        excluded.extend(extra.attributes);
        excluded.iter_mut().for_each(|attribute| attribute.column.pg_type = PgType::Other);
        let last_number = self.details(root).last_number;
        let has_key = self.details(root).primary_key.is_some();
        let unique = !self.chosen.has_children() && (root.kind == RelationKind::Table || has_key);
        let source = SourceTable {
            oid: root.oid,
            name: root.name.clone(),
            append,
            compared,
            unique,
            whole: self.chosen.whole,
            attributes,
            excluded,
            last_number,
            leaves,
        };

        // With the root listed, a new partition is published from its first row. That is safe only if the
        // partition is sure to have a replica identity, which it inherits only from a primary key.
        let inherited =
            has_only_inserts || self.details(root).primary_key.as_ref().is_some_and(|key| key.immediate);
        let with_root =
            root.kind == RelationKind::Partitioned && self.chosen.whole && inherited && source.is_streamed();
        let members: Vec<u32> =
            streamed_leaves.map(|leaf| leaf.oid).chain(with_root.then_some(root.oid)).collect();
        let unlisted = members.iter().filter(|&&oid| {
            subscription.has_own_publications() && !publication.is_some_and(|ours| ours.lists(oid))
        });
        let altered = unlisted
            .filter_map(|&oid| self.catalog.get(oid))
            .chain(lacking.iter().filter(|_| keyless == Keyless::Full).map(|leaf| **leaf));
        Candidate {
            description: self.describe(&source),
            wanted: self.chosen.wanted,
            has_rule_error: rule_error.is_some(),
            skipped: (!lacking.is_empty()
                && subscription.stated_keyless(Some(&root.name)) == Some(Keyless::Skip))
                || ((source.attributes.is_empty() || self.chosen.is_unlogged())
                    && rule_error.is_none()
                    && self.chosen.wanted != Wanted::ByName),
            is_unlogged: self.chosen.is_unlogged(),
            keyless: append || lacks_changes || (self.chosen.leaves.is_empty() && !has_key),
            lacking_identity: lacking.iter().map(|leaf| leaf.oid).collect(),
            has_full_identity: self.chosen.leaves.iter().any(|leaf| self.details(leaf).identity == 'f'),
            unfit: rule_error.or_else(|| obstacles::unfit(self, &source, keyless)),
            forbidden: obstacles::forbidden(self, altered),
            harm: obstacles::harm(self),
            source,
            make_full,
            members,
        }
    }

    /// Comparing an append-only table would delete the rows that it has kept, so that takes a rule.
    fn keyless(&self, subscription: &Subscription) -> Keyless {
        let root = self.chosen.relation;
        match subscription.append_only.contains(&root.oid) {
            true => subscription.stated_keyless(Some(&root.name)).unwrap_or(Keyless::Skip),
            false => subscription.keyless(Some(&root.name)),
        }
    }

    /// How the table is compared, if it is kept by comparison alone. A lake does that for what `-t` names.
    fn unstreamed(&self, subscription: &Subscription) -> Option<Compared> {
        if subscription.is_lakeless || self.chosen.wanted != Wanted::ByName || !self.chosen.lacks_wal() {
            return None;
        }
        let is_computed = |leaf: &&Relation| matches!(leaf.kind, RelationKind::View | RelationKind::Foreign);
        Some(if self.chosen.leaves.iter().any(is_computed) { Compared::Computed } else { Compared::Stored })
    }

    /// Whether changes come with this column. A generated column does only from PostgreSQL 18 on, and only if
    /// stored.
    pub fn sends(&self, attribute: &Attribute) -> bool {
        let published = |sent: &SentTable| {
            sent.columns.as_ref().is_some_and(|names| names.contains(&attribute.column.name))
        };
        attribute.generated.as_ref().is_none_or(|generated| {
            generated.stored
                && self.version >= 180_000
                && self.senders.first().and_then(|sender| self.sent(sender)).is_none_or(published)
        })
    }

    /// Gives the columns their stored types. Fails if a rule would lose a key or the input of a generated
    /// column.
    fn apply_rules(
        &self,
        attributes: &mut [Attribute],
        excluded: &[Attribute],
        subscription: &Subscription,
    ) -> Result<()> {
        let is_key = |name: &String| {
            self.senders.iter().any(|sender| self.details(sender).key().is_some_and(|key| key.contains(name)))
        };
        if let Some(key) = excluded.iter().find(|attribute| is_key(&attribute.column.name)) {
            return Err(Error::usage(format!(
                "the column {} is part of its key, which cannot be excluded",
                key.column.name
            )));
        }
        for attribute in attributes.iter_mut() {
            let Relation { oid, name, .. } = self.chosen.relation;
            attribute.column =
                subscription.stored_column(*oid, name, attribute, is_key(&attribute.column.name))?;
        }
        let is_exact = |number: i16| {
            let input = attributes.iter().find(|input| input.number == number);
            input.is_some_and(
                |input| !matches!(&input.column.pg_type, PgType::Cast { to, .. } if **to != PgType::Text),
            )
        };
        let lacks_input =
            |generated: &Generated| !generated.inputs.iter().all(|(number, _)| is_exact(*number));
        match attributes
            .iter()
            .find(|attribute| !self.sends(attribute) && attribute.generated.as_ref().is_some_and(lacks_input))
        {
            Some(Attribute { column, .. }) => Err(Error::usage(format!(
                "the generated column {} must be computed from one that is excluded, or cast to anything but text, so it must be excluded too",
                column.name
            ))),
            None => Ok(()),
        }
    }

    fn leaf(
        &self,
        sender: &Relation,
        attributes: &[&Attribute],
        excluded: &[Attribute],
        extra: &ExtraColumns,
        publication: Option<&Publication>,
        append: bool,
    ) -> Leaf {
        let catalog = self.catalog;
        let details = self.details(sender);
        let root = self.chosen.relation.oid;
        let numbers: HashMap<&String, i16> = attributes
            .iter()
            .filter(|attribute| self.sends(attribute))
            .map(|attribute| (&attribute.column.name, attribute.number))
            .collect();
        let number = |name: &String| numbers.get(name).copied();
        let below_root = |leaf| catalog.lineage(leaf).take_while(|up| up.oid != root);
        let link = |up: &Relation| format!("{}.", up.parent.unwrap_or_default().1);
        let heaps =
            if sender.kind == RelationKind::Partitioned { catalog.leaves(sender) } else { Vec::new() };
        let mut attachment: String = match self.is_child(sender) {
            true => self.child_attachment(sender),
            false => below_root(sender).map(link).collect(),
        };
        attachment += &catalog.chunk_history(sender);
        let place = |name: &String| number(name).or_else(|| extra.number(sender.oid, name));
        if sender.kind == RelationKind::Partitioned {
            // Under publish_via_partition_root, nothing is sent when a partition comes, goes or is truncated.
            let heap = |leaf: &Relation| {
                format!("{}:{}:{};", leaf.oid, leaf.file, catalog.lineage(leaf).map(link).collect::<String>())
            };
            attachment.extend(catalog.leaves(sender).into_iter().map(heap));
        }
        let born = |up: &Relation| {
            self.details(up).born_partition && (up.file == up.oid || up.kind == RelationKind::Partitioned)
        };
        let key = details.primary_key.as_ref().filter(|key| key.immediate);
        let all_numbers = |names: &[String]| {
            let mut numbers = names.iter().map(number).collect::<Option<Vec<_>>>()?;
            numbers.sort_unstable();
            Some(numbers)
        };
        let schema_row_version = |oid| self.details.get(&oid).map_or(0, |details| details.schema_row_version);
        Leaf {
            name: sender.name.clone(),
            file: sender.file,
            toast: sender.toast,
            file_origin: details.file_origin,
            columns_version: details.columns_version.clone(),
            order: details.columns.iter().filter_map(place).collect(),
            attachment,
            heaps: heaps.iter().map(|heap| heap.oid).collect(),
            born_attached: sender.kind == RelationKind::Table && below_root(sender).all(born),
            membership: match publication {
                Some(publication) => publication.membership(catalog, sender, schema_row_version),
                // wal2json identifies a table and its columns only by name, which is safe until one of them
                // is altered.
                None if self.plugin == Plugin::Wal2json => {
                    vec![format!("{}/{}/{}", sender.oid, details.name_version, details.columns_version)]
                }
                None => Vec::new(),
            },
            pinned: publication.is_some_and(|publication| publication.lists(sender.oid)),
            filter: self.sent(sender).and_then(|sent| sent.filter.clone()),
            primary_key: key.and_then(|key| Some((key.constraint, all_numbers(&key.columns)?))),
            key: details.key().and_then(all_numbers).unwrap_or_default(),
            // A partitioned table has no rows, and so keeps no default for older ones.
            missing: (heaps.iter().flat_map(|heap| &self.details(heap).missing))
                .chain(&details.missing)
                .filter_map(|(name, value)| Some((number(name)?, value.clone())))
                .filter(|(number, _)| excluded.iter().all(|attribute| attribute.number != *number))
                .collect(),
            column_versions: (details
                .columns
                .iter()
                .zip(&details.versions)
                .filter(|_| append || sender.toast != 0))
            .filter_map(|(name, &version)| Some((number(name)?, version)))
            .collect(),
            ancestors: self.chosen.ancestors(catalog, sender),
            function_settings: None,
            has_chunks: sender.oid == root
                && self.chosen.leaves.iter().any(|leaf| leaf.chunk_version.is_some()),
        }
    }
}

/// Only the whole row names a row of a compared table, also in a leaf that has a key.
fn as_compared(leaf: Leaf, compared: Option<Compared>) -> Leaf {
    let keyless = |leaf| Leaf { key: Vec::new(), primary_key: None, ..leaf };
    match compared {
        None => leaf,
        Some(Compared::Keyless) => keyless(leaf),
        Some(Compared::Stored | Compared::Computed) => Leaf {
            membership: vec![UNPUBLISHED.into()],
            born_attached: false,
            pinned: false,
            ..keyless(leaf)
        },
    }
}
