//! Turns the command line and the settings file into a command, and refuses what would do nothing or would leak.

use std::ffi::OsString;
use std::path::{Path, PathBuf};

use clap::{ArgMatches, CommandFactory, FromArgMatches};

use super::args::Cli;
use crate::model::{Error, Result};
use crate::options::{self, Invocation};
use crate::source::refuse_connection_string;

pub enum Unparsed {
    /// Also a request for help or the version.
    Grammar(clap::Error),
    Other(Error),
}

impl From<clap::Error> for Unparsed {
    fn from(error: clap::Error) -> Self {
        Self::Grammar(error)
    }
}

impl From<Error> for Unparsed {
    fn from(error: Error) -> Self {
        Self::Other(error)
    }
}

/// `arguments` get those of the settings file, so that a failure can be printed as they ask.
///
/// One file serves many commands and sources, so an option of the file that has no effect here is passed over.
pub fn parse(arguments: &mut Vec<OsString>) -> Result<Cli, Unparsed> {
    let root = Cli::command();
    let typed = root.clone().try_get_matches_from(&*arguments)?;
    let Some((name, given)) = typed.subcommand() else { return Ok(Cli::from_arg_matches(&typed)?) };
    refuse_secrets(given)?;
    let after = arguments.iter().position(|argument| argument == name).map_or(arguments.len(), |at| at + 1);
    let from_file = match (root.find_subcommand(name), given.try_get_one::<PathBuf>("config")) {
        (Some(command), Ok(Some(path))) => options::arguments(path, &root, command, given)?,
        _ => Vec::new(),
    };
    arguments.splice(after..after, from_file.iter().map(OsString::from));
    let mut all = root.clone().try_get_matches_from(&*arguments)?;

    let source = source(name, given);
    let typed_only = Invocation::new(name, given, source);
    let idle = Invocation::new(name, all.subcommand_matches(name).unwrap_or(given), source).idle_options();
    if let Some(idle) = idle.iter().find(|idle| typed_only.has(idle.option)) {
        return Err(idle.error().into());
    }
    if !idle.is_empty() {
        let has_effect = |argument: &&String| {
            let option = argument.trim_start_matches('-').split('=').next();
            idle.iter().all(|idle| option != Some(idle.option))
        };
        arguments
            .splice(after..after + from_file.len(), from_file.iter().filter(has_effect).map(OsString::from));
        all = root.try_get_matches_from(&*arguments)?;
    }
    all.subcommand_matches(name).map(refuse_secrets).transpose()?;
    Ok(Cli::from_arg_matches(&all)?)
}

/// What the command reads.
fn source<'a>(command: &str, matches: &'a ArgMatches) -> &'a Path {
    let id = match command {
        "status" => "lake",
        "expire" => "path",
        _ => "source",
    };
    let text = matches.try_get_raw(id).ok().flatten().and_then(|mut values| values.next());
    Path::new(text.unwrap_or_default())
}

/// A lake's or an archive's place is checked when it is opened, with a hint of its own.
fn refuse_secrets(matches: &ArgMatches) -> Result<()> {
    let opened = ["lake", "archive", "path", "base", "datadir"];
    let ids = matches.ids().map(|id| id.as_str()).filter(|id| !opened.contains(id));
    ids.filter_map(|id| matches.try_get_one::<PathBuf>(id).ok()?)
        .try_for_each(|path| refuse_connection_string(path, "a file or a folder"))
}
