//! Sets up a client of Azure Blob Storage.

use std::sync::Arc;

use object_store::azure::{AzureConfigKey as Key, MicrosoftAzureBuilder};

use super::address::Address;
use super::{Client, http, settings, variable};
use crate::model::{Error, Result};

pub const CREDENTIALS: &str = "Credentials come from AZURE_STORAGE_CONNECTION_STRING, or from AZURE_STORAGE_ACCOUNT with AZURE_STORAGE_KEY, AZURE_STORAGE_SAS_TOKEN or an identity.";

/// The names that Azure's own tools use, where the client has others.
const ALIASES: [(&str, Key); 3] = [
    ("AZURE_STORAGE_ACCOUNT", Key::AccountName),
    ("AZURE_STORAGE_KEY", Key::AccessKey),
    ("IDENTITY_ENDPOINT", Key::MsiEndpoint),
];

pub fn connect(address: &Address) -> Result<Arc<dyn Client>> {
    let mut all: Vec<_> =
        ALIASES.into_iter().filter_map(|(name, key)| Some((key, variable(name)?))).collect();
    all.extend(settings("AZURE_"));
    if let Some(text) = variable("AZURE_STORAGE_CONNECTION_STRING") {
        all.extend(connection_string(&text)?);
    }
    if let Some((account, suffix)) = address.host.as_ref().and_then(|host| host.split_once('.')) {
        all.insert(0, (Key::Endpoint, format!("https://{account}.{}", suffix.replacen("dfs.", "blob.", 1))));
        let other = |(key, name): &(Key, String)| *key == Key::AccountName && name != account;
        if all.iter().any(other) {
            return Err(
                Error::usage("the environment names another storage account than the URL").hint(CREDENTIALS)
            );
        }
        all.push((Key::AccountName, account.into()));
    }
    let builder = MicrosoftAzureBuilder::new().with_client_options(http::options());
    let builder = all.into_iter().fold(builder, |builder, (key, value)| builder.with_config(key, value));
    builder.get_config_value(&Key::Endpoint).iter().try_for_each(|url| http::check_endpoint(url))?;
    for key in [Key::AccountName, Key::Token] {
        builder.get_config_value(&key).iter().try_for_each(|value| http::check_word(key.as_ref(), value))?;
    }
    let builder = builder.with_container_name(&address.bucket).with_retry(http::no_retries());
    let client = builder.with_http_connector(http::Connector).build();
    Ok(Arc::new(client.map_err(|error| Error::refused(error).hint(CREDENTIALS))?))
}

fn connection_string(text: &str) -> Result<Vec<(Key, String)>> {
    let get = |name: &str| {
        let mut pairs = text.split(';').filter_map(|pair| pair.split_once('='));
        pairs.find(|(key, _)| key.trim().eq_ignore_ascii_case(name)).map(|(_, value)| value.trim().to_owned())
    };
    if get("UseDevelopmentStorage").is_some_and(|value| value.eq_ignore_ascii_case("true")) {
        return Ok(vec![(Key::UseEmulator, "true".into())]);
    }
    // One with a signature may give only the endpoint, whose host starts with the account.
    let of_endpoint =
        || Some(get("BlobEndpoint")?.split_once("://")?.1.split(['.', '/', ':']).next()?.to_owned());
    let account = get("AccountName").or_else(of_endpoint).ok_or_else(|| {
        Error::usage("AZURE_STORAGE_CONNECTION_STRING has neither AccountName nor BlobEndpoint")
            .hint("Quote it, since a shell ends a command at its first semicolon.")
    })?;
    let endpoint = get("BlobEndpoint").unwrap_or_else(|| {
        let scheme = get("DefaultEndpointsProtocol").unwrap_or_else(|| "https".into());
        format!(
            "{scheme}://{account}.blob.{}",
            get("EndpointSuffix").unwrap_or_else(|| "core.windows.net".into())
        )
    });
    let all = [
        (Key::AccountName, Some(account)),
        (Key::Endpoint, Some(endpoint.trim_end_matches('/').to_owned())),
        (Key::AccessKey, get("AccountKey")),
        (Key::SasKey, get("SharedAccessSignature")),
    ];
    Ok(all.into_iter().filter_map(|(key, value)| Some((key, value?))).collect())
}

#[cfg(test)]
mod tests {
    use super::connection_string;

    #[test]
    fn a_connection_string_gives_the_account_its_endpoint_and_its_secret() {
        let values =
            |text| connection_string(text).unwrap().into_iter().map(|(_, value)| value).collect::<Vec<_>>();
        assert_eq!(
            values(
                "DefaultEndpointsProtocol=https;AccountName=a;AccountKey=aw==;EndpointSuffix=core.chinacloudapi.cn"
            ),
            ["a", "https://a.blob.core.chinacloudapi.cn", "aw=="]
        );
        assert_eq!(
            values("BlobEndpoint=https://a.blob.core.windows.net/;SharedAccessSignature=sv=1&sig=x"),
            ["a", "https://a.blob.core.windows.net", "sv=1&sig=x"]
        );
        assert!(connection_string("DefaultEndpointsProtocol=https").is_err());
    }
}
