//! Splits a connection string, in either of libpq's two forms, into keywords and values.
//!
//! Where the syntax is wrong any part may be a piece of a password, so these errors never quote a value.

use std::collections::BTreeMap;

use percent_encoding::percent_decode_str;

use crate::model::{Error, Result};

/// The values of a connection string, by libpq's keywords.
pub type Keywords = BTreeMap<&'static str, String>;

/// Each of libpq's keywords, and the environment variable that stands in for it.
pub const KEYWORDS: &[(&str, Option<&str>)] = &[
    ("application_name", Some("PGAPPNAME")),
    ("channel_binding", Some("PGCHANNELBINDING")),
    ("client_encoding", None),
    ("connect_timeout", Some("PGCONNECT_TIMEOUT")),
    ("dbname", Some("PGDATABASE")),
    ("fallback_application_name", None),
    ("gssdelegation", None),
    ("gssencmode", Some("PGGSSENCMODE")),
    ("gsslib", None),
    ("host", Some("PGHOST")),
    ("hostaddr", Some("PGHOSTADDR")),
    ("keepalives", None),
    ("keepalives_count", None),
    ("keepalives_idle", None),
    ("keepalives_interval", None),
    ("krbsrvname", None),
    ("load_balance_hosts", Some("PGLOADBALANCEHOSTS")),
    ("max_protocol_version", Some("PGMAXPROTOCOLVERSION")),
    ("min_protocol_version", Some("PGMINPROTOCOLVERSION")),
    ("oauth_client_id", None),
    ("oauth_client_secret", None),
    ("oauth_issuer", None),
    ("oauth_scope", None),
    ("options", Some("PGOPTIONS")),
    ("passfile", Some("PGPASSFILE")),
    ("password", Some("PGPASSWORD")),
    ("port", Some("PGPORT")),
    ("replication", None),
    ("require_auth", Some("PGREQUIREAUTH")),
    ("requirepeer", Some("PGREQUIREPEER")),
    ("requiressl", None),
    ("scram_client_key", None),
    ("scram_server_key", None),
    ("service", Some("PGSERVICE")),
    ("ssl_max_protocol_version", Some("PGSSLMAXPROTOCOLVERSION")),
    ("ssl_min_protocol_version", Some("PGSSLMINPROTOCOLVERSION")),
    ("sslcert", Some("PGSSLCERT")),
    ("sslcertmode", Some("PGSSLCERTMODE")),
    ("sslcompression", None),
    ("sslcrl", Some("PGSSLCRL")),
    ("sslcrldir", Some("PGSSLCRLDIR")),
    ("sslkey", Some("PGSSLKEY")),
    ("sslkeylogfile", None),
    ("sslmode", Some("PGSSLMODE")),
    ("sslnegotiation", Some("PGSSLNEGOTIATION")),
    ("sslpassword", None),
    ("sslrootcert", Some("PGSSLROOTCERT")),
    ("sslsni", Some("PGSSLSNI")),
    ("target_session_attrs", Some("PGTARGETSESSIONATTRS")),
    ("tcp_user_timeout", None),
    ("user", Some("PGUSER")),
];

pub fn keyword(name: &str) -> Option<&'static str> {
    KEYWORDS.iter().map(|(keyword, _)| *keyword).find(|keyword| *keyword == name)
}

fn after_scheme(text: &str) -> Option<&str> {
    text.strip_prefix("postgres://").or_else(|| text.strip_prefix("postgresql://"))
}

/// One known keyword is enough, so that a slip in another is reported and not taken for a folder's name.
pub fn recognizes(text: &str) -> bool {
    let mut names =
        text.split('=').rev().skip(1).filter_map(|part| part.split_ascii_whitespace().next_back());
    let first = text.split('=').next().unwrap_or_default().trim();
    let opens_with_word = first.chars().all(|letter| letter.is_ascii_alphabetic() || letter == '_');
    after_scheme(text).is_some() || (opens_with_word && names.any(|name| keyword(name).is_some()))
}

pub fn parse(text: &str) -> Result<Keywords> {
    let mut found = Keywords::new();
    match after_scheme(text) {
        Some(rest) => url(rest, &mut found),
        None => pairs(text, &mut found),
    }
    .map_err(|error| error.context("the connection string is not valid"))?;
    Ok(found)
}

/// Stores one pair under its present-day name. An unknown name is quoted only if `quotable`.
pub fn store(found: &mut Keywords, name: &str, value: String, quotable: bool) -> Result<()> {
    let plain = name.len() < 40 && name.chars().all(|letter| letter.is_ascii_alphabetic() || letter == '_');
    match keyword(name) {
        Some("requiressl") => {
            found.insert("sslmode", if value.starts_with('1') { "require" } else { "prefer" }.to_owned())
        }
        Some(keyword) => found.insert(keyword, value),
        None if quotable && plain => {
            return Err(Error::usage(format!("\"{name}\" is not a connection keyword"))
                .hint("The keywords are libpq's: host, port, dbname, user, sslmode and so on."));
        }
        None => {
            return Err(Error::usage("it has an unknown keyword, not shown as it may be part of a password")
                .hint("Check the keywords. Quote a password that has spaces; in a URL, percent-encode it."));
        }
    };
    Ok(())
}

