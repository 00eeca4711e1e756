//! Which options each kind of source takes. This is the one place where an option is refused for a kind of source.

use self::Operation::{Changes, Compare, Inspect, Scan, Sync};
use super::kind::SourceKind::{self, Archive, Backup, Lake, Server};
use crate::model::{Error, Result};

/// What a command does with its source.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Operation {
    /// `export`, and the libraries' `read`.
    Scan,
    Changes,
    Sync,
    /// `verify SOURCE LAKE`.
    Compare,
    /// `status`, `expire` and `verify` of a lake or an archive alone.
    Inspect,
}

/// Options that only some kinds of source take.
struct Rule {
    operations: &'static [Operation],
    /// Their long names.
    options: &'static [&'static str],
    kinds: &'static [SourceKind],
    /// The way out, if the result would differ without the option. `None` if the option would merely do nothing.
    way_out: Option<&'static str>,
}

const RULES: &[Rule] = &[
    Rule {
        operations: &[Scan, Changes, Sync, Compare],
        options: &["password-command"],
        kinds: &[Server],
        way_out: None,
    },
    Rule {
        operations: &[Scan, Changes, Sync],
        options: &["database"],
        kinds: &[Archive, Backup],
        way_out: Some("Leave it out. A server's database is named in SOURCE, and a lake has only one."),
    },
    Rule {
        operations: &[Scan, Changes],
        options: &["wal"],
        kinds: &[Backup],
        way_out: Some("Leave it out."),
    },
    Rule {
        operations: &[Scan, Changes],
        options: &["generation"],
        kinds: &[Archive],
        way_out: Some("Leave it out."),
    },
    Rule { operations: &[Scan, Inspect], options: &["state-dir"], kinds: &[Lake], way_out: None },
    Rule { operations: &[Inspect], options: &["jobs"], kinds: &[Lake], way_out: None },
    Rule {
        operations: &[Scan],
        options: &["at"],
        kinds: &[Lake, Archive, Backup],
        way_out: Some(
            "A server has only its present rows. Keep a lake with `pg_arrow sync SOURCE LAKE`, then run: \
             pg_arrow export LAKE OUT --at POINT",
        ),
    },
    Rule {
        operations: &[Scan],
        options: &["query"],
        kinds: &[Server],
        way_out: Some(
            "Query a lake with a Delta reader: duckdb -c \"FROM delta_scan('LAKE/SCHEMA/TABLE')\"\n\
             Of PostgreSQL's files, export the tables and query the output.",
        ),
    },
    Rule { operations: &[Scan, Sync, Compare], options: &["max-rate"], kinds: &[Server], way_out: None },
    Rule { operations: &[Scan], options: &["enable-row-security"], kinds: &[Server], way_out: None },
    Rule { operations: &[Changes], options: &["state-dir"], kinds: &[Server, Lake], way_out: None },
    Rule {
        operations: &[Changes],
        options: &["slot", "publication", "plugin", "keyless", "ack", "overwrite", "transport"],
        kinds: &[Server],
        way_out: None,
    },
    Rule {
        operations: &[Changes],
        options: &["before"],
        kinds: &[Lake, Archive, Backup],
        way_out: Some(
            "It needs the earlier rows, which a slot does not have. Leave it out, or keep a lake with \
             `pg_arrow sync SOURCE LAKE` and read the changes from that.",
        ),
    },
    Rule {
        operations: &[Changes],
        options: &["follow"],
        kinds: &[Server, Lake, Archive],
        way_out: Some("A backup does not grow. Leave it out, or keep an archive with `pg_arrow archive`."),
    },
    Rule {
        operations: &[Sync],
        options: &[
            "copy-from",
            "plugin",
            "transport",
            "confirm",
            "fsync",
            "journal-limit",
            "refresh-interval",
        ],
        kinds: &[Server],
        way_out: None,
    },
    Rule {
        operations: &[Sync],
        options: &["slot", "publication", "keyless", "base", "reattach"],
        kinds: &[Server],
        way_out: Some("Leave it out, on the command line and in any settings file."),
    },
];

