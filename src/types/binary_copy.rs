//! Reads the output of `COPY … TO STDOUT (FORMAT binary)`: a header, the rows, and a trailer.

use super::{Column, RowsBuilder};
use crate::model::{Cursor, Error, Result};

const SIGNATURE: &[u8] = b"PGCOPY\n\xff\r\n\0";
const TRAILER: [u8; 2] = [0xFF, 0xFF];

/// Decodes binary `COPY` into Arrow columns, a CopyData message at a time.
pub struct CopyDecoder {
    /// The rows so far. The caller may take them between messages.
    pub rows: RowsBuilder,
    has_header: bool,
    has_trailer: bool,
}

impl CopyDecoder {
    /// For a `COPY` that selects the [`Column::copy_expression`] of each of `columns`.
    pub fn new(columns: &[Column]) -> Self {
        Self { rows: RowsBuilder::new(columns), has_header: false, has_trailer: false }
    }

    /// The server never splits a row between messages.
    #[inline]
    pub fn push_message(&mut self, message: &[u8]) -> Result<()> {
        let mut data = Cursor::new(message);
        if !std::mem::replace(&mut self.has_header, true) {
            skip_copy_header(&mut data)?;
        }
        while !data.rest().is_empty() {
            if self.has_trailer || data.rest().starts_with(&TRAILER) {
                self.has_trailer = true;
                return data.bytes(TRAILER.len()).and_then(|_| data.end());
            }
            self.rows.push_copy_row(&mut data)?;
        }
        Ok(())
    }

    /// The server has ended the `COPY`. Another of the same columns may follow, and adds to the rows.
    pub fn end_copy(&mut self) -> Result<()> {
        self.has_header = false;
        match std::mem::take(&mut self.has_trailer) {
            true => Ok(()),
            false => Err(Error::malformed("its COPY ended without a trailer")),
        }
    }
}

/// Checks the signature and the flags that open a binary `COPY`, and steps over the header's extension.
pub fn skip_copy_header(data: &mut Cursor<'_>) -> Result<()> {
    if data.bytes(SIGNATURE.len())? != SIGNATURE || data.u32()? >> 16 != 0 {
        return Err(Error::malformed("its COPY header is not the binary format's"));
    }
    data.value().map(drop)
}
