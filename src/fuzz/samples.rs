//! A column of each type that has a decoder, with a value for the seeds.

use std::sync::{Arc, LazyLock};

use crate::model::Result;
use crate::physical::internals::{Form, HeapColumn, NoToast, Shape, Slot};
use crate::physical::{RowDecoder, Scratch, Version};
use crate::types::disk::{Encoding, Printed};
use crate::types::{Cells, Column, MoneyFormat, PgType, Rows, RowsBuilder};

/// One column, and how to read it from a tuple.
pub struct Sample {
    /// An expression of its type.
    pub sql: &'static str,
    decoder: RowDecoder,
}

pub static SAMPLES: LazyLock<Vec<Sample>> =
    LazyLock::new(|| slots().into_iter().map(|(sql, slot)| Sample::new(sql, slot)).collect());

impl Sample {
    fn new(sql: &'static str, slot: Slot) -> Self {
        let pg_type = name_fields(slot.form.sent_type());
        let column = Column { name: "v".into(), type_name: "sample".into(), pg_type };
        let sources = vec![HeapColumn { slot, place: Some(0), expression: None }];
        let decoder =
            RowDecoder::new(Default::default(), vec![column], sources, Vec::new(), false, Encoding::UTF8);
        Self { sql, decoder }
    }

    /// Every byte of an input chooses some sample.
    pub fn chosen_by(byte: u8) -> &'static Self {
        &SAMPLES[usize::from(byte) % SAMPLES.len()]
    }

    pub fn column(&self) -> &Column {
        &self.decoder.columns()[0]
    }

    /// Pushes the value of a heap tuple that has this one column.
    pub fn push_tuple(&self, tuple: &[u8], rows: &mut RowsBuilder) -> Result<()> {
        self.decoder.push(tuple, false, &NoToast, &mut Scratch::default(), rows)
    }
}

/// Decodes one row of one column with `push`, and checks the result.
pub fn decode(column: &Column, push: impl FnOnce(&mut RowsBuilder) -> Result<()>) -> Result<()> {
    let columns = std::slice::from_ref(column);
    let mut rows = RowsBuilder::new(columns);
    push(&mut rows)?;
    rows.end_row();
    check_rows(columns, &rows.finish()?)
}

/// What a decoder has accepted must be valid Arrow data of the column's type. Printing it must not panic.
pub fn check_rows(columns: &[Column], rows: &Rows) -> Result<()> {
    for (column, array) in columns.iter().zip(&rows.columns) {
        array.to_data().validate_full().expect("the array is valid");
        assert_eq!((array.data_type(), array.len()), (&column.pg_type.data_type(), rows.len));
        let cells = Cells::new(&column.pg_type, array)?;
        for row in (0..rows.len).filter(|&row| !cells.is_null(row)) {
            cells.print(row, &mut Vec::new())?;
            cells.print_json(row, &mut Vec::new())?;
        }
    }
    Ok(())
}

/// The fields of a stored composite have no names.
fn name_fields(mut pg_type: PgType) -> PgType {
    if let PgType::Composite { fields, .. } = &mut pg_type {
        fields.iter_mut().zip('a'..).for_each(|(field, name)| field.name = name.into());
    }
    pg_type
}

/// `length` and `align` are `typlen` and `typalign`.
fn slot(form: Form, length: i16, align: u8) -> Slot {
    Slot { shape: Shape::new(length, align).expect("the shape exists"), form, missing: None }
}

