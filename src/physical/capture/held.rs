//! The tuples of transactions that have not ended, in memory or a temporary file.

use std::borrow::Cow;
use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::fs::File;
use std::os::unix::fs::FileExt;

use hashbrown::HashMap;

use crate::model::{Context, Lsn, Result, using_temporary_file};
use crate::physical::fields::Fields;
use crate::physical::{Class, ClassRow, RelFileLocator, Version};

const MEMORY_BYTES: usize = 48 << 20;
const PIECE_BYTES: usize = 512 << 10;

/// The changes of all open transactions.
#[derive(Default)]
pub struct Held {
    /// A subtransaction has its own, since only its commit tells whose it is.
    open: HashMap<u32, Transaction>,
    bytes: usize,
    spill: Option<File>,
    spilled: u64,
}

/// What one transaction has changed so far.
#[derive(Default)]
pub struct Transaction {
    pieces: Vec<Piece>,
    /// In order.
    pub classes: Vec<ClassChange>,
    pub touched: HashMap<RelFileLocator, Touched>,
    pub has_altered: bool,
    /// Not all of its changes are here.
    pub is_incomplete: bool,
}

/// A change to a row of `pg_class`.
pub struct ClassChange {
    pub lsn: Lsn,
    pub oid: u32,
    /// `None` if the relation is dropped.
    pub row: Option<ClassRow>,
    pub is_partition: bool,
    pub is_composite: bool,
    /// It gains a column.
    pub is_widened: bool,
}

/// Where a transaction has changed rows of a file.
#[derive(Clone, Copy)]
pub struct Touched {
    pub first: Lsn,
    pub last: Lsn,
    /// Its first update or delete.
    pub first_replaced: Option<Lsn>,
}

/// Some changes of one subtransaction, in order.
struct Piece {
    first: Lsn,
    bytes: Vec<u8>,
    /// Where they lie in the file instead.
    spilled: Option<(u64, usize)>,
}

/// A tuple that it does not have is empty.
pub struct Change<'a> {
    pub lsn: Lsn,
    pub file: RelFileLocator,
    pub old: &'a [u8],
    pub new: &'a [u8],
}

impl ClassChange {
    /// A tuple that it does not have is empty.
    pub fn parse(lsn: Lsn, version: Version, old: &[u8], new: &[u8]) -> Result<Option<Self>> {
        let parse = |tuple: &[u8]| (!tuple.is_empty()).then(|| Class::of_change(version, tuple)).transpose();
        let old = parse(old)?;
        let new = parse(new)?;
        Ok(new.as_ref().or(old.as_ref()).map(|class| Self {
            lsn,
            oid: class.row.oid,
            row: new.as_ref().map(|new| new.row),
            is_partition: class.is_partition,
            is_composite: class.kind == b'c',
            is_widened: old.as_ref().is_some_and(|old| old.columns < class.columns),
        }))
    }
}

impl Touched {
    #[inline]
    fn join(&mut self, other: Self) {
        self.first = self.first.min(other.first);
        self.last = self.last.max(other.last);
        self.first_replaced = self.first_replaced.into_iter().chain(other.first_replaced).min();
    }
}

impl Transaction {
    pub fn is_empty(&self) -> bool {
        self.pieces.is_empty() && !self.has_altered && !self.is_incomplete
    }
}

impl Held {
    pub fn of(&mut self, xid: u32) -> &mut Transaction {
        self.open.entry(xid).or_default()
    }

    pub fn all(&mut self) -> impl Iterator<Item = &mut Transaction> {
        self.open.values_mut()
    }

    #[inline]
    pub fn push(&mut self, xid: u32, lsn: Lsn, file: RelFileLocator, old: &[u8], new: &[u8]) -> Result<()> {
        let Transaction { pieces, touched, .. } = self.open.entry(xid).or_default();
        let this = Touched { first: lsn, last: lsn, first_replaced: (!old.is_empty()).then_some(lsn) };
        touched.entry(file).or_insert(this).join(this);
        if pieces.last().is_none_or(|last| last.spilled.is_some() || last.bytes.len() >= PIECE_BYTES) {
            let room = if pieces.last().is_some_and(|last| last.spilled.is_none()) {
                PIECE_BYTES + (17 << 10)
            } else {
                0
            };
            pieces.push(Piece { first: lsn, bytes: Vec::with_capacity(room), spilled: None });
        }
        let Some(Piece { bytes, .. }) = pieces.last_mut() else { return Ok(()) };
        let before = bytes.len();
        bytes.extend_from_slice(&lsn.0.to_le_bytes());
        for number in [file.tablespace, file.database, file.file, (new.len() << 16 | old.len()) as u32] {
            bytes.extend_from_slice(&number.to_le_bytes());
        }
        bytes.extend_from_slice(old);
        bytes.extend_from_slice(new);
        self.bytes += bytes.len() - before;
        if self.bytes > MEMORY_BYTES { self.spill().context(using_temporary_file) } else { Ok(()) }
    }

