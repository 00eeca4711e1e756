//! Has other processes write the snapshot files, as Spark's executors do.
//!
//! They write into a staging folder, under names that no other attempt has. Only what the one reported result of each assignment
//! names is brought into the lake, so work that is repeated, doubled or lost leaves nothing.

use std::collections::HashSet;
use std::sync::Arc;
use std::sync::mpsc::{self, RecvTimeoutError, Sender};
use std::time::Duration;

use parking_lot::Mutex;
use rayon::prelude::*;
use serde::{Deserialize, Serialize};

use crate::lake::{NewFile, Run, SchemaVersion, SnapshotFiles, WrittenParts};
use crate::model::{Control, Error, Result, Stop, TableName};
use crate::postgres::{Endpoint, ExportedSnapshot, Reader, Scan, Setback, Snapshot};
use crate::store::Store;
use crate::types::{Rows, rescued};

/// An assignment has about so many ranges of pages at most, which is what a lost executor costs.
const MOST_RANGES: u64 = 32;

/// Hands rounds of assignments to the program that drives the executors.
pub struct Executors {
    /// How many executors work at once, each with one connection.
    size: usize,
    waiting: Mutex<Option<Round>>,
}

/// As many assignments as there are executors, at most.
pub struct Round {
    pub assignments: Vec<String>,
    /// Takes one result for each, in order.
    pub results: Sender<Vec<String>>,
}

/// The scans that make up one leaf's snapshot.
pub(super) struct LeafScans {
    pub table: TableName,
    /// The table's folder in the lake, and the schema version that starts with this snapshot.
    pub folder: String,
    pub schema_version: SchemaVersion,
    pub scans: Vec<Scan>,
}

/// Some consecutive scans of one leaf.
#[derive(Serialize, Deserialize)]
struct Task {
    /// Its place among the leaves.
    leaf: usize,
    /// The place of its first scan among the leaf's.
    first: usize,
    table: TableName,
    schema_version: SchemaVersion,
    scans: Vec<Scan>,
}

/// What all assignments of a job share.
#[derive(Clone, Serialize, Deserialize)]
struct JobSettings {
    exported_snapshot: ExportedSnapshot,
    staging_folder: String,
    max_file_bytes: u64,
    strict: bool,
    lock_patience: Duration,
}

/// How a task has ended.
#[derive(Serialize, Deserialize)]
enum TaskOutcome {
    Written { files: Vec<NewFile>, rescued: u64 },
    Locked,
    Changed,
}

/// Where the executors' files go, and how much they read at a time.
pub(super) struct Staging<'a> {
    pub run: &'a Arc<Run>,
    pub max_file_bytes: u64,
    pub range_bytes: u64,
}

/// Decides which scans are read, and takes what comes of them. A leaf is named by its place among the leaves.
pub(super) trait Assigner {
    /// How long a leaf may stay locked.
    fn lock_patience(&self) -> Duration;

    /// Once it has said no, it does so for every later scan of the leaf.
    fn may_start(&self, leaf: usize, part: usize) -> bool;

    fn accept(&self, leaf: usize, written: WrittenParts);

    /// No more of the leaf can be read in this snapshot.
    fn note_setback(&self, leaf: usize, setback: Setback);
}

impl Executors {
    pub fn new(size: usize) -> Self {
        Self { size, waiting: Mutex::default() }
    }

    pub fn take_round(&self) -> Option<Round> {
        self.waiting.lock().take()
    }

    fn wait_for(&self, assignments: Vec<String>, stop: &Stop) -> Result<Vec<String>> {
        let (results, answers) = mpsc::channel();
        *self.waiting.lock() = Some(Round { assignments, results });
        loop {
            match answers.recv_timeout(Duration::from_millis(50)) {
                Ok(results) => return Ok(results),
                Err(RecvTimeoutError::Timeout) => stop.check()?,
                Err(RecvTimeoutError::Disconnected) => return Err(Error::interrupted()),
            }
        }
    }

    /// Has the scans that the `assigner` allows read, and gives it their files in order.
    pub(super) fn copy(
        &self,
        snapshot: &Snapshot,
        leaves: &[&LeafScans],
        assigner: &impl Assigner,
        staging: &Staging<'_>,
        control: &Control,
    ) -> Result<()> {
        let Staging { run, max_file_bytes, range_bytes } = *staging;
        let settings = JobSettings {
            exported_snapshot: snapshot.lend(self.size, control)?,
            staging_folder: run.open_staging()?,
            max_file_bytes,
            strict: run.write_options.strict,
            lock_patience: assigner.lock_patience(),
        };
        let total: u64 = leaves.iter().flat_map(|leaf| &leaf.scans).map(|scan| scan.weight).sum();
        let bytes = total.div_ceil(self.size as u64).min(MOST_RANGES * range_bytes);
        for round in assignments(leaves, bytes).chunks_mut(self.size) {
            for tasks in round.iter_mut() {
                tasks.retain(|task| assigner.may_start(task.leaf, task.first));
            }
            let round: Vec<&Vec<Task>> = round.iter().filter(|tasks| !tasks.is_empty()).collect();
            let outcomes = self.run_round(&settings, &round, &control.stop)?;
            let mut set_back = HashSet::new();
            for (task, outcome) in round.into_iter().flatten().zip(outcomes) {
                let setback = match outcome {
                    _ if set_back.contains(&task.leaf) => continue,
                    TaskOutcome::Locked => Setback::Locked,
                    TaskOutcome::Changed => Setback::Changed,
                    TaskOutcome::Written { mut files, rescued } => {
                        let folder = &leaves[task.leaf].folder;
                        run.store
                            .spread(|| files.par_iter_mut().try_for_each(|file| file.adopt(run, folder)))?;
                        assigner.accept(
                            task.leaf,
                            WrittenParts { parts: task.first + task.scans.len(), files, rescued },
                        );
                        continue;
                    }
                };
                set_back.insert(task.leaf);
                assigner.note_setback(task.leaf, setback);
            }
        }
        run.store.remove_folder(&settings.staging_folder)
    }

