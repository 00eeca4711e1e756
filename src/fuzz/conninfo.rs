//! Fuzzes the parser of connection strings, and the hiding of their passwords. Nothing is connected to.

use crate::model::Result;
use crate::postgres::{Endpoint, redact};

const SECRET: &str = "hunter2";

pub fn parse(input: &[u8]) -> Result<()> {
    let text = String::from_utf8_lossy(input);
    let _ = Endpoint::recognizes(&text);
    let redacted = redact(&text);
    let endpoint = Endpoint::parse_alone(&text)?;
    let shown = endpoint.to_string();
    // The mutations may also copy the secret into a user's or a host's name, which is rightly shown.
    let is_only_in_password = text.matches(SECRET).count() == 1 && endpoint.has_password(SECRET);
    assert!(!(is_only_in_password && redacted.contains(SECRET)), "{redacted}");
    assert!(!(is_only_in_password && shown.contains(SECRET)), "{shown}");
    Ok(())
}

pub fn seeds() -> Result<Vec<Vec<u8>>> {
    let seeds = [
        format!("postgres://ann:{SECRET}@db:5432/shop?sslmode=require&connect_timeout=3"),
        format!("postgresql://[::1]:5433,%2Ftmp/sh%C3%B6p?user=ann&password={SECRET}&ssl=true"),
        format!(
            r"host=a,b port=1,2 user = 'a\'b' password='{SECRET}' options='-c x=y' load_balance_hosts=random"
        ),
        format!("hostaddr=127.0.0.1 password={SECRET} require_auth=!md5,!none target_session_attrs=standby"),
        "sslrootcert=system sslnegotiation=direct ssl_min_protocol_version=TLSv1.3 keepalives_idle=5"
            .to_owned(),
    ];
    Ok(seeds.map(String::into_bytes).into())
}
