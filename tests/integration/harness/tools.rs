//! Finds the programs that `scripts/test` installs, and chooses the PostgreSQL version a test runs on.

use std::cell::Cell;
use std::ops::RangeInclusive;
use std::os::unix::fs::MetadataExt;
use std::os::unix::process::CommandExt;
use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::LazyLock;
use std::{env, fs};

pub(super) const INSTALL: &str = "run scripts/test, which installs what the tests need";

static UID: LazyLock<u32> = LazyLock::new(|| id(&["-u"]));

/// PostgreSQL and PgBouncer refuse to run as root.
static SERVER_ACCOUNT: LazyLock<Option<(u32, u32)>> =
    LazyLock::new(|| (*UID == 0).then(|| (id(&["-u", "nobody"]), id(&["-g", "nobody"]))));

thread_local! {
    static CHOSEN: Cell<Option<u32>> = const { Cell::new(None) };
}

fn id(args: &[&str]) -> u32 {
    let output = Command::new("id").args(args).output().unwrap();
    String::from_utf8(output.stdout).unwrap().trim().parse().unwrap()
}

pub(super) fn folder() -> PathBuf {
    let folder = env::var_os("PG_ARROW_TOOLS").filter(|folder| !folder.is_empty());
    let folder = PathBuf::from(folder.unwrap_or_else(|| format!("/var/tmp/pg_arrow-tools-{}", *UID).into()));
    let found = fs::symlink_metadata(&folder).unwrap_or_else(|_| panic!("no {folder:?}: {INSTALL}"));
    assert_eq!(found.uid(), *UID, "{folder:?} is someone else's: set PG_ARROW_TOOLS and {INSTALL}");
    folder
}

/// The major versions to test, oldest first: the oldest and the newest that are installed, or those of
/// `PG_ARROW_TEST_VERSIONS="14 17"`.
pub fn versions() -> Vec<u32> {
    let only = env::var("PG_ARROW_TEST_VERSIONS").unwrap_or_default();
    let mut versions = versions_in(&folder());
    versions.retain(|version| only.is_empty() || only.split([' ', ',']).any(|v| v == version.to_string()));
    assert!(!versions.is_empty(), "no PostgreSQL {only} in {:?}: {INSTALL}", folder());
    if only.is_empty() && versions.len() > 2 {
        versions.drain(1..versions.len() - 1);
    }
    versions
}

fn versions_in(tools: &Path) -> Vec<u32> {
    let mut versions: Vec<u32> = fs::read_dir(tools)
        .into_iter()
        .flatten()
        .map(|entry| entry.unwrap())
        .filter(|entry| entry.path().join("bin/postgres").exists())
        .filter_map(|entry| entry.file_name().to_str()?.strip_prefix("postgresql-")?.parse().ok())
        .collect();
    versions.sort_unstable();
    versions
}

/// The version of the servers that this thread starts: the newest, except in [`on_every_version`].
pub fn version() -> u32 {
    CHOSEN.get().unwrap_or_else(|| versions().pop().unwrap())
}

/// Runs `body` once for each of the [`versions`]. The databases and servers it makes are of that version.
pub fn on_every_version(body: impl FnMut(u32)) {
    on_versions_from(0, body);
}

/// Like [`on_every_version`], for a feature that came with `oldest`.
pub fn on_versions_from(oldest: u32, body: impl FnMut(u32)) {
    on_versions_in(oldest..=u32::MAX, &format!("{oldest} or later"), body);
}

/// For a test of files that one version has written.
pub fn on_version(only: u32, mut body: impl FnMut()) {
    on_versions_in(only..=only, &only.to_string(), |_| body());
}

fn on_versions_in(range: RangeInclusive<u32>, in_words: &str, mut body: impl FnMut(u32)) {
    let versions: Vec<u32> = versions().into_iter().filter(|version| range.contains(version)).collect();
    if versions.is_empty() {
        // Written past the test runner's capture, so that the skip is seen.
        let test = std::thread::current().name().unwrap_or("a test").to_owned();
        let note = format!("SKIPPED {test}: it needs PostgreSQL {in_words}\n");
        std::io::Write::write_all(&mut std::io::stderr(), note.as_bytes()).unwrap();
    }
    for version in versions {
        CHOSEN.set(Some(version));
        let result = catch_unwind(AssertUnwindSafe(|| body(version)));
        CHOSEN.set(None);
        if let Err(failure) = result {
            eprintln!("That was on PostgreSQL {version}; PG_ARROW_TEST_VERSIONS={version} runs it alone.");
            resume_unwind(failure);
        }
    }
}

