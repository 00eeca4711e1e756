//! Asks the server for the generated columns of a batch of rows.
//!
//! PostgreSQL's own immutable functions give today what they gave before. Any other function may depend on
//! settings, or have been replaced. So for those the stored values are read, and only a row version that the
//! source has lost is computed. If the table stays locked, all are computed, and it must be copied again.

use std::collections::{BTreeMap, HashSet};
use std::time::{Duration, Instant};

use arrow_array::cast::AsArray;
use parking_lot::Mutex;

use super::given_rows::given_rows;
use super::session_settings::depend_on_settings;
use super::stored_values::{IS_RECENT, IS_SAME_VERSION, StoredValues};
use super::{GeneratedColumn, PLACE};
use crate::model::{Error, Lsn, Result, Stop, Transient};
use crate::postgres::scan::{Watcher, select_rows};
use crate::postgres::snapshot::LOCK_BRIEFLY;
use crate::postgres::{Connection, Endpoint, now, session};
use crate::schema::{Evaluate, Evaluated, Evaluation, Evaluator, Guesses};
use crate::supervisor::Backoff;
use crate::types::{Column, PgType, Rows};

/// No table is committed while the stored values of a locked one are waited for.
const LOCK_PATIENCE: Duration = Duration::from_secs(3);
const LOCK_BACKOFF: Backoff = Backoff::new(Duration::from_millis(50), Duration::from_millis(400));

/// Connects when it is first needed.
struct ServerEvaluator {
    endpoint: Endpoint,
    stop: Stop,
    connection: Mutex<Option<Connection>>,
    /// The leaves whose last batch has waited in vain, so that the next need not.
    locked: Mutex<HashSet<u32>>,
}

impl Evaluator {
    /// An evaluator that asks this server.
    pub fn new(endpoint: &Endpoint, stop: &Stop) -> Self {
        Self::through(ServerEvaluator {
            endpoint: endpoint.clone(),
            stop: stop.clone(),
            connection: Mutex::new(None),
            locked: Mutex::default(),
        })
    }
}

impl Evaluate for ServerEvaluator {
    fn evaluate(&self, evaluation: &Evaluation<'_>) -> Result<Evaluated> {
        let mut guard = self.connection.lock();
        let connection = guard.take().map_or_else(|| session(&self.endpoint, &self.stop), Ok)?;
        let connection = guard.insert(connection);

        let attributes = evaluation.columns.iter().map(|&at| &evaluation.source.attributes[at]);
        let wanted: Vec<_> = attributes
            .filter_map(|attribute| {
                Some(GeneratedColumn { attribute, generated: attribute.generated.as_ref()? })
            })
            .collect();
        let stored = StoredValues::find(connection, evaluation, &wanted)?;
        let mut inputs: BTreeMap<i16, Option<String>> =
            wanted.iter().flat_map(|column| column.generated.inputs.iter().cloned()).collect();
        for number in stored.iter().flat_map(StoredValues::identifying_columns) {
            inputs.entry(number).or_default();
        }
        let query = Query {
            evaluator: self,
            evaluation,
            wanted: &wanted,
            given: given_rows(evaluation, &inputs)?,
            inputs,
            stored,
        };

        let patience =
            if self.locked.lock().remove(&evaluation.leaf) { Duration::ZERO } else { LOCK_PATIENCE };
        let started = Instant::now();
        let is_locked_out = |error: &Error| error.transient() == Some(Transient::Blocked);
        let may_wait = |error: &Error, _| is_locked_out(error) && started.elapsed() < patience;
        match LOCK_BACKOFF.retry(&self.stop, || query.run_in_transaction(connection), may_wait) {
            Err(error) if is_locked_out(&error) => {
                self.locked.lock().insert(evaluation.leaf);
                let values = Query { stored: None, ..query }.run_in_transaction(connection)?.values;
                let guesses = Guesses {
                    rows: evaluation.rows.to_vec(),
                    replaced_by: now(connection)?.0.lsn,
                    needs_copy: true,
                };
                Ok(Evaluated { values, guesses })
            }
            evaluated => evaluated,
        }
    }
}

/// What the server is asked for one batch.
struct Query<'a> {
    evaluator: &'a ServerEvaluator,
    evaluation: &'a Evaluation<'a>,
    wanted: &'a [GeneratedColumn<'a>],
    /// The columns that are passed to the server, by number, each with its collation.
    inputs: BTreeMap<i16, Option<String>>,
    /// A query that gives the batch's rows.
    given: String,
    /// `None` if every value is to be computed.
    stored: Option<StoredValues<'a>>,
}

