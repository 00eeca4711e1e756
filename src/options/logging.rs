//! The options that say what goes to standard error. Every command has them.

use clap::{ArgAction, Args};

use super::choices::LogFormat;
use super::field::{Arity, Field, fields};
use crate::model::Result;

/// How much is logged, and in what form.
#[derive(Args, Clone, Default)]
pub struct LoggingOptions {
    /// Print no progress and no summary, only warnings and errors
    #[arg(short, long, global = true, display_order = 900)]
    pub quiet: bool,
    /// Also log connections, retries and decisions; twice, each request too [default: as RUST_LOG says]
    #[arg(short, long, global = true, display_order = 901, action = ArgAction::Count, conflicts_with = "quiet")]
    pub verbose: u8,
    /// How messages on standard error are written [default: text]
    #[arg(long, global = true, display_order = 902)]
    pub log_format: Option<LogFormat>,
}

fields!(LoggingOptions { options: [quiet, verbose, log_format] });

impl LoggingOptions {
    /// A `--quiet` or `--verbose` that was `typed` overrules both in the settings file.
    pub fn prefer_level_of(&mut self, typed: &Self) {
        if typed.quiet || typed.verbose > 0 {
            self.quiet = typed.quiet;
            self.verbose = typed.verbose;
        }
    }
}

/// A flag that counts how often it is given.
impl Field for u8 {
    fn arity(&self) -> Arity {
        Arity::Flag
    }

    fn is_given(&self) -> bool {
        *self > 0
    }

    fn clear(&mut self) {
        *self = 0;
    }

    fn add(&mut self, _: &str) -> Result<()> {
        *self = self.saturating_add(1);
        Ok(())
    }
}
