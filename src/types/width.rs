//! Chooses the Arrow type of a `numeric` that has no usable precision, by the digits that its values have.

use std::collections::BTreeMap;
use std::fmt;

use arrow_array::Array;
use arrow_array::cast::AsArray;
use arrow_array::types::Decimal128Type;
use arrow_schema::DataType;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::numeric::MAX_PRECISION;
use super::{Column, PgType, RowsBuilder, rescued};
use crate::model::{Result, TableName};

const LEAST_SCALE: u8 = 9;

/// What holds the values of such a column. All the numerics inside one column share it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum Width {
    /// A decimal of 38 digits, of which this many follow the point.
    Scale(u8),
    /// A string, since no decimal holds them all.
    Text,
}

impl Default for Width {
    fn default() -> Self {
        Self::Scale(LEAST_SCALE)
    }
}

impl Width {
    /// Logs that a column has outgrown the default.
    pub fn announce(self, table: &TableName, column: &str) {
        match self {
            _ if self == Self::default() => {}
            Self::Scale(_) => {
                tracing::info!("widening the column {column} of {table} to {self}, which its values need")
            }
            Self::Text => tracing::warn!(
                "widening the column {column} of {table} to text: no decimal of {MAX_PRECISION} digits holds all its values\n  It sorts as text. Unless it is in the key of a lake's table, --cast {} gives numbers, rounded where need be.",
                rescued::column_argument(table, column, "=float64")
            ),
        }
    }
}

impl fmt::Display for Width {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Scale(scale) => write!(f, "decimal({MAX_PRECISION},{scale})"),
            Self::Text => f.write_str("text"),
        }
    }
}

/// The columns of a lake that have outgrown decimal(38,9), by table oid and column number.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct NumericWidths(BTreeMap<u32, BTreeMap<i16, Width>>);

impl NumericWidths {
    pub fn get(&self, table: u32, column: i16) -> Width {
        self.0.get(&table).and_then(|columns| columns.get(&column)).copied().unwrap_or_default()
    }

    /// Widens a column, which never becomes narrower. Returns whether it has changed.
    pub fn widen(&mut self, table: u32, column: i16, width: Width) -> bool {
        let is_wider = width > self.get(table, column);
        if is_wider {
            self.0.entry(table).or_default().insert(column, width);
        }
        is_wider
    }
}

impl PgType {
    /// The width of the numerics without a usable precision in this type; `None` if it has none.
    pub fn width(&self) -> Option<Width> {
        match self {
            Self::Numeric => Some(Width::Text),
            Self::AutoDecimal { scale } => Some(Width::Scale(*scale)),
            Self::Array { element: inner, .. }
            | Self::Range { bound: inner }
            | Self::Multirange { bound: inner } => inner.width(),
            Self::Composite { fields, .. } => fields.iter().find_map(|field| field.pg_type.width()),
            _ => None,
        }
    }

    pub fn has_auto_decimal(&self) -> bool {
        matches!(self.width(), Some(Width::Scale(_)))
    }

    /// Gives the width to every numeric without a usable precision in this type.
    pub fn with_width(&self, width: Width) -> Self {
        let inner = |inner: &Self| Box::new(inner.with_width(width));
        match self {
            Self::Numeric | Self::AutoDecimal { .. } => match width {
                Width::Scale(scale) => Self::AutoDecimal { scale },
                Width::Text => Self::Numeric,
            },
            Self::Array { element, depth, delimiter } => {
                Self::Array { element: inner(element), depth: *depth, delimiter: *delimiter }
            }
            Self::Range { bound } => Self::Range { bound: inner(bound) },
            Self::Multirange { bound } => Self::Multirange { bound: inner(bound) },
            Self::Composite { fields, dropped } => Self::Composite {
                fields: fields.iter().map(|field| field.with_width(width)).collect(),
                dropped: *dropped,
            },
            other => other.clone(),
        }
    }

    /// The type as the source's catalog has it, before any cast or width.
    pub fn declared(&self) -> Self {
        self.original().with_width(Width::Text)
    }
}

