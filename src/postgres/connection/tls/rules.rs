//! What libpq demands of the certificates of a chain, apart from their signatures.
//!
//! webpki checks less than that. It does not look at a root's dates or at key usage, and of revocation lists it
//! reads neither version 1, which `openssl ca` writes by default, nor more than one for each issuer.

use std::collections::HashSet;

use x509_parser::prelude::{
    ASN1Time, CertificateRevocationList, FromDer, ParsedExtension, X509Certificate, X509Version,
};

use super::names::{self, is_same_name};
use crate::model::{Error, ErrorKind, Result};

pub fn parse(der: &[u8]) -> Result<X509Certificate<'_>> {
    match X509Certificate::from_der(der) {
        Ok(([], certificate)) => Ok(certificate),
        _ => Err(Error::new(ErrorKind::Connection, "a certificate is malformed")),
    }
}

/// All that a chain is judged by.
pub struct Rules<'a> {
    /// The certificates of the root file.
    pub trusted: Vec<X509Certificate<'a>>,
    pub lists: Vec<CertificateRevocationList<'a>>,
    pub host: Option<&'a str>,
    pub now: ASN1Time,
}

impl Rules<'_> {
    /// What must hold for the server's own certificate.
    pub fn check_server(&self, server: &X509Certificate<'_>) -> Result<()> {
        self.check_alone(server)?;
        let usage = server.key_usage().ok().flatten().map(|usage| usage.value);
        if usage.is_some_and(|usage| {
            !(usage.digital_signature() || usage.key_encipherment() || usage.key_agreement())
        }) {
            return Err(rejected(server, "is not meant for a server"));
        }
        Ok(())
    }

    /// A root can have revoked itself.
    pub fn check_root(&self, root: &X509Certificate<'_>) -> Result<()> {
        self.check_revocation(root, root)
    }

    /// An intermediate in the root file can be part of a chain, but cannot end it.
    pub fn is_root(&self, certificate: &X509Certificate<'_>) -> bool {
        is_self_issued(certificate) && self.trusted.iter().any(|root| root.as_raw() == certificate.as_raw())
    }

    /// What must hold for every certificate of a chain.
    fn check_alone(&self, certificate: &X509Certificate<'_>) -> Result<()> {
        let validity = certificate.validity();
        if self.now > validity.not_after {
            return Err(rejected(certificate, &format!("expired on {}", validity.not_after))
                .hint("It needs renewing."));
        } else if self.now < validity.not_before {
            return Err(rejected(certificate, &format!("is not valid before {}", validity.not_before))
                .hint("Check this machine's clock."));
        }
        let mut seen = HashSet::new();
        for extension in certificate.extensions() {
            let understood = match extension.parsed_extension() {
                ParsedExtension::ExtendedKeyUsage(usage) if !usage.server_auth => {
                    return Err(rejected(certificate, "is not meant for a server"));
                }
                ParsedExtension::BasicConstraints(_)
                | ParsedExtension::KeyUsage(_)
                | ParsedExtension::ExtendedKeyUsage(_)
                | ParsedExtension::SubjectAlternativeName(_)
                | ParsedExtension::NameConstraints(_) => true,
                // libpq asks for no policy, so these restrict nothing.
                ParsedExtension::CertificatePolicies(_)
                | ParsedExtension::PolicyMappings(_)
                | ParsedExtension::PolicyConstraints(_)
                | ParsedExtension::InhibitAnyPolicy(_) => true,
                // A restriction that cannot be read must not pass for none: those above, in their order.
                _ if matches!(extension.oid.as_bytes(), [0x55, 29, 19 | 15 | 37 | 17 | 30]) => false,
                _ => !extension.critical,
            };
            if !understood || !seen.insert(extension.oid.as_bytes()) {
                return Err(rejected(certificate, &format!("has an unusable extension {}", extension.oid)));
            }
        }
        Ok(())
    }

    /// Whether `issuer` may vouch for the certificates `below` it, which start with the server's.
    pub fn check_issuer(&self, issuer: &X509Certificate<'_>, below: &[&X509Certificate<'_>]) -> Result<()> {
        self.check_alone(issuer)?;
        let constraints = issuer.basic_constraints().ok().flatten().map(|found| found.value);
        let may_sign = issuer.key_usage().ok().flatten().map(|usage| usage.value.key_cert_sign());
        let is_authority = match constraints {
            Some(constraints) => constraints.ca,
            None => self.is_root(issuer) && (issuer.version() == X509Version::V1 || may_sign.is_some()),
        };
        if !is_authority || may_sign == Some(false) {
            return Err(rejected(issuer, "has signed another, but is no authority"));
        }
        let intermediates = below[1..].iter().filter(|certificate| !is_self_issued(certificate));
        let allowed = constraints.and_then(|constraints| constraints.path_len_constraint);
        if allowed.is_some_and(|allowed| intermediates.count() > allowed as usize) {
            return Err(rejected(issuer, "has more authorities under it than it allows"));
        }
        match issuer.name_constraints().ok().flatten() {
            Some(limits) if !names::are_within(limits.value, below, self.host) => {
                Err(rejected(issuer, "may not vouch for the server's names"))
            }
            _ => self.check_revocation(below[below.len() - 1], issuer),
        }
    }

    fn check_revocation(
        &self,
        certificate: &X509Certificate<'_>,
        issuer: &X509Certificate<'_>,
    ) -> Result<()> {
        if self.lists.is_empty() {
            return Ok(());
        }
        let may_sign = issuer.key_usage().ok().flatten().is_none_or(|usage| usage.value.crl_sign());
        let lists = self.lists.iter().filter(|list| {
            // A critical extension marks a partial list, whose silence proves nothing.
            let is_whole = !list.extensions().iter().any(|extension| extension.critical);
            let is_issuers = is_same_name(list.issuer(), issuer.subject())
                && list.verify_signature(issuer.public_key()).is_ok();
            may_sign && is_whole && is_issuers && list.last_update() <= self.now
        });
        let current: Vec<_> =
            lists.filter(|list| list.next_update().is_none_or(|due| self.now <= due)).collect();
        if current.is_empty() {
            return Err(rejected(certificate, "has no current revocation list from its issuer")
                .hint("sslcrl needs an unexpired list from every authority of the chain."));
        }
        let mut revoked = current.iter().flat_map(|list| list.iter_revoked_certificates());
        if revoked.any(|entry| *entry.serial() == certificate.serial) {
            return Err(rejected(certificate, "has been revoked").hint("The server needs a new one."));
        }
        Ok(())
    }
}

pub fn is_self_issued(certificate: &X509Certificate<'_>) -> bool {
    is_same_name(certificate.subject(), certificate.issuer())
}

/// The error for a certificate that has a `problem`.
pub fn rejected(certificate: &X509Certificate<'_>, problem: &str) -> Error {
    let message = format!("the certificate \"{}\" {problem}", certificate.subject());
    Error::new(ErrorKind::Connection, message.replace(char::is_control, "?"))
}
