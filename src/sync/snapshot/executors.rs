//! Has other processes write the snapshot files, as Spark's executors do.
//!
//! They write into a staging folder, under names that no other attempt has. Only what the one reported result of each assignment
//! names is brought into the lake, so work that is repeated, doubled or lost leaves nothing.

use std::sync::Arc;
use std::sync::mpsc::{self, RecvTimeoutError, Sender};
use std::time::Duration;

use parking_lot::Mutex;
use rayon::prelude::*;
use serde::{Deserialize, Serialize};

use crate::lake::{NewFile, Run, SchemaVersion, SnapshotFiles};
use crate::model::{Control, Error, Result, Stop, TableName};
use crate::postgres::{Endpoint, ExportedSnapshot, Reader, Scan, Snapshot};
use crate::store::Store;
use crate::types::{Rows, rescued};

/// An assignment has about this much of the tables at most, which is what a lost executor costs.
const MOST_BYTES: u64 = 1 << 30;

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
}

/// What has been written for some scans.
#[derive(Default, Serialize, Deserialize)]
pub(super) struct Written {
    pub files: Vec<NewFile>,
    pub rescued: u64,
    rows: u64,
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

    /// Gives the files of each leaf.
    pub(super) fn copy(
        &self,
        snapshot: &mut Snapshot,
        leaves: &[LeafScans],
        run: &Arc<Run>,
        max_file_bytes: u64,
        control: &Control,
    ) -> Result<Vec<Written>> {
        let settings = JobSettings {
            exported_snapshot: snapshot.lend(self.size, control)?,
            staging_folder: run.open_staging()?,
            max_file_bytes,
            strict: run.write_options.strict,
        };
        let total: u64 = leaves.iter().flat_map(|leaf| &leaf.scans).map(|scan| scan.weight).sum();
        let phase = control.progress.begin("copying", total);
        let stop = &control.stop;
        let mut all: Vec<_> = leaves.iter().map(|_| Written::default()).collect();
        for round in assignments(leaves, total.div_ceil(self.size as u64).min(MOST_BYTES)).chunks(self.size) {
            let texts = round
                .iter()
                .map(|tasks| serde_json::to_string(&(&settings, tasks)).map_err(Error::malformed_from));
            let results = self.wait_for(texts.collect::<Result<_>>()?, stop)?;
            let results =
                results.iter().map(|text| serde_json::from_str(text).map_err(Error::malformed_from));
            let results: Vec<Vec<Written>> = results.collect::<Result<_>>()?;
            if !results.iter().map(Vec::len).eq(round.iter().map(Vec::len)) {
                return Err(Error::malformed("the executors' results are not one for each task"));
            }
            for (task, written) in round.iter().flatten().zip(results.into_iter().flatten()) {
                let Written { mut files, rescued, rows } = written;
                let folder = &leaves[task.leaf].folder;
                run.store.spread(|| files.par_iter_mut().try_for_each(|file| file.adopt(run, folder)))?;
                phase.advance(task.scans.iter().map(|scan| scan.weight).sum(), rows);
                all[task.leaf].files.append(&mut files);
                all[task.leaf].rescued += rescued;
            }
        }
        run.store.remove_folder(&settings.staging_folder).map(|()| all)
    }
}

/// Packs the scans, in order, into assignments of about `bytes`.
fn assignments(leaves: &[LeafScans], bytes: u64) -> Vec<Vec<Task>> {
    let mut all: Vec<Vec<Task>> = Vec::new();
    let mut held = 0;
    for (at, LeafScans { table, schema_version, scans, .. }) in leaves.iter().enumerate() {
        for scan in scans {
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
    ) -> Result<Written> {
        let files = SnapshotFiles::new(
            run,
            &settings.staging_folder,
            &self.schema_version,
            1,
            settings.max_file_bytes,
            stop,
        );
        let mut part = files.part(0);
        let mut rows = 0;
        for scan in &self.scans {
            let write_rows = |some: Rows| {
                rows += some.len as u64;
                if settings.strict {
                    rescued::refuse_unless_widened(&some.rescued, &self.schema_version.columns, &self.table)?;
                }
                part.write(some)
            };
            reader.read(scan, write_rows)?;
        }
        let (files, rescued) = part.finish()?.unwrap_or_default();
        Ok(Written { files, rescued, rows })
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
    let written = settings.exported_snapshot.borrow(endpoint, stop, None, |reader| {
        tasks.iter().map(|task| task.write(&settings, &run, reader, stop)).collect::<Result<Vec<_>>>()
    })?;
    serde_json::to_string(&written).map_err(Error::malformed_from)
}
