//! Delta's actions, as JSON.

use arrow_schema::{DataType, Fields};
use serde_json::{Map, Value, json};

use super::published::DEFAULT_RETENTION_DAYS;
use super::snapshot::Difference;
use super::stats::stats;
use super::{Foreign, PublishedTable, Step};
use crate::lake::file_metadata::Liveness;
use crate::lake::foreign_comment::ForeignComment;
use crate::lake::state::LakeState;
use crate::lake::{DataFile, Deletes, Table};
use crate::model::{Result, Time};

/// No other program knows this feature, so each refuses to write, optimize or vacuum. Readers ignore writer features.
const WRITER_FEATURE: &str = "pgArrowManaged";
const ENGINE: &str = concat!("pg_arrow/", env!("CARGO_PKG_VERSION"));
/// The default of `delta.logRetentionDuration`.
const DEFAULT_LOG_RETENTION_DAYS: u64 = 30;
const DAY_MILLISECONDS: i64 = 86_400_000;

/// What a commit calls itself in its `commitInfo`.
#[derive(Clone, Copy)]
pub enum Operation {
    Append,
    Write,
    Optimize,
    Restore,
}

impl Operation {
    pub fn name(self) -> &'static str {
        match self {
            Self::Append | Self::Write => "WRITE",
            Self::Optimize => "OPTIMIZE",
            Self::Restore => "RESTORE",
        }
    }
}

/// Builds the actions for a table's newest version in a state.
#[derive(Clone, Copy)]
pub struct Actions<'a> {
    pub state: &'a LakeState,
    pub index: usize,
    pub table: &'a Table,
    pub published: &'a PublishedTable,
    pub foreign: &'a Foreign,
    /// The time of the actions, since 1970.
    pub milliseconds: i64,
}

impl<'a> Actions<'a> {
    pub fn new(state: &'a LakeState, index: usize) -> Self {
        let published = &state.published[index];
        let table = &state.tables[index];
        Self {
            state,
            index,
            table,
            published,
            foreign: &published.foreign,
            milliseconds: published.written / 1000,
        }
    }

    /// The commit for the newest version.
    pub fn commit(&self, step: &Step) -> Result<Vec<Value>> {
        let operation = match (step.is_compaction, step.removed.is_empty()) {
            (true, _) => Operation::Optimize,
            (false, true) => Operation::Append,
            (false, false) => Operation::Write,
        };
        let mut all = vec![self.commit_info(operation)];
        if step.new_schema {
            all.extend(self.definition()?);
        }
        for (number, liveness) in &step.removed {
            all.push(self.remove(self.file(self.table.file(*number)?, liveness), !step.is_compaction));
        }
        for number in &step.added {
            all.push(self.add(*number, !step.is_compaction)?);
        }
        Ok(all)
    }

    /// The commit that removes a difference between a log and the table.
    pub fn restore(&self, difference: &Difference<'_>, data_change: bool) -> Result<Vec<Value>> {
        let now = Self { milliseconds: Time::now().0 / 1000, ..*self };
        let mut all = vec![now.commit_info(Operation::Restore)];
        if difference.in_definition {
            all.extend(now.definition()?);
        }
        for add in &difference.surplus {
            let mut file = add.as_object().cloned().unwrap_or_default();
            file.retain(|key, _| {
                ["path", "partitionValues", "size", "deletionVector"].contains(&key.as_str())
            });
            all.push(now.remove(file.into(), data_change));
        }
        for &number in &difference.missing {
            all.push(now.add(number, data_change)?);
        }
        Ok(all)
    }

    /// The protocol, the metadata and every file.
    pub fn whole_table(&self, data_change: bool) -> Result<Vec<Value>> {
        let adds = self.published.files.keys().map(|&number| self.add(number, data_change));
        self.definition()?.into_iter().map(Ok).chain(adds).collect()
    }

