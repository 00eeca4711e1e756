//! The objects through which a second sync and a follower talk.
//!
//! There is one place for a request, so that an idle follower needs one `GET` to look. The follower answers under the
//! request's id, and frees the place. A requester that finds neither its request nor an answer posts again.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use crate::lake::Lake;
use crate::model::{ColumnPattern, Control, Error, ErrorKind, Pattern, Result, Selection};
use crate::postgres::Transport;
use crate::schema::{KeylessRule, Plugin, SlotName};
use crate::source::server::SubscriptionChoices;
use crate::store::Store;
use crate::sync::report::SyncReport;
use crate::sync::request::{OnGap, SyncRequest};
use crate::types::CastRule;

/// What a run changes about a lake, once.
#[derive(Clone, Default, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Asked {
    #[serde(with = "StoredChoices")]
    pub choices: SubscriptionChoices,
    pub resync: Vec<Pattern>,
}

#[derive(Serialize, Deserialize)]
#[serde(remote = "SubscriptionChoices", deny_unknown_fields)]
struct StoredChoices {
    selection: Selection,
    slot: Option<SlotName>,
    publication: Option<String>,
    plugin: Option<Plugin>,
    keyless: Vec<KeylessRule>,
    exclude_columns: Option<Vec<ColumnPattern>>,
    #[serde(with = "stored_casts")]
    casts: Option<Vec<CastRule>>,
}

/// A rule's text does not say whether it comes from a settings file, and so may match nothing.
mod stored_casts {
    use serde::{Deserializer, Serializer};

    use super::{CastRule, Deserialize, Serialize};

    type Casts = Option<Vec<CastRule>>;

    pub fn serialize<S: Serializer>(casts: &Casts, out: S) -> Result<S::Ok, S::Error> {
        let pairs =
            casts.as_ref().map(|casts| Vec::from_iter(casts.iter().map(|rule| (rule, rule.is_standing()))));
        pairs.serialize(out)
    }

    pub fn deserialize<'de, D: Deserializer<'de>>(stored: D) -> Result<Casts, D::Error> {
        let rule = |(rule, is_standing): (CastRule, bool)| if is_standing { rule.standing() } else { rule };
        Ok(Option::<Vec<_>>::deserialize(stored)?.map(|pairs| pairs.into_iter().map(rule).collect()))
    }
}

/// What a second sync asks of a follower.
#[derive(Serialize, Deserialize)]
pub struct Request {
    pub(super) id: u64,
    pub asked: Asked,
    pub(super) run_options: RunOptions,
}

/// The options that a run has been given and no lake remembers, by their flags. A follower goes by its own.
pub(super) type RunOptions = BTreeMap<String, String>;

/// How far a request has got.
#[derive(Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(super) enum Answer {
    Accepted,
    /// The lake remembers the request, so any later run finishes it.
    Committed,
    Done(Box<SyncReport>),
    Refused {
        is_usage: bool,
        message: String,
        hints: Vec<String>,
    },
}

/// The mailbox of one lake.
pub(super) struct Mailbox(pub Store);

/// What any version can read of a request.
#[derive(Deserialize)]
struct Envelope {
    id: u64,
}

impl Asked {
    pub fn of<Source>(request: &SyncRequest<Source>) -> Self {
        Self { choices: request.choices.clone(), resync: request.resync.clone() }
    }
}

pub(super) fn run_options<Source>(request: &SyncRequest<Source>, control: &Control) -> RunOptions {
    // These change no result of a request, so a requester's default or settings file is passed over.
    let if_stated = |name, value| (request.follow || request.stated.contains(&name)).then_some(value);
    let options = [
        ("--strict", request.strict.then(String::new)),
        ("--copy-from", request.copy_from.as_ref().map(ToString::to_string)),
        ("--batch-rows", request.batch_rows.map(|rows| rows.to_string())),
        ("--max-rate", control.max_rate.bytes_per_second().map(|bytes| bytes.to_string())),
        ("--transport", (request.transport != Transport::Auto).then(String::new)),
        ("--jobs", if_stated("jobs", control.jobs.to_string())),
        ("--interval", if_stated("interval", request.interval.as_micros().to_string())),
        (
            "--refresh-interval",
            if_stated("refresh_interval", request.refresh_interval.as_micros().to_string()),
        ),
        ("--on-gap", if_stated("on_gap", (request.on_gap == OnGap::Resync).to_string())),
    ];
    options.into_iter().filter_map(|(flag, value)| Some((flag.to_owned(), value?))).collect()
}

