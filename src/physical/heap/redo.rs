//! What a heap record does to a page, as far as that bears on which rows there are and what they hold.

use super::page::{self, Item, Page, TUPLE_HEADER, set_short, set_word, short};
use super::xacts::{INFOMASK, INFOMASK2, XMAX, XMIN, set_xmax};
use crate::model::{Error, Result};
use crate::physical::fields::Fields;
use crate::physical::rmgr::{HEAP, HEAP2};
use crate::physical::{Block, Record};

const XLOG_HEAP_OPMASK: u8 = 0x70;
const XLOG_HEAP_INIT_PAGE: u8 = 0x80;
const XLH_INSERT_IS_SPECULATIVE: u8 = 1 << 2;
const XLH_DELETE_IS_SUPER: u8 = 1 << 3;
const XLH_UPDATE_PREFIX_FROM_OLD: u8 = 1 << 5;
const XLH_UPDATE_SUFFIX_FROM_OLD: u8 = 1 << 6;
const XLHP_HAS_FREEZE_PLANS: u8 = 1 << 4;
const XLHP_HAS_REDIRECTIONS: u8 = 1 << 5;
const XLHP_HAS_DEAD_ITEMS: u8 = 1 << 6;
const XLHP_HAS_NOW_UNUSED_ITEMS: u8 = 1 << 7;
/// Where a tuple says how long its header is.
const HOFF: usize = 22;

/// Sets a tuple's `xmax` to the transaction or the multixact that deletes or locks it.
#[derive(Clone, Copy)]
pub struct XmaxChange {
    pub item: usize,
    xmax: u32,
    infobits: u8,
}

/// The main data of a heap record.
#[derive(Clone, Copy)]
pub enum HeapAction<'a> {
    /// A speculative insert counts only once it is confirmed.
    Insert {
        item: usize,
        is_speculative: bool,
    },
    Confirm {
        item: usize,
    },
    /// A speculative insert is taken back.
    Withdraw {
        item: usize,
    },
    /// If `items` is empty, the items count from 1.
    MultiInsert {
        count: usize,
        items: &'a [[u8; 2]],
    },
    Delete(XmaxChange),
    /// The new version is in block 0, and the old one in block 1 if there is one.
    Update {
        old: XmaxChange,
        item: usize,
        xmax: u32,
        flags: u8,
    },
    Lock(XmaxChange),
    InPlace {
        item: usize,
    },
    /// Version 17 has merged this and the next two into `PruneAndFreeze`.
    Prune {
        redirected: usize,
        dead: usize,
    },
    Vacuum,
    Freeze {
        count: usize,
        has_plans: bool,
    },
    PruneAndFreeze {
        flags: u8,
    },
    /// Only its page images matter.
    Other,
}

fn item(fields: &mut Fields<'_>) -> Result<usize> {
    fields.u16().map(usize::from)
}

fn items<'a>(fields: &mut Fields<'a>, count: usize) -> Result<&'a [[u8; 2]]> {
    fields.bytes(2 * count).map(|bytes| bytes.as_chunks().0)
}

impl XmaxChange {
    fn read(fields: &mut Fields<'_>) -> Result<Self> {
        Ok(Self { xmax: fields.u32()?, item: item(fields)?, infobits: fields.u8()? })
    }

    fn redo(self, page: &mut Page) -> Result<()> {
        page::tuple_mut(page, self.item).map(|tuple| set_xmax(tuple, self.xmax, self.infobits))
    }
}

