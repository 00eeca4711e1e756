//! The rows of a batch by their keys, for matching changes with the versions that they replace.

use std::hash::BuildHasher;

use hashbrown::hash_table::Entry;
use hashbrown::{DefaultHashBuilder, HashTable};

use crate::lake::keys::Keys;

/// Marks the bottom of a stack.
const END: u32 = u32::MAX;

/// Rows of the batch, by key. Each key has a stack, because under REPLICA IDENTITY FULL rows can be equal.
pub(super) struct Stacks<'a> {
    pub keys: &'a Keys,
    hasher: DefaultHashBuilder,
    /// A row with the key, and the top of its stack.
    slots: HashTable<(u32, u32)>,
    below: Vec<u32>,
}

impl<'a> Stacks<'a> {
    pub fn new(keys: &'a Keys, hasher: &DefaultHashBuilder, capacity: usize) -> Self {
        Self {
            keys,
            hasher: hasher.clone(),
            slots: HashTable::with_capacity(capacity),
            below: vec![END; keys.len()],
        }
    }

    pub fn push(&mut self, row: u32, hash: u64) {
        let key = |row: u32| self.keys.get(row as usize);
        match self.slots.entry(hash, |slot| key(slot.0) == key(row), |slot| self.hasher.hash_one(key(slot.0)))
        {
            Entry::Occupied(mut slot) => {
                self.below[row as usize] = std::mem::replace(&mut slot.get_mut().1, row)
            }
            Entry::Vacant(slot) => drop(slot.insert((row, row))),
        }
    }

    pub fn pop(&mut self, like: u32, hash: u64) -> Option<u32> {
        let key = |row: u32| self.keys.get(row as usize);
        let slot = self.slots.find_mut(hash, |slot| key(slot.0) == key(like)).filter(|slot| slot.1 != END)?;
        let top = slot.1;
        slot.1 = self.below[top as usize];
        Some(top)
    }

    /// A row of the batch with this key, if its stack is not empty.
    #[inline]
    pub fn find(&self, key: &[u8]) -> Option<u32> {
        let slot =
            self.slots.find(self.hasher.hash_one(key), |slot| self.keys.get(slot.0 as usize) == key)?;
        (slot.1 != END).then_some(slot.0)
    }
}
