//! Runs the `pg_arrow` that Cargo built, with none of the developer's environment.

use std::ffi::OsStr;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::LazyLock;

use super::process::{Output, Process};
use super::scratch::Folder;
use super::tools;

/// A test that needs dot files, or writes to relative paths, sets a folder of its own.
static EMPTY_HOME: LazyLock<Folder> = LazyLock::new(Folder::new);

/// `pg_arrow(&["export", &db.url(), out.path()]).run().succeeds()`
pub fn pg_arrow(args: &[&str]) -> PgArrow {
    user_of(Path::new(env!("CARGO_BIN_EXE_pg_arrow")), args)
}

/// What Cargo has built of `examples/`.
pub(super) fn built_example(name: &str) -> PathBuf {
    Path::new(env!("CARGO_BIN_EXE_pg_arrow")).with_file_name("examples").join(name)
}

pub fn example(name: &str, args: &[&str]) -> PgArrow {
    user_of(&built_example(name), args)
}

/// Python, with the package as it is in the checkout, running a script of `tests/integration`.
pub fn with_package(script: &str, args: &[&str]) -> PgArrow {
    static SITE: LazyLock<Folder> = LazyLock::new(|| {
        let (site, source) = (Folder::new(), concat!(env!("CARGO_MANIFEST_DIR"), "/python/."));
        assert!(Command::new("cp").args(["-R", source, site.path()]).status().unwrap().success());
        let extension = built_example(&format!("libtest_extension{}", std::env::consts::DLL_SUFFIX));
        assert!(extension.exists(), "no {extension:?}: {}", tools::INSTALL);
        let link = site.join("pg_arrow/_native.abi3.so");
        let _ = std::fs::remove_file(&link);
        std::os::unix::fs::symlink(extension, link).unwrap();
        site
    });
    let script = format!("{}/tests/integration/{script}", env!("CARGO_MANIFEST_DIR"));
    let python = user_of(&tools::folder().join("venv/bin/python"), &["-B", "-X", "utf8", &script]);
    python.args(args).env("PYTHONPATH", SITE.path())
}

fn user_of(program: &Path, args: &[&str]) -> PgArrow {
    let mut command = tools::clean(program);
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

    /// With a pipe as its standard output, where `spawn` gives it a file.
    pub fn through_a_pipe(self) -> Process {
        let mut shell = tools::clean(Path::new("/bin/bash"));
        shell
            .args(["-o", "pipefail", "-c", r#""$@" | cat"#, "-"])
            .arg(self.0.get_program())
            .args(self.0.get_args());
        shell.envs(self.0.get_envs().filter_map(|(name, value)| Some((name, value?))));
        Process::spawn(shell.current_dir(self.0.get_current_dir().unwrap()))
    }

    /// For a test that needs pipes of its own.
    pub fn into_command(self) -> Command {
        self.0
    }
}
