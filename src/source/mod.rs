//! TODO

mod changes;
pub mod lake;
pub mod physical;
pub mod scan;
pub mod server;
pub mod slot;

pub use changes::{ChangeBatch, ChangeSchema, DecimalSpool, DeltaEvent, DeltaSender, with_decimals};
pub use scan::{
    Exported, Origin, Outlet, RowEvent, RowStream, RowsHead, SchemaChoice, read_share, rescued_rows,
    share_lake, share_server,
};
