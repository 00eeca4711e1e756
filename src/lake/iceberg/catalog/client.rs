//! Requests to an Iceberg REST catalog.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};
use serde::Deserialize;
use serde::de::DeserializeOwned;
use serde_json::{Value, json};

use super::CatalogSettings;
use super::credentials::{Credentials, SOURCES};
use super::listed::Listed;
use crate::model::{Error, ErrorKind, Result};
use crate::store::Web;

/// The prefixes of the settings by which a catalog gives a reader access to a table's location.
const VENDED: [&str; 4] = ["s3.session-token", "s3.signer", "gcs.oauth2.token", "adls.sas-token"];

/// A connection to a catalog, and what the catalog has shown that it can do.
pub struct Client {
    web: Web,
    credentials: Credentials,
    /// The URL up to and including the prefix.
    base: String,
    /// What separates the levels of a namespace in a path.
    separator: String,
    /// The warehouse in Lakekeeper's management API, if the catalog looks like Lakekeeper.
    management: Option<String>,
    registers_tables: bool,
    sets_locations: AtomicBool,
    vends_credentials: AtomicBool,
}

/// The catalog's answer to one request.
pub struct Answer {
    pub status: u16,
    body: Vec<u8>,
    /// Why the request failed, fit for a message.
    said: String,
}

/// What any answer may have besides a table's metadata, which can be large.
#[derive(Default, Deserialize)]
#[serde(default, rename_all = "kebab-case")]
struct Remarks {
    error: Value,
    #[serde(alias = "Message")]
    message: Value,
    config: Value,
    storage_credentials: Value,
}

impl Remarks {
    fn has_credentials(&self) -> bool {
        let mut settings = self.config.as_object().into_iter().flat_map(|config| config.keys());
        self.storage_credentials.as_array().is_some_and(|credentials| !credentials.is_empty())
            || settings.any(|name| VENDED.iter().any(|start| name.starts_with(start)))
    }
}

/// Escapes text for a URL.
pub fn encode(text: &str) -> String {
    const RESERVED: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'.').remove(b'_').remove(b'~');
    utf8_percent_encode(text, RESERVED).to_string()
}

/// The warehouse's URL in Lakekeeper's management API. Lakekeeper's URLs end in `/catalog`, and its prefix is the
/// warehouse's UUID.
fn lakekeeper_management(url: &str, prefix: &str) -> Option<String> {
    let is_uuid = prefix.split('-').map(str::len).eq([8, 4, 4, 4, 12]);
    Some(format!("{}/management/v1/warehouse/{prefix}", url.strip_suffix("/catalog").filter(|_| is_uuid)?))
}

impl Answer {
    pub fn is_success(&self) -> bool {
        (200..300).contains(&self.status)
    }

    pub fn refusal(&self) -> Error {
        Error::refused(format!("it answered {}{}", self.status, self.said))
    }

    fn parse<T: DeserializeOwned>(&self, expected: &str) -> Result<T> {
        if !self.is_success() {
            return Err(self.refusal());
        }
        serde_json::from_slice(&self.body)
            .map_err(|_| Error::refused(format!("its answer is not {expected}")))
    }

    pub fn metadata<T: DeserializeOwned>(&self) -> Result<T> {
        #[derive(Deserialize)]
        struct Loaded<T> {
            metadata: T,
        }
        self.parse("the metadata of an Iceberg table").map(|loaded: Loaded<T>| loaded.metadata)
    }

    pub fn table(&self) -> Result<Listed> {
        self.metadata()
    }
}

