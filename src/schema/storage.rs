//! Where a table's rows really are. Citus and TimescaleDB move them out of its heap, and the table still
//! looks like any other.

use super::{Finding, Relation, SelectedRelation};
use crate::model::TableName;

/// Where a relation's rows are kept.
#[derive(Clone, Debug, Default, PartialEq)]
pub enum Storage {
    /// In its own heap, if it has rows at all.
    #[default]
    Own,
    /// In shards that Citus keeps, here or on other servers.
    Distributed,
    /// Some or all are in another table, named here if it is known, in which TimescaleDB has compressed them.
    Compressed(Option<TableName>),
    /// In a table access method of this name, whose changes the server is not known to decode.
    AccessMethod(String),
}

impl Storage {
    /// Whether rows lie outside the table's heap, so that its files and its changes do not show them.
    pub fn is_elsewhere(&self) -> bool {
        matches!(self, Self::Distributed | Self::Compressed(_))
    }

    /// Why neither a slot nor the files have the rows, as the rest of a sentence that starts with the table.
    pub fn problem(&self) -> Option<String> {
        Some(match self {
            Self::Own => return None,
            Self::Distributed => "is distributed by Citus, so its rows and changes are in its shards".into(),
            Self::Compressed(_) => {
                "is compressed by TimescaleDB, so its rows and changes are in a form of that extension's own"
                    .into()
            }
            Self::AccessMethod(name) => {
                format!("has the table access method {name}, whose changes the server may not send")
            }
        })
    }
}

impl Relation {
    /// Why `root` cannot be streamed, if the reason is where this leaf's rows are kept.
    pub fn storage_obstacle(&self, root: &Relation) -> Option<Finding> {
        let who = if self.oid == root.oid {
            "it".into()
        } else if self.chunk_version.is_some() {
            format!("its chunk {}", self.name)
        } else {
            format!("its partition {}", self.name)
        };
        let problem = format!("{who} {}", self.storage.problem()?);
        let more = match self.storage {
            Storage::Compressed(_) => {
                "\nOr keep its chunks uncompressed: see remove_compression_policy and decompress_chunk."
            }
            Storage::AccessMethod(_) => {
                "\nPublishing a columnar table would make your application's INSERT fail."
            }
            _ => "",
        };
        let advice = format!(
            "Leave it out with -T {}; export from the server reads it whole.{more}",
            root.name.argument()
        );
        Some(Finding::new(&root.name, problem, advice))
    }
}

impl SelectedRelation<'_> {
    /// Refuses a hypertable whose chunks a wildcard excludes, since the user hardly meant to lose their rows.
    pub fn lack_of_chunks(&self) -> Option<Finding> {
        let problem = format!(
            "a -T with a wildcard excludes its chunk {}, and so its rows",
            self.wildcard_excluded_chunk?.name
        );
        let advice = format!(
            "Lift that exclusion: TimescaleDB's own tables are left out anyway. Or name each chunk, or pass -T {}.",
            self.relation.name.argument()
        );
        Some(Finding::new(&self.relation.name, problem, advice))
    }
}
