//! Works out the updates of one commit to a catalog's table. It makes no request.
//!
//! A catalog numbers schemas and partition specs itself: each gets the id of an equal one, or else the highest id plus
//! one. Our manifests name their spec by id, so the catalog must come to the same id as the lake.

use std::collections::{BTreeMap, BTreeSet};

use serde_json::{Value, json};

use super::listed::{Listed, RESTORES, fields, outline, spec_id, spec_outline};
use crate::lake::iceberg::spec::{BEFORE_FIELDS, fits};
use crate::model::{Error, Result};

/// The updates of one commit, in the making.
pub struct Commit<'a> {
    listed: &'a Listed,
    updates: Vec<Value>,
    format_version: u64,
    /// The partition specs that it removes, whose snapshots can then not be read.
    removed_specs: BTreeSet<u64>,
}

impl<'a> Commit<'a> {
    pub fn new(listed: &'a Listed) -> Self {
        Self {
            listed,
            updates: Vec::new(),
            format_version: listed.format_version,
            removed_specs: BTreeSet::new(),
        }
    }

    pub fn is_empty(&self) -> bool {
        self.updates.is_empty()
    }

    pub fn removes_specs(&self) -> bool {
        !self.removed_specs.is_empty()
    }

    /// The request's body. It requires the table to be as it was listed, so it does no harm when it is repeated or
    /// comes late.
    pub fn into_request(self, identifier: Value) -> Value {
        let listed = self.listed;
        let requirements = json!([
            {"type": "assert-table-uuid", "uuid": listed.table_uuid},
            {"type": "assert-current-schema-id", "current-schema-id": listed.current_schema_id},
            {"type": "assert-default-spec-id", "default-spec-id": listed.default_spec_id},
            {"type": "assert-ref-snapshot-id", "ref": "main", "snapshot-id": listed.main()},
        ]);
        json!({"identifier": identifier, "requirements": requirements, "updates": self.updates})
    }

    pub fn set_location(&mut self, location: &str) {
        self.updates.push(json!({"action": "set-location", "location": location}));
    }

    pub fn upgrade(&mut self, format_version: u64) {
        if format_version > self.format_version {
            self.format_version = format_version;
            self.updates.push(json!({"action": "upgrade-format-version", "format-version": format_version}));
        }
    }

    /// Sets the properties that differ. `None` removes a property.
    pub fn set_properties(&mut self, mut properties: BTreeMap<String, Option<String>>) {
        properties.retain(|name, value| self.listed.property(name) != value.as_deref());
        let (set, removed): (BTreeMap<_, _>, _) =
            properties.into_iter().partition(|(_, value)| value.is_some());
        if !set.is_empty() {
            self.updates.push(json!({"action": "set-properties", "updates": set}));
        }
        if !removed.is_empty() {
            let names: Vec<_> = removed.keys().collect();
            self.updates.push(json!({"action": "remove-properties", "removals": names}));
        }
    }

    /// Makes a schema and a spec current, and returns the schema's id in the catalog.
    ///
    /// With `removes_unfit`, the specs that do not fit the schema are removed first. Iceberg's own code binds every
    /// spec to a new schema, and refuses the commit if it cannot.
    pub fn set_shape(
        &mut self,
        schema: Value,
        last_column: u64,
        spec: &Value,
        removes_unfit: bool,
    ) -> Result<u64> {
        let listed = self.listed;
        let wanted = spec_id(spec);
        let has_spec = listed.spec(wanted).is_some_and(|known| spec_outline(known) == spec_outline(spec));
        if !has_spec && wanted == 0 {
            return Err(Error::refused("another program has removed its partition spec 0")
                .hint("Drop it from the catalog without purging its files, and it is registered again."));
        }
        let is_in_the_way = |known: &&Value| match spec_id(known) {
            0 => false,
            id => (!has_spec && id >= wanted) || (removes_unfit && !fits(known, fields(&schema))),
        };
        self.removed_specs = listed.partition_specs.iter().filter(is_in_the_way).map(spec_id).collect();
        let mut default = listed.default_spec_id;
        if self.removed_specs.contains(&default) {
            default = if has_spec { wanted } else { 0 };
            self.set_default_spec(default);
        }
        self.remove_specs(self.removed_specs.clone());

        let schema_id = self.set_schema(schema, last_column);
        let mut fillers = BTreeSet::new();
        if !has_spec {
            let left =
                listed.partition_specs.iter().map(spec_id).filter(|id| !self.removed_specs.contains(id));
            fillers.extend(left.max().unwrap_or_default().saturating_add(1)..wanted);
            let added = fillers.iter().map(|&id| void_spec(id)).chain([spec.clone()]);
            self.updates.extend(added.map(|spec| json!({"action": "add-spec", "spec": spec})));
        }
        if default != wanted {
            self.set_default_spec(wanted);
        }
        // A filler may have the id of a spec that has just gone, and a catalog that stores differences would keep that one.
        if self.removes_specs() {
            self.remove_specs(fillers);
        }
        Ok(schema_id)
    }

