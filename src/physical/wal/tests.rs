//! Fuzzes the parsers. `PG_ARROW_TEST_SECONDS` tries new seeds for so long, and `PG_ARROW_TEST_SEED` one
//! again.

use std::time::Instant;

use fastrand::Rng;

use super::compose::{lay_out, seal};
use super::{Decoder, Record, RecordKind, WalFormat};
use crate::model::{Lsn, Result};
use crate::physical::{ControlFile, History, pglz};

fn with_seeds(body: impl Fn(&mut Rng)) {
    let setting = |name| std::env::var(name).ok().map(|value| value.parse::<u64>().unwrap());
    let seconds = setting("PG_ARROW_TEST_SECONDS");
    let started = Instant::now();
    let first = setting("PG_ARROW_TEST_SEED").or(seconds.map(|_| fastrand::u64(..1 << 32))).unwrap_or(1);
    let in_time = |&seed: &u64| seed < first + 200 || started.elapsed().as_secs() < seconds.unwrap_or(0);
    for seed in (first..).take_while(in_time) {
        let run = std::panic::AssertUnwindSafe(|| body(&mut Rng::with_seed(seed)));
        assert!(std::panic::catch_unwind(run).is_ok(), "with PG_ARROW_TEST_SEED={seed}");
    }
}

/// Mostly small numbers, as lengths and flags are, so that a parser gets past its first checks.
fn noise(rng: &mut Rng, most: usize) -> Vec<u8> {
    let length = rng.usize(..=most);
    (0..length).map(|_| [0, 0, 0, rng.u8(..4), rng.u8(..), 0xFF][rng.usize(..6)]).collect()
}

fn spoil(rng: &mut Rng, bytes: &mut [u8]) {
    for _ in 0..rng.usize(1..4).min(bytes.len()) {
        let at = rng.usize(..bytes.len());
        bytes[at] = [0, 0xFF, bytes[at] ^ 1 << rng.u8(..8), rng.u8(..)][rng.usize(..4)];
    }
}

/// A log that crosses pages and a segment, with each record's place and what follows its header.
struct Log {
    format: WalFormat,
    start: Lsn,
    bytes: Vec<u8>,
    records: Vec<(Lsn, Vec<u8>)>,
}

impl Log {
    fn random(rng: &mut Rng) -> Self {
        let format = WalFormat::new(rng.u32(14..=18), 7, 1 << 20, 1024).unwrap();
        let start = Lsn((1 << 32) - 1024 * rng.u64(..6));
        let mut log = Self { format, start, bytes: Vec::new(), records: Vec::new() };
        for _ in 0..40 {
            let most = [0, 40, 200, 2500][rng.usize(..4)];
            let end = Lsn(start.0 + log.bytes.len() as u64);
            let rest = noise(rng, most);
            let previous = log.records.last().map_or(Lsn(8), |&(lsn, _)| lsn);
            let patches = lay_out(&format, end, &seal(RecordKind::NOOP, 0, previous, &rest), Some(1));
            log.bytes.extend(patches.into_iter().flat_map(|(_, bytes)| bytes));
            log.records.push((format.next_record(end), rest));
        }
        log
    }

    fn decode(&self, rng: &mut Rng, skipped: usize) -> (Vec<(Lsn, Vec<u8>)>, Result<Lsn>) {
        let mut decoder = Decoder::new(self.format, Lsn(self.start.0 + skipped as u64));
        let mut rest = &self.bytes[skipped..];
        let mut found = Vec::new();
        let most = [9, 300, 9000][rng.usize(..3)];
        while !rest.is_empty() {
            let piece = rest.split_off(..rng.usize(..most).min(rest.len())).unwrap();
            let keep = |record: &Record<'_>| {
                found.push((record.lsn, record.rest.to_vec()));
                Ok(())
            };
            if let Err(error) = decoder.feed(piece, keep) {
                return (found, Err(error));
            }
        }
        (found, Ok(decoder.boundary()))
    }
}

#[test]
fn a_log_gives_the_same_records_from_any_page_and_however_it_is_cut() {
    with_seeds(|rng| {
        let log = Log::random(rng);
        let skipped = rng.usize(..log.bytes.len()) / 1024 * 1024;
        let (found, end) = log.decode(rng, skipped);
        let first = log.records.partition_point(|(lsn, _)| lsn.since(log.start) < skipped as u64);
        assert_eq!(found, log.records[first..]);
        assert_eq!(end.unwrap().since(log.start), log.bytes.len() as u64);
    });
}

