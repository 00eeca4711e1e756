//! The output formats, and an open file of each.

use std::io::Write;
use std::sync::Arc;

use arrow_array::RecordBatch;
use arrow_ipc::writer::{FileWriter, StreamWriter};
use arrow_schema::SchemaRef;
use parquet::file::metadata::ParquetMetaData;

use super::parquet::{EncodedGroup, ParquetFile};
use super::size::batch_bytes;
use super::{Csv, Jsonl, Layout};
use crate::model::{Error, Result};

/// What `--format` names.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Format {
    Parquet,
    Arrow,
    Csv,
    ExcelCsv,
    Jsonl,
}

impl Format {
    pub fn extension(self) -> &'static str {
        match self {
            Self::Parquet => "parquet",
            Self::Arrow => "arrow",
            Self::Csv | Self::ExcelCsv => "csv",
            Self::Jsonl => "jsonl",
        }
    }

    pub fn from_extension(extension: &str) -> Option<Self> {
        match extension.to_ascii_lowercase().as_str() {
            "parquet" => Some(Self::Parquet),
            "arrow" | "feather" => Some(Self::Arrow),
            "csv" => Some(Self::Csv),
            "jsonl" | "ndjson" => Some(Self::Jsonl),
            _ => None,
        }
    }

    /// CSV prints a `numeric` as the source does, and the others make a decimal of it.
    pub fn has_decimals(self) -> bool {
        !matches!(self, Self::Csv | Self::ExcelCsv)
    }

    /// Text has no fixed schema, so it can show a rescued value wherever it turns up.
    pub fn is_text(self) -> bool {
        !matches!(self, Self::Parquet | Self::Arrow)
    }
}

/// A format, ready for batches of one layout.
pub(super) enum Encoder {
    Parquet,
    Arrow { stream: bool },
    Csv(Csv),
    Jsonl(Jsonl),
}

/// Encoded rows that go into one file together.
pub(super) enum Piece {
    Group(EncodedGroup),
    Batch(RecordBatch),
    Text(Vec<u8>),
}

impl Piece {
    /// An upper estimate of what it adds to a file.
    pub fn bytes(&self) -> usize {
        match self {
            Self::Group(group) => group.bytes + group.footer_bytes(),
            Self::Batch(batch) => batch_bytes(batch) + batch.num_columns() * (512 + batch.num_rows() / 8),
            Self::Text(text) => text.len(),
        }
    }
}

impl Encoder {
    pub fn new(format: Format, layout: Layout, pipe: bool) -> Self {
        match format {
            Format::Parquet => Self::Parquet,
            Format::Arrow => Self::Arrow { stream: pipe },
            Format::Csv | Format::ExcelCsv => Self::Csv(Csv::new(layout, format == Format::ExcelCsv)),
            Format::Jsonl => Self::Jsonl(Jsonl::new(layout)),
        }
    }

    /// For the formats in which a batch needs no others to be encoded.
    pub fn piece(&self, batch: RecordBatch) -> Result<Piece> {
        let mut text = Vec::new();
        match self {
            Self::Csv(csv) => csv.render(&batch, &mut text)?,
            Self::Jsonl(jsonl) => jsonl.render(&batch, &mut text)?,
            Self::Parquet | Self::Arrow { .. } => return Ok(Piece::Batch(batch)),
        }
        Ok(Piece::Text(text))
    }

    pub fn open<W: Write + Send>(&self, mut writer: W, schema: &SchemaRef) -> Result<OpenFile<W>> {
        Ok(match self {
            Self::Parquet => OpenFile::Parquet(Box::new(ParquetFile::new(writer, schema)?)),
            Self::Arrow { stream: true } => {
                OpenFile::Stream(Box::new(StreamWriter::try_new(writer, schema)?))
            }
            Self::Arrow { stream: false } => OpenFile::Arrow(Box::new(FileWriter::try_new(writer, schema)?)),
            Self::Csv(csv) => {
                writer.write_all(&csv.header())?;
                OpenFile::Text(writer)
            }
            Self::Jsonl(_) => OpenFile::Text(writer),
        })
    }

    /// An upper estimate of the size of a file with no rows.
    pub fn empty_bytes(&self, schema: &SchemaRef) -> usize {
        match self {
            Self::Csv(csv) => csv.header().len(),
            Self::Jsonl(_) => 0,
            _ => {
                1024 + Arc::as_ref(schema)
                    .flattened_fields()
                    .iter()
                    .map(|field| 400 + 3 * field.name().len())
                    .sum::<usize>()
            }
        }
    }
}

pub(super) enum OpenFile<W: Write + Send> {
    Parquet(Box<ParquetFile<W>>),
    Arrow(Box<FileWriter<W>>),
    Stream(Box<StreamWriter<W>>),
    Text(W),
}

impl<W: Write + Send> OpenFile<W> {
    pub fn append(&mut self, piece: Piece) -> Result<()> {
        match (self, piece) {
            (Self::Parquet(file), Piece::Group(group)) => file.append(group),
            (Self::Arrow(file), Piece::Batch(batch)) => Ok(file.write(&batch)?),
            (Self::Stream(stream), Piece::Batch(batch)) => Ok(stream.write(&batch)?),
            (Self::Text(writer), Piece::Text(text)) => Ok(writer.write_all(&text)?),
            _ => Err(Error::malformed("rows were encoded for another format than their file's")),
        }
    }

    pub fn flush(&mut self) -> Result<()> {
        match self {
            Self::Stream(stream) => Ok(stream.flush()?),
            Self::Text(writer) => Ok(writer.flush()?),
            Self::Parquet(_) | Self::Arrow(_) => Ok(()),
        }
    }

    /// Ends the file. Parquet also gives its footer.
    pub fn finish(&mut self) -> Result<(&mut W, Option<ParquetMetaData>)> {
        Ok(match self {
            Self::Parquet(file) => {
                let footer = file.finish()?;
                (file.writer(), Some(footer))
            }
            Self::Arrow(file) => {
                file.finish()?;
                (file.get_mut(), None)
            }
            Self::Stream(stream) => {
                stream.finish()?;
                (stream.get_mut(), None)
            }
            Self::Text(writer) => (writer, None),
        })
    }
}
