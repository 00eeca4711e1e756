//! What happens to a table besides changes of single rows: bases, truncation, and new columns.

use std::collections::BTreeSet;
use std::sync::Arc;

use arrow_array::{ArrayRef, RecordBatch, UInt32Array, new_null_array};
use arrow_schema::DataType;
use arrow_select::take::take;
use roaring::RoaringBitmap;

use super::draft::Placement;
use super::{Draft, NewFile};
use crate::lake::data_file::Projection;
use crate::lake::era::change_batch;
use crate::lake::table::Address;
use crate::lake::{DataFile, Era, FileKind, rescued};
use crate::model::change::after;
use crate::model::{Lsn, Op, Result, Stamp};
use crate::server::SourceTable;
use crate::types::{Rows, RowsBuilder};

impl Draft {
    /// Starts the table afresh at `position`, to await a base of each leaf of `source`.
    pub fn restart(&mut self, source: SourceTable, position: Lsn) -> Result<()> {
        self.begin_era(Era::of_base(&self.table.header.eras, &source.columns(), position));
        // Even if the lake has no rows, a consumer of the journal may have been given some.
        if !self.table.header.spans.is_empty() || self.table.files.values().any(DataFile::is_live) {
            self.truncate(Stamp { lsn: position, seq: -1, commit: None })?;
        }
        let header = &mut self.table.header;
        header.based.clear();
        header.source = Some(source);
        header.unknown_until = header.unknown_until.max(position);
        Ok(())
    }

    fn begin_era(&mut self, era: Era) {
        let eras = &mut self.table.header.eras;
        if eras.last().is_none_or(|old| old.columns != era.columns || old.ids != era.ids) {
            eras.push(era);
        }
    }

    /// The copier has numbered the fields by the eras that there were when it began. If that has come to be
    /// wrong, the files are discarded and the leaf still awaits its base.
    pub fn add_base(&mut self, leaf: u32, position: Lsn, files: Vec<NewFile>) -> Result<()> {
        let ids = &self.era()?.ids;
        if files.iter().any(|file| file.ids != *ids) {
            return files.into_iter().try_for_each(|file| file.discard(&self.run));
        }
        let key = self.ids(&self.table.header.key_of(leaf))?;
        self.add(files, &Placement { kind: FileKind::Base, leaf, key, first: (position, 0), last: position });
        let header = &mut self.table.header;
        header.based.insert(leaf, position);
        header.unknown_until = header.unknown_until.max(position);
        Ok(())
    }

    pub(super) fn ids(&self, columns: &[usize]) -> Result<Vec<u32>> {
        self.era().map(|era| columns.iter().map(|&column| era.ids[column]).collect())
    }

    /// Ends every row of the table with one `T`.
    pub fn truncate(&mut self, stamp: Stamp) -> Result<()> {
        self.flush(0)?;
        self.retire(stamp.lsn);
        let era = self.era()?;
        let nulls = era.columns.iter().map(|column| new_null_array(&column.pg_type.data_type(), 1)).collect();
        let row = change_batch(&era.schema(), nulls, new_null_array(&DataType::Utf8, 1), |_| {
            (Op::Truncate, stamp)
        })?;
        let files = self.spec(era, FileKind::Changes).write(|write| write(&row))?;
        let placement = Placement {
            kind: FileKind::Changes,
            leaf: 0,
            key: Vec::new(),
            first: (stamp.lsn, stamp.seq),
            last: stamp.lsn,
        };
        self.add_changes(files, &placement, &[], RoaringBitmap::from([0]))
    }

    fn retire(&mut self, position: Lsn) {
        let standing =
            self.table.numbered().filter(|(_, file)| file.fate.retired.is_none() && file.leaf != 0);
        for number in standing.map(|(number, _)| number).collect::<Vec<_>>() {
            self.doom(number, |fate| fate.retired = Some(position));
        }
    }

    fn live_rows(&mut self, leaf: u32) -> Result<Vec<(u32, RoaringBitmap)>> {
        let live = self.table.numbered().filter(|(_, file)| file.leaf == leaf && file.is_live());
        let files: Vec<_> = live.map(|(number, file)| (number, file.rows)).collect();
        let live_rows = |(number, rows)| {
            let mut all = RoaringBitmap::new();
            all.insert_range(0..rows);
            Ok((number, all - &*self.mask(number)?))
        };
        files.into_iter().map(live_rows).collect()
    }

    /// Ends every row of one leaf with a `D` of its own, from `stamp` on, and says how many there were.
    /// With no `key`, each has the whole row.
    pub fn empty_leaf(&mut self, leaf: u32, key: &[usize], mut stamp: Stamp) -> Result<i64> {
        self.flush_leaf(leaf)?;
        let (era, start) = (self.era()?.clone(), stamp.seq);
        let schema = era.schema();
        let shown: Vec<usize> =
            (0..era.columns.len()).filter(|column| key.is_empty() || key.contains(column)).collect();
        let names: Vec<_> = shown
            .iter()
            .map(|&column| (era.columns[column].name.clone(), era.columns[column].name.clone()))
            .collect();
        let projection = Projection::with_rescued(&era, shown.iter().copied())?;
        for (number, rows) in self.live_rows(leaf)? {
            let placement = Placement {
                kind: FileKind::Changes,
                leaf,
                key: self.ids(key)?,
                first: (stamp.lsn, stamp.seq),
                last: stamp.lsn,
            };
            let file = self.run.shelf.open(&self.table, self.table.file(number)?)?;
            let files = self.spec(&era, FileKind::Changes).write(|write| {
                file.read_all(&projection, Some(&rows), |old| {
                    let column = |at: usize| match shown.binary_search(&at) {
                        Ok(read) => Arc::clone(old.column(read)),
                        Err(_) => new_null_array(schema.field(at).data_type(), old.num_rows()),
                    };
                    let (columns, texts) = (
                        (0..era.columns.len()).map(column).collect(),
                        rescued::rename(old.column(shown.len()), &names)?,
                    );
                    write(&change_batch(&schema, columns, texts, |row| {
                        (Op::Delete, Stamp { seq: stamp.seq + row as i64, ..stamp })
                    })?)?;
                    stamp.seq += old.num_rows() as i64;
                    Ok(())
                })
            })?;
            let links: Vec<Address> = rows.iter().map(|row| Address { file: number, row }).collect();
            self.add_changes(files, &placement, &links, (0..links.len() as u32).collect())?;
            *self.mask(number)? |= rows;
            self.count_dead(number);
        }
        Ok(stamp.seq - start)
    }

