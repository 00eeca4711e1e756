//! Checks the files of a base backup against the server's own list of them, its `backup_manifest`.

use std::collections::HashMap;
use std::os::unix::ffi::OsStrExt;

use super::base::Member;
use crate::model::{Context, Error, Result};
use crate::physical::Manifest;

/// Fails unless the members, each given with its CRC-32C, are exactly the manifest's files.
pub(super) fn check(text: &[u8], members: &[(Member, u32)]) -> Result<()> {
    let manifest = Manifest::parse(text).context(|| "its manifest is damaged")?;
    if !manifest.is_sound {
        return Err(Error::malformed("its manifest is damaged: its checksum is wrong"));
    }
    let files = members.iter().filter(|(member, _)| !member.is_folder);
    let mut files: HashMap<_, _> =
        files.map(|(member, crc)| (member.path.as_os_str().as_bytes(), (member.size, *crc))).collect();
    let wrong =
        |path: &[u8], what: &str| Error::malformed(format!("{} {what}", String::from_utf8_lossy(path)));
    for (path, listed) in &manifest.files {
        let (size, crc) =
            files.remove(&path[..]).ok_or_else(|| wrong(path, "is in its manifest, but did not come"))?;
        if size != listed.size || listed.checksum.as_ref().is_none_or(|(_, sum)| *sum != crc.to_le_bytes()) {
            return Err(wrong(path, "came with another size or checksum than its manifest has"));
        }
    }
    files.into_keys().min().map_or(Ok(()), |path| Err(wrong(path, "came, but is not in its manifest")))
}
