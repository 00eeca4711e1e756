//! Holds the two decoders and the two printers to each other, on PostgreSQL's own samples and on damaged
//! ones.

use arrow_array::Array as _;

use super::PgType::*;
use super::*;
use crate::model::{Cursor, Result};

const DECIMAL: PgType = Decimal { precision: 12, scale: 2 };
const INTERVAL: PgType = Interval { has_infinity: true };

fn column(name: &str, pg_type: PgType) -> Column {
    Column { name: name.into(), type_name: "sample".into(), pg_type }
}

fn money() -> PgType {
    Money(MoneyFormat::learn(2, "$12,345,678.00", "-$12,345,678.00").unwrap())
}

fn array(element: PgType, depth: u8) -> PgType {
    Array { element: Box::new(element), depth, delimiter: ',' }
}

fn pair(of: PgType) -> PgType {
    Composite { fields: vec![column("one", of.clone()), column("list", array(of, 1))], dropped: 0 }
}

/// What the output and send functions of PostgreSQL 18 gave for the same values.
#[rustfmt::skip]
fn samples() -> impl Iterator<Item = (PgType, &'static str, Vec<u8>)> {
    let samples = [
        (Bool, "t", "01"),
        (Int8, "-5000000000", "fffffffed5fa0e00"),
        (Oid, "4000000000", "ee6b2800"),
        (Float4, "3.3554448e+07", "4c000004"),
        (Float8, "9.999999999999999e+22", "44b52d02c7e14af6"),
        (DECIMAL, "-12345.60", "0003000140000002000109291770"),
        (DECIMAL, "NaN", "00000000c0000000"),
        (Decimal { precision: 38, scale: 9 }, "12345678901234567890.000000001", "000800040000000904d2162e23340d801ed20000000003e8"),
        (Numeric, "0.00001230", "0001fffe0000000804ce"),
        (money(), "-$1,234.56", "fffffffffffe1dc0"),
        (Text, "é日", "c3a9e697a5"),
        (Char, "\\377", "ff"),
        (Bytea, "\\x00ff", "00ff"),
        (Jsonb, "[1]", "015b315d"),
        (Uuid, "a0eebc99-9c0b-4ef8-bb6d-6bb9bd380a11", "a0eebc999c0b4ef8bb6d6bb9bd380a11"),
        (Date, "0044-03-15 BC", "fff49d7b"),
        (Time, "24:00:00", "000000141dd76000"),
        (Timetz, "01:02:03.5-03:30:15", "00000000ddf019e000003147"),
        (Timestamp, "294276-12-31 23:59:59.999999", "7fffff5bb3b29fff"),
        (Timestamptz, "2024-02-29 01:02:03.04+00", "0002b57993757500"),
        (INTERVAL, "-1 years -2 mons +3 days -04:05:06.7", "fffffffc9369912000000003fffffff2"),
        (INTERVAL, "infinity", "7fffffffffffffff7fffffff7fffffff"),
        (Inet, "::1.2.3.4/120", "0378001000000000000000000000000001020304"),
        (Cidr, "10.0.0.0/8", "020801040a000000"),
        (Macaddr, "08:00:2b:01:02:03", "08002b010203"),
        (Bit, "101100111", "00000009b380"),
        (PgLsn, "16/B374D848", "00000016b374d848"),
        (Tid, "(7,9)", "000000070009"),
        (Point, "(1.5,-0)", "3ff80000000000008000000000000000"),
        (Tsvector, "'a':1A,2 'b'", "0000000261000002c001000262000000"),
        (Hstore, "\"a\"=>NULL, \"b\"=>\"c\"", "000000020000000161ffffffff00000001620000000163"),
        (array(Int2, 2), "{{1,NULL},{3,4}}", "00000002000000010000001500000002000000010000000200000001000000020001ffffffff000000020003000000020004"),
        (array(Text, 1), "{\"a\\\"b\",NULL,\"NULL\"}", "000000010000000100000019000000030000000100000003612262ffffffff000000044e554c4c"),
        (array(Text, 1), "[0:0]={a}", "00000001000000000000001900000001000000000000000161"),
        (array(DECIMAL, 1), "{1.00,NULL,NaN}", "0000000100000001000006a400000003000000010000000a00010000000000020001ffffffff0000000800000000c0000000"),
        (Range { bound: Box::new(Date) }, "[2024-01-01,infinity)", "02000000040000223e000000047fffffff"),
        (Multirange { bound: Box::new(Int4) }, "{(,1),[3,4)}", "0000000200000009080000000400000001000000110200000004000000030000000400000004"),
        (pair(Text), "(\"a b\",\"{c,NULL}\")", "000000020000001900000003612062000003f10000001d00000001000000010000001900000002000000010000000163ffffffff"),
        (pair(DECIMAL), "(1.00,{NaN})", "00000002000006a40000000a00010000000000020001000004cf000000200000000100000000000006a400000001000000010000000800000000c0000000"),
    ];
    samples.into_iter().map(|(pg_type, text, digits)| {
        let mut binary = Vec::new();
        hex::parse_bytea(format!("\\x{digits}").as_bytes(), &mut binary).unwrap();
        (pg_type, text, binary)
    })
}

