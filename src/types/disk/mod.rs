//! Values of base types as they lie in pages: decompressed, and without their varlena header.
//!
//! - `everyday`: decodes the common types straight into Arrow's buffers.
//! - `send`: turns any other type that has a binary decoder into what a server would send.
//! - `printed`: prints the types that a server gives as text.
//! - `jsonb`, `jsonpath`, `postgis`, `tsquery`, `xml`: the printers of those types.
//! - `jsonb_item`: finds the parts of a `jsonb`.
//! - `encoding`, `code_pages`: convert all text to UTF-8.
//! - `words`: bounds-checked reads of a value's bytes.

mod code_pages;
mod encoding;
mod everyday;
mod jsonb;
mod jsonb_item;
mod jsonpath;
mod postgis;
mod printed;
mod send;
mod tsquery;
mod words;
mod xml;

pub use encoding::Encoding;
pub(super) use everyday::push;
pub use jsonb::Nesting;
pub use jsonb_item::JsonbItem;
pub use jsonpath::print as print_jsonpath;
pub use postgis::modifier as postgis_modifier;
pub use printed::Printed;
pub use send::send;

pub use super::print::check_length;
