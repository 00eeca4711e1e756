//! Reads the splits of a scan in parallel, and feeds their rows to a sink.
//!
//! A table's first rows choose its schema, and wait in memory until they have. If a later row needs `_rescued` or a
//! wider decimal, the table is read again, provided that the sink can start over.

use std::collections::BTreeMap;
use std::sync::{Arc, OnceLock};

use arrow_array::{ArrayRef, RecordBatch};
use arrow_schema::SchemaRef;
use parking_lot::Mutex;

use super::columns::{layout, projected};
use super::plan::{ReadSplit, Scan, ScanPlan, ScanTable, SplitReader, TableSplits};
use super::restart::Restarts;
use super::sample::{Sample, SchemaChoice};
use crate::model::{Control, Error, Lsn, Phase, Result, Stop};
use crate::output::{Format, Layout, LeftOutTable};
use crate::postgres::Setback;
use crate::types::Projection;

/// Where the rows of a scan go.
pub trait RowSink: Sync {
    type Writer: TableWriter;

    fn schema_rules(&self) -> SchemaRules<'_>;

    /// What the progress display calls the work.
    fn activity(&self, plan: &ScanPlan) -> String;

    /// Begins a table. When a table is read again, this is called again and the first writer is dropped.
    /// The writer must stop waiting when `stop` is raised.
    fn open_table(&self, head: TableHead<'_>, stop: &Stop) -> Result<Self::Writer>;
}

/// Takes one table's rows from many threads. Each split is one part, and a table with no splits has one empty part.
pub trait TableWriter: Send + Sync {
    type Part<'a>
    where
        Self: 'a;

    fn begin_part(&self, index: usize) -> Self::Part<'_>;

    /// `rescued` is the rows' `_rescued`, whether or not the batch has that column.
    fn write(&self, part: &mut Self::Part<'_>, batch: RecordBatch, rescued: ArrayRef) -> Result<()>;

    fn finish_part(&self, part: Self::Part<'_>) -> Result<()>;
}

/// What a sink lays down about the schemas of its tables.
#[derive(Clone, Copy)]
pub struct SchemaRules<'a> {
    pub format: Format,
    /// Whether the rows end with `_rescued`. `None` for only if they need it.
    pub rescued: Option<bool>,
    /// What an earlier scan has chosen, if this scan must have the same schema.
    pub choice: Option<&'a SchemaChoice>,
    /// The sink can discard a table that it has begun.
    pub can_start_over: bool,
}

/// A table whose schema has been settled.
pub struct TableHead<'a> {
    /// Its place in the plan.
    pub index: usize,
    pub table: &'a ScanTable,
    pub layout: Layout,
    pub choice: &'a SchemaChoice,
    pub position: Lsn,
}

/// The outcome of a scan.
pub struct Driven<W> {
    /// The writer that has completed each table, in the order of the plan.
    pub writers: Vec<W>,
    /// The tables that have none, since they were altered under every start of the scan.
    pub left_out: Vec<LeftOutTable>,
}

#[derive(Clone, Copy, PartialEq)]
enum Round {
    First,
    /// The schema holds all that the first round has read.
    Second,
    /// A query can give other values each time, so this round rescues whatever does not fit.
    Last,
}

/// Batches that wait for their schema, each with `_rescued` last.
type Held = Vec<Vec<ArrayRef>>;

/// What all attempts at one table share.
struct TableJob<'a, S> {
    sink: &'a S,
    /// The sink's, with what the source knows about `_rescued`.
    rules: SchemaRules<'a>,
    index: usize,
    table: &'a ScanTable,
    plan: &'a ScanPlan,
    restarts: &'a Restarts,
    sample: Sample<'a>,
}

/// One attempt at writing a table.
struct Attempt<'a, S: RowSink> {
    job: &'a TableJob<'a, S>,
    round: Round,
    output: OnceLock<Result<Output<S::Writer>>>,
    /// By index, the splits that have ended before there was a schema.
    waiting: Mutex<BTreeMap<usize, Held>>,
    /// Raised when the table cannot be read to its end.
    failed: Stop,
    /// Raised then, and when a value needs another schema than this attempt has.
    abandoned: Stop,
}

/// An attempt's settled schema, and its writer.
struct Output<W> {
    choice: SchemaChoice,
    /// Gives the numerics their widths.
    projection: Projection,
    schema: SchemaRef,
    writer: W,
}

