//! Passes rows of a batch to the server, as a query that gives them.

use std::collections::BTreeMap;

use super::{PLACE, XID};
use crate::model::{Error, Result, sql};
use crate::schema::Evaluation;
use crate::types::{Cells, enclose, rescued};

/// A query for some columns of the rows, under their own names. `inputs` has the number of each column, and
/// its collation if it has one.
pub(super) fn given_rows(
    evaluation: &Evaluation<'_>,
    inputs: &BTreeMap<i16, Option<String>>,
) -> Result<String> {
    let Evaluation { source, leaf, rows, xids, .. } = evaluation;
    let xids: Vec<_> = rows.iter().map(|&row| (xids.value(row) as u32).to_string()).collect();
    let mut typed = vec![format!("{leaf}::oid AS tableoid"), format!("n AS {PLACE}"), format!("x AS {XID}")];
    let mut aliases = vec!["n".to_owned(), "x".to_owned()];
    let mut arrays = vec![
        format!("generate_series(1, {})", rows.len()),
        format!("unnest('{{{}}}'::xid[])", xids.join(",")),
    ];
    for (number, collation) in inputs {
        let at = source
            .position(*number)
            .ok_or_else(|| Error::malformed("a generated column reads one that the lake lacks"))?;
        let column = &source.attributes[at].column;
        let collate = collation.as_ref().map(|name| format!(" COLLATE {name}")).unwrap_or_default();
        typed.push(format!("c{number}::{}{collate} AS {}", column.type_name, sql::identifier(&column.name)));
        aliases.push(format!("c{number}"));
        arrays.push(format!("unnest({}::text[])", sql::literal(&array_literal(evaluation, at)?)));
    }
    Ok(format!(
        "SELECT {} FROM ROWS FROM ({}) AS texts ({})",
        typed.join(", "),
        arrays.join(", "),
        aliases.join(", ")
    ))
}

/// The rows' values in the column at this place, as the text of a `text[]`.
fn array_literal(evaluation: &Evaluation<'_>, at: usize) -> Result<String> {
    let column = &evaluation.source.attributes[at].column;
    let cells = Cells::new(&column.pg_type, evaluation.batch.column(at))?;
    let mut literal = Vec::new();
    let mut text = Vec::new();
    for &row in evaluation.rows {
        literal.push(if literal.is_empty() { b'{' } else { b',' });
        if rescued::print(&cells, evaluation.rescued, &column.name, row, &mut text)? {
            let start = literal.len();
            literal.extend_from_slice(&text);
            enclose(&mut literal, start, |byte| matches!(byte, b'"' | b'\\').then_some(b'\\'));
        } else {
            literal.extend_from_slice(b"NULL");
        }
    }
    literal.push(b'}');
    String::from_utf8(literal).map_err(Error::malformed_from)
}
