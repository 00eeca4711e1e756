//! What a disk would still have after a power loss: each file and folder as it was when it was last synced.

use std::fs;
use std::io;
use std::os::unix::fs::MetadataExt;
use std::path::Path;

/// Tells files apart whatever their names, and although inode numbers are used again.
pub fn identity(path: &Path) -> io::Result<String> {
    let found = fs::metadata(path)?;
    let born = found.created()?.duration_since(std::time::UNIX_EPOCH).unwrap_or_default();
    Ok(format!("{}-{}", found.ino(), born.as_nanos()))
}

/// A folder is kept as lines of a kind, an identity and a name.
pub fn keep(path: &Path, shadow: &Path) -> io::Result<()> {
    let line = |entry: fs::DirEntry| {
        let kind = if entry.file_type().ok()?.is_dir() { 'd' } else { 'f' };
        Some(format!("{kind} {} {}\n", identity(&entry.path()).ok()?, entry.file_name().to_str()?))
    };
    let bytes = match path.is_dir() {
        true => fs::read_dir(path)?.flatten().filter_map(line).collect::<String>().into_bytes(),
        false => fs::read(path)?,
    };
    let kept = shadow.join(identity(path)?);
    fs::write(kept.with_extension("new"), bytes)?;
    fs::rename(kept.with_extension("new"), kept)
}
