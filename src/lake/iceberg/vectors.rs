//! Deletion vectors, which say in version 3 which rows are dead. The vectors that a snapshot adds share a Puffin file.

use serde_json::json;

use super::deletes::Positions;
use super::folder::{Folder, Unwritten};
use super::manifest::{Entry, Metrics};
use crate::lake::deletion_vector;
use crate::model::{Error, Result};

const MAGIC: &[u8] = b"PFA1";
/// The footer's flags, which say that it is not compressed.
const NO_FLAGS: [u8; 4] = [0; 4];
/// The id of the metadata column `_pos`.
const ROW_POSITION_FIELD: u64 = 2_147_483_645;

/// Gives an entry for each data file, with all its dead rows, and the file that they lie in.
pub fn encode(folder: Folder<'_>, snapshot_id: u64, dead: &Positions) -> Result<(Vec<Entry>, Unwritten)> {
    let mut bytes = MAGIC.to_vec();
    let mut blobs = Vec::new();
    let mut described = Vec::new();
    for (path, rows) in dead {
        let frame = deletion_vector::frame(rows)?;
        let offset = bytes.len() as u64;
        bytes.extend(&frame);
        blobs.push(offset..bytes.len() as u64);
        described.push(json!({
            "type": "deletion-vector-v1",
            "fields": [ROW_POSITION_FIELD],
            "snapshot-id": -1,
            "sequence-number": -1,
            "offset": offset,
            "length": frame.len(),
            "properties": {"referenced-data-file": path, "cardinality": rows.len().to_string()},
        }));
    }
    let footer = json!({"blobs": described, "properties": {"created-by": "pg_arrow"}}).to_string();
    bytes.extend([MAGIC, footer.as_bytes(), &(footer.len() as u32).to_le_bytes(), &NO_FLAGS, MAGIC].concat());
    let file = folder.name("deletes", snapshot_id, "puffin", bytes);
    let entries = dead.iter().zip(blobs).map(|((target, rows), blob)| {
        let path = folder.path(&file.key);
        let mut entry =
            Entry::new(snapshot_id, path, rows.len(), file.bytes.len() as u64, &Metrics::default());
        entry.target = Some(target.clone());
        entry.blob = Some(blob);
        entry
    });
    Ok((entries.collect(), file))
}

/// Reads the vectors that `entries` name in the file `key`.
pub fn read(folder: Folder<'_>, key: &str, entries: &[&Entry]) -> Result<Positions> {
    folder.read_named(key, |bytes| {
        let read = |entry: &&Entry| {
            let after_length =
                |blob: &std::ops::Range<u64>| bytes.get(blob.start as usize..blob.end as usize)?.get(4..);
            let vector = entry.target.clone().zip(entry.blob.as_ref().and_then(after_length));
            let (target, frame) = vector.ok_or_else(|| Error::malformed("it lacks a deletion vector"))?;
            Ok((target, deletion_vector::decode(folder.store, key, frame)?))
        };
        entries.iter().map(read).collect()
    })
}
