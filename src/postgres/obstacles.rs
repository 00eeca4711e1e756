//! What keeps a table from being streamed, in words that give the way out.

use super::catalog_snapshot::Subject;
use super::inheritance::KEY_OF_ITS_OWN;
use super::{Extent, Finding, Keyless, Kind, Plugin, Relation, SourceTable};
use crate::model::sql;

const LEAVE_OUT: &str = "Leave it out with -T; export can still read it.";

impl Subject<'_> {
    fn finding(&self, about: &Relation, problem: &str, advice: impl Into<String>) -> Finding {
        let root = self.chosen.relation;
        let who = match about.oid == root.oid {
            true => "it".into(),
            false if self.is_child(about) => format!("its child {}", about.name),
            false => format!("its partition {}", about.name),
        };
        Finding::new(&root.name, format!("{who} {problem}"), advice)
    }
}

pub(super) fn unfit(subject: &Subject<'_>, source: &SourceTable, keyless: Keyless) -> Option<Finding> {
    let root = subject.chosen.relation;
    if !root.is_table() {
        return Some(subject.finding(root, "is not a table, so it has no changes to send", LEAVE_OUT));
    }
    let moved = subject.chosen.leaves.iter().find_map(|leaf| leaf.storage_obstacle(root));
    if let Some(finding) = moved.or_else(|| subject.chosen.lack_of_chunks()) {
        return Some(finding);
    }
    if let Some(foreign) = subject.foreign {
        let family = subject.chosen.leaves.iter().filter(|_| subject.chosen.has_children());
        let unsent = family.copied().find(|leaf| subject.sent(leaf).is_none());
        if let Some(table) = unsent.or(subject.senders.is_empty().then_some(root)) {
            let only = if unsent.is_some() { "ONLY " } else { "" };
            let add = format!(
                "ALTER PUBLICATION {} ADD TABLE {only}{};",
                sql::identifier(&foreign.name),
                table.name
            );
            let problem = format!("is not in the publication {}", foreign.name);
            return Some(
                subject
                    .finding(table, &problem, "Leave it out with -T, or have its owner run:")
                    .with_sql(add),
            );
        }
    }
    if source.attributes.is_empty() {
        return Some(subject.finding(root, "has no columns", "Leave it out with -T."));
    }
    for leaf in &subject.chosen.leaves {
        if leaf.kind == Kind::Foreign {
            return Some(subject.finding(
                leaf,
                "is a foreign table",
                format!("Leave it out with -T {}.", leaf.name.argument()),
            ));
        }
        if leaf.unlogged {
            let advice = "Leave it out with -T, or run:";
            let finding = subject.finding(leaf, "is unlogged, so its changes are not in the WAL", advice);
            return Some(finding.with_sql(format!("ALTER TABLE {} SET LOGGED;", leaf.name)));
        }
        if subject.is_child(leaf) && !subject.generates_alike(leaf) {
            let problem = "generates other columns than its parent, or in another way";
            return Some(subject.finding(leaf, problem, "Select it too with -t, as a table of its own."));
        }
        if let (Some(why), Keyless::Skip) = (subject.lack_of_identity(leaf), keyless) {
            let harm = match subject.plugin {
                _ if why == KEY_OF_ITS_OWN => {
                    "Its updates and deletes would not say which of the parent's rows they are for."
                }
                Plugin::Pgoutput => "Publishing it would make your application's UPDATE and DELETE fail.",
                Plugin::Wal2json => "wal2json skips its updates and deletes.",
            };
            let advice = format!("{harm}\nAdd a key, pass --keyless full or --keyless append, or run:");
            return Some(subject.finding(leaf, why, advice).with_sql(format!(
                "ALTER TABLE {} REPLICA IDENTITY FULL;",
                subject.catalog.altered_through(leaf).name
            )));
        }
    }
    unfit_for_generated(subject, source, keyless)
        .or_else(|| subject.foreign.and_then(|_| unfit_as_published(subject, source)))
}

fn unfit_for_generated(subject: &Subject<'_>, source: &SourceTable, keyless: Keyless) -> Option<Finding> {
    let unsent =
        || source.attributes.iter().chain(&source.excluded).filter(|attribute| !subject.sends(attribute));
    let first = unsent().next()?;
    subject.chosen.leaves.iter().find_map(|leaf| {
        let facts = subject.facts(leaf);
        if !subject.generates_alike(leaf) {
            return Some(subject.finding(leaf, "computes a generated column in another way than its parent", "Select its partitions one by one with -t."));
        }
        let full = facts.identity == 'f' || (subject.lack_of_identity(leaf).is_some() && keyless == Keyless::Full);
        if full && subject.version >= 180_000 && !source.append {
            let problem = format!("would be published under REPLICA IDENTITY FULL without its generated column {}", first.column.name);
            let advice = "That would make your application's UPDATE and DELETE fail. Give it a key as its identity, or leave it out with -T.";
            return Some(subject.finding(leaf, &problem, advice));
        }
        let key = facts.identity().ok().filter(|_| !full && !source.append)?;
        let in_key = unsent().find(|attribute| key.contains(&attribute.column.name))?;
        let problem = format!("has the generated column {} in its key, which the server does not send", in_key.column.name);
        Some(subject.finding(leaf, &problem, "Leave it out with -T, or run:").with_sql(format!("ALTER TABLE {} REPLICA IDENTITY FULL;", leaf.name)))
    })
}

