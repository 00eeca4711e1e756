//! A table's metadata as a catalog lists it, and what that tells of who has written to the table.

use std::collections::{BTreeMap, HashMap, HashSet};

use serde::Deserialize;
use serde_json::Value;

use crate::lake::iceberg::folder::hash;

/// The property by which a table in the catalog is known to be this lake's.
pub const OWNER: &str = "pg_arrow.table";
/// The property with a hash of the columns and the partitioning that we last committed. It shows another program's
/// change without a look at the lake.
pub const SHAPE: &str = "pg_arrow.shape";
/// Iceberg's own code deletes no file of a table that has this property at `false`.
pub const GC: &str = "gc.enabled";
/// In the summary of a snapshot that only the catalog has: the id of the lake's snapshot that it repeats.
pub const RESTORES: &str = "pg_arrow.restores";

/// A table's metadata, from a catalog or from one of the lake's own files.
#[derive(Deserialize)]
#[serde(rename_all = "kebab-case")]
pub struct Listed {
    pub format_version: u64,
    pub table_uuid: String,
    pub location: String,
    pub last_updated_ms: i64,
    pub last_column_id: u64,
    #[serde(default)]
    pub last_sequence_number: u64,
    pub next_row_id: Option<u64>,
    pub current_schema_id: u64,
    pub schemas: Vec<Value>,
    pub default_spec_id: u64,
    pub partition_specs: Vec<Value>,
    #[serde(default)]
    default_sort_order_id: Value,
    #[serde(default)]
    sort_orders: Value,
    current_snapshot_id: Option<i64>,
    snapshots: Option<Vec<Snapshot>>,
    #[serde(default)]
    refs: Value,
    properties: Option<BTreeMap<String, Value>>,
}

/// What we need to know of a listed snapshot.
#[derive(Deserialize)]
#[serde(from = "FullSnapshot")]
pub struct Snapshot {
    pub id: i64,
    pub parent: Option<i64>,
    pub sequence_number: u64,
    pub has_row_ids: bool,
    pub schema_id: Option<u64>,
    is_replace: bool,
    pub manifest_list: String,
    /// `None` for another program's snapshot.
    pub ours: Option<Ours>,
}

/// What the summary of a snapshot of ours says.
#[derive(Clone, Copy)]
pub struct Ours {
    /// The id of the lake's snapshot that it shows.
    pub version: i64,
    /// The lake commit that outdated its parent.
    pub since: Option<u64>,
    pub spec: u64,
}

#[derive(Deserialize)]
#[serde(rename_all = "kebab-case")]
struct FullSnapshot {
    snapshot_id: i64,
    parent_snapshot_id: Option<i64>,
    #[serde(default)]
    sequence_number: u64,
    first_row_id: Option<u64>,
    schema_id: Option<u64>,
    #[serde(default)]
    manifest_list: String,
    summary: Option<Summary>,
}

#[derive(Default, Deserialize)]
struct Summary {
    operation: Option<String>,
    #[serde(rename = "pg_arrow.lsn")]
    lsn: Option<String>,
    #[serde(rename = "pg_arrow.version")]
    commit: Option<String>,
    #[serde(rename = "pg_arrow.since")]
    since: Option<String>,
    #[serde(rename = "pg_arrow.spec")]
    spec: Option<String>,
    #[serde(rename = "pg_arrow.restores")]
    restores: Option<String>,
}

impl From<FullSnapshot> for Snapshot {
    fn from(full: FullSnapshot) -> Self {
        let summary = full.summary.unwrap_or_default();
        let ours = Ours {
            version: summary.restores.and_then(|id| id.parse().ok()).unwrap_or(full.snapshot_id),
            since: summary.since.or(summary.commit).and_then(|commit| commit.parse().ok()),
            spec: summary.spec.and_then(|id| id.parse().ok()).unwrap_or(0),
        };
        Self {
            id: full.snapshot_id,
            parent: full.parent_snapshot_id,
            sequence_number: full.sequence_number,
            schema_id: full.schema_id,
            has_row_ids: full.first_row_id.is_some(),
            is_replace: summary.operation.as_deref() == Some("replace"),
            manifest_list: full.manifest_list,
            ours: summary.lsn.map(|_| ours),
        }
    }
}

impl Listed {
    pub fn snapshots(&self) -> &[Snapshot] {
        self.snapshots.as_deref().unwrap_or_default()
    }

    pub fn properties(&self) -> impl Iterator<Item = (&str, &str)> {
        self.properties.iter().flatten().filter_map(|(name, value)| Some((name.as_str(), value.as_str()?)))
    }

    pub fn property(&self, name: &str) -> Option<&str> {
        self.properties.as_ref()?.get(name)?.as_str()
    }

    /// The snapshot that readers get. Some catalogs say -1 for none.
    pub fn main(&self) -> Option<i64> {
        self.current_snapshot_id.filter(|&id| id != -1)
    }

