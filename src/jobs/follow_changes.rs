//! `changes --follow`: one table's changes as they happen, from the lake and then from its journal.

use std::path::Path;
use std::time::{Duration, Instant};

use super::apply::Tail;
use super::changes::{restyled, shape, warn_of_gaps};
use super::export::rescued_rows;
use super::lake_tables::{require_columns, selected_tables};
use super::{ChangesRequest, Exported};
use crate::lake::{ChangeReader, Depth, Lake, Table};
use crate::model::change::RESCUED;
use crate::model::{Context, Error, ErrorKind, Lsn, Point, Result, Stop, TableName};
use crate::output::{Files, Format, Manifest, OutputTable, Sink, Target};

struct Follower<'a> {
    request: &'a ChangesRequest,
    target: &'a Target,
    files: Files,
    sink: Option<Sink<Files>>,
    /// Everything up to here has been written.
    position: Option<Lsn>,
    rescued_rows: u64,
    stop: &'a Stop,
}

/// Ends at `--to`, or on a signal. The output never stops inside a transaction, unless that takes long.
pub fn follow_changes(
    lake: Lake,
    state_dir: Option<&Path>,
    request: &ChangesRequest,
    target: &Target,
    stop: &Stop,
) -> Result<Exported> {
    if !target.style.pipe || target.style.format == Format::Parquet {
        return Err(Error::usage("--follow writes a stream, which neither a file nor Parquet is")
            .hint("Give - or a named pipe as OUT, with --format arrow, jsonl or csv. For files, run `changes --from` now and then."));
    }
    let name = only_table(&lake, request, target)?;
    require_columns(&lake, &request.styling.rules)?;
    let (wanted, depth) = (name.clone(), if request.before { Depth::Whole } else { Depth::Changes });
    let depth = move |table: &Table| if table.header.name == wanted { depth } else { Depth::Count };
    let (mut tail, patience) =
        (Tail::new(lake, state_dir, depth, stop), stop.delayed(Duration::from_secs(3)));
    tail.advance()?;
    let from = request.from.map(|point| start(tail.lake(), point)).transpose()?;
    let files = target.stage()?.files(&name);
    let mut follower =
        Follower { request, target, files, sink: None, position: from, rescued_rows: 0, stop: &patience };
    let followed = follower.follow(&mut tail, &name, stop);
    let closed = follower.close();
    match followed {
        Err(error) if error.kind() == ErrorKind::Interrupted && !patience.requested() => closed?,
        other => other.and(closed)?,
    }
    let table = OutputTable::new(name.to_string(), follower.files.written);
    let manifest = Manifest::new(from, follower.position.unwrap_or_default(), vec![table]);
    Ok(Exported { manifest, rescued_rows: follower.rescued_rows })
}

fn only_table(lake: &Lake, request: &ChangesRequest, target: &Target) -> Result<TableName> {
    let selected = selected_tables(lake, &request.selection)?;
    let names: Vec<_> = selected.iter().map(|(table, _)| &table.header.name).collect();
    target.check_room(&names).map_err(|error| {
        Error::usage(error.message()).hint("Choose one with -t. Any number of consumers can follow at once.")
    })?;
    names.first().copied().cloned().ok_or_else(|| {
        Error::refused(format!("{} has no selected table", lake.store))
            .hint("`pg_arrow status` lists its tables.")
    })
}

/// A consumer can be ahead of the lake, when the journal that it read from has been lost.
fn start(lake: &Lake, from: Point) -> Result<Lsn> {
    match from {
        Point::Lsn(lsn) if lsn > lake.state.position() => {
            tracing::warn!(
                "{lsn} is past the lake's position, {}; waiting for a sync to get there",
                lake.state.position()
            );
            Ok(lsn)
        }
        _ => lake.resolve_start(from),
    }
}

