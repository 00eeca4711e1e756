//! The journal's frames, and their chained checksum.

use std::fs::File;
use std::hash::Hasher;
use std::io;
use std::os::unix::fs::FileExt;

use twox_hash::XxHash64;

use crate::model::{Cursor, Lsn, Result, Time};

/// The length of the body, the kind, a position, and the checksum.
const HEAD: usize = 4 + 1 + 8 + 8;

/// The unit in which the journal is written and read. A body is messages, each behind its length.
#[derive(Clone, Debug, PartialEq)]
pub enum Frame<Body = Vec<u8>> {
    /// The Relation messages that are in force where a segment starts.
    Relations(Body),
    /// Messages that end inside a transaction. They count only if a `Commit` follows.
    Part(Body),
    /// Messages, perhaps none, after which every transaction up to this position is whole.
    Commit(Body, Lsn),
    /// The open transaction is void.
    Void,
    Mark(Mark),
}

/// A promise to readers: up to this position, the source's catalog was what the lake says.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Mark {
    /// That of an earlier `Commit` frame.
    pub position: Lsn,
    /// Everything that had committed by this time, on the source's clock, is within the position.
    pub time: Time,
    /// The first version of the lake that says so.
    pub version: u64,
    /// A recent transaction id with its epoch, which messages lack.
    pub xid: u64,
}

/// Where the next frame of a segment stands, and the checksum that its own continues.
#[derive(Clone, Copy, Debug)]
pub(super) struct Chain {
    pub offset: u64,
    pub checksum: u64,
}

fn checksum(previous: u64, head: &[u8], body: &[u8]) -> u64 {
    let mut hasher = XxHash64::with_seed(previous);
    hasher.write(&head[..HEAD - 8]);
    hasher.write(body);
    hasher.finish()
}

impl Chain {
    pub fn write(&mut self, file: &File, frame: &Frame<&[u8]>) -> io::Result<()> {
        let fields;
        let (kind, position, body) = match *frame {
            Frame::Relations(body) => (b'R', Lsn::default(), body),
            Frame::Part(body) => (b'P', Lsn::default(), body),
            Frame::Commit(body, position) => (b'C', position, body),
            Frame::Void => (b'V', Lsn::default(), &[][..]),
            Frame::Mark(Mark { position, time, version, xid }) => {
                fields = [time.0.to_be_bytes(), version.to_be_bytes(), xid.to_be_bytes()];
                (b'M', position, fields.as_flattened())
            }
        };
        let mut bytes = Vec::with_capacity(HEAD + body.len());
        bytes.extend(u32::try_from(body.len()).map_err(io::Error::other)?.to_be_bytes());
        bytes.push(kind);
        bytes.extend(position.0.to_be_bytes());
        let checksum = checksum(self.checksum, &bytes, body);
        bytes.extend(checksum.to_be_bytes());
        bytes.extend_from_slice(body);
        file.write_all_at(&bytes, self.offset)?;
        *self = Self { offset: self.offset + bytes.len() as u64, checksum };
        Ok(())
    }

    /// `None` where the chain ends: at the end of the file, or at a frame that is unfinished or damaged.
    pub fn read(&mut self, file: &File) -> Result<Option<Frame>> {
        let mut head = [0; HEAD];
        if !read_at(file, &mut head, self.offset)? {
            return Ok(None);
        }
        let mut fields = Cursor::new(&head);
        let length = fields.u32()?;
        let kind = fields.u8()?;
        let position = fields.lsn()?;
        let stored = fields.i64()?.cast_unsigned();
        let end = self.offset + HEAD as u64 + u64::from(length);
        // A damaged length must not allocate more than the file has.
        if length > 1 << 20 && end > file.metadata()?.len() {
            return Ok(None);
        }
        let mut body = vec![0; length as usize];
        if !read_at(file, &mut body, self.offset + HEAD as u64)?
            || checksum(self.checksum, &head, &body) != stored
        {
            return Ok(None);
        }
        let frame = match kind {
            b'R' => Frame::Relations(body),
            b'P' => Frame::Part(body),
            b'C' => Frame::Commit(body, position),
            b'V' => Frame::Void,
            b'M' => {
                let mut fields = Cursor::new(&body);
                let time = Time(fields.i64()?);
                let version = fields.i64()?.cast_unsigned();
                Frame::Mark(Mark { position, time, version, xid: fields.i64()?.cast_unsigned() })
            }
            _ => return Ok(None),
        };
        *self = Self { offset: end, checksum: stored };
        Ok(Some(frame))
    }
}

/// Says whether the file has that many bytes.
pub(super) fn read_at(file: &File, into: &mut [u8], offset: u64) -> io::Result<bool> {
    match file.read_exact_at(into, offset) {
        Err(error) if error.kind() == io::ErrorKind::UnexpectedEof => Ok(false),
        other => other.map(|()| true),
    }
}

impl Frame {
    /// The messages of transactions that the frame holds.
    pub fn messages(&self) -> &[u8] {
        match self {
            Self::Part(messages) | Self::Commit(messages, _) => messages,
            _ => &[],
        }
    }
}
