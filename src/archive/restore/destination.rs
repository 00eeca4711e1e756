//! The folders that a restore fills. All that it writes goes through here, and is taken back if it fails.

use std::fs::{self, DirBuilder, File, Permissions};
use std::io::{self, Write};
use std::os::unix::fs::{DirBuilderExt, MetadataExt, OpenOptionsExt, PermissionsExt, lchown, symlink};
use std::path::{Component, Path, PathBuf};

use crate::model::{Context, Error, Result, Stop, run_in_order};
use crate::physical::ControlFile;

/// Where tablespaces go that are not mapped. PostgreSQL allows only links in `pg_tblspc`.
const TABLESPACES: &str = "tablespaces";
const LINKS: &str = "pg_tblspc";
/// A disk takes many small files sooner when they come together.
const SYNCS_AT_ONCE: usize = 16;

/// The data directory that is being restored, with its tablespaces. Dropping it unfinished empties them again.
pub struct Destination {
    /// The data directory, and then the tablespaces that are mapped.
    claims: Vec<Claim>,
    is_finished: bool,
}

/// A folder that was empty, and that this restore has taken.
struct Claim {
    folder: PathBuf,
    /// The folder did not exist before.
    is_new: bool,
}

impl Destination {
    pub fn claim(folder: &Path) -> Result<Self> {
        let claims = vec![Claim::new(folder, "pg_wal")?];
        Ok(Self { claims, is_finished: false })
    }

    pub fn root(&self) -> &Path {
        &self.claims[0].folder
    }

    /// `inner` is the folder that this version of PostgreSQL keeps in a tablespace. Gives the tablespace's place.
    pub fn add_tablespace(&mut self, oid: u32, inner: &str, mapped: Option<&Path>) -> Result<PathBuf> {
        let folder = match mapped {
            Some(folder) => {
                let claim = Claim::new(folder, inner)?;
                let folder = claim.folder.clone();
                self.claims.push(claim);
                let top =
                    folder.strip_prefix(self.root()).ok().and_then(|inside| inside.iter().next()?.to_str());
                if top.is_some_and(|top| ["base", "global"].contains(&top) || top.starts_with("pg_")) {
                    return Err(Error::usage(format!(
                        "{} is in a folder of the server's own",
                        folder.display()
                    ))
                    .hint("Map the tablespace to another place, or leave the mapping out."));
                }
                folder
            }
            None => self.root().join(TABLESPACES).join(oid.to_string()),
        };
        make_folder(&folder.join(inner))?;
        make_folder(&self.root().join(LINKS))?;
        // A relative link would let the folder move, but base backups would then leave the tablespace out.
        let link = self.root().join(LINKS).join(oid.to_string());
        symlink(&folder, &link).context(|| format!("cannot create {}", link.display()))?;
        Ok(folder)
    }

    /// The place of what a server knows by this path in its data directory.
    fn place(&self, path: &Path) -> Result<PathBuf> {
        let is_inside =
            path.components().all(|part| matches!(part, Component::Normal(_) | Component::CurDir));
        if !is_inside {
            return Err(Error::malformed(format!("the path {path:?} leads out of the data directory")));
        }
        Ok(self.root().join(path))
    }

    pub fn make_folder(&self, path: &Path) -> Result<()> {
        make_folder(&self.place(path)?)
    }

    /// Fails if the file exists.
    pub fn create(&self, path: &Path) -> Result<File> {
        let path = self.place(path)?;
        let open = || File::options().write(true).create_new(true).mode(0o600).open(&path);
        let file = match (open(), path.parent()) {
            (Err(error), Some(parent)) if error.kind() == io::ErrorKind::NotFound => {
                make_folder(parent)?;
                open()
            }
            (other, _) => other,
        };
        file.context(|| format!("cannot create {}", path.display()))
    }

    pub fn write(&self, path: impl AsRef<Path>, bytes: &[u8]) -> Result<()> {
        self.create(path.as_ref())?.write_all(bytes).context(|| self.cannot_write(path.as_ref()))
    }

    pub fn cannot_write(&self, path: &Path) -> String {
        format!("cannot write {}", self.root().join(path).display())
    }

