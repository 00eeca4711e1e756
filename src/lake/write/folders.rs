//! Chooses the folders of new tables. They must differ by more than case, since the lake may be copied to any file
//! system.

use std::collections::HashMap;

use crate::lake::{Header, PRIVATE};
use crate::model::{TableName, UniqueNames, url_component};

/// The folders that a lake's schemas and tables have taken.
pub(super) struct Folders {
    /// The folder of each schema, by its name.
    of_schemas: HashMap<String, String>,
    in_root: UniqueNames,
    /// By the folder of their schema.
    of_tables: HashMap<String, UniqueNames>,
}

impl Folders {
    pub fn of<'a>(headers: impl Iterator<Item = &'a Header>) -> Self {
        let mut of_schemas = HashMap::new();
        let mut tables: HashMap<&str, Vec<&str>> = HashMap::new();
        for header in headers {
            let Some((schema, table)) = header.folder.split_once('/') else { continue };
            of_schemas.entry(header.name.schema.clone()).or_insert_with(|| schema.to_owned());
            tables.entry(schema).or_default().push(table);
        }
        Self {
            of_schemas,
            in_root: UniqueNames::besides(tables.keys().copied().chain([PRIVATE])),
            of_tables: tables.iter().map(|(&schema, taken)| (schema.to_owned(), besides(taken))).collect(),
        }
    }

    /// Takes a folder for a new table, and returns its path below the lake's root.
    pub fn claim(&mut self, name: &TableName) -> String {
        let schema = self.of_schemas.entry(name.schema.clone());
        let schema = schema.or_insert_with(|| self.in_root.claim(&url_component(&name.schema)));
        let tables = self.of_tables.entry(schema.clone()).or_insert_with(|| besides(&[]));
        format!("{schema}/{}", tables.claim(&url_component(&name.table)))
    }
}

fn besides(taken: &[&str]) -> UniqueNames {
    UniqueNames::besides(taken.iter().chain(&["_delta_log"]))
}
