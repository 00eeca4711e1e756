//! Shell completions and manual pages, made from the command line's grammar.

use std::io::Write;
use std::path::Path;

use clap::CommandFactory;
use clap_complete::Shell;

use super::args::Cli;
use crate::model::{Context, Result};

pub fn completions(shell: Shell) -> Result<()> {
    // Into memory, since the generator panics on a closed pipe.
    let mut script = Vec::new();
    clap_complete::generate(shell, &mut Cli::command(), "pg_arrow", &mut script);
    Ok(std::io::stdout().write_all(&script)?)
}

pub fn pages(folder: Option<&Path>) -> Result<()> {
    let mut command = Cli::command().disable_help_subcommand(true);
    command.build();
    let Some(folder) = folder else {
        return Ok(std::io::stdout().write_all(page(&command)?.1.as_bytes())?);
    };
    let write = || {
        std::fs::create_dir_all(folder)?;
        let mut commands = command.get_subcommands().chain([&command]);
        commands.try_for_each(|command| {
            page(command).and_then(|(name, text)| std::fs::write(folder.join(name), text))
        })
    };
    write().context(|| format!("cannot write {}", folder.display()))
}

/// Its file's name, and its text.
fn page(command: &clap::Command) -> std::io::Result<(String, String)> {
    let man = clap_mangen::Man::new(command.clone());
    let mut text = Vec::new();
    let man = man.source(concat!("pg_arrow ", env!("CARGO_PKG_VERSION")));
    man.render(&mut text)?;
    Ok((man.get_filename(), String::from_utf8_lossy(&text).replace(".SH EXTRA", ".SH NOTES")))
}
