//! Keeps what a run has yet to do to its lake: first what its own command asks for, and then each request.

use std::time::{Duration, Instant};

use super::mailbox::{Answer, Asked, Mailbox, Request, RunOptions, run_options};
use crate::lake::{Lake, Writer};
use crate::model::{Control, Error, ErrorKind, Lsn, Namespace, Result};
use crate::monitor::{Counts, Monitor};
use crate::schema::Subscription;
use crate::sync::report::SyncReport;
use crate::sync::request::SyncRequest;

const FOLDER_PAUSE: Duration = Duration::from_millis(200);
const BUCKET_PAUSE: Duration = Duration::from_secs(3);

/// Lasts for all the sessions of a run.
pub struct Inbox {
    /// What the next session is to do. Once a commit has it, the lake remembers it, and nothing repeats or undoes it.
    pub asked: Asked,
    /// The request that `asked` is from.
    uncommitted: Option<u64>,
    /// The requests that have been accepted, and whose requesters wait.
    open: Vec<OpenRequest>,
    mailbox: Mailbox,
    run_options: RunOptions,
    monitor: Monitor,
    /// `None` before the first look.
    last_look: Option<Instant>,
}

struct OpenRequest {
    id: u64,
    /// Where the lake and the run stood when it was accepted.
    position: Lsn,
    counts: Counts,
}

impl Inbox {
    pub fn new<Source>(request: &SyncRequest<Source>, control: &Control, monitor: &Monitor) -> Self {
        Self {
            asked: Asked::of(request),
            uncommitted: None,
            open: Vec::new(),
            mailbox: Mailbox(request.lake.clone()),
            run_options: run_options(request, control),
            monitor: monitor.clone(),
            last_look: None,
        }
    }

    /// The request that waits, as of a recent look. It is cheap to call at any time.
    pub fn look(&mut self) -> Option<Request> {
        let pause = if self.mailbox.0.is_remote() { BUCKET_PAUSE } else { FOLDER_PAUSE };
        if self.last_look.is_some_and(|last_look| last_look.elapsed() < pause) {
            return None;
        }
        // An outage of the lake shows at the next commit.
        let found = self.read_mailbox().inspect_err(|error| tracing::debug!("{}", error.message()));
        self.last_look = Some(Instant::now());
        found.ok()?
    }

    fn read_mailbox(&mut self) -> Result<Option<Request>> {
        // What was meant for an earlier follower may be long out of date. A requester that still waits posts again.
        if self.last_look.is_none() {
            return self.mailbox.clear().map(|()| None);
        }
        match self.mailbox.waiting()? {
            Some((id, Err(error))) => self.turn_down(id, &error).map(|()| None),
            Some((id, _)) if self.open.iter().any(|open| open.id == id) => {
                self.mailbox.free_place().map(|()| None)
            }
            waiting => waiting.map(|(_, request)| request).transpose(),
        }
    }

    /// Refuses a request that a sync would, and says whether it has passed. `chosen` is the lake's subscription with
    /// the request's choices, as far as they have been checked.
    pub fn examine(&self, request: &Request, lake: &Lake, chosen: Result<Subscription>) -> Result<bool> {
        let checked = self.check_run_options(request).and(chosen).and_then(|chosen| {
            let names = lake.state.tables.iter().map(|table| &table.header.name);
            Namespace::new(names, &chosen.search_path)
                .lenient()
                .require(&request.asked.resync, &lake.store.to_string())
        });
        match checked {
            Err(error) if is_about_request(&error) => self.turn_down(request.id, &error).map(|()| false),
            other => other.map(|_| true),
        }
    }

    fn check_run_options(&self, request: &Request) -> Result<()> {
        let mut given = request.run_options.iter();
        match given.find(|(flag, value)| self.run_options.get(*flag) != Some(value)) {
            None => Ok(()),
            Some((flag, _)) => Err(Error::usage(format!(
                "{flag} would have no effect: the follower of {} goes by its own options",
                self.mailbox.0
            ))
            .hint("Leave it out, or stop the follower first.")),
        }
    }

    fn turn_down(&self, id: u64, error: &Error) -> Result<()> {
        tracing::info!("refusing the request of another sync: {}", error.message());
        self.mailbox.answer(id, &Answer::refusal(error))?;
        self.mailbox.free_place()
    }

    /// To be called between two sessions, when the lake remembers all that was asked before.
    pub fn accept(&mut self, request: Request, lake: &Lake) -> Result<()> {
        let Request { id, asked, .. } = request;
        self.mailbox.answer(id, &Answer::Accepted)?;
        tracing::info!("carrying out the request of another sync");
        self.asked = asked;
        self.uncommitted = Some(id);
        self.open.push(OpenRequest { id, position: lake.state.position(), counts: self.monitor.counts() });
        self.mailbox.free_place()
    }

    /// To be called when a session has committed.
    pub fn note_commit(&mut self) {
        self.asked = Asked::default();
        if let Some(id) = self.uncommitted.take() {
            // Without this answer, a requester that outlives the follower only copies its tables once more.
            let _ = self.mailbox.answer(id, &Answer::Committed);
        }
    }

    /// For a session that has failed. If a request may be the cause, that is refused, and the run can go on without it.
    pub fn blame_request(&mut self, error: &Error) -> bool {
        let Some(id) = self.uncommitted.take_if(|_| is_about_request(error)) else { return false };
        self.asked = Asked::default();
        self.open.retain(|open| open.id != id);
        // The next session finds out if the lake is out of reach.
        let _ = self.turn_down(id, error);
        true
    }

    pub fn has_open_requests(&self) -> bool {
        !self.open.is_empty()
    }

    /// To be called when the lake has all that a run without `--follow` would have given it.
    pub fn finish_requests(&mut self, writer: &mut Writer, left_out: &[String]) -> Result<()> {
        self.note_commit();
        while let Some(&OpenRequest { id, position, counts }) = self.open.last() {
            writer.end_iceberg_wait()?;
            let report = SyncReport::of_request(writer, position, left_out, counts, self.monitor.counts());
            self.mailbox.answer(id, &Answer::Done(report.into()))?;
            self.open.pop();
        }
        Ok(())
    }
}

fn is_about_request(error: &Error) -> bool {
    matches!(error.kind(), ErrorKind::Usage | ErrorKind::Refused | ErrorKind::Server)
        && error.transient().is_none()
}
