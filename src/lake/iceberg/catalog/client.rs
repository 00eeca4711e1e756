//! Requests to an Iceberg REST catalog.

use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};
use serde_json::Value;

use super::CatalogSettings;
use super::credentials::{Credentials, SOURCES};
use crate::model::{Error, ErrorKind, Result};
use crate::store::Web;

pub struct Client {
    web: Web,
    credentials: Credentials,
    /// Up to and with the prefix.
    base: String,
    /// What parts the levels of a namespace in a path.
    separator: String,
}

pub struct Answer {
    pub status: u16,
    body: Value,
    /// Why it failed, fit for a message.
    said: String,
}

pub fn encode(text: &str) -> String {
    const RESERVED: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'.').remove(b'_').remove(b'~');
    utf8_percent_encode(text, RESERVED).to_string()
}

impl Answer {
    pub fn into_body(self) -> Result<Value> {
        match self.status {
            200..300 => Ok(self.body),
            _ => Err(Error::refused(format!("it answered {}{}", self.status, self.said))),
        }
    }
}

impl Client {
    pub fn connect(settings: &CatalogSettings) -> Result<Self> {
        let (base, credentials) = (format!("{}/v1", settings.url), Credentials::find(settings)?);
        let mut client = Self { web: Web::new()?, credentials, base, separator: "%1F".into() };
        let query = settings.warehouse.iter().map(|name| format!("?warehouse={}", encode(name)));
        let config = client.ask(&format!("config{}", query.collect::<String>()), None)?.into_body();
        let config = config
            .and_then(|config| {
                config.is_object().then_some(config).ok_or_else(|| Error::refused("its answer is not JSON"))
            })
            .map_err(|error| {
                error.hint(
                    "Check --catalog, which is the part of its URLs before /v1/, and --catalog-warehouse.",
                )
            })?;
        let setting = |name: &str, own: Option<&str>| {
            config["overrides"][name]
                .as_str()
                .or(own)
                .or(config["defaults"][name].as_str())
                .map(str::to_owned)
        };
        // Both come ready for a URL.
        if let Some(prefix) =
            setting("prefix", settings.prefix.as_deref()).filter(|prefix| !prefix.is_empty())
        {
            client.base = format!("{}/{}", client.base, prefix.trim_matches('/'));
        }
        client.separator = setting("namespace-separator", None).unwrap_or(client.separator);
        Ok(client)
    }

    /// The path of a namespace's tables.
    pub fn tables(&self, namespace: &[String]) -> String {
        let levels: Vec<_> = namespace.iter().map(|level| encode(level)).collect();
        format!("namespaces/{}/tables", levels.join(&self.separator))
    }

    /// A GET, or with a body a POST. What would go wrong for any table is an error: of the kind `Io` if it may pass
    /// by itself, and `Server` if the credentials are wrong.
    pub fn ask(&self, path: &str, body: Option<&Value>) -> Result<Answer> {
        let send = || {
            let body = body.map(|body| ("application/json", body.to_string()));
            self.web.send(&format!("{}/{path}", self.base), body, &self.credentials.identity(&self.web)?)
        };
        // 419 is for a token that has expired.
        let (mut reply, is_unknown) = (send()?, |status| matches!(status, 401 | 419));
        if is_unknown(reply.status) && self.credentials.renew() {
            reply = send()?;
        }
        let body: Value = serde_json::from_slice(&reply.body).unwrap_or_default();
        let said = body["error"]["message"].as_str().or(body["message"].as_str());
        let said = said.map_or_else(String::new, |text| format!(": {}", reply.quote(text)));
        let failure = |kind| Error::new(kind, format!("it answered {}{said}", reply.status));
        match reply.status {
            status if is_unknown(status) => Err(failure(ErrorKind::Server).hint(SOURCES)),
            _ if reply.is_transient() => Err(failure(ErrorKind::Io)),
            status => Ok(Answer { status, body, said }),
        }
    }
}
