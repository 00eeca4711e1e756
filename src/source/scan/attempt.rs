//! Writes tables that are read as they are written. The first rows choose a table's schema. If a later one needs
//! `_rescued` or a wider decimal, the table is read again, unless it goes into a pipe.

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, OnceLock};

use arrow_array::ArrayRef;
use parking_lot::Mutex;

use super::sample::{Sample, SchemaChoice};
use super::{Exported, Read, Subject, Task, batch, layout, projected, rescued_rows};
use crate::model::{Context, Control, Description, Error, ErrorKind, Lsn, Phase, Result, Stop, TableName};
use crate::output::{self, Files, LeftOutTable, Manifest, OutputTable, Sink, Target};
use crate::types::{Projection, rescued};

/// Rows that wait for their schema, each batch with its `_rescued` last.
type Held = Vec<Vec<ArrayRef>>;

#[derive(Clone, Copy, PartialEq)]
enum Round {
    First,
    /// Its schema holds all that the first has read.
    Second,
    /// A query can give other values each time, so this one rescues whatever does not fit.
    Last,
}

/// What all attempts at one subject share.
struct Plan<'a, Part> {
    subject: &'a Subject<Part>,
    sample: Sample<'a>,
    files: Files,
    target: &'a Target,
    position: Lsn,
}

/// One attempt at writing a subject.
struct Attempt<'a, Part> {
    plan: &'a Plan<'a, Part>,
    round: Round,
    output: OnceLock<Output>,
    /// The parts that have ended before there was a schema.
    waiting: Mutex<BTreeMap<usize, Held>>,
    /// Raised when a value needs another schema than this attempt has.
    given_up: Stop,
    /// The first column with a value that had to be rescued, in a pipe that has begun without `_rescued`.
    altered: OnceLock<String>,
    rescued_rows: AtomicU64,
}

struct Output {
    choice: SchemaChoice,
    /// Gives the numerics their widths.
    projection: Projection,
    description: Description,
    sink: Sink<Files>,
}

