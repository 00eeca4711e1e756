//! Reads both sides of each table at once, and says how they differ.

use std::collections::{BTreeMap, BTreeSet};

use parking_lot::Mutex;
use twox_hash::XxHash64;

use super::casts::Casts;
use super::digests::{Mark, Marks, Mismatch, Place, Side};
use super::examples::{Example, Excerpt};
use super::lines::{Printer, fields};
use super::plan::{Pair, Plan};
use super::{ComparisonOutcome, TableComparison};
use crate::lake::{Lake, RowReader};
use crate::model::{Control, Error, Result, first_cause, run_in_order};
use crate::postgres::{Scan, Snapshot};

const EXAMPLES: usize = 20;
const MARKS_IN_MEMORY: usize = 8 << 20;
/// Marks are kept just in case only up to here. Past it, a table that differs is read again for them.
const MARKS_ON_SPEC: u64 = 512 << 20;
const MARKS_AT_ONCE: usize = 4096;

/// The parts to read, of either side, each with the rows wanted from it if not all are.
type Parts = BTreeMap<(Side, u32), Option<Vec<u32>>>;
type Lines<'a> = &'a mut dyn FnMut(&[u8]) -> Result<()>;

struct Sides<'a> {
    plan: &'a Plan<'a>,
    /// Each with its pair's place in the plan.
    scans: Vec<(usize, Scan)>,
    /// The pair, and which part of its reader.
    lake_parts: Vec<(usize, usize)>,
    readers: Vec<RowReader<'a>>,
    /// Differs from run to run, so that no two rows collide twice.
    seed: u64,
    control: &'a Control,
}

#[derive(Clone, Copy, Default)]
struct Sum {
    /// By side.
    rows: [u64; 2],
    weight: u64,
}

/// The plan's tables must be locked. Gives those that it has settled too, all in the order of their names.
pub fn all(
    lake: &Lake,
    mut snapshot: Snapshot,
    plan: Plan<'_>,
    control: &Control,
) -> Result<Vec<TableComparison>> {
    let mut tables = run(lake, &mut snapshot, &plan, control)?;
    snapshot.end()?;
    tables.extend(plan.settled);
    tables.sort_by(|a, b| a.name.cmp(&b.name));
    Ok(tables)
}

fn run(
    lake: &Lake,
    snapshot: &mut Snapshot,
    plan: &Plan<'_>,
    control: &Control,
) -> Result<Vec<TableComparison>> {
    let sides = Sides::new(lake, snapshot, plan, control)?;
    let (sums, marks) = sides.sum(snapshot, |_| true, false)?;
    let report = |(pair, sum): (&Pair<'_>, &Sum)| TableComparison {
        append_only: pair.source.append,
        source_rows: sum.rows[Side::Source as usize],
        lake_rows: sum.rows[Side::Lake as usize],
        ..TableComparison::new(&pair.source.name, ComparisonOutcome::Equal, None)
    };
    let mut tables: Vec<_> = plan.pairs.iter().zip(&sums).map(report).collect();
    let differs = |pair: usize| sums[pair].weight != 0 || sums[pair].rows[0] != sums[pair].rows[1];
    if (0..sums.len()).any(differs) {
        let marks = match marks {
            Ok(marks) => marks,
            Err(_) => sides.sum(snapshot, differs, true)?.1?,
        };
        let chosen = sides.count(marks, &mut tables)?;
        sides.show(snapshot, &chosen, &mut tables)?;
    }
    Ok(tables)
}

impl<'a> Sides<'a> {
    fn new(lake: &Lake, snapshot: &mut Snapshot, plan: &'a Plan<'a>, control: &'a Control) -> Result<Self> {
        let (mut scans, mut lake_parts, mut readers) = (Vec::new(), Vec::new(), Vec::new());
        let mut planned = snapshot.plan(&plan.extents)?.into_iter();
        for (at, pair) in plan.pairs.iter().enumerate() {
            scans.extend(planned.by_ref().take(pair.extents).flatten().map(|scan| (at, scan)));
            let reader = RowReader::new(lake, &pair.table, plan.position)?;
            lake_parts.extend((0..reader.parts()).map(|part| (at, part)));
            readers.push(reader);
        }
        Ok(Self {
            plan,
            scans,
            lake_parts,
            readers,
            seed: getrandom::u64().map_err(Error::refused)?,
            control,
        })
    }

