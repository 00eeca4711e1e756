//! Checks the values of a completed connection string, and gives them their types and defaults.

use std::net::{IpAddr, SocketAddr};
use std::path::{Path, PathBuf};
use std::time::Duration;

use super::authenticate::Methods;
use super::conninfo::Keywords;
use super::password::Passwords;
use super::tls::TlsSettings;
use super::transport::Address;
use crate::model::{Error, Result};

pub const SOCKET_FOLDERS: [&str; 2] = ["/var/run/postgresql", "/tmp"];
const CONNECT_TIMEOUT: i32 = 20;

/// One of the hosts of a connection string.
#[derive(Clone)]
pub struct Host {
    /// A host name, an address or a socket's folder. Certificates and the password file go by it.
    pub name: String,
    pub port: u16,
    /// Known without looking `name` up.
    pub address: Option<Address>,
}

/// The keepalive settings and the timeout of a TCP socket.
#[derive(Clone, Copy)]
pub struct Tcp {
    pub keepalives: bool,
    pub idle: Duration,
    pub interval: Duration,
    pub count: u32,
    pub user_timeout: Option<Duration>,
}

/// How firmly a feature such as channel binding is asked for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Demand {
    Disable,
    Prefer,
    Require,
}

/// `target_session_attrs`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Target {
    Any,
    ReadWrite,
    ReadOnly,
    Primary,
    Standby,
    PreferStandby,
}

/// A connection string's settings, apart from its hosts. It holds a password, so it has no `Debug`.
pub struct Settings {
    pub user: String,
    pub database: String,
    pub application_name: String,
    pub options: Option<String>,
    pub passwords: Passwords,
    pub methods: Methods,
    pub channel_binding: Demand,
    pub tls: TlsSettings,
    pub tcp: Tcp,
    pub connect_timeout: Duration,
    pub target: Target,
    pub shuffle: bool,
}

/// Typed access to the keywords.
pub struct Values<'a>(pub &'a Keywords);

impl Values<'_> {
    /// An empty value stands for the default.
    pub fn text(&self, keyword: &str) -> Option<&str> {
        self.0.get(keyword).map(String::as_str).filter(|value| !value.is_empty())
    }

    /// An empty choice is an error, as in libpq: `sslmode=$UNSET` must not lower the guard.
    pub fn choice<T: Copy>(&self, keyword: &str, choices: &[(&str, T)]) -> Result<Option<T>> {
        let Some(value) = self.0.get(keyword) else { return Ok(None) };
        let chosen = choices.iter().find(|(name, _)| name == value).ok_or_else(|| {
            let names: Vec<_> = choices.iter().map(|(name, _)| *name).collect();
            Error::usage(format!("{keyword} must be one of: {}", names.join(", ")))
        })?;
        Ok(Some(chosen.1))
    }

    fn number(&self, keyword: &str) -> Result<Option<i32>> {
        let number = self.text(keyword).map(|text| text.trim().parse()).transpose();
        number.map_err(|_| Error::usage(format!("{keyword} must be a whole number")))
    }

    fn positive(&self, keyword: &str) -> Result<Option<u32>> {
        Ok(self.number(keyword)?.filter(|&number| number > 0).map(i32::cast_unsigned))
    }
}

const DEMANDS: [(&str, Demand); 3] =
    [("disable", Demand::Disable), ("prefer", Demand::Prefer), ("require", Demand::Require)];

const TARGETS: [(&str, Target); 6] = [
    ("any", Target::Any),
    ("read-write", Target::ReadWrite),
    ("read-only", Target::ReadOnly),
    ("primary", Target::Primary),
    ("standby", Target::Standby),
    ("prefer-standby", Target::PreferStandby),
];

impl Settings {
    pub fn new(values: &Values<'_>, password_command: Option<&str>, home: Option<&Path>) -> Result<Self> {
        refuse_stray_password(values)?;
        refuse_unsupported(values)?;
        let user = match values.text("user") {
            Some(user) => user.to_owned(),
            None => whoami::username().map_err(|_| {
                Error::usage("this account has no name to log in with").hint("Give a user, or set PGUSER.")
            })?,
        };
        let name = values.text("application_name").or(values.text("fallback_application_name"));
        let seconds = |keyword, default| {
            Ok::<_, Error>(Duration::from_secs(values.positive(keyword)?.unwrap_or(default).into()))
        };
        Ok(Self {
            database: values.text("dbname").unwrap_or(&user).to_owned(),
            user,
            application_name: name.unwrap_or("pg_arrow").to_owned(),
            options: values.text("options").map(String::from),
            passwords: Passwords {
                command: password_command.map(String::from),
                given: values.text("password").map(String::from),
                file: values.text("passfile").map(PathBuf::from).or_else(|| Some(home?.join(".pgpass"))),
            },
            methods: Methods::parse(values.text("require_auth"))?,
            channel_binding: values.choice("channel_binding", &DEMANDS)?.unwrap_or(Demand::Prefer),
            tls: TlsSettings::new(values, home)?,
            tcp: Tcp {
                keepalives: values.number("keepalives")? != Some(0),
                idle: seconds("keepalives_idle", 60)?,
                interval: seconds("keepalives_interval", 10)?,
                count: values.positive("keepalives_count")?.unwrap_or(6),
                user_timeout: values.positive("tcp_user_timeout")?.map(|ms| Duration::from_millis(ms.into())),
            },
            connect_timeout: match values.number("connect_timeout")?.unwrap_or(CONNECT_TIMEOUT) {
                ..=0 => Duration::MAX,
                seconds => Duration::from_secs(seconds.cast_unsigned().into()),
            },
            target: values.choice("target_session_attrs", &TARGETS)?.unwrap_or(Target::Any),
            shuffle: values.choice("load_balance_hosts", &[("disable", false), ("random", true)])?
                == Some(true),
        })
    }
}

