//! TLS by libpq's rules, on rustls.
//!
//! `settings` says what is asked for, and `files` reads the certificates and keys. rustls's own verifier
//! refuses the certificates that PostgreSQL's manual has people make (version 1, a common name alone, a
//! server's certificate as its own root), so `handshake` brings one that judges as libpq does: `chain` finds
//! a path to a root, and `names` matches the host.

mod chain;
mod files;
mod handshake;
mod names;
mod settings;

pub use handshake::{end_point_hash, explain, session};
pub use settings::{SslMode, TlsSettings};