type Push = fn(&mut RowsBuilder, usize, &[u8]) -> Result<()>;

/// Decodes a value between two NULLs, which show whether a rescue took back too much or too little.
fn decode(pg_type: &PgType, push: Push, bytes: &[u8]) -> Result<Rows> {
    let mut builder = RowsBuilder::new(&[column("c", pg_type.clone())]);
    for cell in [None, Some(bytes), None] {
        match cell {
            Some(bytes) => push(&mut builder, 0, bytes)?,
            None => builder.push_null(0),
        }
        builder.end_row();
    }
    // Eight bytes of numeric can stand for 131,072 digits before the point and 16,383 after it.
    let has_numeric = format!("{pg_type:?}").contains("Decimal") || *pg_type == Numeric;
    assert!(builder.bytes() < 256 + bytes.len() * if has_numeric { 20_000 } else { 16 });
    let rows = builder.finish()?;
    rows.columns[0].to_data().validate_full().unwrap();
    assert_eq!(rows.columns[0].data_type(), &pg_type.data_type());
    assert!(rows.len == 3 && rows.columns[0].is_null(0) && rows.columns[0].is_null(2));
    Ok(rows)
}

/// The text of the value that [`decode`] stored.
fn printed(pg_type: &PgType, rows: &Rows) -> String {
    let cells = Cells::new(pg_type, &rows.columns[0]).unwrap();
    let mut json = Vec::new();
    let mut text = Vec::new();
    cells.print_json(1, &mut json).unwrap();
    serde_json::from_slice::<serde::de::IgnoredAny>(&json).unwrap();
    if rows.rescued.is_valid(1) {
        return serde_json::from_str::<serde_json::Value>(rows.rescued.value(1)).unwrap()["c"]
            .as_str()
            .unwrap()
            .into();
    }
    cells.print(1, &mut text).unwrap();
    String::from_utf8(text).unwrap()
}

fn damage(bytes: &[u8], random: &mut fastrand::Rng) -> Vec<u8> {
    const TELLING: &[u8] = b"\x00\x01\x7f\x80\xff{}()[],\"\\-.:09 ";
    let mut bytes = bytes.to_vec();
    for _ in 0..random.usize(1..4) {
        let byte = if random.bool() { random.u8(..) } else { TELLING[random.usize(..TELLING.len())] };
        let at = random.usize(..=bytes.len());
        match random.u8(..8) {
            0 => bytes.truncate(at),
            1 => bytes.insert(at, byte),
            2 => drop(bytes.splice(at..at, vec![byte; random.usize(..40)])),
            _ if at == bytes.len() => {}
            3 => drop(bytes.remove(at)),
            _ => bytes[at] = byte,
        }
    }
    bytes
}

#[test]
fn both_forms_give_the_same_data_and_print_as_postgres_does() {
    for (pg_type, text, binary) in samples() {
        let from_binary = decode(&pg_type, RowsBuilder::push_binary, &binary).unwrap();
        let from_text = decode(&pg_type, RowsBuilder::push_text, text.as_bytes()).unwrap();
        assert_eq!(
            (&from_binary.columns, &from_binary.rescued),
            (&from_text.columns, &from_text.rescued),
            "{text}"
        );
        assert_eq!(printed(&pg_type, &from_binary), text);
    }
}

