#![no_main]

use pg_arrow::fuzz::PGOUTPUT;

libfuzzer_sys::fuzz_target!(init: PGOUTPUT.write_seeds(), |input: &[u8]| PGOUTPUT.run(input));
