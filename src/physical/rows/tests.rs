//! Reads tuples that PostgreSQL wrote, and damaged ones.

use super::*;
use crate::model::Result;
use crate::physical::Version;
use crate::types::PgType::{self, *};
use crate::types::disk::{Encoding, Printed};
use crate::types::{Cells, Column, RowsBuilder, rescued};

fn varlena(form: Form) -> Slot {
    Slot { shape: Shape::new(-1, b'i').unwrap(), form, missing: None }
}

fn base(pg_type: PgType) -> Slot {
    let shape = if pg_type == Int8 { Shape::new(8, b'd') } else { Shape::new(-1, b'i') };
    Slot { shape: shape.unwrap(), form: Form::Base(pg_type), missing: None }
}

fn printed(printed: Printed) -> Slot {
    varlena(Form::Printed(printed))
}

fn list(element: Slot) -> Slot {
    varlena(Form::Array { element: element.into(), delimiter: ',' })
}

/// Tuples of one column from their `t_infomask2` on, with the text that PostgreSQL 18 printed for each.
#[rustfmt::skip]
fn samples() -> impl Iterator<Item = (RowDecoder, String, Vec<u8>)> {
    let samples = [
        (base(Int8), "-5000000000".into(), "010000091800000efad5feffffff"),
        (base(Decimal { precision: 12, scale: 2 }), "-12345.60".into(), "0100020918001301a1010029097017"),
        (base(Numeric), "0.0000000000000000000000000000000000000000000000000000000000000000000001".into(), "0100020918000f4600eeff6400"),
        (base(Jsonb), "{\"a\": [1.5, null, {\"b\": \"\\n\"}], \"cc\": true}".into(), "010002091800870200002001000080020000002b0000500000003061636300030000400a0000900000004010000050280000008080010088130000010000200100008001000000620a"),
        (base(Inet), "::1/120".into(), "01000209180027037800000000000000000000000000000001"),
        (base(Bit), "101100111".into(), "0100020918000f09000000b380"),
        (base(Tsvector), "'a':1A,2 'bc'".into(), "0100020918002f0200000003000000048000006100020001c002006263"),
        (base(Hstore), "\"a\"=>\"b\", \"c\"=>NULL".into(), "010002091800310200008001000080020000000300000003000040616263"),
        (base(Ltree), "Top.Science".into(), "0100020918003b020000000300546f700000000700536369656e636500000000000000"),
        (varlena(Form::Jsonpath(Version::new(18).unwrap())), "$.\"a\"[1 to 2]?(-@ > 1 && @ like_regex \"b\")".into(), "010002091800f0020000010000801b00000008000000190000000e00000001000000610017003200000001000000120000002200000002000000000000002000000000800100020000000000000020000000008002001d000000000000000c000000040000000000000010000000440000000b00000000000000100000002400000014000000000000000c0000001a00000000000000020000000000000020000000008001002a0000000000000000000000160000000100000062001a0000000000"),
        (printed(Printed::Tsquery), "!'a' & ( 'b':* <-> 'c' | 'd' )".into(), "010002091800c00100000800000002020000060000000000000002030000020000000000000001000000334add67016000000204010002000000000000000100000090dfb9f9014000000100010006efbe8e0120000002010000010000000000000001000000bcbeb717010000006100620063006400"),
        (printed(Printed::Xml), "<?xml version=\"1.1\" standalone=\"no\"?><a/>".into(), "010002091800553c3f786d6c2076657273696f6e3d22312e3122207374616e64616c6f6e653d226e6f223f3e3c612f3e"),
        (printed(Printed::Path), "[(0,1),(2,3)]".into(), "0100020918005b0200000000000000000000000000000000000000000000000000f03f00000000000000400000000000000840"),
        (printed(Printed::Cube), "(1),(2)".into(), "0100020918006000000001000000000000000000f03f0000000000000040"),
        (printed(Printed::Snapshot), "10:20:10,14".into(), "0100020918004b020000000a0000000000000014000000000000000a000000000000000e00000000000000"),
        (printed(Printed::Int2Vector), "1 2".into(), "01000209180070000000010000000000000015000000020000000000000001000200"),
        (list(base(Text)), "[0:1][1:2]={{a,NULL},{bc,d}}".into(), "0100020918007b020000002800000019000000020000000200000000000000010000000d00000000000000140000006100000018000000626300001400000064000000"),
        (varlena(Form::Range(base(Numeric).into())), "[1.5,2)".into(), "01000209180025420f00000f8080010088130b0080020002"),
        (varlena(Form::Multirange(base(Int8).into())), "{(,1),[3,4)}".into(), "0100020918005bb811000002000000080000000802000000000000010000000000000003000000000000000400000000000000"),
        (varlena(Form::Composite(vec![base(Int8), list(base(Text))])), "(,{a})".into(), "01000209180065ffffffffc9410000ffffffff00000200030018023b01000000000000001900000001000000010000001400000061000000"),
        (base(Text), "abc".repeat(700), "0100020818009600000034080000f86162630f03ff0f03ff0f03ff0f03ff0f03ff070f03ff0f03ff0f03a8"),
        (base(Text), "abc".repeat(700), "01000208180076000000340800403f6162630300ffffffffffffffff21506263616263"),
    ];
    samples.into_iter().map(|(slot, text, hex)| {
        let bytes = (0..hex.len()).step_by(2).map(|at| u8::from_str_radix(&hex[at..at + 2], 16).unwrap());
        (decoder(slot), text, [0; 18].into_iter().chain(bytes).collect())
    })
}