impl Client {
    /// Reads the catalog's configuration.
    pub fn connect(settings: &CatalogSettings) -> Result<Self> {
        let mut client = Self {
            credentials: Credentials::find(settings)?,
            web: Web::new()?,
            base: format!("{}/v1", settings.url),
            separator: "%1F".into(),
            management: None,
            registers_tables: true,
            sets_locations: true.into(),
            vends_credentials: false.into(),
        };
        let query = settings.warehouse.iter().map(|name| format!("?warehouse={}", encode(name)));
        let config = (client.ask(&format!("config{}", query.collect::<String>()), None)?)
            .parse("JSON")
            .map(Value::Object)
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
            client.management = lakekeeper_management(&settings.url, &prefix);
        }
        client.sets_locations = client.management.is_none().into();
        if let Some(endpoints) = config["endpoints"].as_array().filter(|endpoints| !endpoints.is_empty()) {
            let has = |end: &str| endpoints.iter().filter_map(Value::as_str).any(|path| path.ends_with(end));
            client.registers_tables = has("/register");
            client.vends_credentials = has("{table}/credentials").into();
        }
        // Athena and Redshift read S3 Tables with Lake Formation's credentials, of which its answers show nothing.
        let warehouse = settings.warehouse.as_deref().unwrap_or_default();
        *client.vends_credentials.get_mut() |= warehouse.contains(":s3tablescatalog/")
            || (warehouse.starts_with("arn:") && settings.url.contains("//s3tables."));
        client.separator = setting("namespace-separator", None).unwrap_or(client.separator);
        Ok(client)
    }

    pub fn registers_tables(&self) -> bool {
        self.registers_tables
    }

    pub fn protects_tables(&self) -> bool {
        self.management.is_some()
    }

    /// Whether it hands out credentials for the store, as far as it has shown.
    pub fn vends_credentials(&self) -> bool {
        self.vends_credentials.load(Relaxed)
    }

    /// Whether `set-location` is worth a try.
    pub fn sets_locations(&self) -> bool {
        self.sets_locations.load(Relaxed)
    }

    pub fn stop_setting_locations(&self) {
        self.sets_locations.store(false, Relaxed);
    }

    /// The path of a namespace.
    pub fn namespace(&self, namespace: &[String]) -> String {
        let levels: Vec<_> = namespace.iter().map(|level| encode(level)).collect();
        format!("namespaces/{}", levels.join(&self.separator))
    }

    /// Has Lakekeeper refuse to drop a table, or allow it again.
    pub fn protect(&self, table_uuid: &str, is_on: bool) -> Result<Answer> {
        let warehouse = self.management.as_ref().unwrap_or(&self.base);
        let url = format!("{warehouse}/table/{}/protection", encode(table_uuid));
        self.request(&url, Some(&json!({"protected": is_on})))
    }

    /// Sends a GET, or with a body a POST. A failure that would hit every table is an error: of the kind `Io` if it may
    /// pass by itself, and `Server` if the credentials are wrong.
    pub fn ask(&self, path: &str, body: Option<&Value>) -> Result<Answer> {
        self.request(&format!("{}/{path}", self.base), body)
    }

    fn request(&self, url: &str, body: Option<&Value>) -> Result<Answer> {
        let send = || {
            let body = body.map(|body| ("application/json", body.to_string()));
            self.web.send(url, body, &self.credentials.identity(&self.web)?)
        };
        // 419 is for a token that has expired.
        let mut reply = send()?;
        let is_unknown = |status| matches!(status, 401 | 419);
        if is_unknown(reply.status) && self.credentials.renew() {
            reply = send()?;
        }
        let remarks: Remarks = serde_json::from_slice(&reply.body).unwrap_or_default();
        self.vends_credentials.fetch_or(remarks.has_credentials(), Relaxed);
        let said = remarks.error["message"].as_str().or(remarks.message.as_str());
        let said = said.map_or_else(String::new, |text| format!(": {}", reply.quote(text)));
        let failure = |kind| Error::new(kind, format!("it answered {}{said}", reply.status));
        // AWS throttles with a 400, which must not pass for the refusal of a location or an update.
        let is_throttled = reply.status == 400
            && (said.contains("Rate exceeded") || remarks.error["type"] == "ThrottlingException");
        match reply.status {
            status if is_unknown(status) => Err(failure(ErrorKind::Server).hint(SOURCES)),
            _ if reply.is_transient() || is_throttled => Err(failure(ErrorKind::Io)),
            status => Ok(Answer { status, body: reply.body, said }),
        }
    }
}
