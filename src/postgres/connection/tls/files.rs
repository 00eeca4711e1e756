//! Reads root certificates, revocation lists, and the client's certificate and key.
//!
//! They are read for each connection, so that renewed ones are picked up by a long run.

use std::fmt::Display;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use rustls::crypto::CryptoProvider;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, CertificateRevocationListDer, PrivateKeyDer};
use rustls::sign::CertifiedKey;

use super::trust::Trust;
use super::{SslMode, TlsSettings, rules};
use crate::model::{Error, Result};
use crate::postgres::connection::settings::Demand;

/// What the server's certificate is checked against, or `None` if it is not checked.
///
/// libpq passes over a named file that is missing, and so silently checks less. Here that is an error.
pub fn trust(settings: &TlsSettings) -> Result<Option<Trust>> {
    let roots = if settings.system_roots {
        rustls_native_certs::load_native_certs().certs
    } else if let Some(file) = named_or_default(settings, &settings.roots, "root.crt") {
        read_pem(&file, "sslrootcert", "certificate")?
    } else if settings.mode >= SslMode::VerifyCa
        || settings.revocations.is_some()
        || settings.revocation_folder.is_some()
    {
        return Err(Error::usage("there is no root certificate to check the server's against").hint(
            "Name one with sslrootcert or put it in ~/.postgresql/root.crt; \
             for a public authority use sslrootcert=system.",
        ));
    } else {
        return Ok(None);
    };
    Ok(Some(Trust { roots, revocations: revocations(settings)? }))
}

fn revocations(settings: &TlsSettings) -> Result<Vec<CertificateRevocationListDer<'static>>> {
    let files = match &settings.revocation_folder {
        Some(folder) => hashed_lists(folder)?.into_iter().chain(settings.revocations.clone()).collect(),
        None => Vec::from_iter(named_or_default(settings, &settings.revocations, "root.crl")),
    };
    let lists = files.iter().map(|file| read_pem(file, "sslcrl", "revocation list"));
    Ok(lists.collect::<Result<Vec<_>>>()?.concat())
}

/// The files that `openssl rehash` names `HASH.r0`, `HASH.r1` and so on.
fn hashed_lists(folder: &Path) -> Result<Vec<PathBuf>> {
    let failed =
        |cause: &dyn Display| Error::usage(format!("cannot use sslcrldir {}: {cause}", folder.display()));
    let entries =
        std::fs::read_dir(folder).and_then(|entries| entries.map(|entry| Ok(entry?.path())).collect());
    let mut files: Vec<PathBuf> = entries.map_err(|cause| failed(&cause).caused_by(cause))?;
    let number = |file: &Path| file.extension()?.to_str()?.strip_prefix('r')?.parse::<u32>().ok();
    files.retain(|file| number(file).is_some());
    if files.is_empty() {
        return Err(
            failed(&"it has no revocation list").hint("Prepare the folder with: openssl rehash FOLDER")
        );
    }
    Ok(files)
}

/// The client's certificate with its key, if there is one.
pub fn identity(settings: &TlsSettings, provider: &CryptoProvider) -> Result<Option<CertifiedKey>> {
    let file = named_or_default(settings, &settings.certificate, "postgresql.crt");
    // Naming a file that does not exist is how libpq's users say that they have no certificate.
    let Some(file) = file.filter(|file| file.exists() && settings.certificate_mode != Demand::Disable) else {
        return Ok(None);
    };
    let certificates: Vec<CertificateDer<'static>> = read_pem(&file, "sslcert", "certificate")?;
    let key_file = named_or_default(settings, &settings.key, "postgresql.key").ok_or_else(|| {
        Error::refused(format!("the certificate {} has no key", file.display()))
            .hint("Name it with sslkey, or put it in ~/.postgresql/postgresql.key.")
    })?;
    let unusable = |error: Error| error.context(format_args!("cannot use sslkey {}", key_file.display()));
    let key =
        provider.key_provider.load_private_key(read_key(&key_file).map_err(unusable)?).map_err(|_| {
            unusable(Error::refused("it is not a supported key"))
                .hint("Supported are RSA of 2048 to 4096 bits, P-256, P-384 and Ed25519.")
        })?;
    // rustls's own comparison would refuse a version 1 certificate.
    let certified = rules::parse(&certificates[0]).map_err(|error| error.context(file.display()))?;
    if key.public_key().is_some_and(|public| public.as_ref() != certified.public_key().raw) {
        return Err(unusable(Error::refused(format!("it is not the key of {}", file.display()))));
    }
    Ok(Some(CertifiedKey::new(certificates, key)))
}

fn read_key(file: &Path) -> Result<PrivateKeyDer<'static>> {
    let metadata = std::fs::metadata(file)?;
    // Root may share a key with a group, which is how systems hand keys to services.
    let forbidden = if metadata.uid() == 0 { 0o037 } else { 0o077 };
    if !metadata.is_file() {
        return Err(Error::refused("it is not a plain file"));
    } else if metadata.mode() & forbidden != 0 {
        return Err(Error::refused("others have access to it").hint("Make it private with chmod 600."));
    }
    let bytes = std::fs::read(file)?;
    if bytes.windows(9).any(|word| word == b"ENCRYPTED") {
        return Err(Error::refused("it is encrypted, which is not supported")
            .hint("Make a private, unencrypted copy with: openssl pkey -in KEY -out COPY"));
    }
    let key = PrivateKeyDer::from_pem_slice(&bytes).ok().or_else(|| PrivateKeyDer::try_from(bytes).ok());
    key.ok_or_else(|| Error::refused("it holds no private key in PEM or DER"))
}

fn named_or_default(settings: &TlsSettings, named: &Option<PathBuf>, default: &str) -> Option<PathBuf> {
    named
        .clone()
        .or_else(|| Some(settings.default_folder.as_ref()?.join(default)).filter(|file| file.exists()))
}

/// Never empty.
fn read_pem<T: PemObject>(file: &Path, keyword: &str, what: &str) -> Result<Vec<T>> {
    let failed =
        |cause: &dyn Display| Error::usage(format!("cannot use {keyword} {}: {cause}", file.display()));
    let bytes = std::fs::read(file).map_err(|cause| failed(&cause).caused_by(cause))?;
    // The parser's errors quote the file, which may hold a key too.
    let items =
        T::pem_slice_iter(&bytes).collect::<Result<Vec<_>, _>>().ok().filter(|items| !items.is_empty());
    items.ok_or_else(|| failed(&format!("it holds no {what} in PEM")))
}
