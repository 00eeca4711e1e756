//! Brings one table of a catalog up to a version of the lake's, in one commit.
//!
//! The catalog keeps its own metadata file, which names the lake's manifest lists. It is not given ours to
//! register, since it would then write its next one among them.

use std::collections::HashSet;

use serde::Deserialize;
use serde_json::{Value, json};

use super::CatalogSettings;
use super::client::{Client, encode};
use crate::lake::iceberg::folder::Folder;
use crate::lake::iceberg::metadata::{COMMIT, Metadata, SNAPSHOTS_KEPT, Snapshot, expired};
use crate::lake::iceberg::schema::change_columns;
use crate::lake::iceberg::spec::BEFORE_FIELDS;
use crate::model::{Error, Result};
use crate::store::Store;

/// The property by which a table in the catalog is known to be this lake's.
const OWNER: &str = "pg_arrow.table";
/// Below the table's `_iceberg`. It holds none of the lake's files, since dropping a table can delete its location.
const LOCATION: &str = "/catalog";

/// A version that the lake has, and the catalog is to have.
#[derive(Clone)]
pub struct Due {
    pub lake: String,
    /// The table's folder, whose two parts name it in the catalog.
    pub folder: String,
    pub uuid: String,
    pub version: u64,
    /// The lake's oldest commit.
    pub horizon: u64,
}

/// A table as the catalog has it.
#[derive(Deserialize)]
#[serde(rename_all = "kebab-case")]
pub struct Listed {
    table_uuid: String,
    location: String,
    last_updated_ms: i64,
    last_column_id: u64,
    current_schema_id: u64,
    schemas: Vec<Value>,
    default_spec_id: usize,
    partition_specs: Vec<Value>,
    current_snapshot_id: Option<i64>,
    snapshots: Option<Vec<ListedSnapshot>>,
    #[serde(default)]
    refs: Value,
    #[serde(default)]
    properties: Value,
}

#[derive(Deserialize)]
#[serde(rename_all = "kebab-case")]
struct ListedSnapshot {
    snapshot_id: i64,
    #[serde(default)]
    summary: Value,
}

impl Due {
    fn name(&self, settings: &CatalogSettings) -> (Vec<String>, &str) {
        let (schema, table) = self.folder.split_once('/').unwrap_or_default();
        (settings.namespace_of(schema), table)
    }

    pub(super) fn full_name(&self, settings: &CatalogSettings) -> String {
        let (namespace, table) = self.name(settings);
        format!("{}.{table}", namespace.join("."))
    }

    /// `known` is what the last commit gave. This does no harm when it is repeated, or when it comes late.
    pub(super) fn commit(
        &self,
        client: &Client,
        settings: &CatalogSettings,
        store: &Store,
        known: Option<Listed>,
    ) -> Result<Listed> {
        let (folder, (namespace, table)) =
            (Folder { store, lake: &self.lake, table: &self.folder }, self.name(settings));
        let (path, location) =
            (format!("{}/{}", client.tables(&namespace), encode(table)), folder.location() + LOCATION);
        let listed = match known {
            Some(known) => known,
            None => match client.ask(&path, None)? {
                absent if absent.status == 404 => self.create(client, &namespace, table, &location)?,
                answer => Listed::parse(answer.into_body()?)?,
            },
        };
        if listed.properties[OWNER] != self.uuid {
            return Err(Error::refused("the catalog has another table of that name")
                .hint("Drop that one from the catalog, or choose another --catalog-namespace."));
        }
        if listed.snapshots().any(|snapshot| snapshot.summary["pg_arrow.lsn"].is_null()) {
            return Err(Error::refused("another program has written to it")
                .hint("Drop it from the catalog without purging its files, and it is registered again."));
        }
        let mut updates = match listed.current() < Some(self.version) {
            true => listed.updates(Metadata::read(folder, self.version)?, self.horizon),
            false => listed.removals(listed.history(), self.horizon),
        };
        if updates.is_empty() {
            return Ok(listed);
        }
        let requirements = json!([
            {"type": "assert-table-uuid", "uuid": listed.table_uuid},
            {"type": "assert-current-schema-id", "current-schema-id": listed.current_schema_id},
            {"type": "assert-ref-snapshot-id", "ref": "main", "snapshot-id": listed.current()},
        ]);
        if listed.location != location && listed.location.ends_with(&format!("/_iceberg{LOCATION}")) {
            updates.push(json!({"action": "set-location", "location": location}));
        }
        let commit = json!({"identifier": {"namespace": namespace, "name": table}, "requirements": requirements, "updates": updates});
        Listed::parse(client.ask(&path, Some(&commit))?.into_body()?)
    }

