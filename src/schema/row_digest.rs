//! A digest of some rows, which a server and a lake can each compute.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

/// Stands for a multiset of rows, whatever their order.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct RowDigest {
    pub rows: u64,
    /// The sum of their hashes, modulo 2 to the 64th.
    pub sum: u64,
}

impl RowDigest {
    pub fn of_row(hash: u64) -> Self {
        Self { rows: 1, sum: hash }
    }
}

impl std::ops::AddAssign for RowDigest {
    fn add_assign(&mut self, other: Self) {
        self.rows += other.rows;
        self.sum = self.sum.wrapping_add(other.sum);
    }
}