pub(super) fn write_all<Part: Sync>(
    subjects: &[Subject<Part>],
    left_out: Vec<LeftOutTable>,
    position: Lsn,
    (target, control): (&Target, &Control),
    mut run: impl FnMut(&[&Part], &Control, Task<'_>) -> Result<()>,
) -> Result<Exported> {
    let mut staging = target.stage()?;
    let mut plans = Vec::new();
    for subject in subjects {
        let sample = Sample::new(&subject.projection, target.style.format.has_decimals());
        plans.push(Plan { subject, sample, files: staging.files(&subject.name), target, position });
    }
    let mut written: Vec<_> = subjects.iter().map(|_| None).collect();
    let mut rescued_rows = 0;
    let mut alteration = None;
    for round in [Round::First, Round::Second, Round::Last] {
        let left: Vec<usize> = (0..subjects.len()).filter(|&at| written[at].is_none()).collect();
        if left.is_empty() {
            break;
        }
        let stop = control.stop.child();
        let attempts: Vec<_> = left.iter().map(|&at| Attempt::new(&plans[at], round, &stop)).collect();
        attempt_all(&attempts, &Control { stop, ..control.clone() }, &mut run)?;
        for (at, attempt) in left.into_iter().zip(attempts) {
            let name = &subjects[at].name;
            let Some(output) = attempt.output.into_inner().filter(|_| !attempt.given_up.requested()) else {
                continue;
            };
            output.choice.announce(name);
            rescued_rows += attempt.rescued_rows.into_inner();
            alteration = alteration.or(attempt.altered.get().map(|column| altered(name, column)));
            let table = OutputTable::new(name.to_string(), output.sink.into_destination().written);
            written[at] = Some(table.described(output.description));
        }
    }
    // A signal also makes an attempt give up.
    control.stop.check()?;
    let tables = written.into_iter().flatten().collect();
    let manifest = Manifest { left_out, ..Manifest::new(Some(position), position, tables) };
    staging.publish(&manifest)?;
    alteration.map_or(Ok(Exported { manifest, rescued_rows }), Err)
}

fn altered(table: &TableName, column: &str) -> Error {
    Error::new(ErrorKind::Incomplete, format!(
        "the column {column} of {table} has a value that its Arrow type cannot hold, and the stream had begun without _rescued"
    ))
    .hint("The stream has every row, with NULL or the nearest value in the place of such a one.")
    .hint(format!("For its exact text, pass {}, or write to a file.", rescued::cast_to_text(table, column)))
}

fn attempt_all<Part: Sync>(
    attempts: &[Attempt<'_, Part>],
    control: &Control,
    run: impl FnOnce(&[&Part], &Control, Task<'_>) -> Result<()>,
) -> Result<()> {
    let tasks: Vec<_> = attempts
        .iter()
        .flat_map(|attempt| (0..attempt.plan.subject.parts.len()).map(move |part| (attempt, part)))
        .collect();
    let parts = || tasks.iter().map(|&(attempt, part)| &attempt.plan.subject.parts[part]);
    let phase = control.progress.begin("exporting", parts().map(|(_, weight)| weight).sum());
    for attempt in attempts.iter().filter(|attempt| attempt.plan.subject.parts.is_empty()) {
        attempt.open(true).sink.part(0).finish()?;
    }
    let parts: Vec<&Part> = parts().map(|(part, _)| part).collect();
    run(&parts, control, &|task, read| tasks[task].0.write(tasks[task].1, read, &phase))?;
    control.stop.check()
}

impl<'a, Part> Attempt<'a, Part> {
    fn new(plan: &'a Plan<'a, Part>, round: Round, stop: &Stop) -> Self {
        let attempt = Self {
            plan,
            round,
            output: OnceLock::new(),
            waiting: Mutex::default(),
            given_up: stop.child(),
            altered: OnceLock::new(),
            rescued_rows: 0.into(),
        };
        if round != Round::First || (plan.target.style.format.is_text() && !plan.sample.has_numerics()) {
            attempt.open(false);
        }
        attempt
    }

    fn can_give_up(&self) -> bool {
        !self.plan.target.style.pipe && self.round != Round::Last
    }

    /// Chooses the schema, unless that has been done.
    fn open(&self, has_seen_all: bool) -> &Output {
        self.output.get_or_init(|| {
            let Plan { subject, sample, files, target, position } = self.plan;
            let mut choice =
                if self.can_give_up() { sample.choice() } else { sample.final_choice(has_seen_all) };
            choice.rescued |= self.round == Round::Last || target.style.format.is_text();
            let projection = subject.projection.then_widths(&choice.widths);
            let layout = layout(&projection, target.style.format, choice.rescued, *position);
            let description = layout.describe(&subject.description);
            let sink =
                Sink::new(layout, target.style, files.clone(), subject.parts.len().max(1), &self.given_up);
            Output { choice, projection, description, sink }
        })
    }

    fn write(&self, index: usize, read: Read<'_>, phase: &Phase) -> Result<()> {
        let Plan { subject, sample, .. } = self.plan;
        let mut share = phase.share(subject.parts[index].1);
        let mut held = Held::new();
        let mut part = None;
        // An attempt that is given up goes on measuring, so that the next one is wide enough for every value.
        if !self.given_up.requested() || sample.has_numerics() {
            read(&mut |mut rows| {
                share.advance(rows.bytes_on_disk(), rows.len as u64);
                rows.columns.push(Arc::new(rows.rescued));
                held.push(sample.observe(&rows.columns)?);
                if self.output.get().is_none() && !sample.is_full() {
                    return Ok(());
                }
                let output = self.open(false);
                if part.is_none() {
                    self.write_waiting(output, index)?;
                }
                let part = part.get_or_insert_with(|| output.sink.part(index));
                self.write_rows(output, part, std::mem::take(&mut held))
            })?;
        }
        let mut waiting = self.waiting.lock();
        if self.output.get().is_none() && waiting.len() + 1 < subject.parts.len() {
            waiting.insert(index, held);
            return Ok(());
        }
        drop(waiting);
        let output = self.open(true);
        self.write_waiting(output, index)?;
        self.finish(output, part.unwrap_or_else(|| output.sink.part(index)), held)?;
        self.write_waiting(output, usize::MAX)
    }

    /// Writes the waiting parts that come before `index`. The sink would make a later part wait for them.
    fn write_waiting(&self, output: &Output, index: usize) -> Result<()> {
        let next = || {
            self.waiting
                .lock()
                .first_entry()
                .filter(|first| *first.key() < index)
                .map(|first| first.remove_entry())
        };
        std::iter::from_fn(next)
            .try_for_each(|(earlier, held)| self.finish(output, output.sink.part(earlier), held))
    }

    fn finish(&self, output: &Output, mut part: output::Part<'_, Files>, held: Held) -> Result<()> {
        self.write_rows(output, &mut part, held)?;
        self.unless_given_up(|| part.finish().map(drop))
    }

    fn write_rows(&self, output: &Output, part: &mut output::Part<'_, Files>, held: Held) -> Result<()> {
        if self.can_give_up() && !self.plan.sample.fits(&output.choice) {
            self.given_up.request();
        }
        for columns in held.iter().take_while(|_| !self.given_up.requested()) {
            let columns = projected(&output.projection, columns)?;
            if let Some(texts) = columns.get(output.sink.schema().fields().len())
                && let Some((column, _)) = rescued::first(texts)?
            {
                self.altered.get_or_init(|| column);
            }
            self.rescued_rows.fetch_add(rescued_rows(columns.last()), Relaxed);
            self.unless_given_up(|| part.write(&batch(output.sink.schema(), columns)?))?;
        }
        Ok(())
    }

    fn unless_given_up(&self, write: impl FnOnce() -> Result<()>) -> Result<()> {
        let written = self.given_up.check().and_then(|()| write());
        if self.given_up.requested() {
            Ok(())
        } else {
            written.context(|| format!("cannot write {}", self.plan.target))
        }
    }
}