impl Column {
    pub fn with_width(&self, width: Width) -> Self {
        Self {
            name: self.name.clone(),
            type_name: self.type_name.clone(),
            pg_type: self.pg_type.with_width(width),
        }
    }
}

/// The most digits that some numerics have on each side of the point. Trailing zeros do not count.
#[derive(Clone, Copy, Debug, Default)]
pub struct Digits {
    whole: usize,
    fraction: usize,
    /// One of them is NaN or infinite, which no decimal holds.
    pub has_special: bool,
}

impl Digits {
    /// Measures the numerics without a usable precision in a column. A decimal counts with its whole scale.
    pub fn of(pg_type: &PgType, array: &dyn Array) -> Self {
        let other = if pg_type.has_auto_decimal() { Width::Text } else { Width::default() };
        let mut digits = Self::default();
        digits.measure(array, &pg_type.with_width(other).data_type());
        digits
    }

    /// As [`Self::of`], for values that are given as PostgreSQL's text. Also returns whether the column would
    /// hold all of them with its numerics as strings.
    pub fn of_texts<'a>(column: &Column, texts: impl IntoIterator<Item = &'a str>) -> Result<(Self, bool)> {
        let column = column.with_width(Width::Text);
        let mut builder = RowsBuilder::new(std::slice::from_ref(&column));
        for text in texts {
            builder.push_foreign_text(0, text.as_bytes())?;
            builder.end_row();
        }
        let rows = builder.finish()?;
        Ok((Self::of(&column.pg_type, &rows.columns[0]), rows.rescued_values == 0))
    }

    pub fn include(&mut self, other: Self) {
        self.whole = self.whole.max(other.whole);
        self.fraction = self.fraction.max(other.fraction);
        self.has_special |= other.has_special;
    }

    /// Whether that width holds every finite value exactly.
    pub fn fit(&self, width: Width) -> bool {
        match width {
            Width::Scale(scale) => {
                self.fraction <= scale.into() && self.whole + usize::from(scale) <= MAX_PRECISION.into()
            }
            Width::Text => true,
        }
    }

    /// The least width that holds every finite value exactly.
    pub fn width(&self) -> Width {
        let decimal = Width::Scale(self.fraction.clamp(LEAST_SCALE.into(), MAX_PRECISION.into()) as u8);
        if self.fit(decimal) { decimal } else { Width::Text }
    }

    /// The numerics lie wherever the array's type differs from `other`, which is the same type in another
    /// width.
    fn measure(&mut self, array: &dyn Array, other: &DataType) {
        match (array.data_type(), other) {
            (own, _) if own == other => {}
            (DataType::List(_), DataType::List(element)) => {
                self.measure(array.as_list::<i32>().values(), element.data_type())
            }
            (DataType::Struct(_), DataType::Struct(fields)) => {
                for (child, field) in array.as_struct().columns().iter().zip(fields) {
                    self.measure(child, field.data_type());
                }
            }
            (DataType::Utf8, _) => {
                array.as_string::<i32>().iter().flatten().for_each(|text| self.measure_text(text.as_bytes()))
            }
            (DataType::Decimal128(_, scale), _) => {
                let scale = usize::from(scale.unsigned_abs());
                let largest =
                    array.as_primitive::<Decimal128Type>().iter().flatten().map(i128::unsigned_abs).max();
                let length = largest.and_then(u128::checked_ilog10).map_or(0, |log| log as usize + 1);
                self.include(Self {
                    whole: length.saturating_sub(scale),
                    fraction: scale,
                    has_special: false,
                });
            }
            _ => {}
        }
    }

    #[inline]
    fn measure_text(&mut self, text: &[u8]) {
        let unsigned = text.strip_prefix(b"-").unwrap_or(text);
        if !unsigned.first().is_some_and(u8::is_ascii_digit) {
            self.has_special = true;
            return;
        }
        let point = unsigned.iter().position(|&byte| byte == b'.').unwrap_or(unsigned.len());
        let fraction = unsigned[point..].iter().rposition(|&byte| byte != b'0').unwrap_or(0);
        self.whole = self.whole.max(if unsigned[0] == b'0' { 0 } else { point });
        self.fraction = self.fraction.max(fraction);
    }
}
