//! What streaming an inheritance parent with its children's rows needs beyond what partitions do.
//!
//! A child can have columns that its parent lacks, a key among them, and more than one parent.

use std::collections::HashMap;

use super::candidate::PublishedTable;
use super::relation_details::RelationDetails;
use crate::schema::{Attribute, Relation, SelectedRelation};

/// Why a leaf's changes could not be matched with its parent's rows.
pub(super) const KEY_OF_ITS_OWN: &str = "has a key with a column that its parent lacks";

/// The columns that children send and their parent lacks.
#[derive(Default)]
pub(super) struct ExtraColumns {
    /// One for each distinct name and type. Their numbers count down from -1, so that none is the parent's.
    pub attributes: Vec<Attribute>,
    /// The number of each column that a child sends, by the child's oid and the column's name.
    numbers: HashMap<u32, HashMap<String, i16>>,
}

impl ExtraColumns {
    pub fn number(&self, child: u32, name: &str) -> Option<i16> {
        self.numbers.get(&child)?.get(name).copied()
    }
}

/// The children whose columns must be read, since they have more than their parent.
pub(super) fn wider_children(
    chosen: &SelectedRelation<'_>,
    details: &HashMap<u32, RelationDetails>,
) -> Vec<u32> {
    let width = |oid: u32| details.get(&oid).map_or(0, |details| details.columns.len());
    let children = chosen.leaves.iter().map(|leaf| leaf.oid).filter(|_| chosen.has_children());
    children.filter(|&child| width(child) > width(chosen.relation.oid)).collect()
}

impl PublishedTable<'_> {
    pub fn is_child(&self, leaf: &Relation) -> bool {
        self.chosen.has_children() && leaf.oid != self.chosen.relation.oid
    }

    fn is_extra(&self, column: &String) -> bool {
        !self.details(self.chosen.relation).columns.contains(column)
    }

    /// Why the server could not say which of the table's rows an update of the leaf is for.
    pub fn lack_of_identity(&self, leaf: &Relation) -> Option<&'static str> {
        let details = self.details(leaf);
        match details.identity() {
            Err(why) => Some(why),
            Ok(key)
                if self.is_child(leaf)
                    && details.identity != 'f'
                    && key.iter().any(|name| self.is_extra(name)) =>
            {
                Some(KEY_OF_ITS_OWN)
            }
            Ok(_) => None,
        }
    }

    pub fn extra_columns(&self) -> ExtraColumns {
        let mut extra = ExtraColumns::default();
        let mut children: Vec<_> = self.chosen.leaves.iter().filter(|leaf| self.is_child(leaf)).collect();
        // A new child then leaves the numbers of the others as they were.
        children.sort_by_key(|child| child.oid);
        for child in children {
            for attribute in self.own_columns(child) {
                let is_same = |known: &&Attribute| {
                    (&known.column.name, known.type_oid, known.typmod, &known.generated)
                        == (
                            &attribute.column.name,
                            attribute.type_oid,
                            attribute.typmod,
                            &attribute.generated,
                        )
                };
                let number =
                    extra.attributes.iter().find(is_same).map(|known| known.number).unwrap_or_else(|| {
                        let number = extra.attributes.last().map_or(-1, |last| last.number.saturating_sub(1));
                        extra.attributes.push(Attribute { number, ..attribute.clone() });
                        number
                    });
                let listed = self.sent(child).and_then(|sent| sent.columns.as_ref());
                let is_computed =
                    attribute.generated.as_ref().is_some_and(|how| !how.stored || self.version < 180_000);
                if !is_computed && listed.is_none_or(|names| names.contains(&attribute.column.name)) {
                    extra.numbers.entry(child.oid).or_default().insert(attribute.column.name.clone(), number);
                }
            }
        }
        extra
    }

    fn own_columns(&self, child: &Relation) -> impl Iterator<Item = &Attribute> {
        let all = self.child_attributes.get(&child.oid).into_iter().flatten();
        all.filter(|attribute| self.is_extra(&attribute.column.name))
    }

    /// A text that changes when a child leaves and comes back, or gains or loses a column of its own. The
    /// stream shows neither, so the child is then copied again.
    pub fn child_attachment(&self, child: &Relation) -> String {
        let parent = self.chosen.relation;
        let is_below_parent =
            |up: &&Relation| self.catalog.ancestors(up).iter().any(|top| top.oid == parent.oid);
        let path: Vec<_> =
            self.catalog.ancestors(child).into_iter().filter(is_below_parent).chain([child]).collect();
        let leads_up = |oid: u32| oid == parent.oid || path.iter().any(|step| step.oid == oid);
        let links = path.iter().flat_map(|step| self.catalog.inheritances(step.oid));
        let mut attachment: String =
            links.filter(|link| leads_up(link.parent)).map(|link| format!("{}.", link.version)).collect();
        attachment += &format!("+{}", self.details(child).last_number - self.details(parent).last_number);
        attachment.extend(self.own_columns(child).map(|attribute| format!(",{}", attribute.number)));
        attachment
    }

    /// Whether a leaf generates the table's columns as the table itself does.
    pub fn generates_alike(&self, leaf: &Relation) -> bool {
        let shared = self.details(leaf).generated.iter().filter(|(name, _)| !self.is_extra(name));
        shared.eq(&self.details(self.chosen.relation).generated)
    }
}
