//! Writes deltas as output that is published at once. A table gets another file whenever its columns change.

use std::collections::BTreeMap;
use std::sync::Arc;

use arrow_array::{Array, RecordBatch};

use super::Supply;
use crate::model::change::RESCUED;
use crate::model::{Context, Error, Lsn, Result, Stop, TableName};
use crate::output::{Files, Format, Manifest, OutputTable, Part, Sink, Staging, Target, batch_bytes};
use crate::source::Exported;
use crate::source::changes::{ChangeBatch, ChangeSchema, DecimalSpool};
use crate::source::slot::WrittenSchemas;
use crate::types::{ColumnOptions, Projection};

/// Past this, the table that holds most gets a row group.
const HELD_BYTES: usize = 32 << 20;

pub struct Bundle<'a> {
    target: &'a Target,
    staging: Staging,
    base: Lsn,
    /// Where the last whole window ends.
    pub position: Lsn,
    is_inside_window: bool,
    tables: BTreeMap<TableName, Table>,
    pub bytes: usize,
    held_bytes: usize,
    rescued_rows: u64,
    /// What the slot's files have been like, with those that this has finished.
    written: WrittenSchemas,
    column_options: ColumnOptions,
    stop: Stop,
}

struct Table {
    shaped: Arc<ChangeSchema>,
    /// One of its files differs from the file before it, which may be an earlier run's.
    schema_changed: bool,
    sink: Sink<Files>,
    /// Takes the batches in the sink's place, if they have numerics that are to become decimals.
    spool: Option<DecimalSpool>,
    held: Vec<RecordBatch>,
    held_bytes: usize,
    /// What it has written with earlier columns.
    earlier: Vec<Files>,
}

struct TableFiles {
    files: Vec<Files>,
    schema_changed: bool,
}

pub struct Finished {
    pub staging: Staging,
    pub exported: Exported,
    /// For the slot to remember, once the files are published.
    pub written: WrittenSchemas,
}

impl<'a> Bundle<'a> {
    /// In a folder, its files are named by `base`, and join those that are there.
    pub fn new(target: &'a Target, base: Lsn, supply: &Supply<'_>, stop: &Stop) -> Result<Self> {
        Ok(Self {
            target,
            staging: if target.is_folder() { target.stage_addition() } else { target.stage() }?,
            base,
            position: base,
            is_inside_window: false,
            tables: BTreeMap::new(),
            bytes: 0,
            held_bytes: 0,
            rescued_rows: 0,
            written: supply.receipts.written(),
            column_options: supply.column_options.clone(),
            stop: stop.clone(),
        })
    }

    pub fn is_inside_window(&self) -> bool {
        self.is_inside_window
    }

    /// Why one file or one pipe cannot take the piece after those that it has.
    pub fn misfit(&self, piece: &ChangeBatch) -> Option<Error> {
        let (name, table) = self
            .tables
            .first_key_value()
            .filter(|_| !self.target.is_folder() && piece.batch.num_rows() > 0)?;
        let is_flexible = self.target.style.pipe && self.target.style.format == Format::Jsonl;
        let why = match () {
            () if *name != piece.table.name => {
                format!("{} has changes too, and {} holds one table", piece.table.name, self.target)
            }
            () if is_flexible || *table.sink.schema() == piece.table.layout.schema => return None,
            () => format!("the columns of {name} have changed, and {} has one set of them", self.target),
        };
        let way_out = if self.is_inside_window { ", once with a folder as OUT" } else { "" };
        Some(
            Error::refused(why)
                .hint(format!("Nothing is lost. Go on with --from {}{way_out}.", self.position)),
        )
    }