#[test]
fn a_damaged_value_is_refused_by_name_or_gives_sound_arrow_data() {
    let mut random = fastrand::Rng::with_seed(1);
    let mut taken = 0;
    let mut refused = 0;
    for (pg_type, text, binary) in samples() {
        for (push, sample) in
            [(RowsBuilder::push_binary as Push, &binary[..]), (RowsBuilder::push_text, text.as_bytes())]
        {
            for _ in 0..500 {
                match decode(&pg_type, push, &damage(sample, &mut random)) {
                    Ok(rows) => {
                        printed(&pg_type, &rows);
                        taken += 1;
                    }
                    Err(error) => {
                        assert!(error.message().starts_with("cannot read column \"c\""), "{error}");
                        refused += 1;
                    }
                }
            }
        }
    }
    assert!(taken > 5000 && refused > 5000, "{taken} taken, {refused} refused");
}

#[test]
fn any_bits_of_a_fixed_size_come_back_from_their_text() {
    let mut random = fastrand::Rng::with_seed(2);
    for (pg_type, size) in
        [(Float4, 4), (Float8, 8), (money(), 8), (Date, 4), (Timestamptz, 8), (INTERVAL, 16)]
    {
        for _ in 0..2000 {
            let bits = (random.i128(..) >> random.u32(..128 / (16 / size as u32))).to_be_bytes();
            let from_binary = decode(&pg_type, RowsBuilder::push_binary, &bits[..size]).unwrap();
            let text = printed(&pg_type, &from_binary);
            let from_text = decode(&pg_type, RowsBuilder::push_text, text.as_bytes()).unwrap();
            assert_eq!(
                (from_binary.columns, from_binary.rescued),
                (from_text.columns, from_text.rescued),
                "{text}"
            );
        }
    }
}

#[test]
fn a_damaged_copy_row_never_leaves_uneven_columns() {
    let columns: Vec<_> = samples().map(|(pg_type, text, _)| column(text, pg_type)).collect();
    let mut row = (columns.len() as u16).to_be_bytes().to_vec();
    for (_, _, binary) in samples() {
        row.extend((binary.len() as u32).to_be_bytes().into_iter().chain(binary));
    }
    let mut random = fastrand::Rng::with_seed(3);
    for _ in 0..500 {
        let mut builder = RowsBuilder::new(&columns);
        builder.push_copy_row(&mut Cursor::new(&row)).unwrap();
        let expected =
            1 + usize::from(builder.push_copy_row(&mut Cursor::new(&damage(&row, &mut random))).is_ok());
        match builder.finish() {
            Ok(rows) => {
                assert!(rows.len == expected && rows.columns.iter().all(|column| column.len() == expected))
            }
            Err(error) => assert!(error.message().contains("UTF-8"), "{error}"),
        }
    }
}

