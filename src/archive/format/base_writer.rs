//! Stores a base backup as the server sends it, compressing on all cores.

use std::collections::VecDeque;
use std::io::{self, Write};
use std::path::PathBuf;
use std::sync::mpsc::{self, Receiver};

use super::base::{FRAME_BYTES, Index, Member};
use super::tar::Splitter;
use super::writer::ZSTD_LEVEL;
use super::{BASES, Base, Writer, manifest};
use crate::model::{Context, Error, Lsn, Result};
use crate::physical::{ControlFile, Manifest};
use crate::postgres::{BackupPart, Tablespace};
use crate::store::{ObjectWriter, Stored};

const MOST_FRAMES_UNDER_WAY: usize = 12;

/// A base backup that is being stored. Dropping it before `finish` removes what it has written.
pub struct BaseWriter<'a> {
    writer: &'a Writer,
    id: String,
    tar: Option<Tar>,
    tars: Vec<Stored>,
    frames: Vec<Vec<(u64, u32)>>,
    members: Vec<(Member, u32)>,
    tablespaces: Vec<Tablespace>,
    control: Vec<u8>,
    manifest: Vec<u8>,
    is_finished: bool,
}

/// A compressed frame, and its CRC-32.
type Packed = (u32, Vec<u8>);

/// The tar stream that is arriving.
struct Tar {
    splitter: Splitter,
    object: ObjectWriter,
    frame: Vec<u8>,
    /// The frames that are being compressed, in order.
    under_way: VecDeque<Receiver<io::Result<Packed>>>,
    written: Vec<(u64, u32)>,
}

impl Tar {
    fn feed(&mut self, mut bytes: &[u8]) -> Result<()> {
        self.splitter.feed(bytes)?;
        while !bytes.is_empty() {
            let piece;
            (piece, bytes) = bytes.split_at(bytes.len().min(FRAME_BYTES - self.frame.len()));
            self.frame.extend_from_slice(piece);
            if self.frame.len() == FRAME_BYTES {
                self.end_frame(MOST_FRAMES_UNDER_WAY.min(2 * rayon::current_num_threads()))?;
            }
        }
        Ok(())
    }

    fn end_frame(&mut self, under_way: usize) -> Result<()> {
        let frame = std::mem::replace(&mut self.frame, Vec::with_capacity(FRAME_BYTES));
        let (done, packed) = mpsc::channel();
        rayon::spawn_fifo(move || {
            let packed = zstd::bulk::compress(&frame, ZSTD_LEVEL);
            let _ = done.send(packed.map(|packed| (crc32fast::hash(&packed), packed)));
        });
        self.under_way.push_back(packed);
        for packed in self.under_way.drain(..self.under_way.len().saturating_sub(under_way)) {
            let (crc, packed) = packed.recv().map_err(io::Error::other)??;
            self.object.write_all(&packed)?;
            self.written.push((self.written.last().map_or(0, |last| last.0) + packed.len() as u64, crc));
        }
        Ok(())
    }
}

impl<'a> BaseWriter<'a> {
    pub fn new(writer: &'a Writer) -> Self {
        Self {
            writer,
            id: writer.new_name(),
            tar: None,
            tars: Vec::new(),
            frames: Vec::new(),
            members: Vec::new(),
            tablespaces: Vec::new(),
            control: Vec::new(),
            manifest: Vec::new(),
            is_finished: false,
        }
    }

    fn key(&self, name: &str) -> String {
        format!("{BASES}/{}/{name}.zst", self.id)
    }

    pub fn add_part(&mut self, part: BackupPart<'_>) -> Result<()> {
        match (part, &mut self.tar) {
            (BackupPart::Data(bytes), Some(tar)) => tar.feed(bytes),
            (BackupPart::Data(bytes), None)
                if (self.manifest.len() + bytes.len()) as u64 > Manifest::MOST_BYTES =>
            {
                Err(Error::refused("its manifest is over 1 GiB, which is the limit"))
            }
            (BackupPart::Data(bytes), None) => Ok(self.manifest.write_all(bytes)?),
            (BackupPart::Manifest, _) => self.end_tar(),
            (BackupPart::Tar(tablespace), _) => {
                self.end_tar()?;
                let (name, prefix) = tablespace
                    .map_or(("base".into(), PathBuf::new()), |Tablespace { oid, .. }| {
                        (oid.to_string(), format!("pg_tblspc/{oid}").into())
                    });
                self.tablespaces.extend(tablespace.cloned());
                self.tar = Some(Tar {
                    splitter: Splitter::new(self.tars.len(), prefix),
                    object: self.writer.store.create(&self.key(&format!("{name}.tar")))?,
                    frame: Vec::with_capacity(FRAME_BYTES),
                    under_way: VecDeque::new(),
                    written: Vec::new(),
                });
                Ok(())
            }
        }
    }

    fn end_tar(&mut self) -> Result<()> {
        let Some(mut tar) = self.tar.take() else { return Ok(()) };
        tar.splitter.check_whole()?;
        if !tar.splitter.has_ended {
            tar.feed(&[0; 1024])?;
        }
        tar.end_frame(0)?;
        self.tars.push(tar.object.finish()?);
        self.frames.push(tar.written);
        self.members.append(&mut tar.splitter.members);
        self.control.append(&mut tar.splitter.control);
        Ok(())
    }

    /// Checks the backup against its manifest, and writes its index. Its time is that of its checkpoint, for
    /// want of a better one.
    pub fn finish(mut self, system: &str, start: Lsn, timeline: u32, end: Lsn) -> Result<Base> {
        manifest::check(&self.manifest, &self.members)?;
        let control = ControlFile::parse(&self.control).context(|| ControlFile::PATH)?;
        if control.system.to_string() != system {
            return Err(Error::refused(format!(
                "it is of the system {}, and the WAL of {system}",
                control.system
            )));
        }
        let members: Vec<Member> = self.members.drain(..).map(|(member, _)| member).collect();
        let bytes = members.iter().map(|member| member.size).sum();
        let index = Index { frames: std::mem::take(&mut self.frames), members };
        let index = serde_json::to_vec(&index).map_err(io::Error::from)?;
        let put = |name, bytes| self.writer.put(&self.key(name), &zstd::bulk::compress(bytes, ZSTD_LEVEL)?);
        let index = put("index.json", &index)?;
        let manifest = put("backup_manifest", &self.manifest)?;
        self.is_finished = true;
        Ok(Base {
            id: self.id.clone(),
            start,
            timeline,
            end,
            time: control.checkpoint.time,
            next_xid: control.checkpoint.next_xid,
            bytes,
            tablespaces: std::mem::take(&mut self.tablespaces),
            tars: std::mem::take(&mut self.tars),
            index,
            manifest,
        })
    }
}

impl Drop for BaseWriter<'_> {
    fn drop(&mut self) {
        if !self.is_finished {
            self.tar = None;
            let _ = self.writer.store.remove_folder(&format!("{BASES}/{}", self.id));
        }
    }
}