    /// After an error it stays inside a window, and must not be published: a file that fails loses what it had.
    pub fn push(&mut self, piece: ChangeBatch) -> Result<()> {
        self.is_inside_window = true;
        if piece.batch.num_rows() > 0 {
            let bytes = batch_bytes(&piece.batch);
            let texts = piece.batch.column_by_name(RESCUED);
            self.rescued_rows += texts.map_or(0, |texts| (texts.len() - texts.null_count()) as u64);
            let table = self.table(&piece.table)?;
            if let Some(spool) = &mut table.spool {
                spool.push(&piece.batch)?;
            } else {
                table.held.push(piece.batch);
                table.held_bytes += bytes;
                self.held_bytes += bytes;
            }
            self.bytes += bytes;
        }
        let fullest = self.tables.values_mut().max_by_key(|table| table.held_bytes);
        if let Some(table) = fullest.filter(|_| self.held_bytes > HELD_BYTES || self.target.style.pipe) {
            self.held_bytes = self.held_bytes.saturating_sub(table.held_bytes);
            let sent = table
                .write()
                .and_then(|mut part| if self.target.style.pipe { part.send() } else { part.flush() });
            sent.context(|| format!("cannot write {}", self.target))?;
        }
        self.is_inside_window = piece.continues;
        self.position = if piece.continues { self.position } else { piece.target };
        Ok(())
    }

    fn table(&mut self, shaped: &Arc<ChangeSchema>) -> Result<&mut Table> {
        let ChangeSchema { name, layout } = &**shaped;
        let earlier = match self.tables.remove(name) {
            Some(table) if *table.sink.schema() == layout.schema => {
                return Ok(self.tables.entry(name.clone()).or_insert(table));
            }
            Some(table) => {
                table.finish(self.target, &mut self.written, &mut self.rescued_rows, &self.stop)?.files
            }
            None => Vec::new(),
        };
        let mut mark = if self.target.is_folder() { format!(".{:016X}", self.base.0) } else { String::new() };
        mark.extend((!earlier.is_empty()).then(|| format!(".v{}", earlier.len() + 1)));
        let sink = Sink::new(
            layout.clone(),
            self.target.style,
            self.staging.marked_files(name, &mark),
            1,
            &self.stop,
        );
        let projection = Projection::whole(&self.column_options, name, &layout.columns);
        let spool = DecimalSpool::new(name, layout, &projection, self.target.style)?;
        Ok(self.tables.entry(name.clone()).or_insert(Table {
            shaped: Arc::clone(shaped),
            schema_changed: !earlier.is_empty(),
            sink,
            spool,
            held: Vec::new(),
            held_bytes: 0,
            earlier,
        }))
    }

    /// Ends its files, which are then ready to be published. If it has none, the first of `selected` gets one.
    pub fn finish(mut self, selected: &[Arc<ChangeSchema>]) -> Result<Finished> {
        if let Some(shaped) = selected.first().filter(|_| self.tables.is_empty()) {
            self.table(shaped)?;
        }
        let written = |(name, table): (TableName, Table)| {
            let TableFiles { files, schema_changed } =
                table.finish(self.target, &mut self.written, &mut self.rescued_rows, &self.stop)?;
            let files = files.into_iter().flat_map(|files| files.written).collect();
            Ok(OutputTable { schema_changed, ..OutputTable::new(name.to_string(), files) })
        };
        let manifest = Manifest::new(
            Some(self.base),
            self.position,
            self.tables.into_iter().map(written).collect::<Result<_>>()?,
        );
        let exported = Exported { manifest, rescued_rows: self.rescued_rows };
        Ok(Finished { staging: self.staging, exported, written: self.written })
    }
}

impl Table {
    fn write(&mut self) -> Result<Part<'_, Files>> {
        let mut part = self.sink.part(0);
        self.held_bytes = 0;
        self.held.drain(..).try_for_each(|batch| part.write(&batch)).map(|()| part)
    }

    fn finish(
        mut self,
        target: &Target,
        written: &mut WrittenSchemas,
        rescued_rows: &mut u64,
        stop: &Stop,
    ) -> Result<TableFiles> {
        // A pipe may get the same changes again, so it leaves no trace.
        if !target.style.pipe {
            self.schema_changed |= written.note_columns(&self.shaped);
            let widths = &mut written.table(&self.shaped).widths;
            self.schema_changed |= self.spool.as_mut().is_some_and(|spool| spool.follow(widths));
        }
        let files = match self.spool.take() {
            Some(spool) => spool.write(self.sink.into_destination(), rescued_rows, stop),
            None => self.write().and_then(Part::finish).map(|_| self.sink.into_destination()),
        };
        self.earlier.push(files.context(|| format!("cannot write {target}"))?);
        Ok(TableFiles { files: self.earlier, schema_changed: self.schema_changed })
    }
}
