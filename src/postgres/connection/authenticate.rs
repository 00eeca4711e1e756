//! Answers the server's authentication requests, as far as `require_auth` and `channel_binding` allow.

use std::time::Instant;

use postgres_protocol::authentication::md5_hash;
use postgres_protocol::authentication::sasl::{
    ChannelBinding, SCRAM_SHA_256, SCRAM_SHA_256_PLUS, ScramSha256,
};
use postgres_protocol::message::frontend;

use super::settings::{Demand, Host, Settings};
use super::tls;
use super::wait::Deadline;
use super::wire::Wire;
use crate::model::{Cursor, Error, Result};

const METHODS: [&str; 7] = ["none", "password", "md5", "scram-sha-256", "gss", "sspi", "oauth"];

/// The methods that `require_auth` allows.
pub struct Methods(Vec<&'static str>);

impl Methods {
    pub fn parse(list: Option<&str>) -> Result<Self> {
        let Some(list) = list else { return Ok(Self(METHODS.to_vec())) };
        let negated = list.starts_with('!');
        let names = list.split(',').map(|name| if negated { name.strip_prefix('!') } else { Some(name) });
        let names: Option<Vec<_>> = names.map(|name| name.filter(|name| METHODS.contains(name))).collect();
        let names = names.ok_or_else(|| {
            Error::usage(format!("require_auth must list some of: {}", METHODS.join(", ")))
                .hint("To forbid methods instead, put ! before every one.")
        })?;
        Ok(Self(METHODS.into_iter().filter(|method| names.contains(method) != negated).collect()))
    }
}

enum Step {
    Start,
    PasswordSent,
    ScramStarted(ScramSha256),
    ScramProved(ScramSha256),
    ScramVerified,
    Done,
}

/// The client's side of one login's authentication.
pub struct Authentication<'a> {
    settings: &'a Settings,
    host: &'a Host,
    is_ping: bool,
    step: Step,
    /// Where the password came from, once one is used.
    pub provenance: Option<String>,
}

impl<'a> Authentication<'a> {
    pub fn new(endpoint: &'a super::Endpoint) -> Self {
        Self {
            settings: endpoint.settings(),
            host: endpoint.host(),
            is_ping: endpoint.is_ping,
            step: Step::Start,
            provenance: None,
        }
    }

    pub fn is_done(&self) -> bool {
        matches!(self.step, Step::Done)
    }

    /// Answers the body of one Authentication message.
    pub fn answer(&mut self, request: &[u8], wire: &mut Wire, deadline: &mut Deadline) -> Result<()> {
        let malformed = |_| Error::malformed("the server sent a malformed authentication request");
        let scram_failed = |cause: std::io::Error| {
            Error::refused(format!("the server's part of SCRAM is wrong ({cause})")).caused_by(cause)
        };
        let mut request = Cursor::new(request);
        self.step = match (request.u32().map_err(malformed)?, std::mem::replace(&mut self.step, Step::Start))
        {
            (0, Step::Start) => self.allow("none", false).map(|()| Step::Done)?,
            (0, Step::PasswordSent | Step::ScramVerified) => Step::Done,
            (3, Step::Start) => {
                self.allow("password", false)?;
                let password = self.password(wire, deadline)?;
                wire.send(*deadline, |out| frontend::password_message(&password, out))?;
                Step::PasswordSent
            }
            (5, Step::Start) => {
                self.allow("md5", false)?;
                let salt = request.array().map_err(malformed)?;
                let hash = md5_hash(self.settings.user.as_bytes(), &self.password(wire, deadline)?, salt);
                wire.send(*deadline, |out| frontend::password_message(hash.as_bytes(), out))?;
                Step::PasswordSent
            }
            (10, Step::Start) => Step::ScramStarted(self.start_scram(request.rest(), wire, deadline)?),
            (11, Step::ScramStarted(mut scram)) => {
                scram.update(request.rest()).map_err(scram_failed)?;
                wire.send(*deadline, |out| frontend::sasl_response(scram.message(), out))?;
                Step::ScramProved(scram)
            }
            (12, Step::ScramProved(mut scram)) => {
                scram.finish(request.rest()).map_err(scram_failed)?;
                Step::ScramVerified
            }
            (7 | 9, Step::Start) => return Err(unsupported("GSSAPI or SSPI")),
            (code, Step::Start) if !matches!(code, 11 | 12) => {
                return Err(unsupported(&format!("method {code}")));
            }
            // Among these is a server that lets us in without proving that it knows the password.
            _ => return Err(Error::malformed("the server sent an authentication request out of turn")),
        };
        Ok(())
    }

    fn start_scram(&mut self, offer: &[u8], wire: &mut Wire, deadline: &mut Deadline) -> Result<ScramSha256> {
        let offers = |name: &str| offer.split(|&byte| byte == 0).any(|offered| offered == name.as_bytes());
        let session = wire.transport.tls();
        if offers(SCRAM_SHA_256_PLUS) && session.is_none() {
            return Err(Error::refused("the server offers channel binding on a connection without TLS")
                .hint("Something between has removed the encryption. Use sslmode=verify-full."));
        }
        let (mechanism, binding) = match session.filter(|_| self.settings.channel_binding != Demand::Disable)
        {
            Some(session) if offers(SCRAM_SHA_256_PLUS) => {
                (SCRAM_SHA_256_PLUS, ChannelBinding::tls_server_end_point(tls::end_point_hash(session)?))
            }
            // Saying that we could have bound lets the server notice an offer that was tampered with.
            Some(_) => (SCRAM_SHA_256, ChannelBinding::unrequested()),
            None => (SCRAM_SHA_256, ChannelBinding::unsupported()),
        };
        if !offers(mechanism) {
            return Err(unsupported("OAuth or another SASL mechanism than SCRAM-SHA-256"));
        }
        self.allow("scram-sha-256", mechanism == SCRAM_SHA_256_PLUS)?;
        let scram = ScramSha256::new(&self.password(wire, deadline)?, binding);
        wire.send(*deadline, |out| frontend::sasl_initial_response(mechanism, scram.message(), out))?;
        Ok(scram)
    }

    fn allow(&self, method: &str, bound: bool) -> Result<()> {
        if !self.settings.methods.0.contains(&method) {
            let message =
                format!("the server's authentication method is \"{method}\", which require_auth forbids");
            return Err(Error::refused(message).hint("Change require_auth, or the server's pg_hba.conf."));
        }
        if self.settings.channel_binding == Demand::Require && !bound {
            return Err(Error::refused("channel_binding is required, and the server does not offer it")
                .hint("It takes TLS, and scram-sha-256 in the server's pg_hba.conf."));
        }
        Ok(())
    }

    fn password(&mut self, wire: &Wire, deadline: &mut Deadline) -> Result<Vec<u8>> {
        if self.is_ping {
            return Err(Error::refused("the server asks for a password"));
        }
        let Settings { passwords, database, user, .. } = self.settings;
        let started = Instant::now();
        let password = passwords.find(self.host, database, user, &wire.stop)?;
        // The password command has a limit of its own.
        deadline.extend(started.elapsed());
        tracing::debug!("the password comes from {}", password.provenance);
        self.provenance = Some(password.provenance);
        Ok(password.secret)
    }
}

fn unsupported(method: &str) -> Error {
    Error::refused(format!("the server asks for authentication by {method}, which is not supported"))
        .hint("Let this role in by scram-sha-256 or cert in the server's pg_hba.conf.")
}
