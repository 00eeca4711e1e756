//! Hashes a lake's rows as the server hashes its own.
//!
//! Where the two print a value differently, as after some casts, the row's bucket differs and is fetched. The rows
//! themselves then turn out equal, so that costs only time.

use arrow_array::ArrayRef;

use crate::model::Result;
use crate::postgres::RowHash;
use crate::types::{LiteralPlace, quote_literal};
use crate::verify::{Casts, LinePrinter, fields, unescape};

/// Prints each row as a record, and hashes that.
pub struct RowHasher<'a> {
    hash: &'a RowHash<'a>,
    printer: LinePrinter<'a>,
    casts: Casts<'a>,
    record: Vec<u8>,
}

impl<'a> RowHasher<'a> {
    pub fn new(hash: &'a RowHash<'a>) -> Self {
        let printer = LinePrinter::new(hash.columns, None);
        Self { hash, printer, casts: Casts::new(hash.columns), record: Vec::new() }
    }

    /// `arrays` are the table's columns, and then `_rescued`.
    pub fn hash_rows(&mut self, arrays: &[ArrayRef], mut each: impl FnMut(u64)) -> Result<()> {
        self.printer.print_batch(arrays, &mut |line| {
            print_record(self.casts.apply(line), &mut self.record);
            each(self.hash.of_text(&self.record));
            Ok(())
        })
    }
}

/// Turns a line of `COPY` into the text of the same values as a record.
fn print_record(line: &[u8], record: &mut Vec<u8>) {
    record.clear();
    for (at, field) in fields(line).enumerate() {
        record.push(if at == 0 { b'(' } else { b',' });
        let start = record.len();
        if !field.contains(&b'\\') {
            record.extend_from_slice(field);
        } else if let Some(value) = unescape(field) {
            record.extend(value);
        } else {
            continue;
        }
        quote_literal(record, start, LiteralPlace::Field);
    }
    record.push(b')');
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The record is PostgreSQL's.
    #[test]
    fn a_line_becomes_the_record_that_the_server_prints() {
        let mut record = Vec::new();
        print_record(b"1\t\\N\t\ta b\tx\\ty\t\"\\\\", &mut record);
        assert_eq!(record, b"(1,,\"\",\"a b\",\"x\ty\",\"\"\"\\\\\")");
    }
}
