//! Parses the durations, sizes and addresses that options take.

use std::net::{SocketAddr, ToSocketAddrs};
use std::time::Duration;

use crate::admin::MaxLag;
use crate::model::{Error, Result, parse_duration};

pub fn duration(text: &str) -> Result<Duration> {
    parse_duration(text)
        .filter(|&duration| duration >= Duration::from_millis(1))
        .ok_or_else(|| Error::usage("write a time of 1ms or more, such as 200ms, 5s or 1m"))
}

pub fn max_lag(text: &str) -> Result<MaxLag> {
    let limit = if text.ends_with(['b', 'B']) {
        size(text).ok().map(MaxLag::Bytes)
    } else {
        parse_duration(text).map(MaxLag::Time)
    };
    limit.ok_or_else(|| Error::usage("write a time such as 30s, 5m, 2d or 1mo, or a size such as 500MB"))
}

/// A port alone is on loopback, and `:PORT` on every interface.
pub fn address(text: &str) -> Result<SocketAddr> {
    let host = if text.starts_with(':') {
        "0.0.0.0"
    } else if text.contains(':') {
        ""
    } else {
        "127.0.0.1:"
    };
    let found = format!("{host}{text}").to_socket_addrs().ok().and_then(|mut found| found.next());
    found.ok_or_else(|| {
        Error::usage("write an address and a port, such as 127.0.0.1:9187, or :9187 for every interface")
    })
}

/// MB is a million bytes and MiB is 1,048,576, so that a file stays under a limit however that is meant.
pub fn size(text: &str) -> Result<u64> {
    let (number, unit) =
        text.split_at(text.find(|character: char| character.is_ascii_alphabetic()).unwrap_or(text.len()));
    let unit = unit.to_ascii_lowercase();
    let unit = unit.strip_suffix('b').unwrap_or(&unit);
    let (base, prefix) = unit.strip_suffix('i').map_or((1000f64, unit), |prefix| (1024.0, prefix));
    let power = ["", "k", "m", "g", "t"].iter().position(|&known| known == prefix);
    let bytes =
        number.trim().parse::<f64>().ok().zip(power).map(|(number, power)| number * base.powi(power as i32));
    bytes
        .filter(|&bytes| bytes >= 1000.0)
        .map(|bytes| bytes as u64)
        .ok_or_else(|| Error::usage("write a size of 1kB or more, such as 100MB or 1GiB"))
}
