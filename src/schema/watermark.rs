//! Ties a time on the source's clock to a position in its WAL.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::model::{Lsn, Time};

/// A time on the source's clock, and a position: every transaction that had committed by `time` ends at or
/// before `lsn`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct Watermark {
    pub time: Time,
    pub lsn: Lsn,
}