impl Answer {
    pub fn refusal(error: &Error) -> Self {
        Self::Refused {
            is_usage: error.kind() == ErrorKind::Usage,
            message: error.message().to_owned(),
            hints: error.hints().to_vec(),
        }
    }
}

fn request_key() -> String {
    format!("{}/request.json", Lake::requests_folder())
}

fn answer_key(id: u64) -> String {
    format!("{}/answer-{id:016x}.json", Lake::requests_folder())
}

fn to_json(value: &impl Serialize) -> Result<Vec<u8>> {
    serde_json::to_vec(value).map_err(Error::malformed_from)
}

impl Mailbox {
    /// Does nothing while another request has the place.
    pub fn post(&self, request: &Request) -> Result<()> {
        self.0.put_if_absent(&request_key(), &to_json(request)?).map(drop)
    }

    /// The id of the request that waits, and that request if it can be read. What has no id is removed.
    pub fn waiting(&self) -> Result<Option<(u64, Result<Request>)>> {
        let Some(json) = self.0.get(&request_key())? else { return Ok(None) };
        let Ok(Envelope { id }) = serde_json::from_slice(&json) else {
            return self.free_place().map(|()| None);
        };
        let request = serde_json::from_slice(&json).map_err(|cause| {
            Error::refused(format!("the follower cannot read the request: {cause}"))
                .hint("Use the follower's version of pg_arrow.")
        });
        Ok(Some((id, request)))
    }

    pub fn free_place(&self) -> Result<()> {
        self.0.remove(&request_key())
    }

    pub fn answer(&self, id: u64, answer: &Answer) -> Result<()> {
        self.0.put(&answer_key(id), &to_json(answer)?)
    }

    pub fn answer_to(&self, id: u64) -> Result<Option<Answer>> {
        let unreadable = |cause| {
            Error::refused(format!("the follower's answer cannot be read: {cause}"))
                .hint("`pg_arrow status` shows what it has done. Use the follower's version of pg_arrow.")
        };
        self.0.get(&answer_key(id))?.map(|json| serde_json::from_slice(&json).map_err(unreadable)).transpose()
    }

    /// Removes the request if it still waits, and its answer.
    pub fn withdraw(&self, id: u64) -> Result<()> {
        if self.waiting()?.is_some_and(|(waiting, _)| waiting == id) {
            self.free_place()?;
        }
        self.0.remove(&answer_key(id))
    }

    pub fn clear(&self) -> Result<()> {
        self.0.remove_many(&self.0.walk(&Lake::requests_folder(), "")?)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_request_arrives_as_it_was_made_and_one_of_another_version_can_be_refused() {
        let folder = tempfile::tempdir().unwrap();
        let mailbox = Mailbox(Store::new(folder.path()));
        let casts = vec!["t.n=text".parse::<CastRule>().unwrap().standing(), "t.m=text".parse().unwrap()];
        let choices = SubscriptionChoices {
            selection: Selection {
                include: vec!["\"A b\".*".parse().unwrap()],
                exclude: vec!["".parse().unwrap()],
            },
            exclude_columns: Some(vec!["none".parse().unwrap()]),
            casts: Some(casts),
            ..SubscriptionChoices::default()
        };
        let asked = Asked { choices: choices.clone(), resync: Vec::new() };
        mailbox.post(&Request { id: 7, asked, run_options: RunOptions::new() }).unwrap();
        mailbox.post(&Request { id: 8, asked: Asked::default(), run_options: RunOptions::new() }).unwrap();

        let (id, request) = mailbox.waiting().unwrap().unwrap();
        let arrived = request.unwrap().asked.choices;
        assert_eq!((id, &arrived.selection), (7, &choices.selection));
        assert!(arrived.exclude_columns.unwrap()[0].lifts());
        assert_eq!(Vec::from_iter(arrived.casts.unwrap().iter().map(CastRule::is_standing)), [true, false]);

        mailbox.0.put(&request_key(), br#"{"id": 9, "asked": {"later": true}}"#).unwrap();
        assert!(matches!(mailbox.waiting(), Ok(Some((9, Err(_))))));
        mailbox.0.put(&request_key(), b"\xff").unwrap();
        assert!(mailbox.waiting().unwrap().is_none() && !mailbox.0.exists(&request_key()).unwrap());
    }
}
