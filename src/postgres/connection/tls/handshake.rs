//! Sets rustls up for one connection, and puts its failures into words.

use std::net::Ipv4Addr;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use ring::digest;
use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::client::{ResolvesClientCert, Resumption};
use rustls::crypto::{WebPkiSupportedAlgorithms, verify_tls13_signature_with_raw_key};
use rustls::pki_types::{CertificateDer, ServerName, UnixTime};
use rustls::sign::CertifiedKey;
use rustls::{
    AlertDescription, CertificateError, ClientConfig, ClientConnection, DigitallySignedStruct, OtherError,
    SignatureScheme,
};
use x509_parser::signature_algorithm::SignatureAlgorithm;

use super::trust::Trust;
use super::{SslMode, TlsSettings, files, rules};
use crate::model::{Error, ErrorKind, Result};

/// `certificate_sent` is raised if the server asks for the client's certificate and gets one.
pub fn session(
    settings: &TlsSettings,
    host: &str,
    certificate_sent: &Arc<AtomicBool>,
) -> Result<ClientConnection> {
    #[expect(deprecated, reason = "ring lacks post-quantum key exchange, but builds with a C compiler alone")]
    let provider = Arc::new(rustls::crypto::ring::default_provider());
    let verifier = Verifier {
        trust: files::trust(settings)?,
        host: (settings.mode == SslMode::VerifyFull).then(|| host.to_owned()),
        algorithms: provider.signature_verification_algorithms,
    };
    let identity = Identity {
        key: files::identity(settings, &provider)?.map(Arc::new),
        sent: Arc::clone(certificate_sent),
    };
    let mut config = ClientConfig::builder_with_provider(provider)
        .with_protocol_versions(&settings.versions)
        .map_err(|cause| explain(&cause))?
        .dangerous()
        .with_custom_certificate_verifier(Arc::new(verifier))
        .with_client_cert_resolver(Arc::new(identity));
    config.alpn_protocols = vec![b"postgresql".to_vec()];
    config.enable_sni = settings.sni;
    config.resumption = Resumption::disabled();
    // This name serves only for SNI, which an address does without.
    let name = ServerName::try_from(host.to_owned()).unwrap_or(Ipv4Addr::UNSPECIFIED.into());
    ClientConnection::new(Arc::new(config), name).map_err(|cause| explain(&cause))
}

#[derive(Debug)]
struct Identity {
    key: Option<Arc<CertifiedKey>>,
    sent: Arc<AtomicBool>,
}

impl ResolvesClientCert for Identity {
    fn resolve(&self, _authorities: &[&[u8]], schemes: &[SignatureScheme]) -> Option<Arc<CertifiedKey>> {
        let usable = self.key.clone().filter(|certified| certified.key.choose_scheme(schemes).is_some());
        self.sent.store(usable.is_some(), Ordering::Relaxed);
        usable
    }

    fn has_certs(&self) -> bool {
        self.key.is_some()
    }
}

/// Even with no `trust` the server must prove that it holds its certificate's key: channel binding rests on it.
#[derive(Debug)]
struct Verifier {
    trust: Option<Trust>,
    host: Option<String>,
    algorithms: WebPkiSupportedAlgorithms,
}

