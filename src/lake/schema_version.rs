//! The columns of a table over a stretch of its history, and the batches that they make.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::RangeFrom;
use std::sync::Arc;

use arrow_array::{ArrayRef, Int64Array, RecordBatch, StringArray, TimestampMicrosecondArray};
use arrow_buffer::{Buffer, OffsetBuffer};
use arrow_schema::{DataType, Field, FieldRef, Schema, SchemaRef};
use parquet::arrow::PARQUET_FIELD_ID_META_KEY;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::model::{Description, Lsn, Op, Result, Stamp, UniqueNames, change};
use crate::types::{Column, widens};

/// The change columns have the field ids before this.
const FIRST_ID: u32 = 7;
/// Spark reads no Delta table with deletion vectors that has a column of one of these names.
const SPARK_NAMES: [&str; 3] = ["_metadata", "_tmp_metadata_row_index", "__delta_internal_is_row_deleted"];

/// The columns that a table has had from one position until the next schema version.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct SchemaVersion {
    /// The first position at which the table has these columns.
    pub since: Lsn,
    pub columns: Vec<Column>,
    /// For each column, its field id in Parquet and Iceberg, which it keeps when it is renamed. The fields nested in a
    /// column take the numbers after its id.
    pub ids: Vec<u32>,
    /// Leads from each id that a column has had to its present id, so that older files are still read. A column gets a
    /// new id when its type changes in a way that Iceberg cannot promote.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub former_ids: BTreeMap<u32, u32>,
    /// A column has a name that Spark reserves, and so has another in files. A column that version 0.1.0 has stored
    /// under such a name keeps it.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub avoids_spark_names: bool,
}

impl SchemaVersion {
    /// The schema version that follows `schema_versions`. `inherited` says which column of the last version a new
    /// column continues.
    pub fn after(
        schema_versions: &[SchemaVersion],
        columns: Vec<Column>,
        since: Lsn,
        inherited: impl Fn(&SchemaVersion, usize) -> Option<usize>,
    ) -> Self {
        let mut unused =
            schema_versions.iter().map(SchemaVersion::last_id).max().map_or(FIRST_ID, |last| last + 1);
        let mut ids = Vec::new();
        let mut former_ids = BTreeMap::new();
        for (at, column) in columns.iter().enumerate() {
            let earlier = schema_versions.last().and_then(|old| Some((old, inherited(old, at)?)));
            let id = match earlier {
                Some((old, was)) if widens(&old.columns[was], column) => old.ids[was],
                _ => {
                    let next = unused + 1 + nested_fields(&column.pg_type.data_type());
                    std::mem::replace(&mut unused, next)
                }
            };
            let had = earlier.into_iter().flat_map(|(old, was)| old.all_ids(was));
            former_ids.extend(had.filter(|&former| former != id).map(|former| (former, id)));
            ids.push(id);
        }
        let avoids_spark_names = has_spark_name(&columns)
            && schema_versions
                .last()
                .is_none_or(|old| old.avoids_spark_names || !has_spark_name(&old.columns));
        Self { since, columns, ids, former_ids, avoids_spark_names }
    }

    /// The schema version for a new snapshot, in which a column continues the column that had its name.
    pub fn for_snapshot(schema_versions: &[SchemaVersion], columns: &[Column], since: Lsn) -> Self {
        Self::after(schema_versions, columns.to_vec(), since, |old, at| {
            old.columns.iter().position(|column| column.name == columns[at].name)
        })
    }

    /// This schema version less the columns that have, or have had, one of the `ids`.
    pub fn without(&self, ids: &BTreeSet<u32>) -> Self {
        let kept: Vec<usize> = (0..self.columns.len()).filter(|&at| !self.has_id_among(at, ids)).collect();
        let mut narrowed = self.clone();
        narrowed.columns = kept.iter().map(|&at| self.columns[at].clone()).collect();
        narrowed.ids = kept.iter().map(|&at| self.ids[at]).collect();
        narrowed.former_ids.retain(|_, id| narrowed.ids.contains(id));
        narrowed
    }

    /// Whether the column at a place has, or has had, one of the `ids`.
    pub fn has_id_among(&self, column: usize, ids: &BTreeSet<u32>) -> bool {
        self.all_ids(column).any(|id| ids.contains(&id))
    }

    /// Whether any column has, or has had, one of the `ids`.
    pub fn has_any_of(&self, ids: &BTreeSet<u32>) -> bool {
        ids.iter().any(|&id| self.position(id).is_some())
    }

    /// The id of the column at a place, then those that it has had.
    pub fn all_ids(&self, column: usize) -> impl Iterator<Item = u32> {
        let id = self.ids[column];
        let former = self.former_ids.iter().filter(move |(_, now)| **now == id);
        std::iter::once(id).chain(former.map(|(former, _)| *former))
    }

