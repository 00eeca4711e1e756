//! Where the changes that are decoded from WAL go: into files, or into a stream.

use std::sync::mpsc::Receiver;

use arrow_array::RecordBatch;

use super::Output;
use crate::model::change::RESCUED;
use crate::model::{Context, Description, Error, ErrorKind, Lsn, Result, Stop};
use crate::output::{Files, LeftOutTable, Manifest, OutputGap, OutputTable, Sink, Target, batch_bytes};
use crate::source::changes::{Batcher, ChangeSchema, DecimalSpool, DeltaSender};
use crate::source::lake::changes::{projected, stop_at_gaps};
use crate::source::scan::{Exported, rescued_rows};

/// Every table is written at once. Past this, the one that holds most ends its row group.
const OPEN_BYTES: usize = 96 << 20;

pub enum Decoded {
    /// Of the output at that place.
    Rows(usize, RecordBatch),
    /// Everything up to here has come, and nothing later.
    Boundary(Lsn),
    /// All have come.
    End(Summary),
}

/// What is known of a range only at its end.
#[derive(Default)]
pub struct Summary {
    /// Whether each output's table has had other columns.
    pub altered: Vec<bool>,
    /// For each output.
    pub descriptions: Vec<Description>,
    pub gaps: Vec<OutputGap>,
    /// The outputs that end early.
    pub left_out: Vec<LeftOutTable>,
}

pub trait ChangeOutlet: Sync {
    type Outcome: Send;
    /// Whether it wants boundaries.
    const HAS_WINDOWS: bool;

    /// Whether what it has taken costs nothing to take back.
    fn can_start_again(&self) -> bool;

    /// Without an `End`, it is interrupted.
    fn take(
        &self,
        outputs: &[Output],
        range: (Option<Lsn>, Lsn),
        decoded: Receiver<Decoded>,
        stop: &Stop,
    ) -> Result<Self::Outcome>;
}

impl ChangeOutlet for Target {
    type Outcome = Exported;
    const HAS_WINDOWS: bool = false;

    fn can_start_again(&self) -> bool {
        self.is_staged_locally()
    }

    fn take(
        &self,
        outputs: &[Output],
        (from, to): (Option<Lsn>, Lsn),
        decoded: Receiver<Decoded>,
        stop: &Stop,
    ) -> Result<Exported> {
        self.check_room(&outputs.iter().map(|output| &output.table.name).collect::<Vec<_>>())?;
        let mut staging = self.stage()?;
        let sink = |output: &Output| {
            Sink::new(output.layout.clone(), self.style, staging.files(&output.table.name), 1, stop)
        };
        let sinks: Vec<_> = outputs.iter().map(sink).collect();
        let spool = |output: &Output| {
            DecimalSpool::new(&output.table.name, &output.layout, &output.projection, self.style)
        };
        let mut spools = outputs.iter().map(spool).collect::<Result<Vec<_>>>()?;
        let failed = || format!("cannot write {self}");
        let (summary, mut rescued_rows) = write(outputs, &sinks, &mut spools, decoded).context(failed)?;
        let mut written = Vec::new();
        for (at, (sink, spool)) in sinks.into_iter().zip(spools).enumerate() {
            let files = match spool {
                Some(spool) => {
                    spool.write(sink.into_destination(), &mut rescued_rows, stop).context(failed)?
                }
                None => sink.into_destination(),
            };
            let table = OutputTable::new(outputs[at].table.name.to_string(), files.written)
                .described(summary.descriptions[at].clone());
            written.push(OutputTable { schema_changed: summary.altered[at], ..table });
        }
        let manifest =
            Manifest { gaps: summary.gaps, left_out: summary.left_out, ..Manifest::new(from, to, written) };
        staging.publish(&manifest)?;
        Ok(Exported { manifest, rescued_rows })
    }
}

/// Gives what the `End` has, and how many rows had a rescued value. A table's spool takes the place of its sink.
fn write(
    outputs: &[Output],
    sinks: &[Sink<Files>],
    spools: &mut [Option<DecimalSpool>],
    decoded: Receiver<Decoded>,
) -> Result<(Summary, u64)> {
    let (mut parts, mut rescued): (Vec<_>, _) = (sinks.iter().map(|sink| (sink.part(0), 0)).collect(), 0);
    for next in decoded {
        let (at, batch) = match next {
            Decoded::Rows(at, batch) => (at, batch),
            Decoded::Boundary(_) => continue,
            Decoded::End(summary) => {
                return parts
                    .into_iter()
                    .zip(spools)
                    .filter(|(_, spool)| spool.is_none())
                    .try_for_each(|((part, _), _)| part.finish().map(drop))
                    .map(|()| (summary, rescued));
            }
        };
        let Output { schema_version, projection, layout, .. } = &outputs[at];
        let batch = projected(projection, &layout.schema, schema_version.columns.len(), &batch)?;
        rescued += rescued_rows(batch.column_by_name(RESCUED));
        if let Some(spool) = &mut spools[at] {
            spool.push(&batch)?;
            continue;
        }
        parts[at].0.write(&batch)?;
        // An open row group costs its encoders, however few its rows.
        parts[at].1 = parts[at].1.max(batch.num_columns() << 16) + batch_bytes(&batch) / 2;
        if parts.iter().map(|(_, bytes)| bytes).sum::<usize>() > OPEN_BYTES
            && let Some((part, bytes)) = parts.iter_mut().max_by_key(|(_, bytes)| *bytes)
        {
            part.flush()?;
            *bytes = 0;
        }
    }
    Err(Error::interrupted())
}

impl ChangeOutlet for DeltaSender<'_> {
    type Outcome = ();
    const HAS_WINDOWS: bool = true;

    fn can_start_again(&self) -> bool {
        false
    }

    fn take(
        &self,
        outputs: &[Output],
        (from, to): (Option<Lsn>, Lsn),
        decoded: Receiver<Decoded>,
        _: &Stop,
    ) -> Result<()> {
        let tables: Vec<_> = outputs
            .iter()
            .map(|output| ChangeSchema::new(&output.table.name, output.layout.clone()))
            .collect();
        let mut batcher = Batcher::start(tables.clone(), from.unwrap_or_default(), *self)?;
        for next in decoded {
            match next {
                Decoded::Rows(at, batch) => {
                    let Output { schema_version, projection, .. } = &outputs[at];
                    batcher.push(
                        &tables[at],
                        projected(
                            projection,
                            &tables[at].layout.schema,
                            schema_version.columns.len(),
                            &batch,
                        )?,
                    )?;
                }
                Decoded::Boundary(position) => batcher.end_window(position)?,
                Decoded::End(summary) => {
                    if let Some(LeftOutTable { table, reason }) = summary.left_out.first() {
                        return Err(Error::new(
                            ErrorKind::Incomplete,
                            format!("{table} ends early: {reason}"),
                        ));
                    }
                    return batcher.finish(to).and_then(|()| stop_at_gaps(summary.gaps));
                }
            }
        }
        Err(Error::interrupted())
    }
}