impl ServerCertVerifier for Verifier {
    fn verify_server_cert(
        &self,
        server: &CertificateDer<'_>,
        intermediates: &[CertificateDer<'_>],
        _name: &ServerName<'_>,
        _ocsp: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, rustls::Error> {
        if let Some(trust) = &self.trust {
            trust
                .verify(server, intermediates, self.host.as_deref(), &self.algorithms, now)
                .map_err(carry)?;
        }
        Ok(ServerCertVerified::assertion())
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        server: &CertificateDer<'_>,
        signed: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, rustls::Error> {
        let server = rules::parse(server).map_err(carry)?;
        let key = &server.public_key().subject_public_key.data;
        // In TLS 1.2 a scheme does not fix the curve, so it stands for several algorithms.
        let schemes = self.algorithms.mapping.iter().filter(|(scheme, _)| *scheme == signed.scheme);
        let mut algorithms = schemes.flat_map(|(_, algorithms)| *algorithms);
        if algorithms.any(|algorithm| algorithm.verify_signature(key, message, signed.signature()).is_ok()) {
            Ok(HandshakeSignatureValid::assertion())
        } else {
            Err(CertificateError::BadSignature.into())
        }
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        server: &CertificateDer<'_>,
        signed: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, rustls::Error> {
        let server = rules::parse(server).map_err(carry)?;
        verify_tls13_signature_with_raw_key(
            message,
            &server.public_key().raw.into(),
            signed,
            &self.algorithms,
        )
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.algorithms.supported_schemes()
    }
}

/// Takes our error through rustls, for `explain` to unpack.
fn carry(error: Error) -> rustls::Error {
    CertificateError::Other(OtherError(Arc::new(error))).into()
}

/// Words a failure of TLS, with the way out.
pub fn explain(cause: &rustls::Error) -> Error {
    use AlertDescription::{
        BadCertificate, CertificateExpired, CertificateRequired, CertificateRevoked, UnknownCA,
    };
    let failed = |message: &str| Error::new(ErrorKind::Connection, message).caused_by(cause.clone());
    match cause {
        rustls::Error::InvalidCertificate(CertificateError::Other(OtherError(carried))) => {
            carried.downcast_ref::<Error>().cloned().unwrap_or_else(|| failed(&carried.to_string()))
        }
        rustls::Error::AlertReceived(
            alert @ (BadCertificate | CertificateExpired | CertificateRequired | CertificateRevoked
            | UnknownCA),
        ) => failed(&format!("the server refused the client's certificate ({alert:?})"))
            .hint("Check sslcert and sslkey against the server's ssl_ca_file."),
        rustls::Error::InvalidCertificate(_)
        | rustls::Error::PeerIncompatible(_)
        | rustls::Error::AlertReceived(
            AlertDescription::HandshakeFailure | AlertDescription::ProtocolVersion,
        ) => failed(&format!("TLS failed: {cause}")).hint(
            "The server needs TLS 1.2 or 1.3, within ssl_min_protocol_version and ssl_max_protocol_version, \
                 and a key of RSA (2048 bits or more), P-256, P-384 or Ed25519.",
        ),
        _ => failed(&format!("TLS failed: {cause}")),
    }
}

/// The `tls-server-end-point` binding of RFC 5929: the server's certificate, hashed as for its signature,
/// except that SHA-256 stands in for MD5 and SHA-1.
pub fn end_point_hash(session: &ClientConnection) -> Result<Vec<u8>> {
    let unknown = || {
        Error::refused("the server's certificate has no hash that channel binding can use")
            .hint("Use channel_binding=disable, with sslmode=verify-full.")
    };
    let der = session.peer_certificates().and_then(<[_]>::first).ok_or_else(unknown)?;
    let certificate = rules::parse(der)?;
    let identifier = match SignatureAlgorithm::try_from(&certificate.signature_algorithm) {
        Ok(SignatureAlgorithm::RSASSA_PSS(parameters)) => parameters.hash_algorithm_oid().to_id_string(),
        _ => certificate.signature_algorithm.algorithm.to_id_string(),
    };
    // Each line has RSA's, ECDSA's and the bare hash's identifier.
    let algorithm = match identifier.as_str() {
        "1.2.840.113549.1.1.4" => &digest::SHA256,
        "1.2.840.113549.1.1.5" | "1.2.840.10045.4.1" | "1.3.14.3.2.26" => &digest::SHA256,
        "1.2.840.113549.1.1.11" | "1.2.840.10045.4.3.2" | "2.16.840.1.101.3.4.2.1" => &digest::SHA256,
        "1.2.840.113549.1.1.12" | "1.2.840.10045.4.3.3" | "2.16.840.1.101.3.4.2.2" => &digest::SHA384,
        "1.2.840.113549.1.1.13" | "1.2.840.10045.4.3.4" | "2.16.840.1.101.3.4.2.3" => &digest::SHA512,
        _ => return Err(unknown()),
    };
    Ok(digest::digest(algorithm, der).as_ref().to_vec())
}
