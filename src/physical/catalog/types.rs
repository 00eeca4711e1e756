//! Reads `pg_type`, and builds the definitions that a server would give for the types of the user's tables.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;

use super::formatter::NameFormatter;
use super::money;
use super::reader::{Attributes, Reader, damaged};
use super::references::References;
use crate::model::Result;
use crate::physical::Version;
use crate::physical::rows::{Names, Shape};
use crate::schema::{Catalog, CompositeField, TypeCatalog, TypeDefinition, TypeUse};
use crate::types::disk::postgis_modifier;

const ARRAY_OUT: u32 = 751;
const MONEY: u32 = 790;

/// A row of `pg_type`.
pub struct TypeRow {
    pub name: String,
    pub schema: u32,
    pub shape: Option<Shape>,
    /// The element type of a true array.
    pub element: Option<u32>,
    /// The relation that has a composite's fields.
    pub relation: u32,
    /// Spells a modifier, unless only its extension's own code can.
    pub print_modifier: Option<fn(i32) -> String>,
    kind: u8,
    delimiter: u8,
    output: u32,
    send: u32,
    modifier_output: u32,
    base: TypeUse,
}

/// The types of one database.
pub struct Types {
    pub rows: HashMap<u32, TypeRow>,
    /// The definitions of the types that tables have, and of those inside them.
    pub catalog: TypeCatalog,
    /// The labels of each enum.
    pub labels: HashMap<u32, Names>,
    /// For each type whose values are oids of other objects, the names of those.
    pub references: HashMap<u32, Names>,
    pub version: Version,
    /// `lc_monetary`, if `money` is among the types.
    pub locale: Option<String>,
    pub formatter: NameFormatter,
}

impl Types {
    pub fn read(
        reader: &Reader<'_>,
        relations: &Catalog,
        formatter: NameFormatter,
        lc_monetary: Option<&str>,
    ) -> Result<Self> {
        let mut rows = read_rows(reader)?;
        let mut labels: HashMap<u32, BTreeMap<_, _>> = HashMap::new();
        reader.scan("pg_enum", ["oid", "enumtypid", "enumlabel"], |[oid, of, label]| {
            labels.entry(of.oid()?).or_default().insert(oid.oid()?, label.name_bytes());
            Ok(())
        })?;
        let mut bounds = HashMap::new();
        reader.scan(
            "pg_range",
            ["rngtypid", "rngmultitypid", "rngsubtype"],
            |[range, multirange, bound]| {
                bounds.extend([(range.oid()?, bound.oid()?), (multirange.oid()?, bound.oid()?)]);
                Ok(())
            },
        )?;
        let functions = read_functions(reader, &rows)?;
        for row in rows.values_mut() {
            if functions.get(&row.modifier_output).is_some_and(|found| found.name == "postgis_typmod_out") {
                row.print_modifier = Some(postgis_modifier);
            }
        }

        let mut definitions = HashMap::new();
        let mut references = HashMap::new();
        let columns =
            relations.relations().iter().filter_map(|relation| reader.attributes.get(&relation.oid));
        let mut wanted: Vec<u32> =
            columns.flatten().filter(|row| !row.dropped).map(|row| row.used.oid).collect();
        while let Some(oid) = wanted.pop() {
            if definitions.contains_key(&oid) {
                continue;
            }
            let lacking = || damaged(format!("the type with oid {oid} is not defined"));
            let row = rows.get(&oid).ok_or_else(lacking)?;
            let definition = match (row.kind, row.element) {
                (b'd', _) => TypeDefinition::Domain(row.base),
                (b'e', _) => {
                    let labels = labels.entry(oid).or_default().values();
                    TypeDefinition::Enum(
                        labels.map(|label| String::from_utf8_lossy(label).into_owned()).collect(),
                    )
                }
                (b'c', _) => composite(&reader.attributes, row.relation, &rows, &formatter),
                (b'r', _) => TypeDefinition::Range(*bounds.get(&oid).ok_or_else(lacking)?),
                (b'm', _) => TypeDefinition::Multirange(*bounds.get(&oid).ok_or_else(lacking)?),
                (_, Some(element)) => TypeDefinition::Array {
                    element,
                    delimiter: rows.get(&element).ok_or_else(lacking)?.delimiter.into(),
                },
                _ => {
                    let CFunction { name, file } = functions.get(&row.output).cloned().unwrap_or_default();
                    let send = functions.get(&row.send).map(|send| send.name.clone());
                    TypeDefinition::Base { output: name, send, file }
                }
            };
            if let TypeDefinition::Base { output, .. } = &definition {
                let names = References { reader, formatter: &formatter, types: &rows }.names(output)?;
                references.extend(names.map(|names| (oid, names)));
            }
            wanted.extend(definition.inner_types());
            definitions.insert(oid, definition);
        }
        let locale =
            definitions.contains_key(&MONEY).then(|| money::locale(reader, lc_monetary)).transpose()?;
        let catalog = TypeCatalog {
            definitions,
            money: locale.as_deref().and_then(money::format),
            intervals_have_infinity: reader.heaps.version().major() >= 17,
            converts_text: !reader.database.encoding.is_utf8(),
        };
        let labels = labels.into_iter().map(|(oid, labels)| (oid, Arc::new(labels))).collect();
        Ok(Self { rows, catalog, labels, references, version: reader.heaps.version(), locale, formatter })
    }

