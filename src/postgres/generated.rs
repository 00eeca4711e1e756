//! Gets from the server the generated columns that it does not send.

use std::collections::BTreeMap;
use std::sync::Arc;

use arrow_array::cast::AsArray;
use arrow_array::{ArrayRef, RecordBatch};
use parking_lot::Mutex;
use serde::Deserialize;

use super::{Connection, Endpoint, Scan, now, session};
use crate::model::{Error, Lsn, Result, Stop, sql};
use crate::schema::{Attribute, Evaluate, Evaluated, Evaluation, Evaluator, Generated, Guesses, SourceTable};
use crate::types::{Cells, Column, PgType, rescued};

/// A row's place among those that are given, under a name that no expression is likely to use.
const PLACE: &str = "\"pg_arrow place\"";
/// Whether a stored row is younger than the function. It is NULL where there is no such row.
const RECENT: &str = "\"pg_arrow recent\"";

/// Connects when it is first needed.
struct ServerEvaluator {
    endpoint: Endpoint,
    stop: Stop,
    connection: Mutex<Option<Connection>>,
}

impl Evaluator {
    pub fn new(endpoint: &Endpoint, stop: &Stop) -> Self {
        Self::through(ServerEvaluator {
            endpoint: endpoint.clone(),
            stop: stop.clone(),
            connection: Mutex::new(None),
        })
    }
}

impl Evaluate for ServerEvaluator {
    /// The `wanted` columns for some `rows` of a batch, which starts with the table's columns.
    ///
    /// PostgreSQL's own immutable functions give now what they gave then. Any other may depend on settings, or have been
    /// replaced, so the stored values are read, and only a version of a row that the source no longer has is computed.
    fn evaluate(&self, evaluation: &Evaluation<'_>) -> Result<Evaluated> {
        let &Evaluation { source, leaf, columns: wanted, batch, rescued: texts, xids, rows } = evaluation;
        let mut guard = self.connection.lock();
        let connection = guard.take().map_or_else(|| session(&self.endpoint, &self.stop), Ok)?;
        let connection = guard.insert(connection);

        let wanted: Vec<(&Attribute, &Generated)> = wanted
            .iter()
            .filter_map(|&at| Some((&source.attributes[at], source.attributes[at].generated.as_ref()?)))
            .collect();
        let mut inputs: BTreeMap<i16, Option<String>> =
            wanted.iter().flat_map(|(_, generated)| generated.inputs.iter().cloned()).collect();
        let stored = Stored::find(connection, source, leaf, &wanted)?;
        for &number in stored.iter().flat_map(|stored| stored.key.iter().chain(&stored.compared)) {
            inputs.entry(number).or_default();
        }
        let given = given_rows(source, leaf, &inputs, (batch, texts), rows)?;
        let list = wanted.iter().map(|(Attribute { number, column, .. }, generated)| {
            let computed = format!("({})::{}", generated.expression, column.type_name);
            column.copy_expression(&match stored {
                Some(_) => format!(
                    "(CASE WHEN stored.{PLACE} IS NULL THEN {computed} ELSE stored.\"pg_arrow {number}\" END)"
                ),
                None => format!("({computed})"),
            })
        });
        let list = list.collect::<Vec<_>>().join(", ");
        let select = match &stored {
            Some(stored) => format!(
                "WITH given AS ({given}) SELECT {list}, stored.{RECENT} FROM given LEFT JOIN ({}) AS stored USING ({PLACE}) ORDER BY {PLACE}",
                stored.select(source, &wanted)
            ),
            None => format!("SELECT {list} FROM ({given}) AS given"),
        };

        let is_recent = Column { name: "recent".into(), type_name: "boolean".into(), pg_type: PgType::Bool };
        let columns = wanted.iter().map(|(attribute, _)| attribute.column.clone());
        let columns: Arc<[_]> = columns.chain(stored.is_some().then_some(is_recent)).collect();
        let scan = Scan::computed(&format!("the generated columns of {}", source.name), columns, select);
        let mut values = Vec::new();
        connection
            .execute("BEGIN READ ONLY; SET LOCAL search_path TO DEFAULT; SET LOCAL TimeZone TO DEFAULT")?;
        let read = scan.read(connection, |some| {
            values.push(some);
            Ok(())
        });
        let guesses = read.and_then(|()| {
            let Some(stored) = &stored else { return Ok(Guesses::default()) };
            let recent = || values.iter().flat_map(|some| some.columns[wanted.len()].as_boolean());
            let misleads = recent().any(|found| found.is_none())
                && connection.query_one(&stored.disagreement(source, &wanted, &given))?.flag(0)?;
            let is_guess = |&(&row, recent): &(&usize, Option<bool>)| match recent {
                None => misleads || stored.is_altered_since(xids.value(row)),
                // The row may be a later version with the same inputs, as after a backfill.
                Some(is_recent) => is_recent && stored.is_altered_since(xids.value(row)),
            };
            let rows: Vec<usize> = rows.iter().zip(recent()).filter(is_guess).map(|(&row, _)| row).collect();
            let replaced_by = if rows.is_empty() { Lsn::default() } else { now(connection)?.0.lsn };
            Ok(Guesses { rows, replaced_by })
        });
        let ended = connection.execute("ROLLBACK");
        let guesses = guesses?;
        ended?;
        match values.iter().map(|some| some.len).sum::<usize>() == rows.len() {
            true => Ok(Evaluated { values, guesses }),
            false => Err(Error::malformed("the server computed another number of rows than it was given")),
        }
    }
}