fn has_secret(found: &Keywords) -> bool {
    found.keys().any(|name| name.ends_with("password") || name.ends_with("secret") || name.ends_with("_key"))
}

fn pairs(text: &str, found: &mut Keywords) -> Result<()> {
    let mut rest = text.trim_ascii_start();
    while !rest.is_empty() {
        let name_end = rest.find(|letter: char| letter == '=' || letter.is_ascii_whitespace());
        let (name, after) = rest.split_at(name_end.unwrap_or(rest.len()));
        let after = after.trim_ascii_start().strip_prefix('=').ok_or_else(|| {
            Error::usage("a word has no \"=\" after it")
                .hint("Write keyword=value, and quote a value that has spaces: keyword='a value'.")
        })?;
        let (value, after) = value(after.trim_ascii_start())?;
        store(found, name, value, !has_secret(found))?;
        rest = after.trim_ascii_start();
    }
    Ok(())
}

/// Reads a bare or quoted value, and returns what follows it too.
fn value(text: &str) -> Result<(String, &str)> {
    let quoted = text.starts_with('\'');
    let mut letters = text[usize::from(quoted)..].chars();
    let mut value = String::new();
    loop {
        match letters.next() {
            Some('\\') => value.extend(letters.next()),
            Some('\'') if quoted => break,
            Some(letter) if quoted || !letter.is_ascii_whitespace() => value.push(letter),
            None if quoted => {
                return Err(Error::usage("a quote is never closed").hint(r"Inside quotes, write ' as \'."));
            }
            _ => break,
        }
    }
    Ok((value, letters.as_str()))
}

fn url(text: &str, found: &mut Keywords) -> Result<()> {
    // A password may hold a bare `?` or `@`, and a parameter a bare `@`.
    let opens_query =
        |&at: &usize| text[at + 1..].split_once('=').is_some_and(|(name, _)| keyword(name).is_some());
    let query_start = text.match_indices('?').map(|(at, _)| at).find(opens_query).unwrap_or(text.len());
    let authority_end = text.find('/').unwrap_or(text.len()).min(query_start);
    let (user_info, rest) =
        text[..authority_end].rfind('@').map_or(("", text), |at| (&text[..at], &text[at + 1..]));
    let (rest, query) = rest.split_once('?').unwrap_or((rest, ""));
    let (hosts, database) = rest.split_once('/').unwrap_or((rest, ""));
    if database.contains('@') && text[..authority_end].contains(':') {
        return Err(Error::usage("it has an \"@\" after a \"/\"")
            .hint("Write / in a password as %2F, and @ in a database's name as %40."));
    }
    let (user, password) = user_info.split_once(':').unwrap_or((user_info, ""));
    let (names, ports): (Vec<_>, Vec<_>) = hosts.split(',').map(host_and_port).collect::<Result<_>>()?;
    let names = names.join(",");
    let ports = ports.join(",");
    let parts =
        [("user", user), ("password", password), ("host", &names), ("port", &ports), ("dbname", database)];
    for (keyword, value) in parts.into_iter().filter(|(_, value)| !value.is_empty()) {
        found.insert(keyword, decode(value)?);
    }
    parameters(query, found)
}

fn parameters(query: &str, found: &mut Keywords) -> Result<()> {
    let mut given = Keywords::new();
    for pair in query.split_terminator('&') {
        let (name, value) =
            pair.split_once('=').filter(|(_, value)| !value.contains('=')).ok_or_else(|| {
                Error::usage("each parameter after the \"?\" needs exactly one \"=\"")
                    .hint("Inside a value, write = as %3D and & as %26.")
            })?;
        let quotable = !has_secret(&given) && !query.contains('@');
        match (decode(name)?.as_str(), decode(value)?) {
            // JDBC's spelling, which libpq takes too.
            ("ssl", value) if value == "true" => store(&mut given, "sslmode", "require".to_owned(), true)?,
            (name, value) => store(&mut given, name, value, quotable)?,
        }
    }
    found.append(&mut given);
    Ok(())
}

fn host_and_port(text: &str) -> Result<(&str, &str)> {
    let Some(bracketed) = text.strip_prefix('[') else {
        return Ok(text.split_once(':').unwrap_or((text, "")));
    };
    let parts = bracketed.split_once(']').filter(|(address, _)| !address.is_empty());
    parts
        .and_then(|(address, rest)| {
            Some((address, if rest.is_empty() { rest } else { rest.strip_prefix(':')? }))
        })
        .ok_or_else(|| Error::usage("an IPv6 address is malformed").hint("Write it as [::1] or [::1]:5432."))
}

fn decode(text: &str) -> Result<String> {
    let is_escape = |after: &str| {
        after.as_bytes().first_chunk::<2>().is_some_and(|digits| digits.iter().all(u8::is_ascii_hexdigit))
    };
    let decoded = percent_decode_str(text).decode_utf8().ok();
    decoded
        .filter(|decoded| text.split('%').skip(1).all(is_escape) && !decoded.contains('\0'))
        .map(String::from)
        .ok_or_else(|| {
            Error::usage("it has a bad percent-escape").hint("Write % itself as %25, and text as UTF-8.")
        })
}
