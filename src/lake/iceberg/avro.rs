//! As much of Avro as manifests take: uncompressed container files whose schema is known beforehand.
//!
//! A file's sync marker, which Avro leaves to the writer, is a hash of its contents.

use twox_hash::XxHash64;

use crate::model::{Error, Result};

const MAGIC: &[u8] = b"Obj\x01";
const MARKER_BYTES: usize = 16;

/// Appends values in Avro's binary encoding.
#[derive(Default)]
pub struct Encoder(pub Vec<u8>);

impl Encoder {
    /// Writes a long. An int, a count and the branch of a union are encoded alike.
    pub fn long(&mut self, value: i64) -> &mut Self {
        let mut rest = ((value << 1) ^ (value >> 63)).cast_unsigned();
        while rest >= 0x80 {
            self.0.push(rest as u8 | 0x80);
            rest >>= 7;
        }
        self.0.push(rest as u8);
        self
    }

    pub fn number(&mut self, value: u64) -> &mut Self {
        self.long(value.cast_signed())
    }

    /// Writes bytes or a string.
    pub fn bytes(&mut self, bytes: &[u8]) -> &mut Self {
        self.number(bytes.len() as u64).raw(bytes)
    }

    pub fn raw(&mut self, encoded: &[u8]) -> &mut Self {
        self.0.extend_from_slice(encoded);
        self
    }

    /// An optional field that is absent.
    pub fn null(&mut self) -> &mut Self {
        self.long(0)
    }

    /// An optional field whose value follows.
    pub fn some(&mut self) -> &mut Self {
        self.long(1)
    }

    pub fn optional<T>(&mut self, value: Option<T>, write: impl Fn(&mut Self, T) -> &mut Self) -> &mut Self {
        match value {
            Some(value) => write(self.some(), value),
            None => self.null(),
        }
    }

    pub fn boolean(&mut self, value: bool) -> &mut Self {
        self.raw(&[u8::from(value)])
    }

    /// Writes an array or a map.
    pub fn array<T>(&mut self, items: &[T], each: impl Fn(&mut Self, &T)) -> &mut Self {
        if !items.is_empty() {
            self.number(items.len() as u64);
            items.iter().for_each(|item| each(self, item));
        }
        self.long(0)
    }
}

/// Reads values in Avro's binary encoding from the start of a slice.
#[derive(Clone, Copy)]
pub struct Decoder<'a>(pub &'a [u8]);

impl<'a> Decoder<'a> {
    fn take_bytes(&mut self, length: usize) -> Result<&'a [u8]> {
        self.0.split_off(..length).ok_or_else(|| Error::malformed("it ends too early"))
    }

    pub fn long(&mut self) -> Result<i64> {
        let mut zigzag = 0;
        for shift in (0..64).step_by(7) {
            let byte = self.take_bytes(1)?[0];
            zigzag |= u64::from(byte & 0x7F) << shift;
            if byte < 0x80 {
                return Ok((zigzag >> 1).cast_signed() ^ -(zigzag & 1).cast_signed());
            }
        }
        Err(out_of_range())
    }

    /// A long that is not negative.
    pub fn number(&mut self) -> Result<u64> {
        self.long()?.try_into().map_err(|_| out_of_range())
    }

    pub fn boolean(&mut self) -> Result<bool> {
        Ok(self.take_bytes(1)?[0] != 0)
    }

    pub fn optional<T>(&mut self, read: impl FnOnce(&mut Self) -> Result<T>) -> Result<Option<T>> {
        (self.number()? != 0).then(|| read(self)).transpose()
    }

    pub fn bytes(&mut self) -> Result<&'a [u8]> {
        let length = self.number()?;
        self.take_bytes(usize::try_from(length).unwrap_or(usize::MAX))
    }

    pub fn text(&mut self) -> Result<&'a str> {
        str::from_utf8(self.bytes()?).map_err(Error::malformed_from)
    }

    pub fn array(&mut self, mut each: impl FnMut(&mut Self) -> Result<()>) -> Result<()> {
        while let count @ 1.. = self.number()? {
            (0..count).try_for_each(|_| each(self))?;
        }
        Ok(())
    }

    pub fn optional_array(&mut self, each: impl FnMut(&mut Self) -> Result<()>) -> Result<()> {
        self.optional(|array| array.array(each)).map(drop)
    }

    /// What has been read since `earlier`.
    pub fn since(&self, earlier: Self) -> &'a [u8] {
        &earlier.0[..earlier.0.len() - self.0.len()]
    }
}

