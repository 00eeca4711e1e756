//! Finds a valid path from a server's certificate to a trusted root, as OpenSSL does for libpq.

use std::collections::HashSet;

use rustls::pki_types::{CertificateDer, CertificateRevocationListDer};
use x509_parser::error::X509Error;
use x509_parser::oid_registry::{OID_PKCS1_SHA1WITHRSA, OID_SHA1_WITH_RSA};
use x509_parser::prelude::{
    ASN1Time, CertificateRevocationList, FromDer, ParsedExtension, X509Certificate, X509Name, X509Version,
};

use super::names;
use crate::model::{Error, ErrorKind, Result};

const LONGEST_PATH: usize = 10;
/// Certificates that sign each other make many paths; this bounds the work that a server can cause.
const MOST_SIGNATURES: usize = 100;

#[derive(Debug)]
pub struct Trust {
    pub roots: Vec<CertificateDer<'static>>,
    /// If there are any, every certificate of the path needs one from its issuer.
    pub revocations: Vec<CertificateRevocationListDer<'static>>,
}

pub fn parse(der: &[u8]) -> Result<X509Certificate<'_>> {
    match X509Certificate::from_der(der) {
        Ok(([], certificate)) => Ok(certificate),
        _ => Err(Error::new(ErrorKind::Connection, "a certificate is malformed")),
    }
}

impl Trust {
    /// `sent` is what the server sent after its own certificate. `host` is checked if it is given.
    pub fn verify(
        &self,
        server: &[u8],
        sent: &[CertificateDer<'_>],
        host: Option<&str>,
        now: ASN1Time,
    ) -> Result<()> {
        let server = parse(server)?;
        let roots: Vec<_> = self.roots.iter().filter_map(|der| parse(der).ok()).collect();
        let sent = sent.iter().map(|der| parse(der)).collect::<Result<Vec<_>>>()?;
        let lists =
            self.revocations.iter().map(|der| CertificateRevocationList::from_der(der).map(|(_, list)| list));
        let lists = lists.collect::<Result<Vec<_>, _>>();
        let lists = lists.map_err(|_| Error::new(ErrorKind::Connection, "a list in sslcrl is malformed"))?;
        let search = Search { roots: &roots, sent: &sent, lists: &lists, host, now };
        search.check_alone(&server)?;
        let usage = server.key_usage().ok().flatten().map(|usage| usage.value);
        if usage.is_some_and(|usage| {
            !(usage.digital_signature() || usage.key_encipherment() || usage.key_agreement())
        }) {
            return Err(rejected(&server, "is not meant for a server"));
        }
        search.extend(&mut vec![&server], &mut { MOST_SIGNATURES })?;
        host.map_or(Ok(()), |host| names::check_host(&server, host))
    }
}

struct Search<'a> {
    roots: &'a [X509Certificate<'a>],
    sent: &'a [X509Certificate<'a>],
    lists: &'a [CertificateRevocationList<'a>],
    host: Option<&'a str>,
    now: ASN1Time,
}

impl<'a> Search<'a> {
    /// Tries each possible issuer of the last certificate of `path`, which starts with the server's.
    fn extend(&self, path: &mut Vec<&'a X509Certificate<'a>>, signatures: &mut usize) -> Result<()> {
        let last = path[path.len() - 1];
        if self.is_root(last) {
            return self.check_revocation(last, last);
        }
        let mut failure = None;
        for issuer in self.roots.iter().chain(self.sent) {
            if !same_name(issuer.subject(), last.issuer())
                || path.iter().any(|used| used.as_raw() == issuer.as_raw())
            {
                continue;
            }
            if path.len() == LONGEST_PATH || *signatures == 0 {
                return Err(rejected(path[0], "has too long or tangled a chain"));
            }
            *signatures -= 1;
            let outcome = is_signed_by(last, issuer).and_then(|signed| {
                if !signed {
                    return Ok(false);
                }
                self.check_issuer(issuer, path)?;
                self.check_revocation(last, issuer)?;
                path.push(issuer);
                let rest = self.extend(path, signatures);
                path.pop();
                rest.map(|()| true)
            });
            match outcome {
                Ok(true) => return Ok(()),
                Ok(false) => {}
                Err(error) => failure = failure.or(Some(error)),
            }
        }
        Err(failure.unwrap_or_else(|| {
            rejected(last, &format!("is issued by \"{}\", which is not trusted", last.issuer()))
                .hint("Give the root certificate of the server's authority with sslrootcert.")
        }))
    }

    /// An intermediate in the root file can be part of a path, but cannot end it.
    fn is_root(&self, certificate: &X509Certificate<'_>) -> bool {
        is_self_issued(certificate) && self.roots.iter().any(|root| root.as_raw() == certificate.as_raw())
    }

    /// What must hold for every certificate of a path.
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

    /// Whether `issuer` may vouch for the certificates `below` it.
    fn check_issuer(&self, issuer: &X509Certificate<'_>, below: &[&X509Certificate<'_>]) -> Result<()> {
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
            _ => Ok(()),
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
            let is_issuers = same_name(list.issuer(), issuer.subject())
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

/// Some authorities write the same name with different string types.
fn same_name(one: &X509Name<'_>, other: &X509Name<'_>) -> bool {
    let count = |name: &X509Name<'_>| name.iter_attributes().count();
    count(one) == count(other) && names::starts_with(one, other)
}

fn is_self_issued(certificate: &X509Certificate<'_>) -> bool {
    same_name(certificate.subject(), certificate.issuer())
}

fn rejected(certificate: &X509Certificate<'_>, problem: &str) -> Error {
    let message = format!("the certificate \"{}\" {problem}", certificate.subject());
    Error::new(ErrorKind::Connection, message.replace(char::is_control, "?"))
}
