//! The object ids that are the same in every cluster.

/// `FirstNormalObjectId`: everything that initdb creates has a lower one.
pub const FIRST_NORMAL_OBJECT_ID: u32 = 16384;

pub const PG_CATALOG: u32 = 11;
pub const DEFAULT_TABLESPACE: u32 = 1663;
pub const GLOBAL_TABLESPACE: u32 = 1664;

pub const PG_ATTRIBUTE: u32 = 1249;
pub const PG_PROC: u32 = 1255;
pub const PG_CLASS: u32 = 1259;
pub const PG_DATABASE: u32 = 1262;
pub const PG_ATTRDEF: u32 = 2604;
pub const PG_DESCRIPTION: u32 = 2609;
pub const PG_LARGEOBJECT: u32 = 2613;
pub const PG_REWRITE: u32 = 2618;
