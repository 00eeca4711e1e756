//! Turns heap tuples into rows.
//!
//! A `tuple` is split into datums, of which a `varlena` may be compressed or out of line. Each type's `form` says how
//! its values are read, down to the base types inside the `nested` ones. The `decoder` does all that for one table.

mod decoder;
mod form;
mod nested;
#[cfg(test)]
mod tests;
mod tuple;
mod varlena;

pub use decoder::{RowDecoder, Scratch, Source};
pub use form::{Form, Names, Slot};
pub use nested::Array;
pub use tuple::{Cell, Shape, Tuple};
pub use varlena::{NoToast, Toast, Unpacker};
