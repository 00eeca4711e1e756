//! The side file that gives, for each change, the address of the version that it replaces.

use super::table::Address;
use super::{DataFile, Run, numbers};
use crate::model::{Error, Result};
use crate::store::{Store, Stored};

/// Stores one link for each row of a change file. `None` if no row replaces another.
pub fn write(run: &Run, links: &[Address]) -> Result<Option<Stored>> {
    if links.iter().all(|&link| link == Address::NONE) {
        return Ok(None);
    }
    let column = |part: fn(&Address) -> u32| links.iter().map(|link| i64::from(part(link))).collect();
    let columns = [("file", column(|link| link.file)), ("row", column(|link| link.row))];
    numbers::write(&run.store, &run.private_key("links")?, columns).map(Some)
}

/// One link for each row of the file. It is `Address::NONE` for a row that replaces none.
pub fn read(store: &Store, file: &DataFile) -> Result<Vec<Address>> {
    let Some(stored) = &file.links else { return Ok(vec![Address::NONE; file.rows as usize]) };
    let links = numbers::read(store, stored, |[file, row]| Address { file: file as u32, row: row as u32 })?;
    match links.len() == file.rows as usize {
        true => Ok(links),
        false => Err(Error::malformed(format!("{} in {store} does not fit its change file", stored.path))),
    }
}
