//! Reads the key of every change, and sorts one entry for each, so that a key's changes come together and in order.

use std::collections::{BTreeSet, HashMap};
use std::hash::{BuildHasher, Hasher, RandomState};

use arrow_array::RecordBatch;
use arrow_array::cast::AsArray;
use roaring::RoaringTreemap;
use siphasher::sip128::{Hasher128, SipHasher13};

use super::sorter::{Sorted, Sorter};
use super::{ChangeLog, RowKey, key_changed};
use crate::lake::{KeyCoder, SchemaVersion};
use crate::model::change::after;
use crate::model::{Cursor, Error, Lsn, Op, Result, Stop};
use crate::source::changes::{ChangeSchema, ExtraColumn};

/// What `--net` needs to know of one change.
#[derive(Clone, Copy)]
pub(super) struct Entry {
    /// The two halves of a hash of the key, under a random SipHash key. Two of 10^12 keys collide with odds of 10^-15.
    pub key: (u64, u64),
    pub ordinal: u64,
    pub op: Op,
    /// The key is the whole row.
    pub is_keyless: bool,
    pub is_key_presumed: bool,
    /// It is the `D` of an update of the key, and the `I` that follows lacks TOAST values of the row that it removes.
    pub gives_values: bool,
    /// Its `_unchanged` columns, as a place in [`Index::unchanged`].
    pub unchanged: u32,
}

impl Entry {
    fn push_to(&self, sorter: &mut Sorter) -> Result<()> {
        let flags =
            [self.op as u8, self.is_keyless.into(), self.is_key_presumed.into(), self.gives_values.into()];
        let rest = [
            &self.key.1.to_be_bytes()[..],
            &self.ordinal.to_be_bytes(),
            &flags,
            &self.unchanged.to_be_bytes(),
        ];
        sorter.push(self.key.0, &rest)
    }

    fn parse(first: u64, rest: &[u8]) -> Result<Self> {
        let mut rest = Cursor::new(rest);
        Ok(Self {
            key: (first, rest.i64()?.cast_unsigned()),
            ordinal: rest.i64()?.cast_unsigned(),
            op: parse_op(&[rest.u8()?])?,
            is_keyless: rest.u8()? != 0,
            is_key_presumed: rest.u8()? != 0,
            gives_values: rest.u8()? != 0,
            unchanged: rest.u32()?,
        })
    }
}

pub(super) fn parse_op(letter: &[u8]) -> Result<Op> {
    let op = str::from_utf8(letter).ok().and_then(Op::from_letter);
    op.ok_or_else(|| Error::malformed("a change has an unknown _op"))
}

pub(super) struct Index {
    entries: Sorted,
    /// The changes that have no entry, since nothing can replace them.
    pub kept: RoaringTreemap,
    /// The sets of columns that changes have left out. The first is empty.
    pub unchanged: Vec<Vec<usize>>,
}

impl Index {
    pub fn build(table: &ChangeSchema, log: &dyn ChangeLog, memory: usize, stop: &Stop) -> Result<Self> {
        let mut builder = Builder::new(table, log, memory)?;
        log.read_keys(&builder.columns.clone(), &mut |batch, leaves| {
            stop.check()?;
            builder.add(batch, leaves)
        })?;
        builder.held.iter().try_for_each(|entry| entry.push_to(&mut builder.sorter))?;
        Ok(Self { entries: builder.sorter.into_sorted()?, kept: builder.kept, unchanged: builder.unchanged })
    }

    pub fn next_entry(&mut self) -> Result<Option<Entry>> {
        let entry = self.entries.peek().map(|(first, rest)| Entry::parse(first, rest)).transpose()?;
        self.entries.advance().map(|()| entry)
    }
}

/// The rows among which a key names one: those of the whole table, or of one leaf.
struct Scope {
    /// A place in [`Builder::keys`].
    key: usize,
    is_keyless: bool,
    is_presumed: bool,
}

/// Columns that name rows, and what turns their values into bytes.
struct Key {
    columns: Vec<usize>,
    coder: KeyCoder,
}

struct Builder<'a> {
    table: &'a ChangeSchema,
    /// The whole table is the one scope 0. Otherwise each leaf is its own.
    is_unique: bool,
    /// A scope that has only the rows of a snapshot is not here.
    scopes: HashMap<u32, Scope>,
    keys: Vec<Key>,
    /// Those of all keys, ascending.
    columns: Vec<usize>,
    hasher: SipHasher13,
    sorter: Sorter,
    /// The last entry, until the next change has shown whether it gives values.
    held: Option<Entry>,
    next_ordinal: u64,
    kept: RoaringTreemap,
    unchanged: Vec<Vec<usize>>,
    unchanged_places: HashMap<Vec<usize>, u32>,
}

