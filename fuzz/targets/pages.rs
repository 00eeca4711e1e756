#![no_main]

use pg_arrow::fuzz::PAGES;

libfuzzer_sys::fuzz_target!(init: PAGES.write_seeds(), |input: &[u8]| PAGES.run(input));
