//! What a table's metadata says of the table itself: its columns, its key, its comments and its properties.

use std::collections::BTreeMap;

use serde_json::{Value, json};

use super::metadata::Metadata;
use super::schema::{self, columns_of};
use super::snapshot::Target;
use crate::lake::DataFile;
use crate::lake::foreign_comment::ForeignComment;
use crate::lake::schema_version::SchemaVersion;
use crate::model::{Description, Error, Result};

const COMMENT: &str = "comment";
/// The names of the key's columns, as a JSON array.
const KEY: &str = "pg_arrow.key";
/// The comments that other programs have set.
const FOREIGN_COMMENTS: &str = "pg_arrow.comments";
const GARBAGE_COLLECTION: &str = "gc.enabled";
const VECTORIZATION: &str = "read.parquet.vectorization.enabled";
/// Marks that we, and not the user, have switched vectorization off.
const OLD_ENCODINGS: &str = "pg_arrow.old-encodings";
/// Stands for the table among the ids of its columns.
const TABLE: u64 = 0;

/// Comments by the id of their column, or by `TABLE`.
type Comments = BTreeMap<u64, String>;

/// Whether only we may set a property. Some would move, compress or remove metadata files.
fn is_own_property(name: &str) -> bool {
    [COMMENT, GARBAGE_COLLECTION].contains(&name)
        || ["pg_arrow.", "write.metadata.", "encryption."].iter().any(|start| name.starts_with(start))
}

fn comments(of_table: Option<&str>, schema: &Value) -> Comments {
    let of_columns =
        columns_of(schema).iter().filter_map(|column| column["id"].as_u64().zip(column["doc"].as_str()));
    let all = of_columns.chain(of_table.map(|comment| (TABLE, comment)));
    all.map(|(id, comment)| (id, comment.to_owned())).collect()
}

impl Metadata {
    /// Takes on the target's format version, location, columns, key and comments.
    pub fn describe(&mut self, target: Target<'_>) -> Result<()> {
        let Target { table, published, .. } = target;
        self.format_version = target.format_version();
        self.next_row_id = (self.format_version == 3).then(|| self.next_row_id.unwrap_or(0));
        self.table_uuid = target.uuid();
        self.location = target.folder.location();
        let schema_versions = table.header.schema_versions.iter().take(published.schema_version + 1);
        self.last_column_id =
            schema_versions.map(|schema_version| schema_version.last_id()).max().unwrap_or_default().into();
        // The files are the lake's: no engine's maintenance or DROP TABLE may delete them.
        self.set(GARBAGE_COLLECTION, Some("false".into()));
        let files = published.files.keys().map(|&number| table.file(number)).collect::<Result<Vec<_>>>()?;
        // Before Iceberg 1.10, Spark's vectorized reader fails on an encoding that 0.1.0 used.
        let has_old_files = files.iter().any(|file| !file.portable);
        if has_old_files || self.properties.contains_key(OLD_ENCODINGS) {
            self.set(VECTORIZATION, has_old_files.then(|| "false".into()));
            self.set(OLD_ENCODINGS, has_old_files.then(|| "true".into()));
        }

        let schema_version = table.header.schema_version(published.schema_version)?;
        let mut comments =
            self.overlay_foreign_comments(source_comments(&published.description, schema_version))?;
        self.set(COMMENT, comments.remove(&TABLE));
        let mut columns = schema::columns(&table.header, published.schema_version)?;
        let ids = ids_by_name(schema_version);
        let key = published.description.key.iter().map(|name| ids.get(name).copied());
        let key = key.collect::<Option<Vec<_>>>().unwrap_or_default();
        let column = |id: &u32| columns.iter().find(|column| column["id"] == *id);
        let key_columns = key.iter().map(column).collect::<Option<Vec<_>>>().unwrap_or_default();
        let names: Value = key_columns.iter().map(|column| column["name"].clone()).collect();
        self.set(KEY, (!key_columns.is_empty()).then(|| names.to_string()));
        let has_identifiers = !key_columns.is_empty()
            && key_columns.iter().all(|column| can_identify(&column["type"]))
            && key.iter().all(|&id| files.iter().all(|file| has_no_null(target, file, id)));
        for column in &mut columns {
            column["required"] = (has_identifiers && key.iter().any(|&id| column["id"] == id)).into();
            if let Some(comment) = column["id"].as_u64().and_then(|id| comments.remove(&id)) {
                column["doc"] = comment.into();
            }
        }
        let mut schema = json!({"type": "struct", "schema-id": self.current_schema_id, "fields": columns});
        if has_identifiers {
            schema["identifier-field-ids"] = json!(key);
        }
        if schema != *self.schema() {
            // Readers remember a schema by its id.
            self.current_schema_id = if self.schemas.is_empty() {
                published.schema_version as u64
            } else {
                self.current_schema_id + 1
            };
            schema["schema-id"] = self.current_schema_id.into();
            self.schemas.push(schema);
        }
        Ok(())
    }

