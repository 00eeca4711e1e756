//! Runs requests from blocking code, retries those that may yet succeed, and explains the failure of the others.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, OnceLock, Weak};
use std::time::{Duration, Instant};

use parking_lot::{Mutex, RwLock};
use tokio::runtime::Runtime;
use tokio::time::{sleep, timeout};

use super::address::{Address, Cloud};
use super::http::{Failure, causes};
use super::{Client, aws, azure, google, variable};
use crate::model::{Context, Error, ErrorKind, Result, Stop};
use crate::supervisor::Backoff;

const ATTEMPTS: u32 = 10;
/// For a refusal that is most likely meant, from a store that has answered before.
const FEW_ATTEMPTS: u32 = 3;
/// No further attempt starts after this long.
const PATIENCE: Duration = Duration::from_secs(120);
/// How long each request may take after a signal, so that a last commit can go to a store that answers.
const GRACE: Duration = Duration::from_millis(1500);
/// A request that has been failing for this long is reported.
const NOTICEABLE: Duration = Duration::from_secs(1);
const WARN_EVERY: Duration = Duration::from_secs(60);

/// Credentials may allow one and not the other.
#[derive(Clone, Copy)]
pub enum Access {
    Read,
    Write,
}

/// What to do about an attempt that has failed.
#[derive(Clone, Copy, PartialEq)]
enum Remedy {
    None,
    Wait,
    /// Get credentials anew, and wait.
    Renew,
    /// Get credentials anew and wait, but give up after a few attempts.
    RenewBriefly,
}

/// A bucket's client, and what is known of its failures.
pub struct Requests {
    pub runtime: &'static Runtime,
    address: Address,
    client: RwLock<Arc<dyn Client>>,
    /// Where S3 has said that the bucket is.
    region: Mutex<Option<String>>,
    attempts: u32,
    /// Requests are repeated without end.
    is_patient: AtomicBool,
    /// The last failure of a request that is still being repeated.
    trouble: Mutex<Weak<String>>,
    warned: Mutex<Option<Instant>>,
    stop: Stop,
    /// A request has outlasted its grace, and the next would only do the same.
    given_up: AtomicBool,
    /// The bucket and the credentials were right once, so what goes wrong with them now may pass.
    has_worked: AtomicBool,
    has_written: AtomicBool,
}

fn connect(address: &Address, region: Option<&str>) -> Result<Arc<dyn Client>> {
    let client = match address.cloud {
        Cloud::Aws => aws::connect(address, region),
        Cloud::Google => google::connect(address),
        Cloud::Azure => azure::connect(address),
    };
    client.context(|| format!("cannot use {}", address.url))
}

