//! Turns the messages of a binary `COPY` into batches of rows.

use super::parcel::Messages;
use super::setback::with_read_hint;
use crate::model::{Context, Result};
use crate::postgres::Connection;
use crate::types::{Column, CopyDecoder, Rows};

const BATCH_ROWS: usize = 8192;
const BATCH_BYTES: usize = 4 << 20;

/// Passes to `each` the rows of all the `COPY`s whose messages `read` gives. `label` names them in an error.
pub(super) fn decode(
    label: &str,
    columns: &[Column],
    mut each: impl FnMut(Rows) -> Result<()>,
    read: impl FnOnce(Messages<'_>) -> Result<()>,
) -> Result<()> {
    let failed = || format!("cannot read {label}");
    let mut decoder = CopyDecoder::new(columns);
    read(&mut |message| {
        let Some(message) = message else { return decoder.end_copy().context(failed) };
        decoder.push_message(message).context(failed)?;
        if decoder.rows.len() >= BATCH_ROWS || decoder.rows.bytes() >= BATCH_BYTES {
            each(decoder.rows.finish().context(failed)?)?;
        }
        Ok(())
    })?;
    let rows = decoder.rows.finish().context(failed)?;
    if rows.len > 0 { each(rows) } else { Ok(()) }
}

/// The rows of one short statement, which selects the [`Column::copy_expression`] of each of `columns`.
pub fn select_rows(
    connection: &mut Connection,
    label: &str,
    columns: &[Column],
    select: &str,
) -> Result<Vec<Rows>> {
    let mut batches = Vec::new();
    let keep = |rows| {
        batches.push(rows);
        Ok(())
    };
    decode(label, columns, keep, |each| {
        let statement = format!("COPY ({select}) TO STDOUT (FORMAT binary)");
        connection.copy_out(&statement, |message| each(Some(message))).map_err(|error| {
            let is_servers = error.sqlstate().is_some();
            if is_servers { with_read_hint(error.context(format!("cannot read {label}"))) } else { error }
        })?;
        each(None)
    })?;
    Ok(batches)
}
