//! Table names, and the names that they and their columns take in files.

use std::collections::HashSet;
use std::fmt::{self, Write};

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::sql;

/// A table's name. It prints as SQL would have it.
#[derive(Clone, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize, JsonSchema)]
pub struct TableName {
    /// Its schema, unquoted.
    pub schema: String,
    /// Its own name, unquoted.
    pub table: String,
}

impl TableName {
    pub(crate) fn sql(&self) -> String {
        format!("{}.{}", sql::identifier(&self.schema), sql::identifier(&self.table))
    }
}

/// Quoted only where it must be, so that it can be pasted into `-t` and into SQL.
impl fmt::Display for TableName {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if self.schema.is_empty() {
            return f.pad(&sql::readable(&self.table));
        }
        // After a dot even a reserved word is a name; these are the ones that people call a schema.
        let reserved =
            ["user", "order", "group", "table", "default", "all", "analyze", "check", "limit", "to"];
        let schema = match reserved.contains(&self.schema.as_str()) {
            true => sql::identifier(&self.schema),
            false => sql::readable(&self.schema),
        };
        f.pad(&format!("{schema}.{}", sql::readable(&self.table)))
    }
}

/// One component of a path that means the same to every file system and glob.
pub fn path_component(name: &str) -> String {
    escape(name, |character, inside| {
        character.is_alphanumeric() || (inside && matches!(character, '.' | ' '))
    })
}

/// A path component that is also the same in a URL. Otherwise Polars finds no deletion vectors and returns dead rows.
pub fn url_component(name: &str) -> String {
    escape(name, |character, inside| character.is_ascii_alphanumeric() || (inside && character == '.'))
}

/// The escape is `~`, because Delta readers disagree on whether to decode `%` in a table's location.
fn escape(name: &str, is_safe: impl Fn(char, bool) -> bool) -> String {
    let mut safe = String::new();
    for (at, character) in name.char_indices() {
        let inside = at > 0 && at + 1 < name.len();
        if matches!(character, '_' | '-') || is_safe(character, inside) {
            safe.push(character);
        } else {
            for byte in character.encode_utf8(&mut [0; 4]).bytes() {
                let _ = write!(safe, "~{byte:02X}");
            }
        }
    }
    safe
}

/// Hands out names that differ from each other by more than case.
#[derive(Default)]
pub struct UniqueNames(HashSet<String>);

impl UniqueNames {
    pub fn besides<S: AsRef<str>>(taken: impl IntoIterator<Item = S>) -> Self {
        Self(taken.into_iter().map(|name| name.as_ref().to_lowercase()).collect())
    }

    /// The name itself if it is free, or else with trailing underscores.
    pub fn claim(&mut self, wanted: &str) -> String {
        let mut name = wanted.to_owned();
        while !self.0.insert(name.to_lowercase()) {
            name.push('_');
        }
        name
    }

    /// Claims them all, and changes only those that clash: an underscore never displaces another name.
    pub fn claim_all(&mut self, wanted: &[impl AsRef<str>]) -> Vec<String> {
        let free: Vec<bool> = wanted.iter().map(|name| self.0.insert(name.as_ref().to_lowercase())).collect();
        let claim = |(name, free): (&str, bool)| if free { name.to_owned() } else { self.claim(name) };
        wanted.iter().map(AsRef::as_ref).zip(free).map(claim).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn no_name_leaves_its_folder() {
        for (name, expected) in [
            ("orders", "orders"),
            ("Order Items", "Order Items"),
            ("заказы", "заказы"),
            ("..", "~2E~2E"),
            ("../x", "~2E.~2Fx"),
            ("a\\b%~", "a~5Cb~25~7E"),
        ] {
            assert_eq!(path_component(name), expected);
        }
    }

    #[test]
    fn only_clashing_names_change() {
        let names = UniqueNames::besides(["_op"]).claim_all(&["_op", "a", "A", "_op_"]);
        assert_eq!(names, ["_op__", "a", "A_", "_op_"]);
    }
}
