//! The demo's throwaway PostgreSQL server.

use std::io::{BufRead, BufReader, Read};
use std::net::TcpListener;
use std::os::unix::fs::{PermissionsExt, chown};
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::{env, fs};

use tempfile::TempDir;

use crate::model::{Context, Error, Result};

const NEEDED: [&str; 4] = ["postgres", "initdb", "pg_ctl", "psql"];

/// Where Debian, Red Hat and Homebrew put a version, which is off the `PATH`.
const HOMES: [&str; 4] =
    ["/usr/lib/postgresql/", "/usr/pgsql-", "/opt/homebrew/opt/postgresql@", "/usr/local/opt/postgresql@"];

/// Stopped and removed when dropped.
pub struct Postgres {
    keeper: Child,
    /// The keeper empties it, but as `nobody` may have no right to remove it.
    _folder: TempDir,
    programs: PathBuf,
    password: String,
    pub url: String,
}

impl Postgres {
    pub fn start() -> Result<Self> {
        let programs = find_programs()?;
        let port = TcpListener::bind("127.0.0.1:0")?.local_addr()?.port();
        // Other users of the machine can reach loopback too.
        let password = format!("{:016x}", getrandom::u64().map_err(Error::refused_from)?);
        let folder = tempfile::Builder::new().prefix("pg_arrow-demo-").tempdir()?;
        let password_file = folder.path().join("password");
        fs::set_permissions(&folder, fs::Permissions::from_mode(0o700))?;
        fs::write(&password_file, &password)?;

        let mut keeper = without_settings("sh");
        keeper.args(["-c", include_str!("server.sh"), "sh"]);
        keeper.arg(&programs).arg(folder.path()).arg(port.to_string());
        // PostgreSQL refuses to run as root.
        if id(&["-u"])? == 0 {
            let user = id(&["-u", "nobody"])?;
            let group = id(&["-g", "nobody"])?;
            for path in [&password_file, folder.path()] {
                chown(path, Some(user), Some(group))?;
            }
            keeper.uid(user).gid(group);
        }
        // In a process group of its own, Ctrl-C does not keep it from clearing up.
        keeper.process_group(0).current_dir("/").env("LC_ALL", "C");
        let keeper = keeper.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn()?;

        let url = format!("postgres://demo@127.0.0.1:{port}/postgres");
        let mut postgres = Self { keeper, _folder: folder, programs, password, url };
        postgres.wait_until_ready()?;
        Ok(postgres)
    }

    fn wait_until_ready(&mut self) -> Result<()> {
        let mut said = String::new();
        if let Some(mut keeper) = self.keeper.stdout.take().map(BufReader::new) {
            keeper.read_line(&mut said)?;
            if said == "ready\n" {
                return Ok(());
            }
            said.clear();
            keeper.read_to_string(&mut said)?;
        }
        Err(Error::refused(format!("the PostgreSQL in {} did not start", self.programs.display()))
            .hint(said)
            .hint("Under root it runs as the user nobody, who must be able to reach it and TMPDIR."))
    }

    /// A program that can log in to the server.
    pub fn client(&self, program: &Path) -> Command {
        let mut command = without_settings(program);
        command.env("PGPASSWORD", &self.password).stdin(Stdio::null());
        command
    }

    pub fn psql(&self, sql: &str) -> Command {
        let mut psql = self.client(&self.programs.join("psql"));
        psql.args(["--no-psqlrc", "--quiet", "--no-align", "--tuples-only", "--dbname", &self.url]);
        psql.args(["--command", sql]);
        psql
    }

    /// Runs `sql` as one transaction, and gives what its last statement returns.
    pub fn run(&self, sql: &str) -> Result<String> {
        output(&mut self.psql(sql))
    }
}

impl Drop for Postgres {
    fn drop(&mut self) {
        // Waiting closes the keeper's input first.
        let _ = self.keeper.wait();
    }
}

/// The user's `PG*` variables are meant for other servers.
fn without_settings(program: impl AsRef<Path>) -> Command {
    let mut command = Command::new(program.as_ref());
    command.env_clear().envs(env::vars_os().filter(|(name, _)| !name.as_encoded_bytes().starts_with(b"PG")));
    command
}

fn find_programs() -> Result<PathBuf> {
    let path = env::var_os("PATH").unwrap_or_default();
    let homes = (14..=18).rev().flat_map(|version| HOMES.map(|home| format!("{home}{version}/bin").into()));
    let mut folders = env::split_paths(&path).chain(homes);
    let found = folders.find(|folder| NEEDED.iter().all(|program| folder.join(program).is_file()));
    let found = found.ok_or_else(|| {
        Error::refused(format!("found no folder with PostgreSQL's programs {}", NEEDED.join(", ")))
            .hint("Install PostgreSQL's server and put its bin folder on the PATH.")
            .hint("In a checkout of pg_arrow, scripts/demo does that for you.")
    })?;
    Ok(std::path::absolute(found)?)
}

fn id(args: &[&str]) -> Result<u32> {
    output(Command::new("id").args(args))?
        .parse()
        .map_err(Error::malformed_from)
        .context(|| "cannot read a user's id")
}

fn output(command: &mut Command) -> Result<String> {
    let program = command.get_program().display().to_string();
    let output = command.output().context(|| format!("cannot run {program}"))?;
    if !output.status.success() {
        return Err(Error::refused(format!("{program} failed")).hint(String::from_utf8_lossy(&output.stderr)));
    }
    Ok(String::from_utf8_lossy(&output.stdout).trim().to_owned())
}
