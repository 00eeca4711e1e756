#![no_main]

use pg_arrow::fuzz::COPY;

libfuzzer_sys::fuzz_target!(init: COPY.write_seeds(), |input: &[u8]| COPY.run(input));
