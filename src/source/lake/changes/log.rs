//! Gives `--net` the changes of one of a lake's tables, which it reads again in place of spooling them.

use std::collections::HashSet;

use arrow_array::RecordBatch;
use roaring::RoaringTreemap;

use crate::lake::{ChangeReader, DataFile, FileKind};
use crate::model::Result;
use crate::source::changes::{BatchVisitor, ChangeLog, RowKey, select_rows};

/// The reader starts at the table's last `T`.
pub(super) struct TableLog<'a>(pub &'a ChangeReader<'a>);

impl ChangeLog for TableLog<'_> {
    fn row_keys(&self) -> Vec<RowKey> {
        let header = &self.0.table().header;
        let schema_version = self.0.schema_version();
        let files = || self.0.files().filter(|file| file.leaf != ChangeReader::TRUNCATION_LEAF);
        let leaves: HashSet<u32> = files().map(|file| file.leaf).collect();
        let source = header.source.as_ref();
        let has_had_children = source.is_some_and(|source| source.is_plain()) && leaves.len() > 1;
        let is_unique = source.map_or(header.was_unique, |source| source.unique) && !has_had_children;
        // No column has the empty name, which stands for one that has been dropped.
        let name = |&id: &u32| schema_version.position(id).map(|at| schema_version.columns[at].name.clone());
        let row_key = |file: &DataFile| RowKey {
            leaf: file.leaf,
            columns: file.key.iter().map(|id| name(id).unwrap_or_default()).collect(),
            is_unique,
            is_of_snapshot: file.kind != FileKind::Changes,
            is_presumed: false,
        };
        files().map(row_key).collect::<HashSet<_>>().into_iter().collect()
    }

    fn is_derived(&self, column: usize) -> bool {
        let name = &self.0.schema_version().columns[column].name;
        let mut attributes = self.0.table().header.source.iter().flat_map(|source| &source.attributes);
        attributes.any(|attribute| attribute.column.name == *name && attribute.generated.is_some())
    }

    fn read_keys(
        &self,
        columns: &[usize],
        each: &mut dyn FnMut(&RecordBatch, &[u32]) -> Result<()>,
    ) -> Result<()> {
        self.0.read_columns(columns, each)
    }

    fn read_rows(&self, ordinals: &RoaringTreemap, each: BatchVisitor<'_>) -> Result<()> {
        let mut next = 0;
        self.0.read(|rows| Some(select_rows(ordinals, &mut next, rows)), each)
    }
}
