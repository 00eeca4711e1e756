//! The elements and the sizes of arrays.

use super::function::{Function, Signature, nullable, total};
use super::node::damaged;
use super::value::*;
use crate::model::Result;
use crate::physical::rows::nested::Array;
use crate::physical::rows::tuple::Shape;
use crate::physical::rows::varlena::{NoToast, Unpacker};

/// For the arrays whose elements can be read: their oid, that of the element, and its `typlen` and `typalign`.
const ARRAYS: [(u32, u32, i16, u8); 13] = [
    (1000, BOOL, 1, b'c'),
    (1005, INT2, 2, b's'),
    (1007, INT4, 4, b'i'),
    (1016, INT8, 8, b'd'),
    (1021, FLOAT4, 4, b'i'),
    (1022, FLOAT8, 8, b'd'),
    (1231, NUMERIC, -1, b'i'),
    (TEXT_ARRAY, TEXT, -1, b'i'),
    (1015, TEXT, -1, b'i'),
    (1014, BPCHAR, -1, b'i'),
    (1182, DATE, 4, b'i'),
    (2951, UUID, 16, b'c'),
    (3807, JSONB, -1, b'i'),
];

/// The name under which a subscript is looked up.
pub const SUBSCRIPT: &str = "[]";

pub fn element_type(array: u32) -> Option<u32> {
    ARRAYS.iter().find(|known| known.0 == array).map(|known| known.1)
}

/// The elements of all dimensions, with `None` for NULL.
pub fn elements(stored: &[u8], element_type: u32) -> Result<Vec<Option<Value>>> {
    let known = ARRAYS.iter().find(|known| known.1 == element_type);
    let shape = known.and_then(|&(.., length, align)| Shape::new(length, align)).ok_or_else(damaged)?;
    let read = |datum| Value::read(element_type, Unpacker::default().payload(shape, datum, &NoToast)?);
    Array::new(stored)?.datums(shape).map(|datum| datum?.map(read).transpose()).collect()
}

pub fn find(&Signature { name, inputs, .. }: &Signature<'_>) -> Option<Function> {
    let element_type = element_type(*inputs.first()?)?;
    Some(match (name, inputs) {
        ("cardinality", [_]) => total(move |args| Ok(elements(args.bytes(0)?, element_type)?.len() as i64)),
        ("array_length", [_, INT4]) => nullable(|args| {
            let array = Array::new(args.bytes(0)?)?;
            let dimension = usize::try_from(args.int(1)? - 1).ok().and_then(|at| array.dimensions().nth(at));
            Ok(dimension.map(|subscripts| (subscripts.end - subscripts.start).into()))
        }),
        (SUBSCRIPT, [_, INT4]) => nullable(move |args| {
            let stored = args.bytes(0)?;
            let [subscripts] = &Array::new(stored)?.dimensions().collect::<Vec<_>>()[..] else {
                return Ok(None);
            };
            let Ok(at) = usize::try_from(args.int(1)? - subscripts.start) else { return Ok(None) };
            Ok(elements(stored, element_type)?.into_iter().nth(at).flatten())
        }),
        _ => return None,
    })
}
