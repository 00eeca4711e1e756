//! Maps the catalog's definitions of types to ours.

use std::collections::HashMap;

use serde::Deserialize;

use crate::types::{Column, MoneyFormat, PgType};

/// A type that nests deeper, or has more parts, is kept as text: readers have such limits too.
const MAX_NESTING: u32 = 16;
const MAX_PARTS: u32 = 4096;

/// A type as a column declares it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Deserialize)]
pub struct TypeUse {
    pub oid: u32,
    pub typmod: i32,
    /// `attndims`, or 0 when it is unknown.
    pub dimensions: i32,
}

/// What the catalog says of one type.
#[derive(Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum TypeDefinition {
    /// Extensions' types have no fixed oid, so they are known by the C functions that print and send them.
    Base {
        output: String,
        send: Option<String>,
        /// The `probin` of `output`, unless that is PostgreSQL's own.
        file: Option<String>,
    },
    Domain(TypeUse),
    Enum(Vec<String>),
    Array {
        element: u32,
        delimiter: char,
    },
    Composite {
        attributes: Vec<CompositeField>,
        dropped: u16,
    },
    Range(u32),
    Multirange(u32),
}

/// A field of a composite type.
#[derive(Deserialize)]
pub struct CompositeField {
    pub name: String,
    pub type_name: String,
    pub used: TypeUse,
}

impl TypeDefinition {
    /// The library that prints a base type, without its folder and its version: `postgis` for
    /// `$libdir/postgis-3`. It is empty for PostgreSQL's own types.
    pub fn library(&self) -> &str {
        let Self::Base { file: Some(file), .. } = self else { return "" };
        file.rsplit(['/', '\\']).next().and_then(|name| name.split(['-', '.']).next()).unwrap_or_default()
    }

    /// The oids of the types that this type is made of.
    pub fn inner_types(&self) -> Vec<u32> {
        match self {
            Self::Base { .. } | Self::Enum(_) => Vec::new(),
            Self::Domain(TypeUse { oid, .. })
            | Self::Array { element: oid, .. }
            | Self::Range(oid)
            | Self::Multirange(oid) => {
                vec![*oid]
            }
            Self::Composite { attributes, .. } => {
                attributes.iter().map(|attribute| attribute.used.oid).collect()
            }
        }
    }
}

/// The definitions of some types and of all types inside them, with the server's traits that bear on their
/// values.
pub struct TypeCatalog {
    pub definitions: HashMap<u32, TypeDefinition>,
    pub money: Option<MoneyFormat>,
    pub intervals_have_infinity: bool,
    /// The database's text is converted to UTF-8 when it is sent.
    pub converts_text: bool,
}

impl TypeCatalog {
    /// Our type for a column of this type.
    pub fn pg_type(&self, used: TypeUse) -> PgType {
        self.resolve(used, 0, &mut 0).unwrap_or(PgType::Other)
    }

    /// `None` if the type exceeds the limits. `parts` counts the parts of the whole column's type so far.
    fn resolve(&self, mut used: TypeUse, nesting: u32, parts: &mut u32) -> Option<PgType> {
        *parts += 1;
        if nesting > MAX_NESTING || *parts > MAX_PARTS {
            return None;
        }
        // A loop, because domains can be stacked without limit.
        for _ in 0..self.definitions.len() {
            let TypeDefinition::Domain(base) = self.definitions.get(&used.oid)? else { break };
            used = *base;
        }
        let mut inner = |oid, typmod, levels| {
            self.resolve(TypeUse { oid, typmod, dimensions: 0 }, nesting + levels, parts).map(Box::new)
        };
        Some(match self.definitions.get(&used.oid)? {
            base @ TypeDefinition::Base { output, send, .. } => {
                self.base_type(output, send.as_deref(), base.library(), used.typmod)
            }
            TypeDefinition::Domain(_) => return None,
            TypeDefinition::Enum(labels) => PgType::Enum { labels: labels.clone() },
            TypeDefinition::Array { element, delimiter } => {
                // PostgreSQL lets a column declare more dimensions than the six that a value can have.
                let depth = used.dimensions.clamp(1, 6) as u8;
                PgType::Array {
                    element: inner(*element, used.typmod, depth.into())?,
                    depth,
                    delimiter: *delimiter,
                }
            }
            TypeDefinition::Range(bound) => PgType::Range { bound: inner(*bound, -1, 1)? },
            TypeDefinition::Multirange(bound) => PgType::Multirange { bound: inner(*bound, -1, 2)? },
            // Parquet has no struct without fields.
            TypeDefinition::Composite { attributes, .. } if attributes.is_empty() => PgType::Other,
            TypeDefinition::Composite { attributes, dropped } => {
                let fields = attributes.iter().map(|CompositeField { name, type_name, used }| {
                    let pg_type = self.resolve(*used, nesting + 1, parts)?;
                    Some(Column { name: name.clone(), type_name: type_name.clone(), pg_type })
                });
                PgType::Composite { fields: fields.collect::<Option<_>>()?, dropped: *dropped }
            }
        })
    }