impl Scan {
    /// Feeds every row to the sink.
    pub fn drive<S: RowSink>(
        self,
        sink: &S,
        restarts: &Restarts,
        control: &Control,
    ) -> Result<Driven<S::Writer>> {
        let Self { plan, mut reader } = self;
        let jobs = (0..plan.tables.len()).map(|index| TableJob::new(sink, &plan, restarts, index, &*reader));
        let mut jobs = jobs.collect::<Result<Vec<_>>>()?;
        if plan.is_live {
            // A table that has been read can no longer spoil the snapshot, and this order has most of them read soonest.
            jobs.sort_by_cached_key(|job| (!restarts.was_altered(&job.table.name), job.weight()));
        }
        let mut ended = BTreeMap::new();
        for round in [Round::First, Round::Second, Round::Last] {
            let stop = control.stop.child();
            let unfinished = jobs.iter().filter(|job| !ended.contains_key(&job.index));
            let attempts =
                unfinished.map(|job| Attempt::new(job, round, &stop)).collect::<Result<Vec<_>>>()?;
            if attempts.is_empty() {
                break;
            }
            let control = Control { stop, ..control.clone() };
            for (at, error) in run_attempts(&attempts, &mut *reader, sink.activity(&plan), &control)? {
                ended.insert(attempts[at].job.index, Err(error));
            }
            for attempt in attempts {
                let index = attempt.job.index;
                ended.extend(attempt.into_writer()?.map(|writer| (index, Ok(writer))));
            }
        }
        // A signal also makes an attempt count as abandoned.
        control.stop.check()?;
        reader.close();
        let mut driven = Driven { writers: Vec::new(), left_out: Vec::new() };
        for (index, outcome) in ended {
            match outcome {
                Ok(writer) => driven.writers.push(writer),
                Err(error) => driven.left_out.push(LeftOutTable {
                    table: plan.tables[index].name.to_string(),
                    reason: error.to_string(),
                }),
            }
        }
        Ok(driven)
    }
}

