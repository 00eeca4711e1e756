//! Streams changes from any source.

use std::fmt;
use std::sync::Arc;

use super::worker::{self, Worker};
use super::{Deltas, Error, Result, parsed, strings};
use crate::model::{self, Control, Lsn, Selection};
use crate::output::Target;
use crate::postgres::{Endpoint, Transport};
use crate::source::changes::{DeltaSender, with_decimals};
use crate::source::lake::changes::{self as lake, ChangesRequest};
use crate::source::physical::changes::changes_of_files;
use crate::source::server::SubscriptionChoices;
use crate::source::slot::{Acknowledgements, SlotFolder, SlotRequest, stream_slot};
use crate::source::{Opened, Point, Source};
use crate::types::{ColumnOptions, ColumnRules};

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
    let (tables, excluded, casts, keyless, from, to, follow, before, slot, publication, plugin, as_of) =
        Default::default();
    let (source, control) = (source.into(), worker::control());
    Changes {
        source,
        tables,
        excluded,
        excluded_columns: Vec::new(),
        casts,
        keyless,
        from,
        to,
        follow,
        before,
        slot,
        publication,
        plugin,
        as_of,
        accept_gap: None,
        control,
    }
}

/// What [`changes`] is to do.
#[derive(Clone)]
#[must_use = "nothing is read before `start`"]
pub struct Changes {
    source: Source,
    tables: Vec<String>,
    excluded: Vec<String>,
    excluded_columns: Vec<String>,
    casts: Vec<String>,
    keyless: Vec<String>,
    from: Option<Point>,
    to: Option<Point>,
    follow: bool,
    before: bool,
    slot: Option<String>,
    publication: Option<String>,
    plugin: Option<String>,
    accept_gap: Option<Lsn>,
    pub(crate) as_of: Option<Lsn>,
    pub(crate) control: Control,
}

impl Changes {
    /// Takes the tables that match these patterns, as in pg_dump, instead of all.
    pub fn tables(mut self, patterns: impl IntoIterator<Item = impl Into<String>>) -> Self {
        self.tables.extend(strings(patterns));
        self
    }

    /// Leaves out the tables that match these patterns. A slot remembers them, until one is the empty string.
    pub fn exclude_tables(mut self, patterns: impl IntoIterator<Item = impl Into<String>>) -> Self {
        self.excluded.extend(strings(patterns));
        self
    }

    /// Starts after this point, such as the last [`target_lsn`](super::Delta::target_lsn) that was dealt with.
    ///
    /// By default the changes start with the rows at the start of the history, and those of a slot where it stands.
    pub fn from(mut self, point: impl Into<Point>) -> Self {
        self.from = Some(point.into());
        self
    }

    /// Ends with this point, instead of with what the source has now.
    pub fn to(mut self, point: impl Into<Point>) -> Self {
        self.to = Some(point.into());
        self
    }

    /// Goes on with changes as they happen, from a lake or a slot. A lost connection is made again.
    pub fn follow(mut self, follow: bool) -> Self {
        self.follow = follow;
        self
    }

    /// Adds `_before`: the row as it was before each update and delete. A slot does not have it.
    pub fn before(mut self, before: bool) -> Self {
        self.before = before;
        self
    }

    /// Leaves out the columns that match, as in `users.password_hash`. A slot remembers them, until one is `none`.
    pub fn exclude_columns(mut self, patterns: impl IntoIterator<Item = impl Into<String>>) -> Self {
        self.excluded_columns.extend(strings(patterns));
        self
    }

    /// As [`Read::cast`](super::Read::cast). A slot remembers its rules until others, or `none`, are given.
    pub fn cast(mut self, rule: impl Into<String>) -> Self {
        self.casts.push(rule.into());
        self
    }

    /// Reads this slot of a server, which is created if need be, and has the changes from then on.
    ///
    /// It holds WAL on the server until they are [acknowledged](Deltas::acknowledge), or until
    /// `pg_arrow detach SOURCE --slot NAME`.
    pub fn slot(mut self, name: impl Into<String>) -> Self {
        self.slot = Some(name.into());
        self
    }

    /// Reads the slot through this existing publication, which is never altered, instead of one of its own.
    pub fn publication(mut self, name: impl Into<String>) -> Self {
        self.publication = Some(name.into());
        self
    }

    /// What decodes a new slot: `pgoutput`, the default, or `wal2json`. The batches are the same.
    pub fn plugin(mut self, name: impl Into<String>) -> Self {
        self.plugin = Some(name.into());
        self
    }

    /// What a slot does about tables with no replica identity: `skip`, `full` or `append`, alone or after `TABLE=`.
    pub fn keyless(mut self, rule: impl Into<String>) -> Self {
        self.keyless.push(rule.into());
        self
    }

    /// Goes on past the gaps that end up to this position, which their error has named.
    ///
    /// For a [slot's](Deltas::gaps), read the tables again first, and apply only the changes after the position to the new
    /// copies. Other sources give the result of the changes that are missing.
    pub fn accept_gap(mut self, until: Lsn) -> Self {
        self.accept_gap = Some(until);
        self
    }

    /// Begins to read, and is ready once the tables are known.
    pub async fn start(self) -> Result<Deltas> {
        self.options().map_err(Error)?.start(self.source, &self.control).await
    }

