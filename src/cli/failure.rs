//! Reports a failed command: in words on standard error, and with `--json` as an object on standard output.

use std::ffi::OsString;

use schemars::JsonSchema;
use serde::Serialize;
use serde_json::json;
use tracing::Level;

use super::listing::AfterListing;
use super::logging::{self, Line};
use super::reports::print_json;
use crate::model::{Error, ErrorKind};
use crate::options::LogFormat;
use crate::postgres::redact;

/// What a command that exits with 1 or 2 prints in the place of its report.
#[derive(Serialize, JsonSchema)]
pub struct FailureReport<'a> {
    error: Failure<'a>,
}

#[derive(Serialize, JsonSchema)]
struct Failure<'a> {
    kind: ErrorKind,
    /// What failed and why. Its wording may change.
    message: &'a str,
    /// The cause in more words, and the way out.
    hints: &'a [String],
    /// Whether the same command may succeed later with nothing changed.
    retryable: bool,
    /// PostgreSQL's code, if it was the server that refused.
    sqlstate: Option<&'a str>,
}

/// How failures are to be shown. It is read from the bare arguments, since those may not parse.
pub struct Style {
    pub json: bool,
    pub log_format: LogFormat,
}

impl Style {
    pub fn of(arguments: &[OsString]) -> Self {
        let options = arguments.split(|argument| argument == "--").next().unwrap_or_default();
        let has = |text: &str| options.iter().any(|option| option == text);
        let logs_json =
            has("--log-format=json") || options.windows(2).any(|pair| pair == ["--log-format", "json"]);
        Self { json: has("--json"), log_format: if logs_json { LogFormat::Json } else { LogFormat::Text } }
    }

    /// Reports `error`, and returns the exit status.
    pub fn fail(&self, error: &Error) -> u8 {
        // After `| head` the reader has what it wanted, and only the exit status says that the output is not complete.
        if error.kind() != ErrorKind::OutputClosed {
            let mut line = Line::new(Level::ERROR, error.to_string());
            line.add_field("kind", json!(error.kind()));
            line.add_field("retryable", json!(error.is_retryable()));
            logging::say(&line.render(self.log_format));
            self.print_report(error);
        }
        match error.kind() {
            ErrorKind::Usage => 2,
            ErrorKind::Incomplete => 3,
            _ => 1,
        }
    }

    /// clap quotes the argument that it cannot place, which may be a connection string.
    pub fn fail_to_parse(&self, error: &clap::Error, given: &[OsString]) -> u8 {
        if !error.use_stderr() {
            let _ = error.print();
            return 0;
        }
        let arguments = given.iter().map(|argument| argument.to_string_lossy());
        let text =
            arguments.fold(error.to_string(), |text, argument| text.replace(&*argument, &redact(&argument)));
        let mut paragraphs = text.trim_start_matches("error: ").split("\n\n").map(str::trim);
        let first = Error::usage(paragraphs.next().unwrap_or_default());
        let own = paragraphs.fold(first, Error::hint);
        if self.log_format == LogFormat::Json {
            return self.fail(&own);
        } else if text == error.to_string() {
            let _ = error.print();
        } else {
            logging::say(text.trim_end());
        }
        self.print_report(&own);
        2
    }

    fn print_report(&self, error: &Error) {
        let failure = Failure {
            kind: error.kind(),
            message: error.message(),
            hints: error.hints(),
            retryable: error.is_retryable(),
            sqlstate: error.sqlstate(),
        };
        if self.json && error.report::<AfterListing>().is_none() {
            // Standard error has it too, and the exit status stands.
            let _ = print_json(&FailureReport { error: failure });
        }
    }
}
