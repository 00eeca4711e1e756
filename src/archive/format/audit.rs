//! Checks every byte of an archive, and that its WAL is one chain. It goes on past whatever is damaged.

use std::collections::BTreeMap;

use rayon::prelude::*;
use schemars::JsonSchema;
use serde::Serialize;

use super::{Archive, Base, Generation, PRIVATE};
use crate::model::{Error, ErrorKind, Lsn, Phase, Progress, Result, Stop};
use crate::physical::{Decoder, Event, WalSource};
use crate::store::Store;

/// The result of checking an archive.
#[derive(Default, Serialize, JsonSchema)]
#[schemars(rename = "ArchiveAudit")]
pub struct Audit {
    pub ok: bool,
    /// The number of the last commit that was checked.
    pub version: u64,
    pub bases: usize,
    pub wal_bytes: u64,
    pub records: u64,
    /// At most one finding for each file, in the order of their paths.
    pub damage: Vec<Damage>,
}

/// A damaged file.
#[derive(Serialize, JsonSchema)]
pub struct Damage {
    /// Below the archive's root.
    pub path: String,
    pub problem: String,
}

/// The first problem with each file, by its path.
#[derive(Default)]
struct Findings(BTreeMap<String, String>);

impl Findings {
    /// Records damage as a finding. Any other error, such as an unreachable store, says nothing of the
    /// archive, and is returned.
    fn record<T>(&mut self, path: &str, result: Result<T>) -> Result<Option<T>> {
        match result {
            Err(error) if error.kind() == ErrorKind::Malformed => {
                self.0.entry(path.to_owned()).or_insert_with(|| error.message().to_owned());
                Ok(None)
            }
            other => other.map(Some),
        }
    }
}

/// Checks the archive in a store.
pub fn audit(store: &Store, stop: &Stop, progress: &Progress) -> Result<Audit> {
    let mut audit = Audit::default();
    let mut findings = Findings::default();
    if let Some(archive) = findings.record(PRIVATE, Archive::open(store))? {
        let size = |generation: &Generation| {
            generation.end.since(generation.start)
                + generation.bases.iter().map(|base| base.bytes).sum::<u64>()
        };
        let phase =
            progress.begin_bytes("checking the archive", archive.generations().iter().map(size).sum());
        audit.version = archive.state.version;
        for generation in archive.generations() {
            for base in &generation.bases {
                check_base(&archive, base, &mut findings, stop)?;
                phase.advance(base.bytes, 0);
            }
            audit.records += check_wal(&archive, generation, &mut findings, stop, &phase)?;
            audit.bases += generation.bases.len();
            audit.wal_bytes += generation.end.since(generation.start);
        }
    }
    audit.damage = findings.0.into_iter().map(|(path, problem)| Damage { path, problem }).collect();
    Ok(Audit { ok: audit.damage.is_empty(), ..audit })
}

fn check_base(archive: &Archive, base: &Base, findings: &mut Findings, stop: &Stop) -> Result<()> {
    let objects: Vec<_> = base.objects().collect();
    let checked: Vec<_> =
        objects.par_iter().map(|stored| stop.check().and_then(|()| archive.store.check(stored))).collect();
    let mut is_whole = true;
    for (stored, result) in objects.iter().zip(checked) {
        is_whole &= findings.record(&stored.path, result)?.is_some();
    }
    if is_whole {
        findings.record(&base.index.path, archive.base(base))?;
    }
    Ok(())
}

/// Checks a generation's WAL. Returns the number of its records.
fn check_wal(
    archive: &Archive,
    generation: &Generation,
    findings: &mut Findings,
    stop: &Stop,
    phase: &Phase,
) -> Result<u64> {
    let format = generation.format()?;
    let mut reader = archive.wal(generation)?;
    let mut decoder = Decoder::new(format, generation.start);
    let mut records = 0;
    let mut redos = Vec::new();
    let mut is_whole = true;
    for range in &generation.ranges {
        stop.check()?;
        let from = range.start;
        let to = range.end;
        let start = decoder.position();
        let broken = |why: &str| Error::malformed(format!("the WAL from {from} to {to} {why}"));
        let checked = reader.read(from).and_then(|bytes| {
            if start != from {
                return Err(broken(&format!("does not follow that which ends at {start}")));
            }
            decoder.feed(&bytes[..bytes.len().min(range.length() as usize)], |record| {
                records += 1;
                if let Some(Event::Checkpoint(checkpoint)) = record.event()? {
                    redos.push(checkpoint.redo);
                }
                Ok(())
            })?;
            if decoder.boundary() == to { Ok(()) } else { Err(broken("does not end with a record")) }
        });
        if findings.record(range.object().map_or(PRIVATE, |stored| &stored.path), checked)?.is_none() {
            decoder = Decoder::new(format, to);
            is_whole = false;
        }
        phase.advance(range.length(), 0);
    }
    for base in generation.bases.iter().filter(|_| is_whole) {
        let covers =
            |from: Lsn, to: Lsn| generation.start <= format.segment_start(from) && to <= decoder.boundary();
        if !covers(base.start, base.end) || !redos.contains(&base.start) {
            let message =
                format!("the WAL lacks the checkpoint of the base {}, or its end at {}", base.id, base.end);
            findings.record(&base.index.path, Err::<(), _>(Error::malformed(message)))?;
        }
    }
    Ok(records)
}
