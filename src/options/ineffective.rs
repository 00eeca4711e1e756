//! Finds the options that were given and would have no effect.
//!
//! What a lake already remembers is not among them, so a scheduler can repeat the first run's command.

use std::cell::OnceCell;
use std::path::{Path, PathBuf};

use clap::ArgMatches;
use clap::parser::ValueSource;

use crate::archive::Archive;
use crate::model::{Error, Stop};
use crate::output::{Format, Target};
use crate::physical::Backup;
use crate::postgres::Endpoint;
use crate::source::store;

pub(crate) struct Idle {
    /// Its long name.
    pub option: &'static str,
    /// What follows "it is for".
    purpose: &'static str,
}

impl Idle {
    pub fn error(&self) -> Error {
        Error::usage(format!("--{} would have no effect: it is for {}", self.option, self.purpose))
            .hint("Leave it out.")
    }
}

#[derive(Clone, Copy, PartialEq)]
enum SourceKind {
    Server,
    Archive,
    Backup,
    /// Or nothing at all, which the command says itself.
    Lake,
}

/// A command with its arguments.
pub struct Invocation<'a> {
    command: &'a str,
    matches: &'a ArgMatches,
    source: &'a Path,
    /// Found only when it matters, since in a bucket that takes a request.
    kind: OnceCell<Option<SourceKind>>,
}

struct Rule {
    commands: &'static [&'static str],
    options: &'static [&'static str],
    purpose: &'static str,
    is_idle: fn(&Invocation<'_>) -> bool,
}

const RULES: &[Rule] = &[
    Rule {
        commands: &["sync"],
        options: &["password-command", "plugin", "transport", "confirm", "fsync", "journal-limit", "listen"],
        purpose: "a server, and SOURCE is an archive",
        is_idle: |it| it.reads(SourceKind::Archive),
    },
    Rule {
        commands: &["sync"],
        options: &["listen", "confirm", "fsync", "journal-limit"],
        purpose: "--follow",
        is_idle: |it| !it.has("follow"),
    },
    Rule {
        commands: &["sync"],
        options: &["keep-archive"],
        purpose: "--base physical",
        is_idle: |it| it.value("base").is_some_and(|base| base != Path::new("physical")),
    },
    Rule {
        commands: &["sync"],
        options: &["catalog-warehouse", "catalog-prefix", "catalog-namespace", "catalog-sigv4"],
        purpose: "a catalog, and --catalog is none",
        is_idle: |it| it.value("catalog").is_some_and(|catalog| catalog == Path::new("none")),
    },
    Rule {
        commands: &["export", "changes"],
        options: &[
            "password-command",
            "enable-row-security",
            "slot",
            "publication",
            "plugin",
            "keyless",
            "ack",
            "overwrite",
            "interval",
            "transport",
        ],
        purpose: "a server, and SOURCE is none",
        is_idle: |it| it.reads_other_than(SourceKind::Server),
    },
    Rule {
        commands: &["changes"],
        options: &["state-dir"],
        purpose: "a lake or a slot, and SOURCE is PostgreSQL's files",
        is_idle: |it| it.reads(SourceKind::Archive) || it.reads(SourceKind::Backup),
    },
    Rule {
        commands: &["export", "status", "expire"],
        options: &["state-dir"],
        purpose: "a lake, and this is none",
        is_idle: |it| it.reads_other_than(SourceKind::Lake),
    },
    Rule {
        commands: &["changes"],
        options: &["interval"],
        purpose: "following a slot into a folder",
        is_idle: |it| !it.has("follow") || it.value("out").is_some_and(|out| out == Path::new("-")),
    },
    Rule {
        commands: &["changes"],
        options: &["ack"],
        purpose: "a pipe, and the slot moves by itself once OUT is written",
        is_idle: |it| it.target().is_some_and(|target| !target.style.pipe),
    },
    Rule {
        commands: &["changes"],
        options: &["overwrite"],
        purpose: "one file, and a slot's changes are only added to a folder or a pipe",
        is_idle: |it| it.target().is_some_and(|target| target.is_folder() || target.style.pipe),
    },
    Rule {
        commands: &["export", "changes"],
        options: &["batch-rows"],
        purpose: "Parquet and Arrow",
        is_idle: |it| it.writes_text(),
    },
    Rule {
        commands: &["export", "changes"],
        options: &["types"],
        purpose: "Parquet and Arrow",
        is_idle: |it| it.writes_text() && it.value("types").is_some_and(|types| types == Path::new("arrow")),
    },
    Rule {
        commands: &["status"],
        options: &["password-command"],
        purpose: "the server of --source",
        is_idle: |it| !it.has("source"),
    },
    Rule {
        commands: &["verify"],
        options: &["password-command", "table", "exclude-table"],
        purpose: "a comparison with a server, and there is no SOURCE before the lake",
        is_idle: |it| !it.has("lake"),
    },
    Rule {
        commands: &["verify", "expire"],
        options: &["jobs"],
        purpose: "a lake, and this is an archive",
        is_idle: |it| it.reads(SourceKind::Archive),
    },
];

impl<'a> Invocation<'a> {
    pub fn new(command: &'a str, matches: &'a ArgMatches, source: &'a Path) -> Self {
        Self { command, matches, source, kind: OnceCell::new() }
    }

    pub fn idle_options(&self) -> Vec<Idle> {
        let mut idle = Vec::new();
        for rule in RULES.iter().filter(|rule| rule.commands.contains(&self.command)) {
            let given = rule.options.iter().filter(|option| self.has(option) && (rule.is_idle)(self));
            idle.extend(given.map(|&option| Idle { option, purpose: rule.purpose }));
        }
        idle
    }

    /// Whether the argument was given, by its long name. A default does not count.
    pub fn has(&self, option: &str) -> bool {
        let id = match option {
            "table" => "include".into(),
            "exclude-table" => "exclude".into(),
            other => other.replace('-', "_"),
        };
        self.matches.ids().any(|known| *known == id)
            && self.matches.value_source(&id) == Some(ValueSource::CommandLine)
    }

    fn value(&self, id: &str) -> Option<PathBuf> {
        self.matches.try_get_raw(id).ok()??.next_back().map(PathBuf::from)
    }

    /// `None` if OUT cannot be used, which the command then reports.
    fn target(&self) -> Option<Target> {
        Target::new(&self.value("out")?, self.format(), None, None, &Stop::default()).ok()
    }

    fn format(&self) -> Option<Format> {
        self.matches.try_get_one::<Format>("format").ok().flatten().copied()
    }

    fn writes_text(&self) -> bool {
        let file = self.value("out").filter(|out| !out.is_dir() && !out.to_string_lossy().ends_with('/'));
        let implied = || Format::from_extension(file.as_ref()?.extension()?.to_str()?);
        self.format().or_else(implied).is_some_and(Format::is_text)
    }

    fn reads(&self, kind: SourceKind) -> bool {
        self.kind() == Some(kind)
    }

    fn reads_other_than(&self, kind: SourceKind) -> bool {
        self.kind().is_some_and(|found| found != kind)
    }

    /// `None` if the source cannot be looked at, which the command then reports.
    fn kind(&self) -> Option<SourceKind> {
        *self.kind.get_or_init(|| {
            if self.source.to_str().is_some_and(Endpoint::recognizes) {
                return Some(SourceKind::Server);
            } else if Backup::is_at(self.source) {
                return Some(SourceKind::Backup);
            }
            let is_archive = store(self.source, &Stop::default()).and_then(|store| Archive::is_at(&store));
            Some(if is_archive.ok()? { SourceKind::Archive } else { SourceKind::Lake })
        })
    }
}
