//! Keeps the changes of a leaf that awaits a snapshot or a migration, and applies them once it has had that.

use hashbrown::hash_map::Entry;

use super::applier::{Applier, Seen};
use super::route;
use crate::journal::{Scratch, Spool};
use crate::lake::{Run, Writer};
use crate::model::{Cursor, Error, Lsn, Result, Stamp, Stop, Time};
use crate::schema::SourceTable;
use crate::schema::pgoutput::{self, Message, Relation};
use crate::store::Stored;

const PARKED_MEMORY: usize = 32 << 10;

/// One leaf's parked changes, in order. A clone shares all but the last few of them.
#[derive(Clone)]
pub struct Parked {
    /// The records that `files` have too, and those that came after them.
    stored: Spool,
    unstored: Spool,
    files: Vec<Stored>,
    has_unstored_change: bool,
    /// The position of its first change.
    pub first: Lsn,
    /// The position of its first update or delete.
    pub first_replacing: Option<Lsn>,
    /// The position of its last truncation.
    pub last_truncation: Option<Lsn>,
    /// Its columns when it was first parked, or last stored.
    pub relation: Relation,
}

/// One parked message, parsed and as it was sent.
pub(super) struct Record<'a> {
    pub stamp: Stamp,
    pub message: Message<'a>,
    pub bytes: &'a [u8],
}

/// Parks some of a run of records, behind the Relation messages that describe them.
#[derive(Default)]
pub(super) struct Remainder {
    announced: Option<(Relation, Vec<u8>)>,
    pub parked: Option<Parked>,
}

impl Remainder {
    pub fn announce(&mut self, scratch: &mut Scratch, relation: Relation, message: &[u8]) -> Result<()> {
        self.announced = Some((relation, message.to_vec()));
        self.parked.iter_mut().try_for_each(|parked| parked.push(scratch, None, message))
    }

    pub fn relation(&self) -> Result<&Relation> {
        self.announced.as_ref().map(|(relation, _)| relation).ok_or_else(undescribed)
    }

    pub fn push(&mut self, scratch: &mut Scratch, stamp: Stamp, message: &[u8]) -> Result<()> {
        let (relation, announcement) = self.announced.as_ref().ok_or_else(undescribed)?;
        let parked = match &mut self.parked {
            Some(parked) => parked,
            none => none.insert(Parked::new(scratch, stamp.lsn, relation, announcement)?),
        };
        parked.push(scratch, Some(stamp), message)
    }
}

fn undescribed() -> Error {
    Error::malformed("a parked change comes before its table's description")
}

impl Parked {
    pub(super) fn new(
        scratch: &mut Scratch,
        first: Lsn,
        relation: &Relation,
        announcement: &[u8],
    ) -> Result<Self> {
        let mut parked = Self {
            stored: Spool::new(PARKED_MEMORY),
            unstored: Spool::new(PARKED_MEMORY),
            files: Vec::new(),
            has_unstored_change: false,
            first,
            first_replacing: None,
            last_truncation: None,
            relation: relation.clone(),
        };
        parked.push(scratch, None, announcement).map(|()| parked)
    }

    /// A Relation message has no stamp.
    pub(super) fn push(&mut self, scratch: &mut Scratch, stamp: Option<Stamp>, message: &[u8]) -> Result<()> {
        self.has_unstored_change |= stamp.is_some();
        let position = stamp.map(|stamp| stamp.lsn);
        match message.first() {
            Some(b'U' | b'D') => self.first_replacing = self.first_replacing.or(position),
            Some(b'T') => self.last_truncation = position,
            _ => {}
        }
        self.unstored.push(scratch, &[stamp.map(encode).unwrap_or_default().as_flattened(), message])
    }

