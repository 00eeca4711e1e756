//! Gets from the server the generated columns that it does not send with changes.
//!
//! - `evaluator`: asks the server for the values of a batch of rows.
//! - `given_rows`: passes those rows to the server as a query.
//! - `stored_values`: finds the same rows in the table, where computing their values cannot be trusted.
//! - `session_settings`: finds the values that depend on the writer's time zone or other settings.
//! - `functions`: finds the functions that the columns call, and when those last changed what they compute.

mod evaluator;
mod functions;
mod given_rows;
mod session_settings;
mod stored_values;

pub(super) use functions::record_function_settings;

use crate::schema::{Attribute, Generated};

/// The name of a row's place among those that are given. No expression is likely to use it.
const PLACE: &str = "\"pg_arrow place\"";

/// The name of the id of the transaction that wrote a given row, without its epoch.
const XID: &str = "\"pg_arrow xid\"";

/// A column whose values are wanted.
struct GeneratedColumn<'a> {
    attribute: &'a Attribute,
    generated: &'a Generated,
}

impl GeneratedColumn<'_> {
    /// SQL that computes the column from its inputs.
    fn computed(&self) -> String {
        format!("({})::{}", self.generated.expression, self.attribute.column.type_name)
    }

    /// The name under which the column's stored value is selected.
    fn stored_alias(&self) -> String {
        format!("\"pg_arrow {}\"", self.attribute.number)
    }
}
