//! Reads the rows of a cluster's tables as of its position.

use std::collections::HashMap;
use std::ops::Range;

use super::{Cluster, DiskLeaf, page};
use crate::model::{Context, Error, Result, Stop};
use crate::output::BATCH_ROWS;
use crate::physical::{DiskCatalog, RelFileLocator, Scratch, Toast};
use crate::types::{Column, Rows, RowsBuilder};

/// About as many blocks as make a good row group.
const PART_BLOCKS: u32 = 4096;
const BATCH_BYTES: usize = 4 << 20;

/// A cluster's rows at its position, read with one catalog.
pub struct View<'a> {
    pub cluster: &'a Cluster,
    catalog: &'a DiskCatalog,
    /// By oid, the files that TOAST tables have been given since that catalog.
    pub moved: HashMap<u32, RelFileLocator>,
}

/// Which tuples a scan gives. By default, those that are visible at the cluster's position.
#[derive(Clone, Copy, Default)]
pub struct TupleFilter<'a> {
    /// The transactions that count as not committed, sorted.
    pub without: &'a [u32],
    /// Leaves out the tuples that are also visible without these transactions, sorted.
    pub unless_without: Option<&'a [u32]>,
}

impl Toast for View<'_> {
    fn fetch(&self, relation: u32, value: u32, length: usize, out: &mut Vec<u8>) -> Result<()> {
        let file = self.moved.get(&relation).copied().or_else(|| self.catalog.file(relation));
        let file = file.ok_or_else(|| {
            Error::malformed(format!(
                "a value is said to be in the TOAST table {relation}, and there is none"
            ))
        })?;
        self.cluster.chunks.fetch(self.cluster, file, value, length, out)
    }
}

impl Cluster {
    /// Passes to `each` the tuples of some blocks of a file, or of all, that pass the filter.
    pub fn tuples(
        &self,
        file: RelFileLocator,
        blocks: Option<Range<u32>>,
        filter: TupleFilter<'_>,
        mut each: impl FnMut(&[u8]) -> Result<()>,
    ) -> Result<()> {
        self.tuples_with_ctid(file, blocks, filter, |_, tuple| each(tuple))
    }

    fn tuples_with_ctid(
        &self,
        file: RelFileLocator,
        blocks: Option<Range<u32>>,
        filter: TupleFilter<'_>,
        mut each: impl FnMut((u32, usize), &[u8]) -> Result<()>,
    ) -> Result<()> {
        let blocks = blocks.map_or_else(|| self.pages.length(file).map(|length| 0..length), Ok)?;
        let mut visibility = self.xacts.visibility(filter.without);
        let mut other = filter.unless_without.map(|without| self.xacts.visibility(without));
        self.pages.scan(file, blocks, self.position, |block, page| {
            for item in 1..=page::items(page) {
                let Some(tuple) = page::tuple(page, item)? else { continue };
                if visibility.is_visible(tuple)?
                    && !other.as_mut().map_or(Ok(false), |other| other.is_visible(tuple))?
                {
                    each((block, item), tuple)?;
                }
            }
            Ok(())
        })
    }
}

impl<'a> View<'a> {
    pub fn new(cluster: &'a Cluster, catalog: &'a DiskCatalog) -> Self {
        Self { cluster, catalog, moved: HashMap::new() }
    }

    /// Splits a leaf into one or more ranges of blocks, which can be read in parallel.
    pub fn parts(&self, leaf: &DiskLeaf) -> Result<Vec<Range<u32>>> {
        let length = self.cluster.pages.length(leaf.file)?;
        Ok((0..length.max(1))
            .step_by(PART_BLOCKS as usize)
            .map(|first| first..length.min(first.saturating_add(PART_BLOCKS)))
            .collect())
    }

    /// Reads a range of a leaf's blocks. `columns` are the decoder's, or casts of them.
    pub fn read(
        &self,
        leaf: &DiskLeaf,
        blocks: Range<u32>,
        columns: &[Column],
        stop: &Stop,
        mut each: impl FnMut(Rows) -> Result<()>,
    ) -> Result<()> {
        let mut rows = RowsBuilder::new(columns);
        let mut scratch = Scratch::default();
        let read = self.cluster.tuples_with_ctid(
            leaf.file,
            Some(blocks),
            TupleFilter::default(),
            |(block, item), tuple| {
                leaf.decoder
                    .push(tuple, false, self, &mut scratch, &mut rows)
                    .context(|| format!("ctid ({block},{item})"))?;
                rows.end_row();
                if rows.len() >= BATCH_ROWS || rows.bytes() >= BATCH_BYTES {
                    stop.check().and_then(|()| each(rows.finish()?))
                } else {
                    Ok(())
                }
            },
        );
        read.and_then(|()| if rows.len() > 0 { each(rows.finish()?) } else { Ok(()) }).context(|| &leaf.name)
    }
}
