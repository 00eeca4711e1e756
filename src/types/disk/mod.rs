//! Values of base types as they lie in pages: decompressed, and without their header of length.
//!
//! `everyday` ones go straight into Arrow's buffers. The other types that have a binary decoder are turned into what
//! a server would `send`, and those that a server gives as text are `printed`. All text leaves here in UTF-8, by way
//! of its database's `encoding`.

mod code_pages;
mod encoding;
mod everyday;
mod jsonb;
mod jsonpath;
mod printed;
mod send;
mod tsquery;
mod words;
mod xml;

pub use encoding::Encoding;
pub(super) use everyday::push;
pub use jsonb::Nesting;
pub use jsonpath::print as print_jsonpath;
pub use printed::Printed;
pub use send::{has_text, send};

pub use super::print::check_length;
