//! Keeps batches for later: in memory up to a limit, and then in a temporary file that has no name.

use std::fs::File;
use std::io::{self, BufReader, BufWriter, Read, Seek, Write};
use std::os::unix::fs::FileExt;
use std::sync::Arc;

use arrow_array::RecordBatch;
use arrow_ipc::reader::StreamReader;
use arrow_ipc::writer::StreamWriter;

use crate::model::{Context, Error, Result, using_temporary_file};
use crate::output::batch_bytes;

/// A temporary file that is only appended to. It is created on first use.
#[derive(Default)]
pub(super) struct SpillFile(Option<Arc<File>>);

/// The bytes of one append to a [`SpillFile`]. Any thread can read a clone.
#[derive(Clone)]
pub struct Extent {
    file: Arc<File>,
    start: u64,
    end: u64,
}

impl SpillFile {
    pub fn append(&mut self, write: impl FnOnce(&mut dyn Write) -> Result<()>) -> Result<Extent> {
        let append = || {
            let file = match &mut self.0 {
                Some(file) => file,
                empty => empty.insert(Arc::new(tempfile::tempfile()?)),
            };
            let mut writer = BufWriter::with_capacity(256 << 10, &**file);
            let start = writer.stream_position()?;
            write(&mut writer)?;
            let end = writer.stream_position()?;
            Ok::<_, Error>(Extent { file: Arc::clone(file), start, end })
        };
        append().context(using_temporary_file)
    }
}

impl Read for Extent {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let wanted = (self.end - self.start).min(buffer.len() as u64) as usize;
        let read = self.file.read_at(&mut buffer[..wanted], self.start)?;
        self.start += read as u64;
        Ok(read)
    }
}

/// Decides where each batch is kept. The caller keeps the [`SpooledBatch`]es, in whatever order it needs.
pub struct BatchSpool {
    memory_left: usize,
    file: SpillFile,
}

/// A batch that a [`BatchSpool`] has taken.
pub enum SpooledBatch {
    InMemory(RecordBatch),
    Spilled(Extent),
}

impl BatchSpool {
    pub fn new(memory: usize) -> Self {
        Self { memory_left: memory, file: SpillFile::default() }
    }

    pub fn push(&mut self, batch: RecordBatch) -> Result<SpooledBatch> {
        if let Some(left) = self.memory_left.checked_sub(batch_bytes(&batch)) {
            self.memory_left = left;
            return Ok(SpooledBatch::InMemory(batch));
        }
        let write = |file: &mut dyn Write| {
            let mut writer = StreamWriter::try_new(file, batch.schema_ref())?;
            writer.write(&batch)?;
            Ok(writer.finish()?)
        };
        self.file.append(write).map(SpooledBatch::Spilled)
    }
}

impl SpooledBatch {
    pub fn read(&self) -> Result<RecordBatch> {
        let extent = match self {
            Self::InMemory(batch) => return Ok(batch.clone()),
            Self::Spilled(extent) => extent.clone(),
        };
        let read = || {
            let batch = StreamReader::try_new(BufReader::new(extent), None)?.next().transpose()?;
            batch.ok_or_else(|| Error::malformed("it has lost a batch"))
        };
        read().context(using_temporary_file)
    }
}
