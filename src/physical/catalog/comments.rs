//! Reads the comments on tables and their columns from `pg_description`.

use std::collections::HashMap;

use super::definitions::Chunks;
use super::reader::Reader;
use crate::model::{Description, Result};
use crate::physical::oids::{PG_CLASS, PG_DESCRIPTION};

/// Reads the comments, by the table's oid. The descriptions have no key yet.
pub fn read_comments(reader: &Reader<'_>) -> Result<HashMap<u32, Description>> {
    let chunks = Chunks::read(reader, PG_DESCRIPTION)?;
    let mut descriptions: HashMap<u32, Description> = HashMap::new();
    let columns = ["objoid", "classoid", "objsubid", "description"];
    reader.scan_relation(PG_DESCRIPTION, columns, |_, [table, class, number, text]| {
        if class.oid()? != PG_CLASS {
            return Ok(());
        }
        let table = table.oid()?;
        let number = number.i32()?;
        let text = reader.database.encoding.name_text(&text.toasted_payload(&chunks)?);
        let description = descriptions.entry(table).or_default();
        let mut attributes = reader.attributes.get(&table).into_iter().flatten();
        if number == 0 {
            description.comment = Some(text);
        } else if let Some(column) = attributes.find(|row| i32::from(row.number) == number) {
            description.column_comments.insert(column.name.clone(), text);
        }
        Ok(())
    })?;
    Ok(descriptions)
}
