//! The user's relations as a server lists them, and their keys.

use std::collections::{HashMap, HashSet};

use super::reader::{Reader, damaged};
use crate::model::{Result, TableName};
use crate::physical::fields::Fields;
use crate::server::{Catalog, Kind, Relation};

/// The oid of a unique index, and the numbers of its columns.
pub struct Key {
    pub index: u32,
    pub numbers: Vec<i16>,
}

const PG_CLASS: u32 = 1259;
const HEAP_TABLE_AM: u32 = 2;

pub fn read(reader: &Reader<'_>, schemas: &HashMap<u32, String>) -> Result<Catalog> {
    let mut parents = HashMap::new();
    reader.scan_versions(
        "pg_inherits",
        ["inhrelid", "inhparent", "inhdetachpending"],
        |xmin, [child, parent, leaving]| {
            if !leaving.flag()? {
                parents.insert(child.oid()?, (parent.oid()?, xmin));
            }
            Ok(())
        },
    )?;
    let mut in_extension = HashSet::new();
    reader.scan("pg_depend", ["classid", "objid", "deptype"], |[class, object, kind]| {
        if class.oid()? == PG_CLASS && kind.u8()? == b'e' {
            in_extension.insert(object.oid()?);
        }
        Ok(())
    })?;

    let mut relations = Vec::new();
    for (&oid, class) in reader.classes.iter().filter(|(_, class)| class.persistence != b't') {
        let kind = match class.kind {
            b'r' => Kind::Table,
            b'p' => Kind::Partitioned,
            b'm' => Kind::MaterializedView,
            b'v' => Kind::View,
            b'f' => Kind::Foreign,
            _ => continue,
        };
        let schema =
            schemas.get(&class.schema).ok_or_else(|| damaged(format!("{} has no schema", class.name)))?;
        if schema == "pg_catalog" || schema == "information_schema" {
            continue;
        }
        relations.push(Relation {
            oid,
            name: TableName { schema: schema.clone(), table: class.name.clone() },
            kind,
            parent: parents.get(&oid).copied().filter(|_| class.is_partition),
            schema_oid: class.schema,
            file: class.row.file,
            toast: class.toast,
            unlogged: class.persistence == b'u',
            in_extension: in_extension.contains(&oid),
            heap: matches!(kind, Kind::Table | Kind::MaterializedView)
                && class.access_method == HEAP_TABLE_AM,
            readable: true,
            owned: true,
            row_security: false,
            populated: class.populated,
        });
    }
    relations.sort_by(|a, b| (&a.name.schema, &a.name.table).cmp(&(&b.name.schema, &b.name.table)));
    let catalog = Catalog::new(relations);
    for relation in catalog.relations() {
        if catalog.lineage(relation).last().and_then(|root| catalog.get(root.parent?.0)).is_some() {
            return Err(damaged(format!("the partition {} has no root", relation.name)));
        }
    }
    Ok(catalog)
}

/// By table, the numbers of the columns that name a row, if less than the whole row does.
pub fn keys(reader: &Reader<'_>) -> Result<HashMap<u32, Key>> {
    let mut keys = HashMap::new();
    let columns = [
        "indexrelid",
        "indrelid",
        "indnkeyatts",
        "indisprimary",
        "indisreplident",
        "indimmediate",
        "indisvalid",
        "indkey",
    ];
    reader.scan(
        "pg_index",
        columns,
        |[index, table, count, primary, chosen, immediate, valid, numbers]| {
            let is_identity = match reader.classes.get(&table.oid()?).map(|class| class.identity) {
                Some(b'd' | b'f') => primary.flag()?,
                Some(b'i') => chosen.flag()?,
                _ => false,
            };
            if is_identity && immediate.flag()? && valid.flag()? {
                let vector = numbers.payload()?;
                let numbers =
                    Fields::new(&vector).skip(20)?.bytes(2 * usize::from(count.i16()?.cast_unsigned()))?;
                let numbers = numbers.as_chunks().0.iter().copied().map(i16::from_le_bytes).collect();
                keys.insert(table.oid()?, Key { index: index.oid()?, numbers });
            }
            Ok(())
        },
    )?;
    Ok(keys)
}
