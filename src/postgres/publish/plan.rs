//! Works out the steps that make our publications list what they should.

use std::collections::HashMap;

use super::steps::{Action, Step};
use crate::model::TableName;
use crate::postgres::{Candidate, CatalogSnapshot, Publication};
use crate::schema::{Relation, RelationKind, Subscription};

/// Whether the table is to be streamed. The right to copy it matters only if it is not `held` yet.
pub fn is_streamed(candidate: &Candidate, held: impl Fn(&TableName) -> bool) -> bool {
    candidate.unfit.is_none() && (candidate.forbidden.is_none() || held(&candidate.source.name))
}

/// Steps with the same action follow each other, so that they can share a transaction. With `stops_writers`, no
/// transaction may be writing to a table while it is published.
pub(super) fn plan_steps<'a>(
    snapshot: &'a CatalogSnapshot,
    subscription: &Subscription,
    held: impl Fn(&TableName) -> bool,
    stops_writers: bool,
) -> Vec<Step<'a>> {
    let streamed: Vec<_> =
        snapshot.candidates.iter().filter(|candidate| is_streamed(candidate, &held)).collect();
    let ours: Vec<&Publication> =
        snapshot.publications.iter().flatten().filter(|_| subscription.publication.is_none()).collect();
    // The place in `ours` of the publication that each table belongs in.
    let place_of = |candidate: &Candidate| usize::from(candidate.source.has_only_inserts());
    let places: HashMap<u32, usize> = streamed
        .iter()
        .flat_map(|candidate| candidate.members.iter().map(|&oid| (oid, place_of(candidate))))
        .collect();

    let mut steps = Vec::new();
    for (place, publication) in ours.iter().enumerate() {
        let surplus = publication.listed().filter(|oid| places.get(oid) != Some(&place));
        for Relation { name, .. } in surplus.filter_map(|oid| snapshot.catalog.get(oid)) {
            steps.push(Step { action: Action::Unpublish(&publication.name), relation: name, table: name });
        }
    }
    for Candidate { source, make_full, .. } in &streamed {
        let step = |relation| Step { action: Action::SetFullIdentity, relation, table: &source.name };
        steps.extend(make_full.iter().map(step));
    }
    for (place, publication) in ours.iter().enumerate() {
        let action = Action::Publish { publication: &publication.name, stops_writers };
        // A table is published only once a catalog snapshot has seen that every leaf has its identity.
        for table in streamed.iter().filter(|table| place_of(table) == place && table.make_full.is_empty()) {
            let unlisted = table.members.iter().filter(|&&oid| !publication.lists(oid));
            let mut missing: Vec<&Relation> = unlisted.filter_map(|&oid| snapshot.catalog.get(oid)).collect();
            // A root publishes its leaves too, whose writers its lock does not stop.
            if stops_writers && missing.len() > 1 {
                missing.retain(|relation| relation.kind != RelationKind::Partitioned);
            }
            let table = &table.source.name;
            steps.extend(missing.into_iter().map(|relation| Step {
                action,
                relation: &relation.name,
                table,
            }));
        }
    }
    steps
}
