//! Hands schemas, batches and streams to other libraries through the Arrow PyCapsule interface, with no copy.

use std::sync::Arc;

use arrow_array::ffi::{FFI_ArrowArray, FFI_ArrowSchema};
use arrow_array::ffi_stream::FFI_ArrowArrayStream;
use arrow_array::{Array, RecordBatch, RecordBatchIterator, RecordBatchReader, StructArray};
use arrow_schema::{ArrowError, SchemaRef};
use pyo3::exceptions::{PyKeyboardInterrupt, PyValueError};
use pyo3::prelude::*;
use pyo3::types::{PyCapsule, PyIterator};

use super::visits::visit;

/// An Arrow schema, for the PyCapsule interface.
#[pyclass(frozen, eq, module = "pg_arrow")]
#[derive(PartialEq)]
pub struct Schema(pub SchemaRef);

#[pymethods]
impl Schema {
    #[getter]
    fn names(&self) -> Vec<&str> {
        self.0.fields().iter().map(|field| field.name().as_str()).collect()
    }

    fn __arrow_c_schema__<'py>(&self, py: Python<'py>) -> PyResult<Bound<'py, PyCapsule>> {
        let schema = FFI_ArrowSchema::try_from(self.0.as_ref())
            .map_err(|error| PyValueError::new_err(error.to_string()))?;
        PyCapsule::new_with_value(py, schema, c"arrow_schema")
    }

    fn __repr__(&self) -> String {
        let fields = self.0.fields().iter().map(|field| format!("{}: {}", field.name(), field.data_type()));
        format!("Schema({})", fields.collect::<Vec<_>>().join(", "))
    }
}

/// A record batch, for the PyCapsule interface.
#[pyclass(frozen, module = "pg_arrow._native")]
pub struct Batch(pub RecordBatch);

#[pymethods]
impl Batch {
    #[getter]
    fn schema(&self) -> Schema {
        Schema(self.0.schema())
    }

    #[getter]
    fn num_rows(&self) -> usize {
        self.0.num_rows()
    }

    fn array<'py>(&self, py: Python<'py>) -> PyResult<Bound<'py, PyCapsule>> {
        PyCapsule::new_with_value(
            py,
            FFI_ArrowArray::new(&StructArray::from(self.0.clone()).into_data()),
            c"arrow_array",
        )
    }

    fn stream<'py>(&self, py: Python<'py>) -> PyResult<Bound<'py, PyCapsule>> {
        capsule(py, RecordBatchIterator::new([Ok(self.0.clone())], self.0.schema()))
    }
}

fn capsule(
    py: Python<'_>,
    reader: impl RecordBatchReader + Send + 'static,
) -> PyResult<Bound<'_, PyCapsule>> {
    PyCapsule::new_with_value(py, FFI_ArrowArrayStream::new(Box::new(reader)), c"arrow_array_stream")
}

/// A stream that takes its batches from a generator, on whichever thread asks, and not before.
#[pyfunction]
pub fn stream<'py>(schema: &Schema, batches: Bound<'py, PyIterator>) -> PyResult<Bound<'py, PyCapsule>> {
    capsule(
        batches.py(),
        Generated { schema: Arc::clone(&schema.0), batches: batches.unbind(), failure: None },
    )
}

struct Generated {
    schema: SchemaRef,
    batches: Py<PyIterator>,
    /// A generator that has failed then ends, which must not pass for the end of the rows.
    failure: Option<String>,
}

impl Iterator for Generated {
    type Item = Result<RecordBatch, ArrowError>;

    fn next(&mut self) -> Option<Self::Item> {
        let failure = match self.failure.take() {
            Some(failure) => failure,
            None => match visit(|py| self.pull(py).map_err(|error| told(py, &error))) {
                Some(Ok(batch)) => return batch.map(Ok),
                Some(Err(failure)) => failure.replace('\0', " "),
                None => "Python is shutting down".into(),
            },
        };
        Some(Err(ArrowError::ExternalError(self.failure.insert(failure).clone().into())))
    }
}

/// The consumer gets only an error's text, so Ctrl-C is raised in its caller, or else pressed again.
fn told(py: Python<'_>, error: &PyErr) -> String {
    let text = error.to_string();
    let is_raised = || py.import("pg_arrow._waiting")?.call_method0("interrupt_caller")?.is_truthy();
    if error.is_instance_of::<PyKeyboardInterrupt>(py) && !is_raised().unwrap_or(false) {
        let _ = py.import("_thread").and_then(|thread| thread.call_method0("interrupt_main"));
    }
    text
}

impl Generated {
    fn pull(&self, py: Python<'_>) -> PyResult<Option<RecordBatch>> {
        let Some(item) = self.batches.bind(py).clone().next().transpose()? else { return Ok(None) };
        let batch = item.cast::<Batch>()?.get().0.clone();
        // The consumer reads the buffers as the schema says, whatever they are.
        match batch.schema() == self.schema {
            true => Ok(Some(batch)),
            false => Err(PyValueError::new_err(
                "the table's columns have changed since the stream was made; make it again",
            )),
        }
    }
}

impl RecordBatchReader for Generated {
    fn schema(&self) -> SchemaRef {
        Arc::clone(&self.schema)
    }
}

impl Drop for Generated {
    fn drop(&mut self) {
        // Or else the source would be held until Python next gets round to it.
        visit(|py| {
            // The consumer may be on its way out with an exception.
            let raised = PyErr::take(py);
            let _ = self.batches.call_method0(py, "close");
            raised.into_iter().for_each(|error| error.restore(py));
        });
    }
}
