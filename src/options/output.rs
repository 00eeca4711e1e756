//! Where `export` and `changes` write, and in what form.

use std::num::NonZeroUsize;
use std::path::PathBuf;

use clap::Args;

use super::choices::Types;
use super::field::fields;
use super::ineffective::Findings;
use super::shared::{Columns, Parallelism, Report};
use super::values::Size;
use crate::model::{Error, Result, Stop};
use crate::output::{Format, Target};
use crate::types::ColumnOptions;

/// What OUT is, and how it is written.
#[derive(Args, Clone, Default)]
pub struct OutputOptions {
    /// A folder, one file (.parquet, .arrow, .csv, .jsonl), either in s3://, gs:// or az://, or - for standard output
    pub out: PathBuf,
    /// [default: by OUT's extension; parquet in a folder; arrow on standard output]
    #[arg(long)]
    pub format: Option<Format>,
    #[command(flatten)]
    pub columns: Columns,
    /// How uuid, time and JSON columns are typed in Parquet and Arrow [default: portable]
    #[arg(long)]
    pub types: Option<Types>,
    /// Fail on a value that its column cannot hold, instead of keeping it in _rescued
    #[arg(long)]
    pub strict: bool,
    /// The most rows in a Parquet row group or an Arrow batch
    #[arg(long, value_name = "N")]
    pub batch_rows: Option<NonZeroUsize>,
    /// In a folder, split each table into numbered files of this size at most, such as 100MB
    #[arg(long, value_name = "SIZE")]
    pub max_file_size: Option<Size>,
    #[command(flatten)]
    pub parallelism: Parallelism,
    #[command(flatten)]
    pub report: Report,
}

fields!(OutputOptions {
    options: [format, types, strict, batch_rows, max_file_size],
    groups: [columns, parallelism, report],
    other: [out],
});

impl OutputOptions {
    pub fn column_options(&self) -> ColumnOptions {
        ColumnOptions {
            rules: self.columns.rules(),
            only: None,
            native: self.types == Some(Types::Arrow) && !self.writes_text(),
            strict: self.strict,
        }
    }

    pub fn target(&self, stop: &Stop) -> Result<Target> {
        let target = Target::new(
            &self.out,
            self.format,
            self.batch_rows.map(NonZeroUsize::get),
            self.max_file_size.map(|Size(bytes)| bytes),
            stop,
        )?;
        if target.is_terminal() && !target.style.format.is_text() {
            return Err(Error::usage("standard output is a terminal, and this format is binary")
                .hint("Add --format csv, or pipe it somewhere."));
        }
        if self.report.json && self.out.as_os_str() == "-" {
            return Err(Error::usage("--json prints a report where the rows would go")
                .hint("For rows as JSON, use --format jsonl."));
        }
        Ok(target)
    }

    pub(super) fn find_ineffective(&self, found: &mut Findings<'_>) {
        found.check(&["batch-rows"], "Parquet and Arrow", || self.writes_text());
        found.check(&["types"], "Parquet and Arrow", || {
            self.writes_text() && self.types == Some(Types::Arrow)
        });
    }

    /// `None` if OUT cannot be used, which the command then reports.
    pub(super) fn usable_target(&self) -> Option<Target> {
        Target::new(&self.out, self.format, None, None, &Stop::default()).ok()
    }

    fn writes_text(&self) -> bool {
        let is_folder = self.out.is_dir() || self.out.to_string_lossy().ends_with('/');
        let implied = || Format::from_extension(self.out.extension().filter(|_| !is_folder)?.to_str()?);
        self.format.or_else(implied).is_some_and(Format::is_text)
    }
}
