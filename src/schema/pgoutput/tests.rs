//! Parses every kind of message, as PostgreSQL 18 sent it, and whatever can be made of those by damage.
//!
//! They come from `pg_logical_slot_peek_binary_changes` on `t (id int PRIMARY KEY, m mood, big
//! varchar(9000))`, and on `f (n int)` with `REPLICA IDENTITY FULL`.

use fastrand::Rng;

use super::Cell::{Binary, Null, Text, Unchanged};
use super::*;

const T: u32 = 16387;
const F: u32 = 16396;
/// What `pg_current_xact_id` and `pg_xact_commit_timestamp` said of the first transaction.
const XID: u32 = 761;
const TIME: Time = Time(1_798_172_873_183_706);
const START: Lsn = Lsn(0x8A_5A30);
const END: Lsn = Lsn(0x8A_5BF0);

type Tuple = Option<&'static [Cell<'static>]>;

fn row(relation: u32, insert: bool, old: Tuple, new: Tuple) -> Message<'static> {
    Message::Change(Change { relation, insert, old, new })
}

fn table(oid: u32, name: &str, full: bool, columns: &[(&str, bool, u32, i32)]) -> Message<'static> {
    let column = |&(name, key, type_oid, typmod): &(&str, _, _, _)| RelationColumn {
        name: name.into(),
        key,
        type_oid,
        typmod,
    };
    let columns = columns.iter().map(column).collect();
    Message::Relation(Relation { oid, schema: "public".into(), name: name.into(), full, columns })
}

/// Each message, whether it came inside a stream block, and its meaning.
fn samples() -> Vec<(Vec<u8>, bool, Message<'static>)> {
    let two_phase = |xid, gid| Message::TwoPhase { xid, gid };
    let abort = || Message::StreamAbort { xid: XID, subtransaction: XID + 1 };
    #[rustfmt::skip]
    let plain = [
        ("4200000000008a5a300003066c8421f1da000002f9", Message::Begin { commit_start: START, xid: XID }),
        ("4f00000000000000006561737400", Message::Aside),
        ("59000040017075626c6963006d6f6f6400", Message::Aside),
        ("52000040037075626c69630074006400030169640000000017ffffffff006d0000004001ffffffff0062696700000004130000232c",
            table(T, "t", false, &[("id", true, 23, -1), ("m", false, 16385, -1), ("big", false, 1043, 9004)])),
        ("49000040034e00037400000001327400000004676c61646e", row(T, true, None, Some(&[Text(b"2"), Text(b"glad"), Null]))),
        ("55000040034e00037400000001316e75", row(T, false, None, Some(&[Text(b"1"), Null, Unchanged]))),
        ("55000040034b00037400000001326e6e4e00037400000001337400000004676c61646e",
            row(T, false, Some(&[Text(b"2"), Null, Null]), Some(&[Text(b"3"), Text(b"glad"), Null]))),
        ("44000040034b00037400000001336e6e", row(T, false, Some(&[Text(b"3"), Null, Null]), None)),
        ("550000400c4f00017400000001374e0001740000000138", row(F, false, Some(&[Text(b"7")]), Some(&[Text(b"8")]))),
        ("440000400c4f0001740000000138", row(F, false, Some(&[Text(b"8")]), None)),
        ("4d0100000000008a4b887072650000000003666978", Message::Aside),
        ("540000000200000040030000400c", Message::Truncate(vec![T, F])),
        ("430000000000008a5a3000000000008a5bf00003066c8421f1da", Message::Commit { start: START, end: END, time: TIME }),
        // Version 2.
        ("53000002f901", Message::StreamStart { xid: XID, first: true }),
        ("41000002f9000002fa", abort()),
        ("63000002f90000000000008a5a3000000000008a5bf00003066c8421f1da", Message::StreamCommit { xid: XID, end: END, time: TIME }),
        // Version 3.
        ("6200000000008a5c3000000000008a5d280003066c84223f79000002fc6f6e6500", two_phase(764, b"one")),
        ("500000000000008a5c3000000000008a5d280003066c84223f79000002fc6f6e6500", two_phase(764, b"one")),
        ("700000000000008a5c3000000000008a5d280003066c84223f79000002fc6f6e6500", two_phase(764, b"one")),
        ("4b0000000000008a5e6000000000008a5e980003066c842240f3000002fc6f6e6500", two_phase(764, b"one")),
        ("720000000000008a5e6000000000008a5ed00003066c842240960003066c8422415c000002fd74776f00", two_phase(765, b"two")),
        // Version 4.
        ("41000002f9000002fa00000000008a4c100003066c8421f1da", abort()),
    ];
    #[rustfmt::skip]
    let streamed = [
        ("4f00000000000000006561737400", Message::Aside),
        ("59000002f9000040017075626c6963006d6f6f6400", Message::Aside),
        ("52000002f90000400c7075626c6963006600660001016e0000000017ffffffff", table(F, "f", true, &[("n", true, 23, -1)])),
        ("49000002fa0000400c4e0001620000000400000009", row(F, true, None, Some(&[Binary(&[0, 0, 0, 9])]))),
        ("55000002f9000040034e00036200000004000000016e75", row(T, false, None, Some(&[Binary(&[0, 0, 0, 1]), Null, Unchanged]))),
        ("44000002f90000400c4f0001620000000400000008", row(F, false, Some(&[Binary(&[0, 0, 0, 8])]), None)),
        ("4d000002f90100000000008a4b887072650000000003666978", Message::Aside),
        ("54000002fb0000000200000040030000400c", Message::Truncate(vec![T, F])),
        ("45", Message::StreamStop),
    ];
    let bytes = |hex: &str| {
        (0..hex.len()).step_by(2).map(|at| u8::from_str_radix(&hex[at..at + 2], 16).unwrap()).collect()
    };
    let plain = plain.into_iter().map(|(hex, message)| (bytes(hex), false, message));
    plain.chain(streamed.into_iter().map(|(hex, message)| (bytes(hex), true, message))).collect()
}