    /// Takes on a reading whose columns hold the same values, such as an enum with one more label.
    pub fn adopt(&mut self, source: &SourceTable) {
        let header = &mut self.table.header;
        header.eras.last_mut().into_iter().for_each(|era| era.columns = source.columns());
        header.source = Some(source.clone());
    }

    /// Takes on the columns of `source` at `position`, from the lake's own files.
    /// `defaults` has, for some of the new columns, the text of what older rows hold there. With `reloads`
    /// the rows become a new base, for the sake of whoever replays the changes.
    pub fn evolve(
        &mut self,
        source: &SourceTable,
        position: Lsn,
        defaults: &[(usize, String)],
        reloads: bool,
    ) -> Result<()> {
        self.flush(0)?;
        let (old_era, old_source) = (self.era()?.clone(), self.table.header.source.replace(source.clone()));
        self.begin_era(Era::after(&self.table.header.eras, source.columns(), position, |_, at| {
            old_source.as_ref()?.position(source.attributes[at].number)
        }));
        let era = self.era()?.clone();
        let (old_schema, schema) = (old_era.schema(), era.schema());
        let still_readable = |(id, old): (&u32, &arrow_schema::FieldRef)| {
            era.position(*id)
                .map(|at| schema.field(at))
                .is_some_and(|new| new.name() == old.name() && new.data_type() == old.data_type())
        };
        if !reloads && old_era.ids.iter().zip(old_schema.fields()).all(still_readable) {
            return Ok(());
        }

        let kind = if reloads { FileKind::Base } else { FileKind::Carried };
        let filler = Filler::new(&era, defaults, position)?;
        if self.run.intake.strict {
            rescued::refuse(&filler.values.rescued, &source.name)?;
        }
        let projection = Projection::all(&era);
        let leaves: BTreeSet<u32> =
            self.table.files.values().filter(|file| file.is_live()).map(|file| file.leaf).collect();
        let mut rewritten = Vec::new();
        for leaf in leaves {
            let live = self.live_rows(leaf)?;
            let files = self.spec(&era, kind).write(|write| {
                live.iter().try_for_each(|(number, rows)| {
                    let file = self.run.shelf.open(&self.table, self.table.file(*number)?)?;
                    file.read_all(&projection, Some(rows), |batch| {
                        write(&if reloads { filler.fill(batch)? } else { batch })
                    })
                })
            })?;
            rewritten.push((leaf, files));
        }
        match kind {
            FileKind::Base => self.truncate(Stamp { lsn: position, seq: -1, commit: None })?,
            _ => self.retire(position),
        }
        for (leaf, files) in rewritten {
            let key = self.ids(&self.table.header.key_of(leaf))?;
            self.add(files, &Placement { kind, leaf, key, first: (position, 0), last: position });
        }
        Ok(())
    }
}

/// Gives old rows the defaults of new columns, if any, and makes them rows of a new base.
struct Filler<'a> {
    era: &'a Era,
    columns: Vec<usize>,
    values: Rows,
    position: Lsn,
}

impl<'a> Filler<'a> {
    fn new(era: &'a Era, defaults: &[(usize, String)], position: Lsn) -> Result<Self> {
        let columns: Vec<usize> = defaults.iter().map(|(column, _)| *column).collect();
        let mut values =
            RowsBuilder::new(&columns.iter().map(|&column| era.columns[column].clone()).collect::<Vec<_>>());
        defaults.iter().enumerate().try_for_each(|(at, (_, text))| values.push_text(at, text.as_bytes()))?;
        values.end_row();
        Ok(Self { era, columns, values: values.finish()?, position })
    }

    fn fill(&self, batch: RecordBatch) -> Result<RecordBatch> {
        let every_row = UInt32Array::from_value(0, batch.num_rows());
        let mut columns = batch.columns()[..self.era.columns.len()].to_vec();
        for (&column, value) in self.columns.iter().zip(&self.values.columns) {
            columns[column] = take(value, &every_row, None)?;
        }
        let mut texts: ArrayRef = Arc::clone(batch.column(self.era.ours(after::RESCUED)));
        let more = if self.columns.is_empty() {
            Default::default()
        } else {
            rescued::texts(&self.values.rescued, 0)?
        };
        if !more.is_empty() {
            texts = rescued::column(batch.num_rows(), |row| {
                Ok(rescued::texts(&texts, row)?.into_iter().chain(more.clone()).collect())
            })?;
        }
        change_batch(&batch.schema(), columns, texts, |_| {
            (Op::Read, Stamp { lsn: self.position, seq: 0, commit: None })
        })
    }
}