impl<'a> HeapAction<'a> {
    #[inline]
    pub fn parse(record: &Record<'_>, main: &'a [u8]) -> Result<Self> {
        let fields = &mut Fields::new(main);
        Ok(match (record.rmgr, record.info & XLOG_HEAP_OPMASK, record.version.major()) {
            (HEAP, 0x00, _) => Self::Insert {
                item: item(fields)?,
                is_speculative: fields.u8()? & XLH_INSERT_IS_SPECULATIVE != 0,
            },
            (HEAP, 0x10, _) => match XmaxChange::read(fields)? {
                XmaxChange { item, .. } if fields.u8()? & XLH_DELETE_IS_SUPER != 0 => Self::Withdraw { item },
                change => Self::Delete(change),
            },
            (HEAP, 0x20 | 0x40, _) => Self::Update {
                old: XmaxChange::read(fields)?,
                flags: fields.u8()?,
                xmax: fields.u32()?,
                item: item(fields)?,
            },
            (HEAP, 0x50, _) => Self::Confirm { item: item(fields)? },
            (HEAP | HEAP2, 0x60, _) => Self::Lock(XmaxChange::read(fields)?),
            (HEAP, 0x70, _) => Self::InPlace { item: item(fields)? },
            (HEAP2, 0x10..=0x30, 17..) => Self::PruneAndFreeze { flags: fields.skip(1)?.u8()? },
            (HEAP2, 0x10, _) => Self::Prune { redirected: item(fields.skip(4)?)?, dead: item(fields)? },
            (HEAP2, 0x20, _) => Self::Vacuum,
            (HEAP2, 0x30, version) => {
                Self::Freeze { count: item(fields.skip(4)?)?, has_plans: version >= 16 }
            }
            (HEAP2, 0x50, _) => {
                let count = item(fields.skip(2)?)?;
                Self::MultiInsert {
                    count,
                    items: items(fields, if record.info & XLOG_HEAP_INIT_PAGE == 0 { count } else { 0 })?,
                }
            }
            _ => Self::Other,
        })
    }

    /// The items of the new rows in block 0.
    pub fn inserted(self) -> impl Iterator<Item = usize> {
        let (count, first, items) = match self {
            Self::Insert { item, is_speculative: false } | Self::Confirm { item } => (1, item, &[][..]),
            Self::MultiInsert { count, items } => (count, 1, items),
            _ => (0, 0, &[][..]),
        };
        (0..count).map(move |at| items.get(at).map_or(first + at, |item| short(item, 0)))
    }

    /// Applies the action to one block's page. `is_alone` says that the record has no other block of the
    /// heap.
    pub fn redo(self, xid: u32, block: &Block<'_>, is_alone: bool, page: &mut Page) -> Result<()> {
        let data = &mut Fields::new(block.data);
        match self {
            Self::Insert { item, .. } => insert(page, item, xid, 0, data.bytes(5)?, &[data.rest()]),
            Self::MultiInsert { .. } => self.inserted().try_for_each(|item| {
                let length = usize::from(data.skip((block.data.len() - data.rest().len()) % 2)?.u16()?);
                insert(page, item, xid, 0, data.bytes(5)?, &[data.bytes(length)?])
            }),
            Self::Withdraw { item } => page::tuple_mut(page, item).map(|tuple| set_word(tuple, XMIN, 0)),
            Self::Delete(change) | Self::Lock(change) => change.redo(page),
            Self::Update { old, .. } if block.id == 1 => old.redo(page),
            Self::Update { old, item, xmax, flags } => {
                let mut shared =
                    |flag: u8| if flags & flag == 0 { Ok(0) } else { data.u16().map(usize::from) };
                let prefix = shared(XLH_UPDATE_PREFIX_FROM_OLD)?;
                let suffix = shared(XLH_UPDATE_SUFFIX_FROM_OLD)?;
                is_alone.then(|| old.redo(page)).transpose()?;
                let header = data.bytes(5)?;
                if prefix + suffix == 0 {
                    return insert(page, item, xid, xmax, header, &[data.rest()]);
                }
                let old = page::tuple_mut(page, old.item)?.to_vec();
                let values =
                    old.get(usize::from(old[HOFF])..).filter(|values| prefix.max(suffix) <= values.len());
                let values = values.ok_or_else(|| Error::malformed("the old version is too short"))?;
                let bitmap = data.bytes(usize::from(header[4]).saturating_sub(TUPLE_HEADER))?;
                insert(
                    page,
                    item,
                    xid,
                    xmax,
                    header,
                    &[bitmap, &values[..prefix], data.rest(), &values[values.len() - suffix..]],
                )
            }
            Self::InPlace { item } => {
                let tuple = page::tuple_mut(page, item)?;
                let start = usize::from(tuple[HOFF]);
                let values = tuple.get_mut(start..).filter(|values| values.len() == block.data.len());
                values
                    .map(|values| values.copy_from_slice(block.data))
                    .ok_or_else(|| Error::malformed("its tuple has another length"))
            }
            Self::Prune { redirected, dead } => {
                let redirected = items(data, 2 * redirected)?;
                let dead = items(data, dead)?;
                prune(page, [redirected, dead, data.rest().as_chunks().0])
            }
            Self::Vacuum => prune(page, [&[], &[], block.data.as_chunks().0]),
            Self::Freeze { count, has_plans: true } => freeze_by_plans(page, data.bytes(12 * count)?, data),
            Self::Freeze { count, has_plans: false } => data
                .bytes(12 * count)?
                .chunks(12)
                .try_for_each(|entry| freeze(page, short(entry, 4), &entry[..4], &entry[6..10])),
            Self::PruneAndFreeze { flags } => {
                let count =
                    |flag: u8, data: &mut Fields<'_>| if flags & flag == 0 { Ok(0) } else { item(data) };
                let plans = count(XLHP_HAS_FREEZE_PLANS, data)?;
                let plans = data.skip(if plans > 0 { 2 } else { 0 })?.bytes(12 * plans)?;
                let mut list =
                    |flag: u8, width: usize| count(flag, data).and_then(|count| items(data, width * count));
                let lists = [
                    list(XLHP_HAS_REDIRECTIONS, 2)?,
                    list(XLHP_HAS_DEAD_ITEMS, 1)?,
                    list(XLHP_HAS_NOW_UNUSED_ITEMS, 1)?,
                ];
                prune(page, lists).and_then(|()| freeze_by_plans(page, plans, data))
            }
            Self::Confirm { .. } | Self::Other => Ok(()),
        }
    }
}