    fn set(&mut self, property: &str, value: Option<String>) {
        match value {
            Some(value) => self.properties.insert(property.into(), value),
            None => self.properties.remove(property),
        };
    }

    fn foreign_comments(&self) -> BTreeMap<u64, ForeignComment> {
        self.properties
            .get(FOREIGN_COMMENTS)
            .and_then(|json| serde_json::from_str(json).ok())
            .unwrap_or_default()
    }

    fn set_foreign_comments(&mut self, comments: &BTreeMap<u64, ForeignComment>) -> Result<()> {
        let json = serde_json::to_string(comments).map_err(Error::malformed_from)?;
        self.set(FOREIGN_COMMENTS, (!comments.is_empty()).then_some(json));
        Ok(())
    }

    /// Lays the foreign comments that still hold over the source's, and forgets the others.
    fn overlay_foreign_comments(&mut self, mut comments: Comments) -> Result<Comments> {
        let mut foreign = self.foreign_comments();
        foreign.retain(|id, comment| comment.overrides(comments.get(id).map(String::as_str)));
        self.set_foreign_comments(&foreign)?;
        for (id, comment) in foreign {
            comments.remove(&id);
            comments.extend(comment.text.map(|text| (id, text)));
        }
        Ok(comments)
    }

    /// Takes on the properties and comments of another program's metadata, which was made from this one.
    pub fn adopt_description(&mut self, properties: &BTreeMap<String, String>, schema: &Value) -> Result<()> {
        let ours = comments(self.properties.get(COMMENT).map(String::as_str), self.schema());
        let theirs = comments(properties.get(COMMENT).map(String::as_str), schema);
        let mut foreign = self.foreign_comments();
        let ids = columns_of(schema).iter().filter_map(|column| column["id"].as_u64()).chain([TABLE]);
        for id in ids.filter(|&id| id <= self.last_column_id) {
            let [found, written] = [&theirs, &ours].map(|comments| comments.get(&id).map(String::as_str));
            if let Some(new) = ForeignComment::detect(found, written) {
                // A second foreign comment overrides the same comment of the source as the first.
                foreign.entry(id).and_modify(|first| first.text.clone_from(&new.text)).or_insert(new);
            }
        }
        self.set_foreign_comments(&foreign)?;
        self.properties.retain(|name, _| is_own_property(name));
        let kept = properties.iter().filter(|(name, _)| !is_own_property(name));
        self.properties.extend(kept.map(|(name, value)| (name.clone(), value.clone())));
        Ok(())
    }
}

/// The ids of the columns, by the names that files have.
fn ids_by_name(schema_version: &SchemaVersion) -> BTreeMap<String, u32> {
    schema_version.stored_names().into_iter().zip(schema_version.ids.iter().copied()).collect()
}

fn source_comments(description: &Description, schema_version: &SchemaVersion) -> Comments {
    let ids = ids_by_name(schema_version);
    let by_id = |(name, comment): (&String, &String)| Some((u64::from(*ids.get(name)?), comment.clone()));
    let of_columns = description.column_comments.iter().filter_map(by_id);
    of_columns.chain(description.comment.clone().map(|comment| (TABLE, comment))).collect()
}

/// Whether an identifier field may have this type.
fn can_identify(iceberg_type: &Value) -> bool {
    iceberg_type.as_str().is_some_and(|primitive| !["float", "double"].contains(&primitive))
}

/// Whether a file has no NULL in a key column. An identifier field must be required, but a rescued value is NULL.
fn has_no_null(target: Target<'_>, file: &DataFile, id: u32) -> bool {
    let schema_version = target.table.header.schema_versions.get(file.schema_version);
    let place =
        schema_version.and_then(|schema_version| schema_version.ids.iter().position(|&known| known == id));
    match file.stats.iter().find(|stats| Some(stats.column) == place) {
        Some(stats) => stats.nulls == 0,
        None => file.key.contains(&id) && file.rescued == 0,
    }
}
