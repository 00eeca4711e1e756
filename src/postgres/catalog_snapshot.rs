//! Finds the tables that a lake is to hold, and what stands in the way of streaming each.

use std::collections::HashMap;
use std::sync::Arc;

use super::facts::Facts;
use super::generated::record_function_settings;
use super::inheritance::{ExtraColumns, wider_children};
use super::obstacles;
use super::publication::Sent;
use super::{
    Attribute, Catalog, Connection, Exclusions, Extent, Finding, Generated, Keyless, Kind, Leaf, Plugin,
    Publication, Relation, SelectedRelation, SourceTable, Subscription, read_attributes, shared_child,
};
use crate::model::{Description, Error, Result, TableName, Wanted};
use crate::types::{Column, PgType};

pub struct Candidate {
    pub source: SourceTable,
    pub description: Description,
    pub wanted: Wanted,
    /// Why its changes cannot be streamed.
    pub unfit: Option<Finding>,
    /// That is for a `--cast` or an `--exclude-column`: a mistake in the command, not in the table.
    pub misruled: bool,
    /// It is unfit, and that is no fault: an explicit `--keyless skip` accepts its want of a key, or it has no columns
    /// and is not asked for by name.
    pub skipped: bool,
    /// `--keyless` has a say in how it is streamed.
    pub(super) keyless: bool,
    pub(super) has_full_identity: bool,
    /// Why this role cannot publish or copy it.
    pub forbidden: Option<Finding>,
    /// How someone else's publication breaks the application's writes to it.
    pub harm: Option<Finding>,
    /// The leaves whose identity is to be set to FULL before they are published.
    pub make_full: Vec<TableName>,
    /// What our own publication should list for it.
    pub members: Vec<u32>,
}

pub struct CatalogSnapshot {
    pub catalog: Catalog,
    pub exclusions: Exclusions,
    /// One for each of the subscription's names.
    pub publications: Vec<Option<Publication>>,
    pub candidates: Vec<Candidate>,
}

/// A selected table, as far as the publication sends it.
pub(super) struct Subject<'a> {
    pub catalog: &'a Catalog,
    pub chosen: SelectedRelation<'a>,
    /// The relations that changes are sent for: the leaves, unless the publication goes by way of a root.
    pub senders: Vec<&'a Relation>,
    pub foreign: Option<&'a Publication>,
    pub facts: &'a HashMap<u32, Facts>,
    pub exclusions: &'a Exclusions,
    /// The columns of the inheritance children that have some of their own.
    pub child_attributes: &'a HashMap<u32, Vec<Attribute>>,
    pub version: u32,
    pub plugin: Plugin,
    /// The role that we are connected as, quoted.
    pub role: &'a str,
}

