//! Finds the password when a server asks for one: from a command, the settings, or the password file.

use std::io::Read;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::sync::Once;
use std::time::Duration;

use super::settings::{Host, SOCKET_FOLDERS};
use super::wait::Deadline;
use crate::model::{Context, Error, Result, Stop};

/// Under the server's default `authentication_timeout`, which is running meanwhile.
const COMMAND_LIMIT: Duration = Duration::from_secs(30);
/// The server takes no longer token.
const LONGEST_PASSWORD: usize = 65_535;

/// Where a password may come from, in order of precedence.
pub struct Passwords {
    pub command: Option<String>,
    pub given: Option<String>,
    pub file: Option<PathBuf>,
}

/// A password that has been found. It has no `Debug`, so that it cannot reach a log.
pub struct Password {
    pub secret: Vec<u8>,
    /// Where it came from, for when it is wrong.
    pub provenance: String,
}

impl Passwords {
    pub fn find(&self, host: &Host, database: &str, user: &str, stop: &Stop) -> Result<Password> {
        if let Some(command) = &self.command {
            let secret = run(command, COMMAND_LIMIT, stop)?;
            return Ok(Password { secret, provenance: "--password-command".to_owned() });
        }
        if let Some(given) = &self.given {
            let provenance = "the connection string, its service or PGPASSWORD".to_owned();
            return Ok(Password { secret: given.clone().into_bytes(), provenance });
        }
        let port = host.port.to_string();
        // Which folder is libpq's default depends on its build, so both go by either name.
        let alias = if SOCKET_FOLDERS.contains(&host.name.as_str()) { "localhost" } else { &host.name };
        let from_file = self.file.as_deref().and_then(|file| {
            let secret =
                look_up(&read_private(file)?, [&[&host.name, alias], &[&port], &[database], &[user]])?;
            Some(Password { secret, provenance: file.display().to_string() })
        });
        from_file.ok_or_else(|| {
            Error::refused("the server asks for a password, and none was given")
                .hint("Put it in ~/.pgpass or PGPASSWORD, or use --password-command.")
        })
    }
}

fn read_private(file: &Path) -> Option<Vec<u8>> {
    static WARNED: Once = Once::new();
    let metadata = std::fs::metadata(file).ok()?;
    let problem = if !metadata.is_file() {
        "it is not a plain file".to_owned()
    } else if metadata.permissions().mode() & 0o077 != 0 {
        "others have access to it; make it private with chmod 600".to_owned()
    } else {
        match std::fs::read(file) {
            Ok(bytes) => return Some(bytes),
            Err(cause) => cause.to_string(),
        }
    };
    WARNED.call_once(|| tracing::warn!("ignoring the password file {}: {problem}", file.display()));
    None
}

/// The password on the first line whose four fields are each `*` or one of the `wanted` spellings.
fn look_up(file: &[u8], wanted: [&[&str]; 4]) -> Option<Vec<u8>> {
    let file = file.strip_prefix("\u{feff}".as_bytes()).unwrap_or(file);
    let mut lines = file.split(|&byte| byte == b'\n').filter(|line| !line.starts_with(b"#"));
    let password = lines.find_map(|line| {
        let mut rest = line.strip_suffix(b"\r").unwrap_or(line);
        for spellings in wanted {
            let (value, after) = field(rest);
            let matches = rest.starts_with(b"*:") || spellings.iter().any(|name| name.as_bytes() == value);
            rest = after.filter(|_| matches)?;
        }
        Some(field(rest).0)
    });
    password.filter(|password| !password.is_empty())
}

/// Unescapes up to a colon, and returns what follows if there is one.
fn field(line: &[u8]) -> (Vec<u8>, Option<&[u8]>) {
    let mut value = Vec::new();
    let mut bytes = line.iter();
    while let Some(&byte) = bytes.next() {
        match byte {
            b':' => return (value, Some(bytes.as_slice())),
            b'\\' => value.push(*bytes.next().unwrap_or(&byte)),
            _ => value.push(byte),
        }
    }
    (value, None)
}

/// The command's text and both its outputs may hold the secret, so none of them is ever shown.
fn run(command: &str, limit: Duration, stop: &Stop) -> Result<Vec<u8>> {
    let mut shell = Command::new("sh");
    shell.args(["-c", command]).stdin(Stdio::null()).stdout(Stdio::piped()).stderr(Stdio::null());
    let mut child = shell.spawn().context(|| "cannot start sh for --password-command")?;
    let output = output(&mut child, limit, stop);
    if output.is_err() {
        let _ = child.kill();
        let _ = child.wait();
        // Ctrl-C reaches the command too, whose death is then no news.
        stop.check()?;
    }
    output
}

fn output(child: &mut Child, limit: Duration, stop: &Stop) -> Result<Vec<u8>> {
    let failed = |problem: &str| {
        Error::refused(format!("--password-command {problem}"))
            .hint("Run it by hand to see why: its output is not shown, as it may hold the password.")
    };
    let late = || failed(&format!("did not finish within {limit:?}"));
    let deadline = Deadline::after(limit);
    let pipe = child.stdout.take().ok_or_else(|| failed("has no output"))?;
    let read = move || {
        let mut bytes = Vec::new();
        pipe.take(LONGEST_PASSWORD as u64 + 1).read_to_end(&mut bytes).map(|_| bytes)
    };
    let mut secret = deadline.run(stop, read)?.ok_or_else(late)??;
    if secret.len() > LONGEST_PASSWORD {
        return Err(failed("printed more than a password can hold"));
    }
    let status = loop {
        stop.check()?;
        match child.try_wait()? {
            Some(status) => break status,
            None if deadline.passed() => return Err(late()),
            None => std::thread::sleep(Duration::from_millis(1)),
        }
    };
    while secret.pop_if(|byte| matches!(byte, b'\n' | b'\r')).is_some() {}
    if !status.success() {
        Err(failed(&format!("failed ({status})")))
    } else if secret.is_empty() || secret.contains(&0) {
        Err(failed("printed no password"))
    } else {
        Ok(secret)
    }
}

#[cfg(test)]
mod tests {
    use std::time::Instant;

    use super::*;
    use crate::model::ErrorKind;

    #[test]
    fn a_command_that_hangs_ends_at_its_limit_or_at_a_stop() {
        let started = Instant::now();
        for command in ["exec sleep 20", "echo x; exec sleep 20 >&-"] {
            let error = run(command, Duration::from_millis(50), &Stop::default()).unwrap_err();
            assert!(error.message().contains("did not finish"), "{error}");
        }
        let stop = Stop::default();
        stop.request();
        assert_eq!(run("exec sleep 20", COMMAND_LIMIT, &stop).unwrap_err().kind(), ErrorKind::Interrupted);
        assert!(started.elapsed() < Duration::from_secs(10));
    }
}
