//! One HTTP exchange, with limits on its waits, and a failure that says what the store said and nothing secret.

use std::error::Error as StdError;
use std::time::Duration;

use async_trait::async_trait;
use futures_util::StreamExt;
use object_store::client::{
    HttpClient, HttpConnector, HttpError, HttpErrorKind, HttpRequest, HttpResponse, HttpService,
    ReqwestConnector,
};
use object_store::{ClientOptions, RetryConfig};
use tokio::time::timeout;

use crate::model::Error;

/// How long a store may say nothing.
const SILENCE: Duration = Duration::from_secs(30);
/// Sending is given the time that it takes at this many bytes a second.
const SLOWEST: usize = 32 << 10;
/// Where the clouds' machines are asked for credentials.
const METADATA_PATHS: [&str; 4] =
    ["/latest/api/token", "/latest/meta-data/", "/computeMetadata/", "/metadata/identity/"];

/// The codes, apart from a status of 429 or 5xx, with which a store, its key service or its token service asks for
/// the request to be made again later.
const TRY_LATER: [&str; 11] = [
    "BandwidthLimitExceeded",
    "IDPCommunicationError",
    "OperationAborted",
    "PriorRequestNotComplete",
    "RateLimitExceeded",
    "RequestLimitExceeded",
    "RequestTimeout",
    "ServerBusy",
    "SlowDown",
    "Throttl",
    "TooManyRequests",
];
/// Parts of the codes for a request whose sender is not believed, as in `ExpiredToken` or `RequestTimeTooSkewed`.
const NOT_AUTHENTICATED: [&str; 7] =
    ["AccessKey", "Authentication", "Credential", "Expired", "Signature", "Skewed", "Token"];

/// A request that got no answer, or an error for an answer. Its text holds no secret.
#[derive(Clone, Debug, thiserror::Error)]
#[error("{text}")]
pub struct Failure {
    /// `None` if no whole reply came.
    pub status: Option<u16>,
    /// Such as `NoSuchBucket`.
    pub code: String,
    pub text: String,
    /// Where S3 says that the bucket is.
    pub region: Option<String>,
    /// The request went to the machine's metadata service.
    pub of_metadata: bool,
}

impl Failure {
    pub fn is_transient(&self) -> bool {
        match self.status {
            None => !self.text.contains("certificate"),
            Some(501) => false,
            Some(status) => status >= 500 || matches!(status, 408 | 429) || self.has_code(&TRY_LATER),
        }
    }

    /// Whether newer credentials, or a clock that has been set, may get another answer.
    pub fn is_unauthenticated(&self) -> bool {
        match self.status {
            _ if self.of_metadata => true,
            Some(401) => true,
            // The answer to a HEAD has no body, and that of an OAuth endpoint no XML.
            Some(400) if self.code.is_empty() => true,
            Some(400 | 403) => self.has_code(&NOT_AUTHENTICATED),
            _ => false,
        }
    }

    fn has_code(&self, parts: &[&str]) -> bool {
        let code = self.code.to_ascii_lowercase();
        parts.iter().any(|part| code.contains(&part.to_ascii_lowercase()))
    }

    pub fn lacks_bucket(&self) -> bool {
        matches!(self.code.as_str(), "NoSuchBucket" | "ContainerNotFound")
    }
}

/// The chain of sources. It ends at one of our own errors, which has already been judged and worded.
pub fn causes<'a>(error: &'a (dyn StdError + 'static)) -> impl Iterator<Item = &'a (dyn StdError + 'static)> {
    std::iter::successors(Some(error), |&error| error.source().filter(|_| !error.is::<Error>()))
}

/// The client's own timeout is off, since it would cover a whole request, however large.
pub fn options() -> ClientOptions {
    ClientOptions::new().with_allow_http(true).with_timeout_disabled()
}

/// The client would not repeat a write whose reply was lost, so all repeating is ours.
pub fn no_retries() -> RetryConfig {
    RetryConfig { max_retries: 0, ..RetryConfig::default() }
}

/// Makes `object_store` send its requests through an [`Exchange`].
#[derive(Debug)]
pub struct Connector;

impl HttpConnector for Connector {
    fn connect(&self, options: &ClientOptions) -> object_store::Result<HttpClient> {
        Exchange::new(options).map(HttpClient::new)
    }
}

/// An HTTP client with our timeouts and our [`Failure`]s.
#[derive(Debug)]
pub struct Exchange(HttpClient);

impl Exchange {
    pub fn new(options: &ClientOptions) -> object_store::Result<Self> {
        #[expect(
            deprecated,
            reason = "ring lacks post-quantum key exchange, but builds with a C compiler alone"
        )]
        let _ = rustls::crypto::ring::default_provider().install_default();
        let connect = |options: &ClientOptions| ReqwestConnector::default().connect(options);
        // A bare container has no certificates, and needs none for plain HTTP.
        let client =
            connect(options).or_else(|_| connect(&options.clone().with_no_system_certificates(true)));
        client.map(Self)
    }
}