fn decoder(slot: Slot) -> RowDecoder {
    let column = Column { name: "v".into(), type_name: "sample".into(), pg_type: slot.form.sent_type() };
    RowDecoder::new(
        Default::default(),
        vec![column],
        vec![HeapColumn { slot, place: Some(0), expression: None }],
        Vec::new(),
        false,
        Encoding::UTF8,
    )
}

fn read(decoder: &RowDecoder, tuple: &[u8]) -> Result<Vec<u8>> {
    let mut builder = RowsBuilder::new(decoder.columns());
    let mut text = Vec::new();
    decoder.push(tuple, false, &NoToast, &mut Scratch::default(), &mut builder)?;
    builder.end_row();
    let rows = builder.finish()?;
    let cells = Cells::new(&decoder.columns()[0].pg_type, &rows.columns[0])?;
    rescued::print(&cells, &rows.rescued, "v", 0, &mut text)?;
    Ok(text)
}

#[test]
fn a_tuple_gives_its_value_and_a_part_of_it_gives_an_error() {
    for (decoder, text, tuple) in samples() {
        assert_eq!(String::from_utf8(read(&decoder, &tuple).unwrap()).unwrap(), text);
        assert!((0..tuple.len()).all(|length| read(&decoder, &tuple[..length]).is_err()), "{text}");
    }
}

#[test]
fn values_are_the_same_however_they_are_compressed() {
    let texts: Vec<_> = samples().filter(|(_, text, _)| text.starts_with("abc")).collect();
    let [(decoder, _, pglz), (_, _, lz4)] = &texts[..] else { panic!() };
    let same = |old, new| decoder.same_key(old, new, &NoToast, &mut Scratch::default()).unwrap();
    let mut other = lz4.clone();
    *other.last_mut().unwrap() = b'x';
    assert!(same(pglz, lz4) && !same(pglz, &other));
}

#[test]
fn a_damaged_tuple_gives_a_value_or_an_error() {
    let rounds = std::env::var("PG_ARROW_TEST_STEPS").map_or(1500, |steps| steps.parse().unwrap());
    let mut random = fastrand::Rng::with_seed(7);
    for (decoder, text, tuple) in samples() {
        let mut refused = 0;
        for _ in 0..rounds {
            let mut damaged = tuple.clone();
            for _ in 0..random.usize(1..4) {
                let at = random.usize(18..tuple.len());
                damaged[at] =
                    [0, 1, 0x7F, 0xFF, random.u8(..), damaged[at] ^ 1 << random.u8(..8)][random.usize(..6)];
            }
            refused += usize::from(read(&decoder, &damaged).is_err());
            let same = decoder.same_key(&damaged, &damaged, &NoToast, &mut Scratch::default());
            assert!(same.unwrap_or(true));
        }
        assert!(refused > 0, "{text}");
    }
}