    fn create(&self, client: &Client, namespace: &[String], table: &str, location: &str) -> Result<Listed> {
        // Whether they were there, or could not be made, the table's creation tells.
        let mut refusal = None;
        for levels in 1..=namespace.len() {
            let made = client
                .ask("namespaces", Some(&json!({"namespace": namespace[..levels], "properties": {}})))?;
            refusal = Some(made).filter(|made| made.status != 409).and_then(|made| made.into_body().err());
        }
        // A catalog numbers a new table's fields from 1, which for these columns gives the ids that our files have.
        let mut request = json!({
            "name": table,
            "location": location,
            "schema": change_columns(),
            "properties": {
                OWNER: self.uuid,
                "format-version": "2",
                "gc.enabled": "false",
                "write.metadata.delete-after-commit.enabled": "true",
            },
        });
        let mut answer = client.ask(&client.tables(namespace), Some(&request))?;
        // It may keep its metadata only in a store of its own.
        if matches!(answer.status, 400 | 403) {
            request.as_object_mut().map(|request| request.remove("location"));
            answer = client.ask(&client.tables(namespace), Some(&request))?;
        }
        match refusal.filter(|_| answer.status == 404) {
            Some(refusal) => Err(refusal.context("cannot create its namespace")),
            None => Listed::parse(answer.into_body()?),
        }
    }
}

impl Listed {
    fn parse(mut answer: Value) -> Result<Self> {
        let metadata = answer.get_mut("metadata").map(Value::take).unwrap_or_default();
        serde_json::from_value(metadata)
            .map_err(|_| Error::refused("its answer is not the metadata of an Iceberg table of version 2"))
    }

    fn snapshots(&self) -> impl Iterator<Item = &ListedSnapshot> {
        self.snapshots.iter().flatten()
    }

    /// Some catalogs say -1 for none.
    fn current(&self) -> Option<u64> {
        self.current_snapshot_id?.try_into().ok()
    }

    /// The id and the lake commit of each snapshot, oldest first.
    fn history(&self) -> Vec<(u64, Option<u64>)> {
        let commit = |snapshot: &ListedSnapshot| snapshot.summary[COMMIT].as_str()?.parse().ok();
        let mut history: Vec<_> = self
            .snapshots()
            .map(|snapshot| (snapshot.snapshot_id.cast_unsigned(), commit(snapshot)))
            .collect();
        history.sort_unstable();
        history
    }