/// One of PostgreSQL's programs, with a clean environment.
pub fn program(version: u32, name: &str) -> Command {
    Installation::plain(version).program(name)
}

/// pgBackRest, run as the servers' account. Such a test belongs in a module `pgbackrest`, which
/// `scripts/test` filters out where there is none.
pub fn pgbackrest() -> Command {
    let home = folder().join("pgbackrest");
    let mut command = clean(&home.join("debian/usr/bin/pgbackrest"));
    command.env("LD_LIBRARY_PATH", home.join("lib"));
    as_server_account(command)
}

/// Barman, with rsync and the programs of this version on its path. Its tests belong in a module `barman`.
pub fn barman(version: u32) -> Command {
    let home = folder().join("barman");
    let first = [folder().join(format!("postgresql-{version}/bin")), home.join("debian/usr/bin")];
    let path = env::var_os("PATH").unwrap_or_default();
    let mut command = clean(&home.join("venv/bin/barman"));
    command.env("PATH", env::join_paths(first.into_iter().chain(env::split_paths(&path))).unwrap());
    command.env("LD_LIBRARY_PATH", env::join_paths([home.join("lib"), folder().join("lib")]).unwrap());
    command
}

/// A PostgreSQL, and the folder of tools that it is in.
#[derive(Clone)]
pub(super) struct Installation {
    pub tools: PathBuf,
    pub version: u32,
}

impl Installation {
    pub fn plain(version: u32) -> Self {
        Self { tools: folder(), version }
    }

    /// The version that there is a wal2json for, and the folder that has it.
    pub fn for_wal2json() -> (Self, PathBuf) {
        let found = fs::read_dir(folder().join("wal2json")).ok().and_then(|mut found| found.next());
        let found = found.unwrap_or_else(|| panic!("no wal2json: {INSTALL}")).unwrap();
        (Self::plain(found.file_name().to_str().unwrap().parse().unwrap()), found.path().join("lib"))
    }

    /// The version that there is a pgvector for, and the folder that has its `lib` and `share`.
    pub fn for_pgvector() -> (Self, PathBuf) {
        let home = folder().join("pgvector");
        assert!(home.exists(), "no pgvector: {INSTALL}");
        (Self::plain(18), home)
    }

    pub fn with_postgis() -> Self {
        let tools = folder().join("postgis");
        let version = versions_in(&tools).pop();
        Self { version: version.unwrap_or_else(|| panic!("no PostGIS in {tools:?}: {INSTALL}")), tools }
    }

    pub fn program(&self, name: &str) -> Command {
        let mut command = clean(&self.tools.join(format!("postgresql-{}/bin/{name}", self.version)));
        command.env("LD_LIBRARY_PATH", self.tools.join("lib"));
        // An unpacked PROJ would look for its coordinate systems in /usr/share.
        let projections = self.tools.join("debian/usr/share/proj");
        if projections.exists() {
            command.env("PROJ_DATA", projections);
        }
        command
    }
}

/// A command that sees none of the developer's `PG*` variables or dot files.
pub(super) fn clean(program: &Path) -> Command {
    assert!(program.exists(), "no {program:?}: {INSTALL}");
    let mut command = Command::new(program);
    command.env_clear().env("LC_ALL", "C").env("HOME", "/nonexistent");
    command.env("PATH", env::var_os("PATH").unwrap_or_default());
    // The libraries of Debian packages that were unpacked among the tools.
    command.env("LD_LIBRARY_PATH", folder().join("lib"));
    command
}

pub(super) fn as_server_account(mut command: Command) -> Command {
    if let Some((uid, gid)) = *SERVER_ACCOUNT {
        command.uid(uid).gid(gid).current_dir("/");
    }
    command
}

pub(super) fn give_to_server_account(path: &Path) {
    if let Some((uid, gid)) = *SERVER_ACCOUNT {
        std::os::unix::fs::chown(path, Some(uid), Some(gid)).unwrap();
    }
}

pub(super) fn give_all_to_server_account(path: &Path) {
    give_to_server_account(path);
    fs::read_dir(path)
        .into_iter()
        .flatten()
        .for_each(|entry| give_all_to_server_account(&entry.unwrap().path()));
}