    fn options(&self) -> model::Result<ChangeOptions> {
        let selection = Selection { include: parsed(&self.tables)?, exclude: parsed(&self.excluded)? };
        let casts: Vec<String> = self.casts.iter().filter(|rule| *rule != "none").cloned().collect();
        let rules = ColumnRules { exclude: parsed(&self.excluded_columns)?, casts: parsed(&casts)? };
        let casts = (!self.casts.is_empty()).then(|| rules.casts.clone());
        let ([from, to], column_options) = (
            [self.from, self.to].map(|point| Some(point?.0)),
            ColumnOptions { rules, ..ColumnOptions::default() },
        );
        Ok(ChangeOptions {
            request: ChangesRequest {
                selection,
                from,
                to,
                column_options,
                before: self.before,
                net: false,
                accept_gap: self.accept_gap,
            },
            choices: SubscriptionChoices {
                slot: parsed(self.slot.as_slice())?.pop(),
                publication: self.publication.clone(),
                plugin: parsed(self.plugin.as_slice())?.pop(),
                keyless: parsed(&self.keyless)?,
                casts,
                ..SubscriptionChoices::default()
            },
            follow: self.follow,
            transport: Transport::Auto,
            as_of: self.as_of,
            unchecked_points: vec![("the start", self.from), ("the end", self.to)],
            decimals: true,
            folder: None,
            target: None,
            receipts: Acknowledgements::default().into(),
        })
    }
}

pub(crate) struct ChangeOptions {
    pub request: ChangesRequest,
    /// For a slot, apart from the selection and the excluded columns.
    pub choices: SubscriptionChoices,
    pub follow: bool,
    pub transport: Transport,
    /// Where a lake's tables have the columns that are wanted.
    pub as_of: Option<Lsn>,
    /// Each with its role. The command checks its own.
    pub unchecked_points: Vec<(&'static str, Option<Point>)>,
    /// From a slot or from WAL, numerics without a usable precision come as decimals, not as strings.
    pub decimals: bool,
    pub folder: Option<SlotFolder>,
    /// What the command writes.
    pub target: Option<Target>,
    pub receipts: Arc<Acknowledgements>,
}

impl ChangeOptions {
    pub async fn start(self, source: Source, control: &Control) -> Result<Deltas> {
        let receipts = self.choices.slot.is_some().then(|| Arc::clone(&self.receipts));
        let worker = Worker::start(control, move |control, send| self.run(&source, control, send));
        Deltas::start(worker.map_err(Error)?, receipts).await
    }

    fn run(self, source: &Source, control: &Control, send: DeltaSender<'_>) -> model::Result<()> {
        let (request, stop) = (&self.request, &control.stop);
        for &(role, point) in &self.unchecked_points {
            source.check_point(role, point, stop)?;
        }
        let converting = with_decimals(&request.column_options, send);
        let decoded: DeltaSender<'_> = if self.decimals { &converting } else { send };
        match source.open(stop)? {
            Opened::Server(endpoint) => {
                stream_slot(&self.slot_request(*endpoint, source)?, &self.receipts, control, send)
            }
            _ if self.has_slot_options() => Err(model::Error::usage(format!(
                "a slot is on a server, and {} is none",
                source.location.display()
            ))
            .hint("Leave the slot and its options out.")),
            Opened::Files(_) if self.follow => {
                Err(model::Error::usage("only a lake or a slot can be followed")
                    .hint("Keep a lake with `pg_arrow sync ARCHIVE LAKE`, and read the changes from that."))
            }
            Opened::Files(files) => changes_of_files(files, &source.files, request, &decoded, control),
            Opened::Lake(lake) if self.follow => {
                lake::follow_lake(*lake, source.state_dir.as_deref(), request, control, send)
            }
            Opened::Lake(lake) => {
                let lake = source.reaching(*lake, [request.from, request.to], &request.selection, stop)?;
                lake::stream_lake(&lake, request, self.as_of, control, send)
            }
        }
    }

    fn has_slot_options(&self) -> bool {
        let SubscriptionChoices { slot, publication, plugin, keyless, .. } = &self.choices;
        slot.is_some() || publication.is_some() || plugin.is_some() || !keyless.is_empty()
    }

    fn slot_request(&self, endpoint: Endpoint, source: &Source) -> model::Result<SlotRequest> {
        let Self { request, follow, transport, .. } = self;
        let lake = "Or keep a lake with `pg_arrow sync SOURCE LAKE`, and read the changes from that.";
        if self.choices.slot.is_none() {
            return Err(model::Error::usage("a server keeps changes only in a slot")
                .hint("Name one with --slot; it is created if need be.")
                .hint(lake));
        } else if request.before || request.net {
            let option = if request.before { "--before" } else { "--net" };
            return Err(model::Error::usage(format!(
                "{option} needs the earlier rows, which a slot does not have"
            ))
            .hint("Leave it out.")
            .hint(lake));
        }
        let position = |point: model::Point| match point {
            model::Point::Lsn(lsn) => Ok(lsn),
            _ => Err(model::Error::usage(format!("a slot knows only positions, and {point} is none"))
                .hint("Give an LSN.")
                .hint(lake)),
        };
        Ok(SlotRequest {
            endpoint,
            choices: SubscriptionChoices {
                selection: request.selection.clone(),
                exclude_columns: Some(request.column_options.rules.exclude.clone()),

                ..self.choices.clone()
            },
            column_options: request.column_options.clone(),
            from: request.from.map(position).transpose()?,
            to: request.to.map(position).transpose()?,
            follow: *follow,
            accept_gap: request.accept_gap,
            decimals: self.decimals,
            folder: self.folder.clone(),
            target: self.target.clone(),
            state_dir: source.state_dir.clone(),
            transport: *transport,
        })
    }
}

impl fmt::Debug for Changes {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Changes")
            .field("source", &self.source)
            .field("tables", &self.tables)
            .finish_non_exhaustive()
    }
}