    /// The settings of the main branch, such as how many snapshots it keeps.
    pub fn main_ref(&self) -> &Value {
        &self.refs["main"]
    }

    /// The snapshots that a tag or another branch names.
    pub fn tagged(&self) -> HashSet<i64> {
        let others = self.refs.as_object().into_iter().flatten().filter(|(name, _)| *name != "main");
        others.filter_map(|(_, tag)| tag["snapshot-id"].as_i64()).collect()
    }

    /// The snapshots that we have committed.
    pub fn ours(&self) -> impl Iterator<Item = (&Snapshot, Ours)> {
        self.snapshots().iter().filter_map(|snapshot| Some((snapshot, snapshot.ours?)))
    }

    /// The last snapshot that we have committed.
    pub fn tip(&self) -> Option<(&Snapshot, Ours)> {
        self.ours().max_by_key(|(snapshot, _)| snapshot.sequence_number)
    }

    /// The parent for a snapshot that follows the tip. Another program's compactions stay in the ancestry, since a
    /// stream may have paused on one of them. Its other snapshots are left behind, so that no incremental read finds
    /// their rows.
    pub fn next_parent(&self) -> Option<i64> {
        let tip = self.tip()?.0.id;
        let foreign = self.snapshots().iter().filter(|snapshot| snapshot.ours.is_none());
        let mut compactions: HashMap<_, _> = foreign
            .filter(|snapshot| snapshot.is_replace)
            .map(|snapshot| (snapshot.id, snapshot.parent))
            .collect();
        let mut at = self.main();
        while let Some(parent) = at.and_then(|id| compactions.remove(&id)) {
            at = parent;
        }
        if at == Some(tip) { self.main() } else { Some(tip) }
    }

    pub fn schema(&self, id: u64) -> Option<&Value> {
        self.schemas.iter().find(|schema| schema["schema-id"] == id)
    }

    pub fn spec(&self, id: u64) -> Option<&Value> {
        self.partition_specs.iter().find(|spec| spec_id(spec) == id)
    }

    /// The fields of the sort order that writers are asked for.
    pub fn sort_fields(&self) -> &[Value] {
        let mut orders = self.sort_orders.as_array().into_iter().flatten();
        orders.find(|order| order["order-id"] == self.default_sort_order_id).map_or(&[], fields)
    }

    /// Whether another program has chosen the snapshot that readers get.
    pub fn has_foreign_rows(&self) -> bool {
        self.main() != self.tip().map(|(snapshot, _)| snapshot.id)
    }

    /// What another program has changed since our last commit, and must be put back.
    pub fn foreign_changes(&self) -> Vec<&'static str> {
        let now = self.schema(self.current_schema_id).zip(self.spec(self.default_spec_id));
        let now = now.map(|(schema, spec)| shape(schema, spec));
        let changes = [
            (self.has_foreign_rows(), "current snapshot"),
            (self.property(SHAPE).is_some_and(|ours| Some(ours) != now.as_deref()), "schema or partitioning"),
            (self.property(GC) != Some("false") || self.property(OWNER).is_none(), "properties"),
        ];
        changes.into_iter().filter_map(|(is_changed, what)| is_changed.then_some(what)).collect()
    }
}

/// The fields of a schema, a struct, a partition spec or a sort order.
pub fn fields(of: &Value) -> &[Value] {
    of["fields"].as_array().map_or(&[], Vec::as_slice)
}

pub fn spec_id(spec: &Value) -> u64 {
    spec["spec-id"].as_u64().unwrap_or_default()
}

/// The value of the property `SHAPE`.
pub fn shape(schema: &Value, spec: &Value) -> String {
    hash(format!("{} {} {}", outline(schema), spec_id(spec), spec_outline(spec)).as_bytes())
}

/// A text that is the same for a schema or a type however a catalog spells it, and whatever its comments.
pub fn outline(of: &Value) -> String {
    if let Some(primitive) = of.as_str() {
        return primitive.replace(' ', "");
    }
    if of["type"] == "list" {
        return format!("[{} {}]", of["element-id"], outline(&of["element"]));
    }
    let field = |field: &Value| {
        let [id, name, required, default] =
            ["id", "name", "required", "initial-default"].map(|key| &field[key]);
        format!("({id} {name} {required} {default} {})", outline(&field["type"]))
    };
    let key = of["identifier-field-ids"].as_array().into_iter().flatten();
    let mut key: Vec<_> = key.filter_map(Value::as_u64).collect();
    key.sort_unstable();
    format!("{} {key:?}", fields(of).iter().map(field).collect::<String>())
}

/// A text that is the same for a partition spec however a catalog spells it.
pub fn spec_outline(spec: &Value) -> String {
    let field = |field: &Value| {
        format!("({} {} {} {})", field["field-id"], field["name"], field["source-id"], field["transform"])
    };
    fields(spec).iter().map(field).collect()
}