    /// Adds the snapshots that are newer than any it has, with their schemas, and drops its oldest.
    fn updates(&self, ours: Metadata, horizon: u64) -> Vec<Value> {
        let mut schemas: Vec<(u64, String)> = self
            .schemas
            .iter()
            .map(|schema| (schema["schema-id"].as_u64().unwrap_or_default(), outline(schema)))
            .collect();
        let mut ids = self.history();
        let (mut updates, mut time, mut schema_id) =
            (Vec::new(), self.last_updated_ms, self.current_schema_id);
        let main = ours.snapshots.last().map(|last| last.snapshot_id);
        for snapshot in ours.snapshots {
            let mut schema = ours
                .schemas
                .iter()
                .find(|schema| schema["schema-id"] == snapshot.schema_id)
                .cloned()
                .unwrap_or_default();
            let is_new = ids.last().is_none_or(|&(newest, _)| newest < snapshot.snapshot_id);
            if !schema.is_object() || !(is_new || Some(snapshot.snapshot_id) == main) {
                continue;
            }
            // A catalog gives a schema the id of its like, or else the next one.
            let wanted = outline(&schema);
            schema_id =
                schemas.iter().find(|(_, known)| *known == wanted).map(|(id, _)| *id).unwrap_or_else(|| {
                    let id = schemas.iter().map(|(id, _)| id.saturating_add(1)).max().unwrap_or_default();
                    schema["schema-id"] = id.into();
                    let last_column = self.last_column_id.max(ours.last_column_id);
                    updates.push(
                        json!({"action": "add-schema", "schema": schema, "last-column-id": last_column}),
                    );
                    schemas.push((id, wanted));
                    id
                });
            if is_new {
                // It refuses a snapshot from well before its own last change.
                time = snapshot.timestamp_ms.max(time.saturating_add(1));
                let (parent_snapshot_id, schema_id) = (ids.last().map(|last| last.0), schema_id as usize);
                ids.push((snapshot.snapshot_id, snapshot.commit()));
                let snapshot = Snapshot { parent_snapshot_id, timestamp_ms: time, schema_id, ..snapshot };
                updates.push(json!({"action": "add-snapshot", "snapshot": snapshot}));
            }
        }
        if schema_id != self.current_schema_id {
            updates.push(json!({"action": "set-current-schema", "schema-id": schema_id}));
        }
        updates.extend(ours.partition_specs.iter().flat_map(|spec| self.partition_by(spec)));
        updates.push(
            json!({"action": "set-snapshot-ref", "ref-name": "main", "type": "branch", "snapshot-id": main}),
        );
        updates.extend(self.removals(ids, horizon));
        updates
    }

    /// A catalog numbers partition specs in order, so one that it has missed is made up for by one that does nothing.
    fn partition_by(&self, spec: &Value) -> Vec<Value> {
        let id = |spec: &Value| spec["spec-id"].as_u64().unwrap_or_default() as usize;
        let (wanted, newest) = (id(spec), self.partition_specs.iter().map(id).max().unwrap_or_default());
        let void = |id: usize| {
            let field = json!({"name": format!("_unused_{id}"), "transform": "void", "source-id": 2, "field-id": BEFORE_FIELDS + id});
            json!({"spec-id": id, "fields": [field]})
        };
        let added = (newest + 1..=wanted).map(
            |id| json!({"action": "add-spec", "spec": if id == wanted { spec.clone() } else { void(id) }}),
        );
        added
            .chain(
                (wanted != self.default_spec_id)
                    .then(|| json!({"action": "set-default-spec", "spec-id": wanted})),
            )
            .collect()
    }

    /// Drops the snapshots of a `history` that have expired, or are too many.
    fn removals(&self, mut history: Vec<(u64, Option<u64>)>, horizon: u64) -> Vec<Value> {
        let refs = self.refs.as_object().into_iter().flatten().filter(|(name, _)| *name != "main");
        let tagged: HashSet<u64> = refs.filter_map(|(_, tag)| tag["snapshot-id"].as_u64()).collect();
        let gone = expired(history.iter().map(|&(_, commit)| commit), horizon);
        history.truncate(history.len().saturating_sub(SNAPSHOTS_KEPT).max(gone));
        // Some catalogs take only one in an update.
        let ids = history.iter().map(|(id, _)| id).filter(|id| !tagged.contains(id));
        ids.map(|id| json!({"action": "remove-snapshots", "snapshot-ids": [id]})).collect()
    }
}

/// The same for a schema or a type however a catalog spells it.
fn outline(of: &Value) -> String {
    match (of.as_str(), of["fields"].as_array()) {
        (Some(primitive), _) => primitive.replace(' ', ""),
        (_, Some(fields)) => fields
            .iter()
            .map(|field| format!("({} {} {})", field["id"], field["name"], outline(&field["type"])))
            .collect(),
        _ if of.is_object() => format!("[{} {}]", of["element-id"], outline(&of["element"])),
        _ => String::new(),
    }
}
