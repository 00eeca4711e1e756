//! The model's copies in chunks. Each chunk is a job of its own, which goes on from what the lake has recorded.

use std::collections::BTreeSet;
use std::ops::ControlFlow;

use parking_lot::Mutex;

use super::{ModelTable, PAGES, Session, write_rows};
use crate::apply::{KeyRange, KeysRead};
use crate::lake::{ChangePlace, ChunkMerger, ChunkedLeaf, HeapPage, SchemaVersion};
use crate::model::{Lsn, Stop};
use crate::sync::server::SourceQueries;
use crate::sync::snapshot::{LeafCopy, Order, TableCopy};

impl Session<'_> {
    /// Reads one more page of a table that is being copied, or after the last, the rows that have changed.
    pub(super) fn copy_chunk(&mut self) {
        let in_copy =
            self.tables.states.tables_in_copy().filter(|&table| self.tables.header(table).source.is_none());
        let table = self.source.rng.choice(Vec::from_iter(in_copy));
        let Some(table) = table.filter(|_| self.is_copier_running && self.copies.is_empty()) else { return };
        let position = self.source.extend_goal(Lsn::default()).unwrap();
        let name = &self.tables.header(table).name;
        let found = self.source.now().tables.iter().find(|model| model.reading().name == *name).cloned();
        let Some(model) = found else {
            self.is_copier_running = false;
            return;
        };

        let order = self.order(table, model.oid);
        let delivered = Mutex::new(Vec::new());
        let deliver = |copied| delivered.lock().extend(copied);
        let mut copy = TableCopy::new(&order, &deliver);
        copy.read_anew(Some(&model.reading()), position);
        if copy.needs_exact_snapshot() {
            copy.open_windows();
        }
        match copy.windows.get(&model.oid).map(|window| window.next) {
            Some(Some(HeapPage { heap, page })) => {
                let rows = model.rows.iter().filter(|(key, _)| model.pages[key] == page).map(|(_, row)| row);
                let files = write_rows(self.tables.writer, table, &model.reading(), rows, position);
                copy.add_pages(
                    model.oid,
                    files,
                    (page + 1 < PAGES).then_some(HeapPage { heap, page: page + 1 }),
                    None,
                );
            }
            Some(None) => self.finish(&mut copy, &model, position),
            None => {}
        }
        self.is_copier_running = !copy.is_done();
        self.copies.extend(delivered.lock().drain(..));
    }

    fn order(&self, table: usize, leaf: u32) -> Order {
        let stored = &self.tables.writer.pending_commits[table].table;
        let header = &stored.header;
        Order {
            table,
            name: header.name.clone(),
            folder: header.folder.clone(),
            schema_versions: header.schema_versions.clone(),
            is_whole: true,
            leaves: [leaf].into(),
            partial_copy: header.copy.clone().filter(|_| header.has_windows()),
            chunks: stored.open_chunks().cloned().collect(),
            is_cancelled: false.into(),
            is_overtaken: false.into(),
        }
    }

    fn finish(&mut self, copy: &mut TableCopy<'_>, model: &ModelTable, position: Lsn) {
        while self.tables.position() < position {
            self.apply_transaction();
        }
        let source = model.reading();
        let stop = Stop::default();
        let after = ChangePlace::after(copy.windows[&model.oid].since);
        let range = KeyRange { key: &[&source.attributes[0]], after, until: position, batch_keys: 3 };
        let mut batches = Vec::new();
        if let Some(parked) = self.tables.applier.parked.get(&model.oid) {
            let read = parked.touched_keys(&range, &stop, |keys| {
                batches.push(keys);
                Ok(ControlFlow::Continue(()))
            });
            assert_eq!(read.unwrap(), KeysRead::All);
        }
        let writer = &*self.tables.writer;
        for batch in &batches {
            let keys: BTreeSet<i32> = batch.texts.iter().map(|key| key[0].parse().unwrap()).collect();
            let rows = keys.iter().filter_map(|key| model.rows.get(key));
            let files = write_rows(writer, copy.order.table, &source, rows, position);
            copy.add_chunk(model.oid, files, *batch.places.last().unwrap());
        }

        let leaf = ChunkedLeaf {
            run: &writer.run,
            folder: &copy.order.folder,
            max_file_bytes: 1 << 20,
            source: &source,
            schema_version: &SchemaVersion::for_snapshot(
                &copy.order.schema_versions,
                &source.columns(),
                position,
            ),
            leaf: model.oid,
            key: &[0],
            stop: &stop,
        };
        let files = ChunkMerger::new(leaf, &copy.chunks).and_then(|mut merger| {
            batches.iter().try_for_each(|batch| merger.touch(&batch.rows, &batch.places))?;
            merger.finish()
        });
        copy.finish(position, [(model.oid, LeafCopy { files: files.unwrap(), rescued: 0 })].into());
    }
}
