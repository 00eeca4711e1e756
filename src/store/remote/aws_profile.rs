//! The profile in `~/.aws`, and the program that it may name for its credentials.

use std::collections::HashMap;
use std::path::PathBuf;
use std::process::{Command, Stdio};
use std::sync::Arc;

use async_trait::async_trait;
use jiff::{SignedDuration, Timestamp};
use object_store::CredentialProvider;
use object_store::aws::AwsCredential;
use serde::Deserialize;
use tokio::sync::Mutex;

use super::requests::attempt_failed;
use super::variable;
use crate::model::{Error, Result};

/// Credentials are renewed this long before they expire.
const MARGIN: SignedDuration = SignedDuration::from_mins(5);

/// The settings of one profile, from AWS's `config` and `credentials` files.
pub struct Profile {
    name: String,
    values: HashMap<String, String>,
}

impl Profile {
    pub fn load() -> Result<Self> {
        let chosen = variable("AWS_PROFILE");
        let name = chosen.clone().unwrap_or_else(|| "default".into());
        let read = |setting, file| {
            let usual = || Some(std::env::home_dir()?.join(".aws").join(file));
            let path = variable(setting).map(PathBuf::from).or_else(usual);
            path.and_then(|path| std::fs::read_to_string(path).ok()).unwrap_or_default()
        };
        let files = [read("AWS_CONFIG_FILE", "config"), read("AWS_SHARED_CREDENTIALS_FILE", "credentials")];
        let values: HashMap<_, _> = files.iter().flat_map(|text| section(text, &name)).collect();
        if chosen.is_some() && values.is_empty() {
            return Err(Error::refused(format!(
                "the profile {name} is in neither ~/.aws/config nor ~/.aws/credentials"
            ))
            .hint("Correct AWS_PROFILE, or unset it."));
        }
        Ok(Self { name, values })
    }

    pub fn get(&self, key: &str) -> Option<String> {
        self.values.get(key).cloned()
    }
}

fn section(text: &str, profile: &str) -> Vec<(String, String)> {
    let mut values = Vec::new();
    let mut inside = false;
    let mut nested = None;
    for line in text.lines().filter(|line| !line.trim_start().starts_with(['#', ';'])) {
        if let Some((title, _)) = line.trim().strip_prefix('[').and_then(|rest| rest.split_once(']')) {
            inside = title.trim().strip_prefix("profile ").unwrap_or(title).trim() == profile;
        } else if let Some((key, value)) = line.split_once('=').filter(|_| inside) {
            // A key without a value, such as `s3 =`, opens an indented block. Only the block of `s3` is read.
            let indented = key.starts_with([' ', '\t']);
            let key = key.trim();
            let value = value.trim();
            nested = if value.is_empty() { Some(key) } else { nested.filter(|_| indented) };
            if !value.is_empty() && nested.is_none_or(|block| block == "s3") {
                values.push((key.to_ascii_lowercase(), value.to_owned()));
            }
        }
    }
    values
}

/// A program that prints credentials, which is run again when they are about to expire.
pub struct CredentialProcess {
    profile: String,
    arguments: Vec<String>,
    known: Mutex<Option<PrintedCredentials>>,
}

#[derive(Deserialize)]
#[serde(rename_all = "PascalCase")]
struct PrintedCredentials {
    access_key_id: String,
    secret_access_key: String,
    session_token: Option<String>,
    expiration: Option<String>,
}

impl CredentialProcess {
    /// Single sign-on and chains of roles are left to AWS's own command.
    pub fn of(profile: &Profile) -> Option<Self> {
        let arguments = if ["role_arn", "sso_session", "sso_start_url", "login_session"]
            .iter()
            .any(|key| profile.get(key).is_some())
        {
            vec![
                "aws".into(),
                "configure".into(),
                "export-credentials".into(),
                format!("--profile={}", profile.name),
            ]
        } else {
            let command =
                profile.get("credential_process").filter(|_| profile.get("aws_access_key_id").is_none())?;
            vec!["sh".into(), "-c".into(), command]
        };
        Some(Self { profile: profile.name.clone(), arguments, known: Mutex::default() })
    }

    async fn run(&self) -> Result<PrintedCredentials> {
        let failed = |why: String| {
            Error::refused(format!("cannot get the credentials of the profile {}: {why}", self.profile))
                .hint("Its credential_process must work; for a role or single sign-on, `aws configure export-credentials` must.")
        };
        let mut command = Command::new(&self.arguments[0]);
        command.args(&self.arguments[1..]).stdin(Stdio::null()).stderr(Stdio::inherit());
        let output =
            tokio::task::spawn_blocking(move || command.output()).await.map_err(Error::refused_from)?;
        let output = output
            .map_err(|error| failed(format!("cannot run {}: {error}", self.arguments[0])).caused_by(error))?;
        if !output.status.success() {
            return Err(failed(format!("its program ended with {}", output.status)));
        }
        let printed: PrintedCredentials = serde_json::from_slice(&output.stdout).map_err(|_| {
            failed("its program did not print AccessKeyId and SecretAccessKey as JSON".into())
        })?;
        for word in printed.session_token.iter().chain([&printed.access_key_id]) {
            super::http::check_word("credential_process", word)?;
        }
        Ok(printed)
    }
}

impl std::fmt::Debug for CredentialProcess {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str(&self.profile)
    }
}

#[async_trait]
impl CredentialProvider for CredentialProcess {
    type Credential = AwsCredential;

    async fn get_credential(&self) -> object_store::Result<Arc<AwsCredential>> {
        let lasts = |end: &String| end.parse().is_ok_and(|end| Timestamp::now().duration_until(end) > MARGIN);
        let mut known = self.known.lock().await;
        let printed = match known.take().filter(|known| known.expiration.as_ref().is_none_or(lasts)) {
            Some(printed) => printed,
            None => self.run().await.map_err(attempt_failed)?,
        };
        let printed = known.insert(printed);
        Ok(Arc::new(AwsCredential {
            key_id: printed.access_key_id.clone(),
            secret_key: printed.secret_access_key.clone(),
            token: printed.session_token.clone(),
        }))
    }
}
