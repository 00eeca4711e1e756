//! Takes hold of a slot, or makes it with publications of its own, which remember what it is for.

use std::collections::HashSet;
use std::path::Path;

use super::forgotten::{mark_as_read, require_stated_choices};
use super::known::{Known, Sightings};
use super::memory::{Home, Memory};
use crate::model::{ColumnPattern, Error, ErrorKind, Lsn, Result, Stop};
use crate::output::{LeftOutTable, WrittenSchemas};
use crate::postgres::{
    self, CatalogDigest, CatalogSnapshot, Connection, Endpoint, FeedSettings, Publication, PublicationOwner,
    Publisher, ServerIdentity, Slot, Transport, create_own_publications,
};
use crate::schema::{PreviousSelection, SlotName, Subscription, own_publication_names};
use crate::source::changes::{ChangeDestination, ChangeOptions, ResumePoint};
use crate::source::server;
use crate::store::Store;

/// The folder that a slot's changes are written into.
#[derive(Clone)]
pub struct SlotFolder {
    pub store: Store,
    /// The system identifier of the server whose changes it has already.
    pub system: Option<String>,
    /// Those were written by a run that kept a memory of the slot.
    pub had_memory: bool,
}

/// A session that holds the slot, with what the slot remembers and the latest catalog snapshot.
pub(super) struct Attached {
    /// It keeps other runs from the slot.
    pub connection: Connection,
    pub subscription: Subscription,
    pub system: ServerIdentity,
    pub catalog_snapshot: CatalogSnapshot,
    /// The catalog as it was before the catalog snapshot, unless something was left undone.
    pub digest: Option<CatalogDigest>,
    pub known: Known,
    pub publisher: Publisher,
    pub sightings: Sightings,
    pub left_out: Vec<LeftOutTable>,
    pub written: WrittenSchemas,
    pub home: Home,
    /// What `home` has.
    pub stored: Option<Memory>,
    pub stop: Stop,
    warned: HashSet<String>,
}

fn gap(subscription: &Subscription, why: impl std::fmt::Display) -> Error {
    let slot = match subscription.slot() {
        Ok(slot) => slot,
        Err(error) => return error,
    };
    Error::new(ErrorKind::Gap, format!("the slot {slot} cannot give the changes that follow: {why}")).hint(format!(
        "To start afresh, run `pg_arrow detach SOURCE --slot {slot}`, make the slot again, with no --from and no folder or --ack file from before, and then export the tables."
    ))
}

fn missing(connection: &mut Connection, subscription: &Subscription) -> Error {
    gap(subscription, format!("it does not exist: {}", postgres::why_slot_is_missing(connection)))
}

impl Attached {
    /// Also returns what `destination` has, which no other run of the slot can add to from here on.
    pub fn open(
        endpoint: &Endpoint,
        options: &ChangeOptions,
        state_dir: Option<&Path>,
        destination: &mut dyn ChangeDestination,
        stop: &Stop,
    ) -> Result<(Self, ResumePoint)> {
        let choices = &options.subscription;
        let endpoint =
            if choices.publication.is_none() { endpoint.preferring_primary() } else { endpoint.clone() };
        let mut connection = postgres::session(&endpoint, stop)?;
        let mut given = choices.fresh(&mut connection)?.without_lake()?;
        let slot = given.slot()?.claim(&mut connection, stop)?;
        let resume_point = destination.resume_point()?;
        let folder = resume_point.folder.as_ref();
        let is_resumed = options.from.is_some() || resume_point.position.is_some();
        given.plugin = choices.plugin.or(slot.as_ref().and_then(|slot| slot.plugin)).unwrap_or_default();
        server::refuse_plugin(&connection, &given)?;
        refuse_other_keeper(&mut connection, &given)?;
        let system = match identify(&connection, stop) {
            Ok(system) => system,
            Err(error) if slot.is_some() => return Err(error),
            // That names the right or the setting that is missing.
            Err(error) => {
                server::examine(&mut connection, &given, Some(error.clone()))?.into_result("stream")?;
                return Err(error);
            }
        };
        if slot.is_some() {
            usable(&mut connection, &given)?;
            refuse_other_server(folder, &system, &given)?;
        }
        let out = folder.map(|folder| &folder.store);
        let mut home = Home::new(&system.id, &given, state_dir, out)?;
        let stored = home.read(&mut connection)?;
        let remembered = stored.as_ref().map(|memory| memory.subscription(&given));
        let subscription = match &remembered {
            Some(remembered) => choices.over(remembered, || Ok(given.search_path.clone()))?,
            None => given,
        };
        let is_restated = choices.exclude_columns.iter().flatten().any(ColumnPattern::lifts);
        match (&slot, &stored) {
            (Some(_), None) if subscription.has_own_publications() => {
                return Err(Error::refused(format!("the slot {} was not made by pg_arrow, or its publication has been dropped", subscription.slot()?))
                    .hint("Name the publication that it is to be read through with --publication, or choose another --slot."));
            }
            (Some(_), None) if is_a_lakes(&system, subscription.slot()?) => {
                return Err(feeds_a_lake(subscription.slot()?));
            }
            (Some(_), None) => require_stated_choices(
                choices,
                folder,
                &mut connection,
                &system,
                subscription.slot()?,
                &mut home,
            )?,
            (Some(_), Some(_)) if is_restated => {}
            (Some(_), Some(stored)) => {
                home.require_unshared_exclusions(&mut connection, stored, &subscription)?
            }
            (None, _) if is_resumed || stored.as_ref().is_some_and(|memory| memory.made) => {
                let error = missing(&mut connection, &subscription);
                return Err(match home.file().filter(|file| file.exists()) {
                    Some(file) => error.hint(format!("Also remove {}, which remembers it.", file.display())),
                    None => error,
                });
            }
            (None, _) => {
                home.prefers_server = true;
                create(&mut connection, &subscription, stored.is_some(), destination, stop)?
            }
        }
        let mut attached = Self::new(connection, subscription, system, home, stored, stop)?;
        if slot.is_some() {
            let place = attached.connection.endpoint().to_string();
            let known = || attached.known.names().collect();
            let earlier = remembered
                .as_ref()
                .map(|old| PreviousSelection { known: known(), ..PreviousSelection::slot(old) });
            attached.catalog_snapshot.check_choices(&attached.subscription, earlier.as_ref(), &place)?;
        }
        attached.known.followed = options.follow;
        attached.look_now()?;
        // Choices that equal the stored ones have not been written, and the marker of lost exclusions must go.
        if let Some(memory) = attached.stored.as_ref().filter(|_| is_restated) {
            attached.home.write(&mut attached.connection, memory)?;
        }
        if let Some(file) = attached.home.file() {
            postgres::SlotRecord::of(&attached.system.id, attached.subscription.slot()?)
                .record_memory_file(&file);
        }
        if let Some(until) = options.accept_gap {
            attached.known.gaps.accept(until, attached.subscription.slot()?)?;
            attached.store()?;
        }
        Ok((attached, resume_point))
    }

