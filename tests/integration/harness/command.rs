//! Runs the `pg_arrow` that Cargo built, with none of the developer's environment.

use std::ffi::OsStr;
use std::path::Path;
use std::process::Command;
use std::sync::LazyLock;

use super::process::{Output, Process};
use super::scratch::Folder;
use super::tools;

/// A test that needs dot files, or writes to relative paths, sets a folder of its own.
static EMPTY_HOME: LazyLock<Folder> = LazyLock::new(Folder::new);

/// `pg_arrow(&["export", &db.url(), out.path()]).run().succeeds()`
pub fn pg_arrow(args: &[&str]) -> PgArrow {
    let mut command = tools::clean(Path::new(env!("CARGO_BIN_EXE_pg_arrow")));
    command.args(args).env("HOME", EMPTY_HOME.path()).current_dir(EMPTY_HOME.path());
    // Without this, a run that names no server would try the machine's own.
    command.env("PGHOST", EMPTY_HOME.path());
    // And one that has no credentials for S3 would ask the network for some.
    command.env("AWS_EC2_METADATA_DISABLED", "true");
    PgArrow(command)
}

#[must_use = "nothing runs until `run` or `spawn`"]
pub struct PgArrow(Command);

impl PgArrow {
    pub fn args(mut self, args: &[&str]) -> Self {
        self.0.args(args);
        self
    }

    pub fn env(mut self, name: &str, value: impl AsRef<OsStr>) -> Self {
        self.0.env(name, value);
        self
    }

    pub fn envs(mut self, variables: &[(&str, String)]) -> Self {
        self.0.envs(variables.iter().cloned());
        self
    }

    /// Makes `folder` both the home and the working directory.
    pub fn home(mut self, folder: &Folder) -> Self {
        self.0.env("HOME", folder.path()).current_dir(folder.path());
        self
    }

    #[track_caller]
    pub fn run(self) -> Output {
        self.spawn().wait()
    }

    pub fn spawn(mut self) -> Process {
        Process::spawn(&mut self.0)
    }

    /// For a test that needs pipes of its own.
    pub fn into_command(self) -> Command {
        self.0
    }
}
