//! Streams changes from any source.

use std::fmt;

use super::worker::{self, Worker};
use super::{Deltas, Error, Result, strings};
use crate::model::{self, Control, Lsn};
use crate::options::{ChangesOptions, Fields};
use crate::sink::ChangeChannel;
use crate::source::changes::ChangeOptions;
use crate::source::{Point, Source};

/// Prepares to stream changes: of a lake, of an archive or a backup, or with [`Changes::slot`], of a server.
///
/// ```no_run
/// # use futures_util::TryStreamExt;
/// # async fn example() -> pg_arrow::Result<()> {
/// let mut deltas = pg_arrow::changes("postgres://localhost/shop").slot("feed").follow(true).start().await?;
/// while let Some(delta) = deltas.try_next().await? {
///     println!("{}: {} changes", delta.table(), delta.batch().num_rows());
///     if !delta.continues() {
///         deltas.acknowledge(delta.target_lsn()).await?;
///     }
/// }
/// # Ok(()) }
/// ```
pub fn changes(source: impl Into<Source>) -> Changes {
    Changes {
        source: source.into(),
        options: Ok(ChangesOptions::default()),
        columns_at: None,
        control: worker::control(),
    }
}

/// What [`changes`] is to do.
#[derive(Clone)]
#[must_use = "nothing is read before `start`"]
pub struct Changes {
    source: Source,
    /// The first option that could not be set is reported by `start`.
    options: model::Result<ChangesOptions>,
    /// Where a lake's tables have the columns that are wanted.
    pub(crate) columns_at: Option<Lsn>,
    pub(crate) control: Control,
}

impl Changes {
    /// Takes the tables that match these patterns, as in pg_dump, instead of all.
    pub fn tables(self, patterns: impl IntoIterator<Item = impl Into<String>>) -> Self {
        self.set_each("table", patterns)
    }

    /// Leaves out the tables that match these patterns. A slot remembers them, until one is the empty string.
    pub fn exclude_tables(self, patterns: impl IntoIterator<Item = impl Into<String>>) -> Self {
        self.set_each("exclude-table", patterns)
    }

    /// Starts after this point, such as the last [`target_lsn`](super::Delta::target_lsn) that was dealt with.
    ///
    /// By default the changes start with the rows at the start of the history, and those of a slot where it stands.
    pub fn from(self, point: impl Into<Point>) -> Self {
        self.edit(|options| options.from = Some(point.into()))
    }

    /// Ends with this point, instead of with what the source has now.
    pub fn to(self, point: impl Into<Point>) -> Self {
        self.edit(|options| options.to = Some(point.into()))
    }

    /// Goes on with changes as they happen, from a lake, a slot or an archive. A lost connection is made again.
    pub fn follow(self, follow: bool) -> Self {
        self.edit(|options| options.follow = follow)
    }

    /// Adds `_before`: the row as it was before each update and delete. A slot does not have it.
    pub fn before(self, before: bool) -> Self {
        self.edit(|options| options.before = before)
    }

    /// Gives only each key's last change, restated against the start of the range, ready for a `MERGE`.
    ///
    /// The whole range is then one group of deltas. It cannot be followed.
    pub fn net(self, net: bool) -> Self {
        self.edit(|options| options.net = net)
    }

    /// Leaves out the columns that match, as in `users.password_hash`. A slot remembers them, until one is `none`.
    pub fn exclude_columns(self, patterns: impl IntoIterator<Item = impl Into<String>>) -> Self {
        self.set_each("exclude-column", patterns)
    }

    /// As [`Read::cast`](super::Read::cast). A slot remembers its rules until others, or `none`, are given.
    pub fn cast(self, rule: impl Into<String>) -> Self {
        self.set_each("cast", [rule])
    }

    /// Reads this slot of a server, which is created if need be, and has the changes from then on.
    ///
    /// It holds WAL on the server until they are [acknowledged](Deltas::acknowledge), or until
    /// `pg_arrow detach SOURCE --slot NAME`.
    pub fn slot(self, name: impl Into<String>) -> Self {
        self.set_each("slot", [name])
    }

    /// Reads the slot through this existing publication, which is never altered, instead of one of its own.
    pub fn publication(self, name: impl Into<String>) -> Self {
        self.set_each("publication", [name])
    }

    /// What decodes a new slot: `pgoutput`, the default, or `wal2json`. The batches are the same.
    pub fn plugin(self, name: impl Into<String>) -> Self {
        self.set_each("plugin", [name])
    }

    /// What a slot does about tables with no replica identity: `skip`, `full` or `append`, alone or after `TABLE=`.
    pub fn keyless(self, rule: impl Into<String>) -> Self {
        self.set_each("keyless", [rule])
    }

    /// Goes on past the gaps that end up to this position, which their error has named.
    ///
    /// For a [slot's](Deltas::gaps), read the tables again first, and apply only the changes after the position to the new
    /// copies. Other sources give the result of the changes that are missing.
    pub fn accept_gap(self, until: Lsn) -> Self {
        self.edit(|options| options.accept_gap = Some(until))
    }

    /// Begins to read, and is ready once the tables are known.
    pub async fn start(self) -> Result<Deltas> {
        let Self { source, options, columns_at, control } = self;
        let options = ChangeOptions { columns_at, ..options.map_err(Error)?.change_options() };
        let worker = Worker::start(&control, move |control, send| {
            let mut channel = ChangeChannel::new(send);
            source.changes(&options, &mut channel, control)?;
            channel.finish()
        });
        Deltas::start(worker.map_err(Error)?).await
    }

    fn edit(mut self, change: impl FnOnce(&mut ChangesOptions)) -> Self {
        if let Ok(options) = &mut self.options {
            change(options);
        }
        self
    }

    /// Gives the option of this long name each of the texts, as the command line would.
    pub(crate) fn set_each(mut self, name: &str, texts: impl IntoIterator<Item = impl Into<String>>) -> Self {
        for text in strings(texts) {
            self.options =
                self.options.and_then(|mut options| options.set(name, Some(&text)).map(|()| options));
        }
        self
    }
}

impl fmt::Debug for Changes {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Changes").field("source", &self.source).finish_non_exhaustive()
    }
}
