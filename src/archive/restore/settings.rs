//! Changes the settings files of a restored server, so that it starts anywhere and keeps off the original's places.

use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::path::{Component, Path, PathBuf};

use super::conf::{parse, read, settings_files};
use super::destination::Destination;
use crate::model::{Context, Result};
use crate::physical::Parameters;

const MAIN: &str = "postgresql.conf";
const AUTO: &str = "postgresql.auto.conf";
const HBA: &str = "pg_hba.conf";
const IDENT: &str = "pg_ident.conf";
/// PostgreSQL's own limit.
const DEEPEST: usize = 10;

/// These tie a server to others, or to the original's files.
const TIES: [&str; 14] = [
    "archive_cleanup_command",
    "archive_command",
    "archive_library",
    "archive_mode",
    "config_file",
    "data_directory",
    "external_pid_file",
    "primary_conninfo",
    "primary_slot_name",
    "recovery_end_command",
    "restore_command",
    "sync_replication_slots",
    "synchronized_standby_slots",
    "synchronous_standby_names",
];

struct Editor<'a> {
    root: &'a Path,
    visited: BTreeSet<PathBuf>,
    /// The settings whose lines stay, each with its last value.
    kept: BTreeMap<String, String>,
    disabled: BTreeSet<String>,
    /// The `hba_file` that the original used is not on this machine.
    lacks_hba: bool,
}

/// `limits` are the highest that the WAL was written under. Gives the names of the settings that were turned off.
pub fn detach(destination: &Destination, limits: &Parameters) -> Result<Vec<String>> {
    let root = destination.root();
    if !root.join(MAIN).exists() {
        tracing::warn!(
            "the original keeps {MAIN} outside its data directory, so this server has default settings"
        );
        destination.write(MAIN, b"# The original's settings were not in its data directory.\n")?;
    }
    if !root.join(AUTO).exists() {
        destination.write(AUTO, b"")?;
    }
    let mut editor = Editor {
        root,
        visited: BTreeSet::new(),
        kept: BTreeMap::new(),
        disabled: BTreeSet::new(),
        lacks_hba: false,
    };
    [MAIN, AUTO].iter().try_for_each(|name| editor.edit(&root.join(name), 0))?;
    editor.provide_logins(destination)?;
    let added = editor.additions(limits);
    let path = root.join(AUTO);
    fs::write(&path, [read(&path)?, added.into_bytes()].concat())
        .context(|| destination.cannot_write(AUTO.as_ref()))?;
    Ok(editor.disabled.into_iter().collect())
}

