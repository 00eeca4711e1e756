#![no_main]

use pg_arrow::fuzz::CONNINFO;

libfuzzer_sys::fuzz_target!(init: CONNINFO.write_seeds(), |input: &[u8]| CONNINFO.run(input));
