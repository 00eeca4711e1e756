//! Finds a chain of a form that libpq accepts and webpki does not, such as one with a version 1 certificate.
//!
//! It checks every signature and all of the `rules`, so it accepts no fault that such a form has hidden from webpki.

use x509_parser::error::X509Error;
use x509_parser::oid_registry::{OID_PKCS1_SHA1WITHRSA, OID_SHA1_WITH_RSA};
use x509_parser::prelude::X509Certificate;

use super::names::is_same_name;
use super::rules::{Rules, rejected};
use crate::model::Result;

const LONGEST_CHAIN: usize = 10;
/// Certificates that sign each other make many chains; this bounds the work that a server can cause.
const MOST_SIGNATURES: usize = 100;

/// Searches the trusted certificates, and those that the server has `sent`, for a chain from `server` to a root.
pub fn find_chain<'a>(
    rules: &'a Rules<'a>,
    server: &'a X509Certificate<'a>,
    sent: &'a [X509Certificate<'a>],
) -> Result<()> {
    Search { rules, sent, chain: vec![server], signatures_left: MOST_SIGNATURES }.extend_chain()
}

struct Search<'a> {
    rules: &'a Rules<'a>,
    sent: &'a [X509Certificate<'a>],
    /// It starts with the server's certificate.
    chain: Vec<&'a X509Certificate<'a>>,
    signatures_left: usize,
}

impl<'a> Search<'a> {
    /// Tries each possible issuer of the chain's last certificate.
    fn extend_chain(&mut self) -> Result<()> {
        let last = self.chain[self.chain.len() - 1];
        if self.rules.is_root(last) {
            return self.rules.check_root(last);
        }
        let mut failure = None;
        for issuer in self.rules.trusted.iter().chain(self.sent) {
            let is_used = self.chain.iter().any(|used| used.as_raw() == issuer.as_raw());
            if is_used || !is_same_name(issuer.subject(), last.issuer()) {
                continue;
            }
            if self.chain.len() == LONGEST_CHAIN || self.signatures_left == 0 {
                return Err(rejected(self.chain[0], "has too long or tangled a chain"));
            }
            self.signatures_left -= 1;
            let outcome = match is_signed_by(last, issuer) {
                Ok(false) => continue,
                Ok(true) => self.extend_through(issuer),
                Err(error) => Err(error),
            };
            match outcome {
                Ok(()) => return Ok(()),
                Err(error) => failure = failure.or(Some(error)),
            }
        }
        Err(failure.unwrap_or_else(|| {
            rejected(last, &format!("is issued by \"{}\", which is not trusted", last.issuer()))
                .hint("Give the root certificate of the server's authority with sslrootcert.")
        }))
    }

    fn extend_through(&mut self, issuer: &'a X509Certificate<'a>) -> Result<()> {
        self.rules.check_issuer(issuer, &self.chain)?;
        self.chain.push(issuer);
        let outcome = self.extend_chain();
        self.chain.pop();
        outcome
    }
}

fn is_signed_by(certificate: &X509Certificate<'_>, issuer: &X509Certificate<'_>) -> Result<bool> {
    let algorithm = &certificate.signature_algorithm.algorithm;
    let is_weak = [OID_PKCS1_SHA1WITHRSA, OID_SHA1_WITH_RSA].contains(algorithm);
    match certificate.verify_signature(Some(issuer.public_key())) {
        Ok(()) if !is_weak => Ok(true),
        Ok(()) | Err(X509Error::SignatureUnsupportedAlgorithm) => Err(rejected(
            certificate,
            &format!("is signed with a weak or unsupported algorithm ({algorithm})"),
        )
        .hint("Supported are RSA, P-256 and P-384 with SHA-256 or SHA-384, RSA with SHA-512, and Ed25519.")),
        Err(_) => Ok(false),
    }
}