/// `header` is an `xl_heap_header`, and the `parts` are all that follows a tuple's fixed header.
#[inline]
fn insert(page: &mut Page, item: usize, xmin: u32, xmax: u32, header: &[u8], parts: &[&[u8]]) -> Result<()> {
    let tuple = page::add(page, item, TUPLE_HEADER + parts.iter().map(|part| part.len()).sum::<usize>())?;
    tuple[..INFOMASK2].fill(0);
    set_word(tuple, XMIN, xmin);
    set_word(tuple, XMAX, xmax);
    let mut at = INFOMASK2;
    for part in [header].iter().chain(parts) {
        tuple[at..at + part.len()].copy_from_slice(part);
        at += part.len();
    }
    Ok(())
}

/// Releases items. The redirected ones come in pairs, each with the item that it leads to.
fn prune(page: &mut Page, [redirected, dead, unused]: [&[[u8; 2]]; 3]) -> Result<()> {
    redirected.iter().step_by(2).try_for_each(|item| page::release(page, short(item, 0), Item::Redirect))?;
    dead.iter().try_for_each(|item| page::release(page, short(item, 0), Item::Dead))?;
    unused.iter().try_for_each(|item| page::release(page, short(item, 0), Item::Unused))
}

/// Each plan says how many of the `items` it is for.
fn freeze_by_plans(page: &mut Page, plans: &[u8], items: &mut Fields<'_>) -> Result<()> {
    plans.chunks(12).try_for_each(|plan| {
        (0..short(plan, 10)).try_for_each(|_| freeze(page, item(items)?, &plan[..4], &plan[4..8]))
    })
}

fn freeze(page: &mut Page, item: usize, xmax: &[u8], masks: &[u8]) -> Result<()> {
    let tuple = page::tuple_mut(page, item)?;
    tuple[XMAX..XMAX + 4].copy_from_slice(xmax);
    set_short(tuple, INFOMASK2, short(masks, 0));
    set_short(tuple, INFOMASK, short(masks, 2));
    Ok(())
}