    /// For a slot that has been read before.
    pub fn again(endpoint: &Endpoint, given: &Subscription, home: Home, stop: &Stop) -> Result<Self> {
        let mut connection = postgres::session(endpoint, stop)?;
        given.slot()?.claim(&mut connection, stop)?;
        let system = identify(&connection, stop)?;
        let stored = home.read(&mut connection)?;
        let subscription = stored.as_ref().map_or_else(|| given.clone(), |memory| memory.subscription(given));
        Self::new(connection, subscription, system, home, stored, stop)
    }

    fn new(
        mut connection: Connection,
        subscription: Subscription,
        system: ServerIdentity,
        home: Home,
        stored: Option<Memory>,
        stop: &Stop,
    ) -> Result<Self> {
        let confirmed = usable(&mut connection, &subscription)?.confirmed;
        let known = stored.as_ref().and_then(|memory| memory.known.clone());
        // Tables that are adopted now need their expressions. Otherwise the review that follows recalls them.
        let read = if known.is_some() { CatalogSnapshot::read_around_locks } else { CatalogSnapshot::read };
        let catalog_snapshot =
            postgres::read_only(&mut connection, |connection| read(connection, &subscription))?;
        let known = known.unwrap_or_else(|| Known::adopt(&catalog_snapshot, &subscription, confirmed));
        let mut sightings = Sightings::default();
        // A run that does not follow has seen the catalog after all that it delivers.
        sightings.checked = if known.followed { known.checked } else { known.checked.max(confirmed) };
        Ok(Self {
            connection,
            subscription,
            system,
            catalog_snapshot,
            digest: None,
            known,
            publisher: Publisher::default(),
            sightings,
            left_out: Vec::new(),
            written: stored.as_ref().map(|memory| memory.written.clone()).unwrap_or_default(),
            home,
            stored,
            stop: stop.clone(),
            warned: HashSet::new(),
        })
    }

    pub fn slot_position(&mut self) -> Result<Lsn> {
        usable(&mut self.connection, &self.subscription).map(|slot| slot.confirmed)
    }

    pub fn gap(&self, why: impl std::fmt::Display) -> Error {
        gap(&self.subscription, why)
    }

    pub fn feed_settings(&self, transport: Transport, binary: bool, stop: &Stop) -> FeedSettings {
        FeedSettings {
            endpoint: self.connection.endpoint().clone(),
            subscription: self.subscription.clone(),
            binary,
            transport,
            scratch: std::env::temp_dir(),
            // What has been acknowledged is still confirmed after a signal.
            stop: stop.delayed(std::time::Duration::from_secs(3)),
        }
    }