    pub fn name(&self, used: TypeUse) -> String {
        self.formatter.type_name(&self.rows, used.oid, Some(used.typmod))
    }
}

fn read_rows(reader: &Reader<'_>) -> Result<HashMap<u32, TypeRow>> {
    let mut rows = HashMap::new();
    let columns = [
        "oid",
        "typname",
        "typnamespace",
        "typlen",
        "typalign",
        "typtype",
        "typdelim",
        "typrelid",
        "typelem",
        "typoutput",
        "typsend",
        "typmodout",
        "typbasetype",
        "typtypmod",
        "typndims",
    ];
    reader.scan("pg_type", columns, |values| {
        let [oid, name, schema, length, align, kind, delimiter, relation, element, rest @ ..] = values;
        let [output, send, modifier_output, base, typmod, dimensions] = rest;
        let row = TypeRow {
            name: name.name(),
            schema: schema.oid()?,
            shape: Shape::new(length.i16()?, align.u8()?),
            element: (output.oid()? == ARRAY_OUT && kind.u8()? != b'd').then_some(element.oid()?),
            relation: relation.oid()?,
            print_modifier: (modifier_output.oid()? == 0).then_some(|typmod| format!("({typmod})")),
            kind: kind.u8()?,
            delimiter: delimiter.u8()?,
            output: output.oid()?,
            send: send.oid()?,
            modifier_output: modifier_output.oid()?,
            base: TypeUse { oid: base.oid()?, typmod: typmod.i32()?, dimensions: dimensions.i32()? },
        };
        rows.insert(oid.oid()?, row);
        Ok(())
    })?;
    Ok(rows)
}

/// A function's name in C, and its library unless it is PostgreSQL's own.
#[derive(Clone, Default)]
struct CFunction {
    name: String,
    file: Option<String>,
}

/// The functions that print and send base types, and that print their modifiers.
fn read_functions(reader: &Reader<'_>, rows: &HashMap<u32, TypeRow>) -> Result<HashMap<u32, CFunction>> {
    let mut wanted: Vec<u32> = rows
        .values()
        .filter(|row| row.kind == b'b')
        .flat_map(|row| [row.output, row.send, row.modifier_output])
        .collect();
    wanted.sort_unstable();
    wanted.dedup();
    let mut functions = HashMap::new();
    reader.scan("pg_proc", ["oid", "prosrc", "probin"], |[oid, source, file]| {
        if wanted.binary_search(&oid.oid()?).is_ok() && !source.is_out_of_line() {
            let file = Some(file.string()?).filter(|file| !file.is_empty());
            functions.insert(oid.oid()?, CFunction { name: source.string()?, file });
        }
        Ok(())
    })?;
    Ok(functions)
}

fn composite(
    attributes: &Attributes,
    relation: u32,
    rows: &HashMap<u32, TypeRow>,
    formatter: &NameFormatter,
) -> TypeDefinition {
    let (dropped, fields): (Vec<_>, Vec<_>) =
        attributes.get(&relation).into_iter().flatten().partition(|field| field.dropped);
    let members = fields.into_iter().map(|field| CompositeField {
        name: field.name.clone(),
        type_name: formatter.type_name(rows, field.used.oid, Some(field.used.typmod)),
        used: field.used,
    });
    TypeDefinition::Composite { attributes: members.collect(), dropped: dropped.len() as u16 }
}
