//! The options of `changes`.

use std::path::{Path, PathBuf};

use clap::Args;

use super::field::fields;
use super::ineffective::{CommandOptions, Findings};
use super::output::OutputOptions;
use super::shared::{FileOptions, Password, StateDir, Tables};
use super::subscription::DecodingOptions;
use super::values::{DEFAULT_INTERVAL, Interval};
use crate::model::Lsn;
use crate::postgres::Transport;
use crate::schema::SlotName;
use crate::source::changes::ChangeOptions;
use crate::source::{Operation, Point, Source};

/// The options of `changes`.
#[derive(Args, Clone, Default)]
pub struct ChangesOptions {
    /// A lake, an archive, a base backup, or with --slot, a server (postgres://… or 'host=… dbname=…')
    pub source: String,
    #[command(flatten)]
    pub output: OutputOptions,
    #[command(flatten)]
    pub tables: Tables,
    /// Start after this point [default: with the rows at the start of the history; of a slot, where it stands]
    #[arg(long, value_name = "POINT", value_parser = Point::parse)]
    pub from: Option<Point>,
    /// End with this point [default: what the source has now]
    #[arg(long, value_name = "POINT", value_parser = Point::parse)]
    pub to: Option<Point>,
    /// Add _before: the row as it was before each update and delete
    #[arg(long)]
    pub before: bool,
    /// Give one row for each key, ready for a MERGE
    #[arg(long)]
    pub net: bool,
    /// Keep writing changes as they happen: to a pipe, or as more and more files in a folder
    #[arg(short, long, conflicts_with = "net")]
    pub follow: bool,
    /// While following into a folder, the longest that a change waits for its file [default: 5s]
    #[arg(long, value_name = "DURATION")]
    pub interval: Option<Interval>,
    /// Go on past the gap that ends here: a slot's once its tables have been exported again, or a lake's
    #[arg(long, value_name = "LSN")]
    pub accept_gap: Option<Lsn>,
    #[command(flatten)]
    pub state: StateDir,
    #[command(flatten)]
    pub files: FileOptions,
    #[command(flatten)]
    pub server: SlotOptions,
}

fields!(ChangesOptions {
    options: [from, to, before, net, follow, interval, accept_gap],
    groups: [output, tables, state, files, server],
    other: [source],
});

/// The options of `changes` that only a server's slot takes.
#[derive(Args, Clone, Default)]
#[command(next_help_heading = "From a server")]
pub struct SlotOptions {
    /// Read this slot, which is created if need be, and move it on for what has been written durably
    #[arg(long, value_name = "NAME")]
    pub slot: Option<SlotName>,
    #[command(flatten)]
    pub decoding: DecodingOptions,
    /// For a pipe: move the slot once a change is written, or up to the position that the consumer keeps in FILE
    #[arg(long, value_name = "written|FILE")]
    pub ack: Option<PathBuf>,
    /// Replace a file that holds changes, though the slot cannot give those again
    #[arg(long)]
    pub overwrite: bool,
    /// How changes are read from the server [default: auto]
    #[arg(long)]
    pub transport: Option<Transport>,
    #[command(flatten)]
    pub password: Password,
}

fields!(SlotOptions { options: [slot, ack, overwrite, transport], groups: [decoding, password] });

impl ChangesOptions {
    pub fn source(&self) -> Source {
        Source {
            location: self.source.clone().into(),
            password_command: self.server.password.password_command.clone(),
            files: self.files.choices(),
            state_dir: self.state.state_dir.clone(),
        }
    }

    pub fn change_options(&self) -> ChangeOptions {
        let server = &self.server;
        let columns = &self.output.columns;
        ChangeOptions {
            selection: self.tables.selection(),
            column_options: self.output.column_options(),
            from: self.from,
            to: self.to,
            before: self.before,
            net: self.net,
            follow: self.follow,
            accept_gap: self.accept_gap,
            columns_at: None,
            subscription: server.decoding.choices(server.slot.as_ref(), &self.tables, columns),
            transport: server.transport.unwrap_or_default(),
            ack: server.ack.clone(),
            overwrite: server.overwrite,
            interval: self.interval.map_or(DEFAULT_INTERVAL, |Interval(time)| time),
        }
    }
}

impl CommandOptions for ChangesOptions {
    fn find_ineffective(&self, found: &mut Findings<'_>) {
        found.check_source(&self.source, Operation::Changes);
        found.check(&["interval"], "following into a folder", || {
            !self.follow || self.output.out == Path::new("-")
        });
        found.check(&["ack"], "a pipe, and the slot moves by itself once OUT is written", || {
            self.output.usable_target().is_some_and(|target| !target.style.pipe)
        });
        found.check(
            &["overwrite"],
            "one file, and a slot's changes are only added to a folder or a pipe",
            || self.output.usable_target().is_some_and(|target| target.is_folder() || target.style.pipe),
        );
        self.output.find_ineffective(found);
    }
}
