//! A heap page: its header, its line pointers, and the tuples that they lead to.

use crate::model::{Error, Lsn, Result};

/// `BLCKSZ`
pub const PAGE: usize = 8192;
/// The bytes of one page.
pub type Page = [u8; PAGE];

/// Offsets in `PageHeaderData`, and its size.
const CHECKSUM: usize = 8;
const LOWER: usize = 12;
const UPPER: usize = 14;
const SPECIAL: usize = 16;
const SIZE_AND_VERSION: usize = 18;
const HEADER: usize = 24;
const LAYOUT_VERSION: usize = 4;
/// `SizeofHeapTupleHeader`
pub const TUPLE_HEADER: usize = 23;

/// A line pointer's `lp_flags`.
#[derive(Clone, Copy)]
pub enum Item {
    Unused = 0,
    Normal = 1,
    Redirect = 2,
    Dead = 3,
}

/// `checksumBaseOffsets`
const CHECKSUM_SEEDS: [u32; 32] = [
    0x5B1F36E9, 0xB8525960, 0x02AB50AA, 0x1DE66D2A, 0x79FF467A, 0x9BB9F8A3, 0x217E7CD2, 0x83E13D2C,
    0xF8D4474F, 0xE39EB970, 0x42C6AE16, 0x993216FA, 0x7B093B5D, 0x98DAFF3C, 0xF718902A, 0x0B1C9CDB,
    0xE58F764B, 0x187636BC, 0x5D7B3BB1, 0xE73DE7DE, 0x92BEC979, 0xCCA6C0B2, 0x304A0979, 0x85AA43D4,
    0x783125BB, 0x6CA8EAA2, 0xE407EAC6, 0x4B5CFC3E, 0x9FBF8C76, 0x15CA20BE, 0xF2CA9FD3, 0x959BD756,
];

#[inline]
pub fn short(bytes: &[u8], at: usize) -> usize {
    u16::from_le_bytes([bytes[at], bytes[at + 1]]).into()
}

#[inline]
pub fn word(bytes: &[u8], at: usize) -> u32 {
    u32::from_le_bytes([bytes[at], bytes[at + 1], bytes[at + 2], bytes[at + 3]])
}

#[inline]
pub fn set_short(bytes: &mut [u8], at: usize, value: usize) {
    bytes[at..at + 2].copy_from_slice(&(value as u16).to_le_bytes());
}

#[inline]
pub fn set_word(bytes: &mut [u8], at: usize, value: u32) {
    bytes[at..at + 4].copy_from_slice(&value.to_le_bytes());
}

/// Where the last record that changed the page ends.
pub fn lsn(page: &Page) -> Lsn {
    Lsn(u64::from(word(page, 0)) << 32 | u64::from(word(page, 4)))
}

pub fn set_lsn(page: &mut Page, lsn: Lsn) {
    set_word(page, 0, (lsn.0 >> 32) as u32);
    set_word(page, 4, lsn.0 as u32);
}

/// Whether the file was extended by this page, and nothing has been written to it.
pub fn is_new(page: &Page) -> bool {
    short(page, UPPER) == 0
}

pub fn empty() -> Box<Page> {
    let mut page = Box::new([0; PAGE]);
    for (at, value) in
        [(LOWER, HEADER), (UPPER, PAGE), (SPECIAL, PAGE), (SIZE_AND_VERSION, PAGE | LAYOUT_VERSION)]
    {
        set_short(&mut page[..], at, value);
    }
    page
}

/// Checks the page's header and, given its `block` number, its checksum.
pub fn check(page: &Page, block: Option<u32>) -> Result<()> {
    let bounds = [HEADER, short(page, LOWER), short(page, UPPER), short(page, SPECIAL), PAGE];
    let is_sound = match is_new(page) {
        true => {
            return if *page == [0; PAGE] { Ok(()) } else { Err(Error::malformed("its header is damaged")) };
        }
        false => bounds.is_sorted() && short(page, SIZE_AND_VERSION) == PAGE | LAYOUT_VERSION,
    };
    match block {
        Some(block) if checksum(page, block) != short(page, CHECKSUM) => {
            Err(Error::malformed("its checksum is wrong"))
        }
        _ if !is_sound => Err(Error::malformed("its header is damaged")),
        _ => Ok(()),
    }
}

/// Whether the checksum is wrong. A cluster without checksums leaves their field zero, which passes.
pub fn has_wrong_checksum(page: &Page, block: u32) -> bool {
    ![0, checksum(page, block)].contains(&short(page, CHECKSUM))
}

/// Thirty-two interleaved sums, taken as if the checksum's own field were zero.
fn checksum(page: &Page, block: u32) -> usize {
    let mut sums = CHECKSUM_SEEDS;
    let rows = page.as_chunks::<128>().0;
    let mut first = rows[0];
    set_short(&mut first, CHECKSUM, 0);
    let mut mix = |row: &[u8; 128]| {
        for (sum, value) in sums.iter_mut().zip(row.as_chunks().0) {
            let mixed = *sum ^ u32::from_le_bytes(*value);
            *sum = mixed.wrapping_mul(16_777_619) ^ (mixed >> 17);
        }
    };
    mix(&first);
    rows[1..].iter().for_each(&mut mix);
    [[0; 128]; 2].iter().for_each(mix);
    (sums.into_iter().fold(block, |all, sum| all ^ sum) % 65535 + 1) as usize
}

