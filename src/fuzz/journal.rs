//! Fuzzes the journal's recovery. An input is a script of steps, each a letter, a number and some bytes.
//!
//! The real writer runs the steps, so the checksums are right until a step damages a file. Whatever the damage, a
//! reader must find only frames that were written, in their order.

use std::fs;
use std::os::unix::fs::FileExt;

use super::with_length;
use crate::journal::{Frame, Fsync, Journal, JournalCursor, JournalFolder, Mark, records};
use crate::model::{Cursor, Lsn, Result, Stop};

const START: Lsn = Lsn(1000);
const MOST_STEPS: usize = 24;

struct Script {
    folder: JournalFolder,
    journal: Journal,
    /// Every `Commit` frame so far.
    commits: Vec<Frame>,
    end: Lsn,
    is_damaged: bool,
}

pub fn parse(input: &[u8]) -> Result<()> {
    let place = tempfile::tempdir()?;
    let folder = JournalFolder::new(place.path(), "lake");
    let journal = resume(&folder)?;
    let mut script = Script { folder, journal, commits: Vec::new(), end: START, is_damaged: false };
    let mut input = Cursor::new(input);
    for _ in 0..MOST_STEPS {
        let (Ok(letter), Ok(number), Ok(Some(bytes))) = (input.u8(), input.u16(), input.value()) else {
            break;
        };
        script.run_step(letter, number.into(), bytes)?;
    }
    script.check()
}

fn resume(folder: &JournalFolder) -> Result<Journal> {
    Journal::resume(folder, &folder.recover(START, &Stop::default())?, 1, 1, Fsync::Normal)
}

impl Script {
    fn run_step(&mut self, letter: u8, number: u64, bytes: &[u8]) -> Result<()> {
        match letter {
            b'P' => self.journal.append(&Frame::Part(bytes)),
            b'V' => self.journal.append(&Frame::Void),
            b'M' => self.journal.append(&Frame::Mark(Mark {
                position: self.end,
                version: number,
                ..Mark::default()
            })),
            b'C' => {
                self.end = self.end.advance(number).next();
                self.commits.push(Frame::Commit(bytes.to_vec(), self.end));
                self.journal.append(&Frame::Commit(bytes, self.end))
            }
            b'R' => self.journal.rotate(bytes),
            b'S' => self.journal.sync().map(drop),
            b'N' => resume(&self.folder).map(|journal| self.journal = journal),
            _ => self.damage(letter, number, bytes),
        }
    }

    /// Overwrites one of the segments with `bytes` at `offset`, or if there are none, cuts it there.
    fn damage(&mut self, choice: u8, offset: u64, bytes: &[u8]) -> Result<()> {
        let mut paths: Vec<_> =
            fs::read_dir(self.folder.path())?.flatten().map(|entry| entry.path()).collect();
        paths.retain(|path| path.is_file());
        paths.sort();
        let file = fs::OpenOptions::new().write(true).open(&paths[usize::from(choice) % paths.len()])?;
        self.is_damaged = true;
        Ok(if bytes.is_empty() { file.set_len(offset) } else { file.write_all_at(bytes, offset) }?)
    }

    fn check(&self) -> Result<()> {
        let recovered = self.folder.recover(START, &Stop::default())?;
        let mut found = Vec::new();
        if let Some(mut cursor) = JournalCursor::open(&self.folder, START)? {
            while let Some(frame) = cursor.next()? {
                records(frame.messages()).take_while(Result::is_ok).for_each(drop);
                found.extend(matches!(frame, Frame::Commit(..)).then_some(frame));
            }
            assert_eq!(cursor.reached, recovered.end);
        }
        let mut written = self.commits.iter();
        assert!(
            found.iter().all(|frame| written.any(|other| other == frame)),
            "{found:?} were not all written"
        );
        if !self.is_damaged {
            assert_eq!((&found, recovered.damage), (&self.commits, None));
        }
        Ok(())
    }
}

pub fn seeds() -> Result<Vec<Vec<u8>>> {
    let step = |letter: &u8| {
        let bytes = if b"PCRx".contains(letter) { with_length(b"message") } else { Vec::new() };
        [&[*letter, 0, 90], &with_length(&bytes)[..]].concat()
    };
    let scripts = ["PCSMRC", "PVCSRPCNCS", "CSRCSRCSx", "CCSyNC"];
    Ok(scripts.iter().map(|script| script.as_bytes().iter().flat_map(step).collect()).collect())
}
