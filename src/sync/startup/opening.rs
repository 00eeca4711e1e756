//! Finds the lake, connects to its database, and claims its slot.

use super::first_run::create_lake;
use super::handover::{Asked, is_request};
use super::settings::{apply_settings, read_selected_columns, write_options};
use crate::journal::Recovered;
use crate::lake::{Lake, LakeMetadata, StateDir, Writer};
use crate::model::{Error, ErrorKind, Result, Stop, Transient};
use crate::postgres::{self, Endpoint};
use crate::schema::SlotName;
use crate::source::server::{self, checked_choices, other_database, require_slot, same_database};
use crate::sync::connections::Connections;
use crate::sync::known_lake::{KnownLake, has_lost_race};
use crate::sync::recovery::{Continuity, LakeAccess, Remedies, permit_crossing};
use crate::sync::request::{OnGap, SyncRequest};
use crate::sync::session::Session;

/// How a session is to begin.
pub struct Opening<'a> {
    pub request: &'a SyncRequest,
    /// What is left to do of its choices, or what a second sync has asked for since.
    pub asked: &'a Asked,
    pub endpoint: &'a Endpoint,
    pub known: &'a KnownLake,
    pub remedies: Remedies,
    /// A gap that an earlier session has run into.
    pub gap: Option<&'a str>,
    pub stop: &'a Stop,
    /// Comes a little after `stop`, and ends the writer's work.
    pub deadline: &'a Stop,
}