    fn pair_of(&self, side: Side, part: u32) -> usize {
        match side {
            Side::Source => self.scans[part as usize].0,
            Side::Lake => self.lake_parts[part as usize].0,
        }
    }

    #[inline]
    fn hash(&self, pair: usize, line: &[u8]) -> u64 {
        XxHash64::oneshot(self.seed.wrapping_add(pair as u64), line)
    }

    #[inline]
    fn mark(&self, pair: usize, line: &[u8], place: Place) -> Mark {
        let (row, key) = (self.hash(pair, line), &self.plan.pairs[pair].key);
        let Some(&last) = key.last() else { return Mark { key: row, row, place } };
        let fields = fields(line).take(last + 1).enumerate().filter(|(at, _)| key.contains(at));
        let key = fields
            .fold(self.seed.wrapping_add(pair as u64), |hash, (_, field)| XxHash64::oneshot(hash, field));
        Mark { key, row, place }
    }

    /// Sums the chosen pairs. Unless `must_mark`, the marks are given up when they grow large or cannot be written.
    fn sum(
        &self,
        snapshot: &mut Snapshot,
        chosen: impl Fn(usize) -> bool,
        must_mark: bool,
    ) -> Result<(Vec<Sum>, Result<Marks>)> {
        let all = |side, count: usize| (0..count as u32).map(move |part| (side, part));
        let parts = all(Side::Source, self.scans.len()).chain(all(Side::Lake, self.lake_parts.len()));
        let parts: Parts =
            parts.filter(|&(side, part)| chosen(self.pair_of(side, part))).map(|part| (part, None)).collect();
        let weight = |&(side, part): &(Side, u32)| {
            if side == Side::Source { self.scans[part as usize].1.weight } else { 0 }
        };
        let phase = self.control.progress.begin("comparing", parts.keys().map(weight).sum());
        let sums = Mutex::new(vec![Sum::default(); self.readers.len()]);
        let kept = Mutex::new(Ok(Marks::new(MARKS_IN_MEMORY)));
        let hand_in = |pair: usize, side: Side, marks: &mut Vec<Mark>| {
            phase.advance(0, if side == Side::Source { marks.len() as u64 } else { 0 });
            let (mut sums, mut kept) = (sums.lock(), kept.lock());
            sums[pair].rows[side as usize] += marks.len() as u64;
            sums[pair].weight = marks.iter().map(Mark::weight).fold(sums[pair].weight, u64::wrapping_add);
            match kept.as_mut().map(|kept| kept.add(marks).map(|()| kept.bytes())) {
                Ok(Err(error)) if must_mark => return Err(error),
                Ok(Err(error)) => *kept = Err(error),
                Ok(Ok(MARKS_ON_SPEC..)) if !must_mark => *kept = Err(Error::refused("too many rows to mark")),
                _ => {}
            }
            marks.clear();
            Ok(())
        };
        self.read(snapshot, &parts, |side, part, read| {
            let (pair, mut marks, mut row) = (self.pair_of(side, part), Vec::new(), 0u32);
            read(&mut |line| {
                marks.push(self.mark(pair, line, Place { side, part, row }));
                row = row.wrapping_add(1);
                if marks.len() < MARKS_AT_ONCE { Ok(()) } else { hand_in(pair, side, &mut marks) }
            })?;
            phase.advance(weight(&(side, part)), 0);
            hand_in(pair, side, &mut marks)
        })?;
        Ok((sums.into_inner(), kept.into_inner()))
    }

