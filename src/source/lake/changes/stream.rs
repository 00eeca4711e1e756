//! A lake's changes as a stream, between two points or as they happen.

use std::borrow::Cow;
use std::path::Path;
use std::sync::Arc;

use super::following::{LakeFollower, Stretch};
use super::{ChangesRequest, Range, projected, shape};
use crate::lake::{ChangeReader, Lake, Table};
use crate::model::{Control, Lsn, Phase, Result};
use crate::source::changes::{Batcher, ChangeSchema, DeltaSender, is_window_full};
use crate::source::lake::gaps::{gaps, stop_at_gaps};
use crate::types::Projection;

/// Every batch has the columns of `to`, or of `as_of` if that is later.
pub fn stream_lake(
    lake: &Lake,
    request: &ChangesRequest,
    as_of: Option<Lsn>,
    control: &Control,
    send: DeltaSender<'_>,
) -> Result<()> {
    let Range { tables, from, to, readable } = Range::choose(lake, request, |_| Ok(()))?;
    let reading = Reading::new(lake, &tables, request, as_of.unwrap_or(to).max(to))?;
    let mut batcher = Batcher::start(reading.shapes(), from.unwrap_or_default(), send)?;
    let phase = control.progress.begin("reading changes", 0);
    reading.read((from, to), &mut batcher, (control, &phase))?;
    batcher.finish(to)?;
    stop_at_gaps(gaps(lake, request, from, to))?;
    readable.require_current()
}

pub fn follow_lake(
    lake: Lake,
    state_dir: Option<&Path>,
    request: &ChangesRequest,
    control: &Control,
    send: DeltaSender<'_>,
) -> Result<()> {
    let mut following = LakeFollower::new(lake, state_dir, request, &control.stop)?;
    let (lake, tables, known) = following.tables_now(&control.stop)?;
    let shapes = Reading::new(lake, &tables, request, known)?.shapes();
    let mut batcher = Batcher::start(shapes, following.position.unwrap_or_default(), send)?;
    let phase = control.progress.begin("following", 0);
    following.run(&control.stop, |Stretch { lake, tables, from, to }| {
        Reading::new(lake, tables, request, to)?.read((from, to), &mut batcher, (control, &phase))?;
        // A consumer that a gap stops goes on from the last position that it was given.
        if gaps(lake, request, from, to).is_empty() { batcher.pause(to) } else { batcher.end_window(to) }
    })?;
    batcher.finish(following.position.unwrap_or_default())
}

struct Reading<'a> {
    lake: &'a Lake,
    tables: Vec<(&'a Table, Projection, Arc<ChangeSchema>)>,
    before: bool,
    /// Where the tables have the columns that are given.
    as_of: Lsn,
}

impl<'a> Reading<'a> {
    fn new(
        lake: &'a Lake,
        tables: &'a [Cow<'_, Table>],
        request: &ChangesRequest,
        as_of: Lsn,
    ) -> Result<Self> {
        let shaped = |table: &'a Cow<'_, Table>| {
            let header = &table.header;
            let request = &super::request(lake, table, request)?;
            let (projection, layout) = shape(
                request,
                &header.name,
                header.schema_version(header.schema_version_at(as_of))?,
                Default::default(),
            )?;
            Ok((table.as_ref(), projection, ChangeSchema::new(&header.name, layout)))
        };
        Ok(Self {
            lake,
            tables: tables.iter().map(shaped).collect::<Result<_>>()?,
            before: request.before,
            as_of,
        })
    }

    fn shapes(&self) -> Vec<Arc<ChangeSchema>> {
        self.tables.iter().map(|(.., shaped)| Arc::clone(shaped)).collect()
    }

    /// Leaves the last window open.
    fn read(
        &self,
        (mut from, to): (Option<Lsn>, Lsn),
        batcher: &mut Batcher<'_>,
        (control, phase): (&Control, &Phase),
    ) -> Result<()> {
        let is_alone = self.tables.len() == 1;
        let cuts = if is_alone { Vec::new() } else { self.cuts(from.unwrap_or_default(), to)? };
        for end in cuts.into_iter().chain([to]) {
            for (table, projection, shaped) in &self.tables {
                let reader = ChangeReader::new(self.lake, table, from, end, self.before)?
                    .with_columns_of(self.as_of)?;
                reader.read(false, |batch| {
                    control.stop.check()?;
                    phase.advance(0, batch.num_rows() as u64);
                    let batch = projected(
                        projection,
                        &shaped.layout.schema,
                        reader.schema_version().columns.len(),
                        &batch,
                    )?;
                    if is_alone { batcher.push_and_cut(shaped, batch) } else { batcher.push(shaped, batch) }
                })?;
            }
            if end < to && !batcher.is_empty() {
                batcher.end_window(end)?;
            }
            from = Some(end);
        }
        Ok(())
    }

    /// Where windows end, going by the lake's lists of transactions. A base gets a window of its own.
    fn cuts(&self, from: Lsn, to: Lsn) -> Result<Vec<Lsn>> {
        let lake = self.lake;
        let spans = self.tables.iter().flat_map(|(table, ..)| &table.header.spans);
        let mut cuts: Vec<Lsn> = spans.map(|span| span.from).collect();
        if let Some(((first, _), (last, _))) = lake.commit_reaching(from)?.zip(lake.commit_reaching(to)?) {
            let mut changes = 0;
            lake.commits(first.max(lake.horizon.version + 1)..=last, |_, commit| {
                for transaction in commit.read_transactions(&lake.store)?.iter().filter(|one| one.lsn > from)
                {
                    changes += transaction.changes as usize;
                    if is_window_full(changes, 0) {
                        cuts.push(transaction.lsn);
                        changes = 0;
                    }
                }
                Ok(())
            })?;
        }
        // What was before the horizon is one base, which no position within it can resume.
        let is_known = |cut: Lsn| self.tables.iter().all(|(table, ..)| !table.header.is_between_spans(cut));
        cuts.retain(|&cut| from < cut && cut < to && cut >= lake.horizon.moment.lsn && is_known(cut));
        cuts.sort_unstable();
        cuts.dedup();
        Ok(cuts)
    }
}
