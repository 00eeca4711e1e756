//! The options of `changes` that only a server's slot takes.

use std::path::PathBuf;
use std::time::Duration;

use clap::Args;

use crate::model::Lsn;
use crate::options::{Password, duration};
use crate::postgres::{KeylessRule, Plugin, SlotName, Transport};

#[derive(Args)]
#[command(next_help_heading = "From a server")]
pub struct SlotOptions {
    /// Read this slot, which is created if need be, and move it on for what has been written durably
    #[arg(long, value_name = "NAME")]
    pub slot: Option<SlotName>,
    /// Read through this existing publication, which is never altered
    #[arg(long, value_name = "NAME")]
    pub publication: Option<String>,
    /// What decodes a new slot [default: pgoutput]
    #[arg(long, value_enum)]
    pub plugin: Option<Plugin>,
    /// For tables with no replica identity: skip them, set it to full, or append their inserts [default: skip]
    #[arg(long, value_name = "[TABLE=]skip|full|append")]
    pub keyless: Vec<KeylessRule>,
    /// For a pipe: move the slot once a change is written, or up to the position that the consumer keeps in FILE
    #[arg(long, value_name = "written|FILE", requires = "slot")]
    pub ack: Option<PathBuf>,
    /// Go on past the gap that ends here: a slot's once its tables have been exported again, or a lake's
    #[arg(long, value_name = "LSN", help_heading = None)]
    pub accept_gap: Option<Lsn>,
    /// Replace a file that holds changes, though the slot cannot give those again
    #[arg(long)]
    pub overwrite: bool,
    /// While following into a folder, the longest that a change waits for its file
    #[arg(long, value_name = "DURATION", default_value = "5s", value_parser = duration)]
    pub interval: Duration,
    /// How changes are read from the server
    #[arg(long, value_enum, default_value_t)]
    pub transport: Transport,
    #[command(flatten)]
    pub password: Password,
}
