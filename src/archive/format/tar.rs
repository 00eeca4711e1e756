//! Follows a tar stream that comes in pieces, noting where each member lies and summing its bytes.

use std::path::{Component, PathBuf};

use crc_fast::{CrcAlgorithm, Digest};

use super::base::{Member, is_inside};
use crate::model::{Error, Result};
use crate::physical::ControlFile;

const BLOCK: usize = 512;

/// An incremental parser of one tar stream.
pub(super) struct Splitter {
    tar: usize,
    /// Where its members lie in the data directory.
    prefix: PathBuf,
    position: u64,
    header: Vec<u8>,
    /// What is still to come of the last member's bytes.
    data_left: u64,
    /// What is still to come of the padding after them.
    padding_left: u64,
    digest: Digest,
    is_control: bool,
    /// The members so far, each with its CRC-32C.
    pub members: Vec<(Member, u32)>,
    /// The bytes of `pg_control`, if the stream has it.
    pub control: Vec<u8>,
    /// The empty blocks that end the stream have begun. PostgreSQL 14 sends none.
    pub has_ended: bool,
}

impl Splitter {
    pub fn new(tar: usize, prefix: PathBuf) -> Self {
        Self {
            tar,
            prefix,
            position: 0,
            header: Vec::new(),
            data_left: 0,
            padding_left: 0,
            digest: Digest::new(CrcAlgorithm::Crc32Iscsi),
            is_control: false,
            members: Vec::new(),
            control: Vec::new(),
            has_ended: false,
        }
    }

    pub fn feed(&mut self, mut bytes: &[u8]) -> Result<()> {
        while !bytes.is_empty() {
            let wanted = match (self.data_left, self.padding_left) {
                (0, 0) => (BLOCK - self.header.len()) as u64,
                (0, left) | (left, _) => left,
            };
            let piece;
            (piece, bytes) = bytes.split_at(wanted.min(bytes.len() as u64) as usize);
            self.position += piece.len() as u64;
            match (self.data_left, self.padding_left) {
                (0, 0) => self.read_header(piece)?,
                (0, _) => self.padding_left -= piece.len() as u64,
                _ => self.read_data(piece),
            }
        }
        Ok(())
    }

    fn read_data(&mut self, piece: &[u8]) {
        self.digest.update(piece);
        self.data_left -= piece.len() as u64;
        if self.is_control {
            self.control.extend_from_slice(piece);
        }
        if let (0, Some((_, crc))) = (self.data_left, self.members.last_mut()) {
            *crc = self.digest.finalize_reset() as u32;
        }
    }

    fn read_header(&mut self, piece: &[u8]) -> Result<()> {
        self.header.extend_from_slice(piece);
        if self.header.len() < BLOCK {
            return Ok(());
        }
        let block = std::mem::take(&mut self.header);
        if block.iter().all(|&byte| byte == 0) {
            self.has_ended = true;
            return Ok(());
        }
        let header = tar::Header::from_byte_slice(&block);
        let at = self.position - BLOCK as u64;
        let wrong = |what: &str| Error::malformed(format!("the tar header at byte {at} {what}"));
        let mut resummed = header.clone();
        resummed.set_cksum();
        if self.has_ended || header.cksum().ok() != resummed.cksum().ok() {
            return Err(wrong("is damaged"));
        }
        let (name, size) = header.path().ok().zip(header.size().ok()).ok_or_else(|| wrong("is damaged"))?;
        let path = self
            .prefix
            .join(name.components().filter(|part| *part != Component::CurDir).collect::<PathBuf>());
        let kind = header.entry_type();
        if kind.is_symlink() && size == 0 && path.starts_with("pg_tblspc") {
            return Ok(());
        }
        if !is_inside(&path) || !(kind.is_file() || (kind.is_dir() && size == 0)) {
            return Err(wrong(&format!(
                "is for {}, which is no file or folder of a data directory",
                path.display()
            )));
        }
        self.is_control = path.as_os_str() == ControlFile::PATH && size <= ControlFile::LENGTH;
        self.data_left = size;
        self.padding_left = size.wrapping_neg() % BLOCK as u64;
        self.members
            .push((Member { path, is_folder: kind.is_dir(), size, tar: self.tar, offset: self.position }, 0));
        Ok(())
    }

    pub fn check_whole(&self) -> Result<()> {
        match self.data_left == 0 && self.padding_left == 0 && self.header.is_empty() {
            true => Ok(()),
            false => Err(Error::malformed("a tar stream ends inside a member")),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn stream(name: &[u8]) -> Vec<u8> {
        let mut header = tar::Header::new_ustar();
        header.as_old_mut().name[..name.len()].copy_from_slice(name);
        header.set_size(9);
        header.set_cksum();
        let mut builder = tar::Builder::new(Vec::new());
        builder.append(&header, &b"123456789"[..]).unwrap();
        builder.into_inner().unwrap()
    }

    #[test]
    fn a_stream_may_be_cut_anywhere() {
        for step in [1, 7, 512, 513, 4096] {
            let mut splitter = Splitter::new(0, "pg_tblspc/7".into());
            stream(b"./a/b").chunks(step).for_each(|piece| splitter.feed(piece).unwrap());
            let [(member, crc)] = &splitter.members[..] else { panic!() };
            // The check value of CRC-32C.
            assert_eq!(
                (member.path.to_str(), member.offset, *crc),
                (Some("pg_tblspc/7/a/b"), 512, 0xE306_9283)
            );
            assert!(splitter.has_ended && splitter.check_whole().is_ok());
        }
    }

    #[test]
    fn a_path_that_leads_out_and_any_flipped_bit_of_a_header_are_refused() {
        let feed = |bytes: &[u8]| Splitter::new(0, PathBuf::new()).feed(bytes);
        assert!([&b"../a"[..], b"/a", b"a/../../b", b"."].iter().all(|name| feed(&stream(name)).is_err()));
        for at in (0..148).chain(156..BLOCK) {
            let mut bytes = stream(b"a");
            bytes[at] ^= 1 << (at % 8);
            assert!(feed(&bytes).is_err(), "{at}");
        }
    }
}