/// A query for the `inputs` of the rows, each with its collation if it has one, under their own names.
fn given_rows(
    source: &SourceTable,
    leaf: u32,
    inputs: &BTreeMap<i16, Option<String>>,
    (batch, texts): (&RecordBatch, &ArrayRef),
    rows: &[usize],
) -> Result<String> {
    let mut typed = vec![format!("{leaf}::oid AS tableoid"), format!("n AS {PLACE}")];
    let mut aliases = vec!["n".to_owned()];
    let mut arrays = vec![format!("generate_series(1, {})", rows.len())];
    for (number, collation) in inputs {
        let at = source
            .position(*number)
            .ok_or_else(|| Error::malformed("a generated column reads one that the lake lacks"))?;
        let column = &source.attributes[at].column;
        let collate = collation.as_ref().map(|name| format!(" COLLATE {name}")).unwrap_or_default();
        typed.push(format!("c{number}::{}{collate} AS {}", column.type_name, sql::identifier(&column.name)));
        aliases.push(format!("c{number}"));
        let literal =
            array_literal(&Cells::new(&column.pg_type, batch.column(at))?, texts, &column.name, rows)?;
        arrays.push(format!("unnest({}::text[])", sql::literal(&literal)));
    }
    Ok(format!(
        "SELECT {} FROM ROWS FROM ({}) AS texts ({})",
        typed.join(", "),
        arrays.join(", "),
        aliases.join(", ")
    ))
}

/// Where the source keeps the values, and how a row is found there.
#[derive(Deserialize)]
struct Stored {
    /// The leaf and its columns as they are called now, quoted.
    table: String,
    names: BTreeMap<i16, String>,
    /// The last transaction to alter a function that the columns call, at any remove.
    altered_by: Option<u32>,
    #[serde(skip)]
    key: Vec<i16>,
    /// The columns that must be the same for the row to be the same version.
    #[serde(skip)]
    compared: Vec<i16>,
}