#[async_trait]
impl HttpService for Exchange {
    async fn call(&self, request: HttpRequest) -> Result<HttpResponse, HttpError> {
        let uri = request.uri();
        let host = uri.authority().and_then(|all| all.as_str().rsplit('@').next()).unwrap_or_default();
        let of_metadata = METADATA_PATHS.iter().any(|path| uri.path().starts_with(path));
        let mut failure =
            Failure { status: None, code: String::new(), text: host.to_owned(), region: None, of_metadata };
        match self.exchange(request).await {
            Ok((head, body)) if head.status().is_success() => return Ok(head.map(|()| body.into())),
            Ok((head, body)) => {
                let header = |name| Some(head.headers().get(name)?.to_str().ok()?.to_owned());
                let status = head.status();
                let body = String::from_utf8_lossy(&body);
                failure.status = Some(status.as_u16());
                failure.region = header("x-amz-bucket-region");
                failure.code = element(&body, "Code")
                    .or_else(|| header("x-ms-error-code"))
                    .or_else(|| header("x-amzn-errortype"))
                    .unwrap_or_default();
                // The client knows what these mean: an object is absent, or is there already.
                let is_of_object = !failure.lacks_bucket() && !failure.is_transient() && !of_metadata;
                if matches!(status.as_u16(), 304 | 404 | 409 | 412) && is_of_object {
                    return Ok(head.map(|()| failure.code.into()));
                }
                // The rest of the body can repeat the request, session token and all.
                let said = [Some(failure.code.clone()), element(&body, "Message")];
                failure.text += &format!(" answered {status}");
                failure.text.extend(
                    said.iter().flatten().filter(|text| !text.is_empty()).flat_map(|text| [": ", text]),
                );
            }
            Err(why) => failure.text = format!("no answer from {}: {why}", failure.text),
        }
        Err(HttpError::new(HttpErrorKind::Unknown, failure))
    }
}

impl Exchange {
    /// No reply is larger than a range that was asked for, so each is read whole.
    pub async fn exchange(&self, request: HttpRequest) -> Result<(http::Response<()>, Vec<u8>), String> {
        let why = |error: HttpError| causes(&error).last().map(ToString::to_string).unwrap_or_default();
        let patience = SILENCE + Duration::from_secs((request.body().content_length() / SLOWEST) as u64);
        let reply = timeout(patience, self.0.execute(request)).await.map_err(|_| "timed out")?;
        let (head, body) = reply.map_err(why)?.into_parts();
        let mut chunks = body.bytes_stream();
        let mut body = Vec::new();
        while let Some(chunk) = timeout(SILENCE, chunks.next()).await.map_err(|_| "timed out")? {
            body.extend_from_slice(&chunk.map_err(why)?);
        }
        body.shrink_to_fit();
        Ok((http::Response::from_parts(head, ()), body))
    }
}

/// The first line of an XML element's text.
fn element(xml: &str, name: &str) -> Option<String> {
    let text = xml.split_once(&format!("<{name}>"))?.1.split(['<', '\n']).next()?;
    Some(text.chars().filter(|letter| !letter.is_control()).take(300).collect())
}

/// Refuses an endpoint on which the client would panic. The error does not quote it, since it may hold a secret.
pub fn check_endpoint(url: &str) -> crate::model::Result<()> {
    let parsed = reqwest::Url::parse(url).ok().filter(|_| url.parse::<http::Uri>().is_ok());
    match parsed.is_some_and(|url| matches!(url.scheme(), "http" | "https") && url.query().is_none()) {
        true => Ok(()),
        false => Err(Error::usage("the endpoint is not a URL such as https://HOST:PORT")
            .hint("Correct it in the environment, or in the profile.")),
    }
}

/// Refuses a setting that cannot stand in a header or a host name, on which the client would panic.
pub fn check_word(name: &str, value: &str) -> crate::model::Result<()> {
    match value.bytes().all(|byte| byte.is_ascii_graphic()) {
        true => Ok(()),
        false => Err(Error::usage(format!(
            "{} holds a space, a line break or a letter outside ASCII",
            name.to_uppercase()
        ))),
    }
}
