//! Single blocking requests to a service that is not a store, such as a catalog, over the stores' own client.

use std::time::Duration;

use object_store::aws::{AmazonS3ConfigKey as Key, AwsAuthorizer, AwsCredentialProvider};
use object_store::client::{HttpRequest, HttpRequestBody};
use tokio::time::timeout;

use super::aws;
use super::http::{Exchange, causes, check_endpoint, options};
use super::requests::runtime;
use crate::model::{Error, ErrorKind, Result};

/// For a whole request.
const PATIENCE: Duration = Duration::from_secs(15);

/// An HTTP client for a service such as a catalog.
pub struct Web(Exchange);

/// How a request is authenticated.
pub enum Identity<'a> {
    Anonymous,
    Bearer(String),
    Signed(&'a Signer),
}

/// Signs requests with AWS's Signature Version 4.
pub struct Signer {
    credentials: AwsCredentialProvider,
    service: String,
    region: String,
}

/// A service's answer, whatever its status.
pub struct Reply {
    pub status: u16,
    pub body: Vec<u8>,
    /// The token that was sent, which the body may repeat.
    token: Option<String>,
}

/// Whether `url` is an HTTP URL that can be stored and shown: it has no user, password or query.
pub fn is_plain_url(url: &str) -> bool {
    check_endpoint(url).is_ok() && !url.contains(['@', '#'])
}

impl Signer {
    /// With the credentials that S3 would be given. The region is that of an AWS host in `url`, or else S3's too.
    pub fn new(service: &str, url: &str) -> Result<Self> {
        let builder = aws::builder()?;
        let host = url.split('/').nth(2).unwrap_or_default();
        let named =
            host.strip_suffix(".amazonaws.com").and_then(|rest| Some(rest.rsplit_once('.')?.1.to_owned()));
        let region =
            named.or_else(|| builder.get_config_value(&Key::Region)).unwrap_or_else(|| "us-east-1".into());
        let client = aws::build(builder.with_region(&region), "none")?;
        Ok(Self { credentials: client.credentials().clone(), service: service.into(), region })
    }

    /// Signs `request`, and returns the session's token, if there is one.
    async fn sign(&self, request: &mut HttpRequest) -> Result<Option<String>> {
        let credential = self.credentials.get_credential().await.map_err(|error| {
            let why = causes(&error).last().map(ToString::to_string).unwrap_or_default();
            Error::new(ErrorKind::Io, format!("found no credentials: {why}")).hint(aws::CREDENTIALS)
        })?;
        AwsAuthorizer::new(&credential, &self.service, &self.region)
            .try_authorize(request, None)
            .map_err(Error::refused_from)?;
        Ok(credential.token.clone())
    }
}

impl Web {
    pub fn new() -> Result<Self> {
        Exchange::new(&options()).map(Self).map_err(Error::refused_from)
    }

    /// A GET, or a POST of a body with its content type. Any answer is a reply; no answer is an `Io` error.
    pub fn send(&self, url: &str, body: Option<(&str, String)>, identity: &Identity<'_>) -> Result<Reply> {
        // The signer and the client each parse it in their own way, and panic if they cannot.
        let url = reqwest::Url::parse(url).map_err(Error::refused_from)?;
        let request = http::Request::builder().uri(url.as_str()).header("accept", "application/json");
        let request = match body {
            Some((kind, body)) => request.method("POST").header("content-type", kind).body(body.into()),
            None => request.body(HttpRequestBody::empty()),
        };
        let mut request = request.map_err(Error::refused_from)?;
        let silent =
            |why: &str| Error::new(ErrorKind::Io, format!("no answer from {}: {why}", url.authority()));
        let exchange = async {
            let token = match identity {
                Identity::Anonymous => None,
                Identity::Signed(signer) => signer.sign(&mut request).await?,
                Identity::Bearer(token) => {
                    let header = format!("Bearer {token}").try_into();
                    let header = header
                        .map_err(|_| Error::refused("the token has a character that no header can hold"))?;
                    request.headers_mut().insert("authorization", header);
                    Some(token.clone())
                }
            };
            let (head, body) = self.0.exchange(request).await.map_err(|why| silent(&why))?;
            Ok(Reply { status: head.status().as_u16(), body, token })
        };
        runtime()?.block_on(async { timeout(PATIENCE, exchange).await.map_err(|_| silent("timed out"))? })
    }
}

impl Reply {
    pub fn is_transient(&self) -> bool {
        matches!(self.status, 408 | 429 | 500 | 502..)
    }

    /// Makes some text of the body fit for a message.
    pub fn quote(&self, text: &str) -> String {
        let text = self.token.iter().fold(text.to_owned(), |text, token| text.replace(token, "***"));
        text.lines()
            .next()
            .unwrap_or_default()
            .chars()
            .filter(|letter| !letter.is_control())
            .take(300)
            .collect()
    }
}
