//! `--config`: a TOML file whose keys are the long options, turned into arguments.

use std::path::Path;

use clap::parser::ValueSource;
use clap::{Arg, ArgAction, ArgMatches, Command};
use toml::{Table, Value};

use crate::model::{Context, Error, Result};

/// Far above any real file, and far below what would take long to refuse.
const MOST_BYTES: u64 = 4 << 20;
/// The section with one table of options for each pattern, and the options that it takes.
pub const PER_TABLE: &str = "tables";
pub const PER_TABLE_KEYS: [&str; 4] = ["cast", "exclude-column", "keyless", "partition-by"];

/// The options that a file can set, each once, whichever commands have it.
pub fn options(root: &Command) -> Vec<&Arg> {
    let configurable =
        root.get_subcommands().filter(|command| command.get_arguments().any(|arg| arg.get_id() == "config"));
    let mut options: Vec<&Arg> =
        configurable.flat_map(Command::get_arguments).chain(root.get_arguments()).collect();
    options.retain(|arg| arg.get_long().is_some_and(|long| !["config", "help", "version"].contains(&long)));
    options.retain(|arg| !arg.is_hide_set());
    options.sort_by_key(|arg| arg.get_long());
    options.dedup_by_key(|arg| arg.get_long());
    options
}

/// The arguments that the file adds to those `given` to `command`. What the command line sets, the file does not,
/// but for exclusions, which add up, and rules about columns and keys, where the later one holds.
/// An option of another command is passed over, so that one file serves them all.
pub fn arguments(path: &Path, root: &Command, command: &Command, given: &ArgMatches) -> Result<Vec<String>> {
    let in_file = || format!("in {}", path.display());
    let mut arguments = Vec::new();
    for (key, value) in settings(read(path)?, root).context(in_file)? {
        let own = command
            .get_arguments()
            .chain(root.get_arguments())
            .find(|arg| arg.get_long() == Some(key.as_str()));
        let typed = |id: &str| {
            given.try_contains_id(id).is_ok() && given.value_source(id) == Some(ValueSource::CommandLine)
        };
        let overruled = |arg: &&Arg| match key.as_str() {
            // These add up, so that one more exclusion does not let the file's secrets through.
            "exclude-table" | "exclude-column" | "cast" | "keyless" | "partition-by" => false,
            "table" if typed("query") => true,
            _ => typed(arg.get_id().as_str()),
        };
        let Some(arg) = own.filter(|arg| !overruled(arg)) else { continue };
        match (arg.get_action(), value) {
            (ArgAction::SetTrue, Value::Boolean(on)) => arguments.extend(on.then(|| format!("--{key}"))),
            (ArgAction::SetTrue, _) => {
                return Err(Error::usage(format!("{key} takes true or false")).context(in_file()));
            }
            (_, value) => {
                let value = text(&key, &value).context(in_file)?;
                // Parsed by itself first, so that the error names the file.
                let alone =
                    Command::new("").arg(Arg::new("value").value_parser(arg.get_value_parser().clone()));
                alone.try_get_matches_from(["", "--", &value]).map_err(|error| {
                    let text = error.to_string().replace("'[value]'", &key);
                    Error::usage(
                        text.trim_start_matches("error: ").split("\n\nFor more").next().unwrap_or_default(),
                    )
                    .context(in_file())
                })?;
                if lifts(command, given, arg, &value) {
                    return Err(Error::usage(format!("the command line cannot lift {key} = {value:?}"))
                        .hint("Take it out of the file. Only what a lake or a slot remembers is lifted.")
                        .context(in_file()));
                }
                let prefix = if ["cast", "exclude-table"].contains(&key.as_str()) { "standing-" } else { "" };
                arguments.push(format!("--{prefix}{key}={value}"));
            }
        }
    }
    Ok(arguments)
}

/// Whether the command line lifts an exclusion of the file, for a command that remembers none.
fn lifts(command: &Command, given: &ArgMatches, arg: &Arg, exclusion: &str) -> bool {
    let word = match arg.get_long() {
        Some("exclude-table") => "",
        Some("exclude-column") => "none",
        _ => return false,
    };
    let mut typed = given.try_get_raw(arg.get_id().as_str()).ok().flatten().into_iter().flatten();
    ["export", "verify"].contains(&command.get_name())
        && exclusion != word
        && typed.any(|value| value == word)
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

/// One pair for each argument that the file stands for.
fn settings(file: Table, root: &Command) -> Result<Vec<(String, Value)>> {
    let options = options(root);
    let known: Vec<&str> = options.iter().filter_map(|arg| arg.get_long()).chain([PER_TABLE]).collect();
    let mut settings = Vec::new();
    for (key, value) in file {
        let key = known_key(&key, &known)?;
        let repeats = options
            .iter()
            .any(|arg| arg.get_long() == Some(key) && matches!(arg.get_action(), ArgAction::Append));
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

/// `_` may stand for `-`.
fn known_key<'a>(key: &str, known: &[&'a str]) -> Result<&'a str> {
    let typed = key.replace('_', "-");
    known.iter().copied().find(|known| *known == typed).ok_or_else(|| {
        let likeness = |known: &&&str| strsim::jaro_winkler(&typed.to_lowercase(), known);
        let nearest = known
            .iter()
            .max_by(|a, b| likeness(a).total_cmp(&likeness(b)))
            .filter(|nearest| likeness(nearest) > 0.75);
        let hint = nearest.map_or_else(
            || format!("The keys are: {}.", known.join(", ")),
            |nearest| format!("Did you mean {nearest}?"),
        );
        Error::usage(format!("there is no setting {key}")).hint(hint)
    })
}
