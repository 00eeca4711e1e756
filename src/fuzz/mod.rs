//! The entry points of `scripts/fuzz`, one [`Target`] for each parser of outside bytes.
//!
//! A target ignores errors, which are the right answer to most inputs, and panics where a parser breaks a promise.
//! Each file has a target and the code that makes its seeds.
//!
//! - `pgoutput`, `copy`, `values`, `wal`, `pages`, `journal`, `conninfo`: the targets.
//! - `samples`: a column of each type, for the targets that decode values.
//! - `server`: has a throwaway server write those columns in each of its formats.

#![allow(clippy::expect_used, reason = "a panic is how a target reports a fault")]

mod conninfo;
mod copy;
mod journal;
mod pages;
mod pgoutput;
mod samples;
mod server;
mod values;
mod wal;

use std::path::Path;

use crate::model::Result;

/// A parser, and how to make valid inputs for it.
pub struct Target {
    parse: fn(&[u8]) -> Result<()>,
    seeds: fn() -> Result<Vec<Vec<u8>>>,
}

/// Connection strings, and the hiding of their passwords.
pub const CONNINFO: Target = Target { parse: conninfo::parse, seeds: conninfo::seeds };
/// The output of a binary `COPY`.
pub const COPY: Target = Target { parse: copy::parse, seeds: copy::seeds };
/// The journal's segments and frames.
pub const JOURNAL: Target = Target { parse: journal::parse, seeds: journal::seeds };
/// Heap pages, the redo of records on them, and their tuples.
pub const PAGES: Target = Target { parse: pages::parse, seeds: pages::seeds };
/// The messages of logical replication.
pub const PGOUTPUT: Target = Target { parse: pgoutput::parse, seeds: pgoutput::seeds };
/// Values of each type: in binary, as text and as stored.
pub const VALUES: Target = Target { parse: values::parse, seeds: values::seeds };
/// WAL pages, records and page images.
pub const WAL: Target = Target { parse: wal::parse, seeds: wal::seeds };

impl Target {
    /// Parses one input.
    pub fn run(&self, input: &[u8]) {
        let _ = (self.parse)(input);
    }

    /// Writes the seeds into the folder `PG_ARROW_FUZZ_SEEDS`, if that is set.
    pub fn write_seeds(&self) {
        let Some(folder) = std::env::var_os("PG_ARROW_FUZZ_SEEDS") else { return };
        for (number, seed) in (self.seeds)().expect("the seeds can be made").iter().enumerate() {
            // A seed that is refused would lead the fuzzer nowhere.
            assert_eq!(
                (self.parse)(seed).map_err(|error| error.to_string()),
                Ok(()),
                "{}",
                seed.escape_ascii()
            );
            std::fs::write(Path::new(&folder).join(format!("seed-{number}")), seed)
                .expect("a seed is written");
        }
    }
}

/// Puts `bytes` behind their length, as [`Cursor::value`](crate::model::Cursor::value) reads them.
fn with_length(bytes: &[u8]) -> Vec<u8> {
    [&(bytes.len() as u32).to_be_bytes(), bytes].concat()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_target_takes_a_valid_input_and_survives_its_damage() {
        // The first sample is an integer. The record is a heap insert of one, as item 1 of a new page.
        let insert =
            [&b"\x0a\x80\0\x60\x0a\0"[..], &[1; 16], b"\xff\x03\x01\0\0\x08\x18\0\x07\0\0\0\x01\0\0"]
                .concat();
        let mut inputs = vec![
            (
                COPY,
                b"\0\0PGCOPY\n\xff\r\n\0\0\0\0\0\0\0\0\0\0\x02\0\0\0\x04\0\0\0\x07\xff\xff\xff\xff\xff\xff"
                    .to_vec(),
            ),
            (PGOUTPUT, b"\0\0I\0\0\0\x01N\0\x01t\0\0\0\x017".to_vec()),
            (VALUES, b"\0\x01\x007".to_vec()),
            (WAL, [&[4, 9, 0, 0, 0][..], &insert].concat()),
            (PAGES, [&[0, 4][..], &with_length(&insert)].concat()),
        ];
        inputs.push((CONNINFO, conninfo::seeds().unwrap().remove(0)));
        inputs.push((JOURNAL, journal::seeds().unwrap().remove(0)));
        for (target, input) in inputs {
            (target.parse)(&input).unwrap();
            for at in 0..input.len() {
                let mut damaged = input.clone();
                damaged[at] ^= 0x55;
                target.run(&damaged);
            }
        }
    }
}
