//! Looks types up in the server's catalog, down to the base types inside them.

use std::collections::{BTreeSet, HashMap};

use super::Connection;
use crate::model::{Context, Error, Result, sql};
use crate::schema::{TypeCatalog, TypeDefinition, TypeUse};
use crate::types::{MoneyFormat, PgType};

/// The settings under which the text of values is read.
///
/// `lc_monetary` is not among them: it gives `money` its scale, so another one would change what a view or a
/// query computes. Its format is learned from the session instead.
pub const VALUE_SETTINGS: &[(&str, &str)] = &[
    ("DateStyle", "ISO"),
    ("IntervalStyle", "postgres"),
    ("TimeZone", "UTC"),
    ("extra_float_digits", "3"),
    ("bytea_output", "hex"),
    ("xmlbinary", "base64"),
    ("quote_all_identifiers", "off"),
];

const MONEY: u32 = 790;

/// For each use of a type, its name as `format_type` spells it, and our type for it.
pub fn resolve_types(connection: &mut Connection, uses: &[TypeUse]) -> Result<Vec<(String, PgType)>> {
    let mut resolve = || {
        let names = read_names(connection, uses)?;
        let catalog = TypeCatalog::read(connection, uses)?;
        let resolved = uses.iter().map(|used| {
            let name = names.get(&(used.oid, used.typmod)).ok_or_else(|| dropped(used.oid))?;
            Ok((name.clone(), catalog.pg_type(*used)))
        });
        resolved.collect::<Result<_>>()
    };
    resolve().context(|| "cannot look up the columns' types")
}

fn dropped(oid: u32) -> Error {
    Error::refused(format!("the type with oid {oid} was dropped meanwhile")).hint("Run the command again.")
}

fn read_names(connection: &mut Connection, uses: &[TypeUse]) -> Result<HashMap<(u32, i32), String>> {
    let distinct: BTreeSet<_> = uses.iter().map(|used| (used.oid, used.typmod)).collect();
    let typmods: Vec<_> = distinct.iter().map(|(_, typmod)| typmod.to_string()).collect();
    let rows = connection.query(&format!(
        "SELECT oid, typmod, format_type(oid, typmod) FROM unnest({}, '{{{}}}'::int4[]) AS used (oid, typmod)",
        sql::oids(distinct.iter().map(|(oid, _)| *oid)),
        typmods.join(","),
    ))?;
    rows.iter().map(|row| Ok(((row.get(0)?, row.get(1)?), row.get(2)?))).collect()
}

const DEFINITIONS: &str = "
    SELECT t.oid, CASE
        WHEN t.typtype = 'd' THEN json_build_object('domain',
            json_build_object('oid', t.typbasetype::int8, 'typmod', t.typtypmod, 'dimensions', t.typndims))
        WHEN t.typtype = 'e' THEN json_build_object('enum',
            ARRAY(SELECT enumlabel FROM pg_enum WHERE enumtypid = t.oid ORDER BY oid))
        WHEN t.typtype = 'c' THEN json_build_object('composite', json_build_object(
            'dropped', (SELECT count(*) FROM pg_attribute WHERE attrelid = t.typrelid AND attisdropped),
            'attributes', ARRAY(
                SELECT json_build_object('name', attname, 'type_name', format_type(atttypid, atttypmod), 'used',
                    json_build_object('oid', atttypid::int8, 'typmod', atttypmod, 'dimensions', attndims))
                FROM pg_attribute WHERE attrelid = t.typrelid AND attnum > 0 AND NOT attisdropped ORDER BY attnum)))
        WHEN t.typtype = 'r' THEN json_build_object('range',
            (SELECT rngsubtype::int8 FROM pg_range WHERE rngtypid = t.oid))
        WHEN t.typtype = 'm' THEN json_build_object('multirange',
            (SELECT rngsubtype::int8 FROM pg_range WHERE rngmultitypid = t.oid))
        WHEN t.typoutput = 'array_out'::regproc THEN json_build_object('array', json_build_object(
            'element', t.typelem::int8, 'delimiter', (SELECT typdelim::text FROM pg_type WHERE oid = t.typelem)))
        ELSE json_build_object('base', json_build_object(
            'output', (SELECT prosrc FROM pg_proc WHERE oid = t.typoutput),
            'file', (SELECT probin FROM pg_proc WHERE oid = t.typoutput),
            'send', (SELECT prosrc FROM pg_proc WHERE oid = t.typsend)))
    END
    FROM pg_type t";

impl TypeCatalog {
    /// Reads the definitions, with one round trip for each level of nesting.
    fn read(connection: &mut Connection, uses: &[TypeUse]) -> Result<Self> {
        let mut definitions = HashMap::new();
        let mut wanted: BTreeSet<u32> = uses.iter().map(|used| used.oid).collect();
        while !wanted.is_empty() {
            let mut inner = BTreeSet::new();
            for row in connection
                .query(&format!("{DEFINITIONS} WHERE t.oid = ANY ({})", sql::oids(wanted.iter().copied())))?
            {
                let definition: TypeDefinition =
                    serde_json::from_str(&row.get::<String>(1)?).map_err(Error::malformed_from)?;
                inner.extend(definition.inner_types());
                definitions.insert(row.get(0)?, definition);
            }
            if let Some(&oid) = wanted.iter().find(|oid| !definitions.contains_key(*oid)) {
                return Err(dropped(oid));
            }
            wanted = inner.into_iter().filter(|oid| !definitions.contains_key(oid)).collect();
        }
        let money = if definitions.contains_key(&MONEY) { read_money_format(connection)? } else { None };
        Ok(Self {
            definitions,
            money,
            intervals_have_infinity: connection.server_version() >= 170_000,
            converts_text: connection.converts_text(),
        })
    }
}

fn read_money_format(connection: &mut Connection) -> Result<Option<MoneyFormat>> {
    let rows = connection.query("SELECT scale(0::money::numeric), 12345678::money, (-12345678)::money")?;
    let Some(row) = rows.first() else { return Ok(None) };
    Ok(MoneyFormat::learn(row.get(0)?, &row.get::<String>(1)?, &row.get::<String>(2)?))
}
