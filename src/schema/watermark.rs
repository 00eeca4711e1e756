//! Ties a time on the source's clock to a position in its WAL.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::model::{Lsn, Time};

/// Every transaction that had committed by `time`, on the server's clock, ends at or before `lsn`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct Watermark {
    pub time: Time,
    pub lsn: Lsn,
}
