//! Has other processes write the bases, as Spark's executors do.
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
use crate::postgres::{Endpoint, ExportedSnapshot, Scan, Snapshot};
use crate::store::Store;
use crate::types::{Rows, rescued};

/// An assignment has about this much of the tables at most, which is what a lost executor costs.
const MOST_BYTES: u64 = 1 << 30;

/// Rounds of assignments wait here for whoever gets them done.
pub struct Executors {
    /// How many work at once, each with one connection.
    size: usize,
    waiting: Mutex<Option<Round>>,
}

pub struct Round {
    pub assignments: Vec<String>,
    /// Takes one result for each, in order.
    pub results: Sender<Vec<String>>,
}

/// One leaf's base.
pub(super) struct Base<'a> {
    pub table: &'a TableName,
    pub folder: &'a str,
    pub schema_version: SchemaVersion,
    pub scans: &'a [Scan],
}

/// Some consecutive scans of one base.
#[derive(Serialize, Deserialize)]
struct Lot {
    base: usize,
    table: TableName,
    schema_version: SchemaVersion,
    scans: Vec<Scan>,
}

#[derive(Clone, Serialize, Deserialize)]
struct Terms {
    exported_snapshot: ExportedSnapshot,
    staging_folder: String,
    max_file_bytes: u64,
    strict: bool,
}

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

    /// The snapshot must have the tables locked. Gives the files of each base.
    pub(super) fn copy(
        &self,
        snapshot: &mut Snapshot,
        bases: &[Base<'_>],
        (run, max_file_bytes): (&Arc<Run>, u64),
        control: &Control,
    ) -> Result<Vec<Written>> {
        let terms = Terms {
            exported_snapshot: snapshot.lend(self.size)?,
            staging_folder: run.open_staging()?,
            max_file_bytes,
            strict: run.write_options.strict,
        };
        let total: u64 = bases.iter().flat_map(|base| base.scans).map(|scan| scan.weight).sum();
        let (phase, stop) = (control.progress.begin("copying", total), &control.stop);
        let mut all: Vec<_> = bases.iter().map(|_| Written::default()).collect();
        for round in assignments(bases, total.div_ceil(self.size as u64).min(MOST_BYTES)).chunks(self.size) {
            let texts =
                round.iter().map(|lots| serde_json::to_string(&(&terms, lots)).map_err(Error::malformed));
            let results = self.wait_for(texts.collect::<Result<_>>()?, stop)?;
            let results = results.iter().map(|text| serde_json::from_str(text).map_err(Error::malformed));
            let results: Vec<Vec<Option<Written>>> = results.collect::<Result<_>>()?;
            if !results.iter().map(Vec::len).eq(round.iter().map(Vec::len)) {
                return Err(Error::malformed("the executors' results are not one for each task"));
            }
            for (lot, written) in round.iter().flatten().zip(results.into_iter().flatten()) {
                // An executor would wait behind a migration, which waits for this connection.
                let by_ourselves = || {
                    let read = |scan: &Scan, each: Each<'_>| {
                        scan.read(&mut snapshot.connection, each).map(|()| true)
                    };
                    lot.write(&terms, &Run::guest(&run.store)?.into(), read, stop)?
                        .ok_or_else(Error::interrupted)
                };
                let Written { mut files, rescued, rows } = written.map_or_else(by_ourselves, Ok)?;
                let folder = bases[lot.base].folder;
                run.store.spread(|| files.par_iter_mut().try_for_each(|file| file.adopt(run, folder)))?;
                phase.advance(lot.scans.iter().map(|scan| scan.weight).sum(), rows);
                all[lot.base].files.append(&mut files);
                all[lot.base].rescued += rescued;
            }
        }
        run.store.remove_folder(&terms.staging_folder).map(|()| all)
    }
}

/// Packs the scans, in order, into assignments of about `bytes`.
fn assignments(bases: &[Base<'_>], bytes: u64) -> Vec<Vec<Lot>> {
    let (mut all, mut held): (Vec<Vec<Lot>>, _) = (Vec::new(), 0);
    for (at, Base { table, schema_version, scans, .. }) in bases.iter().enumerate() {
        for scan in *scans {
            if all.is_empty() || (held > 0 && held + scan.weight / 2 >= bytes) {
                all.push(Vec::new());
                held = 0;
            }
            held += scan.weight;
            let last = all.len() - 1;
            match all[last].last_mut().filter(|lot| lot.base == at) {
                Some(lot) => lot.scans.push(scan.clone()),
                None => all[last].push(Lot {
                    base: at,
                    table: (*table).clone(),
                    schema_version: schema_version.clone(),
                    scans: vec![scan.clone()],
                }),
            }
        }
    }
    all
}

type Each<'a> = &'a mut dyn FnMut(Rows) -> Result<()>;

impl Lot {
    /// `None` if `read` says that it has not.
    fn write(
        &self,
        terms: &Terms,
        run: &Arc<Run>,
        mut read: impl FnMut(&Scan, Each<'_>) -> Result<bool>,
        stop: &Stop,
    ) -> Result<Option<Written>> {
        let base = SnapshotFiles::new(
            run,
            &terms.staging_folder,
            &self.schema_version,
            1,
            terms.max_file_bytes,
            stop,
        );
        let (mut part, mut rows) = (base.part(0), 0);
        for scan in &self.scans {
            let mut take = |some: Rows| {
                rows += some.len as u64;
                if terms.strict {
                    rescued::refuse_unless_widened(&some.rescued, &self.schema_version.columns, &self.table)?;
                }
                part.write(some)
            };
            if !read(scan, &mut take)? {
                return Ok(None);
            }
        }
        Ok(part.finish()?.map(|(files, rescued)| Written { files, rescued, rows }))
    }
}

/// Does one assignment, and gives its result.
pub fn carry_out(assignment: &str, endpoint: Endpoint, lake: &Store, stop: &Stop) -> Result<String> {
    let (terms, lots): (Terms, Vec<Lot>) = serde_json::from_str(assignment).map_err(|_| {
        Error::malformed("a task cannot be read").hint("The executors need the driver's version of pg_arrow.")
    })?;
    let run = Arc::new(Run::guest(lake)?);
    if !run.is_staging_open(&terms.staging_folder)? {
        return Err(Error::refused(format!(
            "this executor does not see the sync that writes {lake}, or that has ended"
        ))
        .hint("The lake must be in a bucket, or at the same path on every host."));
    }
    let mut borrower = terms.exported_snapshot.borrow(endpoint, stop)?;
    let written =
        lots.iter().map(|lot| lot.write(&terms, &run, |scan, each| borrower.read(scan, each), stop));
    serde_json::to_string(&written.collect::<Result<Vec<_>>>()?).map_err(Error::malformed)
}
