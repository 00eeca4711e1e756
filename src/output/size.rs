//! Measures batches, and cuts them to size.

use std::ops::Range;

use arrow_array::cast::AsArray;
use arrow_array::{Array, RecordBatch};
use arrow_schema::DataType;

/// The bytes of these rows alone, also when the batch is a slice of a larger one.
pub fn batch_bytes(batch: &RecordBatch) -> usize {
    batch.columns().iter().map(|array| array_bytes(array.as_ref())).sum()
}

fn array_bytes(array: &dyn Array) -> usize {
    if let Some(list) = array.as_list_opt::<i32>() {
        let start = list.offsets()[0] as usize;
        let end = list.offsets()[array.len()] as usize;
        4 * array.len() + array_bytes(&list.values().slice(start, end - start))
    } else if let Some(fields) = array.as_struct_opt() {
        fields.columns().iter().map(|field| array_bytes(field.as_ref())).sum()
    } else {
        array.to_data().get_slice_memory_size().unwrap_or_else(|_| array.get_array_memory_size())
    }
}

/// The bytes of one value, where they can be many.
pub fn value_bytes(array: &dyn Array, row: usize) -> usize {
    match array.data_type() {
        DataType::Utf8 => array.as_string::<i32>().value_length(row) as usize,
        DataType::Binary => array.as_binary::<i32>().value_length(row) as usize,
        DataType::List(_) | DataType::Struct(_) => array_bytes(&array.slice(row, 1)),
        _ => 8,
    }
}

/// Cuts `rows` into runs of about `most` bytes, of one row at least.
pub fn runs(
    rows: Range<usize>,
    most: usize,
    size: impl Fn(usize) -> usize,
) -> impl Iterator<Item = Range<usize>> {
    let mut next = rows.start;
    std::iter::from_fn(move || {
        let start = next;
        let mut bytes = 0;
        while next < rows.end && bytes < most {
            bytes += size(next);
            next += 1;
        }
        (next > start).then_some(start..next)
    })
}

/// The longest start of the batch, of one row at least, that is roughly within both limits.
pub fn head(batch: &RecordBatch, rows: usize, bytes: usize) -> (RecordBatch, usize) {
    let mut rows = rows.min(batch.num_rows());
    loop {
        let head = batch.slice(0, rows);
        let size = batch_bytes(&head);
        if size <= bytes || rows <= 1 {
            return (head, size);
        }
        rows = (rows / size.div_ceil(bytes.max(1))).max(1);
    }
}
