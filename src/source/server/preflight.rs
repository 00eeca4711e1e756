//! `check`: whether a database can be synced, without touching it. `sync` asks the same first.

use schemars::JsonSchema;
use serde::Serialize;

use super::choices::SubscriptionChoices;
use crate::model::{Error, ErrorKind, Result, Stop, Wanted, sql};
use crate::postgres::{self, CatalogSnapshot, Connection, Endpoint, Provider, SlotRisks, TableCost};
use crate::schema::{Finding, Plugin, Subscription};

/// Whether a database can be synced, and what stands in the way.
#[derive(Default, Serialize, JsonSchema)]
pub struct CheckReport {
    /// The tables that a sync would take.
    pub tables: Vec<String>,
    /// What keeping each selected table would cost the server.
    pub costs: Vec<TableCost>,
    /// What stops a sync.
    pub errors: Vec<Finding>,
    /// Tables that a sync would leave out, and harm that someone else's publication does.
    pub warnings: Vec<Finding>,
    /// Worth knowing, and no obstacle.
    pub notes: Vec<String>,
}

pub fn check(endpoint: &Endpoint, choices: &SubscriptionChoices, stop: &Stop) -> Result<CheckReport> {
    let mut connection = endpoint.connect(stop)?;
    let replication = postgres::replication_session(connection.endpoint(), stop).map(drop);
    let subscription = choices.fresh(&mut connection)?;
    examine(&mut connection, &subscription, replication.err())
}

/// Examines the database as for a first sync. `no_replication` is why a replication connection failed.
pub fn examine(
    connection: &mut Connection,
    subscription: &Subscription,
    no_replication: Option<Error>,
) -> Result<CheckReport> {
    if no_replication.as_ref().is_some_and(|error| error.kind() == ErrorKind::Interrupted) {
        return Err(Error::interrupted());
    }
    refuse_plugin(connection, subscription)?;
    let mut report = CheckReport::default();
    let provider = Provider::detect(connection);
    let risks = SlotRisks::read(connection, provider)?;
    let no_position = postgres::now(connection).err().filter(|error| error.sqlstate() == Some("42501"));
    report.errors.extend(no_position.map(|error| {
        let problem = format!("it does not tell this role where its WAL ends: {}", error.message());
        Finding::new(
            connection.endpoint(),
            problem,
            "Grant EXECUTE on that function. Only export does without it.",
        )
    }));
    postgres::read_only(connection, |connection| {
        report.examine_server(connection, subscription, provider, no_replication)?;
        report.notes.extend(risks.pressing.into_iter().chain(risks.others));
        let lost = connection.lost_slots()?;
        report.notes.extend(lost.iter().map(|(slot, why)| format!("the slot {slot} is lost: {why}")));
        let snapshot = CatalogSnapshot::read_around_locks(connection, subscription)?;
        snapshot.check_rules(subscription, None, &connection.endpoint().to_string())?;
        report.examine_publications(&snapshot, subscription);
        report.examine_tables(&snapshot);
        report.costs = snapshot.table_costs(connection)?;
        report.notes.extend(snapshot.hypertable_notice(subscription));
        Ok(report)
    })
}

pub fn refuse_plugin(connection: &Connection, subscription: &Subscription) -> Result<()> {
    match subscription.plugin {
        Plugin::Wal2json if subscription.publication.is_some() => {
            Err(Error::usage("wal2json does not read through a publication")
                .hint("Leave --publication out, and choose tables with -t."))
        }
        Plugin::Wal2json if connection.has_unchecked_text() => Err(Error::refused(
            "one stray byte in a SQL_ASCII database would make wal2json's output unreadable",
        )
        .hint("Use pgoutput, the default.")),
        _ => Ok(()),
    }
}

impl CheckReport {
    /// All the errors as one.
    pub fn into_result(self, verb: &str) -> Result<()> {
        let Some((first, more)) = self.errors.split_first() else { return Ok(()) };
        let listed = more.iter().take(10).fold(first.error(verb), |error, other| {
            error.hint(format!("Also, {}: {}\n{}", other.subject, other.problem, other.way_out()))
        });
        Err(if more.len() > 10 { listed.hint("`pg_arrow check` lists the rest.") } else { listed })
    }

