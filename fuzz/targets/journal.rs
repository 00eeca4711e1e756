#![no_main]

use pg_arrow::fuzz::JOURNAL;

libfuzzer_sys::fuzz_target!(init: JOURNAL.write_seeds(), |input: &[u8]| JOURNAL.run(input));
