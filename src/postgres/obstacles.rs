//! Finds what keeps a table from being streamed, and words the way out.

use super::Extent;
use super::candidate::PublishedTable;
use super::inheritance::KEY_OF_ITS_OWN;
use crate::model::sql;
use crate::schema::{Finding, Keyless, Plugin, Relation, RelationKind, SourceTable};

const LEAVE_OUT: &str = "Leave it out with -T; export can still read it, and a sync keeps it by comparison.";

impl PublishedTable<'_> {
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

/// Why the table's changes cannot be streamed.
pub(super) fn unfit(
    published: &PublishedTable<'_>,
    source: &SourceTable,
    keyless: Keyless,
) -> Option<Finding> {
    let root = published.chosen.relation;
    if !root.is_table() && source.is_streamed() {
        return Some(published.finding(root, "is not a table, so it has no changes to send", LEAVE_OUT));
    }
    let elsewhere = published.chosen.leaves.iter().find_map(|leaf| leaf.storage_obstacle(root));
    if let Some(finding) = elsewhere.or_else(|| published.chosen.lack_of_chunks()) {
        return Some(finding);
    }
    if let Some(their_publication) = published.their_publication.filter(|_| source.is_streamed()) {
        let family = published.chosen.leaves.iter().filter(|_| published.chosen.has_children());
        let unsent = family.copied().find(|leaf| published.sent(leaf).is_none());
        if let Some(table) = unsent.or(published.senders.is_empty().then_some(root)) {
            let only = if unsent.is_some() { "ONLY " } else { "" };
            let add = format!(
                "ALTER PUBLICATION {} ADD TABLE {only}{};",
                sql::identifier(&their_publication.name),
                table.name
            );
            let problem = format!("is not in the publication {}", their_publication.name);
            return Some(
                published
                    .finding(table, &problem, "Leave it out with -T, or have its owner run:")
                    .with_sql(add),
            );
        }
    }
    if source.attributes.is_empty() {
        return Some(published.finding(root, "has no columns", "Leave it out with -T."));
    }
    if !root.populated {
        let finding = published.finding(root, "has not been populated", "Leave it out with -T, or run:");
        return Some(finding.with_sql(format!("REFRESH MATERIALIZED VIEW {};", root.name)));
    }
    if !source.is_streamed() {
        return None;
    }
    let by_comparison = || format!("A sync keeps it by comparison with -t {}.", root.name.argument());
    for leaf in &published.chosen.leaves {
        if leaf.kind == RelationKind::Foreign {
            let advice = format!("Leave it out with -T {}. {}", leaf.name.argument(), by_comparison());
            return Some(published.finding(leaf, "is a foreign table", advice));
        }
        if leaf.unlogged {
            let advice = format!("{} Or leave it out with -T, or run:", by_comparison());
            let finding = published.finding(leaf, "is unlogged, so its changes are not in the WAL", advice);
            return Some(finding.with_sql(format!("ALTER TABLE {} SET LOGGED;", leaf.name)));
        }
        if published.is_child(leaf) && !published.generates_alike(leaf) {
            let problem = "generates other columns than its parent, or in another way";
            return Some(published.finding(leaf, problem, "Select it too with -t, as a table of its own."));
        }
        if let (Some(why), Keyless::Skip) = (published.lack_of_identity(leaf), keyless) {
            let harm = match published.plugin {
                _ if why == KEY_OF_ITS_OWN => {
                    "Its updates and deletes would not say which of the parent's rows they are for."
                }
                Plugin::Pgoutput => "Publishing it would make your application's UPDATE and DELETE fail.",
                Plugin::Wal2json => "wal2json skips its updates and deletes.",
            };
            let advice = format!(
                "{harm}\nAdd a key, pass --keyless full or --keyless append, sync with --keyless compare, or run:"
            );
            return Some(published.finding(leaf, why, advice).with_sql(format!(
                "ALTER TABLE {} REPLICA IDENTITY FULL;",
                published.catalog.altered_through(leaf).name
            )));
        }
    }
    generated_column_obstacle(published, source, keyless)
        .or_else(|| published.their_publication.and_then(|_| publication_obstacle(published, source)))
}

/// Why the table cannot be streamed without the generated columns that the server does not send.
fn generated_column_obstacle(
    published: &PublishedTable<'_>,
    source: &SourceTable,
    keyless: Keyless,
) -> Option<Finding> {
    let unsent =
        || source.attributes.iter().chain(&source.excluded).filter(|attribute| !published.sends(attribute));
    let first = unsent().next()?;
    published.chosen.leaves.iter().find_map(|leaf| {
        let details = published.details(leaf);
        if !published.generates_alike(leaf) {
            return Some(published.finding(leaf, "computes a generated column in another way than its parent", "Select its partitions one by one with -t."));
        }
        let full = details.identity == 'f' || (published.lack_of_identity(leaf).is_some() && keyless == Keyless::Full);
        if full && published.version >= 180_000 && !source.has_only_inserts() {
            let problem = format!("would be published under REPLICA IDENTITY FULL without its generated column {}", first.column.name);
            let advice = "That would make your application's UPDATE and DELETE fail. Give it a key as its identity, or leave it out with -T.";
            return Some(published.finding(leaf, &problem, advice));
        }
        let key = details.identity().ok().filter(|_| !full && !source.has_only_inserts())?;
        let in_key = unsent().find(|attribute| key.contains(&attribute.column.name))?;
        let problem = format!("has the generated column {} in its key, which the server does not send", in_key.column.name);
        Some(published.finding(leaf, &problem, "Leave it out with -T, or run:").with_sql(format!("ALTER TABLE {} REPLICA IDENTITY FULL;", leaf.name)))
    })
}

