//! Finds the tables and functions that the text of a function, a view or a query may read.

use std::collections::{HashMap, HashSet};

use super::{Catalog, Derivation};

/// Functions of PostgreSQL or of an extension that run the SQL in a string, or read the table that a string
/// names.
const RUNS_TEXT: [&str; 7] = [
    "query_to_xml",
    "query_to_xml_and_xmlschema",
    "table_to_xml",
    "table_to_xml_and_xmlschema",
    "ts_stat",
    "dblink",
    "crosstab",
];

/// Functions that read whole schemas or databases.
const READS_ANY_TABLE: [&str; 4] =
    ["schema_to_xml", "schema_to_xml_and_xmlschema", "database_to_xml", "database_to_xml_and_xmlschema"];

/// The text of the user's functions and views, which shows what `pg_depend` does not record.
#[derive(Default)]
pub struct Definitions {
    pub functions: Vec<Function>,
    /// The names of the functions that are [indirect](Self::is_indirect), by oid.
    pub indirect: HashMap<u32, String>,
    /// The oid of a view or of a function with an SQL body, and its `pg_node_tree`.
    pub trees: Vec<(u32, String)>,
    /// The inputs that `pg_depend` records.
    pub recorded: Vec<Derivation>,
}

/// A function of the user's, with its source text.
pub struct Function {
    pub oid: u32,
    pub name: String,
    pub text: String,
}

impl Definitions {
    /// Whether a function of this name reads tables that the statement which calls it does not depend on.
    pub fn is_indirect(name: &str) -> bool {
        Self::indirect_names().any(|indirect| indirect == name)
    }

    /// The names of all [indirect](Self::is_indirect) functions.
    pub fn indirect_names() -> impl Iterator<Item = &'static str> {
        RUNS_TEXT.into_iter().chain(READS_ANY_TABLE)
    }

    /// The inputs of every function and view. A function is assumed to read each table that its text
    /// mentions, and so is a view that calls an indirect function.
    pub(super) fn derivations(&self, names: &Names) -> Vec<Derivation> {
        let mut derivations = self.recorded.clone();
        let mut add = |object: u32, sources: HashSet<u32>| {
            derivations.extend(sources.into_iter().map(|source| Derivation::of_whole_rows(object, source)));
        };
        for function in &self.functions {
            add(function.oid, names.tables_in(&function.text));
            add(function.oid, names.functions_in(&function.text));
        }
        for (object, tree) in &self.trees {
            let called: HashSet<u32> =
                fields(tree, "funcid ").filter_map(|rest| rest.split(' ').next()?.parse().ok()).collect();
            let indirect: Vec<_> = called.iter().filter_map(|oid| self.indirect.get(oid).cloned()).collect();
            if !indirect.is_empty() {
                let constants = fields(tree, ":constvalue ").filter_map(constant);
                let text = indirect.into_iter().chain(constants).collect::<Vec<_>>().join(" ");
                add(*object, names.tables_in(&text));
                add(*object, names.functions_in(&text));
                // A table that is passed as a `regclass` is recorded with none of its columns.
                add(*object, self.recorded.iter().filter_map(|input| input.source_of(*object)).collect());
            }
            add(*object, called);
        }
        derivations
    }
}

/// The text after each field of a `pg_node_tree` whose name ends with `name`.
fn fields<'a>(tree: &'a str, name: &'a str) -> impl Iterator<Item = &'a str> {
    tree.split(name).skip(1)
}

/// Reads a datum as text. A tree has it as its length and its bytes, which may be signed: `5 [ 20 0 0 0 97
/// ]`.
fn constant(field: &str) -> Option<String> {
    let bytes = field.split_once(" [")?.1.split_once(']')?.0.split_whitespace();
    let bytes: Vec<u8> = bytes.filter_map(|byte| Some(byte.parse::<i16>().ok()?.to_le_bytes()[0])).collect();
    Some(String::from_utf8_lossy(bytes.get(4..)?).into_owned())
}

/// Oids by their objects' names in lower case.
type ByName = HashMap<String, Vec<u32>>;

/// Finds the tables and functions that a text mentions.
pub(super) struct Names {
    tables: ByName,
    functions: ByName,
}

impl Names {
    pub fn new(catalog: &Catalog, definitions: &Definitions) -> Self {
        let mut names = Self { tables: ByName::new(), functions: ByName::new() };
        for relation in catalog.relations() {
            names.tables.entry(relation.name.table.to_lowercase()).or_default().push(relation.oid);
        }
        for function in &definitions.functions {
            names.functions.entry(function.name.to_lowercase()).or_default().push(function.oid);
        }
        names
    }

    pub fn tables_in(&self, text: &str) -> HashSet<u32> {
        match words(&text.to_lowercase()).any(|word| READS_ANY_TABLE.contains(&word)) {
            true => self.tables.values().flatten().copied().collect(),
            false => mentioned(&self.tables, text),
        }
    }

    pub fn functions_in(&self, text: &str) -> HashSet<u32> {
        mentioned(&self.functions, text)
    }
}

pub(super) fn calls_indirect(query: &str) -> bool {
    words(&query.to_lowercase()).any(Definitions::is_indirect)
}

/// The objects whose names occur in some SQL, inside a string or outside.
fn mentioned(objects: &ByName, text: &str) -> HashSet<u32> {
    let text = text.to_lowercase();
    let quoted = text.split('"');
    words(&text).chain(quoted).filter_map(|word| objects.get(word)).flatten().copied().collect()
}

fn words(text: &str) -> impl Iterator<Item = &str> {
    text.split(|character: char| !character.is_alphanumeric() && character != '_')
}
