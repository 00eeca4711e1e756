//! Scans a lake's tables as they were at a point.

use super::children::unite;
use super::exclusions;
use super::gaps::refuse_guessed_values;
use super::tables::{Purpose, Readable};
use crate::lake::{Lake, RowReader, RowSplit, Table};
use crate::model::{Control, Result, TableName, run_in_order};
use crate::source::scan::{
    RoomCheck, ScanOptions, ScanPlan, ScanTable, Split, SplitReader, SplitRows, SplitTask, projected,
    rescued_rows,
};
use crate::store::Store;
use crate::types::{ColumnOptions, Projection};

/// Reads splits from a lake's data files.
#[derive(Default)]
pub struct LakeReader {
    /// One for each table, and for each inheritance child whose rows go with a table.
    readers: Vec<RowReader<'static>>,
    /// By id.
    splits: Vec<LakeSplit>,
    /// Its pin keeps the files from expiring.
    _lake: Option<Lake>,
}

#[derive(Clone, Copy)]
struct LakeSplit {
    reader: usize,
    part: usize,
}

/// Plans the selected tables, each with the rows of its inheritance children that are not selected.
pub fn plan_scan(
    lake: Lake,
    options: &ScanOptions,
    check_room: RoomCheck<'_>,
) -> Result<(ScanPlan, LakeReader)> {
    let readable = Readable::find(&lake, &options.selection, options.point(), Purpose::Rows)?;
    let position = readable.position;
    check_room(&readable.tables.iter().map(|table| &table.header.name).collect::<Vec<_>>())?;
    exclusions::require(&lake, &options.selection, &options.column_options.rules)?;

    let mut reader = LakeReader::default();
    let mut tables = Vec::new();
    for parent in lake.recall_rows(&readable.tables, position)? {
        let name = parent.header.name.clone();
        let children: Vec<&Table> = readable.children_of(&name).collect();
        let mut family = vec![parent];
        if !children.is_empty() {
            family.extend(lake.recall_rows(&children, position)?);
        }
        let mut column_options = options.column_options.clone();
        column_options.rules.exclude.extend(unite(&mut family, position)?);
        let mut members = Vec::new();
        for member in &family {
            column_options = exclusions::column_options(&lake, member, &column_options)?;
            refuse_guessed_values(&member.header, &column_options, position)?;
            members.push(RowReader::new(&lake, member, position)?.into_owned());
        }
        tables.push(reader.add_table(name, members, &column_options)?);
    }
    lake.keep_from_position(position)?;
    let plan =
        ScanPlan { position, tables, shortfall: readable.shortfall(), has_final_types: true, is_live: false };
    Ok((plan, LakeReader { _lake: Some(lake), ..reader }))
}

/// Plans the rows that [`LakeReader::divide`] has set aside in another process.
pub fn plan_split_scan(
    split: RowSplit,
    store: &Store,
    column_options: &ColumnOptions,
) -> Result<(ScanPlan, LakeReader)> {
    let name = split.table_name().clone();
    let position = split.position();
    let mut reader = LakeReader::default();
    let table = reader.add_table(name, vec![split.into_reader(store)?], column_options)?;
    Ok((ScanPlan { has_final_types: true, ..ScanPlan::new(position, vec![table]) }, reader))
}

impl LakeReader {
    /// `members` read the table and then its children, all in the table's columns.
    fn add_table(
        &mut self,
        name: TableName,
        mut members: Vec<RowReader<'static>>,
        column_options: &ColumnOptions,
    ) -> Result<ScanTable> {
        for member in &mut members {
            member.narrow(column_options.kept(&name, member.columns())?);
        }
        let columns = members.first().map_or(&[][..], RowReader::columns);
        let projection = Projection::new(column_options, &name, columns)?;
        let mut description = members.first().map(RowReader::description).transpose()?.unwrap_or_default();
        // A parent's key does not hold for its children's rows.
        if members.len() > 1 {
            description.key.clear();
        }
        let mut splits = Vec::new();
        for member in members {
            for part in 0..member.parts() {
                splits.push(Split { id: self.splits.len(), weight: member.rows_in(part) });
                self.splits.push(LakeSplit { reader: self.readers.len(), part });
            }
            self.readers.push(member);
        }
        Ok(ScanTable { name, projection, description, splits })
    }

    /// Divides the rows among about `most` other processes.
    pub fn divide(&self, most: usize) -> Result<Vec<RowSplit>> {
        let mut splits = Vec::new();
        for reader in &self.readers {
            splits.extend(reader.divide(most / self.readers.len())?);
        }
        Ok(splits)
    }
}

impl SplitReader for LakeReader {
    fn read(&mut self, splits: &[Split], control: &Control, task: SplitTask<'_>) -> Result<()> {
        let Self { readers, splits: planned, .. } = &*self;
        run_in_order(splits.len(), control.jobs, &control.stop, |place| {
            let LakeSplit { reader, part } = planned[splits[place].id];
            task(place, &mut |each| {
                readers[reader].read(part, |columns| {
                    control.stop.check()?;
                    let mut rows = SplitRows { columns, weight: 0 };
                    rows.weight = rows.row_count() as u64;
                    each(rows)
                })
            })
        })
    }

    fn has_rescued(&self, table: &ScanTable) -> Result<Option<bool>> {
        let splits: Vec<LakeSplit> = table.splits.iter().map(|split| self.splits[split.id]).collect();
        // The log counts the rescued values, but not those that a cast or a parent's narrower decimal will rescue.
        if let Some(first) = splits.first()
            && splits.iter().all(|split| split.reader == first.reader)
            && table.projection.keeps_rescues()
        {
            return self.readers[first.reader].has_rescued().map(Some);
        }
        let mut found = false;
        for LakeSplit { reader, part } in splits {
            self.readers[reader].read(part, |columns| {
                found |= rescued_rows(projected(&table.projection, &columns)?.last()) > 0;
                Ok(())
            })?;
            if found {
                break;
            }
        }
        Ok(Some(found))
    }
}
