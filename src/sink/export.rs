//! Writes the rows of a scan into files or a pipe, and the manifest after them.

use std::sync::OnceLock;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};

use arrow_array::{ArrayRef, RecordBatch};

use crate::model::{Context, Control, Description, Error, ErrorKind, Result, Stop, TableName};
use crate::output::{Files, Layout, Manifest, OutputTable, Part, Sink, Target};
use crate::sink::Exported;
use crate::source::scan::{
    Driven, Restarts, RowSink, Scan, ScanPlan, SchemaRules, TableHead, TableWriter, with_positions,
};
use crate::source::{ScanOptions, Source, rescued_rows};
use crate::types::rescued;

/// Exports the selected tables. Nothing appears in a folder or a file before all of them are whole.
pub fn export(
    source: &Source,
    options: &ScanOptions,
    target: &Target,
    control: &Control,
) -> Result<Exported> {
    Restarts::run(&control.stop, |restarts| {
        let scan = source.scan(options, &|tables| target.check_room(tables), control)?;
        write_scan(scan, restarts, target, control)
    })
}

fn write_scan(mut scan: Scan, restarts: &Restarts, target: &Target, control: &Control) -> Result<Exported> {
    let position = scan.plan.position;
    let mut shortfall = std::mem::take(&mut scan.plan.shortfall);
    let mut staging = target.stage()?;
    let files = scan.plan.tables.iter().map(|table| staging.files(&table.name)).collect();
    let Driven { writers: tables, left_out } =
        scan.drive(&ExportSink { target, files }, restarts, control)?;
    shortfall.left_out.extend(left_out);

    let rescued_rows = tables.iter().map(|table| table.rescued_rows.load(Relaxed)).sum();
    let lost_value = tables.iter().find_map(TableFiles::lost_value);
    let tables = tables.into_iter().map(TableFiles::into_manifest_entry).collect();
    let mut manifest = Manifest::new(Some(position), position, tables);
    shortfall.record_in(&mut manifest);
    staging.publish(&manifest)?;
    lost_value.map_or(Ok(Exported { manifest, rescued_rows }), Err)
}

struct ExportSink<'a> {
    target: &'a Target,
    /// For each table of the plan.
    files: Vec<Files>,
}

/// The files of one table, while they are written.
struct TableFiles<'a> {
    target: &'a Target,
    name: TableName,
    description: Description,
    /// The places of the description's key columns.
    key: Vec<usize>,
    /// A key value has been rescued and left a NULL, so the key does not name one row of this output.
    has_null_key: AtomicBool,
    sink: Sink<Files>,
    has_rescued_column: bool,
    rescued_rows: AtomicU64,
    /// The first column with a value that had to be rescued, in a pipe that has begun without `_rescued`.
    lossy_column: OnceLock<String>,
}

impl<'a> RowSink for ExportSink<'a> {
    type Writer = TableFiles<'a>;

    fn schema_rules(&self) -> SchemaRules<'_> {
        let style = self.target.style;
        SchemaRules {
            format: style.format,
            // A text format is always given `_rescued`, and shows each such value in its own column.
            rescued: style.format.is_text().then_some(true),
            choice: None,
            can_start_over: !style.pipe,
        }
    }

    fn activity(&self, _: &ScanPlan) -> String {
        "exporting".into()
    }

    fn open_table(&self, head: TableHead<'_>, stop: &Stop) -> Result<TableFiles<'a>> {
        let TableHead { index, table, layout, choice, position } = head;
        let description = layout.describe(&table.description);
        let key = description.key.iter().filter_map(|name| layout.schema.index_of(name).ok()).collect();
        let layout = Layout { schema: with_positions(&layout.schema, position, position), ..layout };
        let files = self.files[index].clone();
        Ok(TableFiles {
            target: self.target,
            name: table.name.clone(),
            description,
            key,
            has_null_key: AtomicBool::new(false),
            sink: Sink::new(layout, self.target.style, files, table.splits.len().max(1), stop),
            has_rescued_column: choice.rescued,
            rescued_rows: AtomicU64::new(0),
            lossy_column: OnceLock::new(),
        })
    }
}

impl TableWriter for TableFiles<'_> {
    type Part<'p>
        = Part<'p, Files>
    where
        Self: 'p;

    fn begin_part(&self, index: usize) -> Part<'_, Files> {
        self.sink.part(index)
    }

    fn write(&self, part: &mut Part<'_, Files>, batch: RecordBatch, texts: ArrayRef) -> Result<()> {
        if !self.has_rescued_column
            && let Some((column, _)) = rescued::first(&texts)?
        {
            self.lossy_column.get_or_init(|| column);
        }
        if self.key.iter().any(|&place| batch.column(place).null_count() > 0) {
            self.has_null_key.store(true, Relaxed);
        }
        self.rescued_rows.fetch_add(rescued_rows(Some(&texts)), Relaxed);
        let batch = batch.with_schema(self.sink.schema().clone())?;
        part.write(&batch).context(|| format!("cannot write {}", self.target))
    }

    fn finish_part(&self, part: Part<'_, Files>) -> Result<()> {
        part.finish().map(drop).context(|| format!("cannot write {}", self.target))
    }
}

impl TableFiles<'_> {
    fn lost_value(&self) -> Option<Error> {
        let column = self.lossy_column.get()?;
        let message = format!(
            "the column {column} of {} has a value that its Arrow type cannot hold, and the stream had begun without _rescued",
            self.name
        );
        let cast = rescued::cast_to_text(&self.name, column);
        let error = Error::new(ErrorKind::Incomplete, message)
            .hint("The stream has every row, with NULL or the nearest value in the place of such a value.")
            .hint(format!("For its exact text, pass {cast}, or write to a file."));
        Some(error)
    }

    fn into_manifest_entry(mut self) -> OutputTable {
        if self.has_null_key.into_inner() {
            self.description.key.clear();
        }
        OutputTable::new(self.name.to_string(), self.sink.into_destination().written)
            .described(self.description)
    }
}
