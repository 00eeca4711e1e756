#![no_main]

use pg_arrow::fuzz::WAL;

libfuzzer_sys::fuzz_target!(init: WAL.write_seeds(), |input: &[u8]| WAL.run(input));
