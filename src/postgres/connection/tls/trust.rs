//! Verifies a server's certificate against the trusted roots.

use rustls::crypto::WebPkiSupportedAlgorithms;
use rustls::pki_types::{CertificateDer, CertificateRevocationListDer, UnixTime};
use x509_parser::prelude::{ASN1Time, CertificateRevocationList, FromDer};

use super::ordinary::{self, ChainCheck};
use super::rules::{Rules, parse, rejected};
use super::{fallback, names};
use crate::model::{Error, ErrorKind, Result};

/// What a server's certificate is checked against.
#[derive(Debug)]
pub struct Trust {
    pub roots: Vec<CertificateDer<'static>>,
    /// If there are any, every certificate of the chain needs one from its issuer.
    pub revocations: Vec<CertificateRevocationListDer<'static>>,
}

impl Trust {
    /// `sent` is what the server sent after its own certificate. `host` is checked if it is given.
    pub fn verify(
        &self,
        server: &CertificateDer<'_>,
        sent: &[CertificateDer<'_>],
        host: Option<&str>,
        algorithms: &WebPkiSupportedAlgorithms,
        now: UnixTime,
    ) -> Result<()> {
        let rules = self.rules(host, now)?;
        let certificate = parse(server)?;
        let intermediates = sent.iter().map(|der| parse(der)).collect::<Result<Vec<_>>>()?;
        rules.check_server(&certificate)?;
        let search = || fallback::find_chain(&rules, &certificate, &intermediates);
        // A pinned certificate has no chain. webpki would hold it to another root of the same name.
        let check = if rules.is_root(&certificate) {
            ChainCheck::Unsupported(webpki::Error::UnknownIssuer)
        } else {
            ordinary::verify_chain(&rules, server, sent, algorithms, now)
        };
        match check {
            ChainCheck::Valid => tracing::debug!("webpki has verified the server's certificate chain"),
            ChainCheck::Unsupported(reason) => {
                search()?;
                tracing::debug!(
                    "the server's certificate chain is valid by libpq's rules (webpki: {reason})"
                );
            }
            // The search cannot overrule webpki here. It only names the certificate at fault, which webpki does not.
            ChainCheck::Invalid(reason) => {
                search()?;
                return Err(rejected(&certificate, &format!("has an invalid chain ({reason})")));
            }
        }
        match host {
            Some(host) if !ordinary::is_for_host(server, host) => names::check_host(&certificate, host),
            _ => Ok(()),
        }
    }

    fn rules<'a>(&'a self, host: Option<&'a str>, now: UnixTime) -> Result<Rules<'a>> {
        let failed = |message| Error::new(ErrorKind::Connection, message);
        let parse_list = |der: &'a CertificateRevocationListDer<'_>| {
            let (_, list) = CertificateRevocationList::from_der(der).ok()?;
            Some(list)
        };
        let lists: Option<_> = self.revocations.iter().map(parse_list).collect();
        Ok(Rules {
            trusted: self.roots.iter().filter_map(|der| parse(der).ok()).collect(),
            lists: lists.ok_or_else(|| failed("a list in sslcrl is malformed"))?,
            host,
            now: ASN1Time::from_timestamp(now.as_secs().cast_signed())
                .map_err(|_| failed("this machine's clock is out of range"))?,
        })
    }
}
