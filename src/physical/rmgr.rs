//! The ids of the resource managers whose WAL records are interpreted.

pub const XLOG: u8 = 0;
pub const TRANSACTION: u8 = 1;
pub const STORAGE: u8 = 2;
pub const CLOG: u8 = 3;
pub const DATABASE: u8 = 4;
pub const TABLESPACE: u8 = 5;
pub const MULTIXACT: u8 = 6;
pub const RELMAP: u8 = 7;
pub const STANDBY: u8 = 8;
pub const HEAP2: u8 = 9;
pub const HEAP: u8 = 10;
pub const GENERIC: u8 = 20;
