//! Completes a connection string from the service file, then from the environment.

use std::io;
use std::path::{Path, PathBuf};

use super::conninfo::{self, KEYWORDS, Keywords};
use crate::model::{Error, Result};

/// Where Debian's and Red Hat's builds of libpq look when `PGSYSCONFDIR` is not set.
const SYSTEM_FOLDERS: [&str; 2] = ["/etc/postgresql-common", "/etc/sysconfig/pgsql"];

pub fn complete(
    found: &mut Keywords,
    variable: impl Fn(&str) -> Option<String>,
    home: Option<&Path>,
) -> Result<()> {
    if let Some(name) = found.get("service").cloned().or_else(|| variable("PGSERVICE")) {
        for (keyword, value) in service(&name, &variable, home)? {
            found.entry(keyword).or_insert(value);
        }
    }
    for (keyword, name) in KEYWORDS {
        if let Some(value) = name.and_then(&variable) {
            found.entry(keyword).or_insert(value);
        }
    }
    if variable("PGREQUIRESSL").is_some_and(|value| value.starts_with('1')) {
        found.entry("sslmode").or_insert_with(|| "require".to_owned());
    }
    Ok(())
}

fn service(name: &str, variable: impl Fn(&str) -> Option<String>, home: Option<&Path>) -> Result<Keywords> {
    let named = variable("PGSERVICEFILE").map(PathBuf::from);
    let personal = named.clone().or_else(|| Some(home?.join(".pg_service.conf")));
    let folders = variable("PGSYSCONFDIR").map_or(SYSTEM_FOLDERS.map(String::from).to_vec(), |one| vec![one]);
    let shared = folders.iter().map(|folder| Path::new(folder).join("pg_service.conf"));
    let files: Vec<_> = personal.into_iter().chain(shared).collect();
    for file in &files {
        let context = format!("cannot use the service file {}", file.display());
        match std::fs::read(file) {
            Ok(bytes) => {
                let section = section(&String::from_utf8_lossy(&bytes), name);
                if let Some(found) = section.map_err(|error| error.context(context))? {
                    return Ok(found);
                }
            }
            Err(cause) if cause.kind() == io::ErrorKind::NotFound && named.as_ref() != Some(file) => {}
            Err(cause) => return Err(Error::usage_from(cause).context(context)),
        }
    }
    let files: Vec<_> = files.iter().map(|file| file.display().to_string()).collect();
    Err(Error::usage(format!("the service \"{}\" is not defined", super::redact(name)))
        .hint(format!("Add its section to one of: {}", files.join(", "))))
}

fn section(text: &str, name: &str) -> Result<Option<Keywords>> {
    let lines = text.trim_start_matches('\u{feff}').lines().map(str::trim).zip(1..);
    let mut lines = lines.filter(|(line, _)| !line.is_empty() && !line.starts_with('#'));
    let heading = format!("[{name}]");
    if !lines.any(|(line, _)| line.starts_with(&heading)) {
        return Ok(None);
    }
    let mut found = Keywords::new();
    for (line, number) in lines.take_while(|(line, _)| !line.starts_with('[')) {
        let mut pair = Keywords::new();
        match line.split_once('=') {
            Some(("service", _)) => Err(Error::usage("a service cannot name another service")),
            Some((name, value)) if !name.ends_with(' ') => {
                conninfo::store(&mut pair, name, value.to_owned(), true)
            }
            _ => Err(Error::usage("it is not keyword=value, with no space before the \"=\"")),
        }
        .map_err(|error| error.context(format_args!("line {number}")))?;
        // The first line for a keyword wins.
        pair.append(&mut found);
        found = pair;
    }
    Ok(Some(found))
}