    /// Adds up the mismatches, and chooses each table's first ones, which lie in the fewest parts.
    fn count(&self, marks: Marks, tables: &mut [TableComparison]) -> Result<Vec<BTreeSet<Mismatch>>> {
        let mut chosen = vec![BTreeSet::new(); tables.len()];
        marks.mismatches(&self.control.stop, |mismatch| {
            let Some((place, _)) = mismatch.source.or(mismatch.lake) else { return };
            let pair = self.pair_of(place.side, place.part);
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

    /// Reads the chosen rows again.
    fn show(
        &self,
        snapshot: &mut Snapshot,
        chosen: &[BTreeSet<Mismatch>],
        tables: &mut [TableComparison],
    ) -> Result<()> {
        let mut parts = Parts::new();
        for (place, _) in chosen.iter().flatten().flat_map(|one| [one.source, one.lake]).flatten() {
            parts.entry((place.side, place.part)).or_default().get_or_insert_default().push(place.row);
        }
        // By hash, so that a row which came in another order cannot be shown in the place of the right one.
        let found = Mutex::new(BTreeMap::new());
        self.read(snapshot, &parts, |side, part, read| {
            read(&mut |line| {
                found.lock().insert(self.hash(self.pair_of(side, part), line), Excerpt::new(line, self.seed));
                Ok(())
            })
        })?;
        let found = found.into_inner();
        let excerpt =
            |row: Option<(Place, u64)>| row.map_or(Some(None), |(_, hash)| found.get(&hash).map(Some));
        for ((table, pair), chosen) in tables.iter_mut().zip(&self.plan.pairs).zip(chosen) {
            let example =
                |one: &Mismatch| Example::new(pair, excerpt(one.source)?, excerpt(one.lake)?, one.rows);
            table.examples = chosen.iter().filter_map(example).collect();
        }
        Ok(())
    }

    /// Calls `each` for every part, on several threads, with the means to read its lines.
    fn read(
        &self,
        snapshot: &mut Snapshot,
        parts: &Parts,
        each: impl Fn(Side, u32, &mut dyn FnMut(Lines<'_>) -> Result<()>) -> Result<()> + Sync,
    ) -> Result<()> {
        let (stop, jobs) = (self.control.stop.child(), self.control.jobs);
        let each = |side, part, read: &mut dyn FnMut(Lines<'_>) -> Result<()>| {
            let mut casts = Casts::new(&self.plan.pairs[self.pair_of(side, part)].columns);
            each(side, part, &mut |lines| read(&mut |line| lines(casts.apply(line))))
        };
        let of = |wanted| {
            let parts = parts.iter().filter(|((side, _), _)| *side == wanted);
            parts.map(|(&(_, part), rows)| (part, rows.as_deref())).collect::<Vec<_>>()
        };
        let (source, lake) = (of(Side::Source), of(Side::Lake));
        let scans: Vec<&Scan> = source.iter().map(|&(part, _)| &self.scans[part as usize].1).collect();
        let read_lake = |task: usize| {
            let (part, rows) = lake[task];
            let ((pair, index), mut line, mut numbers) = (self.lake_parts[part as usize], Vec::new(), 0..);
            each(Side::Lake, part, &mut |lines| {
                self.readers[pair].read(index, |batch| {
                    stop.check()?;
                    let printer = Printer::new(&self.plan.pairs[pair].columns, &batch)?;
                    (0..batch.num_rows())
                        .zip(&mut numbers)
                        .filter(|(_, number)| rows.is_none_or(|rows| rows.contains(number)))
                        .try_for_each(|(row, _)| printer.print(row, &mut line).and_then(|()| lines(&line)))
                })
            })
        };
        std::thread::scope(|scope| {
            let lake = scope.spawn(|| run_in_order(lake.len(), jobs, &stop, read_lake));
            let source = snapshot.run(&scans, jobs, &stop, |task, connection| {
                let (part, rows) = source[task];
                each(Side::Source, part, &mut |lines| scans[task].read_text(connection, rows, lines))
            });
            first_cause(source, vec![lake])
        })
    }
}
