//! Checks each file of a backup against its manifest, before any byte of the file is used.

use std::collections::HashMap;
use std::ops::Range;
use std::sync::Arc;

use crc_fast::CrcAlgorithm::Crc32Iscsi;
use parking_lot::Mutex;
use sha2::Digest;

use super::manifest::{Algorithm, ListedFile, Manifest};
use super::{Files, Reader};
use crate::model::{Error, ErrorKind, Result, Stop};
use crate::physical::heap::{PAGE, has_wrong_checksum};

/// Small enough to stay in the processor's cache between the read and the sum.
const BUFFER_BYTES: u64 = 256 << 10;
/// A CRC is summed on several threads, each with this much at least.
const SHARE_BYTES: u64 = 8 << 20;

/// The result of a file's one check. Other readers wait for the thread that runs it.
type CheckOutcome = Arc<Mutex<Option<Result<()>>>>;

/// Files that are checked against a manifest when they are first opened.
pub struct VerifiedFiles<F> {
    files: F,
    manifest: Manifest,
    /// The manifest that Barman makes for a backup by rsync leaves them out.
    lists_tablespaces: bool,
    outcomes: Mutex<HashMap<String, CheckOutcome>>,
    stop: Stop,
}

/// Files at the top are not checked: users edit the settings there, and `PG_VERSION` is checked against the
/// WAL.
fn is_checked(path: &str) -> bool {
    path.contains('/') || path == "backup_label"
}

impl<F: Files> VerifiedFiles<F> {
    /// `name` and `text` are the manifest's.
    pub fn new(files: F, name: &str, text: &[u8], stop: &Stop) -> Result<Self> {
        let way_out = "Use another backup, or take the manifest away to read this one unchecked.";
        let damaged = |error: Error| error.context(format!("{name} is damaged")).hint(way_out);
        let manifest = Manifest::parse(text).map_err(damaged)?;
        let lists_tablespaces = manifest.files.keys().any(|path| path.starts_with(b"pg_tblspc/"));
        let verified =
            Self { files, manifest, lists_tablespaces, outcomes: Mutex::default(), stop: stop.clone() };
        if verified.manifest.is_sound {
            return Ok(verified);
        }
        let paths = verified.manifest.files.keys().filter_map(|path| str::from_utf8(path).ok());
        let present = paths.filter(|path| matches!(verified.files.size(path), Ok(Some(_))));
        let differing = present.filter_map(|path| verified.size(path).err()).take(1);
        Err(damaged(
            differing
                .fold(Error::malformed("its checksum is wrong"), |error, size| error.hint(size.message())),
        ))
    }

    fn listed(&self, path: &str) -> Option<&ListedFile> {
        self.manifest.files.get(path.as_bytes()).filter(|_| is_checked(path))
    }

    fn verify(&self, path: &str) -> Result<()> {
        let Some(ListedFile { size, checksum: Some((algorithm, expected)) }) = self.listed(path) else {
            return Ok(());
        };
        let outcome = Arc::clone(self.outcomes.lock().entry(path.into()).or_default());
        let mut outcome = outcome.lock();
        let compare = || {
            self.size(path)?;
            if self.checksum(path, *size, *algorithm)? == *expected {
                Ok(())
            } else {
                Err(self.mismatch(path, *size))
            }
        };
        let found = outcome.take().unwrap_or_else(compare);
        *outcome = Some(found.clone())
            .filter(|found| found.as_ref().err().is_none_or(|error| error.kind() == ErrorKind::Malformed));
        found
    }

    fn read(&self, path: &str, range: Range<u64>, mut each: impl FnMut(&[u8])) -> Result<()> {
        let mut read = self.files.open(path)?;
        let mut buffer = vec![0; BUFFER_BYTES.min(range.end - range.start) as usize];
        for offset in range.clone().step_by(BUFFER_BYTES as usize) {
            self.stop.check()?;
            let piece = &mut buffer[..BUFFER_BYTES.min(range.end - offset) as usize];
            read(offset, piece)?;
            each(piece);
        }
        Ok(())
    }

