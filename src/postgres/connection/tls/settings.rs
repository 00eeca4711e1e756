//! The `ssl…` keywords of a connection string.

use std::path::{Path, PathBuf};

use rustls::SupportedProtocolVersion;
use rustls::version::{TLS12, TLS13};

use crate::model::{Error, Result};
use crate::postgres::connection::settings::{Demand, Values};

/// `sslmode`, from the weakest to the strictest.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum SslMode {
    Disable,
    Allow,
    Prefer,
    Require,
    VerifyCa,
    VerifyFull,
}

const MODES: [(&str, SslMode); 6] = [
    ("disable", SslMode::Disable),
    ("allow", SslMode::Allow),
    ("prefer", SslMode::Prefer),
    ("require", SslMode::Require),
    ("verify-ca", SslMode::VerifyCa),
    ("verify-full", SslMode::VerifyFull),
];

const CERTIFICATE_MODES: [(&str, Demand); 3] =
    [("disable", Demand::Disable), ("allow", Demand::Prefer), ("require", Demand::Require)];

/// How a connection is encrypted, and which files that takes.
pub struct TlsSettings {
    pub mode: SslMode,
    /// Start with the handshake, without asking first.
    pub direct: bool,
    pub certificate_mode: Demand,
    pub(super) sni: bool,
    pub(super) versions: Vec<&'static SupportedProtocolVersion>,
    pub(super) system_roots: bool,
    pub(super) roots: Option<PathBuf>,
    pub(super) certificate: Option<PathBuf>,
    pub(super) key: Option<PathBuf>,
    pub(super) revocations: Option<PathBuf>,
    pub(super) revocation_folder: Option<PathBuf>,
    /// Where the files that were not named are looked for.
    pub(super) default_folder: Option<PathBuf>,
}

impl TlsSettings {
    pub fn new(values: &Values<'_>, home: Option<&Path>) -> Result<Self> {
        let system_roots = values.text("sslrootcert") == Some("system");
        let default_mode = if system_roots { SslMode::VerifyFull } else { SslMode::Prefer };
        let mode = values.choice("sslmode", &MODES)?.unwrap_or(default_mode);
        if system_roots && mode != SslMode::VerifyFull {
            return Err(Error::usage("sslrootcert=system needs sslmode=verify-full").hint(
                "Anyone can get a certificate from a public authority; only its name tells servers apart.",
            ));
        }
        let direct = values.choice("sslnegotiation", &[("postgres", false), ("direct", true)])? == Some(true);
        if direct && mode < SslMode::Require {
            return Err(Error::usage(
                "sslnegotiation=direct needs sslmode=require, verify-ca or verify-full",
            ));
        }
        let path = |keyword| values.text(keyword).map(PathBuf::from);
        Ok(Self {
            mode,
            direct,
            certificate_mode: values.choice("sslcertmode", &CERTIFICATE_MODES)?.unwrap_or(Demand::Prefer),
            sni: values.choice("sslsni", &[("0", false), ("1", true)])? != Some(false),
            versions: versions(values)?,
            system_roots,
            roots: path("sslrootcert"),
            certificate: path("sslcert"),
            key: path("sslkey"),
            revocations: path("sslcrl"),
            revocation_folder: path("sslcrldir"),
            default_folder: home.map(|home| home.join(".postgresql")),
        })
    }
}

fn versions(values: &Values<'_>) -> Result<Vec<&'static SupportedProtocolVersion>> {
    let minor = |keyword, default| {
        let names = ["TLSv1", "TLSv1.1", "TLSv1.2", "TLSv1.3"];
        let position = |text: &str| names.iter().position(|name| name.eq_ignore_ascii_case(text));
        let minor = values.text(keyword).map_or(Some(default), position);
        minor.ok_or_else(|| Error::usage(format!("{keyword} must be one of: {}", names.join(", "))))
    };
    let allowed = minor("ssl_min_protocol_version", 2)?..=minor("ssl_max_protocol_version", 3)?;
    let known = [(3, &TLS13), (2, &TLS12)];
    let versions: Vec<_> =
        known.iter().filter(|(minor, _)| allowed.contains(minor)).map(|known| known.1).collect();
    if versions.is_empty() {
        return Err(Error::usage(
            "ssl_min_protocol_version and ssl_max_protocol_version must allow TLSv1.2 or TLSv1.3",
        ));
    }
    Ok(versions)
}