    pub(super) fn read(&self, stop: &Stop, mut each: impl FnMut(Record<'_>) -> Result<()>) -> Result<()> {
        let mut each = |record: &[u8]| parse(record, &mut each);
        self.stored.read(stop, &mut each).and_then(|()| self.unstored.read(stop, &mut each))
    }

    /// Makes all of it durable, but for the cells that are `withheld`.
    fn store(
        &mut self,
        scratch: &mut Scratch,
        run: &Run,
        withheld: impl Fn(&Relation) -> Vec<bool>,
        stop: &Stop,
    ) -> Result<()> {
        // The last files are merged unless the one before is much larger, so there are few, and each is seldom rewritten.
        let mut kept = self.files.len();
        let mut bytes = self.files.last().map_or(0, |file| file.bytes);
        for (at, file) in self.files.iter().enumerate().rev().skip(1) {
            if file.bytes > 2 * bytes {
                break;
            }
            kept = at;
            bytes += file.bytes;
        }
        let merged = self.files.split_off(kept);
        let mut flags = withheld(&self.relation);
        let mut filtered = Vec::new();
        let file = run.write_parked(|write| {
            merged.iter().try_for_each(|file| run.read_parked(file, write))?;
            self.unstored.drain(stop, |record| {
                self.stored.push(scratch, &[record])?;
                parse(record, |Record { message, bytes, .. }| match message {
                    Message::Change(_) if flags.contains(&true) => {
                        filtered.clear();
                        filtered.extend_from_slice(&record[..STAMP_BYTES]);
                        pgoutput::withhold(bytes, &flags, &mut filtered).and_then(|()| write(&filtered))
                    }
                    Message::Relation(relation) => {
                        flags = withheld(&relation);
                        self.relation = relation;
                        write(record)
                    }
                    _ => write(record),
                })
            })
        })?;
        self.files.push(file);
        self.has_unstored_change = false;
        Ok(())
    }
}

impl Applier {
    pub(super) fn park_relation(&mut self, leaf: u32, message: &[u8]) -> Result<()> {
        let Some(parked) = self.parked.get_mut(&leaf) else { return Ok(()) };
        parked.push(&mut self.parking, None, message)
    }

    pub(super) fn park(&mut self, leaf: u32, message: &[u8], stamp: Stamp) -> Result<()> {
        let Some(sender) = self.senders.get(&leaf) else { return Ok(()) };
        let parked = match self.parked.entry(leaf) {
            Entry::Occupied(parked) => parked.into_mut(),
            Entry::Vacant(none) => {
                none.insert(Parked::new(&mut self.parking, stamp.lsn, &sender.relation, &sender.message)?)
            }
        };
        parked.push(&mut self.parking, Some(stamp), message)
    }

    pub fn owner(&self, leaf: u32) -> Option<usize> {
        self.owners.get(&leaf).copied().flatten()
    }

    /// The table's leaves that have parked changes.
    pub fn parked_for(&self, table: usize) -> Vec<u32> {
        let mut leaves: Vec<u32> =
            self.parked.keys().copied().filter(|&leaf| self.owner(leaf) == Some(table)).collect();
        leaves.sort_unstable();
        leaves
    }

    /// Has the next commit store what is parked, since the slot moves past it. `readings` has each table as the
    /// catalog last showed it.
    pub fn store_parked(&mut self, writer: &mut Writer, readings: &[Option<&SourceTable>]) -> Result<()> {
        writer
            .pending_commits
            .iter_mut()
            .for_each(|pending_commit| pending_commit.table.header.parked.clear());
        for (&leaf, parked) in &mut self.parked {
            let Some(&Some(table)) = self.owners.get(&leaf) else { continue };
            let header = &mut writer.pending_commits[table].table.header;
            if header.is_in_first_sync() && header.postponed.is_none() && !header.has_windows() {
                continue;
            }
            let source = readings.get(table).copied().flatten();
            let withheld = |relation: &Relation| self.exclusions.withheld(relation, source);
            if parked.has_unstored_change {
                parked.store(&mut self.parking, &writer.run, withheld, &self.stop)?;
            }
            header.parked.insert(leaf, parked.files.clone());
        }
        Ok(())
    }