    /// Gives the outcomes of all tasks, in order.
    fn run_round(
        &self,
        settings: &JobSettings,
        round: &[&Vec<Task>],
        stop: &Stop,
    ) -> Result<Vec<TaskOutcome>> {
        if round.is_empty() {
            return Ok(Vec::new());
        }
        let texts = round
            .iter()
            .map(|tasks| serde_json::to_string(&(settings, tasks)).map_err(Error::malformed_from));
        let results = self.wait_for(texts.collect::<Result<_>>()?, stop)?;
        let results = results.iter().map(|text| serde_json::from_str(text).map_err(Error::malformed_from));
        let results: Vec<Vec<TaskOutcome>> = results.collect::<Result<_>>()?;
        if !results.iter().map(Vec::len).eq(round.iter().map(|tasks| tasks.len())) {
            return Err(Error::malformed("the executors' results are not one for each task"));
        }
        Ok(results.into_iter().flatten().collect())
    }
}

/// Packs the scans, in order, into assignments of about `bytes`.
fn assignments(leaves: &[&LeafScans], bytes: u64) -> Vec<Vec<Task>> {
    let mut all: Vec<Vec<Task>> = Vec::new();
    let mut held = 0;
    for (at, LeafScans { table, schema_version, scans, .. }) in leaves.iter().enumerate() {
        for (first, scan) in scans.iter().enumerate() {
            if all.is_empty() || (held > 0 && held + scan.weight / 2 >= bytes) {
                all.push(Vec::new());
                held = 0;
            }
            held += scan.weight;
            let last = all.len() - 1;
            match all[last].last_mut().filter(|task| task.leaf == at) {
                Some(task) => task.scans.push(scan.clone()),
                None => all[last].push(Task {
                    leaf: at,
                    first,
                    table: table.clone(),
                    schema_version: schema_version.clone(),
                    scans: vec![scan.clone()],
                }),
            }
        }
    }
    all
}

impl Task {
    fn write(
        &self,
        settings: &JobSettings,
        run: &Arc<Run>,
        reader: &mut Reader<'_>,
        stop: &Stop,
    ) -> Result<TaskOutcome> {
        let files = SnapshotFiles::new(
            run,
            &settings.staging_folder,
            &self.schema_version,
            1,
            settings.max_file_bytes,
            stop,
        );
        let mut part = files.part(0);
        for scan in &self.scans {
            let write_rows = |some: Rows| {
                if settings.strict {
                    rescued::refuse_unless_widened(&some.rescued, &self.schema_version.columns, &self.table)?;
                }
                part.write(some)
            };
            if let Err(error) = reader.read(scan, write_rows) {
                return match Setback::of(&error) {
                    Some(Setback::Locked) => Ok(TaskOutcome::Locked),
                    Some(Setback::Changed) => Ok(TaskOutcome::Changed),
                    None => Err(error),
                };
            }
        }
        let (files, rescued) = part.finish()?.unwrap_or_default();
        Ok(TaskOutcome::Written { files, rescued })
    }
}

/// Does one assignment, and gives its result.
pub fn carry_out(assignment: &str, endpoint: Endpoint, lake: &Store, stop: &Stop) -> Result<String> {
    let (settings, tasks): (JobSettings, Vec<Task>) = serde_json::from_str(assignment).map_err(|_| {
        Error::malformed("a task cannot be read").hint("The executors need the driver's version of pg_arrow.")
    })?;
    let run = Arc::new(Run::for_executor(lake)?);
    if !run.is_staging_open(&settings.staging_folder)? {
        return Err(Error::refused(format!(
            "this executor does not see the sync that writes {lake}, or that has ended"
        ))
        .hint("The lake must be in a bucket, or at the same path on every host."));
    }
    let written =
        settings.exported_snapshot.borrow(endpoint, stop, Some(settings.lock_patience), |reader| {
            tasks.iter().map(|task| task.write(&settings, &run, reader, stop)).collect::<Result<Vec<_>>>()
        })?;
    serde_json::to_string(&written).map_err(Error::malformed_from)
}