impl Operation {
    /// The kinds of source that the operation works on. It refuses any other by itself, whatever the options.
    fn sources(self) -> &'static [SourceKind] {
        match self {
            Scan | Changes => &[Server, Lake, Archive, Backup],
            Sync | Compare => &[Server, Archive],
            Inspect => &[Lake, Archive],
        }
    }

    fn rules(self) -> impl Iterator<Item = &'static Rule> {
        RULES.iter().filter(move |rule| rule.operations.contains(&self))
    }

    /// The long names of the options that depend on the kind of source.
    pub fn restricted_options(self) -> impl Iterator<Item = &'static str> {
        self.rules().flat_map(|rule| rule.options).copied()
    }
}

/// What one kind of source can do.
#[derive(Clone, Copy)]
pub struct Capabilities {
    kind: SourceKind,
}

/// An option that was given, and that the source does not take.
pub struct Refusal {
    /// Its long name.
    pub option: &'static str,
    pub error: Error,
    /// The result is the same without the option, so a settings file may have it for the sake of other sources.
    pub is_harmless: bool,
}

impl Capabilities {
    pub(super) fn of(kind: SourceKind) -> Self {
        Self { kind }
    }

    /// One for each option that `is_given` and that the source does not take.
    pub fn refusals(self, operation: Operation, is_given: impl Fn(&str) -> bool) -> Vec<Refusal> {
        let mut refusals = Vec::new();
        if !operation.sources().contains(&self.kind) {
            return refusals;
        }
        for rule in operation.rules().filter(|rule| !rule.kinds.contains(&self.kind)) {
            let given = rule.options.iter().filter(|option| is_given(option));
            refusals.extend(given.map(|option| self.refusal(operation, rule, option)));
        }
        refusals
    }

    /// Fails on the first option that `is_given` and that the source does not take.
    pub fn require(self, operation: Operation, is_given: impl Fn(&str) -> bool) -> Result<()> {
        self.refusals(operation, is_given).into_iter().next().map_or(Ok(()), |first| Err(first.error))
    }

    fn refusal(self, operation: Operation, rule: &Rule, option: &'static str) -> Refusal {
        let takers = rule.kinds.iter().filter(|kind| operation.sources().contains(kind));
        let takers = takers.map(|kind| kind.noun()).collect::<Vec<_>>().join(" or ");
        // Whatever is of no other kind passes for a lake, even a folder that does not exist.
        let actual = if self.kind == Lake { "not" } else { self.kind.noun() };
        let verb = if rule.way_out.is_some() { "is" } else { "would have no effect: it is" };
        let error = Error::usage(format!("--{option} {verb} for {takers}, and this source is {actual}"));
        Refusal {
            option,
            error: error.hint(rule.way_out.unwrap_or("Leave it out.")),
            is_harmless: rule.way_out.is_none(),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn message(kind: SourceKind, operation: Operation, option: &str) -> Option<String> {
        let error = Capabilities::of(kind).require(operation, |name| name == option).err()?;
        Some(error.message().to_owned())
    }

    #[test]
    fn a_refusal_names_the_option_and_the_sources_of_the_operation_that_take_it() {
        assert_eq!(
            message(Server, Scan, "database").unwrap(),
            "--database is for an archive or a backup, and this source is a server"
        );
        assert_eq!(
            message(Server, Sync, "database").unwrap(),
            "--database is for an archive, and this source is a server"
        );
        assert_eq!(
            message(Lake, Changes, "slot").unwrap(),
            "--slot would have no effect: it is for a server, and this source is not"
        );
    }

    #[test]
    fn a_source_that_the_operation_cannot_use_is_left_to_its_own_error() {
        assert_eq!(message(Backup, Sync, "slot"), None);
    }
}
