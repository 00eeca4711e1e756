//! TODO

mod bare_number;
pub mod changes;
mod kind;
pub mod lake;
mod open;
pub mod physical;
mod point;
pub mod scan;
pub mod server;
pub mod slot;

pub use kind::SourceKind;
pub use open::{Opened, ScanOptions, Source, only_the_present, refuse_connection_string, store};
pub use point::Point;
pub use scan::{
    Exported, Origin, Outlet, RowEvent, RowStream, RowsHead, SchemaChoice, read_share, rescued_rows,
    share_lake, share_server,
};