    /// The control file comes last, so that no server starts on a restore that was cut short.
    pub fn finish(mut self, control: &[u8], is_durable: bool, stop: &Stop) -> Result<()> {
        let whole = self.root().join(ControlFile::PATH);
        let unfinished = format!("{}.restoring", ControlFile::PATH);
        self.write(&unfinished, control)?;
        let owner = fs::metadata(self.root()).context(|| format!("cannot read {}", self.root().display()))?;
        let mut all = Vec::new();
        for claim in &self.claims {
            walk(&claim.folder, &mut all).context(|| format!("cannot list {}", claim.folder.display()))?;
        }
        let sync = |path: &Path| if is_durable { File::open(path)?.sync_all() } else { Ok(()) };
        run_in_order(all.len(), SYNCS_AT_ONCE, &stop.child(), |index| {
            let settle = |path: &Path| {
                let found = fs::symlink_metadata(path)?;
                // Root restores for the account that it has given the folder to.
                if found.uid() != owner.uid() {
                    lchown(path, Some(owner.uid()), Some(owner.gid()))?;
                }
                if found.is_symlink() { Ok(()) } else { sync(path) }
            };
            settle(&all[index]).context(|| format!("cannot write {}", all[index].display()))
        })?;
        let made = self.claims.iter().filter(|claim| claim.is_new).map(|claim| &claim.folder);
        let seal = || {
            fs::rename(self.root().join(&unfinished), &whole)?;
            made.chain([&whole]).filter_map(|path| path.parent()).try_for_each(sync)
        };
        seal().context(|| format!("cannot write {}", whole.display()))?;
        self.is_finished = true;
        Ok(())
    }
}

impl Drop for Destination {
    fn drop(&mut self) {
        for claim in self.claims.iter().rev().filter(|_| !self.is_finished) {
            if let Err(error) = claim.clean_up() {
                tracing::warn!("cannot empty {} again: {error}", claim.folder.display());
            }
        }
    }
}

impl Claim {
    /// Creates the subfolder `first`, which only one of two concurrent restores can do.
    fn new(folder: &Path, first: &str) -> Result<Self> {
        let is_new = !check_empty(folder)?;
        let create = || {
            folder.parent().map_or(Ok(()), fs::create_dir_all)?;
            DirBuilder::new().recursive(true).mode(0o700).create(folder)?;
            fs::set_permissions(folder, Permissions::from_mode(0o700))?;
            DirBuilder::new().mode(0o700).create(folder.join(first))?;
            fs::canonicalize(folder)
        };
        Ok(Self { folder: create().context(|| format!("cannot restore into {}", folder.display()))?, is_new })
    }

    fn clean_up(&self) -> io::Result<()> {
        for entry in fs::read_dir(&self.folder)? {
            let entry = entry?;
            if entry.file_type()?.is_dir() {
                fs::remove_dir_all(entry.path())?
            } else {
                fs::remove_file(entry.path())?
            }
        }
        if self.is_new { fs::remove_dir(&self.folder) } else { Ok(()) }
    }
}

/// Fails if there is anything in the folder, and otherwise says whether it exists.
pub fn check_empty(folder: &Path) -> Result<bool> {
    // What lies behind a `..` cannot be looked at until the folders before it are made.
    let can_be_made = || {
        let there = folder.ancestors().find(|part| part.exists()).unwrap_or(Path::new(""));
        folder.strip_prefix(there).is_ok_and(|rest| rest.iter().all(|part| part != ".."))
    };
    let first = match fs::read_dir(folder) {
        Err(error) if error.kind() == io::ErrorKind::NotFound && can_be_made() => return Ok(false),
        listed => listed.and_then(|mut entries| entries.next().transpose()),
    };
    match first.context(|| format!("cannot restore into {}", folder.display()))? {
        None => Ok(true),
        Some(entry) => {
            Err(Error::refused(format!("{} is not empty: it has {:?}", folder.display(), entry.file_name()))
                .hint("A restore overwrites nothing. Name a folder that is new or empty."))
        }
    }
}

/// Refuses a folder inside the archive, whose maintenance removes what its log does not name.
pub fn check_apart(folder: &Path, archive: &Path) -> Result<()> {
    let whole =
        std::path::absolute(folder).context(|| format!("cannot restore into {}", folder.display()))?;
    let there = whole.ancestors().find_map(|part| fs::canonicalize(part).ok());
    match there.zip(fs::canonicalize(archive).ok()) {
        Some((there, archive)) if there.starts_with(&archive) => {
            Err(Error::usage(format!("{} is inside the archive", folder.display()))
                .hint("Name a folder elsewhere."))
        }
        _ => Ok(()),
    }
}

fn make_folder(folder: &Path) -> Result<()> {
    let made = DirBuilder::new().recursive(true).mode(0o700).create(folder);
    made.context(|| format!("cannot create {}", folder.display()))
}

fn walk(folder: &Path, all: &mut Vec<PathBuf>) -> io::Result<()> {
    let mut folders = vec![folder.to_owned()];
    while let Some(folder) = folders.pop() {
        for entry in fs::read_dir(&folder)? {
            let entry = entry?;
            if entry.file_type()?.is_dir() { &mut folders } else { &mut *all }.push(entry.path());
        }
        all.push(folder);
    }
    Ok(())
}
