//! Writes data files into a table's folder.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use arrow_array::RecordBatch;
use arrow_schema::SchemaRef;
use parquet::file::metadata::ParquetMetaData;
use roaring::RoaringBitmap;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::Run;
use crate::lake::FileKind;
use crate::lake::partition::Partition;
use crate::lake::schema_version::{SchemaVersion, change_batch};
use crate::lake::stats::{ColumnStats, file_stats};
use crate::model::{Lsn, Op, Result, Stamp, Stop};
use crate::output::{Destination, Layout, Part, PartBuffer, Sink, Style};
use crate::store::{ObjectWriter, Stored};
use crate::types::Rows;

/// A durable data file that no table has taken in yet.
#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
pub struct NewFile {
    pub(in crate::lake) object: Stored,
    pub(super) rows: u32,
    pub(super) rescued: u32,
    pub(super) stats: Vec<ColumnStats>,
    pub(super) partition: Option<Partition>,
    /// The field ids of its columns.
    pub(super) ids: Vec<u32>,
    /// For a chunk that has become part of a snapshot: the rows that had changed by then.
    #[serde(skip)]
    pub(super) superseded: Option<RoaringBitmap>,
}

impl NewFile {
    /// Moves a snapshot file that an executor has written into the table's folder, under a name of the run's.
    pub fn adopt(&mut self, run: &Run, table_folder: &str) -> Result<()> {
        let key = run.key(&format!("{table_folder}/base"))?;
        run.store.bring(&self.object.path, &key)?;
        self.object.path = key;
        run.store.open_stored(&self.object, false).map(drop)
    }

    pub fn rows(&self) -> u64 {
        self.rows.into()
    }

    /// Removes the file, unless a commit has named it.
    pub fn discard(self, run: &Run) -> Result<()> {
        run.discard(&self.object.path)
    }
}

/// The folder that a sink writes to, and the files that it has finished.
pub(super) struct Folder {
    run: Arc<Run>,
    folder: String,
    schema_version: SchemaVersion,
    /// The partition of the file that is being written.
    partition: Option<Partition>,
    /// The keys of all its files, finished or not.
    begun: Vec<String>,
    files: Vec<NewFile>,
    /// At the last cut, if its files are still here: how many parts were whole, and how many of the files they made.
    cut: Option<(usize, usize)>,
}

impl Destination for Folder {
    type Writer = ObjectWriter;

    fn create(&mut self) -> Result<ObjectWriter> {
        let key = self.run.key(&self.folder)?;
        self.begun.push(key.clone());
        self.run.store.create(&key)
    }

    fn close(&mut self, writer: &mut ObjectWriter, rows: u64, footer: Option<ParquetMetaData>) -> Result<()> {
        let stats =
            footer.as_ref().map(|footer| file_stats(&self.schema_version, footer)).unwrap_or_default();
        let groups = footer.iter().flat_map(|footer| footer.row_groups());
        let plain: u64 =
            groups.filter_map(|group| group.columns().last()?.statistics()?.null_count_opt()).sum();
        self.files.push(NewFile {
            object: writer.finish()?,
            rows: rows as u32,
            rescued: (rows - plain) as u32,
            stats,
            partition: self.partition.clone(),
            ids: self.schema_version.ids.clone(),
            superseded: None,
        });
        Ok(())
    }

    fn wants_empty_file(&self) -> bool {
        false
    }

    fn note_cut(&mut self, parts: usize) {
        self.cut = Some((parts, self.files.len()));
    }
}

/// Where and how the files of one leaf are written.
pub(super) struct FileSpec<'a> {
    pub run: &'a Arc<Run>,
    pub table_folder: &'a str,
    pub schema_version: &'a SchemaVersion,
    pub kind: FileKind,
    /// Without a limit there is one file, so a row's address is known beforehand.
    pub max_bytes: Option<u64>,
}