/// How many line pointers the page has. They count from 1.
#[inline]
pub fn items(page: &Page) -> usize {
    short(page, LOWER).min(PAGE).saturating_sub(HEADER) / 4
}

#[cold]
fn bad_item(item: usize, problem: &str) -> Error {
    Error::malformed(format!("its item {item} {problem}"))
}

#[inline]
fn place(page: &Page, item: usize) -> Result<Option<std::ops::Range<usize>>> {
    if !(1..=items(page)).contains(&item) {
        return Err(bad_item(item, "is missing"));
    }
    let pointer = word(page, HEADER + 4 * (item - 1)) as usize;
    let start = pointer & 0x7FFF;
    let length = pointer >> 17;
    match pointer >> 15 & 3 == Item::Normal as usize {
        true if start < short(page, UPPER) || length < TUPLE_HEADER || start + length > PAGE => {
            Err(bad_item(item, "leads out of the page's tuples"))
        }
        is_normal => Ok(is_normal.then_some(start..start + length)),
    }
}

/// The tuple of an item, which has a whole header; `None` if the line pointer is not in use for one.
#[inline]
pub fn tuple(page: &Page, item: usize) -> Result<Option<&[u8]>> {
    Ok(place(page, item)?.map(|place| &page[place]))
}

pub fn tuple_mut(page: &mut Page, item: usize) -> Result<&mut [u8]> {
    place(page, item)?.map(|place| &mut page[place]).ok_or_else(|| bad_item(item, "is no tuple"))
}

fn set_pointer(page: &mut Page, item: usize, kind: Item, start: usize, length: usize) {
    set_word(page, HEADER + 4 * (item - 1), (length << 17 | (kind as usize) << 15 | start & 0x7FFF) as u32);
}

/// Removes an item's tuple. Its room is reclaimed when that is needed.
pub fn release(page: &mut Page, item: usize, kind: Item) -> Result<()> {
    // The unused ones at the end may have been cut off already.
    match (item, kind) {
        (1.., _) if item <= items(page) => set_pointer(page, item, kind, 0, 0),
        (1.., Item::Unused) => {}
        _ => return Err(bad_item(item, "is missing")),
    }
    Ok(())
}

/// Makes room for a tuple at this item, and returns that room.
pub fn add(page: &mut Page, item: usize, length: usize) -> Result<&mut [u8]> {
    let room = length.next_multiple_of(8);
    let below = |page: &Page| {
        let start = short(page, UPPER).min(PAGE).checked_sub(room);
        start.filter(|&start| start >= HEADER + 4 * item.max(items(page)))
    };
    let start = match below(page).or_else(|| gap(page, item, room)) {
        None => compact(page).map(|()| below(page))?,
        start => start,
    };
    let count = items(page);
    let start = match start {
        Some(start) if item > count || (item > 0 && place(page, item)?.is_none()) => start,
        _ => return Err(bad_item(item, "has no room")),
    };
    (count + 1..item).for_each(|skipped| set_pointer(page, skipped, Item::Unused, 0, 0));
    set_pointer(page, item, Item::Normal, start, length);
    set_short(page, LOWER, HEADER + 4 * item.max(count));
    let upper = start.min(short(page, UPPER));
    set_short(page, UPPER, upper);
    Ok(&mut page[start..start + length])
}

/// Finds room that released tuples have left among the others, as on a page that has just been pruned.
fn gap(page: &Page, item: usize, room: usize) -> Option<usize> {
    let count = items(page);
    let upper = short(page, UPPER).min(PAGE);
    if HEADER + 4 * item.max(count) > upper {
        return None;
    }
    // For each eight bytes at which a tuple starts, a bit, and where the tuple ends.
    let mut starts = [0u64; PAGE / 8 / 64];
    let mut ends = [0u16; PAGE / 8];
    for item in 1..=count {
        let Some(tuple) = place(page, item).ok()? else { continue };
        let unit = tuple.start / 8;
        starts[unit / 64] |= 1 << (unit % 64);
        ends[unit] = ends[unit].max(tuple.end as u16);
    }
    let mut free = upper.next_multiple_of(8);
    for (at, mut bits) in starts.into_iter().enumerate() {
        while bits != 0 {
            let unit = 64 * at + bits.trailing_zeros() as usize;
            if free + room <= 8 * unit {
                return Some(free);
            }
            free = free.max(usize::from(ends[unit]).next_multiple_of(8));
            bits &= bits - 1;
        }
    }
    (free + room <= PAGE).then_some(free)
}

/// Moves the tuples together. Records name tuples by their items, so they need not end up where the server
/// put them.
fn compact(page: &mut Page) -> Result<()> {
    let old = *page;
    let mut upper = PAGE;
    let count =
        (1..=items(page)).rfind(|item| word(page, HEADER + 4 * (item - 1)) >> 15 & 3 != 0).unwrap_or(0);
    for item in 1..=count {
        let Some(tuple) = tuple(&old, item)? else { continue };
        let start =
            upper.checked_sub(tuple.len().next_multiple_of(8)).filter(|&start| start >= HEADER + 4 * count);
        upper = start.ok_or_else(|| bad_item(item, "overlaps another"))?;
        page[upper..][..tuple.len()].copy_from_slice(tuple);
        set_pointer(page, item, Item::Normal, upper, tuple.len());
    }
    set_short(page, LOWER, HEADER + 4 * count);
    set_short(page, UPPER, upper);
    Ok(())
}
