//! The image of a whole page in a record.

use crate::model::{Error, Result};
use crate::physical::fields::Fields;
use crate::physical::heap::PAGE;
use crate::physical::{Version, pglz};

const BKPIMAGE_HAS_HOLE: u8 = 0x01;

/// How a page image is compressed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Compression {
    Pglz,
    Lz4,
    Zstd,
}

impl Compression {
    pub fn name(self) -> &'static str {
        match self {
            Self::Pglz => "pglz",
            Self::Lz4 => "lz4",
            Self::Zstd => "zstd",
        }
    }
}

/// A full-page image.
pub struct Image<'a> {
    pub stored: &'a [u8],
    pub compression: Option<Compression>,
    /// False if the image is there only for `wal_consistency_checking`.
    pub is_applied: bool,
    /// The unused middle of the page is left out.
    hole_offset: usize,
    hole_length: usize,
}

impl Image<'_> {
    /// Parses an image's header. Returns the image without its bytes, and their length.
    pub(super) fn read_header(version: Version, fields: &mut Fields<'_>) -> Result<(Self, usize)> {
        let length = usize::from(fields.u16()?);
        let hole_offset = fields.u16()?.into();
        let info = fields.u8()?;
        let (is_applied, compression) = if version.major() == 14 {
            (info & 0x04 != 0, (info & 0x02 != 0).then_some(Compression::Pglz))
        } else {
            let methods = [(0x04, Compression::Pglz), (0x08, Compression::Lz4), (0x10, Compression::Zstd)];
            (info & 0x02 != 0, methods.into_iter().find(|(bit, _)| info & bit != 0).map(|(_, method)| method))
        };
        let hole_length = match compression {
            _ if info & BKPIMAGE_HAS_HOLE == 0 => 0,
            Some(_) => fields.u16()?.into(),
            None => PAGE.saturating_sub(length),
        };
        Ok((Self { stored: &[], compression, is_applied, hole_offset, hole_length }, length))
    }

    pub fn page(&self) -> Result<Box<[u8; PAGE]>> {
        let misfit = || Error::malformed("its image is not that of a page of 8 kB");
        let hole = self.hole_offset..self.hole_offset + self.hole_length;
        if hole.end > PAGE {
            return Err(misfit());
        }
        let Some(compression) = self.compression else {
            let (head, tail) = self.stored.split_at_checked(hole.start).ok_or_else(misfit)?;
            return [head, &[0; PAGE][hole], tail].concat().try_into().map_err(|_| misfit());
        };
        let mut page = Box::new([0; PAGE]);
        let kept = &mut page[..PAGE - hole.len()];
        let filled = match compression {
            Compression::Pglz => pglz::decompress(self.stored, kept).map(|()| kept.len())?,
            Compression::Lz4 => lz4_flex::block::decompress_into(self.stored, kept)
                .map_err(|_| Error::malformed("its lz4 data is damaged"))?,
            Compression::Zstd => zstd::bulk::decompress_to_buffer(self.stored, kept)
                .map_err(|_| Error::malformed("its zstd data is damaged"))?,
        };
        if filled != kept.len() {
            return Err(misfit());
        }
        page.copy_within(hole.start..filled, hole.end);
        page[hole].fill(0);
        Ok(page)
    }
}
