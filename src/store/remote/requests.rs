//! Runs requests from blocking code, repeats those that may yet succeed, and words the failure of the others.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant};

use parking_lot::RwLock;
use tokio::runtime::Runtime;
use tokio::time::{sleep, timeout};

use super::address::{Address, Cloud};
use super::http::{Failure, causes};
use super::{Client, aws, azure, google, variable};
use crate::model::{Context, Error, ErrorKind, Result, Stop};

const ATTEMPTS: u32 = 10;
/// No further attempt starts after this long.
const PATIENCE: Duration = Duration::from_secs(120);
const FIRST_PAUSE: Duration = Duration::from_millis(100);
const LONGEST_PAUSE: Duration = Duration::from_secs(5);
/// What each request is given after a signal, so that a last commit can go to a store that answers.
const GRACE: Duration = Duration::from_millis(1500);

pub struct Requests {
    pub runtime: &'static Runtime,
    address: Address,
    client: RwLock<Arc<dyn Client>>,
    attempts: u32,
    stop: Stop,
    /// A request has outlasted its grace, and the next would only do the same.
    given_up: AtomicBool,
    /// The bucket and the credentials were right once, so what goes wrong with them now may pass.
    has_worked: AtomicBool,
}

fn connect(address: &Address, region: Option<&str>) -> Result<Arc<dyn Client>> {
    let client = match address.cloud {
        Cloud::Aws => aws::connect(address, region),
        Cloud::Google => google::connect(address),
        Cloud::Azure => azure::connect(address),
    };
    client.context(|| format!("cannot use {}", address.url))
}

/// It drives the sockets, and sends the parts of uploads. Other requests run on their callers' threads.
pub fn runtime() -> Result<&'static Runtime> {
    static RUNTIME: OnceLock<std::io::Result<Runtime>> = OnceLock::new();
    let start = || tokio::runtime::Builder::new_multi_thread().worker_threads(2).enable_all().build();
    RUNTIME.get_or_init(start).as_ref().map_err(Error::refused)
}

impl Requests {
    pub fn new(address: &Address, stop: &Stop) -> Result<Self> {
        let attempts = variable("AWS_MAX_ATTEMPTS").filter(|_| address.cloud == Cloud::Aws);
        let attempts = attempts.map_or(Ok(ATTEMPTS), |text| text.parse());
        Ok(Self {
            runtime: runtime()?,
            address: address.clone(),
            client: connect(address, None)?.into(),
            attempts: attempts.map_err(|_| Error::usage("AWS_MAX_ATTEMPTS is not a number"))?,
            stop: stop.clone(),
            given_up: false.into(),
            has_worked: false.into(),
        })
    }

    pub fn wait<T>(&self, work: impl Future<Output = Result<T>>) -> Result<T> {
        let (stop, mut work) = (self.stop.delayed(GRACE), std::pin::pin!(work));
        self.runtime.block_on(async {
            while !self.given_up.load(Relaxed) && !stop.requested() {
                if let Ok(done) = timeout(Duration::from_millis(100), &mut work).await {
                    return done;
                }
            }
            self.given_up.store(true, Relaxed);
            Err(Error::interrupted())
        })
    }

    /// `request` must do no harm when it is repeated after it has taken effect.
    pub async fn repeat<T, F>(&self, request: impl Fn(Arc<dyn Client>) -> F) -> Result<T>
    where
        F: Future<Output = object_store::Result<T>>,
    {
        let (started, mut pause, mut attempt, mut moved) = (Instant::now(), FIRST_PAUSE, 1, false);
        loop {
            let client = Arc::clone(&self.client.read());
            let cause = match request(client).await {
                Ok(done) => {
                    self.has_worked.store(true, Relaxed);
                    return Ok(done);
                }
                Err(cause) => cause,
            };
            let failure = causes(&cause).find_map(|cause| cause.downcast_ref::<Failure>());
            if let Some(Failure { status: Some(301 | 400), region: Some(region), .. }) = failure
                && region.bytes().all(|byte| byte.is_ascii_alphanumeric() || byte == b'-')
                && !std::mem::replace(&mut moved, true)
            {
                *self.client.write() = connect(&self.address, Some(region))?;
                continue;
            }
            let error = failure.map_or_else(|| other_error(&cause), |failure| self.error(failure));
            if error.kind() != ErrorKind::Io {
                return Err(error);
            }
            if attempt >= self.attempts || started.elapsed() > PATIENCE {
                return Err(error
                    .hint(format!("That was attempt {attempt}. Check the endpoint, or try again later.")));
            }
            // Clients that were throttled together must not come back together.
            sleep(pause.mul_f64(0.5 + f64::from(getrandom::u32().unwrap_or(0) % 512) / 1024.0)).await;
            (pause, attempt) = ((pause * 2).min(LONGEST_PAUSE), attempt + 1);
        }
    }

    fn error(&self, failure: &Failure) -> Error {
        let credentials = match self.address.cloud {
            Cloud::Aws => aws::CREDENTIALS,
            Cloud::Google => google::CREDENTIALS,
            Cloud::Azure => azure::CREDENTIALS,
        };
        let has_worked = self.has_worked.load(Relaxed);
        match failure.status {
            None | Some(403..=405) if failure.of_metadata && !has_worked => {
                Error::refused(format!("found no credentials, nor has this machine any ({failure})")).hint(credentials)
            }
            Some(507) => Error::new(ErrorKind::Full, failure).hint("Make room there, and run the command again."),
            _ if failure.is_transient() || (failure.lacks_bucket() && has_worked) => Error::new(ErrorKind::Io, failure),
            _ if failure.lacks_bucket() => Error::refused(failure)
                .hint(format!("Create {} first, or check its name and the endpoint.", self.address.bucket)),
            None => Error::refused(failure).hint("Name the certificate of the store's authority in SSL_CERT_FILE."),
            Some(401 | 403) => Error::refused(failure)
                .hint("The credentials must be valid, and allow listing and reading there; for writing, also creating and deleting.")
                .hint(credentials),
            Some(_) => Error::refused(failure),
        }
    }
}

/// One that did not come with an HTTP status of failure.
fn other_error(cause: &object_store::Error) -> Error {
    if let Some(own) = causes(cause).find_map(|cause| cause.downcast_ref::<Error>()) {
        return Error::new(own.kind(), own);
    }
    // S3 can fail in the body of a reply that began as a success.
    let text = causes(cause).last().map(ToString::to_string).unwrap_or_default();
    let transient = ["InternalError", "SlowDown"].iter().any(|code| text.contains(code));
    Error::new(if transient { ErrorKind::Io } else { ErrorKind::Refused }, text)
}

/// Makes an error of ours the outcome of one attempt. One of the kind `Io` is tried again.
pub fn attempt_failed(error: Error) -> object_store::Error {
    object_store::Error::Generic { store: "pg_arrow", source: Box::new(error) }
}

pub fn absent_is_none<T>(result: object_store::Result<T>) -> object_store::Result<Option<T>> {
    match result {
        Err(object_store::Error::NotFound { .. }) => Ok(None),
        other => other.map(Some),
    }
}
