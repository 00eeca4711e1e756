//! Has the server compute the generated columns that it does not send.

use std::sync::Arc;

use arrow_array::{ArrayRef, RecordBatch};
use parking_lot::Mutex;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::{Attribute, Connection, Endpoint, Scan, SourceTable, session};
use crate::model::{Error, ErrorKind, Result, Stop, sql};
use crate::types::{Cells, Rows, rescued};

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct Generated {
    pub expression: String,
    pub stored: bool,
    /// The numbers of the columns that it reads, each with its collation if it has one.
    pub inputs: Vec<(i16, Option<String>)>,
}

/// Connects when it is first needed.
#[derive(Default)]
pub struct Evaluator {
    /// A reader of the journal has no server.
    server: Option<(Endpoint, Stop)>,
    connection: Mutex<Option<Connection>>,
}

impl SourceTable {
    /// The places of the generated columns that the leaf's changes lack.
    pub fn unsent(&self, leaf: u32) -> Vec<usize> {
        let sent = |attribute: &Attribute| {
            self.leaves.get(&leaf).is_none_or(|leaf| leaf.order.contains(&attribute.number))
        };
        (0..self.attributes.len())
            .filter(|&at| self.attributes[at].generated.is_some() && !sent(&self.attributes[at]))
            .collect()
    }
}

impl Evaluator {
    pub fn new(endpoint: &Endpoint, stop: &Stop) -> Self {
        Self { server: Some((endpoint.clone(), stop.clone())), connection: Mutex::new(None) }
    }

    /// The `wanted` columns for some `rows` of a batch, which starts with the table's columns. Their expressions
    /// are immutable and read nothing but the row, so they give now what they gave then.
    pub fn evaluate(
        &self,
        source: &SourceTable,
        leaf: u32,
        wanted: &[usize],
        (batch, texts): (&RecordBatch, &ArrayRef),
        rows: &[usize],
    ) -> Result<Vec<Rows>> {
        let absent = || Error::new(ErrorKind::Server, "only the server can compute its generated columns");
        let (endpoint, stop) = self.server.as_ref().ok_or_else(absent)?;
        let generated = || {
            wanted
                .iter()
                .map(|&at| &source.attributes[at])
                .filter_map(|attribute| Some((attribute, attribute.generated.as_ref()?)))
        };
        let inputs: std::collections::BTreeSet<_> =
            generated().flat_map(|(_, generated)| &generated.inputs).collect();
        let (mut typed, mut aliases) = (vec![format!("{leaf}::oid AS tableoid")], vec!["n".to_owned()]);
        let mut arrays = vec![format!("generate_series(1, {})", rows.len())];
        for (number, collation) in inputs {
            let at = source
                .position(*number)
                .ok_or_else(|| Error::malformed("a generated column reads one that the lake lacks"))?;
            let column = &source.attributes[at].column;
            let collate = collation.as_ref().map(|name| format!(" COLLATE {name}")).unwrap_or_default();
            typed.push(format!(
                "c{number}::{}{collate} AS {}",
                column.type_name,
                sql::identifier(&column.name)
            ));
            aliases.push(format!("c{number}"));
            let literal =
                array_literal(&Cells::new(&column.pg_type, batch.column(at))?, texts, &column.name, rows)?;
            arrays.push(format!("unnest({}::text[])", sql::literal(&literal)));
        }
        let list = generated().map(|(attribute, generated)| {
            attribute
                .column
                .copy_expression(&format!("(({})::{})", generated.expression, attribute.column.type_name))
        });
        let select = format!(
            "SELECT {} FROM (SELECT {} FROM ROWS FROM ({}) AS texts ({})) AS typed",
            list.collect::<Vec<_>>().join(", "),
            typed.join(", "),
            arrays.join(", "),
            aliases.join(", ")
        );
        let columns: Arc<[_]> = generated().map(|(attribute, _)| attribute.column.clone()).collect();
        let mut guard = self.connection.lock();
        let connection = guard.take().map_or_else(|| session(endpoint, stop), Ok)?;
        let mut values = Vec::new();
        Scan::computed(&format!("the generated columns of {}", source.name), columns, select).read(
            guard.insert(connection),
            |some| {
                values.push(some);
                Ok(())
            },
        )?;
        match values.iter().map(|some| some.len).sum::<usize>() == rows.len() {
            true => Ok(values),
            false => Err(Error::malformed("the server computed another number of rows than it was given")),
        }
    }
}

fn array_literal(cells: &Cells<'_>, texts: &ArrayRef, name: &str, rows: &[usize]) -> Result<String> {
    let (mut literal, mut text) = (Vec::new(), Vec::new());
    for &row in rows {
        literal.push(if literal.is_empty() { b'{' } else { b',' });
        if rescued::print(cells, texts, name, row, &mut text)? {
            let start = literal.len();
            literal.extend_from_slice(&text);
            crate::types::enclose(&mut literal, start, |byte| matches!(byte, b'"' | b'\\').then_some(b'\\'));
        } else {
            literal.extend_from_slice(b"NULL");
        }
    }
    literal.push(b'}');
    String::from_utf8(literal).map_err(Error::malformed)
}
