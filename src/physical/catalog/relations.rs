//! The user's relations as a server lists them, and their keys.

use std::collections::{HashMap, HashSet};

use super::reader::{Reader, Value, damaged};
use crate::model::{Result, TableName};
use crate::physical::fields::Fields;
use crate::physical::oids::{PG_ATTRDEF, PG_CLASS, PG_REWRITE};
use crate::schema::{Catalog, Derivation, Inheritance, Relation, RelationKind, Storage};

/// The oid of a unique index, and the numbers of its columns.
pub struct Key {
    pub index: u32,
    pub numbers: Vec<i16>,
}

const HEAP_TABLE_AM: u32 = 2;

/// Reads the user's relations.
pub fn read(reader: &Reader<'_>, schemas: &HashMap<u32, String>) -> Result<Catalog> {
    let mut parents = HashMap::new();
    let mut inheritances = Vec::new();
    reader.scan_versions(
        "pg_inherits",
        ["inhrelid", "inhparent", "inhdetachpending"],
        |xmin, [child, parent, leaving]| {
            let link = Inheritance { child: child.oid()?, parent: parent.oid()?, version: xmin };
            if !reader.classes.get(&link.child).is_some_and(|class| class.is_partition) {
                inheritances.push(link);
            } else if !leaving.flag()? {
                parents.insert(link.child, (link.parent, xmin));
            }
            Ok(())
        },
    )?;
    let Dependencies { in_extension, derivations } = Dependencies::read(reader)?;

    let mut relations = Vec::new();
    for (&oid, class) in reader.classes.iter().filter(|(_, class)| class.persistence != b't') {
        let kind = match class.kind {
            b'r' => RelationKind::Table,
            b'p' => RelationKind::Partitioned,
            b'm' => RelationKind::MaterializedView,
            b'v' => RelationKind::View,
            b'f' => RelationKind::Foreign,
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
            parent: parents.get(&oid).copied(),
            schema_oid: class.schema,
            file: class.row.file,
            toast: class.toast,
            unlogged: class.persistence == b'u',
            in_extension: in_extension.contains(&oid),
            storage: Storage::Own,
            chunk_version: None,
            heap: matches!(kind, RelationKind::Table | RelationKind::MaterializedView)
                && class.access_method == HEAP_TABLE_AM,
            readable: true,
            owned: true,
            row_security: false,
            populated: class.populated,
        });
    }
    relations.sort_by(|a, b| (&a.name.schema, &a.name.table).cmp(&(&b.name.schema, &b.name.table)));
    let mut catalog = Catalog::new(relations, inheritances);
    catalog.derivations = derivations;
    for relation in catalog.relations() {
        if catalog.lineage(relation).last().and_then(|root| catalog.get(root.parent?.0)).is_some() {
            return Err(damaged(format!("the partition {} has no root", relation.name)));
        }
    }
    catalog.apply_extensions(&mut |wanted| reader.extension_rows(wanted, schemas))?;
    Ok(catalog)
}

/// What `pg_depend` says of relations.
struct Dependencies {
    in_extension: HashSet<u32>,
    derivations: Vec<Derivation>,
}

impl Dependencies {
    fn read(reader: &Reader<'_>) -> Result<Self> {
        let mut in_extension = HashSet::new();
        let mut derivations = Vec::new();
        // The view of each rule and the generated column of each expression, and what each of them reads.
        let mut owners = HashMap::new();
        let mut inputs = Vec::new();
        let columns = ["classid", "objid", "objsubid", "refclassid", "refobjid", "refobjsubid", "deptype"];
        reader.scan(
            "pg_depend",
            columns,
            |[class, object, column, source_class, source, source_column, kind]| {
                let class = class.oid()?;
                let object = object.oid()?;
                let number = |value: Value<'_>| value.i32().map(|number| number as i16);
                let source = (source.oid()?, number(source_column)?);
                match (class, kind.u8()?) {
                    (PG_CLASS, b'e') => _ = in_extension.insert(object),
                    _ if source_class.oid()? != PG_CLASS => {}
                    (PG_ATTRDEF | PG_REWRITE, b'i') => _ = owners.insert((class, object), source),
                    (PG_ATTRDEF | PG_REWRITE, b'n') => inputs.push(((class, object), source)),
                    // Before 15 a generated column itself depends on its inputs.
                    (PG_CLASS, b'a') if object == source.0 && number(column)? > 0 => {
                        derivations.push(Derivation::generated(object, number(column)?, source.1))
                    }
                    _ => {}
                }
                Ok(())
            },
        )?;
        for (reading, (source, source_column)) in inputs {
            derivations.extend(match owners.get(&reading) {
                Some(&(table, column)) if reading.0 == PG_ATTRDEF && table == source => {
                    Some(Derivation::generated(table, column, source_column))
                }
                // A reference to the whole row leaves no trace here, so any column may be read.
                Some(&(view, _)) if reading.0 == PG_REWRITE && view != source => {
                    Some(Derivation::of_whole_rows(view, source))
                }
                _ => None,
            });
        }
        Ok(Self { in_extension, derivations })
    }
}

/// The key of each table, by its oid: the replica identity's index, or under FULL the primary key.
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
