//! Takes one table's rows from many threads, and writes them in order into files of a bounded size.

use std::collections::BTreeMap;
use std::io::Write;
use std::sync::Arc;
use std::time::Duration;

use arrow_array::RecordBatch;
use arrow_schema::SchemaRef;
use arrow_select::concat::concat_batches;
use parking_lot::{Condvar, Mutex};
use parquet::file::metadata::ParquetMetaData;

use super::format::{Encoder, OpenFile, Piece};
use super::parquet::RowGroup;
use super::size::head;
use super::{Format, Layout};
use crate::model::{Result, Stop};

/// No row group holds more than this of Arrow data, so whoever reads one knows what it may cost.
pub const GROUP_BYTES: usize = 64 << 20;
const GROUP_ROWS: usize = 1 << 20;
/// Rows are encoded in slices of this many, which stay in the processor's cache.
pub const BATCH_ROWS: usize = 8192;
/// What parts that are ahead of their turn may hold before they wait.
const PARKED_BYTES: usize = 24 << 20;

/// Where a sink's files come from, and who is told that one is complete.
pub trait Destination: Send {
    type Writer: Write + Send;

    fn create(&mut self) -> Result<Self::Writer>;
    fn close(&mut self, writer: &mut Self::Writer, rows: u64, footer: Option<ParquetMetaData>) -> Result<()>;

    /// Whether no rows at all make one file, or none.
    fn wants_empty_file(&self) -> bool {
        true
    }

    /// The files that have been closed hold exactly the first `parts` parts.
    fn note_cut(&mut self, _parts: usize) {}
}

/// How rows are encoded, and cut into row groups and files.
#[derive(Clone, Copy, Debug)]
pub struct Style {
    pub format: Format,
    /// The most rows in a row group or an Arrow batch.
    pub batch_rows: Option<usize>,
    pub max_file_bytes: Option<u64>,
    pub pipe: bool,
    /// Parquet counts the NULLs of every text column, for a lake's statistics.
    pub counts_nulls: bool,
}

impl Style {
    pub const LAKE: Self = Self {
        format: Format::Parquet,
        batch_rows: None,
        max_file_bytes: None,
        pipe: false,
        counts_nulls: true,
    };
}

/// The writer of one table's files.
pub struct Sink<D: Destination> {
    schema: SchemaRef,
    encoder: Encoder,
    style: Style,
    parts: usize,
    stop: Stop,
    files: Mutex<Files<D>>,
    turned: Condvar,
}

struct Files<D: Destination> {
    destination: D,
    open: Option<OpenFile<D::Writer>>,
    rows: u64,
    bytes: u64,
    /// The part whose pieces are written now.
    turn: usize,
    /// Some of that part's pieces have been written.
    is_within_part: bool,
    wants_cut: bool,
    parked: BTreeMap<usize, Parked>,
    parked_bytes: usize,
}

#[derive(Default)]
struct Parked {
    pieces: Vec<(Piece, usize)>,
    finished: bool,
}

impl<D: Destination> Sink<D> {
    /// The last file is closed when all `parts` have finished. They must be started in order.
    pub fn new(layout: Layout, style: Style, destination: D, parts: usize, stop: &Stop) -> Self {
        let files = Files {
            destination,
            open: None,
            rows: 0,
            bytes: 0,
            turn: 0,
            is_within_part: false,
            wants_cut: false,
            parked: BTreeMap::new(),
            parked_bytes: 0,
        };
        Self {
            schema: Arc::clone(&layout.schema),
            encoder: Encoder::new(style.format, layout, style.pipe),
            style,
            parts,
            stop: stop.clone(),
            files: Mutex::new(files),
            turned: Condvar::new(),
        }
    }

    pub fn schema(&self) -> &SchemaRef {
        &self.schema
    }

    pub fn part(&self, index: usize) -> Part<'_, D> {
        self.resume_part(index, PartBuffer::default())
    }

    /// Goes on with a part that has been [suspended](Part::suspend).
    pub fn resume_part(&self, index: usize, buffer: PartBuffer) -> Part<'_, D> {
        Part { sink: self, index, buffer }
    }

    pub fn with_destination<T>(&self, look: impl FnOnce(&mut D) -> T) -> T {
        look(&mut self.files.lock().destination)
    }

    pub fn into_destination(self) -> D {
        self.files.into_inner().destination
    }

    /// Has the open file closed as soon as it holds only whole parts.
    pub fn cut(&self) -> Result<()> {
        let files = &mut *self.files.lock();
        files.wants_cut = true;
        self.cut_between_parts(files)
    }

    fn cut_between_parts(&self, files: &mut Files<D>) -> Result<()> {
        if files.wants_cut && !files.is_within_part {
            if files.open.is_some() {
                self.close(files)?;
            }
            files.is_within_part = false;
            files.wants_cut = false;
            files.destination.note_cut(files.turn);
        }
        Ok(())
    }

    fn submit(&self, part: usize, piece: Piece, rows: usize) -> Result<()> {
        let mut files = self.files.lock();
        while files.turn != part && files.parked_bytes > PARKED_BYTES {
            self.stop.check()?;
            self.turned.wait_for(&mut files, Duration::from_millis(50));
        }
        if files.turn == part {
            return self.append(&mut files, piece, rows);
        }
        files.parked_bytes += piece.bytes();
        files.parked.entry(part).or_default().pieces.push((piece, rows));
        Ok(())
    }

    fn finish_part(&self, part: usize) -> Result<bool> {
        let files = &mut *self.files.lock();
        files.parked.entry(part).or_default().finished = true;
        while let Some(parked) = files.parked.remove(&files.turn) {
            for (piece, rows) in parked.pieces {
                files.parked_bytes -= piece.bytes();
                self.append(files, piece, rows)?;
            }
            if !parked.finished {
                break;
            }
            if files.turn + 1 == self.parts && (files.open.is_some() || files.destination.wants_empty_file())
            {
                self.close(files)?;
            }
            files.turn += 1;
            files.is_within_part = false;
            files.wants_cut |= files.turn == self.parts;
            self.cut_between_parts(files)?;
        }
        self.turned.notify_all();
        Ok(files.turn == self.parts)
    }

    fn append(&self, files: &mut Files<D>, piece: Piece, rows: usize) -> Result<()> {
        files.is_within_part = true;
        let bytes = piece.bytes() as u64;
        let full = self.style.max_file_bytes.is_some_and(|most| {
            // A lake addresses rows with 32 bits.
            files.bytes + bytes > most || files.rows + rows as u64 > 1 << 30
        });
        if full && files.open.is_some() {
            self.close(files)?;
        }
        let mut file = self.take_open(files)?;
        file.append(piece)?;
        files.open = Some(file);
        files.rows += rows as u64;
        files.bytes += bytes;
        Ok(())
    }

    fn take_open(&self, files: &mut Files<D>) -> Result<OpenFile<D::Writer>> {
        files.open.take().map(Ok).unwrap_or_else(|| {
            files.rows = 0;
            files.bytes = self.encoder.empty_bytes(&self.schema) as u64;
            self.encoder.open(files.destination.create()?, &self.schema)
        })
    }

    fn close(&self, files: &mut Files<D>) -> Result<()> {
        // If this fails the file is lost, and no later cut may count it.
        files.is_within_part = true;
        let mut file = self.take_open(files)?;
        let (writer, footer) = file.finish()?;
        files.destination.close(writer, files.rows, footer)
    }
}

