//! Parses a point, with the error that callers see.

use std::str::FromStr;

use super::Error;
use crate::source::Point;

impl FromStr for Point {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self, Error> {
        Self::parse(text).map_err(|error| Error(error.context(format!("{text:?} is no point"))))
    }
}
