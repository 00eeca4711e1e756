//! `--config`: a TOML file whose keys are the long options.
//!
//! One file serves all commands and sources, so a key that does not apply to a run is passed over.

use std::path::{Path, PathBuf};

use toml::{Table, Value};

use super::changes::ChangesOptions;
use super::export::ExportOptions;
use super::field::{Arity, Fields, invalid, is_same_name, unknown};
use super::ineffective::CommandOptions;
use super::logging::LoggingOptions;
use super::subscription::CheckOptions;
use super::sync::SyncOptions;
use super::verify::VerifyOptions;
use crate::model::{Context, Error, Result};

/// Far above any real file, and far below what would take long to refuse.
const MOST_BYTES: u64 = 4 << 20;
/// The section with one table of options for each pattern, and the options that it takes.
pub const PER_TABLE: &str = "tables";
pub const PER_TABLE_KEYS: [&str; 4] = ["cast", "exclude-column", "keyless", "partition-by"];
/// The command line adds to these, so that one more exclusion does not let the file's secrets through.
const ADDITIVE: [&str; 5] = ["exclude-table", "exclude-column", "cast", "keyless", "partition-by"];
/// These go into a field of their own, since they hold for every run and may match nothing in this one.
const STANDING: [&str; 2] = ["cast", "exclude-table"];

/// A settings file whose keys are all known.
pub struct SettingsFile {
    path: PathBuf,
    /// One for each value, in the file's order.
    settings: Vec<(String, Value)>,
}

impl SettingsFile {
    pub fn open(path: &Path) -> Result<Self> {
        let settings = settings(read(path)?).context(|| format!("in {}", path.display()))?;
        Ok(Self { path: path.to_owned(), settings })
    }

    /// Fills what the command line has left unsaid. Where the two add up, the file's values come first.
    pub fn fill<T: Fields + Clone>(&self, options: &mut T) -> Result<()> {
        let typed = options.clone();
        for (key, value) in self.settings.iter().rev() {
            let is_overruled = typed.is_given(key) && !ADDITIVE.contains(&key.as_str());
            if !(is_overruled || key == "table" && typed.is_given("query")) {
                prepend(options, key, value).context(|| format!("in {}", self.path.display()))?;
            }
        }
        Ok(())
    }

    /// Drops the file's options that have no effect on this run, and refuses such options that were `typed`.
    /// `lifted` names the exclusions that the command line lifts.
    pub fn drop_ineffective<T: CommandOptions>(
        &self,
        options: &mut T,
        typed: &T,
        lifted: &[(&str, &str)],
    ) -> Result<()> {
        for &(key, word) in lifted.iter().filter(|_| !T::REMEMBERS_EXCLUSIONS) {
            let mut exclusions =
                self.settings.iter().filter(|(name, _)| name == key && options.field(key).is_some());
            if let Some((_, value)) = exclusions.find(|(_, value)| value.as_str() != Some(word)) {
                return Err(Error::usage(format!(
                    "the command line cannot lift {key} = {:?}",
                    text(key, value)?
                ))
                .hint("Take it out of the file. Only what a lake or a slot remembers is lifted.")
                .context(format!("in {}", self.path.display())));
            }
        }
        for found in options.ineffective() {
            if typed.is_given(found.option) || !found.is_harmless {
                return Err(found.error);
            }
            if let Some(field) = options.field_mut(found.option) {
                field.clear();
            }
        }
        options.note_typed(typed);
        Ok(())
    }
}

/// Does nothing for an option of another command.
fn prepend(options: &mut dyn Fields, key: &str, value: &Value) -> Result<()> {
    let name = if STANDING.contains(&key) { format!("standing-{key}") } else { key.to_owned() };
    let Some(field) = options.field_mut(&name) else { return Ok(()) };
    let text = match (field.arity(), value) {
        (Arity::Flag, Value::Boolean(false)) => return Ok(()),
        (Arity::Flag, Value::Boolean(true)) => String::new(),
        (Arity::Flag, _) => return Err(Error::usage(format!("{key} takes true or false"))),
        (_, value) => text(key, value)?,
    };
    field.add(&text).map_err(|error| invalid(key, &text, error))?;
    field.rotate();
    Ok(())
}

/// The keys that a file can have, whichever commands take them.
pub fn keys() -> Vec<(String, Arity)> {
    let commands: [&dyn Fields; 6] = [
        &SyncOptions::default(),
        &ExportOptions::default(),
        &ChangesOptions::default(),
        &CheckOptions::default(),
        &VerifyOptions::default(),
        &LoggingOptions::default(),
    ];
    let mut keys = Vec::new();
    for options in commands {
        let names =
            options.names().into_iter().filter(|name| *name != "config" && !name.starts_with("standing_"));
        keys.extend(names.filter_map(|name| Some((name.replace('_', "-"), options.field(name)?.arity()))));
    }
    keys.sort_by(|one, other| one.0.cmp(&other.0));
    keys.dedup_by(|one, other| one.0 == other.0);
    keys
}

