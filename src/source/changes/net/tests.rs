//! Random changes against a model of the table, with so little memory that everything spills.

use std::collections::BTreeMap;
use std::sync::Arc;

use arrow_array::builder::{ListBuilder, StringBuilder};
use arrow_array::cast::AsArray;
use arrow_array::types::{Int32Type, Int64Type};
use arrow_array::{Array, ArrayRef, Int32Array, RecordBatch, StringArray, new_null_array};
use arrow_schema::DataType;

use super::{NetSpool, RowKey, net_within};
use crate::lake::{change_batch, with_before};
use crate::model::{Lsn, Op, Result, Stamp, Stop, TableName};
use crate::source::changes::{ChangeSchema, ExtraColumn};
use crate::types::{Column, ColumnOptions, PgType, Projection};

const MEMORY: usize = 2000;

/// The body of each key.
type Model = BTreeMap<i32, String>;

struct Change {
    op: Op,
    id: i32,
    /// `None` in a row is a value that the server has left out.
    body: Option<String>,
    before: Option<String>,
}

fn schema(extra: ExtraColumn) -> Arc<ChangeSchema> {
    let column = |name: &str, pg_type| Column { name: name.into(), type_name: String::new(), pg_type };
    let columns = vec![column("id", PgType::Int4), column("body", PgType::Text)];
    let name = TableName { schema: "public".into(), table: "t".into() };
    let projection = Projection::whole(&ColumnOptions::default(), &name, &columns);
    Arc::new(ChangeSchema::new(&name, columns, projection, Some(extra)))
}

fn batch(table: &ChangeSchema, changes: &[Change], first: usize) -> RecordBatch {
    let ids: ArrayRef = Arc::new(changes.iter().map(|change| change.id).collect::<Int32Array>());
    let texts =
        |text: fn(&Change) -> Option<String>| Arc::new(changes.iter().map(text).collect::<StringArray>());
    let rescued = new_null_array(&DataType::Utf8, changes.len());
    let stamp =
        |row: usize| (changes[row].op, Stamp { lsn: Lsn((first + row) as u64), seq: 1, commit: None });
    let columns = vec![Arc::clone(&ids), texts(|change| change.body.clone())];
    let batch = change_batch(&table.decoded_without_extra(), columns, Arc::clone(&rescued), stamp).unwrap();
    if table.extra == Some(ExtraColumn::Before) {
        let present: Vec<_> = changes.iter().map(|change| change.op.replaces()).collect();
        return with_before(
            &batch,
            vec![ids, texts(|change| change.before.clone())],
            &rescued,
            present.into(),
        )
        .unwrap();
    }
    let DataType::List(element) = table.decoded.field(batch.num_columns()).data_type() else {
        unreachable!()
    };
    let mut unchanged = ListBuilder::new(StringBuilder::new()).with_field(Arc::clone(element));
    for change in changes {
        unchanged.append_value((change.op.is_row() && change.body.is_none()).then_some(Some("body")));
    }
    let columns = [batch.columns(), &[Arc::new(unchanged.finish())]].concat();
    RecordBatch::try_new(Arc::clone(&table.decoded), columns).unwrap()
}

fn net_of(table: &Arc<ChangeSchema>, changes: &[Change], key: &[&str]) -> Result<Vec<Change>> {
    let columns = key.iter().map(ToString::to_string).collect();
    let keys =
        std::iter::repeat_n(Arc::new(RowKey { leaf: 1, columns, is_unique: true, ..RowKey::default() }), 7)
            .collect::<Vec<_>>();
    let mut spool = NetSpool::new(MEMORY);
    for (at, chunk) in changes.chunks(7).enumerate() {
        spool.push(table, &batch(table, chunk, at * 7), &keys[..chunk.len()])?;
    }
    let mut result = Vec::new();
    let mut positions = Vec::<i64>::new();
    net_within(MEMORY, table, &spool.tables[&table.name], &Stop::default(), &mut |batch| {
        let text = |array: &ArrayRef, row| {
            array.is_valid(row).then(|| array.as_string::<i32>().value(row).to_owned())
        };
        let before = batch.column_by_name("_before").map(|before| before.as_struct());
        positions.extend(batch["_lsn"].as_primitive::<Int64Type>().values());
        for row in 0..batch.num_rows() {
            let op = Op::from_letter(&text(&batch["_op"], row).unwrap()).unwrap();
            let body = text(&batch["body"], row);
            if let Some(unchanged) = batch.column_by_name("_unchanged") {
                assert_eq!(unchanged.as_list::<i32>().value_length(row) == 1, op.is_row() && body.is_none());
            }
            let before =
                before.filter(|before| before.is_valid(row)).and_then(|before| text(before.column(1), row));
            result.push(Change { op, id: batch["id"].as_primitive::<Int32Type>().value(row), body, before });
        }
        Ok(())
    })?;
    assert!(positions.is_sorted());
    Ok(result)
}

