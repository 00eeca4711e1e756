//! Turns the command line and the settings file into a command, and refuses what would do nothing or would leak.

use std::ffi::OsString;
use std::path::PathBuf;

use clap::{ArgMatches, CommandFactory, FromArgMatches};

use super::args::{Cli, Command};
use super::failure::Style;
use crate::model::{Error, Result};
use crate::options::{CommandOptions, LoggingOptions, SettingsFile};
use crate::source::refuse_connection_string;

/// Why the arguments give no command to run.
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

/// `style` learns from the settings file how a failure is to be shown.
pub fn parse(arguments: &[OsString], style: &mut Style) -> Result<Cli, Unparsed> {
    let matches = Cli::command().try_get_matches_from(arguments)?;
    let mut cli = Cli::from_arg_matches(&matches)?;
    let Some((_, given)) = matches.subcommand() else { return Ok(cli) };
    refuse_secrets(given)?;
    let mut completion = Completion { given, logging: &mut cli.logging, style };
    match &mut cli.command {
        Command::Sync(options) => completion.complete(&mut **options)?,
        Command::Export(options) => completion.complete(&mut **options)?,
        Command::Changes(options) => completion.complete(&mut **options)?,
        Command::Check(options) => completion.complete(options)?,
        Command::Verify(options) => completion.complete(options)?,
        Command::Status(options) => completion.complete(options)?,
        Command::Expire(options) => completion.complete(options)?,
        _ => {}
    }
    Ok(cli)
}

/// Adds the settings file to what was typed.
struct Completion<'a> {
    given: &'a ArgMatches,
    logging: &'a mut LoggingOptions,
    style: &'a mut Style,
}

impl Completion<'_> {
    fn complete(&mut self, options: &mut impl CommandOptions) -> Result<()> {
        let Ok(Some(path)) = self.given.try_get_one::<PathBuf>("config") else {
            return options.refuse_ineffective();
        };
        let file = SettingsFile::open(path)?;
        let typed = options.clone();
        let typed_logging = self.logging.clone();
        file.fill(self.logging)?;
        self.logging.prefer_level_of(&typed_logging);
        file.fill(options)?;
        self.style.json = options.is_given("json");
        self.style.log_format = self.logging.log_format.unwrap_or_default();
        file.drop_ineffective(options, &typed, &self.lifted_exclusions())
    }

    /// Each option that was typed with the word that lifts its exclusions.
    fn lifted_exclusions(&self) -> Vec<(&'static str, &'static str)> {
        let is_typed = |&(option, word): &(&str, &str)| {
            let values = self.given.try_get_raw(&option.replace('-', "_")).ok().flatten();
            values.into_iter().flatten().any(|value| value == word)
        };
        [("exclude-table", ""), ("exclude-column", "none")].into_iter().filter(is_typed).collect()
    }
}

/// A lake's or an archive's place is checked when it is opened, with a hint of its own.
fn refuse_secrets(matches: &ArgMatches) -> Result<()> {
    let opened = ["lake", "archive", "path", "base", "datadir"];
    let ids = matches.ids().map(|id| id.as_str()).filter(|id| !opened.contains(id));
    ids.filter_map(|id| matches.try_get_one::<PathBuf>(id).ok()?)
        .try_for_each(|path| refuse_connection_string(path, "a file or a folder"))
}