    fn checksum(&self, path: &str, size: u64, algorithm: Algorithm) -> Result<Vec<u8>> {
        let algorithm = match algorithm {
            Algorithm::Crc32c => return Ok(self.crc32c(path, size)?.to_le_bytes().into()),
            Algorithm::Sha224 => {
                let mut sum = sha2::Sha224::new();
                return self.read(path, 0..size, |piece| sum.update(piece)).map(|()| sum.finalize().to_vec());
            }
            Algorithm::Sha256 => &ring::digest::SHA256,
            Algorithm::Sha384 => &ring::digest::SHA384,
            Algorithm::Sha512 => &ring::digest::SHA512,
        };
        let mut sum = ring::digest::Context::new(algorithm);
        self.read(path, 0..size, |piece| sum.update(piece)).map(|()| sum.finish().as_ref().into())
    }

    fn crc32c(&self, path: &str, size: u64) -> Result<u32> {
        let share = size.div_ceil(rayon::current_num_threads() as u64).max(SHARE_BYTES);
        let sum_from = |start: u64| {
            let mut sum = crc_fast::Digest::new(Crc32Iscsi);
            let end = size.min(start + share);
            self.read(path, start..end, |piece| sum.update(piece)).map(|()| (sum.finalize(), end - start))
        };
        std::thread::scope(|scope| {
            let starts = (share..size).step_by(share as usize);
            let others: Vec<_> = starts.map(|start| scope.spawn(move || sum_from(start))).collect();
            let (mut crc, _) = sum_from(0)?;
            for other in others {
                let (next, length) = other.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic))?;
                crc = crc_fast::checksum_combine(Crc32Iscsi, crc, next, length);
            }
            Ok(crc as u32)
        })
    }

    fn mismatch(&self, path: &str, size: u64) -> Error {
        let name = self.files.name(path);
        let error = Error::malformed(format!(
            "{name} does not have the checksum that the backup's manifest gives it"
        ));
        let page_hint = self
            .first_damaged_block(path, size)
            .map(|block| format!("The page checksum of block {block} of it is wrong too."));
        let error = page_hint.into_iter().fold(error, Error::hint);
        error.hint(
            "It has changed since the backup was taken. Use another backup, or leave its table out with -T.",
        )
    }

    /// The first block with a wrong page checksum. Only a relation's first file is looked at, whose blocks
    /// count from 0.
    fn first_damaged_block(&self, path: &str, size: u64) -> Option<u32> {
        let (folder, name) = path.rsplit_once('/')?;
        name.parse::<u32>()
            .ok()
            .filter(|_| !folder.starts_with("pg_xact") && !folder.starts_with("pg_multixact"))?;
        let mut read = self.files.open(path).ok()?;
        let mut page = [0; PAGE];
        (0..(size / PAGE as u64) as u32).find(|&block| {
            read(u64::from(block) * PAGE as u64, &mut page).is_ok() && has_wrong_checksum(&page, block)
        })
    }
}

impl<F: Files> Files for VerifiedFiles<F> {
    fn name(&self, path: &str) -> String {
        self.files.name(path)
    }

    fn size(&self, path: &str) -> Result<Option<u64>> {
        let size = self.files.size(path)?;
        let flaw = match (size, self.listed(path).map(|listed| listed.size)) {
            (None, Some(listed)) => format!("is missing, and the backup's manifest gives it {listed} bytes"),
            (Some(size), Some(listed)) if size != listed => {
                format!("has {size} bytes, and the backup's manifest gives it {listed} bytes")
            }
            (Some(_), None) if path.starts_with("pg_tblspc/") && !self.lists_tablespaces => return Ok(size),
            (Some(_), None) if is_checked(path) => "is not in the backup's manifest".into(),
            _ => return Ok(size),
        };
        Err(Error::malformed(format!("{} {flaw}", self.name(path))))
    }

    fn open(&self, path: &str) -> Result<Reader<'_>> {
        self.verify(path).and_then(|()| self.files.open(path))
    }
}