/// Why the table cannot be streamed as someone else's publication sends it.
fn publication_obstacle(published: &PublishedTable<'_>, source: &SourceTable) -> Option<Finding> {
    let names = |sender: &Relation| {
        let mut names = published.sent(sender).filter(|sent| sent.listed)?.columns.clone()?;
        names.sort();
        Some(names)
    };
    let first = names(published.senders.first()?);
    for sender in &published.senders {
        if names(sender) != first {
            let advice = "Give all its partitions or children the same column list.";
            return Some(published.finding(
                sender,
                "is published with other columns than its siblings",
                advice,
            ));
        }
        let above =
            published.catalog.lineage(published.chosen.relation).skip(1).any(|up| up.oid == sender.oid);
        let leaves = published.catalog.leaves(sender);
        if above
            || (sender.kind == RelationKind::Partitioned
                && leaves.iter().any(|leaf| !published.chosen.leaves.iter().any(|kept| kept.oid == leaf.oid)))
        {
            let problem =
                format!("is only part of {}, which the publication sends as one table", sender.name);
            return Some(published.finding(published.chosen.relation, &problem, "Select that table whole."));
        }
        let identity = |relation: &Relation| {
            let details = published.details(relation);
            (details.identity == 'f', details.identity().ok().filter(|_| details.identity != 'f'))
        };
        if let Some(odd) =
            leaves.iter().find(|leaf| !source.has_only_inserts() && identity(leaf) != identity(sender))
        {
            let problem =
                format!("has another replica identity than {}, by way of which it is published", sender.name);
            return Some(published.finding(
                odd,
                &problem,
                "Give them the same, or turn publish_via_partition_root off.",
            ));
        }
    }
    None
}

/// Why this role cannot copy or publish the table. `altered` are the relations that we would publish or
/// alter.
pub(super) fn forbidden<'a>(
    published: &PublishedTable<'_>,
    mut altered: impl Iterator<Item = &'a Relation>,
) -> Option<Finding> {
    let root = published.chosen.relation;
    let role = published.role;
    for leaf in &published.chosen.leaves {
        let entry_point = Extent { root, leaf, columns: [].into(), filter: None }.entry_point();
        if !entry_point.readable && published.details(entry_point).granted_columns.is_empty() {
            let grant = format!(
                "GRANT USAGE ON SCHEMA {} TO {role}; GRANT SELECT ON {} TO {role};",
                sql::identifier(&root.name.schema),
                root.name
            );
            return Some(
                published
                    .finding(root, "may not be read by this role", "Leave it out with -T, or run:")
                    .with_sql(grant),
            );
        }
        if entry_point.row_security {
            let problem = "has row security, which would hide rows from the first copy";
            return Some(
                published
                    .finding(entry_point, problem, "Leave it out with -T, or run:")
                    .with_sql(format!("ALTER ROLE {role} BYPASSRLS;")),
            );
        }
    }
    let advice = "Connect as its owner, or pass --publication NAME after the owner has run:";
    altered.find(|relation| !relation.owned).map(|relation| {
        let finding = published.finding(relation, "can be published only by its owner", advice);
        finding.with_sql(format!("CREATE PUBLICATION name FOR TABLE {};", root.name))
    })
}

/// How someone else's publication breaks the application's updates and deletes of the table.
pub(super) fn harm(published: &PublishedTable<'_>) -> Option<Finding> {
    let their_publication = published.their_publication.filter(|their_publication| {
        !["update", "delete"]
            .iter()
            .all(|action| their_publication.omits.iter().any(|omitted| omitted == action))
    })?;
    published.senders.iter().find_map(|sender| {
let sent = published.sent(sender)?;
let details = published.details(sender);
        let problem = match details.identity() {
            Err(why) => why.to_owned(),
            Ok(_) if sent.listed && details.identity == 'f' => "is published with a column list, under REPLICA IDENTITY FULL".into(),
            Ok(identity) => {
                let unsent = identity.iter().find(|name| sent.listed && sent.columns.as_ref().is_some_and(|list| !list.contains(name)));
                let outside = sent.filter_columns.iter().find(|name| !identity.contains(name));
                let unsent = unsent.map(|name| format!("is published with a column list that lacks {name}, of its replica identity"));
                unsent.or(outside.map(|name| format!("is published with a row filter on {name}, which is outside its replica identity")))?
            }
        };
        let advice = format!("The publication {} makes your application's UPDATE and DELETE on it fail. Its owner must correct that.", their_publication.name);
        Some(published.finding(sender, &problem, advice))
    })
}
