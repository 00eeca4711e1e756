//! The options that say what goes to standard error. Every command has them.

use clap::Args;

use super::choices::LogFormat;
use super::field::fields;

#[derive(Args, Clone, Default)]
pub struct LoggingOptions {
    /// Print no progress and no summary, only warnings and errors
    #[arg(short, long, global = true, display_order = 900)]
    pub quiet: bool,
    /// How messages on standard error are written [default: text]
    #[arg(long, global = true, display_order = 902)]
    pub log_format: Option<LogFormat>,
}

fields!(LoggingOptions { options: [quiet, log_format] });
