//! Sums the records of a log by their type.

use std::borrow::Cow;

use schemars::JsonSchema;
use serde::Serialize;

use super::range::{WalExtent, WalRequest};
use crate::model::{Result, Stop};
use crate::physical::RecordKind;

/// What `wal --stats` reports.
#[derive(Serialize, JsonSchema)]
pub struct WalStats {
    #[serde(flatten)]
    pub extent: WalExtent,
    pub total: WalSums,
    /// Those that occur, in the order of their codes.
    pub types: Vec<TypeSums>,
}

/// The sums of the records of one type.
#[derive(Serialize, JsonSchema)]
pub struct TypeSums {
    /// The resource manager, as pg_waldump names it.
    pub manager: Cow<'static, str>,
    #[serde(rename = "type")]
    pub name: Cow<'static, str>,
    #[serde(flatten)]
    pub sums: WalSums,
}

/// A number of records, and their sizes.
#[derive(Clone, Copy, Default, Serialize, JsonSchema)]
pub struct WalSums {
    pub count: u64,
    /// Without page images and padding.
    pub record_bytes: u64,
    /// Page images, as they are stored.
    pub image_bytes: u64,
}

impl WalSums {
    fn add(&mut self, other: Self) {
        self.count += other.count;
        self.record_bytes += other.record_bytes;
        self.image_bytes += other.image_bytes;
    }
}

pub fn sum_wal(request: &WalRequest, stop: &Stop) -> Result<WalStats> {
    let mut by_kind = vec![WalSums::default(); RecordKind::COUNT];
    let extent = request.read(stop, |record| {
        let image_bytes = record.body()?.image_bytes as u64;
        let record_bytes = record.length() as u64 - image_bytes;
        by_kind[record.kind().index()].add(WalSums { count: 1, record_bytes, image_bytes });
        Ok(())
    })?;
    let mut total = WalSums::default();
    let mut types = Vec::new();
    for (kind, sums) in RecordKind::all().zip(by_kind).filter(|(_, sums)| sums.count > 0) {
        total.add(sums);
        types.push(TypeSums { manager: kind.manager(), name: kind.name(extent.version), sums });
    }
    Ok(WalStats { extent, total, types })
}