    fn set_schema(&mut self, mut schema: Value, last_column: u64) -> u64 {
        let listed = self.listed;
        let id_of = |schema: &Value| schema["schema-id"].as_u64().unwrap_or_default();
        let wanted = outline(&schema);
        let is_like = |known: &&Value| {
            let mut pairs = fields(known).iter().zip(fields(&schema));
            pairs.all(|(known, wanted)| known["doc"] == wanted["doc"]) && outline(known) == wanted
        };
        let like = listed.schema(listed.current_schema_id).into_iter().chain(&listed.schemas).find(is_like);
        let is_lost =
            |sorted: &Value| !fields(&schema).iter().any(|column| column["id"] == sorted["source-id"]);
        if like.map(id_of) != Some(listed.current_schema_id) && listed.sort_fields().iter().any(is_lost) {
            self.updates.push(json!({"action": "set-default-sort-order", "sort-order-id": 0}));
        }
        let id = like.map(id_of).unwrap_or_else(|| {
            let id = listed.schemas.iter().map(id_of).max().map_or(0, |highest| highest.saturating_add(1));
            schema["schema-id"] = id.into();
            let last_column = last_column.max(listed.last_column_id);
            self.updates
                .push(json!({"action": "add-schema", "schema": schema, "last-column-id": last_column}));
            id
        });
        if id != listed.current_schema_id {
            self.updates.push(json!({"action": "set-current-schema", "schema-id": id}));
        }
        id
    }

    fn set_default_spec(&mut self, id: u64) {
        self.updates.push(json!({"action": "set-default-spec", "spec-id": id}));
    }

    fn remove_specs(&mut self, ids: BTreeSet<u64>) {
        if !ids.is_empty() {
            self.updates.push(json!({"action": "remove-partition-specs", "spec-ids": ids}));
        }
    }

    /// Removes the unused schemas that have comments, which may be of columns that have been excluded since.
    pub fn remove_unused_schemas(&mut self) {
        let listed = self.listed;
        let of_snapshots = listed.snapshots().iter().filter_map(|snapshot| snapshot.schema_id);
        let used: BTreeSet<_> = of_snapshots.chain([listed.current_schema_id]).collect();
        let has_comment = |schema: &&Value| fields(schema).iter().any(|column| column["doc"].is_string());
        let ids = listed.schemas.iter().filter(has_comment).filter_map(|schema| schema["schema-id"].as_u64());
        let unused: Vec<_> = ids.filter(|id| !used.contains(id)).collect();
        if !unused.is_empty() {
            self.updates.push(json!({"action": "remove-schemas", "schema-ids": unused}));
        }
    }

    /// Removes the specs that no snapshot uses. Spec 0 stays, since nothing could give a spec that id again.
    pub fn remove_unused_specs(&mut self) {
        let listed = self.listed;
        let used: BTreeSet<_> = listed.ours().map(|(_, ours)| ours.spec).chain([0]).collect();
        let mut unused: BTreeSet<_> = listed.partition_specs.iter().map(spec_id).collect();
        unused.retain(|id| !used.contains(id));
        if unused.contains(&listed.default_spec_id) {
            self.set_default_spec(listed.tip().map_or(0, |(_, tip)| tip.spec));
        }
        self.remove_specs(unused);
    }