impl Editor<'_> {
    /// Turns lines into comments, in this file and in those that it includes.
    fn edit(&mut self, path: &Path, depth: usize) -> Result<()> {
        if depth > DEEPEST || !self.visited.insert(path.to_owned()) {
            return Ok(());
        }
        let text = read(path)?;
        let mut edited = Vec::new();
        for line in text.split_inclusive(|&byte| byte == b'\n') {
            if let Some((name, value)) = parse(&String::from_utf8_lossy(line)) {
                if self.stays(path, depth, &name, &value)? {
                    self.kept.insert(name, value);
                } else {
                    edited.extend(b"# Turned off by pg_arrow restore: ");
                    self.disabled.insert(name);
                }
            }
            edited.extend(line);
        }
        if edited != text {
            fs::write(path, edited).context(|| format!("cannot write {}", path.display()))?;
        }
        Ok(())
    }

    fn stays(&mut self, file: &Path, depth: usize, name: &str, value: &str) -> Result<bool> {
        let is_inside = self.inside(self.root, value).is_some();
        Ok(match name {
            "include" | "include_if_exists" | "include_dir" => self.include(file, depth, name, value)?,
            "hba_file" | "ident_file" => is_inside || self.needs_rules_at(name, Path::new(value)),
            "log_directory" | "stats_temp_directory" => is_inside,
            "unix_socket_directories" => {
                let mut folders = value.split(',').map(|folder| folder.trim().trim_matches('"'));
                folders.all(|folder| folder.starts_with('@') || self.root.join(folder).is_dir())
            }
            _ => !TIES.contains(&name) && !name.starts_with("recovery_target"),
        })
    }

    /// The server only reads these, so a file elsewhere will do, unless the base has the same.
    fn needs_rules_at(&mut self, name: &str, path: &Path) -> bool {
        let own = self.root.join(if name == "hba_file" { HBA } else { IDENT });
        let theirs = (path.is_absolute() && path.is_file()).then(|| read(path).ok()).flatten();
        self.lacks_hba |= name == "hba_file" && theirs.is_none();
        let is_needed = theirs.is_some() && theirs != read(&own).ok();
        if is_needed {
            tracing::warn!("the restored server reads {}, as the original does", path.display());
        }
        is_needed
    }

    fn include(&mut self, file: &Path, depth: usize, name: &str, value: &str) -> Result<bool> {
        let included = self.inside(file.parent().unwrap_or(self.root), value);
        let files = match included {
            Some(folder) if name == "include_dir" && folder.is_dir() => {
                settings_files(&folder).context(|| format!("cannot list {}", folder.display()))?
            }
            Some(file) if file.is_file() => vec![file],
            Some(_) if name == "include_if_exists" => Vec::new(),
            _ => {
                tracing::warn!(
                    "the settings in {value:?} are left out: only a relative path to a file of the base is followed"
                );
                return Ok(false);
            }
        };
        files.iter().try_for_each(|file| self.edit(file, depth + 1)).map(|()| true)
    }

    /// Where a path leads from `folder`, unless that is out of the data directory.
    fn inside(&self, folder: &Path, path: &str) -> Option<PathBuf> {
        let (mut place, path) = match Path::new(path).strip_prefix(self.root) {
            Ok(rest) => (self.root.to_owned(), rest),
            Err(_) => (folder.to_owned(), Path::new(path)),
        };
        for part in path.components() {
            match part {
                Component::Normal(name) => place.push(name),
                Component::ParentDir if place != self.root => drop(place.pop()),
                Component::CurDir => {}
                _ => return None,
            }
        }
        Some(place)
    }

    fn provide_logins(&self, destination: &Destination) -> Result<()> {
        let named =
            |setting: &str, default| self.kept.get(setting).map_or(default, String::as_str).to_owned();
        let place = |name: &str| self.inside(self.root, name).filter(|path| !path.exists());
        // A pg_hba.conf that the original did not use may let everyone in.
        if self.lacks_hba && !self.kept.contains_key("hba_file") && place(HBA).is_none() {
            tracing::warn!("the base's {HBA} may not be the one in use, so it is renamed to {HBA}.unused");
            let path = self.root.join(HBA);
            fs::rename(&path, path.with_extension("conf.unused"))
                .context(|| destination.cannot_write(HBA.as_ref()))?;
        }
        let files = [(named("hba_file", HBA), "local all all peer\n"), (named("ident_file", IDENT), "")];
        for (name, text) in files {
            let Some(path) = place(&name) else { continue };
            if !text.is_empty() {
                tracing::warn!("the original's {HBA} is not at hand, so only peer logins are allowed");
            }
            destination.write(path.strip_prefix(self.root).unwrap_or(&path), text.as_bytes())?;
        }
        Ok(())
    }

    fn additions(&mut self, limits: &Parameters) -> String {
        let mut text = String::from(
            "\n# Added by pg_arrow restore. A subscription would take the original's changes from its publisher.\n\
             max_logical_replication_workers = 0\n",
        );
        // The original may have had these from its command line, and prepared transactions need them.
        for (name, default, needed) in [
            ("max_connections", 100, limits.max_connections),
            ("max_prepared_transactions", 0, limits.max_prepared_transactions),
            ("max_locks_per_transaction", 64, limits.max_locks_per_transaction),
        ] {
            if self.kept.get(name).map_or(Some(default), |value| value.parse().ok()) < Some(needed) {
                text += &format!("{name} = {needed}\n");
            }
        }
        let is_on = |value: &String| {
            ["on", "1"].contains(&&*value.to_lowercase()) || value.starts_with(['t', 'T', 'y', 'Y'])
        };
        let files = [
            ("ssl_cert_file", "server.crt"),
            ("ssl_key_file", "server.key"),
            ("ssl_ca_file", ""),
            ("ssl_crl_file", ""),
        ];
        let mut files =
            files.iter().map(|&(name, default)| self.kept.get(name).map_or(default, String::as_str));
        if self.kept.get("ssl").is_some_and(is_on)
            && let Some(missing) = files.find(|file| !self.root.join(file).exists())
        {
            tracing::warn!("ssl is turned off, because {missing:?} is not on this machine");
            self.disabled.insert("ssl".into());
            text += "ssl = off\n";
        }
        text
    }
}
