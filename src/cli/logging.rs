//! Writes the log to standard error, as text or JSON, at the level that the options or `RUST_LOG` choose.

use std::fmt::{self, Write as _};
use std::io::{self, Write};

use indicatif::ProgressBar;
use serde_json::{Map, Value, json};
use tracing::field::{Field, Visit};
use tracing::{Event, Level, Metadata, Subscriber};
use tracing_subscriber::filter::{Targets, filter_fn};
use tracing_subscriber::fmt::format::Writer;
use tracing_subscriber::fmt::{FmtContext, FormatEvent, FormatFields};
use tracing_subscriber::layer::SubscriberExt;
use tracing_subscriber::registry::LookupSpan;
use tracing_subscriber::util::SubscriberInitExt;

use crate::model::Time;
use crate::options::{LogFormat, LoggingOptions};

/// Sends the log to standard error for as long as the process lives, above `bar` while that is shown.
pub fn start(options: &LoggingOptions, bar: ProgressBar) {
    let levels = levels(options, &std::env::var("RUST_LOG").unwrap_or_default());
    let is_understood = levels.is_some();
    let levels = levels.unwrap_or_else(|| Targets::new().with_default(Level::INFO));
    let lines = tracing_subscriber::fmt::layer()
        .event_format(options.log_format.unwrap_or_default())
        .with_writer(move || AboveBar(bar.clone()));
    // It fails only if there is a subscriber already.
    let _ = tracing_subscriber::registry()
        .with(filter_fn(move |event| is_shown(&levels, event)))
        .with(lines)
        .try_init();
    if !is_understood {
        tracing::warn!("ignoring RUST_LOG, which is not a list such as info,pg_arrow::store=trace");
    }
}

/// The level of each module. The options overrule `rust_log`. `None` if that is needed and is malformed.
fn levels(options: &LoggingOptions, rust_log: &str) -> Option<Targets> {
    let level = match options.verbose {
        0 if options.quiet => Level::WARN,
        0 => {
            let directives: Vec<_> =
                rust_log.split(',').map(str::trim).filter(|text| !text.is_empty()).collect();
            // A RUST_LOG that is meant for another program must not silence our warnings.
            return [&["info"], &directives[..]].concat().join(",").parse().ok();
        }
        1 => Level::DEBUG,
        _ => Level::TRACE,
    };
    Some(Targets::new().with_default(level))
}

/// Our dependencies' events are never shown, since they can quote headers and signed URLs. Our errors always are,
/// since they explain the exit status.
fn is_shown(levels: &Targets, event: &Metadata<'_>) -> bool {
    let is_ours = event.target().split("::").next() == Some(env!("CARGO_CRATE_NAME"));
    is_ours && (*event.level() == Level::ERROR || levels.would_enable(event.target(), event.level()))
}

/// One entry of the log.
pub struct Line {
    level: Level,
    message: String,
    fields: Map<String, Value>,
    /// The module, which only debug and trace lines show.
    target: Option<&'static str>,
}

impl Line {
    pub fn new(level: Level, message: String) -> Self {
        Self { level, message, fields: Map::new(), target: None }
    }

    pub fn add_field(&mut self, name: &str, value: Value) {
        self.fields.insert(name.to_owned(), value);
    }

    /// Without its line break.
    pub fn render(self, format: LogFormat) -> String {
        let level =
            if self.level == Level::WARN { "warning".to_owned() } else { self.level.as_str().to_lowercase() };
        let Self { message, fields, target, .. } = self;
        if format == LogFormat::Json {
            let head = [
                ("time", json!(Time::now())),
                ("level", level.into()),
                ("message", printable(&message).into()),
            ];
            let head = head.into_iter().chain(target.map(|target| ("target", target.into())));
            return Value::Object(head.map(|(key, value)| (key.to_owned(), value)).chain(fields).collect())
                .to_string();
        }
        // Above debug, the message says all that the fields do.
        printable(&match target {
            Some(target) => {
                fields.iter().fold(format!("{level}: {target}: {message}"), |mut line, (name, value)| {
                    let _ = write!(line, " {name}={value}");
                    line
                })
            }
            None if self.level == Level::INFO => message,
            None => format!("{level}: {message}"),
        })
    }
}

