//! What a column holds in PostgreSQL, and the Arrow type that stands for it.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;

use arrow_schema::{DataType, Field, Fields, TimeUnit};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::MoneyFormat;
use super::numeric::MAX_PRECISION;

/// All that it takes to read and print a type's values. A domain is its base type.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum PgType {
    Bool,
    Int2,
    Int4,
    Int8,
    Oid,
    Float4,
    Float8,
    /// A `numeric` whose declared size fits 38 digits. Precision and scale are Arrow's.
    Decimal {
        precision: u8,
        scale: u8,
    },
    /// Any other `numeric`, as a string.
    Numeric,
    /// Any other `numeric`, as a decimal of 38 digits whose scale was chosen by its values.
    AutoDecimal {
        scale: u8,
    },
    Money(MoneyFormat),
    /// `text`, `varchar`, `char(n)`, `name` and `citext`.
    Text,
    /// The one-byte `"char"`.
    Char,
    Bytea,
    Json,
    Jsonb,
    Jsonpath,
    Uuid,
    Date,
    Time,
    Timetz,
    Timestamp,
    Timestamptz,
    /// From PostgreSQL 17 on, the largest and the smallest interval stand for the infinities.
    Interval {
        has_infinity: bool,
    },
    Inet,
    Cidr,
    /// `macaddr` and `macaddr8`.
    Macaddr,
    /// `bit` and `varbit`.
    Bit,
    PgLsn,
    /// `xid` and `cid`.
    Xid,
    Xid8,
    Tid,
    Point,
    Tsvector,
    Hstore,
    Ltree,
    /// pgvector's `vector`.
    Vector,
    /// pgvector's `halfvec`.
    Halfvec,
    /// The labels are in the order of their creation, which tells an added label from a renamed one.
    Enum {
        labels: Vec<String>,
    },
    /// `depth` is the declared number of dimensions, and `delimiter` parts the elements in the text form.
    Array {
        element: Box<PgType>,
        depth: u8,
        delimiter: char,
    },
    /// Has at least one field. Only the count of `dropped` ones shows that a field was dropped and added
    /// again.
    Composite {
        fields: Vec<Column>,
        dropped: u16,
    },
    Range {
        bound: Box<PgType>,
    },
    Multirange {
        bound: Box<PgType>,
    },
    /// What `--cast` makes of a type.
    Cast {
        from: Box<PgType>,
        to: Box<PgType>,
    },
    /// Known only by the text that PostgreSQL prints for it.
    Other,
}

/// A column of a table, or a field of a composite type.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub struct Column {
    pub name: String,
    /// The type as `format_type` spells it.
    pub type_name: String,
    pub pg_type: PgType,
}

impl PgType {
    pub fn text_array() -> Self {
        Self::Array { element: Self::Text.into(), depth: 1, delimiter: ',' }
    }

    pub(super) fn float_array() -> Self {
        Self::Array { element: Self::Float4.into(), depth: 1, delimiter: ',' }
    }

    pub fn data_type(&self) -> DataType {
        match self {
            Self::Bool => DataType::Boolean,
            Self::Int2 => DataType::Int16,
            Self::Int4 => DataType::Int32,
            Self::Int8 | Self::Oid => DataType::Int64,
            Self::Float4 => DataType::Float32,
            Self::Float8 => DataType::Float64,
            Self::Decimal { precision, scale } => DataType::Decimal128(*precision, scale.cast_signed()),
            Self::AutoDecimal { scale } => DataType::Decimal128(MAX_PRECISION, scale.cast_signed()),
            Self::Money(format) => DataType::Decimal128(19, format.scale.cast_signed()),
            Self::Bytea => DataType::Binary,
            Self::Date => DataType::Date32,
            Self::Timestamp => DataType::Timestamp(TimeUnit::Microsecond, None),
            Self::Timestamptz => DataType::Timestamp(TimeUnit::Microsecond, Some("UTC".into())),
            Self::Interval { .. } => struct_of([
                ("months", DataType::Int32),
                ("days", DataType::Int32),
                ("microseconds", DataType::Int64),
            ]),
            Self::Array { element, depth, .. } => {
                (0..*depth).fold(element.data_type(), |inner, _| list_of(inner))
            }
            Self::Composite { fields, .. } => DataType::Struct(composite_fields(fields)),
            Self::Range { bound } => range_of(bound),
            Self::Multirange { bound } => list_of(range_of(bound)),
            Self::Cast { to, .. } => to.data_type(),
            _ => DataType::Utf8,
        }
    }

    /// False when this type, or anything inside it, must come as text.
    pub fn has_binary_decoder(&self) -> bool {
        match self {
            Self::Other => false,
            Self::Array { element: inner, .. }
            | Self::Cast { from: inner, .. }
            | Self::Range { bound: inner }
            | Self::Multirange { bound: inner } => inner.has_binary_decoder(),
            Self::Composite { fields, .. } => fields.iter().all(|field| field.pg_type.has_binary_decoder()),
            _ => true,
        }
    }

    /// Whether the values have text in the database's encoding, which may not be valid in it.
    pub fn has_text(&self) -> bool {
        use PgType::*;
        match self {
            Array { element: inner, .. } | Range { bound: inner } | Multirange { bound: inner } => {
                inner.has_text()
            }
            Composite { fields, .. } => fields.iter().any(|field| field.pg_type.has_text()),
            other => matches!(other, Text | Json | Jsonb | Jsonpath | Tsvector | Hstore | Ltree),
        }
    }