#[test]
fn rescued_text_does_not_depend_on_the_order_of_pushes() {
    let mut builder = RowsBuilder::new(&[column("b", DECIMAL), column("a\"", Date)]);
    for order in [[0, 1], [1, 0]] {
        for column in order {
            builder.push_text(column, ["NaN", "infinity"][column].as_bytes()).unwrap();
        }
        builder.end_row();
    }
    let rows = builder.finish().unwrap();
    assert_eq!(rows.rescued.iter().collect::<Vec<_>>(), [Some(r#"{"b":"NaN","a\"":"infinity"}"#); 2]);
    assert_eq!((rows.rescued_values, builder.len(), builder.bytes()), (4, 0, 0));
}

#[test]
fn a_decimal_is_rescued_rather_than_rounded_or_wrapped() {
    // As a foreign table can give them, whatever it declares.
    for (text, binary) in
        [("0.001", [0, 1, 255, 255, 0, 0, 0, 3, 0, 10]), ("10000000000", [0, 1, 0, 2, 0, 0, 0, 0, 0, 100])]
    {
        for rows in [
            decode(&DECIMAL, RowsBuilder::push_text, text.as_bytes()),
            decode(&DECIMAL, RowsBuilder::push_binary, &binary),
        ] {
            let rows = rows.unwrap();
            assert!(rows.columns[0].is_null(1));
            assert_eq!(printed(&DECIMAL, &rows), text);
        }
    }
}

#[test]
fn the_size_estimate_follows_what_arrow_holds() {
    for (pg_type, text, binary) in samples() {
        let mut builder = RowsBuilder::new(&[column("c", pg_type)]);
        for _ in 0..1000 {
            builder.push_binary(0, &binary).unwrap();
            builder.end_row();
        }
        let estimate = builder.bytes();
        let rows = builder.finish().unwrap();
        let held = [rows.columns[0].to_data(), rows.rescued.to_data()]
            .map(|data| data.get_slice_memory_size().unwrap());
        assert!(estimate.abs_diff(held[0] + held[1]) < estimate / 4, "{text}: {estimate} for {held:?}");
    }
}

#[test]
fn text_past_two_gibibytes_in_one_batch_is_an_error() {
    let mut offsets = buffers::Offsets::default();
    offsets.push((1 << 31) - 1).unwrap();
    assert!(offsets.push(1 << 31).unwrap_err().message().contains("2 GiB"));
}

#[test]
fn money_follows_the_locale_of_the_server() {
    // What PostgreSQL 18 printed under de_DE, ja_JP, ar_KW, de_CH and en_HK.
    let locales = [
        (
            2,
            ["12.345.678,00 €", "-12.345.678,00 €"],
            ["0,05 €", "-1.234,56 €", "-92.233.720.368.547.758,08 €"],
        ),
        (0, ["￥12,345,678", "￥-12,345,678"], ["￥5", "￥-123,456", "￥-9,223,372,036,854,775,808"]),
        (
            3,
            ["د.ك. 12,345,678.000", "د.ك. 12,345,678.000-"],
            ["د.ك. 0.005", "د.ك. 123.456-", "د.ك. 9,223,372,036,854,775.808-"],
        ),
        (
            2,
            ["CHF 12’345’678.00", "CHF- 12’345’678.00"],
            ["CHF 0.05", "CHF- 1’234.56", "CHF- 92’233’720’368’547’758.08"],
        ),
        (
            2,
            ["HK$12,345,678.00", "(HK$12,345,678.00)"],
            ["HK$0.05", "(HK$1,234.56)", "(HK$92,233,720,368,547,758.08)"],
        ),
    ];
    for (scale, [positive, negative], texts) in locales {
        let pg_type = Money(MoneyFormat::learn(scale, positive, negative).unwrap());
        assert_eq!(pg_type.data_type(), arrow_schema::DataType::Decimal128(19, scale.cast_signed()));
        for (coins, text) in [5, -123_456, i64::MIN].into_iter().zip(texts) {
            let rows = decode(&pg_type, RowsBuilder::push_binary, &coins.to_be_bytes()).unwrap();
            assert_eq!(printed(&pg_type, &rows), text);
            assert_eq!(
                decode(&pg_type, RowsBuilder::push_text, text.as_bytes()).unwrap().columns,
                rows.columns
            );
        }
    }
}

#[test]
fn only_added_labels_leave_stored_rows_right() {
    let labels = |labels: &[&str]| pair(Enum { labels: labels.iter().map(|&label| label.into()).collect() });
    let older = labels(&["a", "b"]);
    assert!(older.holds_values_of(&older) && labels(&["a", "b", "c"]).holds_values_of(&older));
    // Renamed; swapped; renamed and added again.
    for changed in [&["a", "c"][..], &["b", "a"], &["a", "c", "b"]] {
        assert!(!labels(changed).holds_values_of(&older), "{changed:?}");
    }
    let Composite { fields, .. } = older.clone() else { unreachable!() };
    assert!(!Composite { fields, dropped: 1 }.holds_values_of(&older));
    assert!(!array(Int4, 2).holds_values_of(&array(Int4, 1)));
}
