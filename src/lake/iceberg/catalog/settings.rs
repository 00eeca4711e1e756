//! Which catalog a lake's tables are kept in, and under which names. None of it is secret.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::model::{Error, Result};
use crate::store::is_plain_url;

const SCHEMA: &str = "{schema}";

/// The catalog that a lake remembers.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct CatalogSettings {
    /// What comes before `/v1/` in the catalog's URLs.
    pub url: String,
    pub warehouse: Option<String>,
    /// What comes after `/v1/`, unless the catalog says so itself.
    pub prefix: Option<String>,
    /// Dots separate its levels, and `{schema}` stands for the table's schema.
    pub namespace: String,
    /// The AWS service that requests are signed for.
    pub sigv4: Option<String>,
    /// Whether a table's location may be elsewhere than its files.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub any_location: bool,
}

impl CatalogSettings {
    pub(super) fn namespace_of(&self, schema: &str) -> Vec<String> {
        self.namespace.split('.').map(|level| level.replace(SCHEMA, schema)).collect()
    }
}

/// The catalog that a run asks for. Each field is the option of its name.
#[derive(Clone, Default)]
pub struct CatalogChoices {
    pub catalog: Option<String>,
    pub catalog_warehouse: Option<String>,
    pub catalog_prefix: Option<String>,
    pub catalog_namespace: Option<String>,
    pub catalog_sigv4: Option<String>,
    pub catalog_any_location: bool,
}

impl CatalogChoices {
    /// Lays these options over what the lake remembers. `--catalog` replaces all of that, so that no setting goes to a
    /// catalog that it was not meant for.
    pub fn over(&self, remembered: Option<CatalogSettings>) -> Result<Option<CatalogSettings>> {
        let details =
            [&self.catalog_warehouse, &self.catalog_prefix, &self.catalog_namespace, &self.catalog_sigv4];
        let url = match self.catalog.as_deref() {
            Some("none") => return Ok(None),
            Some(url) => url,
            None if !self.catalog_any_location && details.iter().all(|detail| detail.is_none()) => {
                return Ok(remembered);
            }
            None => {
                return Err(Error::usage("the options that start with --catalog- go with --catalog")
                    .hint("Give them all together."));
            }
        };
        // The URL is not quoted, since what is wrong with it may be a password.
        if !is_plain_url(url) {
            return Err(Error::usage(
                "--catalog takes a URL such as https://HOST/PATH, with no user, password or query",
            )
            .hint(super::credentials::SOURCES));
        }
        let namespace = self.catalog_namespace.as_deref().unwrap_or(SCHEMA);
        if namespace.split('.').any(str::is_empty) {
            return Err(Error::usage(format!("the namespace {namespace:?} has an empty level"))
                .hint("Write a name such as shop, shop_{schema} or shop.{schema}."));
        }
        let is_service = |name: &String| {
            !name.is_empty() && name.bytes().all(|byte| byte.is_ascii_alphanumeric() || byte == b'-')
        };
        if !self.catalog_sigv4.iter().all(is_service) {
            return Err(Error::usage(
                "--catalog-sigv4 takes the name of an AWS service, such as glue or execute-api",
            ));
        }
        Ok(Some(CatalogSettings {
            url: url.trim_end_matches('/').to_owned(),
            warehouse: self.catalog_warehouse.clone(),
            prefix: self.catalog_prefix.clone(),
            namespace: namespace.to_owned(),
            sigv4: self.catalog_sigv4.clone(),
            any_location: self.catalog_any_location,
        }))
    }
}
