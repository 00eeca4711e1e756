//! Where a table's rows really are. Citus and TimescaleDB move them out of its heap, and leave it looking like any other.

use super::{Finding, Relation, SelectedRelation};
use crate::model::TableName;

#[derive(Clone, Debug, Default, PartialEq)]
pub enum Storage {
    /// In its own heap, if it has rows at all.
    #[default]
    Own,
    /// In shards that Citus keeps, here or on other servers.
    Distributed,
    /// Some or all are in another table, in which TimescaleDB has compressed them.
    Compressed(Option<TableName>),
    /// In a table access method of this name, whose changes the server is not known to decode.
    AccessMethod(String),
}

impl Storage {
    /// Whether the table's own heap, and so its files and its changes, are not the truth about its rows.
    pub fn is_elsewhere(&self) -> bool {
        matches!(self, Self::Distributed | Self::Compressed(_))
    }

    /// Why neither a slot nor the files have the rows, to follow the table's name.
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
    /// Why the changes of `root` cannot be had, if that is for where this leaf's rows are.
    pub fn storage_obstacle(&self, root: &Relation) -> Option<Finding> {
        let who = match () {
            () if self.oid == root.oid => "it".into(),
            () if self.chunk_version.is_some() => format!("its chunk {}", self.name),
            () => format!("its partition {}", self.name),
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
    /// Why a hypertable would lack rows that nobody has asked to be without.
    pub fn lack_of_chunks(&self) -> Option<Finding> {
        let problem =
            format!("a -T with a wildcard excludes its chunk {}, and so its rows", self.swept_chunk?.name);
        let advice = format!(
            "Lift that exclusion: TimescaleDB's own tables are left out anyway. Or name each chunk, or pass -T {}.",
            self.relation.name.argument()
        );
        Some(Finding::new(&self.relation.name, problem, advice))
    }
}