impl Visit for Line {
    fn record_u64(&mut self, field: &Field, value: u64) {
        self.add_field(field.name(), value.into());
    }

    fn record_i64(&mut self, field: &Field, value: i64) {
        self.add_field(field.name(), value.into());
    }

    fn record_f64(&mut self, field: &Field, value: f64) {
        self.add_field(field.name(), value.into());
    }

    fn record_bool(&mut self, field: &Field, value: bool) {
        self.add_field(field.name(), value.into());
    }

    fn record_str(&mut self, field: &Field, value: &str) {
        self.add_field(field.name(), value.into());
    }

    fn record_debug(&mut self, field: &Field, value: &dyn fmt::Debug) {
        match field.name() {
            "message" => self.message = format!("{value:?}"),
            name => self.add_field(name, format!("{value:?}").into()),
        }
    }
}

impl<S, N> FormatEvent<S, N> for LogFormat
where
    S: Subscriber + for<'a> LookupSpan<'a>,
    N: for<'a> FormatFields<'a> + 'static,
{
    fn format_event(&self, _: &FmtContext<'_, S, N>, mut out: Writer<'_>, event: &Event<'_>) -> fmt::Result {
        let metadata = event.metadata();
        let mut line = Line::new(*metadata.level(), String::new());
        line.target = (line.level > Level::INFO).then(|| metadata.target());
        event.record(&mut line);
        writeln!(out, "{}", line.render(*self))
    }
}

/// Standard error, with the progress bar out of the way.
struct AboveBar(ProgressBar);

impl Write for AboveBar {
    fn write(&mut self, line: &[u8]) -> io::Result<usize> {
        // A log that cannot be written has nowhere to say so, and must not end the work.
        let _ = self.0.suspend(|| io::stderr().write_all(line));
        Ok(line.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

/// Writes to standard error whatever the level of the log, and before there is one.
pub fn say(text: &str) {
    let _ = writeln!(io::stderr(), "{}", printable(text));
}

/// Escapes control characters. Names come from the database, and must not drive the terminal.
pub fn printable(text: &str) -> String {
    text.chars()
        .flat_map(|c| if c.is_control() && c != '\n' { c.escape_default().collect() } else { vec![c] })
        .collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The most detailed level of the stores, and of the engine.
    fn chosen(quiet: bool, verbose: u8, rust_log: &str) -> Option<[Level; 2]> {
        let levels = levels(&LoggingOptions { quiet, verbose, log_format: None }, rust_log)?;
        Some(["pg_arrow::store::remote", "pg_arrow::sync"].map(|target| {
            let mut all = [Level::TRACE, Level::DEBUG, Level::INFO, Level::WARN].into_iter();
            all.find(|level| levels.would_enable(target, level)).unwrap_or(Level::ERROR)
        }))
    }

    #[test]
    fn the_options_overrule_rust_log_which_changes_only_what_it_names() {
        assert_eq!(chosen(false, 0, ""), Some([Level::INFO; 2]));
        assert_eq!(chosen(false, 0, "warn"), Some([Level::WARN; 2]));
        assert_eq!(chosen(false, 0, "pg_arrow=debug"), Some([Level::DEBUG; 2]));
        assert_eq!(chosen(false, 0, "other=trace"), Some([Level::INFO; 2]));
        assert_eq!(chosen(false, 0, "pg_arrow::store=trace, "), Some([Level::TRACE, Level::INFO]));
        assert_eq!(chosen(false, 0, "pg_arrow=loud"), None);
        assert_eq!(chosen(true, 0, "trace"), Some([Level::WARN; 2]));
        assert_eq!(chosen(false, 1, "off"), Some([Level::DEBUG; 2]));
        assert_eq!(chosen(false, 3, "pg_arrow=loud"), Some([Level::TRACE; 2]));
    }
}