fn out_of_range() -> Error {
    Error::malformed("it has a number that is out of range")
}

fn marker(header: &[u8], block: &[u8]) -> [u8; MARKER_BYTES] {
    (u128::from(XxHash64::oneshot(0, header)) << 64 | u128::from(XxHash64::oneshot(0, block))).to_be_bytes()
}

/// Makes a container file of `count` encoded records.
pub fn write(schema: &str, properties: &[(&str, &str)], count: usize, records: &[u8]) -> Vec<u8> {
    let properties = [&[("avro.schema", schema), ("avro.codec", "null")], properties].concat();
    let mut file = Encoder::default();
    let mut block = Encoder::default();
    file.raw(MAGIC).array(&properties, |file, (key, value)| {
        file.bytes(key.as_bytes()).bytes(value.as_bytes());
    });
    if count > 0 {
        block.number(count as u64).bytes(records);
    }
    let marker = marker(&file.0, &block.0);
    file.raw(&marker);
    if count > 0 {
        file.raw(&block.0).raw(&marker);
    }
    file.0
}

/// The value of a property in a file's header. Empty if there is none.
pub fn property<'a>(bytes: &'a [u8], name: &str) -> Result<&'a str> {
    read_header(&mut Decoder(bytes), name)
}

fn read_header<'a>(file: &mut Decoder<'a>, property: &str) -> Result<&'a str> {
    let mut wanted = "";
    file.take_bytes(MAGIC.len())?;
    file.array(|file| {
        let name = file.text()?;
        let value = file.text()?;
        if name == property {
            wanted = value;
        }
        Ok(())
    })?;
    Ok(wanted)
}

/// Reads a file that `write` made.
pub fn read<'a, T>(bytes: &'a [u8], mut record: impl FnMut(&mut Decoder<'a>) -> Result<T>) -> Result<Vec<T>> {
    let mut file = Decoder(bytes);
    read_header(&mut file, "")?;
    let header = file.since(Decoder(bytes));
    let found = file.take_bytes(MARKER_BYTES)?;
    let block = file.0.strip_suffix(found).unwrap_or(file.0);
    if found != marker(header, block) || (block.len() == file.0.len()) != block.is_empty() {
        return Err(Error::malformed("its checksum does not match"));
    }
    if block.is_empty() {
        return Ok(Vec::new());
    }
    let mut block = Decoder(block);
    let count = block.number()?;
    let mut records = Decoder(block.bytes()?);
    (0..count).map(|_| record(&mut records)).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn longs_are_those_of_the_specification() {
        for (value, bytes) in [(0, &[0][..]), (-1, &[1]), (2, &[4]), (-64, &[0x7F]), (64, &[0x80, 1])] {
            assert_eq!(Encoder::default().long(value).0, bytes);
            assert_eq!(Decoder(bytes).long().ok(), Some(value));
        }
    }

    #[test]
    fn a_file_that_is_cut_or_changed_anywhere_is_refused() {
        let file = write("\"long\"", &[("a", "b")], 2, &Encoder::default().long(7).long(300).0);
        let numbers = |bytes: &[u8]| read(bytes, Decoder::number).ok();
        assert_eq!(numbers(&file), Some(vec![7, 300]));
        for at in 0..file.len() {
            let mut changed = file.clone();
            changed[at] ^= 0x81;
            assert_eq!((numbers(&file[..at]), numbers(&changed)), (None, None), "at {at}");
        }
    }
}