    /// The highest id of any field.
    pub fn last_id(&self) -> u32 {
        let last = |(id, column): (&u32, &Column)| id + nested_fields(&column.pg_type.data_type());
        self.ids.iter().zip(&self.columns).map(last).fold(FIRST_ID - 1, u32::max)
    }

    /// The columns' names in files. They differ by more than case from each other and from the change columns.
    pub fn stored_names(&self) -> Vec<String> {
        let spark_names = SPARK_NAMES.iter().filter(|_| self.avoids_spark_names);
        let names: Vec<_> = self.columns.iter().map(|column| &column.name).collect();
        UniqueNames::besides(change::RESERVED.iter().chain(spark_names)).claim_all(&names)
    }

    /// A description of its columns, under the names that they have in files.
    pub fn describe(&self, description: &Description) -> Description {
        description.project(self.columns.iter().map(|column| &column.name).zip(&self.stored_names()))
    }

    /// The table's columns, then the change columns.
    pub fn schema(&self) -> SchemaRef {
        let own = self
            .columns
            .iter()
            .zip(self.stored_names())
            .map(|(column, name)| Arc::new(column.field().with_name(name)));
        Arc::new(Schema::new(own.chain(change::fields()).collect::<Vec<_>>()))
    }

    /// The schema as files have it, with an id on every field. Batches have no ids, since Arrow counts them as part of
    /// a type.
    pub fn numbered_schema(&self) -> SchemaRef {
        let plain = self.schema();
        let ids = self.ids.iter().copied().chain(1..FIRST_ID);
        let fields = plain.fields().iter().zip(ids).map(|(field, id)| numbered(field, &mut (id..)));
        Arc::new(Schema::new(fields.collect::<Vec<_>>()))
    }

    /// The place in the schema of a change column, given as its place after the table's own.
    pub fn change_column(&self, after: usize) -> usize {
        self.columns.len() + after
    }

    /// The place of the column that has this id, or has had it.
    pub fn position(&self, id: u32) -> Option<usize> {
        let id = self.former_ids.get(&id).copied().unwrap_or(id);
        self.ids.iter().position(|&known| known == id)
    }

    /// The place in this schema version of a column of the `other`.
    pub fn position_of(&self, other: &SchemaVersion, column: usize) -> Option<usize> {
        other.all_ids(column).find_map(|id| self.position(id))
    }
}

fn has_spark_name(columns: &[Column]) -> bool {
    columns.iter().any(|column| SPARK_NAMES.contains(&column.name.to_lowercase().as_str()))
}

fn nested_fields(data_type: &DataType) -> u32 {
    match data_type {
        DataType::List(element) => 1 + nested_fields(element.data_type()),
        DataType::Struct(fields) => fields.iter().map(|field| 1 + nested_fields(field.data_type())).sum(),
        _ => 0,
    }
}

fn numbered(field: &Field, ids: &mut RangeFrom<u32>) -> FieldRef {
    let mut metadata = field.metadata().clone();
    metadata.insert(PARQUET_FIELD_ID_META_KEY.to_owned(), ids.next().unwrap_or_default().to_string());
    let data_type = match field.data_type() {
        DataType::List(element) => DataType::List(numbered(element, ids)),
        DataType::Struct(fields) => {
            DataType::Struct(fields.iter().map(|field| numbered(field, ids)).collect())
        }
        other => other.clone(),
    };
    Arc::new(Field::new(field.name(), data_type, field.is_nullable()).with_metadata(metadata))
}

/// Completes rows with the change columns. `stamp` is asked once for each row and column.
pub fn change_batch(
    schema: &SchemaRef,
    mut columns: Vec<ArrayRef>,
    rescued: ArrayRef,
    stamp: impl Fn(usize) -> (Op, Stamp),
) -> Result<RecordBatch> {
    let rows = 0..rescued.len();
    let stamps = || rows.clone().map(|row| stamp(row).1);
    let ops = Buffer::from_iter(rows.clone().map(|row| stamp(row).0 as u8));
    let ours: [ArrayRef; 6] = [
        Arc::new(StringArray::try_new(OffsetBuffer::from_repeated_length(1, rows.len()), ops, None)?),
        Arc::new(Int64Array::from_iter_values(stamps().map(|stamp| stamp.lsn.column()))),
        Arc::new(Int64Array::from_iter_values(stamps().map(|stamp| stamp.seq))),
        Arc::new(
            stamps().map(|stamp| stamp.commit.map(|(xid, _)| xid.cast_signed())).collect::<Int64Array>(),
        ),
        Arc::new(
            stamps()
                .map(|stamp| stamp.commit.map(|(_, time)| time.0))
                .collect::<TimestampMicrosecondArray>()
                .with_timezone("UTC"),
        ),
        rescued,
    ];
    columns.extend(ours);
    Ok(RecordBatch::try_new(Arc::clone(schema), columns)?)
}