impl Stored {
    /// `None` if computing them can be trusted, or the source no longer has the table or one of its columns.
    fn find(
        connection: &mut Connection,
        source: &SourceTable,
        leaf: u32,
        wanted: &[(&Attribute, &Generated)],
    ) -> Result<Option<Self>> {
        let numbers: Vec<String> = wanted.iter().map(|(attribute, _)| attribute.number.to_string()).collect();
        // Types 3734 and 3769 name text search configurations and dictionaries, which can be altered.
        let rows = connection.query(&format!(
            r"WITH RECURSIVE used AS (
                  SELECT used[1]::oid FROM pg_attrdef, regexp_matches(adbin::text, ':(?:op)?funcid (\d+)|:consttype (3734|3769) ', 'g') AS used
                  WHERE adrelid = {root} AND adnum IN ({}) AND (used[1]::oid >= 16384 OR used[2] IS NOT NULL)),
              called AS (
                  TABLE used UNION
                  SELECT callee.oid FROM called JOIN pg_proc caller ON caller.oid = called.used, pg_proc callee
                  WHERE callee.oid >= 16384 AND callee.proname = ANY (ARRAY(
                      SELECT unnest(ARRAY[word[1], lower(word[1])])::name
                      FROM regexp_matches(coalesce(pg_get_function_sqlbody(caller.oid), caller.prosrc), '(\w+)\W?\s*\(', 'g') AS word)))
              SELECT json_build_object('table', c.oid::regclass, 'names',
                     (SELECT json_object_agg(attnum, quote_ident(attname)) FROM pg_attribute
                      WHERE attrelid = {root} AND attnum > 0 AND NOT attisdropped),
                     'altered_by', (SELECT xmin::text::int8 FROM pg_proc WHERE oid IN (TABLE called) AND age(xmin) >= 0
                                    ORDER BY age(xmin) LIMIT 1))
              FROM pg_class c WHERE c.oid = {leaf} AND EXISTS (TABLE used)",
            numbers.join(", "),
            root = source.oid,
        ))?;
        let Some(row) = rows.first() else { return Ok(None) };
        let mut stored: Self = row.json(0)?;
        stored.key = source.leaves.get(&leaf).map(|leaf| leaf.key.clone()).unwrap_or_default();
        stored.key.retain(|&number| source.attribute(number).is_some_and(|key| key.generated.is_none()));
        let is_input = |number: i16| {
            wanted.iter().any(|(_, generated)| generated.inputs.iter().any(|(input, _)| *input == number))
        };
        let prints_as_stored = |attribute: &Attribute| {
            let pg_type = &attribute.column.pg_type;
            attribute.generated.is_none() && (!pg_type.is_number() || pg_type.data_type().is_integer())
        };
        let compared = source.attributes.iter().filter(|attribute| {
            is_input(attribute.number) || (stored.key.is_empty() && prints_as_stored(attribute))
        });
        stored.compared = compared.map(|attribute| attribute.number).collect();
        let mut needed =
            wanted.iter().map(|(attribute, _)| &attribute.number).chain(&stored.key).chain(&stored.compared);
        Ok(needed.all(|number| stored.names.contains_key(number)).then_some(stored))
    }

    /// Transaction ids wrap around.
    fn is_altered_since(&self, xid: i64) -> bool {
        self.altered_by.is_some_and(|altered| altered.wrapping_sub(xid as u32).cast_signed() >= 0)
    }

    /// A query for whether computing gives another value than the stored one, in any `given` row that the source still has.
    fn disagreement(&self, source: &SourceTable, wanted: &[(&Attribute, &Generated)], given: &str) -> String {
        let differs = wanted.iter().map(|(Attribute { number, column, .. }, generated)| {
            format!(
                "({})::{}::text IS DISTINCT FROM \"pg_arrow {number}\"::text",
                generated.expression, column.type_name
            )
        });
        format!(
            "WITH given AS ({given}) SELECT EXISTS (SELECT FROM given JOIN ({}) AS stored USING ({PLACE}) WHERE {})",
            self.select(source, wanted),
            differs.collect::<Vec<_>>().join(" OR "),
        )
    }

    /// A query for the stored values of those rows of `given` that the source still has.
    fn select(&self, source: &SourceTable, wanted: &[(&Attribute, &Generated)]) -> String {
        let in_table = |number: &i16| format!("leaf.{}", self.names[number]);
        let in_given = |number: &i16| {
            let name = source.attribute(*number).map(|attribute| attribute.column.name.as_str());
            format!("given.{}", sql::identifier(name.unwrap_or_default()))
        };
        let values = wanted
            .iter()
            .map(|(Attribute { number, .. }, _)| format!(", {} AS \"pg_arrow {number}\"", in_table(number)));
        let same_key =
            self.key.iter().map(|number| format!("{} = {} AND ", in_table(number), in_given(number)));
        let row =
            |column: &dyn Fn(&i16) -> String| self.compared.iter().map(column).collect::<Vec<_>>().join(", ");
        let is_recent =
            self.altered_by.map_or("false".into(), |xid| format!("age(leaf.xmin) <= age('{xid}'::xid)"));
        format!(
            "SELECT DISTINCT ON (1) given.{PLACE}, {is_recent} AS {RECENT}{}
             FROM given JOIN ONLY {} AS leaf ON {}ROW({})::text = ROW({})::text
             ORDER BY 1, age(leaf.xmin)",
            values.collect::<String>(),
            self.table,
            same_key.collect::<String>(),
            row(&in_table),
            row(&in_given),
        )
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
