//! How requests to a catalog are authenticated: by a token, by OAuth2 client credentials, or by AWS's signature.

use std::time::{Duration, Instant};

use parking_lot::Mutex;
use serde::Deserialize;

use super::CatalogSettings;
use super::client::encode;
use crate::model::{Error, ErrorKind, Result};
use crate::store::{Identity, Signer, Web, is_plain_url};

/// The hint for an error about credentials.
pub const SOURCES: &str = "Credentials come from PG_ARROW_CATALOG_TOKEN, from PG_ARROW_CATALOG_CLIENT_ID and PG_ARROW_CATALOG_CLIENT_SECRET, or with --catalog-sigv4 from AWS's usual places.";

/// The specification's scope, and the only kind that Polaris takes.
const DEFAULT_SCOPES: [&str; 2] = ["catalog", "PRINCIPAL_ROLE:ALL"];

/// What the environment has for the catalog.
pub enum Credentials {
    None,
    Token(String),
    OAuth(OAuth),
    Aws(Signer),
}

/// Fetches a token for client credentials, and keeps it until it is about to expire.
pub struct OAuth {
    url: String,
    /// All of the request but the scope.
    form: String,
    /// Each is tried if the one before is refused.
    scopes: Vec<String>,
    secret: String,
    /// The last token, when it was asked for, and how long it is to be used.
    token: Mutex<Option<(String, Instant, Duration)>>,
}

fn variable(name: &str) -> Option<String> {
    let value = std::env::var(format!("PG_ARROW_CATALOG_{name}")).ok()?;
    Some(value.trim().to_owned()).filter(|value| !value.is_empty())
}

impl Credentials {
    pub fn find(settings: &CatalogSettings) -> Result<Self> {
        if let Some(service) = &settings.sigv4 {
            return Signer::new(service, &settings.url).map(Self::Aws);
        }
        match (variable("TOKEN"), variable("CLIENT_ID"), variable("CLIENT_SECRET")) {
            (None, None, None) => Ok(Self::None),
            (Some(token), None, None) => Ok(Self::Token(token)),
            (None, Some(id), Some(secret)) => {
                let url =
                    variable("OAUTH_URL").unwrap_or_else(|| format!("{}/v1/oauth/tokens", settings.url));
                if !is_plain_url(&url) {
                    return Err(Error::refused(
                        "PG_ARROW_CATALOG_OAUTH_URL is not a URL such as https://HOST/PATH",
                    ));
                }
                let scopes = variable("SCOPE")
                    .map_or_else(|| DEFAULT_SCOPES.map(String::from).into(), |scope| vec![scope]);
                let [id, encoded] = [&id, &secret].map(|value| encode(value));
                let form = format!("grant_type=client_credentials&client_id={id}&client_secret={encoded}");
                Ok(Self::OAuth(OAuth { url, form, scopes, secret, token: Mutex::default() }))
            }
            _ => {
                Err(Error::refused("the environment has credentials of two kinds, or half of one")
                    .hint(SOURCES))
            }
        }
    }

    pub fn identity(&self, web: &Web) -> Result<Identity<'_>> {
        Ok(match self {
            Self::None => Identity::Anonymous,
            Self::Token(token) => Identity::Bearer(token.clone()),
            Self::OAuth(oauth) => Identity::Bearer(oauth.token(web)?),
            Self::Aws(signer) => Identity::Signed(signer),
        })
    }

    /// Drops a token that has been refused, and says whether the next attempt will have another.
    pub fn renew(&self) -> bool {
        let Self::OAuth(oauth) = self else { return false };
        *oauth.token.lock() = None;
        true
    }
}

impl OAuth {
    fn token(&self, web: &Web) -> Result<String> {
        #[derive(Default, Deserialize)]
        struct Answer {
            access_token: Option<String>,
            expires_in: Option<serde_json::Value>,
            error: Option<String>,
        }
        let mut known = self.token.lock();
        if let Some((token, ..)) = known.as_ref().filter(|(_, since, life)| since.elapsed() < *life) {
            return Ok(token.clone());
        }
        let asked = Instant::now();
        let mut scopes = self.scopes.iter().peekable();
        let (reply, answer) = loop {
            let form = format!("{}&scope={}", self.form, encode(scopes.next().map_or("", String::as_str)));
            let reply =
                web.send(&self.url, Some(("application/x-www-form-urlencoded", form)), &Identity::Anonymous)?;
            let answer: Answer = serde_json::from_slice(&reply.body).unwrap_or_default();
            if answer.error.as_deref() != Some("invalid_scope") || scopes.peek().is_none() {
                break (reply, answer);
            }
        };
        let Some(token) = answer.access_token.filter(|_| reply.status == 200) else {
            // Only the code, since a description may repeat the request.
            let is_code = |code: &String| {
                code.bytes().all(|byte| byte.is_ascii_lowercase() || byte == b'_')
                    && !code.contains(&self.secret)
            };
            let code = answer.error.filter(is_code).map_or_else(String::new, |code| format!(" {code}"));
            let kind = if reply.is_transient() { ErrorKind::Io } else { ErrorKind::Server };
            return Err(Error::new(
                kind,
                format!("{} gave no token, and answered {}{code}", self.url, reply.status),
            )
            .hint("Check PG_ARROW_CATALOG_CLIENT_ID, _CLIENT_SECRET, _SCOPE and _OAUTH_URL."));
        };
        let seconds = answer.expires_in.and_then(|seconds| seconds.as_u64());
        *known = Some((
            token.clone(),
            asked,
            seconds.map_or(Duration::MAX, |seconds| Duration::from_secs(seconds) / 10 * 9),
        ));
        Ok(token)
    }
}
