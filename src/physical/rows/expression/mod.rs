//! Computes a virtual generated column from the expression tree that the catalog stores for it.
//!
//! It gives exactly what PostgreSQL gives. Whatever could differ is refused by name when the tree is compiled.
//!
//! - `node`: parses the text of a `pg_node_tree`.
//! - `compile`, `evaluate`: turn its nodes into an [`Expression`], and run that on a row.
//! - `value`, `decimal`: the values in between, and `numeric` among them.
//! - `function`: finds the code for a function or an operator, in the files below.
//! - `numbers`, `text`, `json`, `time`, `arrays`: the functions of one family of types each.
//! - `comparison`, `conversion`: comparisons, and casts to and from text.
//! - `collation`: what a collation makes certain about order and case.

mod arrays;
mod collation;
mod comparison;
mod compile;
mod conversion;
mod decimal;
mod evaluate;
mod function;
mod json;
mod node;
mod numbers;
mod text;
mod time;
mod value;

pub use collation::Collation;
pub use compile::Builtins;
pub use evaluate::Expression;
