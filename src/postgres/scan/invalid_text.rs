//! Finds the value that a database in SQL_ASCII has refused to send, since the server names neither row nor column.

use super::reader::Reader;
use super::statement::Scan;
use crate::model::{Error, Result, sql};
use crate::types::{Column, PgType, rescued};

/// Where a value is that is not UTF-8.
struct InvalidValue {
    column: String,
    /// In words, as precisely as the table allows.
    row: String,
}

impl Reader<'_> {
    /// If `error` is about invalid text, adds where that is and how it can be read.
    pub(super) fn explain_invalid_text(&mut self, scan: &Scan, error: Error) -> Error {
        if !matches!(error.sqlstate(), Some("22021" | "22P05")) {
            return error;
        }
        let found = if self.connection.has_unchecked_text() {
            self.find_invalid_text(scan).ok().flatten()
        } else {
            None
        };
        let Some(InvalidValue { column, row }) = found else {
            return error.hint(
                "It holds text that is not valid in the database's encoding. Correct that value, or take its column's bytes with --cast TABLE.COLUMN=bytes.",
            );
        };
        let cast = match scan.leaf() {
            Some(leaf) => rescued::column_argument(&leaf.root_name, &column, "=bytes"),
            None => format!("query.{}=bytes", sql::readable(&column)),
        };
        error
            .hint(format!("The column {} is not UTF-8 in {row}.", sql::readable(&column)))
            .hint(format!("Correct that value, or take the column's bytes with --cast {cast}."))
    }

    /// Reads the scan again, in an encoding that the server does not check.
    fn find_invalid_text(&mut self, scan: &Scan) -> Result<Option<InvalidValue>> {
        if scan.head.is_some() {
            return Ok(None);
        }
        let key = self.primary_key(scan)?;
        let ctid = Column { name: "ctid".into(), type_name: "tid".into(), pg_type: PgType::Tid };
        let unchecked = Scan {
            columns: scan.columns.iter().cloned().chain(scan.pages.map(|_| ctid)).collect(),
            settings: format!("{} SET LOCAL client_encoding = SQL_ASCII;", scan.settings).into(),
            ..scan.clone()
        };
        let mut found = None;
        let mut number = 0;
        let read = self.receive_lines(&unchecked, |line| {
            number += 1;
            let fields: Vec<&[u8]> = line.split(|&byte| byte == b'\t').collect();
            let Some((column, _)) =
                scan.columns.iter().zip(&fields).find(|(_, field)| str::from_utf8(field).is_err())
            else {
                return Ok(());
            };
            let row =
                name_row(&unchecked.columns, &fields, &key).unwrap_or_else(|| format!("row number {number}"));
            found = Some(InvalidValue { column: column.name.clone(), row });
            Err(Error::interrupted())
        });
        if found.is_some() { Ok(found) } else { read.map(|()| None) }
    }

    fn primary_key(&mut self, scan: &Scan) -> Result<Vec<String>> {
        let Some(leaf) = scan.leaf() else { return Ok(Vec::new()) };
        let rows = self.connection.query(&format!(
            "SELECT attname FROM pg_constraint JOIN pg_attribute ON attrelid = conrelid AND attnum = ANY (conkey)
             WHERE conrelid = '{}' AND contype = 'p' ORDER BY attnum",
            leaf.entry_point
        ))?;
        rows.iter().map(|row| row.get(0)).collect()
    }
}

/// Names a row by its key, if all of that is read, and by its `ctid`.
fn name_row(columns: &[Column], fields: &[&[u8]], key: &[String]) -> Option<String> {
    let term = |name: &str| {
        let field = fields.get(columns.iter().position(|column| column.name == name)?)?;
        let value: String = String::from_utf8_lossy(field).chars().take(60).collect();
        Some(format!("{} = {value}", sql::readable(name)))
    };
    let key: Option<Vec<String>> = key.iter().map(|name| term(name)).collect();
    let terms: Vec<String> = key.into_iter().flatten().chain(term("ctid")).collect();
    (!terms.is_empty()).then(|| format!("the row with {}", terms.join(", ")))
}
