//! Fuzzes the decoder of binary `COPY`. An input is two samples, and the output of a `COPY` of two such columns.

use super::samples::{SAMPLES, Sample, check_rows};
use super::server::Server;
use crate::model::{Cursor, Result};
use crate::types::{CopyDecoder, PgType};

pub fn parse(input: &[u8]) -> Result<()> {
    let mut input = Cursor::new(input);
    let columns = input.array::<2>()?.map(|byte| Sample::chosen_by(byte).column().clone());
    let mut decoder = CopyDecoder::new(&columns);
    decoder.push_message(input.rest())?;
    decoder.end_copy()?;
    check_rows(&columns, &decoder.rows.finish()?)
}

pub fn seeds() -> Result<Vec<Vec<u8>>> {
    let mut server = Server::with_samples()?;
    let mut seeds = Vec::new();
    for (number, sample) in SAMPLES.iter().enumerate() {
        let value = if matches!(sample.column().pg_type, PgType::Text) { "concat(v)" } else { "v" };
        let copied =
            server.copy(&format!("SELECT {value}, nullif(row_number() OVER (), 1)::int FROM s{number}"))?;
        seeds.push([&[number as u8, 0][..], &copied].concat());
    }
    Ok(seeds)
}