impl Query<'_> {
    fn run_in_transaction(&self, connection: &mut Connection) -> Result<Evaluated> {
        let timeout = if self.stored.is_some() { LOCK_BRIEFLY } else { "" };
        connection.execute(&format!(
            "BEGIN READ ONLY; SET LOCAL search_path TO DEFAULT; SET LOCAL TimeZone TO DEFAULT; {timeout}"
        ))?;
        let evaluated = if self.stored.as_ref().is_some_and(StoredValues::scans_table) {
            let ServerEvaluator { endpoint, stop, .. } = self.evaluator;
            Watcher::giving_way(endpoint, stop, connection, |connection| self.run(connection))
        } else {
            self.run(connection)
        };
        let ended = connection.execute("ROLLBACK");
        evaluated.and_then(|evaluated| ended.map(|()| evaluated))
    }

    fn run(&self, connection: &mut Connection) -> Result<Evaluated> {
        let values = self.select_values(connection)?;
        if values.iter().map(|rows| rows.len).sum::<usize>() != self.evaluation.rows.len() {
            return Err(Error::malformed("the server computed another number of rows than it was given"));
        }
        Ok(Evaluated { guesses: self.find_guesses(connection, &values)?, values })
    }

    /// Selects the wanted columns. If stored values are read, [`IS_RECENT`] and [`IS_SAME_VERSION`]
    /// follow, and are NULL for a row that the source has lost.
    fn select_values(&self, connection: &mut Connection) -> Result<Vec<Rows>> {
        let value = |column: &GeneratedColumn<'_>| {
            let computed = column.computed();
            column.attribute.column.copy_expression(&match self.stored {
                Some(_) => format!(
                    "(CASE WHEN stored.{PLACE} IS NULL THEN {computed} ELSE stored.{} END)",
                    column.stored_alias()
                ),
                None => format!("({computed})"),
            })
        };
        let list = self.wanted.iter().map(value).collect::<Vec<_>>().join(", ");
        let given = &self.given;
        let select = match &self.stored {
            Some(stored) => format!(
                "WITH given AS ({given}) SELECT {list}, stored.{IS_RECENT}, stored.{IS_SAME_VERSION}
                 FROM given LEFT JOIN ({}) AS stored USING ({PLACE}) ORDER BY {PLACE}",
                stored.query()
            ),
            None => format!("SELECT {list} FROM ({given}) AS given"),
        };
        let flag =
            |name: &str| Column { name: name.into(), type_name: "boolean".into(), pg_type: PgType::Bool };
        let flags = self.stored.iter().flat_map(|_| [flag(IS_RECENT), flag(IS_SAME_VERSION)]);
        let columns = self.wanted.iter().map(|column| column.attribute.column.clone());
        let columns: Vec<_> = columns.chain(flags).collect();
        let label = format!("the generated columns of {}", self.evaluation.source.name);
        select_rows(connection, &label, &columns, &select)
    }

    /// Finds the rows whose values were neither read from the very version nor are sure to be computed as they were.
    fn find_guesses(&self, connection: &mut Connection, values: &[Rows]) -> Result<Guesses> {
        let Some(stored) = &self.stored else { return Ok(Guesses::default()) };
        let Evaluation { rows, xids, .. } = self.evaluation;
        let flags =
            |at: usize| values.iter().flat_map(move |rows| rows.columns[self.wanted.len() + at].as_boolean());
        let computing_misleads = flags(0).any(|is_recent| is_recent.is_none())
            && stored.disagrees_with_computing(connection, &self.given)?;
        let mut guessed = Vec::new();
        let mut unproven = Vec::new();
        for ((&row, is_recent), is_same_version) in rows.iter().zip(flags(0)).zip(flags(1)) {
            let has_changed = stored.have_functions_changed_since(xids.value(row));
            let is_guess = match is_recent {
                None => computing_misleads || has_changed,
                // The stored row may be a later version with the same inputs, as after a backfill.
                Some(is_recent) => is_recent && has_changed,
            };
            match is_same_version {
                _ if is_guess => guessed.push(row),
                Some(true) => {}
                _ if stored.reads_session => guessed.push(row),
                _ => unproven.push(row),
            }
        }
        if !unproven.is_empty() {
            let given = given_rows(&Evaluation { rows: &unproven, ..*self.evaluation }, &self.inputs)?;
            let depend = depend_on_settings(connection, self.wanted, &given, unproven.len())?;
            guessed.extend(unproven.iter().zip(depend).filter_map(|(&row, depends)| depends.then_some(row)));
        }
        let replaced_by = if guessed.is_empty() { Lsn::default() } else { now(connection)?.0.lsn };
        Ok(Guesses { rows: guessed, replaced_by, needs_copy: false })
    }
}
