//! A source's tables, columns and changes as plain data, with the logic on them that needs no server.
//! `postgres` fills these types from a server, and `physical` from its files.
//!
//! What a database has:
//!
//! - `catalog`: its relations, and how they descend from each other.
//! - `attribute`, `type_catalog`: their columns, and the columns' types.
//! - `storage`, `extensions`: where Citus, TimescaleDB or an access method keeps a table's rows.
//! - `stream_evidence`: what the changes that a table has taken have relied on.
//! - `source_table`: all that a lake stores about a table that it streams. `diff` compares two readings of
//!   it.
//!
//! What the user has chosen:
//!
//! - `subscription`, `slot_name`: what a lake or a slot reads, and through what.
//! - `criteria`, `selected`: the patterns and rules, and the relations that they select.
//! - `exclusions`, `exclusion_matches`: the tables and columns that stay out, and how they are followed
//!   through renames.
//! - `derivations`, `definitions`: the generated columns, views and functions that would reveal them.
//! - `withholding`: which columns of a change are excluded.
//! - `finding`: why a choice cannot be served, and the way out.
//!
//! What happens to the rows:
//!
//! - `pgoutput`: the messages in which changes come from every slot, and in which the journal keeps them.
//! - `evaluator`: how a lake gets the generated columns that changes lack.
//! - `row_digest`: stands for some rows when a table is compared with its source.
//! - `watermark`: a time, with the position that it corresponds to.

mod attribute;
mod catalog;
mod criteria;
mod definitions;
mod derivations;
mod diff;
mod evaluator;
mod exclusion_matches;
mod exclusions;
pub mod extensions;
mod finding;
pub mod pgoutput;
mod row_digest;
mod selected;
mod slot_name;
mod source_table;
mod storage;
mod stream_evidence;
mod subscription;
mod type_catalog;
mod watermark;
mod withholding;

pub use attribute::{Attribute, Generated};
pub use catalog::{Catalog, Inheritance, Relation, RelationKind};
pub use criteria::{Criteria, PreviousSelection};
pub use definitions::{Definitions, Function};
pub use derivations::{Derivation, Generation};
pub use diff::{Evidence, Migration, SchemaDiff, diff_table};
pub use evaluator::{Evaluate, Evaluated, Evaluation, Evaluator, Guesses};
pub use exclusion_matches::{ExclusionMatches, Matched};
pub use exclusions::{Columns, Exclusions};
pub use extensions::{ExtensionCatalog, ExtensionRow};
pub use finding::Finding;
pub use pgoutput::{Cell, Change, Message, RelationColumn};
pub use row_digest::RowDigest;
pub use selected::{SelectedRelation, shared_child};
pub use slot_name::{SlotName, own_publication_names};
pub use source_table::{Compared, FileOrigin, Leaf, SourceTable};
pub use storage::Storage;
pub use stream_evidence::{SentColumn, StreamEvidence};
pub use subscription::{Keyless, KeylessRule, Plugin, Subscription};
pub use type_catalog::{CompositeField, TypeCatalog, TypeDefinition, TypeUse};
pub use watermark::Watermark;
