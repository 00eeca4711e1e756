//! Works out which bytes of a Parquet file a read will touch, so that a bucket is asked for them all at once.

use std::ops::Range;

use parquet::arrow::ProjectionMask;
use parquet::arrow::arrow_reader::RowSelection;
use parquet::file::metadata::ParquetMetaData;

/// The byte ranges that a read will touch.
#[derive(Default)]
pub struct Needed {
    pub ranges: Vec<Range<u64>>,
    /// A page between two needed pages is left out, so the reader must skip it without reading its header.
    pub has_gaps: bool,
}

/// The ranges for some columns of a row group: whole chunks, or only the pages that hold the selected `rows`.
pub fn needed(
    footer: &ParquetMetaData,
    group: usize,
    columns: &ProjectionMask,
    rows: Option<&RowSelection>,
) -> Needed {
    let index = footer.page_index_for_row_group(group);
    let mut needed = Needed::default();
    let chunks = footer.row_group(group).columns().iter().enumerate();
    for (leaf, chunk) in chunks.filter(|(leaf, _)| columns.leaf_included(*leaf)) {
        let start = chunk.dictionary_page_offset().unwrap_or(chunk.data_page_offset()) as u64;
        let Some((rows, pages @ [first, ..])) = rows.zip(index.page_locations(leaf).map(Vec::as_slice))
        else {
            needed.ranges.push(start..start.saturating_add(chunk.compressed_size() as u64));
            continue;
        };
        let pages = rows.scan_ranges(pages);
        needed.has_gaps |= pages.windows(2).any(|pair| pair[0].end != pair[1].start);
        // The dictionary, if there is one.
        needed.ranges.push(start..first.offset as u64);
        needed.ranges.extend(pages);
    }
    needed
}
