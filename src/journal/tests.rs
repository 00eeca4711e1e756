//! The journal's writer and readers, against torn, damaged and stale segments.

use std::fs;
use std::path::PathBuf;

use super::segment::HEADER;
use super::*;
use crate::model::{Lsn, Stop, Time};

/// A journal of seeded transactions, and a plain list of what was put into it.
struct Sample {
    _place: tempfile::TempDir,
    folder: JournalFolder,
    journal: Journal,
    random: fastrand::Rng,
    /// Each transaction's end and bytes, and the file and length after it.
    written: Vec<(Lsn, Vec<u8>, PathBuf, u64)>,
}

const START: Lsn = Lsn(1000);

impl Sample {
    fn new(seed: u64) -> Self {
        let place = tempfile::tempdir().unwrap();
        let folder = JournalFolder::new(place.path(), "lake");
        let journal = resume(&folder);
        Self { _place: place, folder, journal, random: fastrand::Rng::with_seed(seed), written: Vec::new() }
    }

    fn last_file(&self) -> PathBuf {
        self.folder.file(*self.folder.names().unwrap().last().unwrap())
    }

    fn end(&self) -> Lsn {
        self.written.last().map_or(START, |last| last.0)
    }

    fn write(&mut self, transactions: usize) {
        for _ in 0..transactions {
            let body: Vec<u8> = (0..self.random.usize(1..40)).map(|_| self.random.u8(..)).collect();
            let (part, rest) = body.split_at(self.random.usize(..body.len()));
            let end = Lsn(self.end().0 + self.random.u64(8..200));
            if self.random.u8(..5) == 0 {
                self.journal.append(&Frame::Part(b"never committed")).unwrap();
                self.journal.append(&Frame::Void).unwrap();
            }
            self.journal.append(&Frame::Part(part)).unwrap();
            self.journal.append(&Frame::Commit(rest, end)).unwrap();
            let file = self.last_file();
            let length = fs::metadata(&file).unwrap().len();
            self.written.push((end, body, file, length));
        }
    }

    /// The transactions that end before this byte of this file.
    fn before(&self, file: &PathBuf, offset: usize) -> Vec<(Lsn, Vec<u8>)> {
        let whole = self.written.iter().filter(|(.., at, length)| (at, *length) <= (file, offset as u64));
        whole.map(|(end, body, ..)| (*end, body.clone())).collect()
    }

    fn all(&self) -> Vec<(Lsn, Vec<u8>)> {
        self.written.iter().map(|(end, body, ..)| (*end, body.clone())).collect()
    }

    /// Checks that recovery and a reader both find exactly `expected`, and says whether damage was reported.
    #[track_caller]
    fn recovers(&self, expected: &[(Lsn, Vec<u8>)]) -> bool {
        let recovered = self.folder.recover(START, &Stop::default()).unwrap();
        assert_eq!(recovered.end, expected.last().map_or(START, |last| last.0));
        assert_eq!(read(&self.folder, START), expected);
        recovered.damage.is_some()
    }
}

fn resume(folder: &JournalFolder) -> Journal {
    Journal::resume(folder, &folder.recover(START, &Stop::default()).unwrap(), 1, 1, Fsync::Normal).unwrap()
}

fn read(folder: &JournalFolder, mut after: Lsn) -> Vec<(Lsn, Vec<u8>)> {
    let mut cursor = JournalCursor::open(folder, after).unwrap();
    let mut open = Vec::new();
    let mut found = Vec::new();
    while let Some(frame) = cursor.as_mut().and_then(|cursor| cursor.next().unwrap()) {
        match frame {
            Frame::Part(part) => open.extend(part),
            Frame::Commit(rest, end) if end > after => {
                found.push((end, [std::mem::take(&mut open), rest].concat()));
                after = end;
            }
            Frame::Commit(..) | Frame::Void => open.clear(),
            Frame::Relations(_) | Frame::Mark(_) => {}
        }
    }
    found
}

#[test]
fn a_cut_at_any_byte_keeps_the_committed_prefix_and_is_damage_only_in_the_synced_part() {
    let mut sample = Sample::new(1);
    sample.write(3);
    sample.journal.rotate(b"relations").unwrap();
    sample.write(4);
    sample.journal.sync().unwrap();
    let file = sample.last_file();
    let synced = sample.written[6].3 as usize;
    sample.write(4);
    let whole = fs::read(&file).unwrap();
    for length in 0..=whole.len() {
        for filler in [vec![], vec![0; 300], whole[HEADER..].to_vec()] {
            let cut = [&whole[..length], &filler].concat();
            let intact = cut.iter().zip(&whole).take_while(|(left, right)| left == right).count();
            fs::write(&file, cut).unwrap();
            // The note of the synced length may be anything, and the frames after it still hold.
            if length >= HEADER || filler.is_empty() {
                let damaged = sample.recovers(&sample.before(&file, intact));
                assert_eq!(damaged, (HEADER..synced).contains(&intact), "cut at {length}");
            }
        }
    }
}