    pub fn commit_info(&self, operation: Operation) -> Value {
        let is_append = matches!(operation, Operation::Append);
        json!({"commitInfo": {
            "timestamp": self.milliseconds,
            "operation": operation.name(),
            "operationParameters": if is_append { json!({"mode": "Append"}) } else { json!({}) },
            "isBlindAppend": is_append,
            "engineInfo": ENGINE,
            "pg_arrow.lsn": self.published.position,
            "pg_arrow.version": self.published.commit,
        }})
    }

    /// The one action of a commit that only takes up a number. It names no commit of the lake.
    pub fn placeholder(&self) -> Value {
        json!({"commitInfo": {
            "timestamp": self.milliseconds,
            "operation": Operation::Restore.name(),
            "operationParameters": {},
            "engineInfo": ENGINE,
        }})
    }

    /// The time up to which tombstones have expired, in milliseconds since 1970.
    pub fn tombstones_expired_by(&self) -> i64 {
        let days =
            self.published.protection.map_or(DEFAULT_RETENTION_DAYS, |protection| protection.retention_days);
        self.milliseconds.saturating_sub((days as i64).saturating_mul(DAY_MILLISECONDS))
    }

    /// The protocol and the metadata.
    pub fn definition(&self) -> Result<[Value; 2]> {
        let header = &self.table.header;
        let description = &self.published.description;
        let mut schema = struct_type(header.schema_version(self.published.schema_version)?.schema().fields());
        for field in schema["fields"].as_array_mut().into_iter().flatten() {
            let name = field["name"].as_str().unwrap_or_default();
            let foreign = self.foreign.column_comments.get(name);
            let source = description.column_comments.get(name).map(String::as_str);
            if let Some(comment) = ForeignComment::choose(foreign, source) {
                field["metadata"]["comment"] = comment.into();
            }
        }
        let mut metadata = json!({
            "id": self.state.table_uuid(self.index),
            "name": self.foreign.name.as_ref().unwrap_or(&header.name.table),
            "format": {"provider": "parquet", "options": {}},
            "schemaString": schema.to_string(),
            "partitionColumns": [],
            "configuration": self.properties(),
            "createdTime": self.state.created.0 / 1000,
        });
        if let Some(comment) =
            ForeignComment::choose(self.foreign.comment.as_ref(), description.comment.as_deref())
        {
            metadata["description"] = comment.into();
        }
        Ok([json!({"protocol": self.protocol()}), json!({"metaData": metadata})])
    }

    /// Whether the table declares deletion vectors. Some readers refuse a table for that feature alone.
    fn has_vectors(&self) -> bool {
        self.published.arrangement.deletes == Deletes::Mask
    }

    fn protocol(&self) -> Value {
        let mut columns = self
            .table
            .header
            .schema_versions
            .iter()
            .take(self.published.schema_version + 1)
            .flat_map(|schema_version| &schema_version.columns);
        let local_time = columns.any(|column| has_local_time(&column.pg_type.data_type()));
        let features =
            [self.has_vectors().then_some("deletionVectors"), local_time.then_some("timestampNtz")];
        let reader: Vec<&str> = features.into_iter().flatten().collect();
        let writer: Vec<&str> =
            reader.iter().copied().chain(self.published.protection.map(|_| WRITER_FEATURE)).collect();
        match (reader.is_empty(), writer.is_empty()) {
            (true, true) => json!({"minReaderVersion": 1, "minWriterVersion": 2}),
            (true, false) => json!({"minReaderVersion": 1, "minWriterVersion": 7, "writerFeatures": writer}),
            (false, _) => {
                json!({"minReaderVersion": 3, "minWriterVersion": 7, "readerFeatures": reader, "writerFeatures": writer})
            }
        }
    }

