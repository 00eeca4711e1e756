//! Copies the lake's comments and properties into a catalog, and keeps the comments that were written there.
//!
//! A property of the catalog's table has the fingerprint of each value that the lake had at our last commit. So every
//! comment in the catalog can be treated as a foreign comment that overrides that value.

use std::collections::BTreeMap;

use serde_json::Value;

use super::listed::{Listed, fields};
use crate::lake::foreign_comment::{ForeignComment, fingerprint};

/// The fingerprints, by the name of a property or by `#` and the id of a column.
const FINGERPRINTS: &str = "pg_arrow.copied";
const COMMENT: &str = "comment";
/// The prefixes of the properties that describe one metadata file of the lake's, or are for a catalog to choose.
const NOT_COPIED: [&str; 6] = [
    "pg_arrow.checksum",
    "pg_arrow.follows",
    "pg_arrow.comments",
    "pg_arrow.thinned",
    "write.metadata.",
    "write.data.",
];

/// The schema and the properties that a catalog's table is to have.
pub struct Described {
    /// The lake's schema, with the comments that the catalog is to have.
    pub schema: Value,
    /// `None` removes a property.
    pub properties: BTreeMap<String, Option<String>>,
}

/// Works out the comments and properties for the catalog's table. `schema` is one of the `lake`'s.
pub fn describe(listed: &Listed, lake: &Listed, schema: &Value) -> Described {
    let recorded: BTreeMap<String, String> =
        listed.property(FINGERPRINTS).and_then(|json| serde_json::from_str(json).ok()).unwrap_or_default();
    let choose = |name: &str, in_catalog: Option<&str>, in_lake: Option<&str>| {
        let foreign =
            ForeignComment { text: in_catalog.map(str::to_owned), replaces: recorded.get(name).cloned() };
        ForeignComment::choose(Some(&foreign), in_lake).map(str::to_owned)
    };
    let mut fingerprints = serde_json::Map::new();

    let mut schema = schema.clone();
    let listed_columns = listed.schema(listed.current_schema_id).map_or(&[][..], fields);
    let listed_docs: BTreeMap<_, _> =
        listed_columns.iter().map(|column| (column["id"].as_u64(), column["doc"].as_str())).collect();
    let columns = schema.get_mut("fields").and_then(Value::as_array_mut).into_iter().flatten();
    for column in columns.filter_map(Value::as_object_mut) {
        let id = column.get("id").and_then(Value::as_u64);
        let name = format!("#{}", id.unwrap_or_default());
        let in_lake = column.get("doc").and_then(Value::as_str);
        fingerprints.extend(in_lake.map(|doc| (name.clone(), fingerprint(doc).into())));
        match listed_docs.get(&id).map(|&in_catalog| choose(&name, in_catalog, in_lake)) {
            Some(Some(doc)) => _ = column.insert("doc".into(), doc.into()),
            Some(None) => _ = column.remove("doc"),
            None => {}
        }
    }

    // A property that was copied before is removed, unless the lake still has it.
    let copied_before = recorded.keys().filter(|name| !name.starts_with('#'));
    let mut properties: BTreeMap<_, _> = copied_before.map(|name| (name.clone(), None)).collect();
    let copied =
        lake.properties().filter(|(name, _)| !NOT_COPIED.iter().any(|start| name.starts_with(start)));
    for (name, value) in copied {
        fingerprints.insert(name.to_owned(), fingerprint(value).into());
        properties.insert(name.to_owned(), Some(value.to_owned()));
    }
    properties.insert(COMMENT.to_owned(), choose(COMMENT, listed.property(COMMENT), lake.property(COMMENT)));
    properties.insert(FINGERPRINTS.to_owned(), Some(Value::Object(fingerprints).to_string()));
    Described { schema, properties }
}
