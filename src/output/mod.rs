//! Writes batches in the output formats.
//!
//! Encoding:
//! - `sink`: takes one table's rows from many threads, and writes them in order.
//! - `format`: the formats, which `parquet`, `parquet_schema`, `csv` and `jsonl` encode.
//! - `layout`: which of a batch's columns are the table's.
//! - `size`: measures batches, and cuts them.
//!
//! Publishing:
//! - `target`: what OUT means, and how its files appear whole.
//! - `stage` and `bucket`: where files wait until then, locally and in object storage.
//! - `manifest`: `_manifest.json`, which ends a folder.
//! - `replace`: which older files a run removes.
//! - `holds_rows`: whether a file that would be replaced is empty.
//! - `written`: the columns of a series' files so far.

mod bucket;
mod csv;
mod format;
mod holds_rows;
mod jsonl;
mod layout;
mod manifest;
mod parquet;
mod parquet_schema;
mod replace;
mod sink;
mod size;
mod stage;
mod target;
mod written;

pub use csv::Csv;
pub use format::Format;
pub use jsonl::Jsonl;
pub use layout::Layout;
pub use manifest::{
    LeftOutTable, Manifest, NAME as MANIFEST, OutputGap, OutputSeries, OutputSlot, OutputTable,
};
pub use sink::{BATCH_ROWS, Destination, Part, PartBuffer, Sink, Style};
pub use size::{batch_bytes, runs, value_bytes};
pub use target::{FileWriter, Files, Staging, Target, file_stem};
pub use written::{WrittenSchemas, WrittenTable};
