//! Every table of a database arrives, and the source comes to no harm.

mod chunks;
pub mod compare;
mod feed;
mod files;
mod locks;
mod publish;