    pub fn warn_once(&mut self, news: String) {
        if !self.warned.contains(&news) {
            tracing::warn!("{news}");
            self.warned.insert(news);
        }
    }
}

fn identify(connection: &Connection, stop: &Stop) -> Result<ServerIdentity> {
    ServerIdentity::identify(&mut postgres::replication_session(connection.endpoint(), stop)?)
}

fn refuse_other_server(
    folder: Option<&SlotFolder>,
    system: &ServerIdentity,
    given: &Subscription,
) -> Result<()> {
    match folder {
        Some(SlotFolder { store, system: Some(id), .. }) if *id != system.id => {
            Err(Error::refused(format!("{store} has the changes of another server's slot {}", given.slot()?))
                .hint("Give a new folder."))
        }
        _ => Ok(()),
    }
}

fn feeds_a_lake(slot: &SlotName) -> Error {
    Error::refused(format!("the slot {slot} feeds a lake, which would lose what is read from it here"))
        .hint("Read the changes from that lake, or choose another --slot.")
}

/// A lake with no publications of its own is known by the name that it has made up, or by this host's record.
fn is_a_lakes(system: &ServerIdentity, slot: &SlotName) -> bool {
    let is_random = |rest: &str| rest.len() == 8 && rest.bytes().all(|byte| byte.is_ascii_hexdigit());
    slot.to_string().strip_prefix("pg_arrow_").is_some_and(is_random)
        || postgres::SlotRecord::of(&system.id, slot).is_of_a_lake()
}

fn refuse_other_keeper(connection: &mut Connection, given: &Subscription) -> Result<()> {
    let slot = given.slot()?;
    match Publication::read(connection, &own_publication_names(slot)[0])?
        .as_ref()
        .and_then(Publication::owner)
    {
        Some(PublicationOwner::Lake(_)) => Err(feeds_a_lake(slot)),
        Some(PublicationOwner::Changes(_)) if given.publication.is_some() => {
            Err(Error::usage(format!("the slot {slot} has publications of its own"))
                .hint("Leave --publication out, or choose another --slot."))
        }
        _ => Ok(()),
    }
}

fn usable(connection: &mut Connection, subscription: &Subscription) -> Result<Slot> {
    let name = subscription.slot()?;
    match name.inspect(connection)? {
        None => Err(missing(connection, subscription)),
        Some(slot) if slot.mirrored => Err(Error::new(
            ErrorKind::Connection,
            format!("{} is a standby that only keeps a copy of the slot {name}", connection.endpoint()),
        )
        .hint("Give the primary too, or promote this one.")),
        Some(slot) if slot.plugin != Some(subscription.plugin) => Err(Error::refused(format!(
            "the slot {name} is not a {} slot of this database",
            subscription.plugin
        ))
        .hint("Check the database in SOURCE, the slot's name, and --plugin.")),
        Some(Slot { invalidation: Some(why), .. }) => Err(gap(subscription, why)),
        Some(slot) => Ok(slot),
    }
}

/// `is_leftover` says that a run has died between making the publications and the slot.
fn create(
    connection: &mut Connection,
    subscription: &Subscription,
    is_leftover: bool,
    destination: &dyn ChangeDestination,
    stop: &Stop,
) -> Result<()> {
    let slot = subscription.slot()?;
    if is_leftover {
        server::remove(connection, slot, None, false, stop)?;
    }
    let replication = postgres::replication_session(connection.endpoint(), stop);
    server::examine(connection, subscription, replication.as_ref().err().cloned())?.into_result("stream")?;
    let catalog_snapshot =
        postgres::read_only(connection, |connection| CatalogSnapshot::read(connection, subscription))?;
    let fit = catalog_snapshot.candidates.iter().filter(|table| table.unfit.is_none());
    destination.check_room(&fit.map(|table| &table.source.name).collect::<Vec<_>>())?;
    let mut replication = replication?;
    let mut make = || {
        if subscription.has_own_publications() {
            create_own_publications(
                connection,
                slot,
                PublicationOwner::Changes(&Memory::first(subscription).text()?),
            )?;
        }
        postgres::publish_all_tables(connection, subscription, stop)?;
        slot.create(&mut replication, Some(subscription.plugin), connection)
    };
    let made = make();
    drop(replication);
    match made {
        Ok(created) => {
            tracing::warn!(
                "created the slot {slot} at {}. It has the changes from now on, and holds WAL on the server until they are taken, or until: pg_arrow detach SOURCE --slot {slot}",
                created.position
            );
            if !subscription.has_own_publications() {
                mark_as_read(connection);
            }
            postgres::record_new_slot(connection, slot)
        }
        Err(error) => {
            let stop = Stop::default().within(std::time::Duration::from_secs(10));
            connection.set_stop(&stop);
            // What stays behind is cleared away by the next run.
            let _ = server::remove(connection, slot, None, false, &stop);
            Err(error)
        }
    }
}