impl Opening<'_> {
    /// Changes nothing in the source, but for clearing away what a dead first run or a deleted lake has left.
    /// `kept` are the last session's connections, if they still have the claim on the slot.
    pub fn open(&self, mut kept: Option<Connections>) -> Result<Session> {
        loop {
            let (connections, lake) = self.connect(kept.take())?;
            let last_commit = lake.as_ref().map(|lake| (lake.state.version(), lake.state.writer));
            let opened = match lake {
                Some(lake) if lake.state.metadata.start.is_some() => self.resume(connections, lake),
                unstarted => self.create(connections, unstarted),
            };
            match (opened, last_commit) {
                (Err(error), Some((version, writer)))
                    if has_lost_race(&self.request.lake, &error, version, &[writer]) => {}
                (opened, _) => return opened,
            }
        }
    }

    /// Returns the lake as it is once its slot has been claimed.
    fn connect(&self, kept: Option<Connections>) -> Result<(Connections, Option<Lake>)> {
        let Self { request, stop, .. } = *self;
        let lake = if self.remedies.reattach {
            Some(Lake::open(&request.lake)?)
        } else {
            Lake::find(&request.lake)?
        };
        let Some(lake) = lake else {
            let must_publish = request.choices.publication.is_none();
            let endpoint =
                if must_publish { self.endpoint.preferring_primary() } else { self.endpoint.clone() };
            let connections =
                Connections::open(&endpoint, None, stop).map_err(|error| self.diagnose(error, false))?;
            return Ok((connections, None));
        };
        self.known.refuse_if_taken_over(&lake)?;
        require_slot(&lake)?;
        let metadata = &lake.state.metadata;
        let opened = match kept {
            Some(kept) => kept.reopen(stop),
            None => Connections::open(self.endpoint, Some(metadata), stop),
        };
        let mut connections = opened.map_err(|error| {
            if request.follow && error.kind() == ErrorKind::Connection {
                error
            } else {
                self.diagnose(error, true)
            }
        })?;
        let may_be_replaced = (self.remedies.reattach || self.remedies.on_gap == OnGap::Resync)
            && metadata.start.is_some()
            && metadata.database == connections.system.database;
        if !may_be_replaced {
            same_database(&lake, &connections.system)?;
        }
        let slot = metadata.subscription.slot()?;
        // There is no need to wait for a follower, which can be handed the request.
        if is_request(request, self.asked, &lake)
            && slot.has_heartbeat(&mut connections.ordinary)? == Some(true)
        {
            let in_use = Error::refused(format!("the slot {slot} is in use by another pg_arrow"));
            return Err(in_use.with_transient(Transient::InUse));
        }
        connections.claim_slot(metadata, stop)?;
        // Claiming may have waited for a run that has committed meanwhile.
        if !lake.is_outdated()? {
            return Ok((connections, Some(lake)));
        }
        let lake = Lake::find(&request.lake)?;
        lake.iter().try_for_each(|lake| self.known.refuse_if_taken_over(lake))?;
        Ok((connections, lake))
    }

    fn create(&self, mut connections: Connections, unstarted: Option<Lake>) -> Result<Session> {
        let writer = create_lake(self.request, unstarted, &mut connections, self.stop, self.deadline)?;
        let state_dir = StateDir::of(&self.request.lake, &writer.metadata, None);
        Ok(Session { connections, writer, state_dir, journal: Recovered::default(), gap: None })
    }

    fn resume(&self, mut connections: Connections, lake: Lake) -> Result<Session> {
        let request = self.request;
        let remembered = &lake.state.metadata;
        if has_initial_copy(&lake)
            && remembered.scanned
            && request.base.is_some()
            && request.resync.is_empty()
        {
            return Err(Error::usage(format!(
                "--base would have no effect: {} has its first copy",
                lake.store
            ))
            .hint("Leave it out, or name the tables to copy again with --resync."));
        }
        let state_dir = StateDir::of(&lake.store, remembered, request.state_dir.as_deref());
        state_dir.create()?;
        let continuity = Continuity {
            lake: &lake,
            state_dir: &state_dir,
            transport: request.transport,
            access: LakeAccess::Readable,
        };
        let examined = continuity.examine(&mut connections, self.stop)?;
        let gap = examined.gap.or(self.gap.map(str::to_owned));
        if let Some(reason) = &gap {
            permit_crossing(&lake, &connections, &examined.journal, &state_dir, reason, self.remedies)?;
        }
        let metadata = self.new_metadata(&mut connections, &lake)?;
        let writer =
            Writer::open(lake, metadata, write_options(request, &connections.ordinary, self.deadline))?;
        Ok(Session { connections, writer, state_dir, journal: examined.journal, gap })
    }

    /// What the lake remembers, with the user's choices and settings checked and laid over it.
    fn new_metadata(&self, connections: &mut Connections, lake: &Lake) -> Result<LakeMetadata> {
        let request = self.request;
        let remembered = &lake.state.metadata;
        let connection = &mut connections.ordinary;
        let mut subscription =
            self.asked.choices.over(&remembered.subscription, || postgres::search_path(connection))?;
        // Another server may have given the same numbers to other tables and columns.
        if other_database(lake, &connections.system).is_some() {
            subscription.followed.match_by_name();
            subscription.excluded.clear();
        }
        let metadata = LakeMetadata {
            subscription: checked_choices(lake, subscription, connection)?,
            scanned: if has_initial_copy(lake) { remembered.scanned } else { request.base.is_none() },
            ..remembered.clone()
        };
        apply_settings(request, Some(remembered), metadata, |selected| {
            read_selected_columns(connection, selected)
        })
    }

    /// An ordinary connection tells better why a replication connection fails.
    fn diagnose(&self, error: Error, has_lake: bool) -> Error {
        let is_wrong_password = error.sqlstate() == Some("28P01");
        if is_wrong_password || error.kind() == ErrorKind::Interrupted {
            return error;
        }
        let examined = self.request.source.connect(self.stop).and_then(|mut connection| {
            let mut subscription = self.request.choices.fresh(&mut connection)?;
            // The server is examined as for a first sync, which would object to the lake's own slot.
            if has_lake {
                subscription = subscription.with_slot(SlotName::random("pg_arrow")?);
            }
            let mut report = server::examine(&mut connection, &subscription, Some(error))?;
            report.errors.truncate(if has_lake { 1 } else { usize::MAX });
            report.into_result("sync")
        });
        examined.err().unwrap_or_else(|| Error::refused("a replication connection failed"))
    }
}

fn has_initial_copy(lake: &Lake) -> bool {
    lake.state.tables.iter().any(|table| !table.header.spans.is_empty())
}