#[test]
fn every_kind_of_message_parses() {
    for (bytes, streamed, expected) in samples() {
        assert_eq!(parse(&bytes, streamed, &mut Vec::new()).unwrap(), expected);
    }
}

#[test]
fn a_message_cut_short_or_with_a_byte_more_is_refused() {
    for (bytes, streamed, message) in samples() {
        // The longer Stream Abort starts with the shorter.
        let lengths = (0..bytes.len()).filter(|&length| (bytes[0], length) != (b'A', 9));
        for damaged in lengths.map(|length| bytes[..length].to_vec()).chain([[&bytes[..], &[0]].concat()]) {
            let error =
                parse(&damaged, streamed, &mut Vec::new()).expect_err(&format!("{message:?} as {damaged:?}"));
            assert!(error.to_string().contains("malformed"), "{error}");
        }
    }
}

fn damage(rng: &mut Rng, bytes: &mut Vec<u8>, other: &[u8]) {
    let at = rng.usize(..=bytes.len());
    let end = (at + rng.usize(1..5)).min(bytes.len());
    let some = rng.usize(..other.len());
    match rng.u8(..6) {
        0 => bytes[at..end].fill(rng.choice([0, 0x7f, 0x80, 0xff]).unwrap()),
        1 => rng.fill(&mut bytes[at..end]),
        2 => drop(bytes.drain(at..end)),
        3 => bytes.insert(at, *rng.choice(b"KONnutb\0").unwrap()),
        4 => drop(bytes.splice(at.., other[some..].iter().copied())),
        _ => bytes.iter_mut().take(1).for_each(|tag| *tag = other[0]),
    }
}

#[test]
fn no_damage_causes_a_panic_or_an_allocation_beyond_its_size() {
    let samples = samples();
    let mut rng = Rng::with_seed(1);
    let mut accepted = 0;
    for _ in 0..200_000 {
        let mut bytes = rng.choice(&samples).unwrap().0.clone();
        for _ in 0..rng.u8(1..4) {
            let other = &rng.choice(&samples).unwrap().0;
            damage(&mut rng, &mut bytes, other);
        }
        let mut cells = Vec::new();
        let streamed = rng.bool();
        let parsed = parse(&bytes, streamed, &mut cells);
        accepted += usize::from(parsed.is_ok());
        let items = match parsed {
            Ok(Message::Relation(relation)) => relation.columns.capacity(),
            Ok(Message::Truncate(relations)) => relations.capacity(),
            Ok(Message::Change(change)) if !streamed => {
                assert_eq!(changed_relation(&bytes), Some(change.relation));
                0
            }
            _ => 0,
        };
        assert!(items.max(cells.capacity()) <= 2 * bytes.len(), "{bytes:?}");
    }
    assert!(accepted > 5000, "only {accepted} got through, so little was tested past the first fields");
}

/// The first sample with each of the tags.
fn messages(tags: &str) -> Vec<Vec<u8>> {
    let sample = |tag| samples().into_iter().map(|(bytes, ..)| bytes).find(|bytes| bytes[0] == tag).unwrap();
    tags.bytes().map(sample).collect()
}

#[test]
fn a_walk_refuses_a_message_that_is_out_of_order() {
    for tags in ["I", "R", "T", "C", "BB", "BICC", "BICU", "BS"] {
        let mut walk = Walk::default();
        let mut messages = messages(tags);
        let last = messages.pop().unwrap();
        assert!(messages.iter().all(|message| walk.step(message).is_ok()), "{tags}");
        assert!(walk.step(&last).unwrap_err().to_string().contains("out of order"), "{tags}");
    }
}

#[test]
fn an_assembler_gives_only_the_transaction_that_has_just_committed() {
    let mut assembler = Assembler::new(0, &std::env::temp_dir());
    let mut accept_all = |tags| {
        assembler.void();
        messages(tags).iter().map(|message| assembler.accept(message).unwrap()).last()
    };
    accept_all("BD");
    let commit = Commit { xid: XID, start: START, end: END, time: TIME };
    assert_eq!(accept_all("BUCBOYRITC"), Some(Event::Commit(commit)));

    let mut given = Vec::new();
    let keep = |_: Message<'_>, bytes: &[u8]| {
        given.push(bytes.to_vec());
        Ok(())
    };
    assembler.take().drain(&crate::model::Stop::default(), keep).unwrap();
    assert_eq!(given, messages("RIT"));
}
