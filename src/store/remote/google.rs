//! Sets up a client of Google Cloud Storage.

use std::sync::Arc;

use object_store::gcp::{GoogleCloudStorageBuilder, GoogleConfigKey as Key};

use super::address::Address;
use super::{Client, http, settings, variable};
use crate::model::{Error, Result};

pub const CREDENTIALS: &str = "Credentials come from GOOGLE_APPLICATION_CREDENTIALS, from `gcloud auth application-default login`, or from the machine's service account.";

pub fn connect(address: &Address) -> Result<Arc<dyn Client>> {
    let mut builder = GoogleCloudStorageBuilder::new().with_client_options(http::options());
    // As in Google's own libraries, an emulator is sent no credentials.
    if let Some(host) = variable("STORAGE_EMULATOR_HOST") {
        let scheme = if host.contains("://") { "" } else { "http://" };
        let url = format!("{scheme}{}", host.trim_end_matches('/'));
        builder = builder.with_config(Key::BaseUrl, url).with_skip_signature(true);
    }
    let builder = settings("GOOGLE_").fold(builder, |builder, (key, value)| builder.with_config(key, value));
    builder.get_config_value(&Key::BaseUrl).iter().try_for_each(|url| http::check_endpoint(url))?;
    variable("GOOGLE_BEARER_TOKEN")
        .iter()
        .try_for_each(|token| http::check_word("GOOGLE_BEARER_TOKEN", token))?;
    let builder = builder.with_bucket_name(&address.bucket).with_retry(http::no_retries());
    let client = builder.with_http_connector(http::Connector).build();
    // Of a key that was put in quotes twice, the parser's message would repeat it all.
    let refusal = |error: object_store::Error| match error.to_string() {
        text if text.contains("Unable to decode") => {
            Error::refused("the credentials are not the JSON of a service account or a user")
        }
        text => Error::refused(text),
    };
    Ok(Arc::new(client.map_err(|error| refusal(error).hint(CREDENTIALS))?))
}
