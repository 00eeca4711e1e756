//! Holds the files in `schemas/` to the code. `UPDATE_SCHEMAS=1 cargo test --lib schemas` writes them anew.

use std::path::Path;

use clap::{Arg, ArgAction, CommandFactory};
use schemars::JsonSchema;
use schemars::generate::SchemaSettings;
use serde_json::{Map, Value, json};

use super::args::Cli;
use crate::admin::archive::{ArchiveExpiry, ArchiveStatus, ArchivedTransaction, LogLine};
use crate::admin::wal::{RecordReport, WalStats};
use crate::admin::{CommitReport, CompactReport, ExpireReport, StatusReport};
use crate::archive::restore::RestoreReport;
use crate::archive::service::ArchiveReport;
use crate::archive::{Action, ArchiveState, Audit};
use crate::lake::{Entry, LakeState};
use crate::model::Transaction;
use crate::options::settings_file::{PER_TABLE, PER_TABLE_KEYS, keys};
use crate::output::Manifest;
use crate::source::server::{CheckReport, DetachReport};
use crate::store::Sealed;
use crate::sync::SyncReport;
use crate::verify::VerifyReport;

pub fn schema<T: JsonSchema>() -> Value {
    SchemaSettings::draft2020_12().for_serialize().into_generator().into_root_schema_for::<T>().to_value()
}

fn option(arg: &Arg) -> Value {
    let choices: Vec<_> = arg.get_possible_values().iter().map(|value| value.get_name().to_owned()).collect();
    let mut schema = match arg.get_action() {
        ArgAction::SetTrue => json!({"type": "boolean"}),
        ArgAction::Append if arg.get_id() == "cast" => {
            json!({"type": ["string", "array", "object"], "items": {"type": "string"}, "additionalProperties": {"type": "string"}})
        }
        ArgAction::Append => json!({"type": ["string", "array"], "items": {"type": "string"}}),
        _ if !choices.is_empty() => json!({"enum": choices}),
        _ => json!({"type": ["string", "integer"]}),
    };
    schema["description"] = arg.get_help().map(ToString::to_string).into();
    schema
}

/// The arguments that the settings file has keys for, each once. Every key must be a flag of some command.
fn configurable(root: &clap::Command) -> Vec<&Arg> {
    let commands =
        root.get_subcommands().filter(|command| command.get_arguments().any(|arg| arg.get_id() == "config"));
    let arguments: Vec<&Arg> =
        commands.flat_map(clap::Command::get_arguments).chain(root.get_arguments()).collect();
    let find = |key: &str| *arguments.iter().find(|arg| arg.get_long() == Some(key)).unwrap();
    keys().iter().map(|(key, _)| find(key)).collect()
}

fn settings() -> Value {
    let root = Cli::command();
    let object = |wanted: &dyn Fn(&str) -> bool| {
        let named = configurable(&root)
            .into_iter()
            .filter_map(|arg| Some((arg.get_long().filter(|long| wanted(long))?, arg)));
        let spellings = named
            .flat_map(|(long, arg)| [long.to_owned(), long.replace('-', "_")].map(|key| (key, option(arg))));
        json!({"type": "object", "properties": spellings.collect::<Map<_, _>>(), "additionalProperties": false})
    };
    let mut schema = object(&|_| true);
    schema["properties"][PER_TABLE] = json!({
        "description": "Options for the tables that match each key. Columns are named without their table",
        "type": "object",
        "additionalProperties": object(&|key| PER_TABLE_KEYS.contains(&key)),
    });
    schema["$schema"] = "https://json-schema.org/draft/2020-12/schema".into();
    schema["title"] = "The TOML file of --config".into();
    schema
}

#[test]
fn the_published_schemas_are_those_of_the_code() {
    let folder = Path::new(env!("CARGO_MANIFEST_DIR")).join("schemas");
    let schemas = [
        ("check", schema::<CheckReport>()),
        ("checkpoint", schema::<Sealed<LakeState>>()),
        ("config", settings()),
        ("compact", schema::<CompactReport>()),
        ("detach", schema::<DetachReport>()),
        ("error", schema::<super::failure::FailureReport<'_>>()),
        ("expire", schema::<ExpireReport>()),
        ("log", schema::<Vec<CommitReport>>()),
        ("log-entry", schema::<Sealed<Entry>>()),
        ("log-transactions", schema::<Vec<Transaction>>()),
        ("manifest", schema::<Manifest>()),
        ("status", schema::<StatusReport>()),
        ("sync", schema::<SyncReport>()),
        ("archive", schema::<ArchiveReport>()),
        ("archive-expire", schema::<ArchiveExpiry>()),
        ("archive-horizon", schema::<Sealed<ArchiveState>>()),
        ("archive-log", schema::<Vec<LogLine>>()),
        ("archive-log-entry", schema::<Sealed<Vec<Action>>>()),
        ("archive-log-transactions", schema::<Vec<ArchivedTransaction>>()),
        ("archive-status", schema::<ArchiveStatus>()),
        ("archive-verify", schema::<Audit>()),
        ("restore", schema::<RestoreReport>()),
        ("wal", schema::<Vec<RecordReport<'_>>>()),
        ("wal-stats", schema::<WalStats>()),
        ("verify", schema::<VerifyReport>()),
    ];
    for (name, schema) in &schemas {
        let path = folder.join(format!("{name}.schema.json"));
        let text = format!("{schema:#}\n");
        if std::env::var_os("UPDATE_SCHEMAS").is_some() {
            std::fs::write(&path, &text).unwrap();
        }
        assert!(
            std::fs::read_to_string(&path).is_ok_and(|stored| stored == text),
            "{name} is out of date: set UPDATE_SCHEMAS=1"
        );
    }
    assert_eq!(
        std::fs::read_dir(folder).unwrap().count(),
        schemas.len(),
        "schemas/ has a file that the code does not"
    );
}
