//! Finds out what `money` means in a database, without the server's locales.

use super::reader::Reader;
use crate::model::Result;
use crate::physical::rows::{NoToast, Shape, Unpacker};
use crate::types::MoneyFormat;

/// `lc_monetary` as the database sets it, or else as it is set for all roles, or else for the cluster.
pub fn locale(reader: &Reader<'_>, of_cluster: Option<&str>) -> Result<String> {
    let text = Shape::new(-1, b'i');
    let mut found = [None, None];
    reader.scan(
        "pg_db_role_setting",
        ["setdatabase", "setrole", "setconfig"],
        |[database, role, settings]| {
            let level =
                [reader.database.oid, 0].iter().position(|oid| database.oid().is_ok_and(|set| set == *oid));
            let (Some(level), Some(shape), 0) = (level, text, role.oid()?) else { return Ok(()) };
            if settings.is_out_of_line() {
                found[level] = Some("a locale that is not known".to_owned());
                return Ok(());
            }
            for setting in settings.elements(text)? {
                if let Some(name) =
                    Unpacker::default().payload(shape, &setting, &NoToast)?.strip_prefix(b"lc_monetary=")
                {
                    found[level] = Some(String::from_utf8_lossy(name).into_owned());
                }
            }
            Ok(())
        },
    )?;
    Ok(found.into_iter().flatten().next().unwrap_or_else(|| of_cluster.unwrap_or("C").to_owned()))
}

/// The format of `money` in the few locales that are known without a server.
pub fn format(locale: &str) -> Option<MoneyFormat> {
    match locale.split('.').next()? {
        "C" | "POSIX" | "en_US" => MoneyFormat::learn(2, "$12,345,678.00", "-$12,345,678.00"),
        _ => None,
    }
}
