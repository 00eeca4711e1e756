//! What follows a record's header: the blocks that it touches, and its main data.

use std::fmt;

use super::image::Image;
use crate::model::{Error, Result};
use crate::physical::Version;
use crate::physical::fields::Fields;

const XLR_MAX_BLOCK_ID: u8 = 32;
const XLR_BLOCK_ID_TOPLEVEL_XID: u8 = 252;
const XLR_BLOCK_ID_ORIGIN: u8 = 253;
const XLR_BLOCK_ID_DATA_LONG: u8 = 254;
pub const XLR_BLOCK_ID_DATA_SHORT: u8 = 255;

const BKPBLOCK_FORK_MASK: u8 = 0x0F;
const BKPBLOCK_HAS_IMAGE: u8 = 0x10;
const BKPBLOCK_HAS_DATA: u8 = 0x20;
const BKPBLOCK_WILL_INIT: u8 = 0x40;
const BKPBLOCK_SAME_REL: u8 = 0x80;

/// Identifies a relation's files, as PostgreSQL's structure of this name does.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct RelFileLocator {
    pub tablespace: u32,
    pub database: u32,
    pub file: u32,
}

impl RelFileLocator {
    #[inline]
    pub(in crate::physical) fn read(fields: &mut Fields<'_>) -> Result<Self> {
        Ok(Self { tablespace: fields.u32()?, database: fields.u32()?, file: fields.u32()? })
    }
}

impl fmt::Display for RelFileLocator {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}/{}/{}", self.tablespace, self.database, self.file)
    }
}

/// One of a relation's forks.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Fork {
    Main,
    FreeSpace,
    Visibility,
    Init,
}

impl Fork {
    pub fn name(self) -> &'static str {
        match self {
            Self::Main => "main",
            Self::FreeSpace => "fsm",
            Self::Visibility => "vm",
            Self::Init => "init",
        }
    }
}

/// A block that a record refers to.
pub struct Block<'a> {
    /// The block's id within the record. Some ids may be left out.
    pub id: u8,
    pub relation: RelFileLocator,
    pub fork: Fork,
    pub number: u32,
    /// Replay initializes the page, and needs none of its old content.
    pub initializes: bool,
    pub image: Option<Image<'a>>,
    pub data: &'a [u8],
}

/// A record's block references and main data.
pub struct Body<'a> {
    pub main: &'a [u8],
    /// The size of its page images, as stored.
    pub image_bytes: usize,
    /// With logical decoding, the first record of a subtransaction names its transaction.
    pub top_xid: Option<u32>,
    version: Version,
    headers: &'a [u8],
    payloads: &'a [u8],
}

impl<'a> Body<'a> {
    /// All headers come first. They end where the lengths that they give add up to what is left.
    #[inline]
    pub(super) fn parse(version: Version, bytes: &'a [u8]) -> Result<Self> {
        let mut fields = Fields::new(bytes);
        let mut block_bytes = 0;
        let mut image_bytes = 0;
        let mut main_bytes = 0;
        let mut last = None;
        let mut top_xid = None;
        while main_bytes == 0 && fields.rest().len() > block_bytes {
            match fields.u8()? {
                XLR_BLOCK_ID_DATA_SHORT => main_bytes = fields.u8()?.into(),
                XLR_BLOCK_ID_DATA_LONG => main_bytes = fields.u32()? as usize,
                XLR_BLOCK_ID_ORIGIN => drop(fields.u16()?),
                XLR_BLOCK_ID_TOPLEVEL_XID => top_xid = Some(fields.u32()?),
                id => {
                    let (block, image, data) = block_header(version, id, &mut fields, last)?;
                    last = Some((id, block.relation));
                    image_bytes += image;
                    block_bytes += image + data;
                }
            }
        }
        let headers = &bytes[..bytes.len() - fields.rest().len()];
        let payloads = fields.bytes(block_bytes)?;
        if fields.rest().len() != main_bytes {
            return Err(Error::malformed("its parts do not add up to its length"));
        }
        Ok(Self { main: fields.rest(), image_bytes, top_xid, version, headers, payloads })
    }

    /// The headers have been checked, so reading them again cannot fail. Blocks come before any other header.
    pub fn blocks(&self) -> impl Iterator<Item = Block<'a>> + use<'a> {
        let mut headers = Fields::new(self.headers);
        let mut payloads = Fields::new(self.payloads);
        let version = self.version;
        let mut last = None;
        std::iter::from_fn(move || {
            let id = headers.rest().first().copied().filter(|&id| id <= XLR_MAX_BLOCK_ID)?;
            headers.skip(1).ok()?;
            let (mut block, image_length, data_length) =
                block_header(version, id, &mut headers, last).ok()?;
            last = Some((id, block.relation));
            if let Some(image) = &mut block.image {
                image.stored = payloads.bytes(image_length).ok()?;
            }
            block.data = payloads.bytes(data_length).ok()?;
            Some(block)
        })
    }
}

/// Parses a block's header. Returns the block without its bytes, and the lengths of its image and its data.
#[inline(always)]
fn block_header<'a>(
    version: Version,
    id: u8,
    fields: &mut Fields<'a>,
    last: Option<(u8, RelFileLocator)>,
) -> Result<(Block<'a>, usize, usize)> {
    if id > XLR_MAX_BLOCK_ID || last.is_some_and(|(last, _)| id <= last) {
        return Err(Error::malformed("a block's id is out of place"));
    }
    let flags = fields.u8()?;
    let data_length = usize::from(fields.u16()?);
    if (flags & BKPBLOCK_HAS_DATA != 0) != (data_length > 0) {
        return Err(Error::malformed("a block's flags contradict its length"));
    }
    let fork = match flags & BKPBLOCK_FORK_MASK {
        0 => Fork::Main,
        1 => Fork::FreeSpace,
        2 => Fork::Visibility,
        3 => Fork::Init,
        _ => return Err(Error::malformed("a block is in an unknown fork")),
    };
    let (image, image_length) = if flags & BKPBLOCK_HAS_IMAGE != 0 {
        Image::read_header(version, fields).map(|(image, length)| (Some(image), length))?
    } else {
        (None, 0)
    };
    let relation = match last {
        _ if flags & BKPBLOCK_SAME_REL == 0 => RelFileLocator::read(fields)?,
        Some((_, relation)) => relation,
        None => return Err(Error::malformed("its first block names no relation")),
    };
    let initializes = flags & BKPBLOCK_WILL_INIT != 0;
    let block = Block { id, relation, fork, number: fields.u32()?, initializes, image, data: &[] };
    Ok((block, image_length, data_length))
}
