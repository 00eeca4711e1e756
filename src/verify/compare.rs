//! Reads both sides of each table at once, and says how they differ.

use std::collections::{BTreeMap, BTreeSet};

use parking_lot::Mutex;
use twox_hash::XxHash64;

use super::casts::Casts;
use super::digests::{Digest, DigestSpool, Mismatch, Place, Side};
use super::examples::{Example, Excerpt};
use super::lines::{LinePrinter, Lines, fields};
use super::plan::{Pair, Plan};
use super::{ComparisonOutcome, TableComparison};
use crate::lake::{Lake, RowReader};
use crate::model::{Control, Error, Result, first_cause, run_in_order};

const EXAMPLES: usize = 20;
const DIGEST_BYTES_IN_MEMORY: usize = 8 << 20;
/// Digests are kept just in case only up to here. Past it, a table that differs is read again for them.
const DIGEST_BYTES_JUST_IN_CASE: u64 = 512 << 20;
const DIGESTS_AT_ONCE: usize = 4096;

/// The source's side of a comparison.
pub trait SourceLines {
    /// Runs `task` for each wanted part, on up to `control.jobs` threads. A part always has its rows in one order.
    fn read(&mut self, wanted: &[WantedRows<'_>], control: &Control, task: PartTask<'_>) -> Result<()>;

    /// Why the table of this pair could not be read to its end, if it has been altered meanwhile.
    fn alteration(&self, _pair: usize) -> Option<&Error> {
        None
    }
}

/// Some rows of one of the source's tables, which one thread reads.
pub struct SourcePart {
    /// Its table's place among the plan's pairs.
    pub pair: usize,
    /// Its share of the work.
    pub weight: u64,
}

/// What is to be read of one part.
#[derive(Clone, Copy)]
pub struct WantedRows<'a> {
    pub part: u32,
    /// The places of the rows, unless all are wanted.
    pub rows: Option<&'a [u32]>,
}

