//! Fuzzes the decoders of values. An input is a sample, a form, a cast, and the value in that form.

use super::samples::{SAMPLES, Sample, decode};
use super::server::Server;
use crate::model::{Cursor, Result};
use crate::physical::internals::page;
use crate::types::{PgType, skip_copy_header};

const BINARY: u8 = 0;
const TEXT: u8 = 1;
/// A heap tuple.
const STORED: u8 = 2;

const CASTS: [PgType; 6] = [
    PgType::Text,
    PgType::Int2,
    PgType::Int8,
    PgType::Float4,
    PgType::Float8,
    PgType::Decimal { precision: 38, scale: 10 },
];

pub fn parse(input: &[u8]) -> Result<()> {
    let mut input = Cursor::new(input);
    let [sample, form, cast] = input.array()?;
    let sample = Sample::chosen_by(sample);
    let column = match CASTS.get(usize::from(cast).wrapping_sub(1)) {
        Some(to) => sample.column().cast(to)?,
        None => sample.column().clone(),
    };
    decode(&column, |rows| match form {
        BINARY => rows.push_binary(0, input.rest()),
        TEXT => rows.push_text(0, input.rest()),
        _ => sample.push_tuple(input.rest(), rows),
    })
}

pub fn seeds() -> Result<Vec<Vec<u8>>> {
    let mut server = Server::with_samples()?;
    let mut seeds = Vec::new();
    for (number, sample) in SAMPLES.iter().enumerate() {
        let mut add = |form, value: &[u8]| seeds.push([&[number as u8, form, 0], value].concat());
        let text: String =
            server.connection.query_one(&format!("SELECT v FROM s{number} LIMIT 1"))?.get(0)?;
        add(TEXT, text.as_bytes());
        if !matches!(sample.column().pg_type, PgType::Text) {
            let copied = server.copy(&format!("SELECT v FROM s{number} LIMIT 1"))?;
            let mut copied = Cursor::new(&copied);
            skip_copy_header(&mut copied)?;
            let _fields = copied.u16()?;
            add(BINARY, copied.value()?.unwrap_or_default());
        }
        add(STORED, page::tuple(&server.page(number)?, 1)?.unwrap_or_default());
    }
    Ok(seeds)
}