    /// Parks again what an earlier session has stored. Under other exclusions, it will be stored anew. The evidence
    /// of postponed migrations comes back with it.
    pub fn load_parked(&mut self, writer: &Writer) -> Result<()> {
        let rules = &writer.metadata.subscription.columns;
        let former_rules = &writer.lake.state.metadata.subscription.columns;
        for (table, pending_commit) in writer.pending_commits.iter().enumerate() {
            if let Some(postponed) = &pending_commit.table.header.postponed {
                self.seen.insert(table, Seen::recall(&postponed.evidence));
            }
            for (&leaf, files) in &pending_commit.table.header.parked {
                let mut all = Remainder::default();
                let mut load = |Record { stamp, message, bytes }: Record<'_>| match message {
                    Message::Relation(relation) => all.announce(&mut self.parking, relation, bytes),
                    _ => all.push(&mut self.parking, stamp, bytes),
                };
                for file in files {
                    writer.run.read_parked(file, &mut |record| parse(record, &mut load))?;
                }
                let (Some(mut parked), Some((last, _))) = (all.parked, all.announced) else { continue };
                if rules.exclude == former_rules.exclude {
                    std::mem::swap(&mut parked.stored, &mut parked.unstored);
                    parked.files.clone_from(files);
                    parked.has_unstored_change = false;
                    parked.relation = last;
                }
                self.parked.insert(leaf, parked);
                self.owners.insert(leaf, Some(table));
            }
        }
        Ok(())
    }

    /// Applies what was parked for a leaf that now has a snapshot, in a table that has gone from `old` to its present
    /// columns. Returns the position from which the leaf was seen with those only. What does not fit is a reason to
    /// copy the table, and stays parked with all that follows it.
    pub fn replay(
        &mut self,
        writer: &mut Writer,
        table: usize,
        leaf: u32,
        old: &SourceTable,
    ) -> Result<Option<Lsn>> {
        let header = &writer.pending_commits[table].table.header;
        let Some((new, &snapshot)) = header.source.clone().zip(header.snapshotted.get(&leaf)) else {
            return Ok(None);
        };
        let Some(parked) = self.parked.remove(&leaf) else { return Ok(None) };
        let mut shape = None;
        let mut is_exact = false;
        let mut exact_since = None;
        let mut rest = Remainder::default();
        parked.read(&self.stop.clone(), |Record { stamp, message, bytes }| {
            let pending_commit = &mut writer.pending_commits[table];
            match (message, &shape) {
                (Message::Relation(relation), _) => {
                    shape = route::shape(&relation, old, &new);
                    is_exact = route::is_exact(&relation, &new);
                    rest.announce(&mut self.parking, relation, bytes)?;
                }
                _ if rest.parked.is_some() => rest.push(&mut self.parking, stamp, bytes)?,
                _ if stamp.lsn <= snapshot => {}
                (Message::Change(change), Some(shape)) if pending_commit.can_read(shape, &change) => {
                    exact_since = is_exact.then(|| exact_since.unwrap_or(stamp.lsn));
                    self.seen.entry(table).or_default().leaned_on_key |= shape.full && !shape.keyless;
                    self.push(writer, table, shape, &change, stamp)?;
                }
                (Message::Truncate(_), _) if new.append => {}
                (Message::Truncate(_), _) if leaf == new.oid && old.is_plain() => {
                    pending_commit.truncate(stamp)?
                }
                (Message::Truncate(_), Some(shape)) => {
                    pending_commit.empty_leaf(leaf, shape.named_by(), stamp)?;
                }
                _ => {
                    pending_commit.resnapshot_reason =
                        Some("its columns changed in a way that the stream does not tell".into());
                    rest.push(&mut self.parking, stamp, bytes)?;
                }
            }
            Ok(())
        })?;
        self.parked.extend(rest.parked.map(|rest| (leaf, rest)));
        Ok(exact_since)
    }
}

fn parse(record: &[u8], each: impl FnOnce(Record<'_>) -> Result<()>) -> Result<()> {
    let mut record = Cursor::new(record);
    let mut cells = Vec::new();
    let stamp = decode(&mut record)?;
    let bytes = record.rest();
    each(Record { stamp, message: pgoutput::parse(bytes, false, &mut cells)?, bytes })
}

const STAMP_BYTES: usize = 32;

fn encode(stamp: Stamp) -> [[u8; 8]; 4] {
    let (xid, time) = stamp.commit.unwrap_or_default();
    [stamp.lsn.column(), stamp.seq, xid.cast_signed(), time.0].map(i64::to_be_bytes)
}

fn decode(record: &mut Cursor<'_>) -> Result<Stamp> {
    Ok(Stamp {
        lsn: record.lsn()?,
        seq: record.i64()?,
        commit: Some((record.i64()?.cast_unsigned(), Time(record.i64()?))),
    })
}
