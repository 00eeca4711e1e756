//! Posts a request to a follower, and waits until that has carried it out or is gone.

use std::time::{Duration, Instant};

use super::mailbox::{Answer, Asked, Mailbox, Request, run_options};
use crate::lake::{Lake, LakeMetadata};
use crate::model::{Control, Error, ErrorKind, Result, Stop, Transient};
use crate::sync::report::SyncReport;
use crate::sync::request::SyncRequest;
use crate::sync::startup::settings::apply_settings;

const FOLDER_POLL: Duration = Duration::from_millis(50);
const BUCKET_POLL: Duration = Duration::from_millis(500);
const LIVENESS_POLL: Duration = Duration::from_millis(500);
/// Longer than a follower pauses before it reconnects.
const SILENCE: Duration = Duration::from_secs(8);
/// A follower takes a request within seconds, unless it hangs, is replaying an archive or is of an older version.
const UNANSWERED: Duration = Duration::from_secs(600);

/// What has come of a request.
pub enum Handover {
    Done(SyncReport),
    /// The follower is gone. This is left for the requester to do itself.
    Abandoned(Asked),
}

/// Whether a follower of the lake would be given what is `asked`. Any other sync beside it has nothing to add.
pub fn is_request<Source>(request: &SyncRequest<Source>, asked: &Asked, lake: &Lake) -> bool {
    let LakeMetadata { subscription, start, .. } = &lake.state.metadata;
    let changes_selection = || {
        let chosen = asked.choices.over(subscription, || Ok(subscription.search_path.clone()));
        chosen.is_ok_and(|chosen| chosen != *subscription)
    };
    !request.follow
        && !request.reattach
        && start.is_some()
        && (!asked.resync.is_empty() || changes_selection())
}

/// `is_running` says whether the follower still is.
pub fn hand_over<Source>(
    request: &SyncRequest<Source>,
    asked: &Asked,
    lake: &Lake,
    control: &Control,
    is_running: impl FnMut() -> Result<bool>,
) -> Result<Handover> {
    refuse_other_changes(request, lake)?;
    let id = getrandom::u64().map_err(Error::refused_from)?;
    let mut requester = Requester {
        mailbox: Mailbox(lake.store.clone()),
        request: Request { id, asked: asked.clone(), run_options: run_options(request, control) },
        is_accepted: false,
    };
    tracing::info!("handing the request to the follower of {}", lake.store);
    let outcome = requester.wait(&control.stop, is_running);
    // What stays is removed by the next follower.
    let _ = requester.mailbox.withdraw(id);
    match outcome {
        Ok(Some(Answer::Done(report))) => Ok(Handover::Done(*report)),
        Ok(Some(Answer::Refused { is_usage, message, hints })) => {
            let kind = if is_usage { ErrorKind::Usage } else { ErrorKind::Refused };
            Err(hints.iter().fold(Error::new(kind, message), Error::hint))
        }
        Ok(_) => {
            tracing::warn!("the follower of {} has stopped, so this run goes on by itself", lake.store);
            Ok(Handover::Abandoned(requester.request.asked))
        }
        Err(error) if requester.is_accepted => {
            Err(error.hint("The follower has the request, and goes on with it: see `pg_arrow status`."))
        }
        Err(error) => Err(error),
    }
}

/// A follower is given only the choice of tables and columns, and makes the copies itself.
fn refuse_other_changes<Source>(request: &SyncRequest<Source>, lake: &Lake) -> Result<()> {
    let refusal = |what: &str| {
        Error::usage(format!("{} has a follower, which cannot be given {what}", lake.store)).hint(
            "It takes --resync, -t, -T, --exclude-column, --keyless and --cast. For the rest, stop it first.",
        )
    };
    if request.base.is_some() || request.executors.is_some() {
        return Err(refusal(if request.base.is_some() { "--base" } else { "Spark's executors" }));
    }
    let other_settings = || refusal("other settings for the lake's files, formats or history");
    let remembered = &lake.state.metadata;
    let settings = apply_settings(request, Some(remembered), remembered.clone(), |_| Err(other_settings()))?;
    let is_same = LakeMetadata { deletes_stated: remembered.deletes_stated, ..settings } == *remembered;
    if is_same { Ok(()) } else { Err(other_settings()) }
}

struct Requester {
    mailbox: Mailbox,
    /// Less what the lake has come to remember.
    request: Request,
    is_accepted: bool,
}

impl Requester {
    /// Returns the last answer, or `None` if the follower is gone.
    fn wait(&mut self, stop: &Stop, mut is_running: impl FnMut() -> Result<bool>) -> Result<Option<Answer>> {
        let mut last_answered = Instant::now();
        let mut last_running = Instant::now();
        loop {
            // In this order, since the follower answers before it frees the place.
            let is_place_free = !self.is_accepted && self.mailbox.waiting()?.is_none();
            let answer = self.mailbox.answer_to(self.request.id)?;
            self.is_accepted = answer.is_some();
            match answer {
                Some(Answer::Done(_) | Answer::Refused { .. }) => return Ok(answer),
                Some(Answer::Committed) => self.request.asked = Asked::default(),
                None if is_place_free => self.mailbox.post(&self.request)?,
                Some(Answer::Accepted) | None => {}
            }
            if self.is_accepted {
                last_answered = Instant::now();
            } else if last_answered.elapsed() > UNANSWERED {
                return Err(Error::refused(format!("the sync that has {} does not take the request", self.mailbox.0))
                    .hint("See whether it hangs, or is an older version of pg_arrow. Or stop it, and run this again.")
                    .with_transient(Transient::Blocked));
            }
            if last_running.elapsed() > LIVENESS_POLL && is_running()? {
                last_running = Instant::now();
            } else if last_running.elapsed() > SILENCE {
                return Ok(None);
            }
            stop.sleep(if self.mailbox.0.is_remote() { BUCKET_POLL } else { FOLDER_POLL })?;
        }
    }
}
