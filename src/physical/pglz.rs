//! Decompresses pglz, PostgreSQL's own compression.

use crate::model::{Error, Result};

/// Decompresses `input`, which must fill `output` exactly.
pub fn decompress(input: &[u8], output: &mut [u8]) -> Result<()> {
    expand(input, output).ok_or_else(|| Error::malformed("its pglz data is damaged"))
}

fn expand(input: &[u8], output: &mut [u8]) -> Option<()> {
    let mut input = input.iter().copied();
    let mut filled = 0;
    while filled < output.len() {
        // Each bit says whether the next item is a byte as it is, or a repetition.
        let control = input.next()?;
        for bit in 0..8 {
            if filled == output.len() {
                break;
            }
            let first = input.next()?;
            if control >> bit & 1 == 0 {
                output[filled] = first;
                filled += 1;
                continue;
            }
            let distance = usize::from(first & 0xF0) << 4 | usize::from(input.next()?);
            let length = match usize::from(first & 0x0F) + 3 {
                18 => 18 + usize::from(input.next()?),
                short => short,
            };
            let from = filled.checked_sub(distance).filter(|_| distance > 0)?;
            let end = output.len().min(filled + length);
            // A repetition may overlap what it repeats, which then doubles with each copy.
            while filled < end {
                let step = (filled - from).min(end - filled);
                output.copy_within(from..from + step, filled);
                filled += step;
            }
        }
    }
    input.next().is_none().then_some(())
}