    fn properties(&self) -> Map<String, Value> {
        let mut properties = Map::new();
        let mut set = |key: &str, value: String| _ = properties.insert(key.to_owned(), value.into());
        if self.has_vectors() {
            set("delta.enableDeletionVectors", "true".into());
        }
        // Other programs go by these when they clean up, and some when they decide how far back one may read.
        let days = self.published.protection.map_or(0, |protection| protection.retention_days);
        if days > DEFAULT_RETENTION_DAYS {
            set("delta.deletedFileRetentionDuration", format!("interval {days} days"));
        }
        if days > DEFAULT_LOG_RETENTION_DAYS {
            set("delta.logRetentionDuration", format!("interval {days} days"));
        }
        let key = &self.published.description.key;
        if !key.is_empty() {
            set("pg_arrow.key", json!(key).to_string());
        }
        self.foreign.properties.iter().for_each(|(key, value)| set(key, value.clone()));
        properties
    }

    /// The `add` for the file with this number.
    pub fn add(&self, number: u32, data_change: bool) -> Result<Value> {
        let file = self.table.file(number)?;
        let mut add = self.file(file, self.published.files.get(&number).unwrap_or(&file.liveness));
        add["dataChange"] = data_change.into();
        add["modificationTime"] = self.milliseconds.into();
        add["stats"] =
            stats(&self.table.header.schema_version(file.schema_version)?.schema(), file).to_string().into();
        Ok(json!({"add": add}))
    }

    /// Delta knows a file by its path and its deletion vector together, so `file` must have the vector that it was
    /// added with.
    fn remove(&self, mut file: Value, data_change: bool) -> Value {
        file["dataChange"] = data_change.into();
        file["deletionTimestamp"] = self.milliseconds.into();
        file["extendedFileMetadata"] = true.into();
        json!({"remove": file})
    }

    fn file(&self, file: &DataFile, liveness: &Liveness) -> Value {
        let path = file
            .object
            .path
            .strip_prefix(&self.table.header.folder)
            .unwrap_or_default()
            .trim_start_matches('/');
        let mut action = json!({"path": path, "partitionValues": {}, "size": file.object.bytes});
        if let Some(deletion_vector) = &liveness.deletion_vector {
            action["deletionVector"] = json!({
                "storageType": "u",
                "pathOrInlineDv": z85::encode(deletion_vector.file.uuid()),
                "offset": deletion_vector.offset,
                "sizeInBytes": deletion_vector.bytes,
                "cardinality": liveness.dead,
            });
        }
        action
    }
}

fn has_local_time(data_type: &DataType) -> bool {
    match data_type {
        DataType::List(element) => has_local_time(element.data_type()),
        DataType::Struct(fields) => fields.iter().any(|field| has_local_time(field.data_type())),
        other => matches!(other, DataType::Timestamp(_, None)),
    }
}

/// Every field is nullable, because the dead row of a delete holds NULL outside its key.
fn struct_type(fields: &Fields) -> Value {
    let field = |field: &arrow_schema::FieldRef| json!({"name": field.name(), "type": delta_type(field.data_type()), "nullable": true, "metadata": {}});
    json!({"type": "struct", "fields": fields.iter().map(field).collect::<Vec<_>>()})
}

fn delta_type(data_type: &DataType) -> Value {
    match data_type {
        DataType::List(element) => {
            json!({"type": "array", "elementType": delta_type(element.data_type()), "containsNull": true})
        }
        DataType::Struct(fields) => struct_type(fields),
        DataType::Decimal128(precision, scale) => format!("decimal({precision},{scale})").into(),
        DataType::Boolean => "boolean".into(),
        DataType::Int16 => "short".into(),
        DataType::Int32 => "integer".into(),
        DataType::Int64 => "long".into(),
        DataType::Float32 => "float".into(),
        DataType::Float64 => "double".into(),
        DataType::Binary => "binary".into(),
        DataType::Date32 => "date".into(),
        DataType::Timestamp(_, Some(_)) => "timestamp".into(),
        DataType::Timestamp(_, None) => "timestamp_ntz".into(),
        _ => "string".into(),
    }
}
