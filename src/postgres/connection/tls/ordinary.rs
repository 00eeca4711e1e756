//! Verifies ordinary certificate chains and host names with webpki.

use rustls::crypto::WebPkiSupportedAlgorithms;
use rustls::pki_types::{CertificateDer, ServerName, UnixTime};
use webpki::{EndEntityCert, Error, KeyUsage, VerifiedPath};
use x509_parser::prelude::{GeneralName, X509Certificate};

use super::rules::{Rules, is_self_issued, parse};

/// What webpki makes of a chain.
pub enum ChainCheck {
    Valid,
    /// It has found no chain of a form that it knows. The fallback may.
    Unsupported(Error),
    /// It has found a fault, such as an expired certificate or a wrong signature. That is final.
    Invalid(Error),
}

/// Has webpki find a chain from `server` to a root, which must also pass `rules`.
pub fn verify_chain(
    rules: &Rules<'_>,
    server: &CertificateDer<'_>,
    sent: &[CertificateDer<'_>],
    algorithms: &WebPkiSupportedAlgorithms,
    now: UnixTime,
) -> ChainCheck {
    // libpq ends a chain only at a self-signed certificate. The others in the root file are intermediates.
    let mut roots = Vec::new();
    let mut intermediates = sent.to_vec();
    for trusted in &rules.trusted {
        let der = CertificateDer::from(trusted.as_raw());
        if is_self_issued(trusted) { roots.push((trusted, der)) } else { intermediates.push(der) }
    }
    let (roots, anchors): (Vec<_>, Vec<_>) = roots
        .iter()
        .filter_map(|(root, der)| Some((*root, webpki::anchor_from_trusted_cert(der).ok()?)))
        .unzip();
    let apply_rules = |path: &VerifiedPath<'_>| {
        // A renewed root has the same name and key as the expired one, so only its address tells which was used.
        let root = anchors.iter().position(|anchor| std::ptr::eq(anchor, path.anchor()));
        let passes = root.is_some_and(|root| passes_rules(rules, path, roots[root]));
        if passes { Ok(()) } else { Err(Error::UnknownIssuer) }
    };
    let verified = EndEntityCert::try_from(server).and_then(|server| {
        let usage = KeyUsage::server_auth();
        // `rules` applies the revocation lists.
        server
            .verify_for_usage(algorithms.all, &anchors, &intermediates, now, usage, None, Some(&apply_rules))
            .map(drop)
    });
    match verified {
        Ok(()) => ChainCheck::Valid,
        Err(error) if is_about_form(&error) => ChainCheck::Unsupported(error),
        Err(error @ Error::NameConstraintViolation) if has_unsupported_constraint(rules, sent) => {
            ChainCheck::Unsupported(error)
        }
        Err(error) => ChainCheck::Invalid(error),
    }
}

/// Whether one of the server's alternative names covers `host`. libpq does not overlook a final dot, as webpki does.
pub fn is_for_host(server: &CertificateDer<'_>, host: &str) -> bool {
    let (Ok(server), Ok(name)) = (EndEntityCert::try_from(server), ServerName::try_from(host)) else {
        return false;
    };
    !host.ends_with('.') && server.verify_is_valid_for_subject_name(&name).is_ok()
}

fn passes_rules(rules: &Rules<'_>, path: &VerifiedPath<'_>, root: &X509Certificate<'_>) -> bool {
    let intermediates = path.intermediate_certificates().map(|certificate| certificate.der());
    let ders: Vec<_> = [path.end_entity().der()].into_iter().chain(intermediates).collect();
    let Ok(below) = ders.iter().map(|der| parse(der)).collect::<Result<Vec<_>, _>>() else { return false };
    let chain: Vec<_> = below.iter().chain([root]).collect();
    (1..chain.len()).all(|at| rules.check_issuer(chain[at], &chain[..at]).is_ok())
        && rules.check_root(root).is_ok()
}

/// Whether the error only says that webpki lacks something that libpq has. Any error that is not listed is final.
fn is_about_form(error: &Error) -> bool {
    matches!(
        error,
        // What PostgreSQL's manual has people make.
        Error::UnsupportedCertVersion
            | Error::CaUsedAsEndEntity
            // An issuer's name in another string type, or an issuer that webpki cannot read.
            | Error::UnknownIssuer
            // Critical policy extensions, and more than six intermediates.
            | Error::UnsupportedCriticalExtension
            | Error::MaximumPathDepthExceeded
            // Encodings that OpenSSL takes, such as unique identifiers and constraints on odd names.
            | Error::BadDer
            | Error::TrailingData(_)
            | Error::MalformedDnsIdentifier
            | Error::MalformedNameConstraint
            // libpq does not check the signature of a certificate that is its own root.
            | Error::UnsupportedSignatureAlgorithmContext(_)
            | Error::UnsupportedSignatureAlgorithmForPublicKeyContext(_)
    )
}

/// webpki evaluates constraints only on DNS names and addresses, and takes any other kind for violated.
fn has_unsupported_constraint(rules: &Rules<'_>, sent: &[CertificateDer<'_>]) -> bool {
    let sent: Vec<_> = sent.iter().filter_map(|der| parse(der).ok()).collect();
    let constraints =
        sent.iter().chain(&rules.trusted).filter_map(|issuer| issuer.name_constraints().ok()?);
    constraints
        .flat_map(|found| {
            found.value.permitted_subtrees.iter().chain(&found.value.excluded_subtrees).flatten()
        })
        .any(|subtree| !matches!(subtree.base, GeneralName::DNSName(_) | GeneralName::IPAddress(_)))
}