/// Changes `rows` at random. Where values can be left out, only a row whose value is in the range changes its key.
fn random_changes(seed: u64, rows: &mut Model, leaves_out: bool) -> Vec<Change> {
    let mut random = fastrand::Rng::with_seed(seed);
    let mut changes = Vec::new();
    for step in 0..300 {
        let id = random.i32(0..40);
        let other = random.i32(0..40);
        let new = format!("new {step}");
        let mut push = |op, id, body, before| changes.push(Change { op, id, body, before });
        match (rows.get(&id).cloned(), random.u32(0..1000)) {
            (_, 0) => {
                push(Op::Truncate, 0, None, None);
                rows.clear();
            }
            (None, _) => push(Op::Insert, id, Some(rows.entry(id).or_insert(new).clone()), None),
            (Some(_), ..250) => push(Op::Delete, id, None, rows.remove(&id)),
            (Some(_), ..450) => push(Op::Update, id, Some(new.clone()), rows.insert(id, new)),
            (Some(old), ..800) if !rows.contains_key(&other) && (!leaves_out || old.starts_with("new")) => {
                push(Op::Delete, id, None, rows.remove(&id));
                push(Op::Insert, other, (!leaves_out).then(|| old.clone()), None);
                rows.insert(other, old);
            }
            (Some(old), _) => push(Op::Update, id, (!leaves_out).then(|| old.clone()), Some(old)),
        }
    }
    changes
}

#[test]
fn the_net_result_takes_the_start_to_the_end_with_one_change_for_each_key() {
    for (seed, extra) in (0..20).zip([ExtraColumn::Before, ExtraColumn::Unchanged].into_iter().cycle()) {
        let mut rows: Model = (0..20).map(|id| (id, format!("old {id}"))).collect();
        let mut end = rows.clone();
        let changes = random_changes(seed, &mut end, extra == ExtraColumn::Unchanged);
        let mut seen = Vec::new();
        for (at, change) in net_of(&schema(extra), &changes, &["id"]).unwrap().into_iter().enumerate() {
            if change.op == Op::Truncate {
                assert_eq!(at, 0);
                rows.clear();
                continue;
            }
            assert!(!seen.contains(&change.id), "seed {seed}");
            seen.push(change.id);
            let old = rows.remove(&change.id);
            assert_eq!(old.is_some(), change.op.replaces(), "seed {seed}");
            assert!(extra == ExtraColumn::Unchanged || change.before == old, "seed {seed}");
            rows.extend(change.op.is_row().then(|| (change.id, change.body.or(old).unwrap())));
        }
        assert_eq!(rows, end, "seed {seed}");
    }
}

fn parse(changes: &str) -> Vec<Change> {
    let change = |word: &str| {
        let op = Op::from_letter(&word[..1]).unwrap();
        let body = (!word.ends_with('?')).then(String::new);
        Change { op, id: word[1..2].parse().unwrap(), body, before: None }
    };
    changes.split(' ').map(change).collect()
}

#[test]
fn without_a_key_only_rows_that_came_and_went_are_dropped() {
    let net = net_of(&schema(ExtraColumn::Unchanged), &parse("I1 I1 D2 D1 I3 U3 U4 D4 I2"), &[]).unwrap();
    let words: Vec<_> =
        net.iter().map(|change| format!("{}{}", change.op as u8 as char, change.id)).collect();
    assert_eq!(words.join(" "), "I1 D2 I3 D4 I2");
}

#[test]
fn a_value_that_only_another_key_had_at_the_start_is_refused_unless_it_is_replaced() {
    let net = |changes| net_of(&schema(ExtraColumn::Unchanged), &parse(changes), &["id"]);
    let error = net("D1? I2? U2? D2? I3?").err().unwrap();
    assert!(error.to_string().contains("TOAST value of body"), "{error}");
    assert_eq!(net("D1? I2? U2").unwrap().len(), 2);
}
