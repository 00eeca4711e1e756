//! Writes tables that are read as they are written. Few need `_rescued`, and nothing says which: those are read again.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, OnceLock};

use super::{Exported, Read, Subject, Task, batch, layout, rescued_rows, restyled};
use crate::jobs::Control;
use crate::model::{Context, Error, Lsn, Phase, Result, Stop};
use crate::output::{Files, Manifest, OutputTable, Sink, Target};
use crate::types::rescued;

/// One attempt at writing a subject.
struct Attempt<'a, Part> {
    subject: &'a Subject<Part>,
    sink: Sink<Files>,
    /// Raised when a value needs the `_rescued` column that this attempt does not have.
    given_up: Stop,
    /// The column of that value.
    culprit: OnceLock<String>,
    rescued_rows: AtomicU64,
}

pub(super) fn write_all<Part: Sync>(
    subjects: &[Subject<Part>],
    position: Lsn,
    (target, control): (&Target, &Control),
    mut run: impl FnMut(&[&Part], &Control, Task<'_>) -> Result<()>,
) -> Result<Exported> {
    let mut staging = target.stage()?;
    let files: Vec<Files> = subjects.iter().map(|subject| staging.files(&subject.name)).collect();
    let mut written: Vec<_> = subjects.iter().map(|_| None).collect();
    let mut rescued_rows = 0;
    for with_rescued in [false, true] {
        let stop = control.stop.child();
        let left: Vec<usize> = (0..subjects.len()).filter(|&at| written[at].is_none()).collect();
        let attempt = |&at: &usize| {
            Attempt::new(&subjects[at], files[at].clone(), target, with_rescued, position, &stop)
        };
        let attempts: Vec<_> = left.iter().map(attempt).collect();
        attempt_all(&attempts, target, &Control { stop, ..control.clone() }, &mut run)?;
        for (at, attempt) in left.into_iter().zip(attempts) {
            let (name, files) = (&attempt.subject.name, attempt.sink.into_destination());
            if let Some(column) = attempt.culprit.get().filter(|_| files.started && target.style.pipe) {
                return Err(Error::refused(format!("the column {column} of {name} has a value that its Arrow type cannot hold, and the stream has begun without _rescued")).hint(format!("Pass {}, or write to a file.", rescued::cast_to_text(name, column))));
            } else if attempt.culprit.get().is_none() {
                rescued_rows += attempt.rescued_rows.into_inner();
                written[at] = Some(OutputTable::new(name.to_string(), files.written));
            }
        }
    }
    let manifest = Manifest::new(Some(position), position, written.into_iter().flatten().collect());
    staging.publish(&manifest)?;
    Ok(Exported { manifest, rescued_rows })
}

fn attempt_all<Part: Sync>(
    attempts: &[Attempt<'_, Part>],
    target: &Target,
    control: &Control,
    run: impl FnOnce(&[&Part], &Control, Task<'_>) -> Result<()>,
) -> Result<()> {
    let tasks: Vec<_> = attempts
        .iter()
        .flat_map(|attempt| (0..attempt.subject.parts.len()).map(move |part| (attempt, part)))
        .collect();
    let parts = || tasks.iter().map(|&(attempt, part)| &attempt.subject.parts[part]);
    let phase = control.progress.begin("exporting", parts().map(|(_, weight)| weight).sum());
    for attempt in attempts.iter().filter(|attempt| attempt.subject.parts.is_empty()) {
        attempt.sink.part(0).finish()?;
    }
    let parts: Vec<&Part> = parts().map(|(part, _)| part).collect();
    run(&parts, control, &|task, read| tasks[task].0.write(tasks[task].1, read, target, &phase))?;
    control.stop.check()
}

impl<'a, Part> Attempt<'a, Part> {
    fn new(
        subject: &'a Subject<Part>,
        files: Files,
        target: &Target,
        with_rescued: bool,
        position: Lsn,
        stop: &Stop,
    ) -> Self {
        let (layout, given_up) =
            (layout(&subject.restyle, target.style.format, with_rescued, position), stop.child());
        let sink = Sink::new(layout, target.style, files, subject.parts.len().max(1), &given_up);
        Self { subject, sink, given_up, culprit: OnceLock::new(), rescued_rows: 0.into() }
    }

    fn write(&self, index: usize, read: Read<'_>, target: &Target, phase: &Phase) -> Result<()> {
        let mut part = self.sink.part(index);
        let unless_given_up = |result: Result<()>| {
            if self.given_up.requested() {
                Ok(())
            } else {
                result.context(|| format!("cannot write {target}"))
            }
        };
        let mut share = phase.share(self.subject.parts[index].1);
        if !self.given_up.requested() {
            read(&mut |rows| {
                share.advance(rows.bytes_on_disk(), rows.len as u64);
                let mut columns = rows.columns;
                columns.push(Arc::new(rows.rescued));
                let columns = restyled(&self.subject.restyle, &columns)?;
                if let Some(texts) = columns.get(self.sink.schema().fields().len())
                    && let Some((column, _)) = rescued::first(texts)?
                {
                    self.culprit.get_or_init(|| column);
                    self.given_up.request();
                }
                self.rescued_rows.fetch_add(rescued_rows(columns.last()), Relaxed);
                unless_given_up(
                    self.given_up.check().and_then(|()| part.write(&batch(self.sink.schema(), columns)?)),
                )
            })?;
        }
        unless_given_up(self.given_up.check().and_then(|()| part.finish().map(drop)))
    }
}
