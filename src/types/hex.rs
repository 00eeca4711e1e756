//! Hexadecimal digits, for `uuid` and `bytea`.

const PAIRS: [[u8; 2]; 256] = {
    let digits = b"0123456789abcdef";
    let mut pairs = [[0; 2]; 256];
    let mut byte = 0;
    while byte < 256 {
        pairs[byte] = [digits[byte >> 4], digits[byte & 15]];
        byte += 1;
    }
    pairs
};

#[inline]
pub fn pair(byte: u8) -> [u8; 2] {
    PAIRS[usize::from(byte)]
}

#[inline]
pub fn print_uuid(uuid: [u8; 16], out: &mut Vec<u8>) {
    const PLACES: [usize; 16] = [0, 2, 4, 6, 9, 11, 14, 16, 19, 21, 24, 26, 28, 30, 32, 34];
    let mut text = [b'-'; 36];
    for index in 0..16 {
        text[PLACES[index]..PLACES[index] + 2].copy_from_slice(&pair(uuid[index]));
    }
    out.extend_from_slice(&text);
}

pub fn print_bytea(bytes: &[u8], out: &mut Vec<u8>) {
    out.extend_from_slice(b"\\x");
    out.extend(bytes.iter().flat_map(|&byte| pair(byte)));
}

/// Appends the bytes of a `bytea` in the hex format. `None` if the text is not in that format.
pub fn parse_bytea(text: &[u8], out: &mut Vec<u8>) -> Option<()> {
    parse_hex(text.strip_prefix(b"\\x")?, out)
}

/// Appends the bytes that pairs of hexadecimal digits stand for.
pub fn parse_hex(digits: &[u8], out: &mut Vec<u8>) -> Option<()> {
    let (pairs, []) = digits.as_chunks::<2>() else { return None };
    out.reserve(pairs.len());
    for &[high, low] in pairs {
        out.push((char::from(high).to_digit(16)? << 4 | char::from(low).to_digit(16)?) as u8);
    }
    Some(())
}
