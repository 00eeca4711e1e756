//! A blocking PostgreSQL client for SQL, `COPY` and replication, which connects as psql does.
//!
//! `conninfo` reads a connection string, `defaults` completes it and `settings` checks it. An `endpoint`
//! tries its hosts in turn: `transport` opens a socket, `tls` secures it, and `login` starts a session with
//! `authenticate` and a `password`. A `session` then runs statements, or becomes a `copy_both` stream or a
//! series of `replies`, over the frames of `wire`, whose contents `message` reads.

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
pub use message::{Notice, Row};
pub use redact::redact;
pub use replies::{Replies, Reply};
pub use session::Connection;