#[test]
fn a_flipped_bit_anywhere_never_gives_a_wrong_transaction() {
    let mut sample = Sample::new(2);
    sample.write(4);
    sample.journal.rotate(b"relations").unwrap();
    sample.write(4);
    sample.journal.sync().unwrap();
    for file in sample.folder.names().unwrap().into_iter().map(|name| sample.folder.file(name)) {
        let whole = fs::read(&file).unwrap();
        for at in 0..whole.len() {
            let mut flipped = whole.clone();
            flipped[at] ^= 1 << sample.random.u8(..8);
            fs::write(&file, flipped).unwrap();
            match (HEADER - 16..HEADER).contains(&at) {
                true => assert!(!sample.recovers(&sample.all())),
                false => assert!(sample.recovers(&sample.before(&file, at)), "byte {at} of {file:?}"),
            }
        }
        fs::write(&file, whole).unwrap();
    }
}

#[test]
fn a_power_loss_keeps_what_was_synced_and_the_next_writer_goes_on_from_there() {
    for seed in 0..40 {
        let mut sample = Sample::new(seed);
        for _ in 0..3 {
            sample.write(5);
            let durable = sample.journal.sync().unwrap();
            let file = sample.last_file();
            let synced = fs::metadata(sample.last_file()).unwrap().len() as usize;
            sample.write(5);
            sample.journal.rotate(b"").unwrap();
            sample.write(2);
            // Any stretch of what was not synced may be lost, while later ones survive.
            let mut bytes = fs::read(&file).unwrap();
            let lost = sample.random.usize(synced..bytes.len());
            bytes[lost] = !bytes[lost];
            fs::write(&file, bytes).unwrap();
            let kept = sample.before(&file, lost);
            assert!(!sample.recovers(&kept) && kept.last().unwrap().0 >= durable.lsn());
            sample.written.truncate(kept.len());
            sample.journal = resume(&sample.folder);
        }
        sample.write(1);
        assert!(!sample.recovers(&sample.all()));
    }
}

#[test]
fn a_missing_segment_is_damage() {
    let mut sample = Sample::new(3);
    for _ in 0..3 {
        sample.write(2);
        sample.journal.rotate(b"").unwrap();
    }
    sample.journal.sync().unwrap();
    fs::remove_file(&sample.written[2].2).unwrap();
    assert!(sample.recovers(&sample.all()[..2]));
}

#[test]
fn frames_of_another_segment_or_lake_are_not_taken() {
    let mut ours = Sample::new(4);
    let mut theirs = Sample::new(4);
    ours.write(3);
    theirs.write(3);
    let head = fs::read(ours.last_file()).unwrap();
    let frames = fs::read(theirs.last_file()).unwrap();
    fs::write(ours.last_file(), [&head[..HEADER], &frames[HEADER..]].concat()).unwrap();
    ours.recovers(&[]);
    assert_eq!(read(&JournalFolder::new(theirs.folder.path().parent().unwrap(), "other"), START), []);
}

#[test]
fn a_writer_that_wakes_after_its_successor_has_begun_changes_nothing() {
    let mut sample = Sample::new(5);
    sample.write(2);
    let sleeper = std::mem::replace(&mut sample.journal, resume(&sample.folder));
    sample.write(3);
    let (next, body) = &sample.all()[2];
    sleeper.append(&Frame::Commit(body, *next)).unwrap();
    sleeper.rotate(b"").unwrap();
    sleeper.append(&Frame::Part(b"half")).unwrap();
    assert!(!sample.recovers(&sample.all()));
    sleeper.discard().unwrap();
    assert_eq!(read(&sample.folder, sample.written[1].0), sample.all()[2..]);
}

#[test]
fn trimming_leaves_all_that_lies_past_the_position() {
    let mut sample = Sample::new(6);
    for _ in 0..4 {
        sample.write(2);
        sample.journal.rotate(b"").unwrap();
    }
    let mark = Mark { position: sample.end(), time: Time(7), version: 3, xid: 1 << 33 };
    sample.journal.append(&Frame::Mark(mark)).unwrap();
    sample.journal.trim(sample.written[4].0).unwrap();
    assert_eq!(sample.folder.names().unwrap().len(), 3);
    assert_eq!(read(&sample.folder, sample.written[4].0), sample.all()[5..]);
    assert_eq!(sample.folder.recover(sample.written[4].0, &Stop::default()).unwrap().mark, Some(mark));
}

#[test]
fn only_a_live_reader_holds_a_position() {
    let sample = Sample::new(7);
    let early = sample.folder.hold(Lsn(5)).unwrap();
    let late = sample.folder.hold(Lsn(9)).unwrap();
    let dead = sample.folder.holds_path().join("hold-dead");
    fs::write(&dead, 1u64.to_be_bytes()).unwrap();
    assert_eq!((sample.folder.held(), dead.exists()), (Some(Lsn(5)), false));
    early.move_to(Lsn(12));
    assert_eq!(sample.folder.held(), Some(Lsn(9)));
    drop((early, late));
    assert_eq!(sample.folder.held(), None);
}

#[test]
fn a_reader_that_may_not_write_is_noticed_and_holds_no_position() {
    let sample = Sample::new(7);
    assert!(!sample.folder.has_readers());
    let readers = [sample.folder.show_presence().unwrap(), sample.folder.show_presence().unwrap()];
    assert!(sample.folder.has_readers() && sample.folder.held().is_none() && readers[0].is_in_force());
    fs::remove_dir(sample.folder.holds_path()).unwrap();
    assert!(!sample.folder.has_readers() && !readers[0].is_in_force());
}
