//! Prints a listing that is too long to hold, as lines of text or as one JSON array.

use std::io::{self, BufWriter, StdoutLock, Write};

use serde::Serialize;

use crate::model::Result;

/// Marks an error that came after part of a JSON listing, which is to stay the only document on standard output.
#[derive(Debug)]
pub struct AfterListing;

/// A listing on standard output.
pub struct Listing {
    out: BufWriter<StdoutLock<'static>>,
    json: bool,
    /// The JSON array has been opened.
    is_open: bool,
}

impl Listing {
    pub fn new(json: bool) -> Self {
        Self { out: BufWriter::with_capacity(64 << 10, io::stdout().lock()), json, is_open: false }
    }

    /// Prints the line above a listing in text.
    pub fn print_heading(&mut self, heading: &str) -> Result<()> {
        if self.json { Ok(()) } else { Ok(writeln!(self.out, "{heading}")?) }
    }

    /// Prints `item` as JSON, or has `text` write its line.
    pub fn print(
        &mut self,
        item: &impl Serialize,
        text: impl FnOnce(&mut BufWriter<StdoutLock<'static>>) -> io::Result<()>,
    ) -> Result<()> {
        if !self.json {
            return Ok(text(&mut self.out)?);
        }
        self.out.write_all(if std::mem::replace(&mut self.is_open, true) { b",\n" } else { b"[\n" })?;
        Ok(serde_json::to_writer(&mut self.out, item).map_err(io::Error::from)?)
    }

    /// Ends the listing, and passes on how its items were `listed`. What came before an error is still of use, so the
    /// array is closed then too.
    pub fn finish<T>(mut self, listed: Result<T>) -> Result<T> {
        let closing = match self.json {
            true if self.is_open => "\n]\n",
            true if listed.is_ok() => "[]\n",
            _ => "",
        };
        let closed = self.out.write_all(closing.as_bytes()).and_then(|()| self.out.flush());
        let listed =
            listed.map_err(|error| if self.is_open { error.with_report(AfterListing) } else { error })?;
        closed?;
        Ok(listed)
    }
}
