//! The words for the options that take one of a few values, each with its help.

use clap::ValueEnum;
use clap::builder::PossibleValue;

use super::field::Value;
use crate::journal::Fsync;
use crate::lake::{Confirm, Deletes};
use crate::model::{Error, Result};
use crate::output::Format;
use crate::postgres::{Checkpoint, Transport};
use crate::schema::Plugin;
use crate::sync::OnGap;

/// How uuid, time and JSON columns are typed in Parquet and Arrow.
#[derive(Clone, Copy, PartialEq)]
pub enum Types {
    Portable,
    Arrow,
}

/// How messages on standard error are written.
#[derive(Clone, Copy, Default, PartialEq)]
pub enum LogFormat {
    #[default]
    Text,
    Json,
}

macro_rules! choices {
    ($type:ident { $($variant:ident = $word:literal: $help:literal,)* }) => {
        impl ValueEnum for $type {
            fn value_variants<'a>() -> &'a [Self] {
                &[$(Self::$variant),*]
            }

            fn to_possible_value(&self) -> Option<PossibleValue> {
                Some(match self {
                    $(Self::$variant => PossibleValue::new($word).help($help),)*
                })
            }
        }

        impl Value for $type {
            fn parse(text: &str) -> Result<Self> {
                ValueEnum::from_str(text, false)
                    .map_err(|_| Error::usage(format!("the possible values are {}", [$($word),*].join(", "))))
            }
        }
    };
}

choices!(Fsync {
    Full = "full": "Sync every transaction before readers see it",
    Normal = "normal": "Sync every second, and before the slot is confirmed from the journal",
    Off = "off": "Never sync: a power loss can take any of the journal",
});

choices!(Confirm {
    Lake = "lake": "What is in the lake, so that losing the journal loses nothing",
    Journal = "journal": "What is in the journal, so that an outage of the lake makes the server keep no WAL",
});

choices!(Deletes {
    Mask = "mask": "Mask them, with deletion vectors and position deletes",
    Rewrite = "rewrite": "Write the file again without them, for engines that read no masks",
});

choices!(Plugin {
    Pgoutput = "pgoutput": "PostgreSQL's own, which reads through a publication",
    Wal2json = "wal2json": "An extension, which needs no publication, and is slower",
});

choices!(Checkpoint {
    Fast = "fast": "At once",
    Spread = "spread": "At the pace of the server's own checkpoints, which can take minutes",
});

choices!(Transport {
    Auto = "auto": "Catch up through SQL where that pays, and follow through the replication protocol",
    Replication = "replication": "Use only the replication protocol, which writes no temporary files on the server",
});

choices!(Format {
    Parquet = "parquet": "Parquet, compressed with zstd",
    Arrow = "arrow": "Arrow IPC: a file, or on a pipe a stream",
    Csv = "csv": "CSV with a header, as COPY writes it",
    ExcelCsv = "excel-csv": "CSV with a byte-order mark, and no text that a spreadsheet would run as a formula",
    Jsonl = "jsonl": "One JSON object on each line",
});

choices!(OnGap {
    Stop = "stop": "Stop, and say what has happened",
    Resync = "resync": "Make a new slot and copy the tables again; the history shows the gap",
});

choices!(Types {
    Portable = "portable": "Types that every engine opens",
    Arrow = "arrow": "Arrow's own uuid, time and JSON types",
});

choices!(LogFormat {
    Text = "text": "For people",
    Json = "json": "One object on each line, with time, level and message",
});
