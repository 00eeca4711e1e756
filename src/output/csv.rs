//! Renders batches as the CSV that PostgreSQL's `COPY` prints.

use arrow_array::{Array, RecordBatch};
use serde_json::{Map, Value};

use super::layout::{self, Layout};
use crate::model::change::BEFORE;
use crate::model::{Error, Result};
use crate::types::{PgType, enclose};

/// The encoder for batches of one layout.
pub struct Csv {
    layout: Layout,
    printed: Vec<(String, PgType)>,
    excel: bool,
}

impl Csv {
    /// With `excel`, the header starts with a BOM and no text can become a formula.
    pub fn new(layout: Layout, excel: bool) -> Self {
        Self { printed: layout.printed(), layout, excel }
    }

    pub fn header(&self) -> Vec<u8> {
        let mut out = if self.excel { "\u{FEFF}".into() } else { Vec::new() };
        for (index, (name, _)) in self.printed.iter().enumerate() {
            out.extend((index > 0).then_some(b','));
            let start = out.len();
            out.extend_from_slice(name.as_bytes());
            self.end_cell(&PgType::Text, start, &mut out);
        }
        out.push(b'\n');
        out
    }

    pub fn render(&self, batch: &RecordBatch, out: &mut Vec<u8>) -> Result<()> {
        let columns = layout::cells(&self.printed, batch)?;
        let rescued = self.layout.rescued(batch);
        for row in 0..batch.num_rows() {
            let rescued = rescued
                .filter(|rescued| rescued.is_valid(row))
                .map(|rescued| parse(rescued.value(row)))
                .transpose()?;
            for (index, (cells, (name, pg_type))) in columns.iter().zip(&self.printed).enumerate() {
                if index > 0 {
                    out.push(b',');
                }
                let start = out.len();
                match (&rescued, rescued.as_ref().and_then(|texts| self.text(texts, "", index))) {
                    (_, Some(text)) => out.extend_from_slice(text.as_bytes()),
                    _ if cells.is_null(row) => continue,
                    (Some(texts), _) if name == BEFORE && index >= self.layout.columns.len() => {
                        cells.print_composite(
                            row,
                            |field| self.text(texts, &format!("{BEFORE}."), field),
                            out,
                        )?;
                    }
                    _ => cells.print(row, out)?,
                }
                self.end_cell(pg_type, start, out);
            }
            out.push(b'\n');
        }
        Ok(())
    }

    /// What a row's `_rescued` has for one of the table's columns.
    fn text<'a>(&self, texts: &'a Map<String, Value>, prefix: &str, column: usize) -> Option<&'a str> {
        texts.get(&format!("{prefix}{}", self.layout.columns.get(column)?.name))?.as_str()
    }

    /// Guards and quotes the cell that `out` holds from `start` on.
    #[inline]
    fn end_cell(&self, pg_type: &PgType, start: usize, out: &mut Vec<u8>) {
        if self.excel && is_formula(pg_type, &out[start..]) {
            out.insert(start, b'\'');
        }
        let text = &out[start..];
        // Unquoted, an empty cell is NULL and a line of `\.` ends the data.
        let ambiguous = text.is_empty() || (self.printed.len() == 1 && text == b"\\.");
        // Having no early exit lets this run on many bytes at once.
        if ambiguous
            || text.iter().fold(false, |found, byte| found | matches!(byte, b',' | b'"' | b'\n' | b'\r'))
        {
            enclose(out, start, |byte| (byte == b'"').then_some(b'"'));
        }
    }
}

fn is_formula(pg_type: &PgType, text: &[u8]) -> bool {
    matches!(text.first(), Some(b'=' | b'+' | b'-' | b'@' | b'\t' | b'\r'))
        && (!pg_type.is_number() || text == b"-Infinity")
}

fn parse(rescued: &str) -> Result<Map<String, Value>> {
    serde_json::from_str(rescued)
        .map_err(|error| Error::malformed(format!("a row's _rescued is not a JSON object: {error}")))
}