/// Reads one part, and hands each line to its argument.
type ReadPart<'a> = &'a mut dyn FnMut(Lines<'_>) -> Result<()>;

/// The work for one part, given its number and the means to read it.
pub type PartTask<'a> = &'a (dyn Fn(u32, ReadPart<'_>) -> Result<()> + Sync);

/// The parts to read, of either side, each with the rows wanted from it if not all are.
type Parts = BTreeMap<(Side, u32), Option<Vec<u32>>>;

struct Sides<'a> {
    plan: &'a Plan<'a>,
    source_parts: Vec<SourcePart>,
    lake_parts: Vec<LakePart>,
    /// For each pair.
    readers: Vec<RowReader<'a>>,
    /// Differs from run to run, so that no two rows collide twice.
    seed: u64,
    control: &'a Control,
}

#[derive(Clone, Copy)]
struct LakePart {
    pair: usize,
    /// Its place among the parts of the pair's reader.
    index: usize,
}

#[derive(Clone, Copy, Default)]
struct Sum {
    /// By side.
    rows: [u64; 2],
    weight: u64,
}

/// The outcome of reading some pairs whole.
struct Summed {
    /// For each pair.
    sums: Vec<Sum>,
    /// An error if they were given up.
    digests: Result<DigestSpool>,
}

/// Gives the outcome for every table of the plan, in the order of their names.
pub fn compare_tables(
    lake: &Lake,
    plan: Plan<'_>,
    source: &mut dyn SourceLines,
    source_parts: Vec<SourcePart>,
    control: &Control,
) -> Result<Vec<TableComparison>> {
    let mut tables = Sides::new(lake, &plan, source_parts, control)?.compare(source)?;
    tables.extend(plan.settled);
    tables.sort_by(|a, b| a.name.cmp(&b.name));
    Ok(tables)
}

impl Sum {
    fn differs(&self) -> bool {
        self.weight != 0 || self.rows[Side::Source as usize] != self.rows[Side::Lake as usize]
    }
}

impl<'a> Sides<'a> {
    fn new(
        lake: &Lake,
        plan: &'a Plan<'a>,
        source_parts: Vec<SourcePart>,
        control: &'a Control,
    ) -> Result<Self> {
        let mut lake_parts = Vec::new();
        let mut readers = Vec::new();
        for (place, pair) in plan.pairs.iter().enumerate() {
            let reader = RowReader::new(lake, &pair.table, plan.position)?;
            lake_parts.extend((0..reader.parts()).map(|index| LakePart { pair: place, index }));
            readers.push(reader);
        }
        let seed = getrandom::u64().map_err(Error::refused_from)?;
        Ok(Self { plan, source_parts, lake_parts, readers, seed, control })
    }

    fn compare(&self, source: &mut dyn SourceLines) -> Result<Vec<TableComparison>> {
        let Summed { sums, digests } = self.sum_pairs(source, |_| true, false)?;
        let report = |(pair, sum): (&Pair<'_>, &Sum)| TableComparison {
            append_only: pair.append_only,
            source_rows: sum.rows[Side::Source as usize],
            lake_rows: sum.rows[Side::Lake as usize],
            ..TableComparison::new(&pair.table.header.name, ComparisonOutcome::Equal, None)
        };
        let mut tables: Vec<_> = self.plan.pairs.iter().zip(&sums).map(report).collect();
        let differs: Vec<bool> = sums
            .iter()
            .enumerate()
            .map(|(pair, sum)| sum.differs() && source.alteration(pair).is_none())
            .collect();
        if differs.contains(&true) {
            let digests = match digests {
                Ok(digests) => digests,
                Err(_) => self.sum_pairs(source, |pair| differs[pair], true)?.digests?,
            };
            let chosen = self.count_mismatches(digests, &differs, &mut tables)?;
            self.add_examples(source, &chosen, &mut tables)?;
        }
        for (place, (table, pair)) in tables.iter_mut().zip(&self.plan.pairs).enumerate() {
            if let Some(error) = source.alteration(place) {
                let reason = Some(error.message().to_owned());
                *table = TableComparison::new(&pair.table.header.name, ComparisonOutcome::Behind, reason);
                table.was_altered = true;
            }
        }
        Ok(tables)
    }

    fn pair_of(&self, side: Side, part: u32) -> usize {
        match side {
            Side::Source => self.source_parts[part as usize].pair,
            Side::Lake => self.lake_parts[part as usize].pair,
        }
    }

    #[inline]
    fn hash(&self, pair: usize, line: &[u8]) -> u64 {
        XxHash64::oneshot(self.seed.wrapping_add(pair as u64), line)
    }

    #[inline]
    fn digest(&self, pair: usize, line: &[u8], place: Place) -> Digest {
        let row = self.hash(pair, line);
        let key = &self.plan.pairs[pair].key;
        let Some(&last) = key.last() else { return Digest { key: row, row, place } };
        let fields = fields(line).take(last + 1).enumerate().filter(|(at, _)| key.contains(at));
        let key = fields
            .fold(self.seed.wrapping_add(pair as u64), |hash, (_, field)| XxHash64::oneshot(hash, field));
        Digest { key, row, place }
    }

    /// Sums the chosen pairs. Unless it `needs_digests`, those are given up when they grow large or cannot be written.
    fn sum_pairs(
        &self,
        source: &mut dyn SourceLines,
        is_chosen: impl Fn(usize) -> bool,
        needs_digests: bool,
    ) -> Result<Summed> {
        let all = |side, count: usize| (0..count as u32).map(move |part| (side, part));
        let parts = all(Side::Source, self.source_parts.len()).chain(all(Side::Lake, self.lake_parts.len()));
        let parts: Parts = parts
            .filter(|&(side, part)| is_chosen(self.pair_of(side, part)))
            .map(|part| (part, None))
            .collect();
        let weight =
            |side, part: u32| if side == Side::Source { self.source_parts[part as usize].weight } else { 0 };
        let total = parts.keys().map(|&(side, part)| weight(side, part)).sum();
        let phase = self.control.progress.begin("comparing", total);
        let digests = Ok(DigestSpool::new(DIGEST_BYTES_IN_MEMORY));
        let summed = Mutex::new(Summed { sums: vec![Sum::default(); self.readers.len()], digests });
        let hand_in = |pair: usize, side: Side, batch: &mut Vec<Digest>| {
            phase.advance(0, if side == Side::Source { batch.len() as u64 } else { 0 });
            let Summed { sums, digests } = &mut *summed.lock();
            sums[pair].rows[side as usize] += batch.len() as u64;
            sums[pair].weight = batch.iter().map(Digest::weight).fold(sums[pair].weight, u64::wrapping_add);
            match digests.as_mut().map(|spool| spool.add(batch).map(|()| spool.bytes())) {
                Ok(Err(error)) if needs_digests => return Err(error),
                Ok(Err(error)) => *digests = Err(error),
                Ok(Ok(DIGEST_BYTES_JUST_IN_CASE..)) if !needs_digests => {
                    *digests = Err(Error::refused("too many rows to keep a digest of each"))
                }
                _ => {}
            }
            batch.clear();
            Ok(())
        };
        self.read_parts(source, &parts, |side, part, read| {
            let pair = self.pair_of(side, part);
            let mut batch = Vec::new();
            let mut row = 0u32;
            read(&mut |line| {
                batch.push(self.digest(pair, line, Place { side, part, row }));
                row = row.wrapping_add(1);
                if batch.len() < DIGESTS_AT_ONCE { Ok(()) } else { hand_in(pair, side, &mut batch) }
            })?;
            phase.advance(weight(side, part), 0);
            hand_in(pair, side, &mut batch)
        })?;
        Ok(summed.into_inner())
    }

    /// Adds up the mismatches, and chooses each table's first ones, which lie in the fewest parts.
    fn count_mismatches(
        &self,
        digests: DigestSpool,
        differs: &[bool],
        tables: &mut [TableComparison],
    ) -> Result<Vec<BTreeSet<Mismatch>>> {
        let mut chosen = vec![BTreeSet::new(); tables.len()];
        digests.mismatches(&self.control.stop, |mismatch| {
            let Some((place, _)) = mismatch.source.or(mismatch.lake) else { return };
            let pair = self.pair_of(place.side, place.part);
            if !differs[pair] {
                return;
            }
            let table = &mut tables[pair];
            match (mismatch.source, mismatch.lake) {
                (Some(_), Some(_)) => table.changed += mismatch.rows,
                (Some(_), None) => table.missing += mismatch.rows,
                (None, _) => table.extra += mismatch.rows,
            }
            if mismatch.source.is_some() || !table.append_only {
                table.result = ComparisonOutcome::Different;
                chosen[pair].insert(mismatch);
                if chosen[pair].len() > EXAMPLES {
                    chosen[pair].pop_last();
                }
            }
        })?;
        Ok(chosen)
    }

    /// Reads the chosen rows again, to show their values.
    fn add_examples(
        &self,
        source: &mut dyn SourceLines,
        chosen: &[BTreeSet<Mismatch>],
        tables: &mut [TableComparison],
    ) -> Result<()> {
        let mut parts = Parts::new();
        for (place, _) in
            chosen.iter().flatten().flat_map(|mismatch| [mismatch.source, mismatch.lake]).flatten()
        {
            parts.entry((place.side, place.part)).or_default().get_or_insert_default().push(place.row);
        }
        // By hash, so that a row which came in another order cannot be shown in the place of the right one.
        let found = Mutex::new(BTreeMap::new());
        self.read_parts(source, &parts, |side, part, read| {
            read(&mut |line| {
                found.lock().insert(self.hash(self.pair_of(side, part), line), Excerpt::new(line, self.seed));
                Ok(())
            })
        })?;
        let found = found.into_inner();
        let excerpt =
            |row: Option<(Place, u64)>| row.map_or(Some(None), |(_, hash)| found.get(&hash).map(Some));
        for ((table, pair), chosen) in tables.iter_mut().zip(&self.plan.pairs).zip(chosen) {
            let example = |mismatch: &Mismatch| {
                Example::new(pair, excerpt(mismatch.source)?, excerpt(mismatch.lake)?, mismatch.rows)
            };
            table.examples = chosen.iter().filter_map(example).collect();
        }
        Ok(())
    }

    /// Calls `task` for every part of both sides, on several threads, with the means to read its lines.
    fn read_parts(
        &self,
        source: &mut dyn SourceLines,
        parts: &Parts,
        task: impl Fn(Side, u32, ReadPart<'_>) -> Result<()> + Sync,
    ) -> Result<()> {
        let control = Control { stop: self.control.stop.child(), ..self.control.clone() };
        let with_casts = |side, part, read: ReadPart<'_>| {
            let mut casts = Casts::new(&self.plan.pairs[self.pair_of(side, part)].columns);
            task(side, part, &mut |lines| read(&mut |line| lines(casts.apply(line))))
        };
        let wanted_of = |wanted_side| {
            let own = parts.iter().filter(|((side, _), _)| *side == wanted_side);
            own.map(|(&(_, part), rows)| WantedRows { part, rows: rows.as_deref() }).collect::<Vec<_>>()
        };
        let of_source = wanted_of(Side::Source);
        let of_lake = wanted_of(Side::Lake);
        let read_lake = |place: usize| {
            let WantedRows { part, rows } = of_lake[place];
            let LakePart { pair, index } = self.lake_parts[part as usize];
            let mut printer = LinePrinter::new(&self.plan.pairs[pair].columns, rows);
            with_casts(Side::Lake, part, &mut |lines| {
                self.readers[pair].read(index, |columns| {
                    control.stop.check()?;
                    printer.print_batch(&columns, &mut *lines)
                })
            })
        };
        std::thread::scope(|scope| {
            let lake = scope.spawn(|| run_in_order(of_lake.len(), control.jobs, &control.stop, read_lake));
            let read = source.read(&of_source, &control, &|part, read| with_casts(Side::Source, part, read));
            first_cause(read, vec![lake])
        })
    }
}