#[rustfmt::skip]
fn slots() -> Vec<(&'static str, Slot)> {
    use PgType::*;
    let base = |pg_type, length, align| slot(Form::Base(pg_type), length, align);
    let varlena = |pg_type| base(pg_type, -1, b'i');
    let printed = |printed, length, align| slot(Form::Printed(printed), length, align);
    let array = |element: Slot| slot(Form::Array { element: element.into(), delimiter: ',' }, -1, b'i');
    let decimal = || varlena(Decimal { precision: 12, scale: 2 });
    let dollars = MoneyFormat::learn(2, "$12,345,678.00", "-$12,345,678.00").expect("the format is known");
    let version = Version::new(18).expect("the version is supported");
    vec![
        ("-7::int4", base(Int4, 4, b'i')),
        ("true", base(Bool, 1, b'c')),
        ("7::int2", base(Int2, 2, b's')),
        ("-5000000000", base(Int8, 8, b'd')),
        ("7::oid", base(Oid, 4, b'i')),
        ("1.5e7::float4", base(Float4, 4, b'i')),
        ("1e-300::float8", base(Float8, 8, b'd')),
        ("-12345.60", decimal()),
        ("1e-70", varlena(Numeric)),
        ("12345678901234567890.000000001", varlena(AutoDecimal { scale: 9 })),
        ("'-1234.56'::money", base(Money(dollars), 8, b'd')),
        ("'é日'::text", varlena(Text)),
        ("repeat('abc', 700)", varlena(Text)),
        ("'x'::\"char\"", base(Char, 1, b'c')),
        ("'x'::name", slot(Form::Name, 64, b'c')),
        ("'\\x00ff'::bytea", varlena(Bytea)),
        ("'[1, {}]'::json", varlena(Json)),
        (r#"'{"a": [1.5, null, {"b": "\n"}], "cc": true}'::jsonb"#, varlena(Jsonb)),
        (r#"'$.a[1 to last].**{1 to 2}?(-@ > $x && @ like_regex "b" flag "i").size()'::jsonpath"#, slot(Form::Jsonpath(version), -1, b'i')),
        ("gen_random_uuid()", base(Uuid, 16, b'c')),
        ("'0044-03-15 BC'::date", base(Date, 4, b'i')),
        ("'24:00'::time", base(Time, 8, b'd')),
        ("'01:02:03.5-03:30:15'::timetz", base(Timetz, 12, b'd')),
        ("'294276-12-31 23:59:59.999999'::timestamp", base(Timestamp, 8, b'd')),
        ("'2024-02-29 01:02:03.04+00'::timestamptz", base(Timestamptz, 8, b'd')),
        ("'-1 years -2 mons +3 days -04:05:06.7'::interval", base(Interval { has_infinity: true }, 16, b'd')),
        ("'::1.2.3.4/120'::inet", varlena(Inet)),
        ("'10.0.0.0/8'::cidr", varlena(Cidr)),
        ("'08:00:2b:01:02:03'::macaddr", base(Macaddr, 6, b'i')),
        ("'101100111'::varbit", varlena(Bit)),
        ("'16/B374D848'::pg_lsn", base(PgLsn, 8, b'd')),
        ("'7'::xid", base(Xid, 4, b'i')),
        ("'7'::xid8", base(Xid8, 8, b'd')),
        ("'(7,9)'::tid", base(Tid, 6, b's')),
        ("'(1.5,-0)'::point", base(Point, 16, b'd')),
        ("'a:1A,2 bc'::tsvector", varlena(Tsvector)),
        ("'a=>b, c=>NULL'::hstore", varlena(Hstore)),
        ("'Top.Science'::ltree", varlena(Ltree)),
        ("'{1,NULL,3}'::int2[]", array(base(Int2, 2, b's'))),
        (r#"'[0:1][1:2]={{"a\"",NULL},{bc,d}}'::text[]"#, array(varlena(Text))),
        ("'{1.00,NULL,NaN}'::numeric[]", array(decimal())),
        ("'[2024-01-01,infinity)'::daterange", slot(Form::Range(base(Date, 4, b'i').into()), -1, b'i')),
        ("'[1.5,2)'::numrange", slot(Form::Range(decimal().into()), -1, b'i')),
        ("'{(,1),[3,4)}'::int8multirange", slot(Form::Multirange(base(Int8, 8, b'd').into()), -1, b'd')),
        ("(1.5, '{c,NULL}')::pair", slot(Form::Composite(vec![decimal(), array(varlena(Text))]), -1, b'd')),
        ("'(1,2),(3,4)'::box", printed(Printed::Box, 32, b'd')),
        ("'[(0,1),(2,3)]'::path", printed(Printed::Path, -1, b'd')),
        ("'((0,1),(2,3),(4,0))'::polygon", printed(Printed::Polygon, -1, b'd')),
        ("'(1,2),(3,4)'::cube", printed(Printed::Cube, -1, b'd')),
        ("'1 2'::int2vector", printed(Printed::Int2Vector, -1, b'i')),
        ("'10:20:10,14'::pg_snapshot", printed(Printed::Snapshot, -1, b'd')),
        ("'!a & (b:* <-> c | d)'::tsquery", printed(Printed::Tsquery, -1, b'i')),
        (r#"'<?xml version="1.1" standalone="no"?><a/>'::xml"#, printed(Printed::Xml, -1, b'i')),
        ("makeaclitem(0, 10, 'SELECT', true)", slot(Form::Grant(Arc::default()), 16, b'd')),
    ]
}