/// The shared runtime drives the sockets, and sends the parts of uploads. Other requests run on their callers' threads.
pub fn runtime() -> Result<&'static Runtime> {
    static RUNTIME: OnceLock<std::io::Result<Runtime>> = OnceLock::new();
    let start = || tokio::runtime::Builder::new_multi_thread().worker_threads(2).enable_all().build();
    RUNTIME.get_or_init(start).as_ref().map_err(Error::refused_from)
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
            region: Mutex::default(),
            is_patient: false.into(),
            trouble: Mutex::default(),
            warned: Mutex::default(),
            stop: stop.clone(),
            given_up: false.into(),
            has_worked: false.into(),
            has_written: false.into(),
        })
    }

    pub fn wait_out_outages(&self) {
        self.is_patient.store(true, Relaxed);
    }

    pub fn trouble(&self) -> Option<String> {
        self.trouble.lock().upgrade().map(|trouble| trouble.to_string())
    }

    /// Blocks until `work` is done, or until shortly after a stop.
    pub fn wait<T>(&self, work: impl Future<Output = Result<T>>) -> Result<T> {
        let stop = self.stop.delayed(GRACE);
        let mut work = std::pin::pin!(work);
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
    pub async fn repeat<T, F>(&self, access: Access, request: impl Fn(Arc<dyn Client>) -> F) -> Result<T>
    where
        F: Future<Output = object_store::Result<T>>,
    {
        let started = Instant::now();
        let mut backoff = Backoff::default();
        let mut attempt = 1;
        let mut moved = false;
        let mut _trouble = None;
        loop {
            let client = Arc::clone(&self.client.read());
            let cause = match request(Arc::clone(&client)).await {
                Ok(done) => {
                    self.has_worked.store(true, Relaxed);
                    self.has_written.fetch_or(matches!(access, Access::Write), Relaxed);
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
                *self.region.lock() = Some(region.clone());
                continue;
            }
            let (error, remedy) = match failure {
                Some(failure) => {
                    (self.error(failure).caused_by(failure.clone()), self.remedy(failure, access))
                }
                None => self.other_error(&cause, access),
            };
            if remedy == Remedy::None {
                return Err(error);
            }
            if remedy != Remedy::Wait {
                self.renew(&client);
            }
            let most =
                if remedy == Remedy::RenewBriefly { self.attempts.min(FEW_ATTEMPTS) } else { self.attempts };
            if !self.is_patient.load(Relaxed) && (attempt >= most || started.elapsed() > PATIENCE) {
                let advice = if error.has_hint() { "" } else { " Check the endpoint, or try again later." };
                return Err(error
                    .with_kind(ErrorKind::Io)
                    .hint(format!("That was attempt {attempt}.{advice}")));
            }
            if started.elapsed() >= NOTICEABLE {
                _trouble = Some(self.note_trouble(&error));
            }
            tracing::debug!(
                "attempt {attempt} at a request to {} failed: {}",
                self.address.url,
                error.message()
            );
            sleep(backoff.start_pause()).await;
            attempt += 1;
        }
    }

    /// A new client reads the profile and the files of keys again, and has no token in its cache. While a file is
    /// being replaced there may be none, and the next attempt tries again.
    fn renew(&self, failed: &Arc<dyn Client>) {
        let mut client = self.client.write();
        if Arc::ptr_eq(&client, failed)
            && let Ok(renewed) = connect(&self.address, self.region.lock().as_deref())
        {
            *client = renewed;
        }
    }

    /// Makes `error` the current trouble for as long as the result is kept.
    fn note_trouble(&self, error: &Error) -> Arc<String> {
        let trouble = Arc::new(format!("cannot use {}: {}", self.address.url, error.message()));
        *self.trouble.lock() = Arc::downgrade(&trouble);
        let mut warned = self.warned.lock();
        if self.is_patient.load(Relaxed) && warned.is_none_or(|at| at.elapsed() >= WARN_EVERY) {
            tracing::warn!("{trouble}; waiting for the store");
            *warned = Some(Instant::now());
        }
        trouble
    }

    fn was_allowed(&self, access: Access) -> bool {
        match access {
            Access::Read => self.has_worked.load(Relaxed),
            Access::Write => self.has_written.load(Relaxed),
        }
    }

    fn remedy(&self, failure: &Failure, access: Access) -> Remedy {
        let has_worked = self.has_worked.load(Relaxed);
        match failure.status {
            None | Some(403..=405) if failure.of_metadata && !has_worked => Remedy::None,
            Some(507) => Remedy::None,
            _ if self.was_allowed(access) && failure.is_unauthenticated() => Remedy::Renew,
            // A public bucket also answers so when a reader with no credentials tries to take a pin.
            _ if has_worked && failure.is_unauthenticated() => Remedy::RenewBriefly,
            _ if failure.is_transient() || (has_worked && failure.lacks_bucket()) => Remedy::Wait,
            // The answer to a HEAD does not say why. Rights also lapse for a moment while they are changed.
            Some(403) if self.was_allowed(access) => Remedy::RenewBriefly,
            _ => Remedy::None,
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
            _ if failure.is_transient() || (failure.lacks_bucket() && has_worked) => Error::refused(failure),
            _ if failure.lacks_bucket() => Error::refused(failure)
                .hint(format!("Create {} first, or check its name and the endpoint.", self.address.bucket)),
            None => Error::refused(failure).hint("Name the certificate of the store's authority in SSL_CERT_FILE."),
            _ if failure.code == "RequestTimeTooSkewed" => {
                Error::refused(failure).hint("This machine's clock is too far from the store's. Set it.")
            }
            Some(status) if status == 403 || failure.is_unauthenticated() => Error::refused(failure)
                .hint("The credentials must be valid, and allow listing and reading there; for writing, also creating and deleting.")
                .hint(credentials),
            Some(_) => Error::refused(failure),
        }
    }

    /// Judges an error that did not come with an HTTP status.
    fn other_error(&self, cause: &object_store::Error, access: Access) -> (Error, Remedy) {
        if let Some(own) = causes(cause).find_map(|cause| cause.downcast_ref::<Error>()) {
            let remedy = match own.kind() {
                ErrorKind::Io => Remedy::Wait,
                // The program that prints credentials has failed.
                _ if self.has_worked.load(Relaxed) => Remedy::Renew,
                _ => Remedy::None,
            };
            return (own.clone(), remedy);
        }
        let text = causes(cause).last().map(ToString::to_string).unwrap_or_default();
        let remedy = match cause {
            // S3 can fail in the body of a reply that began as a success.
            _ if ["InternalError", "SlowDown"].iter().any(|code| text.contains(code)) => Remedy::Wait,
            // Among these are a token's file that is being replaced, and an endpoint that gives no token.
            object_store::Error::Generic { .. } if self.was_allowed(access) => Remedy::RenewBriefly,
            _ => Remedy::None,
        };
        (Error::refused(text), remedy)
    }
}

/// Makes an error of ours the outcome of one attempt. An error of the kind `Io` is retried.
pub fn attempt_failed(error: Error) -> object_store::Error {
    object_store::Error::Generic { store: "pg_arrow", source: Box::new(error) }
}

pub fn absent_is_none<T>(result: object_store::Result<T>) -> object_store::Result<Option<T>> {
    match result {
        Err(object_store::Error::NotFound { .. }) => Ok(None),
        other => other.map(Some),
    }
}
