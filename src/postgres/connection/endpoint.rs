//! Where and how to connect: tries the hosts of a connection string until one fits.

use std::fmt;
use std::path::Path;
use std::sync::Arc;

use percent_encoding::{AsciiSet, CONTROLS, utf8_percent_encode};

use super::session::in_own_transaction;
use super::settings::{self, Host, Settings, Target, Values};
use super::transport::Address;
use super::wait::{Deadline, no_answer};
use super::{Connection, conninfo, defaults, login};
use crate::model::{Error, ErrorKind, Result, Stop};

const URL_SYNTAX: &AsciiSet = &CONTROLS.add(b' ').add(b'%').add(b'/').add(b':').add(b'?').add(b'@').add(b',');

/// A server and how to log in to it. It is shown as a URL, always without its password.
#[derive(Clone)]
pub struct Endpoint {
    settings: Arc<Settings>,
    /// Never empty.
    hosts: Vec<Host>,
    target: Target,
    /// The number by which the sessions of one run are found on the server.
    pub(in crate::postgres) tag: Option<u32>,
    /// It only asks whether the server is up, so no password is looked for.
    pub(super) is_ping: bool,
    /// Replication is physical, under this application name.
    pub(super) physical: Option<Arc<str>>,
}

impl Endpoint {
    /// Whether `text` is meant as a connection string, rather than a path.
    pub fn recognizes(text: &str) -> bool {
        conninfo::recognizes(text)
    }

    pub fn parse(text: &str, password_command: Option<&str>) -> Result<Self> {
        // A variable that is not UTF-8 must not pass for one that is not set.
        let variable = |name: &str| Some(std::env::var_os(name)?.to_string_lossy().into_owned());
        Self::parse_in(text, password_command, variable, std::env::home_dir().as_deref())
    }

    /// Parses `text` without the environment, the home folder and the system's service file.
    #[cfg(any(test, fuzzing))]
    pub fn parse_alone(text: &str) -> Result<Self> {
        Self::parse_in(text, None, |name| (name == "PGSYSCONFDIR").then(|| "/nonexistent".to_owned()), None)
    }

    #[cfg(any(test, fuzzing))]
    pub fn has_password(&self, password: &str) -> bool {
        self.settings.passwords.given.as_deref() == Some(password)
    }

    pub(super) fn parse_in(
        text: &str,
        password_command: Option<&str>,
        variable: impl Fn(&str) -> Option<String>,
        home: Option<&Path>,
    ) -> Result<Self> {
        let mut keywords = conninfo::parse(text)?;
        defaults::complete(&mut keywords, variable, home)?;
        let values = Values(&keywords);
        let settings = Arc::new(Settings::new(&values, password_command, home)?);
        Ok(Self {
            target: settings.target,
            settings,
            hosts: settings::hosts(&values)?,
            tag: None,
            is_ping: false,
            physical: None,
        })
    }

    pub fn connect(&self, stop: &Stop) -> Result<Connection> {
        Self { physical: None, ..self.clone() }.search(false, stop)
    }

    /// A connection that takes the commands of logical replication as well as SQL.
    pub fn connect_replication(&self, stop: &Stop) -> Result<Connection> {
        Self { physical: None, ..self.clone() }.search(true, stop)
    }

    /// A connection that takes the commands of physical replication. It has no database, and so no SQL.
    pub fn connect_physical(&self, application_name: &str, stop: &Stop) -> Result<Connection> {
        let physical = Self { physical: Some(application_name.into()), ..self.clone() };
        physical.search(true, stop)
    }

    /// Passes over standbys, if there are several hosts and the connection string has no preference.
    pub fn preferring_primary(&self) -> Self {
        let undecided = self.target == Target::Any && self.hosts.len() > 1;
        Self { target: if undecided { Target::Primary } else { self.target }, ..self.clone() }
    }

    /// Keeps only the host whose URL is `shown`, if there is one.
    pub(in crate::postgres) fn narrowed(self, shown: &str) -> Self {
        let mut each = self.hosts.iter().map(|host| Self { target: Target::Any, ..self.only(host.clone()) });
        each.find(|one| one.to_string() == shown).unwrap_or(self)
    }

    /// Polls the server without a password, since an open session is not told of a smart shutdown.
    pub fn is_shutting_down(&self, stop: &Stop) -> bool {
        let ping = Self { is_ping: true, target: Target::Any, ..self.clone() };
        ping.connect(stop).is_err_and(|error| error.sqlstate() == Some("57P03"))
    }

    pub(super) fn settings(&self) -> &Settings {
        &self.settings
    }

    /// The first host, which for a pinned endpoint is the only one.
    pub(super) fn host(&self) -> &Host {
        &self.hosts[0]
    }

    fn only(&self, host: Host) -> Self {
        Self { hosts: vec![host], ..self.clone() }
    }