impl CatalogSnapshot {
    /// The caller's transaction must be REPEATABLE READ, so that all the answers agree.
    pub fn read(connection: &mut Connection, subscription: &Subscription) -> Result<Self> {
        let catalog = Catalog::read(connection)?;
        let role: String = connection.query_one("SELECT quote_ident(current_user)")?.get(0)?;
        let version = connection.server_version();
        let is_foreign = subscription.publication.is_some();
        let read = |name: &String| Publication::read(connection, name, is_foreign);
        let publications = subscription.publications().iter().map(read).collect::<Result<Vec<_>>>()?;
        let foreign = publications.first().and_then(Option::as_ref).filter(|_| is_foreign);

        let criteria = subscription.criteria();
        let exclusions = Exclusions::read(connection, &catalog, &criteria)?;
        let mut chosen = catalog.select(&criteria, &exclusions);
        chosen.retain_mut(|chosen| {
            let sent = |up: &Relation| foreign.is_some_and(|foreign| foreign.sent.contains_key(&up.oid));
            // An inheritance family that is published only in part keeps its leaves, and is found unfit.
            let is_family = chosen.has_children() && chosen.leaves.iter().any(|leaf| sent(leaf));
            if is_foreign && !is_family {
                chosen.leaves.retain(|leaf| catalog.lineage(leaf).any(sent));
            }
            chosen.wanted == Wanted::ByName
                || (chosen.relation.is_table() && !(is_foreign && chosen.leaves.is_empty()))
        });
        let involved = chosen.iter().flat_map(|chosen| chosen.leaves.iter().chain([&chosen.relation]));
        let facts =
            Facts::read(connection, involved.flat_map(|leaf| catalog.lineage(leaf)).map(|up| up.oid))?;
        let mut attributes = read_attributes(connection, chosen.iter().map(|chosen| chosen.relation.oid))?;
        let wider: Vec<u32> = chosen.iter().flat_map(|chosen| wider_children(chosen, &facts)).collect();
        let child_attributes =
            if wider.is_empty() { HashMap::new() } else { read_attributes(connection, wider)? };
        let rivalries: Vec<_> = chosen.iter().map(|parent| shared_child(&chosen, parent)).collect();

        let candidate = |(chosen, rivalry): (SelectedRelation<'_>, Option<Finding>)| {
            let attributes = attributes.remove(&chosen.relation.oid).unwrap_or_default();
            let sent = |up: &&Relation| foreign.is_some_and(|foreign| foreign.sent.contains_key(&up.oid));
            let mut senders: Vec<_> = chosen
                .leaves
                .iter()
                .map(|leaf| catalog.lineage(leaf).filter(sent).last().unwrap_or(leaf))
                .collect();
            senders.dedup_by_key(|sender| sender.oid);
            let subject = Subject {
                catalog: &catalog,
                chosen,
                senders,
                foreign,
                facts: &facts,
                exclusions: &exclusions,
                child_attributes: &child_attributes,
                version,
                plugin: subscription.plugin,
                role: &role,
            };
            let candidate = subject.candidate(attributes, subscription, &publications);
            Candidate { unfit: candidate.unfit.or(rivalry), ..candidate }
        };
        let mut candidates: Vec<Candidate> = chosen.into_iter().zip(rivalries).map(candidate).collect();
        record_function_settings(connection, candidates.iter_mut().map(|table| &mut table.source).collect())?;
        candidates.sort_by(|a, b| a.source.name.cmp(&b.source.name));
        Ok(Self { catalog, exclusions, publications, candidates })
    }

    /// Why the table of this name stays out although no `-T` matches it or a table above it.
    pub fn displaced(&self, name: &TableName) -> Option<Finding> {
        let relation = self.catalog.relations().iter().find(|relation| relation.name == *name)?;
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

    /// Where the published rows of one leaf lie. By way of a root, a leaf of the stream has several heaps.
    pub fn extents<'a>(
        &'a self,
        source: &'a SourceTable,
        leaf: u32,
        columns: &Arc<[Column]>,
    ) -> Vec<Extent<'a>> {
        let Some((root, sender)) = self.catalog.get(source.oid).zip(self.catalog.get(leaf)) else {
            return Vec::new();
        };
        let filter = source.leaves.get(&leaf).and_then(|leaf| leaf.filter.as_deref());
        let heaps = self.catalog.leaves(sender).into_iter().filter(|heap| heap.kind == Kind::Table);
        heaps.map(|leaf| Extent { root, leaf, columns: Arc::clone(columns), filter }).collect()
    }
}

