//! The rows of tables at one point, from a `lake`, a `server` or its `files`. They are written in one `attempt` or
//! two, or handed over as a `stream`, perhaps in `shares`. A `sample` of the rows chooses their schema.

mod attempt;
mod sample;
pub mod splits;
mod stream;

pub use sample::SchemaChoice;
pub use splits::{Origin, read_share, share_lake, share_server};
pub use stream::{RowEvent, RowStream, RowsHead};

use std::sync::Arc;

use arrow_array::{ArrayRef, RecordBatch};
use arrow_schema::{DataType, Field, Schema, SchemaRef};

use crate::lake::Lake;
use crate::model::change::RESCUED;
use crate::model::{Control, Description, Error, Lsn, Point, Result, Selection, TableName, UniqueNames};
use crate::output::{Format, Layout, LeftOutTable, Manifest, Target};
use crate::types::{ColumnOptions, Projection, Rows};

/// What becomes one output.
pub struct Subject<Part> {
    /// A query is a table named `query`, in no schema.
    pub name: TableName,
    pub projection: Projection,
    /// For the manifest. It can have columns that are not written.
    pub description: Description,
    /// Each with about how many bytes it has.
    pub parts: Vec<(Part, u64)>,
}

/// Hands over the rows of one part.
type Read<'a> = &'a mut dyn FnMut(&mut dyn FnMut(Rows) -> Result<()>) -> Result<()>;
/// Takes the part at a place, given a way to read it.
type Task<'a> = &'a (dyn Fn(usize, Read<'_>) -> Result<()> + Sync);

/// Where rows go.
pub trait Outlet {
    type Outcome;

    fn check_room(&self, tables: &[&TableName]) -> Result<()>;

    /// `run` starts a task for each of some parts, in order.
    fn take<Part: Sync>(
        &self,
        subjects: &[Subject<Part>],
        position: Lsn,
        control: &Control,
        run: impl FnMut(&[&Part], &Control, Task<'_>) -> Result<()>,
    ) -> Result<Self::Outcome>;

    /// As `take`, for an output that lacks some of the selected tables. Only one with a manifest can say so.
    fn take_except<Part: Sync>(
        &self,
        subjects: &[Subject<Part>],
        left_out: Vec<LeftOutTable>,
        position: Lsn,
        control: &Control,
        run: impl FnMut(&[&Part], &Control, Task<'_>) -> Result<()>,
    ) -> Result<Self::Outcome> {
        match left_out.first() {
            Some(table) => Err(Error::refused(format!("cannot read {}: {}", table.table, table.reason))
                .hint("Name only the table that is wanted.")),
            None => self.take(subjects, position, control, run),
        }
    }

    /// A lake knows beforehand whether it has rescued values.
    fn take_lake(
        &self,
        lake: &Lake,
        options: (&Selection, Option<Point>, &ColumnOptions),
        control: &Control,
    ) -> Result<Self::Outcome>;
}

impl Outlet for Target {
    type Outcome = Exported;

    fn check_room(&self, tables: &[&TableName]) -> Result<()> {
        Target::check_room(self, tables)
    }

    fn take<Part: Sync>(
        &self,
        subjects: &[Subject<Part>],
        position: Lsn,
        control: &Control,
        run: impl FnMut(&[&Part], &Control, Task<'_>) -> Result<()>,
    ) -> Result<Exported> {
        self.take_except(subjects, Vec::new(), position, control, run)
    }

    fn take_except<Part: Sync>(
        &self,
        subjects: &[Subject<Part>],
        left_out: Vec<LeftOutTable>,
        position: Lsn,
        control: &Control,
        run: impl FnMut(&[&Part], &Control, Task<'_>) -> Result<()>,
    ) -> Result<Exported> {
        attempt::write_all(subjects, left_out, position, (self, control), run)
    }

    fn take_lake(
        &self,
        lake: &Lake,
        options: (&Selection, Option<Point>, &ColumnOptions),
        control: &Control,
    ) -> Result<Exported> {
        super::lake::export(lake, options, self, control)
    }
}

pub struct Exported {
    pub manifest: Manifest,
    /// How many rows have a value that only `_rescued` holds.
    pub rescued_rows: u64,
}

/// The table's columns alone, and `_rescued` if it is asked for. Text always is given it, and shows it in place.
pub fn layout(projection: &Projection, format: Format, rescued: bool, position: Lsn) -> Layout {
    let columns = &projection.columns;
    let rescued = rescued || format.is_text();
    let mut names: Vec<String> = columns.iter().map(|column| column.name.clone()).collect();
    if !matches!(format, Format::Csv | Format::ExcelCsv) {
        names = UniqueNames::besides(rescued.then_some(RESCUED)).claim_all(&names);
    }
    let own = columns.iter().zip(names).map(|(column, name)| projection.field(column).with_name(name));
    let fields: Vec<_> = own.chain(rescued.then(|| Field::new(RESCUED, DataType::Utf8, true))).collect();
    Layout { columns: columns.to_vec(), schema: with_positions(&Schema::new(fields), position, position) }
}

pub(super) fn with_positions(schema: &Schema, base: Lsn, target: Lsn) -> SchemaRef {
    let positions =
        [("base_lsn", base), ("target_lsn", target)].map(|(key, lsn)| (key.to_owned(), lsn.to_string()));
    Arc::new(schema.clone().with_metadata(std::collections::HashMap::from(positions)))
}

/// `columns` ends with `_rescued`, and so does the result.
pub fn projected(projection: &Projection, columns: &[ArrayRef]) -> Result<Vec<ArrayRef>> {
    let Some((rescued, own)) = columns.split_last() else { return Ok(Vec::new()) };
    let mut rescued = Arc::clone(rescued);
    let mut columns = projection.apply(own, &mut rescued, "")?;
    projection.check(&rescued)?;
    columns.push(rescued);
    Ok(columns)
}

/// `columns` ends with `_rescued`, which is dropped if the schema does not have it.
pub fn batch(schema: &SchemaRef, mut columns: Vec<ArrayRef>) -> Result<RecordBatch> {
    columns.truncate(schema.fields().len());
    Ok(RecordBatch::try_new(Arc::clone(schema), columns)?)
}

/// How many rows have a rescued value, given the `_rescued` column.
pub fn rescued_rows(rescued: Option<&ArrayRef>) -> u64 {
    rescued.map_or(0, |column| (column.len() - column.null_count()) as u64)
}
