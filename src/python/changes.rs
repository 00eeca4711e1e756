//! `pg_arrow.changes`: starts the job, and holds its stream.

use std::future::poll_fn;
use std::sync::Arc;
use std::task::Poll;

use futures_util::StreamExt;
use pyo3::prelude::*;
use tokio::sync::Mutex;

use super::arrow::{Batch, Schema};
use super::source::{Source, lsn};
use super::task::{Task, Watch, once};
use crate::api::{self, Deltas};
use crate::model::{self, Lsn, Selection};
use crate::source::{self, Opened, lake};

/// The arguments of `pg_arrow.changes`, as `_requests.py` has them.
#[derive(FromPyObject)]
pub struct ChangesRequest {
    source: Source,
    tables: Vec<String>,
    exclude: Vec<String>,
    exclude_columns: Vec<String>,
    start: Option<String>,
    end: Option<String>,
    follow: bool,
    before: bool,
    net: bool,
    cast: Vec<String>,
    slot: Option<String>,
    publication: Option<String>,
    plugin: Option<String>,
    keyless: Vec<String>,
    accept_gap: Option<String>,
    as_of: Option<u64>,
}

impl ChangesRequest {
    fn into_job(self, watch: &Watch) -> api::Result<api::Changes> {
        let mut job = api::changes(self.source)
            .tables(self.tables)
            .exclude_tables(self.exclude)
            .exclude_columns(self.exclude_columns)
            .set_each("from", self.start)
            .set_each("to", self.end)
            .set_each("cast", self.cast)
            .set_each("slot", self.slot)
            .set_each("publication", self.publication)
            .set_each("plugin", self.plugin)
            .set_each("keyless", self.keyless)
            .follow(self.follow)
            .before(self.before)
            .net(self.net);
        if let Some(until) = self.accept_gap {
            job = job.accept_gap(lsn(&until)?);
        }
        job.control = watch.0.clone();
        job.columns_at = self.as_of.map(Lsn);
        Ok(job)
    }
}

#[pyfunction]
pub fn changes(request: ChangesRequest, watch: &Watch) -> Task {
    let job = request.into_job(watch);
    Task::new(async {
        let deltas = job?.start().await?;
        let tables = deltas.tables().map(|(name, schema)| (name.to_string(), schema)).collect();
        Ok(DeltaReader { tables, start: deltas.position().to_string(), deltas: Arc::new(deltas.into()) })
    })
}

/// A stream of deltas that has started.
#[pyclass(frozen, module = "pg_arrow._native")]
pub struct DeltaReader {
    tables: Vec<(String, arrow_schema::SchemaRef)>,
    #[pyo3(get)]
    start: String,
    deltas: Arc<Mutex<Deltas>>,
}

#[pymethods]
impl DeltaReader {
    #[getter]
    fn tables(&self) -> Vec<(String, Schema)> {
        self.tables.iter().map(|(name, schema)| (name.clone(), Schema(Arc::clone(schema)))).collect()
    }

    /// Gives the batch, its table, its base and target, and whether it continues.
    fn next(&self) -> Task {
        let deltas = Arc::clone(&self.deltas);
        Task::new(async move {
            // It is not kept locked while waiting, so that another thread can acknowledge. Python asks again by itself.
            let next = poll_fn(|context| {
                deltas.try_lock().map_or(Poll::Pending, |mut deltas| deltas.poll_next_unpin(context))
            });
            Ok(next.await.transpose()?.map(|delta| {
                let [base, target] = [delta.base_lsn(), delta.target_lsn()].map(String::from);
                (Batch(delta.batch().clone()), delta.table().to_string(), base, target, delta.continues())
            }))
        })
    }

    /// Gives the gaps and the tables that are left out, as JSON.
    fn omissions(&self) -> Task {
        let deltas = Arc::clone(&self.deltas);
        Task::new(async move {
            let deltas = deltas.lock().await;
            Ok(serde_json::json!({ "gaps": deltas.gaps(), "left_out": deltas.left_out() }).to_string())
        })
    }

    /// Python may have been `yielded` less than the stream has.
    fn acknowledge(&self, position: String, yielded: String) -> Task {
        let deltas = Arc::clone(&self.deltas);
        Task::new(async move {
            let position = lsn(&position)?;
            deltas
                .lock()
                .await
                .acknowledge_within(position, yielded.parse()?)
                .await
                .map(|()| position.to_string())
        })
    }

    fn close(&self) -> Task {
        let deltas = Arc::clone(&self.deltas);
        Task::new(async move { deltas.lock().await.shut().await.map(|()| true) })
    }
}

/// How far a lake's commits have a table's changes.
#[pyfunction]
pub fn reach(source: Source, table: String, watch: &Watch) -> Task {
    once(watch, move |control| {
        let selection = Selection { include: vec![table.parse()?], exclude: Vec::new() };
        match source::Source::from(source).open(&control.stop)? {
            Opened::Lake(lake) => lake::changes_reach(&lake, &selection).map(|position| position.0),
            _ => Err(model::Error::usage("Spark streams the changes of a lake, and this is none")
                .hint("Keep one with pg_arrow.sync, and load that.")),
        }
    })
}
