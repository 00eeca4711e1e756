//! Divides the reading of one table into shares, which any process can read.

use std::time::{Duration, Instant};

use serde::{Deserialize, Serialize};

use super::{Outlet, RowStream, Subject};
use crate::lake::{Lake, RowSplit};
use crate::model::{Control, Description, Error, Lsn, Point, Result, Selection, TableName};
use crate::postgres::{Endpoint, ExportedSnapshot, Scan, position_if_told};
use crate::source::lake::{self, Purpose, Readable};
use crate::source::server::{self, ServerExport};
use crate::store::Store;
use crate::types::{ColumnOptions, Projection};

#[derive(Serialize, Deserialize)]
enum Share {
    Scans { table: TableName, position: Lsn, exported_snapshot: ExportedSnapshot, scans: Vec<Scan> },
    RowSplit(Box<RowSplit>),
}

/// Only to ask whether one table is selected.
const NOWHERE: RowStream<'_> = RowStream { rescued: None, choice: None, send: &|_| Ok(()) };

fn texts(shares: impl Iterator<Item = Share>) -> Result<Vec<String>> {
    shares.map(|share| serde_json::to_string(&share).map_err(Error::malformed)).collect()
}

/// Announces `most` shares at most, and then keeps their snapshot until nobody has read in it for a `while_idle`.
pub fn share_server(
    request: &ServerExport,
    (most, while_idle): (usize, Duration),
    control: &Control,
    announce: impl FnOnce(Vec<String>) -> Result<()>,
) -> Result<()> {
    let (locking, mut subjects) = server::plan(request, &NOWHERE, &control.stop)?;
    // A snapshot that may stay for minutes with nobody reading must not hold up a migration.
    let mut snapshot = locking.without_locks(&control.stop)?;
    let (exported_snapshot, position) = (snapshot.lend(most)?, position_if_told(&mut snapshot.connection)?);
    let Some(Subject { name, parts, .. }) = subjects.pop() else { return announce(Vec::new()) };
    let scans: Vec<_> = parts.into_iter().map(|(scan, _)| scan).collect();
    let count = most.min(scans.len());
    let share = |at: usize| {
        let scans = scans.iter().skip(at).step_by(count).cloned().collect();
        Share::Scans { table: name.clone(), position, exported_snapshot: exported_snapshot.clone(), scans }
    };
    announce(texts((0..count).map(share))?)?;
    let mut used = Instant::now();
    while used.elapsed() < while_idle {
        control.stop.sleep(Duration::from_millis(500))?;
        if snapshot.is_borrowed(&exported_snapshot)? {
            used = Instant::now();
        }
    }
    Ok(())
}

pub fn share_lake(
    lake: &Lake,
    (selection, at, column_options): (&Selection, Option<Point>, &ColumnOptions),
    most: usize,
) -> Result<Vec<String>> {
    let readable = Readable::find(lake, selection, at, Purpose::Rows)?;
    readable.require_current()?;
    let mut portions = Vec::new();
    for family in lake::choose(lake, &readable, (selection, column_options), &NOWHERE)? {
        for reader in family.readers(lake, readable.position)? {
            portions.extend(reader.portions(readable.position, most / family.members.len())?);
        }
    }
    texts(portions.into_iter().map(|portion| Share::RowSplit(portion.into())))
}

/// Where a share's rows are.
pub enum Origin {
    Server(Box<Endpoint>),
    Lake(Store),
}

pub fn read_share(
    share: &str,
    origin: Origin,
    column_options: &ColumnOptions,
    stream: &RowStream<'_>,
    control: &Control,
) -> Result<()> {
    match (serde_json::from_str(share), origin) {
        (Ok(Share::Scans { table, position, exported_snapshot, scans }), Origin::Server(endpoint)) => {
            let projection =
                Projection::new(column_options, &table, scans.first().map_or(&[], Scan::columns))?;
            let parts = scans.into_iter().map(server::weighed).collect();
            let subject = Subject { name: table, projection, description: Description::default(), parts };
            let mut borrower = exported_snapshot.borrow(*endpoint, &control.stop)?;
            stream.take(&[subject], position, control, |scans, control, task| {
                scans.iter().enumerate().try_for_each(|(at, scan)| {
                    task(at, &mut |each| {
                        while !borrower.read(scan, &mut *each)? {
                            control.stop.sleep(Duration::from_secs(1))?;
                        }
                        Ok(())
                    })
                })
            })
        }
        (Ok(Share::RowSplit(portion)), Origin::Lake(store)) => stream.take_readers(
            vec![portion.reader(&store)?],
            (&portion.table().header.name, portion.position()),
            column_options,
            control,
        ),
        _ => Err(Error::malformed("a task cannot be read")
            .hint("The executors need the driver's version of pg_arrow.")),
    }
}
