//! Reads tables, views and queries in a snapshot, without keeping the application waiting.
//!
//! No lock outlives the statement that reads. A table is read in short pieces, each of which comes off the socket
//! whole, whatever its consumer does. So a migration can run between any two, and each piece is checked against it.
//!
//! - `plan`: splits tables into scans. `statement`: one scan, and its SQL.
//! - `ancestry`: what it takes to read a leaf through its root.
//! - `workers`: runs many scans on several connections, in the order that `queue` gives.
//! - `reader`: reads one scan, piece by piece. `pace`: how large a piece may be.
//! - `stream`: reads a view or a query, which cannot be cut into pieces.
//! - `watcher`: cancels a long statement when another session waits for its locks.
//! - `suspension`: lets Ctrl-Z fall between statements.
//! - `guard`: finds what has been altered since the snapshot. `setback`: the errors that this leads to.
//! - `parcel`: what has come off the socket. `decode`: its rows.
//! - `invalid_text`: finds the value that the server has refused to send.

mod ancestry;
mod decode;
mod guard;
mod invalid_text;
mod pace;
mod parcel;
mod plan;
mod queue;
mod reader;
mod setback;
mod statement;
mod stream;
mod suspension;
mod watcher;
mod workers;

pub(super) use decode::select_rows;
pub use plan::Extent;
pub use queue::{TableOutcome, TableScans};
pub use reader::Reader;
pub use setback::Setback;
pub use statement::Scan;
pub use suspension::between_statements;
pub(super) use watcher::Watcher;