    /// Makes one of the lake's snapshots current, with the sequence number, time and row id that the catalog asks for.
    /// After another program's commit those may be ahead of the lake's. Readers go by the numbers in the manifests.
    pub fn add_snapshot(&mut self, mut snapshot: Value, parent: Option<i64>, schema_id: u64) {
        let listed = self.listed;
        let Some(members) = snapshot.as_object_mut() else { return };
        let mut raise = |name: &str, least: u64| {
            let own = members.get(name).and_then(Value::as_u64);
            members.insert(name.into(), own.unwrap_or_default().max(least).into());
        };
        raise("sequence-number", listed.last_sequence_number.saturating_add(1));
        raise("timestamp-ms", listed.last_updated_ms.saturating_add(1).try_into().unwrap_or_default());
        if self.format_version >= 3 {
            raise("first-row-id", listed.next_row_id.unwrap_or_default());
            raise("added-rows", 0);
        }
        members.insert("schema-id".into(), schema_id.into());
        members.remove("parent-snapshot-id");
        members.extend(parent.map(|parent| ("parent-snapshot-id".to_owned(), parent.into())));

        let mut main = listed.main_ref().as_object().cloned().unwrap_or_default();
        main.retain(|_, setting| !setting.is_null());
        let mut main = Value::Object(main);
        main["action"] = "set-snapshot-ref".into();
        main["ref-name"] = "main".into();
        main["type"] = "branch".into();
        main["snapshot-id"] = snapshot["snapshot-id"].clone();
        self.updates.extend([json!({"action": "add-snapshot", "snapshot": snapshot}), main]);
    }

    /// Removes the snapshots from before the lake's snapshot `oldest`, other programs' too, unless they are tagged. A
    /// snapshot whose spec the commit removes goes in any case.
    pub fn remove_snapshots_before(&mut self, oldest: i64) {
        let listed = self.listed;
        let kept = listed.ours().filter(|(_, ours)| ours.version >= oldest);
        let first_kept = kept.map(|(snapshot, _)| snapshot.sequence_number).min().unwrap_or(u64::MAX);
        let tagged = listed.tagged();
        for snapshot in listed.snapshots() {
            let is_old = snapshot.sequence_number < first_kept && !tagged.contains(&snapshot.id);
            if is_old || snapshot.ours.is_some_and(|ours| self.removed_specs.contains(&ours.spec)) {
                // Iceberg before 1.9 takes only one in an update.
                self.updates.push(json!({"action": "remove-snapshots", "snapshot-ids": [snapshot.id]}));
            }
        }
    }
}

/// Turns one of the lake's snapshots into a new snapshot with the same rows, which incremental readers skip.
pub fn repeat(mut snapshot: Value) -> Result<Value> {
    let Some(members) = snapshot.as_object_mut() else { return Ok(snapshot) };
    // Far above any id of the lake's.
    let id = getrandom::u64().map_err(Error::refused_from)? >> 2 | 1 << 62;
    let repeated = members.insert("snapshot-id".into(), id.into()).unwrap_or_default();
    members.remove("added-rows");
    if let Some(summary) = members.get_mut("summary").and_then(Value::as_object_mut) {
        summary.retain(|name, _| name.starts_with("total-") || name.starts_with("pg_arrow."));
        summary.insert("operation".into(), "replace".into());
        summary.insert(RESTORES.into(), repeated.to_string().into());
    }
    Ok(snapshot)
}

/// A spec that does nothing but take up an id.
fn void_spec(id: u64) -> Value {
    let field_id = BEFORE_FIELDS as u64 + id;
    let field =
        json!({"name": format!("_unused_{id}"), "transform": "void", "source-id": 2, "field-id": field_id});
    json!({"spec-id": id, "fields": [field]})
}
