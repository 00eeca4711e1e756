//! libpq's rules for names, where they go beyond webpki's: it knows no common names, and no constraints on subjects.

use std::net::IpAddr;

use x509_parser::prelude::{GeneralName, GeneralSubtree, NameConstraints, X509Certificate, X509Name};

use crate::model::{Error, ErrorKind, Result};

/// libpq's rule: the common name counts only if no alternative name is of the host's kind, name or address.
pub fn check_host(server: &X509Certificate<'_>, host: &str) -> Result<()> {
    let address = host.parse::<IpAddr>().ok();
    let mut names = Vec::new();
    let mut has_same_kind = false;
    for name in alternative_names(server) {
        match name {
            GeneralName::DNSName(name) => {
                has_same_kind |= address.is_none();
                names.push((*name).to_owned());
            }
            GeneralName::IPAddress(octets) => {
                has_same_kind |= address.is_some();
                let certified = to_address(octets);
                if address.is_some() && certified == address {
                    return Ok(());
                }
                names.extend(certified.map(|certified| certified.to_string()));
            }
            GeneralName::Invalid(..) => has_same_kind = true,
            _ => {}
        }
    }
    names.extend(common_name(server).filter(|_| !has_same_kind).map(String::from));
    if names.iter().any(|name| covers(name, host, address.is_none())) {
        return Ok(());
    }
    names.truncate(5);
    Err(Error::new(
        ErrorKind::Connection,
        format!("the server's certificate is for {names:?}, not for \"{host}\""),
    )
    .hint("Connect by one of those names (hostaddr can give the address), or use sslmode=verify-ca."))
}

/// A leading `*.` stands for exactly one label.
fn covers(name: &str, host: &str, wildcards: bool) -> bool {
    match (name.strip_prefix("*."), host.split_once('.')) {
        (Some(domain), Some((label, rest))) if wildcards => {
            !label.is_empty() && !domain.is_empty() && domain.eq_ignore_ascii_case(rest)
        }
        _ => name.eq_ignore_ascii_case(host),
    }
}

/// Whether a chain's names, the server's first, keep to an authority's name constraints. The host is held to
/// them too, since a wildcard or a common name can cover more than it spells out.
pub fn are_within(limits: &NameConstraints<'_>, chain: &[&X509Certificate<'_>], host: Option<&str>) -> bool {
    let octets = host.and_then(|host| host.parse().ok()).map(|address| match address {
        IpAddr::V4(address) => address.octets().to_vec(),
        IpAddr::V6(address) => address.octets().to_vec(),
    });
    let mut names =
        Vec::from_iter(octets.as_deref().map(GeneralName::IPAddress).or(host.map(GeneralName::DNSName)));
    if !alternative_names(chain[0]).iter().any(|name| matches!(name, GeneralName::DNSName(_))) {
        let is_domain = |name: &&str| name.contains('.') && !name.contains(' ');
        names.extend(common_name(chain[0]).filter(is_domain).map(GeneralName::DNSName));
    }
    for certificate in chain {
        names.extend(alternative_names(certificate).iter().cloned());
        if certificate.subject().iter().next().is_some() {
            names.push(GeneralName::DirectoryName(certificate.subject().clone()));
        }
    }
    names.iter().all(|name| {
        let matches = |subtrees: &Option<Vec<GeneralSubtree<'_>>>| -> Vec<bool> {
            subtrees.iter().flatten().filter_map(|subtree| is_under(name, &subtree.base)).collect()
        };
        let permitted = matches(&limits.permitted_subtrees);
        (permitted.is_empty() || permitted.contains(&true))
            && !matches(&limits.excluded_subtrees).contains(&true)
    })
}

/// `None` if the two are of different kinds, or of a kind that never identifies a server.
fn is_under(name: &GeneralName<'_>, base: &GeneralName<'_>) -> Option<bool> {
    match (name, base) {
        (GeneralName::DNSName(name), GeneralName::DNSName(base)) => {
            let name = name.trim_end_matches('.').to_ascii_lowercase();
            let base = base.to_ascii_lowercase();
            let on_boundary = |rest: &str| rest.is_empty() || rest.ends_with('.') || base.starts_with('.');
            Some(base.is_empty() || name.strip_suffix(&base).is_some_and(on_boundary))
        }
        (GeneralName::IPAddress(address), GeneralName::IPAddress(range)) => {
            let (network, mask) = range.split_at(range.len() / 2);
            let mut octets = address.iter().zip(network).zip(mask);
            Some(
                address.len() == network.len()
                    && octets.all(|((one, other), mask)| (one ^ other) & mask == 0),
            )
        }
        (GeneralName::DirectoryName(name), GeneralName::DirectoryName(base)) => Some(starts_with(name, base)),
        _ => None,
    }
}

/// Some authorities write the same name with different string types.
pub fn is_same_name(one: &X509Name<'_>, other: &X509Name<'_>) -> bool {
    one.iter_attributes().count() == other.iter_attributes().count() && starts_with(one, other)
}

fn starts_with(name: &X509Name<'_>, prefix: &X509Name<'_>) -> bool {
    let mut parts = name.iter_attributes();
    prefix.iter_attributes().all(|wanted| {
        parts.next().is_some_and(|part| {
            part.attr_type() == wanted.attr_type() && part.as_slice().eq_ignore_ascii_case(wanted.as_slice())
        })
    })
}

fn alternative_names<'a>(certificate: &'a X509Certificate<'a>) -> &'a [GeneralName<'a>] {
    certificate.subject_alternative_name().ok().flatten().map_or(&[], |found| &found.value.general_names)
}

fn common_name<'a>(certificate: &'a X509Certificate<'a>) -> Option<&'a str> {
    str::from_utf8(certificate.subject().iter_common_name().next()?.as_slice()).ok()
}

fn to_address(octets: &[u8]) -> Option<IpAddr> {
    let short = <[u8; 4]>::try_from(octets).map(IpAddr::from);
    short.or_else(|_| <[u8; 16]>::try_from(octets).map(IpAddr::from)).ok()
}
