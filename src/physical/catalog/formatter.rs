//! Prints names and types as PostgreSQL does when only `pg_catalog` is on the search path.

use std::collections::HashMap;

use super::keywords::Keywords;
use super::reader::Reader;
use super::types::TypeRow;
use crate::model::Result;
use crate::physical::oids::PG_CATALOG;

/// The fields of an interval, as bits of its type modifier.
const INTERVAL_FIELDS: [(u32, &str); 6] =
    [(2, "year"), (1, "month"), (3, "day"), (10, "hour"), (11, "minute"), (12, "second")];

/// Quotes and qualifies the names of one database.
pub struct NameFormatter {
    pub schemas: HashMap<u32, String>,
    pub keywords: Keywords,
}

impl NameFormatter {
    pub fn read(reader: &Reader<'_>) -> Result<Self> {
        let mut schemas = HashMap::new();
        reader.scan("pg_namespace", ["oid", "nspname"], |[oid, name]| {
            schemas.insert(oid.oid()?, name.name());
            Ok(())
        })?;
        Ok(Self { schemas, keywords: Keywords::of(reader.heaps.version()) })
    }

    /// The schema's name and a dot, unless the schema is on the search path.
    pub fn prefix(&self, schema: u32) -> String {
        if schema == PG_CATALOG { String::new() } else { self.qualifier(schema) }
    }

    pub fn qualifier(&self, schema: u32) -> String {
        self.schemas.get(&schema).map(|name| self.keywords.quote(name) + ".").unwrap_or_default()
    }

    pub fn qualified(&self, schema: u32, name: &str) -> String {
        self.prefix(schema) + &self.keywords.quote(name)
    }

    /// Prints a type as `format_type` does. `typmod` is `None` where that function would be given NULL.
    pub fn type_name(&self, types: &HashMap<u32, TypeRow>, oid: u32, typmod: Option<i32>) -> String {
        let element = types.get(&oid).and_then(|row| row.element);
        let (oid, brackets) = element.map_or((oid, ""), |element| (element, "[]"));
        let Some(row) = types.get(&oid) else { return format!("???{brackets}") };
        let modifier = typmod.filter(|typmod| *typmod >= 0);
        let size = |offset: i32| modifier.map(|typmod| format!("({})", typmod - offset)).unwrap_or_default();
        let name = match (row.schema == PG_CATALOG).then_some(row.name.as_str()) {
            Some("bool") => "boolean".into(),
            Some("int2") => "smallint".into(),
            Some("int4") => "integer".into(),
            Some("int8") => "bigint".into(),
            Some("float4") => "real".into(),
            Some("float8") => "double precision".into(),
            Some("json") => "json".into(),
            // Without a size, SQL's names for these two would mean a size of one.
            Some("bit") if typmod.is_none() || modifier.is_some() => format!("bit{}", size(0)),
            Some("bpchar") if typmod.is_none() || modifier.is_some() => format!("character{}", size(4)),
            Some("varbit") => format!("bit varying{}", size(0)),
            Some("varchar") => format!("character varying{}", size(4)),
            Some(name @ ("time" | "timestamp")) => format!("{name}{} without time zone", size(0)),
            Some(name @ ("timetz" | "timestamptz")) => {
                format!("{}{} with time zone", name.trim_end_matches("tz"), size(0))
            }
            Some("interval") => format!("interval{}", modifier.map(interval).unwrap_or_default()),
            Some("numeric") => match modifier.map(|typmod| typmod - 4) {
                Some(size @ 0..) => format!("numeric({},{})", size >> 16, (size << 21) >> 21),
                _ => "numeric".into(),
            },
            _ => {
                let modifier = modifier.zip(row.print_modifier).map(|(typmod, print)| print(typmod));
                self.qualified(row.schema, &row.name) + &modifier.unwrap_or_default()
            }
        };
        name + brackets
    }
}

fn interval(typmod: i32) -> String {
    const ALL_FIELDS: i32 = 0x7FFF;
    const ANY_PRECISION: i32 = 0xFFFF;
    let range = typmod >> 16;
    let precision = typmod & ANY_PRECISION;
    let mut fields = INTERVAL_FIELDS.iter().filter(|(bit, _)| range != ALL_FIELDS && range >> bit & 1 == 1);
    let fields = match (fields.next(), fields.next_back()) {
        (Some((_, first)), Some((_, last))) => format!(" {first} to {last}"),
        (Some((_, only)), None) => format!(" {only}"),
        _ => String::new(),
    };
    if precision == ANY_PRECISION { fields } else { format!("{fields}({precision})") }
}