impl Follower<'_> {
    fn follow(&mut self, tail: &mut Tail, name: &TableName, stop: &Stop) -> Result<()> {
        let (mut seen, mut last_news) = (None, Instant::now());
        loop {
            let lake = tail.lake();
            let state = (lake.state.position(), lake.state.version());
            if seen.replace(state) != Some(state) {
                let table = lake.state.tables.iter().find(|table| table.header.name == *name);
                if self
                    .step(lake, table.ok_or_else(|| Error::malformed(format!("the lake has lost {name}")))?)?
                {
                    return Ok(());
                }
                // Of a table that is behind, not all changes have been written that the lake has.
                if table.is_some_and(|table| table.header.halt.is_none()) {
                    lake.keep_from(tail.oldest_version());
                }
                last_news = Instant::now();
            }
            stop.sleep(Duration::from_millis(if last_news.elapsed().as_millis() < 200 { 2 } else { 15 }))?;
            tail.advance()?;
        }
    }

    /// Writes what is new, and says whether that was the end.
    fn step(&mut self, lake: &Lake, table: &Table) -> Result<bool> {
        let (header, position) = (&table.header, lake.state.position());
        // A table that is behind has nothing sure after its last right state, until it has been copied again.
        let Some(known) = header.last_known(position) else { return Ok(false) };
        let end = match self.request.to {
            Some(Point::Lsn(lsn)) if lsn > position => None,
            Some(point @ Point::Lsn(_)) => Some(lake.resolve(point)?.lsn),
            Some(point @ Point::Time(time)) if lake.range()?.1.time >= time => Some(lake.resolve(point)?.lsn),
            Some(point) => lake.resolve(point).ok().map(|resolved| resolved.lsn),
            None => None,
        };
        let to = end.map_or(known, |end| end.min(known));
        if self.position < Some(to) || (self.position == Some(to) && self.sink.is_none()) {
            let recalled = lake.recall_changes(&[table], self.position, to)?;
            recalled.iter().try_for_each(|table| self.write(lake, table, to))?;
        }
        match &header.halt {
            _ if end.is_some_and(|end| end <= known) => Ok(true),
            Some(halt) if halt.retired => {
                Err(Error::refused(format!("{} is no longer synced: {}", header.name, halt.reason))
                    .hint(format!("All its changes have been written, up to {known}.")))
            }
            _ => Ok(false),
        }
    }

    fn write(&mut self, lake: &Lake, table: &Table, to: Lsn) -> Result<()> {
        let (name, target, from) = (&table.header.name, self.target, self.position.unwrap_or_default());
        warn_of_gaps(lake, self.position, to);
        let reader = ChangeReader::new(lake, table, self.position, to, self.request.before)?;
        let (restyle, layout) = shape(self.request, name, reader.era(), (from, from))?;
        if self.sink.as_ref().is_some_and(|sink| sink.schema().fields() != layout.schema.fields()) {
            if target.style.format != Format::Jsonl {
                return Err(Error::refused(format!("the columns of {name} have changed, and this format has one set of them"))
                    .hint(format!("Nothing is lost. Go on with --from {from}, or use --format jsonl, which follows such changes.")));
            }
            self.close()?;
        }
        let sink = self
            .sink
            .get_or_insert_with(|| Sink::new(layout, target.style, self.files.clone(), 1, self.stop));
        let (mut part, failed) = (sink.part(0), || format!("cannot write {target}"));
        reader.read(false, |batch| {
            self.stop.check()?;
            let batch = restyled(&restyle, sink.schema(), reader.era().columns.len(), &batch)?;
            self.rescued_rows += rescued_rows(batch.column_by_name(RESCUED));
            part.write(&batch).context(failed)
        })?;
        part.send().context(failed)?;
        self.position = Some(to);
        Ok(())
    }

    fn close(&mut self) -> Result<()> {
        let Some(sink) = self.sink.take() else { return Ok(()) };
        sink.part(0).finish().context(|| format!("cannot write {}", self.target))?;
        self.files = sink.into_destination();
        Ok(())
    }
}