/// `user= password=x` and `host=h;password=x` are well formed, and would put the password in every message.
fn refuse_stray_password(values: &Values<'_>) -> Result<()> {
    for (&keyword, value) in values.0 {
        let is_name = matches!(keyword, "host" | "user" | "dbname");
        let stray = value.to_ascii_lowercase().contains("password=") || (is_name && value.contains("://"));
        if stray && !keyword.ends_with("password") {
            return Err(Error::usage(format!("the value of {keyword} holds other connection settings"))
                .hint("Separate settings with spaces, or in a URL with &. Write an empty value as ''."));
        }
    }
    Ok(())
}

fn refuse_unsupported(values: &Values<'_>) -> Result<()> {
    let unsupported = |what: &str| {
        Err(Error::usage(format!("{what} is not supported"))
            .hint("Leave it out, here and in the PG* variables."))
    };
    let versions = [("3.0", false), ("3.2", true), ("latest", true)];
    values.choice("max_protocol_version", &versions)?;
    if values.choice("min_protocol_version", &versions)? == Some(true) {
        return unsupported("min_protocol_version above 3.0");
    }
    if values.choice("gssencmode", &DEMANDS)? == Some(Demand::Require) {
        return unsupported("gssencmode=require");
    }
    let is_unsupported = |keyword: &&&str| {
        keyword.starts_with("oauth_")
            || keyword.starts_with("scram_")
            || matches!(**keyword, "requirepeer" | "sslkeylogfile")
    };
    match values.0.keys().filter(is_unsupported).find(|keyword| values.text(keyword).is_some()) {
        Some(keyword) => unsupported(keyword),
        None => Ok(()),
    }
}

pub fn hosts(values: &Values<'_>) -> Result<Vec<Host>> {
    let list = |keyword| values.text(keyword).map_or(Vec::new(), |list| list.split(',').collect());
    let names = list("host");
    let addresses = list("hostaddr");
    let ports = list("port");
    let count = names.len().max(addresses.len()).max(1);
    if !names.is_empty() && !addresses.is_empty() && names.len() != addresses.len() {
        return Err(Error::usage("host and hostaddr must list as many entries each"));
    }
    if ports.len() > 1 && ports.len() != count {
        return Err(Error::usage("port must have one entry, or one for each host"));
    }
    let entry =
        |list: &[&'_ str], index: usize| list.get(index).map_or(String::new(), |entry| (*entry).to_owned());
    let port_index = |index| if ports.len() == 1 { 0 } else { index };
    (0..count)
        .map(|at| host(entry(&names, at), &entry(&addresses, at), &entry(&ports, port_index(at))))
        .collect()
}

fn host(mut name: String, address: &str, port: &str) -> Result<Host> {
    let port = if port.is_empty() { Some(5432) } else { port.trim().parse().ok().filter(|&port| port != 0) };
    let port: u16 = port.ok_or_else(|| {
        Error::usage("the port must be a number from 1 to 65535")
            .hint("A URL reads postgres://user:password@host:port/database, each part percent-encoded.")
    })?;
    let socket = |folder: &str| Path::new(folder).join(format!(".s.PGSQL.{port}"));
    if !address.is_empty() {
        let ip: IpAddr =
            address.parse().map_err(|_| Error::usage("hostaddr must be a numeric IP address"))?;
        let name = if name.is_empty() { address.to_owned() } else { name };
        return Ok(Host { name, port, address: Some(Address::Tcp(SocketAddr::new(ip, port))) });
    }
    if name.is_empty() {
        let used = SOCKET_FOLDERS.into_iter().find(|folder| socket(folder).exists());
        used.unwrap_or(SOCKET_FOLDERS[0]).clone_into(&mut name);
    }
    let address = name.starts_with(['/', '@']).then(|| Address::Unix(socket(&name)));
    Ok(Host { name, port, address })
}
