//! A blocking PostgreSQL client for SQL, `COPY` and replication, which connects as psql does.
//!
//! - `conninfo`, `defaults`, `settings`: parse a connection string, complete it, and check it.
//! - `redact`: hides passwords in text that is shown.
//! - `endpoint`: tries the hosts in turn.
//! - `transport`, `tls`, `wait`: the socket, its encryption, and deadlines.
//! - `login`, `authenticate`, `password`: start a session.
//! - `session`, `copy_both`, `replies`: run statements, a replication stream, or a base backup.
//! - `wire`, `message`: cut the server's bytes into messages, and parse those.

mod authenticate;
mod conninfo;
mod copy_both;
mod defaults;
mod endpoint;
mod login;
mod message;
mod password;
mod redact;
mod replies;
mod session;
mod settings;
#[cfg(test)]
mod tests;
mod tls;
mod transport;
mod wait;
mod wire;

pub use copy_both::CopyBoth;
pub use endpoint::Endpoint;
pub use message::{Notice, ResultColumn, Row};
pub use redact::redact;
pub use replies::{Replies, Reply};
pub use session::{BEGIN_STATEMENTS, Connection};
