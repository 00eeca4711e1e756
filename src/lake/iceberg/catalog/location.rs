//! Gives a table the folder of its files as its location, since that is all that a catalog's credentials cover.
//!
//! The catalog is never given one of the lake's metadata files to register, since it would later delete that as an old
//! file of its own.

use serde_json::{Value, json};

use super::client::{Answer, Client};
use super::commit::Commit;
use super::listed::{GC, Listed, OWNER};
use super::table::Table;
use crate::lake::deletion_vector::uuid_text;
use crate::lake::iceberg::schema::change_columns;
use crate::lake::iceberg::spec::BEFORE_FIELDS;
use crate::model::{Error, Result, Time};

/// The property of a table that has had the location that we chose.
pub const LOCATED: &str = "pg_arrow.located";
/// The property of a table that we have had Lakekeeper protect. If a user lifts the protection, we leave it lifted.
const PROTECTED: &str = "pg_arrow.protected";
/// The end of the locations that version 0.1.0 asked for.
const FORMER_LOCATION: &str = "/_iceberg/catalog";
const WAYS_OUT: &str =
    "Engines read it only with credentials of their own. If they have those, add --catalog-any-location.";

/// A location without what catalogs spell in different ways: the scheme of a local path, and the last slash.
fn plain(location: &str) -> &str {
    let path = location.strip_prefix("file://").or(location.strip_prefix("file:"));
    path.unwrap_or(location).trim_end_matches('/')
}

impl Table<'_> {
    fn location(&self) -> String {
        self.folder.path(self.folder.table)
    }

    pub fn is_in_place(&self, listed: &Listed) -> bool {
        plain(&listed.location) == plain(&self.location())
    }

    /// Whether engines would be handed credentials that do not read a table in another location.
    fn needs_location(&self) -> bool {
        self.client.vends_credentials() && !self.settings.any_location
    }

    /// Whether the table should be moved to the folder of its files.
    pub fn is_misplaced(&self, listed: &Listed) -> bool {
        let was_chosen =
            listed.property(LOCATED).is_some() || plain(&listed.location).ends_with(FORMER_LOCATION);
        !self.is_in_place(listed) && (was_chosen || self.needs_location())
    }

    /// Creates an empty table in the catalog, at the folder of its files if the catalog allows.
    pub fn create(&self, format_version: u64) -> Result<Listed> {
        let refused_namespace = create_namespace(self.client, &self.namespace)?;
        let tables = format!("{}/tables", self.client.namespace(&self.namespace));
        let properties =
            json!({OWNER: self.due.uuid, GC: "false", "write.metadata.delete-after-commit.enabled": "true"});
        // A catalog numbers a new table's fields from 1, which for these columns gives the ids that our files have.
        let mut request = json!({"name": self.name, "schema": change_columns(), "properties": properties});
        request["properties"]["format-version"] = format_version.to_string().into();
        let mut located = request.clone();
        located["location"] = self.location().into();
        let answer = self.client.ask(&tables, Some(&located))?;
        match (answer.status, refused_namespace) {
            (400 | 403, _) => {}
            (404, Some(refusal)) => return Err(refusal.context("cannot create its namespace")),
            (409, _) => {
                return Err(answer.refusal().context("cannot create it").hint(
                    "If the catalog has it under another name or cannot load it, drop that one without purging its files.",
                ));
            }
            _ => return answer.table(),
        }
        // Lakekeeper creates a table only in an empty folder.
        let registered = self.register(empty_table(format_version, properties)?, false)?;
        match registered {
            Some(registered) if registered.is_success() => registered.table(),
            _ if self.needs_location() => Err(answer
                .refusal()
                .context(format!("cannot create it at {}", self.location()))
                .hint("Allow that location in the catalog. It hands out credentials for a table's location alone.")
                .hint("If engines have credentials of their own, --catalog-any-location lets the catalog choose.")),
            _ => {
                let created = self.client.ask(&tables, Some(&request))?.table()?;
                tracing::info!(
                    "the catalog has put {} at {}, apart from its files",
                    self.full_name(),
                    created.location
                );
                Ok(created)
            }
        }
    }

    /// Has the catalog take `metadata` as the table's, at our location. `None` if it registers no tables.
    fn register(&self, mut metadata: Value, overwrite: bool) -> Result<Option<Answer>> {
        if !self.client.registers_tables() || !metadata.is_object() {
            return Ok(None);
        }
        metadata["location"] = self.location().into();
        // The file lies where the catalog writes the next metadata files, and is named as those are.
        let key = format!("{}/metadata/00000-{}.metadata.json", self.folder.table, random_uuid()?);
        self.folder.store.put(&key, metadata.to_string().as_bytes())?;
        let request =
            json!({"name": self.name, "metadata-location": self.folder.path(&key), "overwrite": overwrite});
        let answer = self
            .client
            .ask(&format!("{}/register", self.client.namespace(&self.namespace)), Some(&request))?;
        if !answer.is_success() {
            self.folder.store.remove(&key)?;
            self.folder.store.prune(&format!("{}/metadata", self.folder.table));
        }
        Ok(Some(answer))
    }

    /// Moves the table's location to its files, as far as the catalog allows. It is never dropped for that, since it
    /// would lose its grants and tags.
    pub fn relocate(&self, listed: Listed) -> Result<Listed> {
        if self.client.sets_locations() {
            let mut commit = Commit::new(&listed);
            commit.set_location(&self.location());
            let answer = self.send(commit)?;
            // A conflict with another commit is tried again.
            if answer.is_success() || answer.status == 409 {
                return answer.table();
            }
        }
        let mut metadata: Value = self.client.ask(&self.path(), None)?.metadata()?;
        let properties = metadata.get_mut("properties").and_then(Value::as_object_mut);
        let was_protected = properties.and_then(|properties| properties.remove(PROTECTED)).is_some();
        let protect =
            |is_on| was_protected.then(|| self.client.protect(&listed.table_uuid, is_on)).transpose();
        protect(false)?;
        let registered = self.register(metadata, true);
        protect(true)?;
        match registered?.filter(Answer::is_success) {
            Some(registered) => {
                self.client.stop_setting_locations();
                registered.table()
            }
            None => Ok(listed),
        }
    }

    /// The fault of a table that the catalog would not move.
    pub fn misplacement(&self, listed: &Listed) -> Option<Error> {
        (self.is_misplaced(listed) && !self.settings.any_location).then(|| {
            let message = format!(
                "its files are in {}, and the catalog keeps its location at {}",
                self.location(),
                listed.location
            );
            Error::refused(message)
                .hint("Allow that folder in the catalog and drop the table there without purging, and it is registered again.")
                .hint(WAYS_OUT)
        })
    }

    pub fn is_unprotected(&self, listed: &Listed) -> bool {
        self.client.protects_tables() && self.is_in_place(listed) && listed.property(PROTECTED).is_none()
    }

    /// Has Lakekeeper refuse to drop the table, since a drop empties its location. Returns the fault if it will not.
    pub fn protect(&self, listed: &mut Listed) -> Result<Option<Error>> {
        let answer = self.client.protect(&listed.table_uuid, true)?;
        if answer.is_success() {
            let mut commit = Commit::new(listed);
            commit.set_properties([(PROTECTED.to_owned(), Some("true".to_owned()))].into());
            *listed = self.send(commit)?.table()?;
        }
        // 404 is from a catalog that only looks like Lakekeeper.
        Ok((!answer.is_success() && answer.status != 404).then(|| {
            (answer.refusal().context("cannot protect it from a drop, which would delete its files"))
                .hint("Give pg_arrow's role the ownership of the table, and let it reach /management/v1.")
        }))
    }
}

