//! Reads and compiles the expressions of virtual generated columns, which PostgreSQL has from 18 on.

use std::collections::HashMap;
use std::sync::Arc;

use super::definitions::Chunks;
use super::reader::{Reader, Value};
use crate::model::Result;
use crate::physical::oids::{PG_ATTRDEF, PG_CATALOG};
use crate::physical::rows::{Builtins, Collation, Expression};

const DEFAULT_COLLATION: u32 = 100;
/// `FirstUnpinnedObjectId`: the objects below it are compiled into the server.
const FIRST_UNPINNED_OBJECT_ID: u32 = 12_000;

/// By table oid and column number: the expression, or why it cannot be computed.
pub type VirtualColumns = HashMap<(u32, i16), Result<Arc<Expression>>>;

/// Reads no catalog unless there is such a column.
pub fn read(reader: &Reader<'_>) -> Result<VirtualColumns> {
    let mut columns = VirtualColumns::new();
    if !reader.attributes.values().flatten().any(|row| row.is_virtual) {
        return Ok(columns);
    }
    let builtins = Builtins {
        functions: read_names(reader, "pg_proc", ["oid", "proname", "pronamespace"])?,
        operators: read_names(reader, "pg_operator", ["oid", "oprname", "oprnamespace"])?,
        collations: read_collations(reader)?,
        encoding: reader.database.encoding,
    };
    let chunks = Chunks::read(reader, PG_ATTRDEF)?;
    reader.scan("pg_attrdef", ["adrelid", "adnum", "adbin"], |[table, number, tree]| {
        let table = table.oid()?;
        let number = number.i16()?;
        if reader
            .attributes
            .get(&table)
            .into_iter()
            .flatten()
            .any(|row| row.number == number && row.is_virtual)
        {
            let tree = String::from_utf8_lossy(&tree.toasted_payload(&chunks)?).into_owned();
            columns.insert((table, number), builtins.compile(tree).map(Arc::new));
        }
        Ok(())
    })?;
    Ok(columns)
}

/// The names of PostgreSQL's own objects in a catalog.
fn read_names(reader: &Reader<'_>, catalog: &str, columns: [&str; 3]) -> Result<HashMap<u32, String>> {
    let mut names = HashMap::new();
    reader.scan(catalog, columns, |[oid, name, schema]| {
        if oid.oid()? < FIRST_UNPINNED_OBJECT_ID && schema.oid()? == PG_CATALOG {
            names.insert(oid.oid()?, name.name());
        }
        Ok(())
    })?;
    Ok(names)
}

fn read_collations(reader: &Reader<'_>) -> Result<HashMap<u32, Collation>> {
    let collation = |[provider, collate, ctype, locale]: [Value<'_>; 4], is_deterministic| -> Result<_> {
        Ok(Collation::new(
            provider.u8()?,
            &collate.string()?,
            &ctype.string()?,
            &locale.string()?,
            is_deterministic,
        ))
    };
    let mut collations = HashMap::new();
    let columns = ["oid", "collisdeterministic", "collprovider", "collcollate", "collctype", "colllocale"];
    reader.scan("pg_collation", columns, |[oid, is_deterministic, traits @ ..]| {
        collations.insert(oid.oid()?, collation(traits, is_deterministic.flag()?)?);
        Ok(())
    })?;
    let columns = ["oid", "datlocprovider", "datcollate", "datctype", "datlocale"];
    reader.scan("pg_database", columns, |[oid, traits @ ..]| {
        if oid.oid()? == reader.database.oid {
            collations.insert(DEFAULT_COLLATION, collation(traits, true)?);
        }
        Ok(())
    })?;
    Ok(collations)
}