    fn spill(&mut self) -> std::io::Result<()> {
        let mut pieces = self.open.values().flat_map(|transaction| &transaction.pieces);
        if !pieces.any(|piece| piece.spilled.is_some()) {
            self.spill = Some(tempfile::tempfile()?);
            self.spilled = 0;
        }
        let pieces = self.open.values_mut().flat_map(|transaction| &mut transaction.pieces);
        for piece in pieces.filter(|piece| piece.spilled.is_none()) {
            let bytes = std::mem::take(&mut piece.bytes);
            self.spill.iter().try_for_each(|file| file.write_all_at(&bytes, self.spilled))?;
            piece.spilled = Some((self.spilled, bytes.len()));
            self.spilled += bytes.len() as u64;
        }
        self.bytes = 0;
        Ok(())
    }

    /// Joins a transaction and its subtransactions. It must be read before anything more is pushed.
    pub fn remove_transaction(&mut self, xids: impl Iterator<Item = u32>) -> Transaction {
        let mut whole = Transaction::default();
        for mut part in xids.filter_map(|xid| self.open.remove(&xid)) {
            self.bytes -= part.pieces.iter().map(|piece| piece.bytes.len()).sum::<usize>();
            whole.pieces.append(&mut part.pieces);
            whole.classes.append(&mut part.classes);
            for (file, touched) in part.touched {
                whole.touched.entry(file).or_insert(touched).join(touched);
            }
            whole.has_altered |= part.has_altered;
            whole.is_incomplete |= part.is_incomplete;
        }
        whole.classes.sort_by_key(|class| class.lsn);
        whole
    }

    pub fn drop_before(&mut self, oldest: u32) {
        let ended: Vec<u32> =
            self.open.keys().copied().filter(|xid| xid.wrapping_sub(oldest).cast_signed() < 0).collect();
        self.remove_transaction(ended.into_iter());
    }

    /// Hands over its changes in the order of the WAL.
    pub fn read(
        &self,
        Transaction { pieces, .. }: &Transaction,
        mut each: impl FnMut(Change<'_>) -> Result<()>,
    ) -> Result<()> {
        // The rows of one record can lie in two pieces, which then are in order.
        let mut queue: BinaryHeap<_> =
            pieces.iter().enumerate().map(|(at, piece)| Reverse((piece.first, at, 0))).collect();
        let mut loaded: Vec<_> = pieces.iter().map(|piece| Cow::Borrowed(&piece.bytes[..])).collect();
        while let Some(Reverse((_, at, offset))) = queue.pop() {
            let bytes = &mut loaded[at];
            let rival = queue.peek().map(|Reverse((lsn, at, _))| (*lsn, *at));
            if let Some(((start, length), file)) =
                pieces[at].spilled.filter(|_| bytes.is_empty()).zip(self.spill.as_ref())
            {
                *bytes = vec![0; length].into();
                file.read_exact_at(bytes.to_mut(), start).context(using_temporary_file)?;
            }
            let mut fields = Fields::new(&bytes[offset..]);
            let left = loop {
                let left = fields.rest().len();
                let Some(lsn) = (left > 0).then(|| fields.lsn()).transpose()? else { break None };
                if rival.is_some_and(|rival| (lsn, at) > rival) {
                    break Some((lsn, left));
                }
                let file = RelFileLocator::read(&mut fields)?;
                let old = fields.u16()?;
                let new = fields.u16()?;
                each(Change { lsn, file, old: fields.bytes(old.into())?, new: fields.bytes(new.into())? })?;
            };
            match left {
                Some((lsn, left)) => queue.push(Reverse((lsn, at, bytes.len() - left))),
                None => *bytes = Cow::default(),
            }
        }
        Ok(())
    }
}