#[test]
fn a_spoiled_log_gives_only_records_that_were_written_and_skips_none() {
    with_seeds(|rng| {
        let mut log = Log::random(rng);
        // With nothing before it, the first page is believed about where its first record starts.
        spoil(rng, &mut log.bytes[24..]);
        let (found, end) = log.decode(rng, 0);
        assert!(log.records.starts_with(&found));
        let is_whole = end.is_ok_and(|end| end.since(log.start) == log.bytes.len() as u64);
        assert!(!is_whole || found.len() == log.records.len());
    });
}

/// What follows a record's header, and how many blocks it has.
fn body(rng: &mut Rng) -> (Vec<u8>, usize) {
    let mut headers = Vec::new();
    let mut payloads = Vec::new();
    let blocks = rng.u8(..3);
    for id in 0..blocks {
        let data = noise(rng, 20);
        let image = rng.bool().then(|| noise(rng, 60));
        headers.extend([id, rng.u8(..4) | u8::from(image.is_some()) << 4 | u8::from(!data.is_empty()) << 5]);
        headers.extend((data.len() as u16).to_le_bytes());
        if let Some(image) = image {
            // Compressed and with a hole, in every version.
            let info = [0x07, 0x0B, 0x13][rng.usize(..3)];
            headers.extend([image.len() as u16, rng.u16(..40)].map(u16::to_le_bytes).as_flattened());
            headers.push(info);
            headers.extend(rng.u16(8100..8200).to_le_bytes());
            payloads.extend(image);
        }
        headers.extend([1; 16]);
        payloads.extend(data);
    }
    let main = noise(rng, 120);
    ([&headers, &[255, main.len() as u8][..], &payloads, &main].concat(), blocks.into())
}

#[test]
fn no_record_with_a_right_checksum_makes_a_parser_panic() {
    with_seeds(|rng| {
        let format = WalFormat::new(rng.u32(14..=18), 7, 1 << 20, 8192).unwrap();
        for _ in 0..100 {
            let (mut rest, blocks) = body(rng);
            let is_spoiled = rng.bool();
            if is_spoiled {
                spoil(rng, &mut rest);
            }
            let kind = RecordKind { rmgr: [0, 1, 5, rng.u8(..)][rng.usize(..4)], code: rng.u8(..) };
            let bytes = seal(kind, 0, Lsn(0), &rest);
            let record = Record::new(format.version, Lsn(8), Lsn(8), &bytes).unwrap();
            let _ = (record.event(), record.kind().manager(), record.kind().name(format.version));
            let Ok(body) = record.body().inspect_err(|error| assert!(is_spoiled, "{error}")) else {
                continue;
            };
            let images = body.blocks().filter_map(|block| block.image).inspect(|image| drop(image.page()));
            assert_eq!(images.map(|image| image.stored.len()).sum::<usize>(), body.image_bytes);
            assert!(is_spoiled || body.blocks().count() == blocks);
        }
    });
}

#[test]
fn noise_makes_no_other_parser_panic() {
    with_seeds(|rng| {
        for _ in 0..20 {
            let _ = pglz::decompress(&noise(rng, 40), &mut vec![0; rng.usize(..300)]);

            let mut control = [&[0; 8][..], &1800u32.to_le_bytes(), &noise(rng, 400)].concat();
            if control.len() >= 296 {
                let crc = crc_fast::crc32_iscsi(&control[..292]);
                control[292..296].copy_from_slice(&crc.to_le_bytes());
            }
            if let Ok(parsed) = ControlFile::parse(&control) {
                let changed = ControlFile::parse(&parsed.recovering_to(Lsn(99), 2)).unwrap();
                assert_eq!(changed.min_recovery_point, Lsn(99));
            }

            let mut text = b"1\t0/3000158\tno recovery target\n\n# note\n3\t1/0\tat 2026\n".to_vec();
            spoil(rng, &mut text);
            if let Ok(history) = History::parse(5, &text) {
                let fork = history.fork(6, Lsn(rng.u64(..1 << 33)));
                assert_eq!(History::parse(6, fork.text().as_bytes()).unwrap(), fork);
            }
        }
    });
}