impl FileSpec<'_> {
    fn sink(&self, parts: usize, stop: &Stop) -> Sink<Folder> {
        let layout = Layout {
            columns: self.schema_version.columns.clone(),
            schema: self.schema_version.numbered_schema(),
        };
        let folder = format!(
            "{}/{}",
            self.table_folder,
            if self.kind == FileKind::Changes { "changes" } else { "base" }
        );
        let folder = Folder {
            run: Arc::clone(self.run),
            folder,
            schema_version: self.schema_version.clone(),
            partition: None,
            begun: Vec::new(),
            files: Vec::new(),
            cut: None,
        };
        Sink::new(layout, Style { max_file_bytes: self.max_bytes, ..Style::LAKE }, folder, parts, stop)
    }

    /// Writes the batches that `rows` hands over. After a failure no file is left.
    pub fn write(
        &self,
        rows: impl FnOnce(&mut dyn FnMut(&RecordBatch) -> Result<()>) -> Result<()>,
    ) -> Result<Vec<NewFile>> {
        self.write_partitions(|write| rows(&mut |batch| write(None, batch)))
    }

    /// As `write`, but a new file begins whenever the partition changes.
    pub fn write_partitions(
        &self,
        rows: impl FnOnce(&mut dyn FnMut(Option<Partition>, &RecordBatch) -> Result<()>) -> Result<()>,
    ) -> Result<Vec<NewFile>> {
        let sink = self.sink(1, &Stop::default());
        let mut part = sink.part(0);
        let mut current = None;
        let written = rows(&mut |partition, batch| {
            if partition != current {
                part.end_file()?;
                sink.with_destination(|folder| folder.partition.clone_from(&partition));
                current = partition;
            }
            part.write(batch)
        });
        let written = written.and_then(move |()| part.finish());
        let Folder { files, begun, .. } = sink.into_destination();
        if written.is_err() {
            // These files may be what has filled the disk. A sweep removes any that stay.
            let _ = begun.iter().try_for_each(|key| self.run.discard(key));
        }
        written.map(|_| files)
    }
}

/// The snapshot of one leaf, written in parts by any number of threads.
pub struct SnapshotFiles {
    sink: Sink<Folder>,
    schema: SchemaRef,
    position: Lsn,
    rescued: AtomicU64,
}

/// The files of a snapshot's next whole parts.
pub struct WrittenParts {
    /// How many parts are in these files and those before them.
    pub parts: usize,
    pub files: Vec<NewFile>,
    /// How many values have been rescued since the files before.
    pub rescued: u64,
}

/// One thread's part of a snapshot.
pub struct SnapshotPart<'a> {
    snapshot: &'a SnapshotFiles,
    part: Part<'a, Folder>,
}

impl SnapshotFiles {
    /// `schema_version` must start at the snapshot's position.
    pub fn new(
        run: &Arc<Run>,
        table_folder: &str,
        schema_version: &SchemaVersion,
        parts: usize,
        max_bytes: u64,
        stop: &Stop,
    ) -> Self {
        let spec =
            FileSpec { run, table_folder, schema_version, kind: FileKind::Base, max_bytes: Some(max_bytes) };
        Self {
            sink: spec.sink(parts, stop),
            schema: schema_version.schema(),
            position: schema_version.since,
            rescued: 0.into(),
        }
    }

    pub fn part(&self, index: usize) -> SnapshotPart<'_> {
        SnapshotPart { snapshot: self, part: self.sink.part(index) }
    }

    /// Goes on with a part that has been [suspended](SnapshotPart::suspend).
    pub fn resume_part(&self, index: usize, buffer: PartBuffer) -> SnapshotPart<'_> {
        SnapshotPart { snapshot: self, part: self.sink.resume_part(index, buffer) }
    }

    /// Has the open file closed as soon as it holds only whole parts.
    pub fn cut(&self) -> Result<()> {
        self.sink.cut()
    }

    /// Takes the files up to the last cut, if there has been one since. The last part ends with a cut.
    pub fn take_written(&self) -> Option<WrittenParts> {
        self.sink.with_destination(|folder| {
            let (parts, count) = folder.cut.take()?;
            folder.begun.drain(..count);
            let files = folder.files.drain(..count).collect();
            Some(WrittenParts { parts, files, rescued: self.rescued.swap(0, Relaxed) })
        })
    }

    /// Removes the files that have not been taken.
    pub fn discard(self) {
        let Folder { run, begun, .. } = self.sink.into_destination();
        // A sweep removes any that stay.
        let _ = begun.iter().try_for_each(|key| run.discard(key));
    }
}

impl SnapshotPart<'_> {
    pub fn write(&mut self, rows: Rows) -> Result<()> {
        self.snapshot.rescued.fetch_add(rows.rescued_values, Relaxed);
        let stamp = Stamp { lsn: self.snapshot.position, seq: 0, commit: None };
        self.part.write(&change_batch(&self.snapshot.schema, rows.columns, Arc::new(rows.rescued), |_| {
            (Op::Read, stamp)
        })?)
    }

    pub fn suspend(self) -> PartBuffer {
        self.part.suspend()
    }

    /// Ends the part, and says whether it is the last to finish.
    pub fn end(self) -> Result<bool> {
        self.part.finish()
    }

    /// Returns the leaf's files and the number of rescued values, if this part is the last to finish.
    pub fn finish(self) -> Result<Option<(Vec<NewFile>, u64)>> {
        let snapshot = self.snapshot;
        let written = self.end()?.then(|| snapshot.take_written()).flatten();
        Ok(written.map(|written| (written.files, written.rescued)))
    }
}
