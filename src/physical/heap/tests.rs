//! Pages and records of random bytes, and the spill and the index of chunks against models.

use std::collections::{BTreeMap, BTreeSet};

use super::chunks::Index;
use super::page::{self, Item, PAGE};
use super::redo::HeapAction;
use super::spill::Spill;
use crate::physical::rmgr::{HEAP, HEAP2};
use crate::physical::{Block, Fork, Record, RelFileLocator, Version};

#[test]
fn a_page_keeps_its_tuples_while_others_come_and_go() {
    let mut random = fastrand::Rng::with_seed(1);
    let mut page = page::empty();
    let mut model = BTreeMap::new();
    for _ in 0..5000 {
        let item = random.usize(1..60);
        if model.remove(&item).is_some() {
            page::release(&mut page, item, Item::Unused).unwrap();
            continue;
        }
        let tuple = vec![random.u8(..); random.usize(23..500)];
        let used: usize =
            model.values().chain([&tuple]).map(|tuple: &Vec<u8>| tuple.len().next_multiple_of(8)).sum();
        let fits = 24 + 4 * model.keys().fold(item, |most, &other| most.max(other)) + used <= PAGE;
        assert_eq!(
            page::add(&mut page, item, tuple.len()).map(|room| room.copy_from_slice(&tuple)).is_ok(),
            fits
        );
        model.extend(fits.then_some((item, tuple)));
        let found = (1..=page::items(&page))
            .filter_map(|item| Some((item, page::tuple(&page, item).unwrap()?.to_vec())));
        assert_eq!(found.collect::<BTreeMap<_, _>>(), model);
    }
}

#[test]
fn no_record_on_any_page_panics() {
    let mut random = fastrand::Rng::with_seed(2);
    let mut applied = 0;
    for _ in 0..30_000 {
        let mut page = page::empty();
        (1..6).for_each(|item| page::add(&mut page, item, 40).unwrap().fill(24));
        (0..random.usize(..3)).for_each(|_| page[random.usize(10..48)] = random.u8(..));
        // Small numbers get further than others.
        let mut bytes = |most| {
            (0..random.usize(..most))
                .map(|at| if random.u8(..12) == 0 { random.u8(..) } else { random.u8(..[7, 1][at % 2]) })
                .collect::<Vec<_>>()
        };
        let main = bytes(20);
        let data = bytes(80);
        let version = Version::new(random.u32(14..=18)).unwrap();
        let record = Record::bare(version, if random.bool() { HEAP } else { HEAP2 }, random.u8(..));
        let block = Block {
            id: random.u8(..2),
            relation: RelFileLocator::default(),
            fork: Fork::Main,
            number: 0,
            initializes: false,
            image: None,
            data: &data,
        };
        applied += u32::from(
            HeapAction::parse(&record, &main)
                .and_then(|action| action.redo(9, &block, true, &mut page))
                .is_ok(),
        );
        let _ = page::check(&page, Some(0));
        (0..=page::items(&page)).for_each(|item| drop(page::tuple(&page, item)));
    }
    assert!(applied > 3000, "{applied}");
}

#[test]
fn a_spill_gives_the_last_page_written_before_and_after_its_slots_run_out() {
    let mut random = fastrand::Rng::with_seed(4);
    let mut spill = Spill::default();
    let mut model = BTreeMap::new();
    let mut free = 150;
    for round in 0..200 {
        let blocks = 10 + 2 * round;
        let pages: BTreeMap<_, _> =
            (0..random.usize(..12)).map(|_| (random.u32(..blocks), [random.u8(..); PAGE])).collect();
        spill.write(pages.iter().map(|(&block, page)| (block, page)), &mut free).unwrap();
        model.extend(pages);
        if round % 20 == 9 {
            let cut = if round == 9 { 0 } else { random.u32(..blocks) };
            spill.truncate(cut);
            model.retain(|&block, _| block < cut);
        }
        (0..blocks).for_each(|block| assert!(spill.read(block).unwrap().as_deref() == model.get(&block)));
    }
    assert_eq!(free, 0);
}

#[test]
fn the_index_finds_every_block_of_a_value_in_any_run() {
    let mut random = fastrand::Rng::with_seed(3);
    let mut index = Index::default();
    let mut model = BTreeMap::<_, BTreeSet<u32>>::new();
    let file = |file: u32| RelFileLocator { file, ..RelFileLocator::default() };
    for _ in 0..7500 {
        let key = (random.u32(..2), random.u32(..300).saturating_sub(100));
        let block = random.u32(..);
        index.insert(file(key.0), key.1, block).unwrap();
        model.entry(key).or_default().insert(block);
    }
    model.iter().for_each(|(key, blocks)| assert_eq!(index.blocks(file(key.0), key.1).unwrap(), *blocks));
    assert!(index.blocks(file(0), 999).unwrap().is_empty());
}
