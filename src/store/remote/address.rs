//! The URL of a folder in a bucket.

use object_store::path::Path;

use crate::model::{Error, Result};

const FORMS: &str = "Write s3://BUCKET/FOLDER, gs://BUCKET/FOLDER or az://CONTAINER/FOLDER, with credentials in the environment.";

/// Whose API a bucket has.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Cloud {
    Aws,
    Google,
    Azure,
}

/// The parts of a store's URL.
#[derive(Clone, Debug)]
pub struct Address {
    pub cloud: Cloud,
    pub bucket: String,
    /// The host of the Azure account, where the URL names it.
    pub host: Option<String>,
    /// Empty, or ending in `/`.
    pub prefix: String,
    /// Without a slash at its end.
    pub url: String,
}

impl Address {
    /// Whether it is in S3 Express One Zone. Only such buckets and their access points can have these suffixes.
    pub fn is_directory_bucket(&self) -> bool {
        self.cloud == Cloud::Aws && ["--x-s3", "--xa-s3"].iter().any(|suffix| self.bucket.ends_with(suffix))
    }

    /// As in the clouds' own commands, the folder is taken letter for letter. An error never repeats the text,
    /// which may hold a key or a signature.
    pub fn parse(text: &str) -> Result<Self> {
        let wrong = |why: &str| Error::usage(format!("the URL of the store {why}")).hint(FORMS);
        let (scheme, rest) = text.split_once("://").unwrap_or_default();
        let scheme = scheme.to_ascii_lowercase();
        let cloud = match scheme.as_str() {
            "s3" | "s3a" => Cloud::Aws,
            "gs" => Cloud::Google,
            "az" | "abfss" => Cloud::Azure,
            _ => {
                return Err(wrong("is not of a known kind")
                    .hint("A server is written postgres://…, and SOURCE comes first."));
            }
        };
        if rest.contains(['?', '#']) {
            return Err(wrong("has a ? or a #"));
        }
        let (authority, folder) = rest.split_once('/').unwrap_or((rest, ""));
        let (bucket, host) = match authority.split_once('@') {
            Some((container, host)) if scheme == "abfss" => (container, Some(host)),
            _ => (authority, None),
        };
        let plain = |name: &str| {
            name.starts_with(|first: char| first.is_ascii_alphanumeric())
                && name.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-._".contains(&byte))
        };
        if !plain(bucket) || !host.is_none_or(plain) {
            return Err(wrong("does not start with the name of a bucket"));
        }
        let folder = folder.trim_end_matches('/');
        if folder.starts_with('/') || Path::parse(folder).is_err() {
            return Err(wrong("has a folder that is empty, is . or .., or holds a control character"));
        }
        let prefix = if folder.is_empty() { String::new() } else { format!("{folder}/") };
        let url = format!("{scheme}://{authority}/{folder}").trim_end_matches('/').to_owned();
        Ok(Self { cloud, bucket: bucket.into(), host: host.map(Into::into), prefix, url })
    }
}

#[cfg(test)]
mod tests {
    use super::Address;

    #[test]
    fn a_url_gives_its_bucket_and_folder() {
        for (text, bucket, prefix, url) in [
            ("s3://b", "b", "", "s3://b"),
            ("S3://b/", "b", "", "s3://b"),
            ("gs://b_1/x/y z%20//", "b_1", "x/y z%20/", "gs://b_1/x/y z%20"),
            ("abfss://c@a.dfs.core.windows.net/x", "c", "x/", "abfss://c@a.dfs.core.windows.net/x"),
        ] {
            let found = Address::parse(text).unwrap();
            assert_eq!([found.bucket, found.prefix, found.url], [bucket, prefix, url]);
        }
    }

    #[test]
    fn a_bad_url_is_refused_and_not_repeated() {
        for text in [
            "s3://",
            "s3:///hush",
            "s3://b//hush",
            "s3://b/hush/../x",
            "s3://key:hush@b/x",
            "s3://hush:9000/b",
            "az://c/x?sig=hush",
            "https://hush/x",
        ] {
            assert!(!Address::parse(text).unwrap_err().to_string().contains("hush"), "{text}");
        }
    }
}
