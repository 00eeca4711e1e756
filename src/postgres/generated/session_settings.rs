//! Finds the rows whose generated values depend on the settings of the session that wrote them.
//!
//! PostgreSQL takes a function's word that it is immutable, and keeps no record of a writer's settings. So a value is
//! computed under settings that lie far apart, and is trusted only if all agree.

use super::{GeneratedColumn, PLACE};
use crate::model::{ErrorKind, Result};
use crate::postgres::Connection;

/// The two ends of the range of UTC offsets, an offset of odd minutes, and three rules for summer time. The first also
/// changes how values are printed.
const OTHER_SETTINGS: [&str; 6] = [
    "SET LOCAL TimeZone = 'Etc/GMT+12'; SET LOCAL DateStyle = 'SQL, DMY'; SET LOCAL IntervalStyle = iso_8601;
     SET LOCAL extra_float_digits = 0; SET LOCAL bytea_output = escape",
    "SET LOCAL TimeZone = 'Etc/GMT-14'",
    "SET LOCAL TimeZone = 'Asia/Kathmandu'",
    "SET LOCAL TimeZone = 'America/New_York'",
    "SET LOCAL TimeZone = 'Europe/Berlin'",
    "SET LOCAL TimeZone = 'Australia/Sydney'",
];

/// Says for each of the `count` rows of the query `given` whether its values depend on settings. It must run in a
/// transaction.
pub(super) fn depend_on_settings(
    connection: &mut Connection,
    wanted: &[GeneratedColumn<'_>],
    given: &str,
    count: usize,
) -> Result<Vec<bool>> {
    // The binary form of a value is the same under all settings.
    let value = |column: &GeneratedColumn<'_>| column.attribute.column.copy_expression(&column.computed());
    let values = wanted.iter().map(value).collect::<Vec<_>>().join(", ");
    let select = format!(
        "SELECT encode(sha256(record_send(ROW({values}))), 'hex') FROM ({given}) AS given ORDER BY {PLACE}"
    );
    connection.execute("SAVEPOINT settings")?;
    let mut digests_under = |settings: &str| -> Result<Option<Vec<String>>> {
        let rows = match connection.query(&format!("{settings}; {select}")) {
            Err(error) if error.kind() == ErrorKind::Server && error.transient().is_none() => None,
            other => Some(other?),
        };
        connection.execute("ROLLBACK TO settings")?;
        rows.map(|rows| rows.iter().map(|row| row.get(0)).collect()).transpose()
    };
    // A function that fails under some settings depends on them, and it is not known for which row.
    let Some(usual) = digests_under("")? else { return Ok(vec![true; count]) };
    let mut depends = vec![false; count];
    for settings in OTHER_SETTINGS {
        let Some(other) = digests_under(settings)? else { return Ok(vec![true; count]) };
        for (depends, (usual, other)) in depends.iter_mut().zip(usual.iter().zip(&other)) {
            *depends |= usual != other;
        }
        if !depends.contains(&false) {
            break;
        }
    }
    Ok(depends)
}