    fn base_type(&self, output: &str, send: Option<&str>, library: &str, typmod: i32) -> PgType {
        // Only a matching pair, such as `int4out` and `int4send`, is known to agree on what a value is.
        let family = output
            .strip_suffix("out")
            .filter(|family| Some(*family) == send.and_then(|send| send.strip_suffix("send")));
        match family.unwrap_or_default().trim_end_matches('_') {
            "bool" => PgType::Bool,
            "int2" => PgType::Int2,
            "int4" => PgType::Int4,
            "int8" => PgType::Int8,
            "oid" => PgType::Oid,
            "float4" => PgType::Float4,
            "float8" => PgType::Float8,
            "numeric" => numeric(typmod),
            "cash" => self.money.clone().map_or(PgType::Other, PgType::Money),
            "text" | "varchar" | "bpchar" | "name" => PgType::Text,
            "char" => PgType::Char,
            "bytea" => PgType::Bytea,
            "json" => PgType::Json,
            "jsonb" => PgType::Jsonb,
            "jsonpath" => PgType::Jsonpath,
            "uuid" => PgType::Uuid,
            "date" => PgType::Date,
            "time" => PgType::Time,
            "timetz" => PgType::Timetz,
            "timestamp" => PgType::Timestamp,
            "timestamptz" => PgType::Timestamptz,
            "interval" => PgType::Interval { has_infinity: self.intervals_have_infinity },
            "inet" => PgType::Inet,
            "cidr" => PgType::Cidr,
            "macaddr" | "macaddr8" => PgType::Macaddr,
            "bit" | "varbit" => PgType::Bit,
            "pg_lsn" => PgType::PgLsn,
            "xid" | "cid" => PgType::Xid,
            "xid8" => PgType::Xid8,
            "tid" => PgType::Tid,
            "point" => PgType::Point,
            "tsvector" => PgType::Tsvector,
            // `hstore_send` gives the length that each string had before it was converted.
            "hstore" if !self.converts_text => PgType::Hstore,
            "ltree" => PgType::Ltree,
            "vector" if library == "vector" => PgType::Vector,
            "halfvec" if library == "vector" => PgType::Halfvec,
            _ => PgType::Other,
        }
    }
}

fn numeric(typmod: i32) -> PgType {
    // Past an offset of 4, the high half is the precision and the low 11 bits are the scale, with its sign.
    let Some(declared) = typmod.checked_sub(4).filter(|declared| *declared >= 0) else {
        return PgType::Numeric;
    };
    let precision = declared >> 16;
    let scale = (declared << 21) >> 21;
    // Parquet wants a scale from zero to the precision, so the others widen to one that holds the same
    // values.
    match if scale < 0 { (precision - scale, 0) } else { (precision.max(scale), scale) } {
        (precision @ 1..=38, scale) => PgType::Decimal { precision: precision as u8, scale: scale as u8 },
        _ => PgType::Numeric,
    }
}
