//! What a stream of changes is asked for, by the command and the libraries alike.

use std::path::PathBuf;
use std::time::Duration;

use crate::model::{self, Lsn, Selection};
use crate::postgres::Transport;
use crate::source::Point;
use crate::source::server::SubscriptionChoices;
use crate::types::ColumnOptions;

/// The options of `changes`, parsed, for the source and for the sink.
#[derive(Clone)]
pub struct ChangeOptions {
    pub selection: Selection,
    pub column_options: ColumnOptions,
    pub from: Option<Point>,
    pub to: Option<Point>,
    pub before: bool,
    pub net: bool,
    pub follow: bool,
    /// The gaps that end up to here stop nothing.
    pub accept_gap: Option<Lsn>,
    /// For a lake: give the changes in the columns that their tables have at this later position.
    pub columns_at: Option<Lsn>,
    /// For a server: the slot, and what it is to remember.
    pub subscription: SubscriptionChoices,
    pub transport: Transport,
    /// For a slot's pipe: the word `written`, or the file in which the consumer keeps its position.
    pub ack: Option<PathBuf>,
    /// For a slot's single file: replace it though it holds changes.
    pub overwrite: bool,
    /// While following into a folder: the longest that a change waits for its file.
    pub interval: Duration,
}

impl ChangeOptions {
    pub(in crate::source) fn start(&self) -> Option<model::Point> {
        self.from.map(|point| point.0)
    }

    pub(in crate::source) fn end(&self) -> Option<model::Point> {
        self.to.map(|point| point.0)
    }

    /// The same options, starting at `position` if the destination already has the changes up to there.
    pub(in crate::source) fn resumed_at(&self, position: Option<Lsn>) -> Self {
        Self { from: position.map(Point::from).or(self.from), ..self.clone() }
    }

    /// The options that not every kind of source takes, each with whether it is given.
    pub(super) fn given(&self) -> [(&'static str, bool); 6] {
        let SubscriptionChoices { slot, publication, plugin, keyless, .. } = &self.subscription;
        [
            ("before", self.before),
            ("follow", self.follow),
            ("slot", slot.is_some()),
            ("publication", publication.is_some()),
            ("plugin", plugin.is_some()),
            ("keyless", !keyless.is_empty()),
        ]
    }
}