impl<'a> Builder<'a> {
    fn new(table: &'a ChangeSchema, log: &dyn ChangeLog, memory: usize) -> Result<Self> {
        let row_keys = log.row_keys();
        let random = RandomState::new();
        let mut builder = Self {
            table,
            is_unique: row_keys.iter().all(|key| key.is_unique || key.is_of_snapshot),
            scopes: HashMap::new(),
            keys: Vec::new(),
            columns: Vec::new(),
            hasher: SipHasher13::new_with_keys(random.hash_one(0), random.hash_one(1)),
            sorter: Sorter::new(memory),
            held: None,
            next_ordinal: 0,
            kept: RoaringTreemap::new(),
            unchanged: vec![Vec::new()],
            unchanged_places: HashMap::new(),
        };
        let schema_version = SchemaVersion::for_snapshot(&[], &table.decoded_columns, Lsn::default());
        for row_key in row_keys.iter().filter(|key| !key.is_of_snapshot) {
            builder.add_scope(row_key, log, &schema_version)?;
        }
        let columns: BTreeSet<_> = builder.keys.iter().flat_map(|key| key.columns.clone()).collect();
        builder.columns = columns.into_iter().collect();
        Ok(builder)
    }

    fn scope_of(&self, leaf: u32) -> u32 {
        if self.is_unique { 0 } else { leaf }
    }

    fn add_scope(
        &mut self,
        row_key: &RowKey,
        log: &dyn ChangeLog,
        schema_version: &SchemaVersion,
    ) -> Result<()> {
        let all = &self.table.decoded_columns;
        let is_keyless = row_key.columns.is_empty();
        let is_in_key = |&at: &usize| {
            if is_keyless { !log.is_derived(at) } else { row_key.columns.contains(&all[at].name) }
        };
        let columns: Vec<usize> = (0..all.len()).filter(is_in_key).collect();
        if !is_keyless && columns.len() != row_key.columns.len() {
            return Err(key_changed(self.table));
        }
        let key = match self.keys.iter().position(|key| key.columns == columns) {
            Some(known) => known,
            None => {
                self.keys.push(Key { coder: KeyCoder::new(schema_version, &columns)?, columns });
                self.keys.len() - 1
            }
        };
        let number = self.scope_of(row_key.leaf);
        let scope = self.scopes.entry(number).or_insert(Scope { key, is_keyless, is_presumed: false });
        scope.is_presumed |= row_key.is_presumed;
        if (scope.key, scope.is_keyless) == (key, is_keyless) { Ok(()) } else { Err(key_changed(self.table)) }
    }

    fn add(&mut self, batch: &RecordBatch, leaves: &[u32]) -> Result<()> {
        let own = self.columns.len();
        let encode = |key: &Key| {
            let arrays = self.columns.iter().zip(batch.columns()).filter(|(at, _)| key.columns.contains(at));
            let arrays: Vec<_> = arrays.map(|(_, array)| array.clone()).collect();
            (!arrays.is_empty())
                .then(|| key.coder.encode(&arrays, batch.column(own + after::RESCUED)))
                .transpose()
        };
        let encoded = self.keys.iter().map(encode).collect::<Result<Vec<_>>>()?;
        let ops = batch.column(own + after::OP).as_string::<i32>();
        for (row, &leaf) in leaves.iter().enumerate() {
            let op = parse_op(ops.value(row).as_bytes())?;
            let ordinal = self.next_ordinal;
            self.next_ordinal += 1;
            let number = self.scope_of(leaf);
            let Some(scope) = self.scopes.get(&number).filter(|_| op != Op::Truncate) else {
                self.kept.insert(ordinal);
                continue;
            };
            let mut hasher = self.hasher;
            hasher.write_u32(number);
            hasher.write(encoded[scope.key].as_ref().map_or(&[], |keys| keys.get(row)));
            let entry = Entry {
                key: hasher.finish128().as_u64(),
                ordinal,
                op,
                is_keyless: scope.is_keyless,
                is_key_presumed: scope.is_presumed,
                gives_values: false,
                unchanged: self.unchanged_of(batch, row),
            };
            if let Some(previous) = self.held.replace(entry) {
                let gives_values = previous.op == Op::Delete && op == Op::Insert && entry.unchanged != 0;
                Entry { gives_values, ..previous }.push_to(&mut self.sorter)?;
            }
        }
        Ok(())
    }

    fn unchanged_of(&mut self, batch: &RecordBatch, row: usize) -> u32 {
        let lists = batch.columns().last().filter(|_| self.table.extra == Some(ExtraColumn::Unchanged));
        let Some(lists) =
            lists.map(|lists| lists.as_list::<i32>()).filter(|lists| lists.value_length(row) > 0)
        else {
            return 0;
        };
        let names = lists.value(row);
        let places = names.as_string::<i32>().iter().flatten().map(|name| self.table.decoded.index_of(name));
        // A column that has been dropped since is not found.
        let columns: Vec<usize> = places.flatten().collect();
        *self.unchanged_places.entry(columns).or_insert_with_key(|columns| {
            self.unchanged.push(columns.clone());
            self.unchanged.len() as u32 - 1
        })
    }
}