/// Gives the error of each table that is left out, with its attempt's place.
fn run_attempts<S: RowSink>(
    attempts: &[Attempt<'_, S>],
    reader: &mut dyn SplitReader,
    activity: String,
    control: &Control,
) -> Result<Vec<(usize, Error)>> {
    let mut tables = Vec::new();
    for attempt in attempts {
        let splits = &attempt.job.table.splits;
        tables.push(TableSplits { splits, stop: attempt.failed.clone() });
        if splits.is_empty() {
            attempt.write_whole_part(attempt.open(true)?, 0, Held::new())?;
        }
    }
    let phase = control.progress.begin(activity, attempts.iter().map(|attempt| attempt.job.weight()).sum());
    let left_out = reader.read_tables(&tables, control, &|at, index, read| {
        let attempt = &attempts[at];
        attempt.write_split(index, read, &phase).inspect_err(|error| {
            if attempt.ends_scan(error) {
                control.stop.request();
            }
        })
    })?;
    control.stop.check().map(|()| left_out)
}

impl<'a, S: RowSink> TableJob<'a, S> {
    fn new(
        sink: &'a S,
        plan: &'a ScanPlan,
        restarts: &'a Restarts,
        index: usize,
        reader: &dyn SplitReader,
    ) -> Result<Self> {
        let table = &plan.tables[index];
        let mut rules = sink.schema_rules();
        if rules.choice.is_none() && rules.rescued.is_none() {
            rules.rescued = reader.has_rescued(table)?;
        }
        let sample = Sample::new(&table.projection, rules.format.has_decimals() && !plan.has_final_types);
        Ok(Self { sink, rules, index, table, plan, restarts, sample })
    }

    fn weight(&self) -> u64 {
        self.table.splits.iter().map(|split| split.weight).sum()
    }

    /// Whether the schema depends on no row.
    fn is_schema_known(&self) -> bool {
        self.rules.choice.is_some() || (self.rules.rescued.is_some() && !self.sample.has_numerics())
    }
}

impl<'a, S: RowSink> Attempt<'a, S> {
    fn new(job: &'a TableJob<'a, S>, round: Round, stop: &Stop) -> Result<Self> {
        let failed = stop.child();
        let abandoned = failed.child();
        let attempt =
            Self { job, round, output: OnceLock::new(), waiting: Mutex::default(), failed, abandoned };
        // A stream begins only with its first rows, since until then the scan can start again.
        let awaits_rows = job.plan.is_live && !job.rules.can_start_over;
        if round != Round::First || (job.is_schema_known() && !awaits_rows) {
            attempt.open(false)?;
        }
        Ok(attempt)
    }

    /// Whether the error of one split is to end the other tables too.
    fn ends_scan(&self, error: &Error) -> bool {
        let TableJob { table, plan, restarts, .. } = self.job;
        match Setback::of(error) {
            Some(Setback::Locked) => false,
            Some(Setback::Changed) => {
                restarts.note_altered(&table.name);
                !restarts.is_last() || plan.tables.len() == 1
            }
            None => !self.failed.requested(),
        }
    }

    fn can_abandon(&self) -> bool {
        self.job.rules.can_start_over && self.round != Round::Last && !self.job.is_schema_known()
    }

    fn is_open(&self) -> bool {
        self.output.get().is_some()
    }

    /// Chooses the schema and begins the table, unless that has been done.
    fn open(&self, has_seen_all: bool) -> Result<&Output<S::Writer>> {
        let open = || {
            let &TableJob { sink, rules, index, table, plan, restarts, .. } = self.job;
            if !rules.can_start_over {
                restarts.commit();
            }
            let choice = rules.choice.cloned().unwrap_or_else(|| self.choose_schema(has_seen_all));
            let projection = table.projection.then_widths(&choice.widths);
            let layout = layout(&projection, rules.format, choice.rescued);
            let schema = Arc::clone(&layout.schema);
            let head = TableHead { index, table, layout, choice: &choice, position: plan.position };
            let writer = sink.open_table(head, &self.abandoned)?;
            Ok(Output { choice, projection, schema, writer })
        };
        self.output.get_or_init(open).as_ref().map_err(Clone::clone)
    }

    fn choose_schema(&self, has_seen_all: bool) -> SchemaChoice {
        let TableJob { rules, table, sample, .. } = self.job;
        let mut choice = if self.can_abandon() { sample.choice() } else { sample.final_choice(has_seen_all) };
        choice.rescued = rules.rescued.unwrap_or(choice.rescued || self.round == Round::Last);
        if !self.can_abandon() {
            choice.announce(&table.name);
        }
        choice
    }

    /// `None` if the table must be read again, or has failed.
    fn into_writer(self) -> Result<Option<S::Writer>> {
        let was_provisional = self.can_abandon();
        let output = self.output.into_inner().transpose()?;
        let Some(output) = output.filter(|_| !self.abandoned.requested()) else { return Ok(None) };
        if was_provisional {
            output.choice.announce(&self.job.table.name);
        }
        Ok(Some(output.writer))
    }

    fn write_split(&self, index: usize, read: ReadSplit<'_>, phase: &Phase) -> Result<()> {
        let TableJob { table, sample, .. } = self.job;
        let mut progress = phase.share(table.splits[index].weight);
        let mut held = Held::new();
        let mut part = None;
        // An abandoned attempt goes on measuring, so that the next one is wide enough for every value.
        if !self.abandoned.requested() || sample.has_numerics() {
            read(&mut |rows| {
                progress.advance(rows.weight, rows.row_count() as u64);
                held.push(sample.observe(&rows.columns)?);
                if !self.is_open() && !sample.is_full() && !self.job.is_schema_known() {
                    return Ok(());
                }
                let output = self.open(false)?;
                if part.is_none() {
                    self.write_waiting(output, index)?;
                }
                let part = part.get_or_insert_with(|| output.writer.begin_part(index));
                self.write_rows(output, part, std::mem::take(&mut held))
            })?;
        }
        let mut waiting = self.waiting.lock();
        if !self.is_open() && waiting.len() + 1 < table.splits.len() {
            waiting.insert(index, held);
            return Ok(());
        }
        drop(waiting);
        let output = self.open(true)?;
        self.write_waiting(output, index)?;
        match part {
            Some(part) => self.unless_abandoned(|| output.writer.finish_part(part))?,
            None => self.write_whole_part(output, index, held)?,
        }
        self.write_waiting(output, usize::MAX)
    }

    /// Writes the waiting splits that come before `index`, since an ordered sink would make that one wait for them.
    fn write_waiting(&self, output: &Output<S::Writer>, index: usize) -> Result<()> {
        let next = || {
            let mut waiting = self.waiting.lock();
            waiting.first_entry().filter(|first| *first.key() < index).map(|first| first.remove_entry())
        };
        std::iter::from_fn(next).try_for_each(|(earlier, held)| self.write_whole_part(output, earlier, held))
    }

    fn write_whole_part(&self, output: &Output<S::Writer>, index: usize, held: Held) -> Result<()> {
        let mut part = output.writer.begin_part(index);
        self.write_rows(output, &mut part, held)?;
        self.unless_abandoned(|| output.writer.finish_part(part))
    }

    fn write_rows(
        &self,
        output: &Output<S::Writer>,
        part: &mut <S::Writer as TableWriter>::Part<'_>,
        held: Held,
    ) -> Result<()> {
        if self.can_abandon() && !self.job.sample.fits(&output.choice) {
            self.abandoned.request();
        }
        for columns in held.iter().take_while(|_| !self.abandoned.requested()) {
            let mut columns = projected(&output.projection, columns)?;
            let Some(rescued) = columns.last().cloned() else { continue };
            columns.truncate(output.schema.fields().len());
            let batch = RecordBatch::try_new(Arc::clone(&output.schema), columns)?;
            self.unless_abandoned(|| output.writer.write(part, batch, rescued))?;
        }
        Ok(())
    }

    /// Abandoning an attempt interrupts its writer, which is no failure.
    fn unless_abandoned(&self, write: impl FnOnce() -> Result<()>) -> Result<()> {
        let written = self.abandoned.check().and_then(|()| write());
        if self.abandoned.requested() { Ok(()) } else { written }
    }
}