    fn examine_server(
        &mut self,
        connection: &mut Connection,
        subscription: &Subscription,
        provider: Option<Provider>,
        no_replication: Option<Error>,
    ) -> Result<()> {
        let row = connection.query_one(
            "SELECT current_setting('wal_level'), current_setting('max_replication_slots')::int,
                    (SELECT count(*) FROM pg_replication_slots), current_setting('in_hot_standby') = 'on', quote_ident(current_user),
                    quote_ident(current_database()), has_database_privilege(current_database(), 'CREATE'),
                    current_setting('max_slot_wal_keep_size')",
        )?;
        let level: String = row.get(0)?;
        let most_slots: u32 = row.get(1)?;
        let slots: u32 = row.get(2)?;
        let role: String = row.get(4)?;
        let database: String = row.get(5)?;
        let server = connection.endpoint().to_string();
        let own = subscription.has_own_publications();
        let mut refuse = |problem: String, advice: &str, sql: Option<String>| {
            self.errors.push(Finding { sql, ..Finding::new(&server, problem, advice) })
        };
        if level != "logical" {
            refuse(
                format!("its wal_level is {level}, and must be logical"),
                provider.map_or("Run this, and restart the server:", Provider::how_to_allow_decoding),
                provider.is_none().then(|| "ALTER SYSTEM SET wal_level = logical;".into()),
            );
        }
        match no_replication {
            Some(error) if error.sqlstate() == Some("42501") => {
                refuse(
                    format!("the role {role} lacks the REPLICATION right"),
                    "Have a superuser run:",
                    Some(match provider {
                        Some(Provider::Amazon) => format!("GRANT rds_replication TO {role};"),
                        _ => format!("ALTER ROLE {role} REPLICATION;"),
                    }),
                );
            }
            Some(error) if level == "logical" => {
                let advice = "It takes a free WAL sender (max_wal_senders), a pg_hba.conf line for the database, and no pooler in between.";
                refuse(format!("a replication connection failed: {}", error.message()), advice, None);
            }
            _ => {}
        }
        if let Some(slot) = subscription.slot()?.inspect(connection)? {
            let lost = slot.invalidation.map(|why| format!(", and is lost: {why}")).unwrap_or_default();
            let advice = format!(
                "A new lake needs a new slot. Choose another --slot, or if nothing needs this one, run: pg_arrow detach SOURCE --slot {}",
                subscription.slot()?
            );
            refuse(format!("the slot {} exists already{lost}", subscription.slot()?), &advice, None);
        } else if slots >= most_slots {
            let sql = format!("ALTER SYSTEM SET max_replication_slots = {};", most_slots + 4);
            refuse(
                format!("it has no free replication slot ({slots} of {most_slots} are taken)"),
                "Drop one that is unused, or run this and restart:",
                Some(sql),
            );
        }
        if row.flag(3)? && (own || connection.server_version() < 160_000) {
            refuse(
                "it is a standby".into(),
                "Sync from the primary. From PostgreSQL 16 on, a standby will do with --publication.",
                None,
            );
        } else if own && !row.flag(6)? {
            let sql = format!("GRANT CREATE ON DATABASE {database} TO {role};");
            refuse(
                format!("the role {role} may not create a publication"),
                "Pass --publication with one that exists, or run:",
                Some(sql),
            );
        }
        if row.get::<String>(7)? == "-1" {
            self.notes.push("max_slot_wal_keep_size is unlimited: a lake that is neither synced nor detached makes the server keep all its WAL".into());
        }
        Ok(())
    }

    fn examine_publications(&mut self, snapshot: &CatalogSnapshot, subscription: &Subscription) {
        for (name, publication) in subscription.publications().iter().zip(&snapshot.publications) {
            let subject = format!("the publication {name}");
            let quoted = sql::identifier(name);
            self.errors.extend(match (publication, subscription.publication.is_some()) {
                (Some(_), false) => Some(Finding::new(
                    subject,
                    "it exists already, and sync would create it",
                    "Choose another --slot, or use it as it is with --publication.",
                )),
                (None, true) => Some(
                    Finding::new(
                        subject,
                        "it does not exist in this database",
                        "Check the name, or have the tables' owner run:",
                    )
                    .with_sql(format!("CREATE PUBLICATION {quoted} FOR TABLE …;")),
                ),
                (Some(publication), true) => publication.omission(subscription),
                (None, false) => None,
            });
        }
    }

    fn examine_tables(&mut self, snapshot: &CatalogSnapshot) {
        for candidate in &snapshot.candidates {
            match (&candidate.unfit, &candidate.forbidden) {
                (Some(unfit), _) if candidate.skipped && !candidate.has_rule_error => {
                    self.notes.push(format!("{} is skipped: {}", unfit.subject, unfit.problem))
                }
                (Some(unfit), _) if candidate.wanted == Wanted::ByName || candidate.has_rule_error => {
                    self.errors.push(unfit.clone())
                }
                (Some(unfit), _) => self.warnings.push(unfit.clone()),
                (None, Some(forbidden)) => self.errors.push(forbidden.clone()),
                (None, None) => self.tables.push(candidate.source.name.to_string()),
            }
            self.warnings.extend(candidate.harm.clone());
        }
        if self.tables.is_empty() && self.errors.is_empty() {
            // A sync has nothing to do then, and the reasons for that are what stops it.
            self.errors = std::mem::take(&mut self.warnings);
            self.errors.push(Finding::new(
                "this database",
                "no table is selected that can be synced",
                "Check the database's name, and -t and -T.",
            ));
        }
    }
}
