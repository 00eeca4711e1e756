//! Adds a change to its leaf's buffer. This is the lake's only work for each row of the stream.

use std::sync::Arc;

use super::change_buffer::{CellMapping, ChangeBuffer};
use super::pending_commit::{ApplyDepth, PendingCommit};
use crate::model::{Context, Op, Result, Stamp};
use crate::schema::{Cell, Change};
use crate::types::RowsBuilder;

impl PendingCommit {
    /// Buffers a change. Returns how many rows it makes, and how many bytes of memory they take.
    #[inline]
    pub fn push(
        &mut self,
        leaf: u32,
        mapping: &CellMapping,
        change: &Change<'_>,
        stamp: Stamp,
    ) -> Result<(u8, usize)> {
        if self.depth == ApplyDepth::Count {
            return Ok((1 + u8::from(mapping.is_rekeyed(change)), 0));
        }
        let fits = |buffer: &&mut ChangeBuffer| {
            Arc::ptr_eq(&buffer.key, &mapping.key)
                || (buffer.key == mapping.key && buffer.keyless == mapping.keyless)
        };
        let buffer = match self.buffers.get_mut(&leaf).filter(fits) {
            Some(buffer) => buffer,
            None => {
                self.flush_leaf(leaf)?;
                let fresh = ChangeBuffer::new(&self.schema_version()?.columns, &mapping.key, mapping.keyless)
                    .keeping_inputs(self.table.header.source.as_ref(), leaf);
                self.buffers.entry(leaf).or_insert(fresh)
            }
        };
        let before = buffer.bytes();
        let rows = buffer.push(mapping, change, stamp);
        let rows = rows.context(|| format!("cannot apply a change of {}", self.table.header.name))?;
        Ok((rows, buffer.bytes() - before))
    }

    /// Buffers a whole row, whose cells `fill` pushes, and returns its bytes of memory. With an empty `key`, only the
    /// whole row names it.
    #[inline]
    pub fn push_row(
        &mut self,
        leaf: u32,
        key: &[usize],
        stamp: (Op, Stamp),
        fill: impl FnOnce(&mut RowsBuilder) -> Result<()>,
    ) -> Result<usize> {
        let fits = |buffer: &&mut ChangeBuffer| {
            buffer.keyless == key.is_empty() && (buffer.keyless || *buffer.key == *key)
        };
        let buffer = match self.buffers.get_mut(&leaf).filter(fits) {
            Some(buffer) => buffer,
            None => {
                self.flush_leaf(leaf)?;
                let columns = &self.schema_version()?.columns;
                let named = if key.is_empty() { (0..columns.len()).collect() } else { key.into() };
                let fresh = ChangeBuffer::new(columns, &named, key.is_empty());
                self.buffers.entry(leaf).or_insert(fresh)
            }
        };
        let before = buffer.bytes();
        fill(&mut buffer.rows)?;
        buffer.rows.end_row();
        buffer.stamps.push(stamp);
        Ok(buffer.bytes() - before)
    }

    /// Whether the change's values can be decoded. A composite type can have changed since the last check of the
    /// catalog, and no message says so. And the stream turns to text for a type with no binary decoder only once the
    /// catalog has shown that type.
    pub fn can_read(&mut self, mapping: &CellMapping, change: &Change<'_>) -> bool {
        let Some(schema_version) = self.table.header.schema_versions.last() else { return false };
        let mut is_readable = |(cell, target): (&Cell<'_>, &Option<usize>)| {
            let Some(at) = *target else { return true };
            let pg_type = &schema_version.columns[at].pg_type;
            let probe = || RowsBuilder::new(&schema_version.columns);
            match *cell {
                Cell::Binary(_) if !pg_type.has_binary_decoder() => false,
                _ if !pg_type.has_composite() => true,
                Cell::Binary(bytes) => self.probe.get_or_insert_with(probe).push_binary(at, bytes).is_ok(),
                Cell::Text(text) => self.probe.get_or_insert_with(probe).push_text(at, text).is_ok(),
                _ => true,
            }
        };
        let tuples = [change.old, change.new].into_iter().flatten();
        let can_read = tuples.flat_map(|cells| cells.iter().zip(&mapping.targets)).all(&mut is_readable);
        self.probe.take_if(|_| !can_read || self.depth == ApplyDepth::Count);
        can_read
    }
}