    fn search(&self, replication: bool, stop: &Stop) -> Result<Connection> {
        let targets = match self.target {
            Target::PreferStandby if self.hosts.len() == 1 && self.host().address.is_some() => {
                vec![Target::Any]
            }
            Target::PreferStandby => vec![Target::Standby, Target::Any],
            target => vec![target],
        };
        let hosts = self.ordered(self.hosts.clone());
        let mut failures = Vec::new();
        'search: for target in targets {
            failures.clear();
            for host in &hosts {
                let addresses = Address::resolve(host, self.deadline(), stop).unwrap_or_else(|error| {
                    failures.push((self.only(host.clone()), error));
                    Vec::new()
                });
                for address in self.ordered(addresses) {
                    let pinned = self.only(Host { address: Some(address), ..host.clone() });
                    let error = match pinned.open(target, replication, stop) {
                        Ok(connection) => return Ok(connection),
                        Err(error) => error,
                    };
                    tracing::debug!("cannot connect to {pinned}: {}", error.message());
                    // As in libpq, a server that refuses the login ends the search.
                    let is_final = error.kind() != ErrorKind::Connection;
                    failures.push((pinned, error));
                    if is_final {
                        break 'search;
                    }
                }
            }
        }
        stop.check()?;
        let doing = if replication { "cannot connect for replication to" } else { "cannot connect to" };
        let (last, error) = failures.pop().unwrap_or_else(|| (self.clone(), no_answer()));
        let error = error.context(format_args!("{doing} {last}"));
        Err(failures.iter().fold(error, |error, (tried, cause)| {
            error.hint(format!("Also tried {tried}: {}", cause.message()))
        }))
    }

    fn open(&self, target: Target, replication: bool, stop: &Stop) -> Result<Connection> {
        let mut connection = login::log_in(self, replication, self.deadline(), stop)?;
        if self.physical.is_none() && connection.parameter("in_hot_standby") == Some("on") {
            connection.avoid_serializable(self.deadline())?;
        }
        if target == Target::Any {
            return Ok(connection);
        }
        let (standby, read_only) = if self.physical.is_some() {
            let [standby, read_only] = ["in_hot_standby", "default_transaction_read_only"]
                .map(|name| connection.parameter(name) == Some("on"));
            (standby, standby || read_only)
        } else {
            // The server reports both by itself, but a pooler does not pass them on.
            let sql = "SELECT pg_catalog.pg_is_in_recovery(), \
                       pg_catalog.current_setting('transaction_read_only')::pg_catalog.bool";
            let row =
                connection.rows(&in_own_transaction(sql), self.deadline())?.and_then(|mut rows| rows.pop());
            let row = row.ok_or_else(no_answer)?;
            (row.flag(0)?, row.flag(1)?)
        };
        let problem = match (target, standby, read_only) {
            (Target::Primary, true, _) => "a standby",
            (Target::Standby, false, _) => "not a standby",
            (Target::ReadWrite, _, true) => "read-only",
            (Target::ReadOnly, _, false) => "not read-only",
            _ => return Ok(connection),
        };
        Err(Error::new(ErrorKind::Connection, format!("the server is {problem}"))
            .hint("Name another host, or change target_session_attrs."))
    }

    fn deadline(&self) -> Deadline {
        Deadline::after(self.settings.connect_timeout)
    }

    fn ordered<T>(&self, mut items: Vec<T>) -> Vec<T> {
        if self.settings.shuffle {
            items.sort_by_cached_key(|_| getrandom::u64().unwrap_or_default());
        }
        items
    }
}

impl fmt::Display for Endpoint {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let encoded = |text| utf8_percent_encode(text, URL_SYNTAX);
        write!(out, "postgres://{}", encoded(&self.settings.user))?;
        for (index, Host { name, port, .. }) in self.hosts.iter().enumerate() {
            out.write_str(if index == 0 { "@" } else { "," })?;
            if name.parse::<std::net::Ipv6Addr>().is_ok() {
                write!(out, "[{name}]:{port}")?;
            } else {
                write!(out, "{}:{port}", encoded(name))?;
            }
        }
        write!(out, "/{}", encoded(&self.settings.database))
    }
}

impl fmt::Debug for Endpoint {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, out)
    }
}

#[cfg(test)]
mod tests {
    use super::Endpoint;
    use crate::postgres::connection::redact::redact;

    fn shown(text: &str) -> String {
        let parsed = Endpoint::parse_in(text, None, |name| (name == "PGUSER").then(|| "env".into()), None);
        parsed.map_or_else(|error| error.to_string(), |endpoint| format!("{endpoint:?}"))
    }

    #[test]
    fn a_path_is_not_taken_for_a_server() {
        for server in
            ["postgres://", "postgresql://db/shop", "dbname=shop", " host = /tmp", "hots=db user=ann"]
        {
            assert!(Endpoint::recognizes(server), "{server}");
        }
        for path in ["", "lake", "host", "lake/dt=1", "dt=1", "./host=db", "lake/user=ann", "s3://b/port=1"] {
            assert!(!Endpoint::recognizes(path), "{path}");
        }
    }

    #[test]
    fn an_endpoint_is_shown_as_a_url_that_leads_back_to_it() {
        for (text, url) in [
            ("postgres://ann:p@ss?@[::1]:1,db/a%20b", "postgres://ann@[::1]:1,db:5432/a%20b"),
            ("postgres://db?password=a@b", "postgres://env@db:5432/env"),
            ("postgres://db:1/shop?user=ann@corp", "postgres://ann%40corp@db:1/shop"),
            ("host=/run/pg,db port=7 password=x", "postgres://env@%2Frun%2Fpg:7,db:7/env"),
        ] {
            assert_eq!([shown(text), shown(url)], [url; 2]);
        }
    }

    #[test]
    fn a_password_left_unescaped_is_still_not_shown() {
        let mut random = fastrand::Rng::with_seed(3);
        let pieces =
            ["zq", "zq", "1", "é", "@", ":", "/", "?", "&", "=", "%", "#", ",", "[", "]", "'", "\\", " "];
        for _ in 0..20_000 {
            let password: String = (0..random.usize(1..8)).map(|_| random.choice(pieces).unwrap()).collect();
            for text in [
                format!("postgres://ann:{password}@db/shop"),
                format!("postgres://db/shop?password={password}"),
                format!("host=db password={password} user=ann"),
            ] {
                assert!(!shown(&text).contains("zq"), "{text}: {}", shown(&text));
                assert!(!redact(&text).contains("zq"), "{text}: {}", redact(&text));
            }
        }
    }
}