fn read(path: &Path) -> Result<Table> {
    let mut bytes = Vec::new();
    let file = std::fs::File::open(path).map(|file| std::io::Read::take(file, MOST_BYTES + 1));
    file.and_then(|mut file| std::io::Read::read_to_end(&mut file, &mut bytes))
        .map_err(|error| Error::usage(format!("cannot read {}: {error}", path.display())))?;
    if bytes.len() as u64 > MOST_BYTES {
        return Err(Error::usage(format!("{} is over 4 MiB, the limit for a settings file", path.display())));
    }
    // Windows PowerShell writes UTF-16 unless it is told otherwise.
    let wide = |rest: &[u8], unit: fn([u8; 2]) -> u16| {
        String::from_utf16(&rest.as_chunks().0.iter().copied().map(unit).collect::<Vec<_>>()).ok()
    };
    let text = match bytes.as_slice() {
        [0xFF, 0xFE, rest @ ..] => wide(rest, u16::from_le_bytes),
        [0xFE, 0xFF, rest @ ..] => wide(rest, u16::from_be_bytes),
        plain => str::from_utf8(plain).ok().map(str::to_owned),
    };
    let text = text.ok_or_else(|| {
        Error::usage(format!("{} is not UTF-8 text", path.display())).hint("Save it as UTF-8.")
    })?;
    let text = text.trim_start_matches('\u{FEFF}').replace("\r\n", "\n");
    text.parse().map_err(|error: toml::de::Error| {
        // Not the line itself, which may hold a secret.
        let line = error
            .span()
            .and_then(|span| text.get(..span.start))
            .map_or(1, |before| before.matches('\n').count() + 1);
        Error::usage(format!("{} is not valid TOML: line {line}: {}", path.display(), error.message()))
    })
}

/// One pair for each value that the file sets.
fn settings(file: Table) -> Result<Vec<(String, Value)>> {
    let keys = keys();
    let known: Vec<&str> = keys.iter().map(|(key, _)| key.as_str()).chain([PER_TABLE]).collect();
    let mut settings = Vec::new();
    let mut seen = Vec::new();
    for (key, value) in file {
        let key = known_key(&key, &known)?;
        let repeats = keys.iter().any(|(name, arity)| name == key && *arity == Arity::Many);
        if seen.contains(&key) && !repeats {
            return Err(Error::usage(format!("{key} is set twice, with - and with _")).hint("Keep one."));
        }
        seen.push(key);
        match value {
            Value::Table(tables) if key == PER_TABLE => {
                for (table, options) in tables {
                    settings.extend(
                        table_settings(&table, options).context(|| format!("[{PER_TABLE}.{table}]"))?,
                    );
                }
            }
            _ if key == PER_TABLE => {
                return Err(Error::usage("tables holds the options of single tables, as in [tables.orders]")
                    .hint("To select tables, write: table = [\"orders\"]"));
            }
            value if repeats => settings
                .extend(items(key, value)?.into_iter().map(|item| (key.to_owned(), Value::String(item)))),
            value => settings.push((key.to_owned(), value)),
        }
    }
    Ok(settings)
}

fn table_settings(table: &str, options: Value) -> Result<Vec<(String, Value)>> {
    let Value::Table(options) = options else { return Err(Error::usage("it must be a table of options")) };
    let mut settings = Vec::new();
    for (key, value) in options {
        let key = known_key(&key, &PER_TABLE_KEYS)
            .map_err(|error| error.hint("A name with a schema needs quotes: [tables.\"sales.orders\"]"))?;
        let joint = if ["keyless", "partition-by"].contains(&key) { '=' } else { '.' };
        if value.as_array().is_none_or(|items| !items.is_empty()) {
            settings.extend(
                items(key, value)?
                    .into_iter()
                    .map(|item| (key.to_owned(), Value::String(format!("{table}{joint}{item}")))),
            );
        }
    }
    Ok(settings)
}

/// One value, a list of them, or for `cast` a table of `subject = "type"`.
fn items(key: &str, value: Value) -> Result<Vec<String>> {
    match value {
        // An empty list must be said, or a lake would go by the one that it remembers. Exclusions are not lifted so.
        Value::Array(items) if items.is_empty() && ["cast", "partition-by"].contains(&key) => {
            Ok(vec!["none".into()])
        }
        Value::Array(items) => items.iter().map(|item| text(key, item)).collect(),
        Value::Table(pairs) if key == "cast" => {
            pairs.iter().map(|(subject, to)| Ok(format!("{subject}={}", text(key, to)?))).collect()
        }
        one => Ok(vec![text(key, &one)?]),
    }
}

fn text(key: &str, value: &Value) -> Result<String> {
    match value {
        Value::String(text) => Ok(text.clone()),
        Value::Integer(number) => Ok(number.to_string()),
        Value::Datetime(time) => Ok(time.to_string()),
        other => Err(Error::usage(format!(
            "{key} takes a string or a whole number there, and has the type {}",
            other.type_str()
        ))),
    }
}

fn known_key<'a>(key: &str, known: &[&'a str]) -> Result<&'a str> {
    known.iter().copied().find(|known| is_same_name(known, key)).ok_or_else(|| unknown("setting", key, known))
}