/// Creates each level of a namespace, and returns the refusal of the last, if any. Creating the table tells whether
/// that matters.
fn create_namespace(client: &Client, namespace: &[String]) -> Result<Option<Error>> {
    let mut refusal = None;
    for levels in 1..=namespace.len() {
        let made =
            client.ask("namespaces", Some(&json!({"namespace": namespace[..levels], "properties": {}})))?;
        refusal = (!made.is_success() && made.status != 409).then(|| made.refusal());
    }
    Ok(refusal)
}

/// The metadata that a catalog would make for a new table, less the location.
fn empty_table(format_version: u64, properties: Value) -> Result<Value> {
    let schema = change_columns();
    let mut metadata = json!({
        "format-version": format_version,
        // Not the lake's UUID for the table, which a catalog may remember from a dropped table.
        "table-uuid": random_uuid()?,
        "last-sequence-number": 0,
        "last-updated-ms": Time::now().0 / 1000,
        "last-column-id": super::listed::fields(&schema).len(),
        "current-schema-id": 0,
        "schemas": [schema],
        "default-spec-id": 0,
        "partition-specs": [{"spec-id": 0, "fields": []}],
        "last-partition-id": BEFORE_FIELDS,
        "default-sort-order-id": 0,
        "sort-orders": [{"order-id": 0, "fields": []}],
        "properties": properties,
    });
    if format_version >= 3 {
        metadata["next-row-id"] = 0.into();
    }
    Ok(metadata)
}

fn random_uuid() -> Result<String> {
    let mut bytes = [0; 16];
    getrandom::fill(&mut bytes).map_err(Error::refused_from)?;
    // Its version and variant.
    bytes[6] = bytes[6] & 0x0f | 0x40;
    bytes[8] = bytes[8] & 0x3f | 0x80;
    Ok(uuid_text(bytes))
}
