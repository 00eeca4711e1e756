//! TLS by libpq's rules, on rustls.
//!
//! rustls's own verifier refuses the certificates that PostgreSQL's manual has people make: version 1, a common name
//! alone, or a server's certificate as its own root. So we bring a verifier that also takes those.
//!
//! - `settings`: the `ssl…` keywords.
//! - `files`: reads certificates, keys and revocation lists.
//! - `handshake`: sets rustls up for a connection.
//! - `trust`: verifies a server's certificate, by `ordinary` or else by `fallback`.
//! - `ordinary`: has webpki find and verify the chain.
//! - `fallback`: finds a chain of a form that libpq accepts and webpki does not.
//! - `rules`: what libpq demands of a chain, whichever of the two has found it.
//! - `names`: libpq's rules for common names and name constraints.

mod fallback;
mod files;
mod handshake;
mod names;
mod ordinary;
mod rules;
mod settings;
mod trust;

pub use handshake::{end_point_hash, explain, session};
pub use settings::{SslMode, TlsSettings};
