//! How a lake gets the generated columns that changes lack.

use arrow_array::{ArrayRef, Int64Array, RecordBatch};

use super::SourceTable;
use crate::model::{Error, ErrorKind, Lsn, Result};
use crate::types::Rows;

/// Rows of one leaf whose generated columns are wanted.
pub struct Evaluation<'a> {
    pub source: &'a SourceTable,
    pub leaf: u32,
    /// The places of the generated columns among the table's.
    pub columns: &'a [usize],
    /// Changes, whose first columns are the table's.
    pub batch: &'a RecordBatch,
    /// The batch's `_rescued` column.
    pub rescued: &'a ArrayRef,
    /// The batch's `_xid` column.
    pub xids: &'a Int64Array,
    /// The places of the rows in the batch.
    pub rows: &'a [usize],
}

/// The answer to an [`Evaluation`].
pub struct Evaluated {
    /// The rows in their order, in pieces whose first columns are the wanted ones.
    pub values: Vec<Rows>,
    pub guesses: Guesses,
}

/// The rows whose values may not be those that the source stored.
#[derive(Default)]
pub struct Guesses {
    pub rows: Vec<usize>,
    /// The position by which later changes have replaced all of those rows.
    pub replaced_by: Lsn,
    /// The table could not be read, so only a new copy will replace them.
    pub needs_copy: bool,
}

/// Something that can run PostgreSQL's expressions.
pub trait Evaluate: Send + Sync {
    fn evaluate(&self, evaluation: &Evaluation<'_>) -> Result<Evaluated>;
}

/// Gives the values of generated columns. The default has no server, as in a reader of the journal, and
/// refuses.
#[derive(Default)]
pub struct Evaluator(Option<Box<dyn Evaluate>>);

impl Evaluator {
    pub fn through(server: impl Evaluate + 'static) -> Self {
        Self(Some(Box::new(server)))
    }

    pub fn evaluate(&self, evaluation: &Evaluation<'_>) -> Result<Evaluated> {
        let absent = || Error::new(ErrorKind::Server, "only the server can compute its generated columns");
        self.0.as_ref().ok_or_else(absent)?.evaluate(evaluation)
    }
}
