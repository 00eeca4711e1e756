//! A backup in tar files. A plain one is read in place, and a compressed one is unpacked into a file that has
//! no name.

use std::collections::HashMap;
use std::fs::File;
use std::io::{self, Read};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::{Files, Reader, name_within};
use crate::model::{Context, Error, Result, Stop, using_temporary_file};
use crate::physical::WalFile;
use crate::physical::codec::{Codec, plain_name};
use crate::physical::extent::Extent;

/// The members of a backup's tar files.
pub struct TarFiles {
    place: PathBuf,
    members: HashMap<String, Extent>,
}

pub fn is_tar(path: &Path) -> bool {
    path.is_file() && plain_name(&path.to_string_lossy()).ends_with(".tar")
}

pub fn is_base_tar(path: &Path) -> bool {
    path.file_name().is_some_and(|name| plain_name(&name.to_string_lossy()) == "base.tar")
}

pub fn has_base_tar(folder: &Path) -> bool {
    let mut paths = std::fs::read_dir(folder).into_iter().flatten().flatten().map(|entry| entry.path());
    paths.any(|path| is_base_tar(&path) && is_tar(&path))
}

impl TarFiles {
    /// Indexes the tar files among `files`. `place` is what the user has named.
    pub fn open(place: &Path, files: &[PathBuf], stop: &Stop) -> Result<Self> {
        let mut tars = Self { place: place.to_owned(), members: HashMap::new() };
        for path in files {
            let name = plain_name(path.file_name().and_then(|name| name.to_str()).unwrap_or_default());
            let prefix = match name.strip_suffix(".tar") {
                Some("pg_wal") => "pg_wal/".into(),
                Some(oid) if oid.parse::<u32>().is_ok() => format!("pg_tblspc/{oid}/"),
                Some(other) if other == "base" || path == place => String::new(),
                _ => continue,
            };
            tars.add(path, &prefix, stop).context(|| format!("cannot read {}", path.display()))?;
        }
        Ok(tars)
    }

    /// The files of `pg_wal`.
    pub fn wal(&self) -> Vec<WalFile> {
        let members =
            self.members.iter().filter(|(path, _)| Path::new(path).parent() == Some("pg_wal".as_ref()));
        members
            .map(|(path, member)| WalFile { path: self.place.join(path), member: Some(member.clone()) })
            .collect()
    }

    fn add(&mut self, path: &Path, prefix: &str, stop: &Stop) -> Result<()> {
        let whole = Extent::whole(File::open(path)?);
        let cut_short = || Error::malformed("it is cut short");
        let Some(codec) = Codec::of(&whole)? else {
            let length = whole.file.metadata()?.len();
            let mut archive = ::tar::Archive::new(&*whole.file);
            return self.add_members(archive.entries_with_seek()?, prefix, stop, |entry| {
                let member = Extent { start: entry.raw_file_position(), size: entry.size(), ..whole.clone() };
                if member.start.saturating_add(member.size) <= length { Ok(member) } else { Err(cut_short()) }
            });
        };
        let spool = Arc::new(tempfile::tempfile().context(using_temporary_file)?);
        let mut archive = ::tar::Archive::new(codec.decoder(whole)?);
        self.add_members(archive.entries()?, prefix, stop, |entry| {
            let member = Extent::append(&spool, entry)?;
            if member.size == entry.size() { Ok(member) } else { Err(cut_short()) }
        })?;
        // The stream's own checksum comes last.
        Ok(io::copy(&mut archive.into_inner(), &mut io::sink()).map(drop)?)
    }

    fn add_members<R: Read>(
        &mut self,
        entries: ::tar::Entries<'_, R>,
        prefix: &str,
        stop: &Stop,
        place: impl Fn(&mut ::tar::Entry<'_, R>) -> Result<Extent>,
    ) -> Result<()> {
        for entry in entries {
            stop.check()?;
            let mut entry = entry?;
            let path =
                format!("{prefix}{}", String::from_utf8_lossy(&entry.path_bytes()).trim_start_matches("./"));
            let is_fork = ["_fsm", "_vm", "_init"].iter().any(|fork| path.ends_with(fork));
            if entry.header().entry_type().is_file() && !is_fork {
                self.members.insert(path, place(&mut entry)?);
            }
        }
        Ok(())
    }
}

impl Files for TarFiles {
    fn name(&self, path: &str) -> String {
        name_within(&self.place, path)
    }

    fn size(&self, path: &str) -> Result<Option<u64>> {
        Ok(self.members.get(path).map(|member| member.size))
    }

    fn open(&self, path: &str) -> Result<Reader<'_>> {
        member_reader(self.members.get(path).cloned(), self.name(path))
    }
}

/// A reader of one member, which messages call `name`.
pub(super) fn member_reader(member: Option<Extent>, name: String) -> Result<Reader<'static>> {
    let member = member.ok_or_else(|| Error::malformed(format!("{name} is missing")))?;
    Ok(Box::new(move |offset, out| {
        member.read_exact_at(out, offset).context(|| format!("cannot read {name}"))
    }))
}
