#![no_main]

use pg_arrow::fuzz::VALUES;

libfuzzer_sys::fuzz_target!(init: VALUES.write_seeds(), |input: &[u8]| VALUES.run(input));
