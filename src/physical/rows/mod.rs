//! Turns heap tuples into Arrow rows.
//!
//! - `tuple`: splits a tuple into datums.
//! - `varlena`: decompresses a datum, and fetches it if it is out of line.
//! - `form`, `nested`: turn a stored value into what a server would send, down to the base types inside it.
//! - `expression`: computes a virtual generated column, which is not stored.
//! - `decoder`: does all that for the tuples of one heap.

mod decoder;
mod expression;
mod form;
mod nested;
#[cfg(test)]
mod tests;
mod tuple;
mod varlena;

pub use decoder::{HeapColumn, RowDecoder, Scratch};
pub use expression::{Builtins, Collation, Expression};
pub use form::{Form, Names, Slot};
pub use nested::Array;
pub use tuple::{Cell, Shape, Tuple};
pub use varlena::{NoToast, Toast, Unpacker};
