//! Gives each tablespace a place that is not the original's.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::str::FromStr;

use schemars::JsonSchema;
use serde::Serialize;

use super::destination::Destination;
use crate::archive::format::{Base, Member};
use crate::model::{Error, Result};

/// One `--tablespace-mapping`.
#[derive(Clone)]
pub struct Mapping {
    /// A tablespace's OID, or its folder on the source.
    from: String,
    pub(super) to: PathBuf,
}

impl FromStr for Mapping {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        let parts = text.split_once('=').filter(|(from, to)| !from.is_empty() && !to.is_empty());
        let (from, to) =
            parts.ok_or_else(|| Error::usage("write OLD=NEW, where OLD is a tablespace's folder or OID"))?;
        Ok(Self { from: from.into(), to: to.into() })
    }
}

/// Where a tablespace has been restored.
#[derive(Serialize, JsonSchema)]
pub struct TablespaceReport {
    pub oid: u32,
    /// Its folder on the source; empty if that was inside the data directory.
    pub original: String,
    pub folder: String,
}

/// The tablespaces of a base backup, each with its folder on the source. An old server does not list those in its data directory.
pub fn of_base(base: &Base, members: &[Member]) -> BTreeMap<u32, String> {
    let oid =
        |member: &Member| member.path.strip_prefix("pg_tblspc").ok()?.iter().next()?.to_str()?.parse().ok();
    let listed = base.tablespaces.iter().map(|tablespace| (tablespace.oid, tablespace.location.clone()));
    members.iter().filter_map(oid).map(|oid| (oid, String::new())).chain(listed).collect()
}

/// `inner` is the folder that the server keeps in each.
pub fn place(
    destination: &mut Destination,
    tablespaces: BTreeMap<u32, String>,
    inner: &str,
    mappings: &[Mapping],
) -> Result<Vec<TablespaceReport>> {
    let mut mapped = BTreeMap::new();
    for Mapping { from, to } in mappings {
        // Of several that have had one folder, only the last is still there.
        let is_meant = |(oid, original): &(&u32, &String)| {
            *from == oid.to_string() || Path::new(from) == Path::new(original)
        };
        let Some((&oid, _)) = tablespaces.iter().rfind(is_meant) else {
            let error = Error::usage(format!("there is no tablespace {from} to map"));
            return Err(tablespaces.iter().fold(error, |error, (oid, original)| {
                error.hint(format!("There is {oid}, at {original}."))
            }));
        };
        if mapped.insert(oid, to.as_path()).is_some() {
            return Err(Error::usage(format!("the tablespace {from} is mapped twice")));
        }
    }
    let add = |(oid, original)| {
        let folder = destination.add_tablespace(oid, inner, mapped.get(&oid).copied())?;
        Ok(TablespaceReport { oid, original, folder: folder.display().to_string() })
    };
    tablespaces.into_iter().map(add).collect()
}