/// A run of consecutive rows, encoded by one thread.
pub struct Part<'a, D: Destination> {
    sink: &'a Sink<D>,
    index: usize,
    buffer: PartBuffer,
}

/// The rows of a part that its sink does not have yet.
#[derive(Default)]
pub struct PartBuffer {
    group: Option<RowGroup>,
    /// Arrow batches that are being gathered into one of the size asked for.
    batches: Vec<RecordBatch>,
    rows: usize,
    bytes: usize,
}

impl PartBuffer {
    /// About how much memory it holds. An open row group costs its encoders, however few its rows.
    pub fn memory(&self, columns: usize) -> usize {
        if self.group.is_some() { (columns << 16) + self.bytes / 2 } else { self.bytes }
    }
}

impl<D: Destination> Part<'_, D> {
    /// For a caller that owns the sink, and so cannot keep a part beside it.
    pub fn suspend(self) -> PartBuffer {
        self.buffer
    }

    pub fn write(&mut self, batch: &RecordBatch) -> Result<()> {
        let Style { format, batch_rows, max_file_bytes, .. } = self.sink.style;
        let most_rows = batch_rows.unwrap_or(if format == Format::Parquet { GROUP_ROWS } else { BATCH_ROWS });
        // A file is filled in pieces of a quarter at most, so that it ends near its limit and not past it.
        let piece_bytes = max_file_bytes.map_or(usize::MAX, |most| (most / 4) as usize);
        let mut rest = batch.clone();
        while rest.num_rows() > 0 {
            let (slice, bytes) =
                head(&rest, (most_rows - self.buffer.rows).min(BATCH_ROWS), piece_bytes.min(GROUP_BYTES / 8));
            rest = rest.slice(slice.num_rows(), rest.num_rows() - slice.num_rows());
            self.buffer.rows += slice.num_rows();
            self.buffer.bytes += bytes;
            let encoded = if format == Format::Parquet {
                let group = match &mut self.buffer.group {
                    Some(group) => group,
                    empty => {
                        empty.insert(RowGroup::new(&self.sink.schema, &slice, self.sink.style.counts_nulls)?)
                    }
                };
                group.write(&slice, self.sink.parts == 1)?;
                group.bytes()
            } else {
                self.buffer.batches.push(slice);
                self.buffer.bytes
            };
            if self.buffer.rows >= most_rows
                || self.buffer.bytes >= GROUP_BYTES * 7 / 8
                || encoded >= piece_bytes
                || format.is_text()
            {
                self.flush()?;
            }
        }
        Ok(())
    }

    /// Ends the row group or the batch.
    pub fn flush(&mut self) -> Result<()> {
        let piece = match (self.buffer.group.take(), std::mem::take(&mut self.buffer.batches).as_slice()) {
            (Some(group), _) => Piece::Group(group.close()?),
            (None, []) => return Ok(()),
            (None, [batch]) => self.sink.encoder.piece(batch.clone())?,
            (None, batches) => self.sink.encoder.piece(concat_batches(&self.sink.schema, batches)?)?,
        };
        self.buffer.bytes = 0;
        self.sink.submit(self.index, piece, std::mem::take(&mut self.buffer.rows))
    }

    /// For the only part of a sink: what follows goes into a new file.
    pub fn end_file(&mut self) -> Result<()> {
        self.flush()?;
        let files = &mut *self.sink.files.lock();
        if files.open.is_some() { self.sink.close(files) } else { Ok(()) }
    }

    /// For a stream: passes on all that has been written, and at least the header, without ending it.
    pub fn send(mut self) -> Result<()> {
        self.flush()?;
        let files = &mut *self.sink.files.lock();
        let file = self.sink.take_open(files)?;
        files.open.insert(file).flush()
    }

    /// Returns whether this part has completed the sink.
    pub fn finish(mut self) -> Result<bool> {
        self.flush()?;
        self.sink.finish_part(self.index)
    }
}