fn unfit_as_published(subject: &Subject<'_>, source: &SourceTable) -> Option<Finding> {
    let names = |sender: &Relation| {
        let mut names = subject.sent(sender).filter(|sent| sent.listed)?.columns.clone()?;
        names.sort();
        Some(names)
    };
    let first = names(subject.senders.first()?);
    for sender in &subject.senders {
        if names(sender) != first {
            let advice = "Give all its partitions or children the same column list.";
            return Some(subject.finding(
                sender,
                "is published with other columns than its siblings",
                advice,
            ));
        }
        let above = subject.catalog.lineage(subject.chosen.relation).skip(1).any(|up| up.oid == sender.oid);
        let leaves = subject.catalog.leaves(sender);
        if above
            || (sender.kind == Kind::Partitioned
                && leaves.iter().any(|leaf| !subject.chosen.leaves.iter().any(|kept| kept.oid == leaf.oid)))
        {
            let problem =
                format!("is only part of {}, which the publication sends as one table", sender.name);
            return Some(subject.finding(subject.chosen.relation, &problem, "Select that table whole."));
        }
        let identity = |relation: &Relation| {
            let facts = subject.facts(relation);
            (facts.identity == 'f', facts.identity().ok().filter(|_| facts.identity != 'f'))
        };
        if let Some(odd) = leaves.iter().find(|leaf| !source.append && identity(leaf) != identity(sender)) {
            let problem =
                format!("has another replica identity than {}, by way of which it is published", sender.name);
            return Some(subject.finding(
                odd,
                &problem,
                "Give them the same, or turn publish_via_partition_root off.",
            ));
        }
    }
    None
}

/// `altered` are the relations that we would publish or alter.
pub(super) fn forbidden<'a>(
    subject: &Subject<'_>,
    mut altered: impl Iterator<Item = &'a Relation>,
) -> Option<Finding> {
    let (root, role) = (subject.chosen.relation, subject.role);
    for leaf in &subject.chosen.leaves {
        let door = Extent { root, leaf, columns: [].into(), filter: None }.door();
        let by_column =
            subject.senders.first().and_then(|sender| subject.sent(sender)).is_some_and(|sent| sent.listed);
        if !door.readable && !by_column {
            let grant = format!(
                "GRANT USAGE ON SCHEMA {} TO {role}; GRANT SELECT ON {} TO {role};",
                sql::identifier(&root.name.schema),
                root.name
            );
            return Some(
                subject
                    .finding(root, "may not be read by this role", "Leave it out with -T, or run:")
                    .with_sql(grant),
            );
        }
        if door.row_security {
            let problem = "has row security, which would hide rows from the first copy";
            return Some(
                subject
                    .finding(door, problem, "Leave it out with -T, or run:")
                    .with_sql(format!("ALTER ROLE {role} BYPASSRLS;")),
            );
        }
    }
    let advice = "Connect as its owner, or pass --publication NAME after the owner has run:";
    altered.find(|relation| !relation.owned).map(|relation| {
        let finding = subject.finding(relation, "can be published only by its owner", advice);
        finding.with_sql(format!("CREATE PUBLICATION name FOR TABLE {};", root.name))
    })
}

pub(super) fn harm(subject: &Subject<'_>) -> Option<Finding> {
    let foreign = subject.foreign.filter(|foreign| {
        !["update", "delete"].iter().all(|action| foreign.omits.iter().any(|omitted| omitted == action))
    })?;
    subject.senders.iter().find_map(|sender| {
        let (sent, facts) = (subject.sent(sender)?, subject.facts(sender));
        let problem = match facts.identity() {
            Err(why) => why.to_owned(),
            Ok(_) if sent.listed && facts.identity == 'f' => "is published with a column list, under REPLICA IDENTITY FULL".into(),
            Ok(identity) => {
                let unsent = identity.iter().find(|name| sent.listed && sent.columns.as_ref().is_some_and(|list| !list.contains(name)));
                let outside = sent.filter_columns.iter().find(|name| !identity.contains(name));
                let unsent = unsent.map(|name| format!("is published with a column list that lacks {name}, of its replica identity"));
                unsent.or(outside.map(|name| format!("is published with a row filter on {name}, which is outside its replica identity")))?
            }
        };
        let advice = format!("The publication {} makes your application's UPDATE and DELETE on it fail. Its owner must mend that.", foreign.name);
        Some(subject.finding(sender, &problem, advice))
    })
}