    pub fn has_composite(&self) -> bool {
        match self {
            Self::Array { element: inner, .. }
            | Self::Cast { from: inner, .. }
            | Self::Range { bound: inner }
            | Self::Multirange { bound: inner } => inner.has_composite(),
            other => matches!(other, Self::Composite { .. }),
        }
    }

    /// Whether rows stored under `older` are still right: the types differ by added enum labels at most.
    pub fn holds_values_of(&self, older: &PgType) -> bool {
        match (self, older) {
            (Self::Enum { labels }, Self::Enum { labels: older }) => labels.starts_with(older),
            (
                Self::Array { element, depth, delimiter },
                Self::Array { element: older, depth: older_depth, delimiter: older_delimiter },
            ) => (depth, delimiter) == (older_depth, older_delimiter) && element.holds_values_of(older),
            (
                Self::Composite { fields, dropped },
                Self::Composite { fields: older, dropped: older_dropped },
            ) => {
                (fields.len(), dropped) == (older.len(), older_dropped)
                    && fields.iter().zip(older).all(|(field, older)| {
                        (&field.name, &field.type_name) == (&older.name, &older.type_name)
                            && field.pg_type.holds_values_of(&older.pg_type)
                    })
            }
            (Self::Range { bound }, Self::Range { bound: older })
            | (Self::Multirange { bound }, Self::Multirange { bound: older }) => bound.holds_values_of(older),
            (Self::Cast { from, to }, Self::Cast { from: older, to: same }) => {
                to == same && from.holds_values_of(older)
            }
            // Version 0.1.0 knew these only by their text.
            (Self::Vector | Self::Halfvec, Self::Other) => true,
            _ => self == older,
        }
    }

    pub fn is_number(&self) -> bool {
        use PgType::*;
        matches!(
            self.stored(),
            Int2 | Int4
                | Int8
                | Oid
                | Float4
                | Float8
                | Decimal { .. }
                | Numeric
                | AutoDecimal { .. }
                | Money(_)
        )
    }
}

impl Column {
    pub fn field(&self) -> Field {
        Field::new(&self.name, self.pg_type.data_type(), true)
            .with_metadata(HashMap::from([("pg_type".to_owned(), self.type_name.clone())]))
    }

    /// Whether [`Self::copy_expression`] gives the type's own binary form, and not its text.
    pub(super) fn is_copied_in_binary(&self) -> bool {
        self.pg_type.has_binary_decoder() && !self.pg_type.is_text_as_bytes()
    }

    /// What a binary `COPY` selects for this column.
    pub fn copy_expression(&self, quoted_name: &str) -> String {
        if self.is_copied_in_binary() {
            return quoted_name.to_owned();
        }
        // A cast to text need not call the output function, and IS NULL is also true of a row of NULLs.
        let mut value = format!("pg_catalog.concat({quoted_name})");
        if self.pg_type.is_text_as_bytes() {
            // `textsend` checks nothing only if the database has our encoding, and `convert_to` converts nothing.
            value = format!(
                "CASE WHEN pg_catalog.getdatabaseencoding() OPERATOR(pg_catalog.=) 'UTF8' \
                 THEN pg_catalog.textsend({value}) ELSE pg_catalog.convert_to({value}, 'SQL_ASCII') END"
            );
        }
        format!("CASE WHEN pg_catalog.num_nulls({quoted_name}) = 0 THEN {value} END")
    }
}

fn list_of(element: DataType) -> DataType {
    DataType::List(Arc::new(Field::new("element", element, true)))
}

fn struct_of<const N: usize>(fields: [(&str, DataType); N]) -> DataType {
    DataType::Struct(fields.into_iter().map(|(name, data_type)| Field::new(name, data_type, true)).collect())
}

fn range_of(bound: &PgType) -> DataType {
    struct_of([
        ("lower", bound.data_type()),
        ("upper", bound.data_type()),
        ("lower_inclusive", DataType::Boolean),
        ("upper_inclusive", DataType::Boolean),
        ("empty", DataType::Boolean),
    ])
}

/// A composite's Arrow fields. Most readers refuse names that differ only by case, so the later one gains
/// underscores until it is unique.
fn composite_fields(fields: &[Column]) -> Fields {
    let declared: HashSet<String> = fields.iter().map(|field| field.name.to_lowercase()).collect();
    let mut taken = HashSet::new();
    let unique = |field: &Column| {
        let mut name = field.name.clone();
        while taken.contains(&name.to_lowercase())
            || (name != field.name && declared.contains(&name.to_lowercase()))
        {
            name.push('_');
        }
        taken.insert(name.to_lowercase());
        Field::new(name, field.pg_type.data_type(), true)
    };
    fields.iter().map(unique).collect()
}

/// Whether every value of `from` is also a value of `to`, and means the same there.
pub fn widens(from: &Column, to: &Column) -> bool {
    use DataType::{Decimal128, Float32, Float64, Int16, Int32, Int64};
    match (from.pg_type.data_type(), to.pg_type.data_type()) {
        (Int16, Int32 | Int64) | (Int32, Int64) | (Float32, Float64) => true,
        (Decimal128(narrow, scale), Decimal128(wide, same)) => narrow <= wide && scale == same,
        (from, to) => from == to,
    }
}
