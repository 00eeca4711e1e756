//! The types of the options' values: durations, sizes, addresses, and the other layers' types that have a text form.

use std::net::{SocketAddr, ToSocketAddrs};
use std::num::NonZeroUsize;
use std::path::PathBuf;
use std::str::FromStr;
use std::time::Duration;

use super::field::Value;
use crate::admin::MaxLag;
use crate::lake::{FormatList, PartitionRule};
use crate::model::{ColumnPattern, Error, Keep, Lsn, Pattern, Result, parse_duration};
use crate::schema::{KeylessRule, SlotName};
use crate::source::{Point, refuse_connection_string};
use crate::types::CastRule;

/// How long a change waits for its commit or its file while following, unless `--interval` says otherwise.
pub const DEFAULT_INTERVAL: Duration = Duration::from_secs(5);

/// A time of 1 ms or more.
#[derive(Clone, Copy)]
pub struct Interval(pub Duration);

impl FromStr for Interval {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        parse_duration(text)
            .filter(|&duration| duration >= Duration::from_millis(1))
            .map(Self)
            .ok_or_else(|| Error::usage("write a time of 1ms or more, such as 200ms, 5s or 1m"))
    }
}

/// A number of bytes. MB is a million and MiB is 1,048,576, so that a file stays under a limit however that is meant.
#[derive(Clone, Copy)]
pub struct Size(pub u64);

impl FromStr for Size {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        let (number, unit) =
            text.split_at(text.find(|character: char| character.is_ascii_alphabetic()).unwrap_or(text.len()));
        let unit = unit.to_ascii_lowercase();
        let unit = unit.strip_suffix('b').unwrap_or(&unit);
        let (base, prefix) = unit.strip_suffix('i').map_or((1000f64, unit), |prefix| (1024.0, prefix));
        let power = ["", "k", "m", "g", "t"].iter().position(|&known| known == prefix);
        let bytes = number
            .trim()
            .parse::<f64>()
            .ok()
            .zip(power)
            .map(|(number, power)| number * base.powi(power as i32));
        bytes
            .filter(|&bytes| bytes >= 1000.0)
            .map(|bytes| Self(bytes as u64))
            .ok_or_else(|| Error::usage("write a size of 1kB or more, such as 100MB or 1GiB"))
    }
}

/// Where to listen. A port alone is on loopback, and `:PORT` on every interface.
#[derive(Clone, Copy)]
pub struct Address(pub SocketAddr);

impl FromStr for Address {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        let host = if text.starts_with(':') {
            "0.0.0.0"
        } else if text.contains(':') {
            ""
        } else {
            "127.0.0.1:"
        };
        let found = format!("{host}{text}").to_socket_addrs().ok().and_then(|mut found| found.next());
        found.map(Self).ok_or_else(|| {
            Error::usage("write an address and a port, such as 127.0.0.1:9187, or :9187 for every interface")
        })
    }
}

/// How many connections or threads work at once.
#[derive(Clone, Copy)]
pub struct Jobs(pub usize);

impl FromStr for Jobs {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        let count = text.parse().ok().filter(|count| (1..=256).contains(count));
        count.map(Self).ok_or_else(|| Error::usage("write a number in 1..=256"))
    }
}

/// An item of a list, or the word `none`, which empties a list that a lake or a slot remembers.
#[derive(Clone)]
pub struct Listed<T>(pub Option<T>);

impl<T: FromStr<Err = Error>> FromStr for Listed<T> {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        (text != "none").then(|| text.parse()).transpose().map(Self)
    }
}

impl<T: Clone> Listed<T> {
    /// `None` if the option was not given, and an empty list for `none`.
    pub fn items(list: &[Self]) -> Option<Vec<T>> {
        (!list.is_empty()).then(|| list.iter().filter_map(|item| item.0.clone()).collect())
    }
}

pub fn max_lag(text: &str) -> Result<MaxLag> {
    let limit = if text.ends_with(['b', 'B']) {
        text.parse().ok().map(|Size(bytes)| MaxLag::Bytes(bytes))
    } else {
        parse_duration(text).map(MaxLag::Time)
    };
    limit.ok_or_else(|| Error::usage("write a time such as 30s, 5m, 2d or 1mo, or a size such as 500MB"))
}

macro_rules! from_str {
    ($convert:expr => $($type:ty),*) => {
        $(impl Value for $type {
            fn parse(text: &str) -> Result<Self> {
                text.parse().map_err($convert)
            }
        })*
    };
}

from_str!(Error::usage => String, u32, NonZeroUsize, Lsn);
from_str!(std::convert::identity => Address, Interval, Jobs, Size, Keep, SlotName, FormatList);
from_str!(std::convert::identity => Pattern, ColumnPattern, KeylessRule, Listed<CastRule>, Listed<PartitionRule>);

impl Value for Point {
    fn parse(text: &str) -> Result<Self> {
        Point::parse(text)
    }
}

impl Value for PathBuf {
    fn parse(text: &str) -> Result<Self> {
        let path = Self::from(text);
        refuse_connection_string(&path, "a file or a folder")?;
        Ok(path)
    }
}
