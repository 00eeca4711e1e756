//! Sets up a client of S3, or of a store that speaks its protocol.

use std::sync::Arc;

use object_store::Certificate;
use object_store::aws::{AmazonS3, AmazonS3Builder, AmazonS3ConfigKey as Key};

use super::address::Address;
use super::aws_profile::{CredentialProcess, Profile};
use super::{Client, http, settings, variable};
use crate::model::{Context, Error, ErrorKind, Result};

pub const CREDENTIALS: &str = "Credentials come from AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY, from AWS_PROFILE, or from the machine's role.";

/// `region` is where the store itself has said that the bucket is.
pub fn connect(address: &Address, region: Option<&str>) -> Result<Arc<dyn Client>> {
    let builder = region.into_iter().fold(builder()?, |builder, region| builder.with_region(region));
    // The client would ask Amazon for the session of a directory bucket even if the endpoint is another's.
    let is_at_amazon =
        [Key::Endpoint, Key::S3Endpoint].iter().all(|key| builder.get_config_value(key).is_none());
    let builder = match address.is_directory_bucket() && is_at_amazon {
        true => builder.with_s3_express(true),
        false => builder,
    };
    Ok(Arc::new(build(builder, &address.bucket)?))
}

/// With the settings of the environment and the profile.
pub fn builder() -> Result<AmazonS3Builder> {
    let profile = Profile::load()?;
    let mut options = http::options();
    if let Some(path) = variable("AWS_CA_BUNDLE").or_else(|| profile.get("ca_bundle")) {
        let read = || Certificate::from_pem_bundle(&std::fs::read(&path)?).map_err(Error::refused_from);
        let certificates = read()
            .map_err(|error| error.with_kind(ErrorKind::Refused).without_hints())
            .context(|| format!("cannot read {path}"))?;
        options = certificates.into_iter().fold(options, |options, one| options.with_root_certificate(one));
    }
    let builder = AmazonS3Builder::new().with_client_options(options);
    let mut builder = settings("AWS_").fold(builder, |builder, (key, value)| builder.with_config(key, value));
    let has = |builder: &AmazonS3Builder, keys: &[Key]| {
        keys.iter().any(|key| builder.get_config_value(key).is_some())
    };
    let mut rest = vec![
        (Key::Region, profile.get("region")),
        (Key::Endpoint, profile.get("endpoint_url")),
        (
            Key::MetadataEndpoint,
            variable("AWS_EC2_METADATA_SERVICE_ENDPOINT").map(|url| url.trim_end_matches('/').into()),
        ),
    ];
    if !has(&builder, &[Key::AccessKeyId, Key::SecretAccessKey, Key::WebIdentityTokenFile]) {
        let elsewhere = [Key::ContainerCredentialsRelativeUri, Key::ContainerCredentialsFullUri];
        if let Some(process) = CredentialProcess::of(&profile) {
            builder = builder.with_credentials(Arc::new(process));
        } else if profile.get("aws_access_key_id").is_some() {
            rest.extend([
                (Key::AccessKeyId, profile.get("aws_access_key_id")),
                (Key::SecretAccessKey, profile.get("aws_secret_access_key")),
                (Key::Token, profile.get("aws_session_token")),
            ]);
        } else if is_true("AWS_EC2_METADATA_DISABLED")
            && !is_true("AWS_SKIP_SIGNATURE")
            && !has(&builder, &elsewhere)
        {
            return Err(Error::refused("found no credentials").hint(CREDENTIALS));
        }
    }
    for (key, value) in rest {
        if let Some(value) = value.filter(|_| !has(&builder, &[key])) {
            builder = builder.with_config(key, value);
        }
    }
    for key in [
        Key::Endpoint,
        Key::S3Endpoint,
        Key::MetadataEndpoint,
        Key::StsEndpoint,
        Key::ContainerCredentialsFullUri,
    ] {
        builder.get_config_value(&key).iter().try_for_each(|url| http::check_endpoint(url))?;
    }
    for key in [Key::AccessKeyId, Key::Token, Key::Region] {
        builder.get_config_value(&key).iter().try_for_each(|value| http::check_word(key.as_ref(), value))?;
    }
    Ok(builder)
}

pub fn build(builder: AmazonS3Builder, bucket: &str) -> Result<AmazonS3> {
    let builder = builder.with_bucket_name(bucket).with_retry(http::no_retries());
    builder
        .with_http_connector(http::Connector)
        .build()
        .map_err(|error| Error::refused(error).hint(CREDENTIALS))
}

fn is_true(name: &str) -> bool {
    variable(name).is_some_and(|value| value.eq_ignore_ascii_case("true"))
}
