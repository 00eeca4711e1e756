//! `changes --follow`: writes one table's changes to a pipe as they happen.

use std::path::Path;
use std::time::Duration;

use crate::lake::{ChangeReader, Lake, Table};
use crate::model::change::RESCUED;
use crate::model::{Context, Error, ErrorKind, Lsn, Result, Selection, Stop};
use crate::output::{Files, Format, Manifest, OutputGap, OutputTable, Sink, Target};
use crate::source::lake::changes::{
    self as lake, ChangesRequest, LakeFollower, Stretch, projected, selected_tables, shape,
};
use crate::source::{Exported, rescued_rows};

struct Follower<'a> {
    request: &'a ChangesRequest,
    target: &'a Target,
    files: Files,
    sink: Option<Sink<Files>>,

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
    lake::require(&lake, &request.selection, &request.column_options.rules)?;
    let selected = selected_tables(&lake, &request.selection)?;
    let names: Vec<_> = selected.iter().map(|(table, _)| &table.header.name).collect();
    target.check_room(&names).map_err(|error| {
        Error::usage(error.message()).hint("Choose one with -t. Any number of consumers can follow at once.")
    })?;
    let name = names.first().copied().cloned().unwrap_or_default();
    // Not one that joins the lake later and matches too.
    let only =
        || Ok::<_, Error>(Selection { include: vec![name.sql().parse()?], ..request.selection.clone() });
    let selection = if names.is_empty() { request.selection.clone() } else { only()? };
    let request = &ChangesRequest { selection, ..request.clone() };
    let (mut following, patience) =
        (LakeFollower::new(lake, state_dir, request, stop)?, stop.delayed(Duration::from_secs(3)));
    let (from, files) = (following.position, target.stage()?.files(&name));
    let mut follower = Follower { request, target, files, sink: None, rescued_rows: 0, stop: &patience };
    let followed = following.run(stop, |Stretch { lake, tables, from, to }| {
        tables.iter().try_for_each(|table| follower.write(lake, table, (from, to)))
    });
    let closed = follower.close();
    let gaps = followed.as_ref().err().and_then(Error::report::<Vec<OutputGap>>).cloned().unwrap_or_default();
    match followed {
        Err(_) if !gaps.is_empty() => closed?,
        Err(error) if error.kind() == ErrorKind::Interrupted && !patience.requested() => closed?,
        other => other.and(closed)?,
    }
    let table = OutputTable::new(name.to_string(), follower.files.written);
    let manifest =
        Manifest { gaps, ..Manifest::new(from, following.position.unwrap_or_default(), vec![table]) };
    Ok(Exported { manifest, rescued_rows: follower.rescued_rows })
}

impl Follower<'_> {
    fn write(&mut self, lake: &Lake, table: &Table, (after, to): (Option<Lsn>, Lsn)) -> Result<()> {
        let (name, target, from) = (&table.header.name, self.target, after.unwrap_or_default());
        let reader = ChangeReader::new(lake, table, after, to, self.request.before)?;
        let (projection, layout) =
            shape(&lake::request(lake, table, self.request)?, name, reader.schema_version(), (from, from))?;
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
            let batch = projected(&projection, sink.schema(), reader.schema_version().columns.len(), &batch)?;
            self.rescued_rows += rescued_rows(batch.column_by_name(RESCUED));
            part.write(&batch).context(failed)
        })?;
        part.send().context(failed)
    }

    fn close(&mut self) -> Result<()> {
        let Some(sink) = self.sink.take() else { return Ok(()) };
        sink.part(0).finish().context(|| format!("cannot write {}", self.target))?;
        self.files = sink.into_destination();
        Ok(())
    }
}