impl Subject<'_> {
    pub fn facts(&self, relation: &Relation) -> &Facts {
        static NONE: std::sync::LazyLock<Facts> = std::sync::LazyLock::new(Facts::default);
        self.facts.get(&relation.oid).unwrap_or(&NONE)
    }

    pub fn sent(&self, sender: &Relation) -> Option<&Sent> {
        self.foreign?.sent.get(&sender.oid)
    }

    fn candidate(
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
        let keyless = subscription.keyless(Some(&root.name));
        let hidden = self.exclusions.columns_of(&self.chosen);
        let (mut attributes, mut excluded): (Vec<_>, Vec<_>) =
            attributes.into_iter().partition(|attribute| !hidden.contains(attribute.column.name.as_str()));
        let misrule = self.apply_rules(&mut attributes, &excluded, subscription).err();
        let misrule = self.exclusions.leak(self.catalog, &self.chosen).or(misrule.map(|error| {
            let advice = "Change that --cast or --exclude-column. `--exclude-column none` lifts those that are remembered.";
            Finding::new(&root.name, error.message(), advice)
        }));
        let extra = self.extra_columns();
        let lacking: Vec<_> =
            self.chosen.leaves.iter().filter(|leaf| self.lack_of_identity(leaf).is_some()).collect();
        let partial = self.foreign.is_some_and(|foreign| !foreign.omits.is_empty());
        let append = keyless == Keyless::Append
            && (partial || !lacking.is_empty() || subscription.append_only.contains(&root.oid));
        let to_alter = lacking.iter().filter(|_| keyless == Keyless::Full);
        let mut make_full: Vec<_> =
            to_alter.map(|leaf| self.catalog.altered_through(leaf).name.clone()).collect();
        make_full.dedup();
        let all: Vec<_> = attributes.iter().chain(&excluded).collect();
        let publication = self.foreign.or(publications.get(usize::from(append)).and_then(Option::as_ref));
        let leaves = self
            .senders
            .iter()
            .map(|sender| (sender.oid, self.leaf(sender, &all, &excluded, &extra, publication, append)))
            .collect();
        excluded.extend(extra.attributes);
        excluded.iter_mut().for_each(|attribute| attribute.column.pg_type = PgType::Other);
        let last_number = self.facts(root).last_number;
        let has_key = self.facts(root).primary_key.is_some();
        let unique = !self.chosen.has_children() && (root.kind == Kind::Table || has_key);
        let source = SourceTable {
            oid: root.oid,
            name: root.name.clone(),
            append,
            unique,
            whole: self.chosen.whole,
            attributes,
            excluded,
            last_number,
            leaves,
        };

        // With the root listed, a new partition is published from its first row. That is safe only if it is
        // sure to have an identity, which it inherits from a primary key and from nothing else.
        let inherited = append || self.facts(root).primary_key.as_ref().is_some_and(|key| key.immediate);
        let with_root = root.kind == Kind::Partitioned && self.chosen.whole && inherited;
        let members: Vec<u32> =
            self.chosen.leaves.iter().map(|leaf| leaf.oid).chain(with_root.then_some(root.oid)).collect();
        let unlisted = members.iter().filter(|&&oid| {
            subscription.has_own_publications() && !publication.is_some_and(|ours| ours.lists(oid))
        });
        let altered = unlisted
            .filter_map(|&oid| self.catalog.get(oid))
            .chain(lacking.iter().filter(|_| keyless == Keyless::Full).map(|leaf| **leaf));
        Candidate {
            description: self.describe(&source),
            wanted: self.chosen.wanted,
            misruled: misrule.is_some(),
            skipped: (!lacking.is_empty()
                && subscription.stated_keyless(Some(&root.name)) == Some(Keyless::Skip))
                || (source.attributes.is_empty()
                    && misrule.is_none()
                    && self.chosen.wanted != Wanted::ByName),
            keyless: append || partial || !lacking.is_empty() || (self.chosen.leaves.is_empty() && !has_key),
            has_full_identity: self.chosen.leaves.iter().any(|leaf| self.facts(leaf).identity == 'f'),
            unfit: misrule.or_else(|| obstacles::unfit(self, &source, keyless)),
            forbidden: obstacles::forbidden(self, altered),
            harm: obstacles::harm(self),
            source,
            make_full,
            members,
        }
    }

    /// Whether changes come with this column. Generated ones do only from 18 on, and only if stored.
    pub fn sends(&self, attribute: &Attribute) -> bool {
        let published =
            |sent: &Sent| sent.columns.as_ref().is_some_and(|names| names.contains(&attribute.column.name));
        attribute.generated.as_ref().is_none_or(|generated| {
            generated.stored
                && self.version >= 180_000
                && self.senders.first().and_then(|sender| self.sent(sender)).is_none_or(published)
        })
    }

    fn apply_rules(
        &self,
        attributes: &mut [Attribute],
        excluded: &[Attribute],
        subscription: &Subscription,
    ) -> Result<()> {
        let is_key = |name: &String| {
            self.senders.iter().any(|sender| self.facts(sender).key().is_some_and(|key| key.contains(name)))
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
                "the generated column {} must be computed from one that is excluded or cast to a number, so it must be excluded too",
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
        let (catalog, facts, root) = (self.catalog, self.facts(sender), self.chosen.relation.oid);
        let numbers: HashMap<&String, i16> = attributes
            .iter()
            .filter(|attribute| self.sends(attribute))
            .map(|attribute| (&attribute.column.name, attribute.number))
            .collect();
        let number = |name: &String| numbers.get(name).copied();
        let below_root = |leaf| catalog.lineage(leaf).take_while(|up| up.oid != root);
        let link = |up: &Relation| format!("{}.", up.parent.unwrap_or_default().1);
        let heaps = if sender.kind == Kind::Partitioned { catalog.leaves(sender) } else { Vec::new() };
        let mut attachment: String = match self.is_child(sender) {
            true => self.child_attachment(sender),
            false => below_root(sender).map(link).collect(),
        };
        attachment += &catalog.chunk_history(sender);
        let place = |name: &String| number(name).or_else(|| extra.number(sender.oid, name));
        if sender.kind == Kind::Partitioned {
            // By way of the root nothing is sent when a partition comes, goes or is truncated.
            let heap = |leaf: &Relation| {
                format!("{}:{}:{};", leaf.oid, leaf.file, catalog.lineage(leaf).map(link).collect::<String>())
            };
            attachment.extend(catalog.leaves(sender).into_iter().map(heap));
        }
        let born = |up: &Relation| {
            self.facts(up).born_partition && (up.file == up.oid || up.kind == Kind::Partitioned)
        };
        let key = facts.primary_key.as_ref().filter(|key| key.immediate);
        let all_numbers = |names: &[String]| {
            let mut numbers = names.iter().map(number).collect::<Option<Vec<_>>>()?;
            numbers.sort_unstable();
            Some(numbers)
        };
        let moved = |oid| self.facts.get(&oid).map_or(0, |facts| facts.moved);
        Leaf {
            name: sender.name.clone(),
            file: sender.file,
            toast: sender.toast,
            file_origin: facts.file_origin,
            columns_version: facts.columns_version.clone(),
            order: facts.columns.iter().filter_map(place).collect(),
            attachment,
            heaps: heaps.iter().map(|heap| heap.oid).collect(),
            born_attached: sender.kind == Kind::Table && below_root(sender).all(born),
            membership: match publication {
                Some(publication) => publication.membership(catalog, sender, moved),
                // It names a table and its columns only by what they were called, which holds until any is altered.
                None if self.plugin == Plugin::Wal2json => {
                    vec![format!("{}/{}/{}", sender.oid, facts.name_version, facts.columns_version)]
                }
                None => Vec::new(),
            },
            pinned: publication.is_some_and(|publication| publication.lists(sender.oid)),
            filter: self.sent(sender).and_then(|sent| sent.filter.clone()),
            primary_key: key.and_then(|key| Some((key.constraint, all_numbers(&key.columns)?))),
            key: facts.key().and_then(all_numbers).unwrap_or_default(),
            // A partitioned table has no rows, and so keeps no default for older ones.
            missing: (heaps.iter().flat_map(|heap| &self.facts(heap).missing))
                .chain(&facts.missing)
                .filter_map(|(name, value)| Some((number(name)?, value.clone())))
                .filter(|(number, _)| excluded.iter().all(|attribute| attribute.number != *number))
                .collect(),
            column_versions: (facts
                .columns
                .iter()
                .zip(&facts.versions)
                .filter(|_| append || sender.toast != 0))
            .filter_map(|(name, &version)| Some((number(name)?, version)))
            .collect(),
            ancestors: self.chosen.ancestors(catalog, sender),
            function_settings: None,
        }
    }
}
