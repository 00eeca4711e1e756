//! As much of Avro as manifests take: uncompressed container files whose schema is known beforehand.
//!
//! A file's sync marker, which Avro leaves to the writer, is a hash of its contents.

use twox_hash::XxHash64;

use crate::model::{Error, Result};

const MAGIC: &[u8] = b"Obj\x01";
const MARKER_BYTES: usize = 16;

#[derive(Default)]
pub struct Encoder(pub Vec<u8>);

impl Encoder {
    /// Also an int, a count, and the branch of a union.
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

    /// Also a string.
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

    /// Also a map.
    pub fn array<T>(&mut self, items: &[T], each: impl Fn(&mut Self, &T)) -> &mut Self {
        if !items.is_empty() {
            self.number(items.len() as u64);
            items.iter().for_each(|item| each(self, item));
        }
        self.long(0)
    }
}

#[derive(Clone, Copy)]
pub struct Decoder<'a>(pub &'a [u8]);

impl<'a> Decoder<'a> {
    fn take(&mut self, length: usize) -> Result<&'a [u8]> {
        self.0.split_off(..length).ok_or_else(|| Error::malformed("it ends too early"))
    }

    /// A long that is not negative, which is all that we read.
    pub fn number(&mut self) -> Result<u64> {
        let mut zigzag = 0;
        for shift in (0..64).step_by(7) {
            let byte = self.take(1)?[0];
            zigzag |= u64::from(byte & 0x7F) << shift;
            if byte < 0x80 && zigzag & 1 == 0 {
                return Ok(zigzag >> 1);
            }
        }
        Err(Error::malformed("it has a number that is out of range"))
    }

    /// Passes over any long, or a boolean.
    pub fn skip(&mut self) -> Result<()> {
        while self.take(1)?[0] >= 0x80 {}
        Ok(())
    }

    pub fn optional_number(&mut self) -> Result<u64> {
        self.number().and_then(|_branch| self.number())
    }

    pub fn bytes(&mut self) -> Result<&'a [u8]> {
        let length = self.number()?;
        self.take(usize::try_from(length).unwrap_or(usize::MAX))
    }

    pub fn text(&mut self) -> Result<&'a str> {
        str::from_utf8(self.bytes()?).map_err(Error::malformed)
    }

    pub fn array(&mut self, mut each: impl FnMut(&mut Self) -> Result<()>) -> Result<()> {
        while let count @ 1.. = self.number()? {
            (0..count).try_for_each(|_| each(self))?;
        }
        Ok(())
    }

    pub fn optional_array(&mut self, each: impl FnMut(&mut Self) -> Result<()>) -> Result<()> {
        if self.number()? == 0 { Ok(()) } else { self.array(each) }
    }

    /// What has been read since `earlier`.
    pub fn since(&self, earlier: Self) -> &'a [u8] {
        &earlier.0[..earlier.0.len() - self.0.len()]
    }
}

fn marker(header: &[u8], block: &[u8]) -> [u8; MARKER_BYTES] {
    (u128::from(XxHash64::oneshot(0, header)) << 64 | u128::from(XxHash64::oneshot(0, block))).to_be_bytes()
}

/// A file of `count` records.
pub fn write(schema: &str, properties: &[(&str, &str)], count: usize, records: &[u8]) -> Vec<u8> {
    let properties = [&[("avro.schema", schema), ("avro.codec", "null")], properties].concat();
    let (mut file, mut block) = (Encoder::default(), Encoder::default());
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

/// The schema in a file's header.
pub fn schema(bytes: &[u8]) -> Result<&str> {
    read_header(&mut Decoder(bytes))
}

fn read_header<'a>(file: &mut Decoder<'a>) -> Result<&'a str> {
    let mut schema = "";
    file.take(MAGIC.len())?;
    file.array(|file| {
        if let ("avro.schema", text) = (file.text()?, file.text()?) {
            schema = text;
        }
        Ok(())
    })?;
    Ok(schema)
}

/// Reads a file that `write` made.
pub fn read<'a, T>(bytes: &'a [u8], mut record: impl FnMut(&mut Decoder<'a>) -> Result<T>) -> Result<Vec<T>> {
    let mut file = Decoder(bytes);
    read_header(&mut file)?;
    let (header, found) = (file.since(Decoder(bytes)), file.take(MARKER_BYTES)?);
    let block = file.0.strip_suffix(found).unwrap_or(file.0);
    if found != marker(header, block) || (block.len() == file.0.len()) != block.is_empty() {
        return Err(Error::malformed("its checksum does not match"));
    }
    if block.is_empty() {
        return Ok(Vec::new());
    }
    let mut block = Decoder(block);
    let (count, mut records) = (block.number()?, Decoder(block.bytes()?));
    (0..count).map(|_| record(&mut records)).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn longs_are_those_of_the_specification() {
        for (value, bytes) in [(0, &[0][..]), (-1, &[1]), (2, &[4]), (-64, &[0x7F]), (64, &[0x80, 1])] {
            assert_eq!(Encoder::default().long(value).0, bytes);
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
