//! The name of a replication slot, and of the publications that go with it.

use std::fmt;
use std::str::FromStr;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::model::{Error, Result};

/// The name of a replication slot. It is safe in SQL without quotes, and leaves room for a publication's
/// suffix.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(try_from = "String")]
pub struct SlotName(String);

impl SlotName {
    /// `prefix`, an underscore and eight random hexadecimal digits.
    pub fn random(prefix: &str) -> Result<Self> {
        format!("{prefix}_{:08x}", getrandom::u32().map_err(Error::refused_from)?).parse()
    }
}

impl FromStr for SlotName {
    type Err = Error;

    fn from_str(name: &str) -> Result<Self> {
        let plain =
            name.bytes().all(|byte| byte.is_ascii_lowercase() || byte.is_ascii_digit() || byte == b'_');
        match plain && (1..=56).contains(&name.len()) {
            true => Ok(Self(name.to_owned())),
            false => {
                Err(Error::usage("a slot's name has 1 to 56 lower-case letters, digits and underscores"))
            }
        }
    }
}

impl TryFrom<String> for SlotName {
    type Error = Error;

    fn try_from(name: String) -> Result<Self> {
        name.parse()
    }
}

impl fmt::Display for SlotName {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&self.0)
    }
}

/// Stores an optional name as a string, which is what the published schemas promise. No slot's name is empty.
pub(super) mod empty_if_absent {
    use serde::{Deserialize, Deserializer, Serializer, de};

    use super::SlotName;

    pub fn serialize<S: Serializer>(name: &Option<SlotName>, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_str(name.as_ref().map_or("", |name| &name.0))
    }

    pub fn deserialize<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Option<SlotName>, D::Error> {
        let name = String::deserialize(deserializer)?;
        (!name.is_empty()).then(|| name.parse()).transpose().map_err(de::Error::custom)
    }
}

/// The names of our two publications for a slot: one for all changes, and one for tables that give only their
/// inserts.
pub fn own_publication_names(slot: &SlotName) -> [String; 2] {
    [slot.to_string(), format!("{slot}_append")]
}
