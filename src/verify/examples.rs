//! Shows a row that differs: its key, and the values on each side.

use schemars::JsonSchema;
use serde::Serialize;
use serde_json::{Map, Value};
use twox_hash::XxHash64;

use super::lines::{fields, unescape};
use super::plan::Pair;

const SHOWN_CHARACTERS: usize = 120;

/// The way in which a row differs.
#[derive(Clone, Copy, Serialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum RowFault {
    Changed,
    /// Only the source has it.
    Missing,
    /// Only the lake has it.
    Extra,
}

/// Values are PostgreSQL's text, or null, and long ones are cut short.
#[derive(Serialize, JsonSchema)]
pub struct Example {
    pub kind: RowFault,
    /// By column; for a table without a key, the whole row.
    pub key: Map<String, Value>,
    /// More than 1 for copies of a row.
    pub rows: u64,
    /// For a changed row, the columns that differ.
    pub columns: Vec<ColumnDifference>,
}

/// One column's values in a row that differs.
#[derive(Serialize, JsonSchema)]
pub struct ColumnDifference {
    pub name: String,
    pub source: Option<String>,
    pub lake: Option<String>,
}

/// Enough of each value of a row to compare it and to show it, however large it is.
pub(super) struct Excerpt(Vec<(u64, Option<String>)>);

impl Excerpt {
    pub fn new(line: &[u8], seed: u64) -> Self {
        let shorten = |value: Vec<u8>| {
            let text = String::from_utf8_lossy(&value);
            match text.char_indices().nth(SHOWN_CHARACTERS) {
                Some((end, _)) => format!("{}… ({} bytes)", &text[..end], value.len()),
                None => text.into_owned(),
            }
        };
        Self(
            fields(line)
                .map(|field| (XxHash64::oneshot(seed, field), unescape(field).map(shorten)))
                .collect(),
        )
    }
}

impl Example {
    pub(super) fn new(
        pair: &Pair<'_>,
        source: Option<&Excerpt>,
        lake: Option<&Excerpt>,
        rows: u64,
    ) -> Option<Self> {
        let names = || pair.columns.iter().map(|column| column.name.clone());
        let values = names().zip(&source.or(lake)?.0).enumerate();
        let key = values.filter(|(at, _)| pair.key.is_empty() || pair.key.contains(at));
        let key = key.map(|(_, (name, (_, text)))| (name, text.clone().into())).collect();
        let (kind, columns) = match (source, lake) {
            (Some(source), Some(lake)) => {
                let both = names().zip(source.0.iter().zip(&lake.0));
                let columns =
                    both.filter(|(_, (source, lake))| source.0 != lake.0).map(|(name, (source, lake))| {
                        ColumnDifference { name, source: source.1.clone(), lake: lake.1.clone() }
                    });
                (RowFault::Changed, columns.collect())
            }
            (Some(_), None) => (RowFault::Missing, Vec::new()),
            (None, _) => (RowFault::Extra, Vec::new()),
        };
        Some(Self { kind, key, rows, columns })
    }
}
