//! One database's catalog at one point, and the decoders for its tables.

use std::collections::{HashMap, HashSet};

use super::bootstrap::{AttributeRow, Database, Heaps};
use super::comments::read_comments;
use super::formatter::NameFormatter;
use super::forms::{self, FormResolver};
use super::reader::{Attributes, Reader, damaged};
use super::relations;
use super::types::Types;
use super::virtual_columns::{self, VirtualColumns};
use crate::model::{Description, Error, ErrorKind, Result, TableName};
use crate::physical::rows::{Form, HeapColumn, RowDecoder};
use crate::physical::{DiskTable, RelFileLocator};
use crate::schema::{Attribute, Catalog};
use crate::types::disk::Encoding;
use crate::types::rescued::column_argument;
use crate::types::{Column, ColumnRules, PgType};

/// One database's catalog, as read from its pages at one position.
pub struct DiskCatalog {
    pub relations: Catalog,
    files: HashMap<u32, RelFileLocator>,
    attributes: Attributes,
    types: Types,
    virtual_columns: VirtualColumns,
    keys: HashMap<u32, relations::Key>,
    /// The tables with `REPLICA IDENTITY FULL`.
    full: HashSet<u32>,
    comments: HashMap<u32, Description>,
    encoding: Encoding,
}

impl DiskCatalog {
    /// Reads everything that is needed later. `lc_monetary` is what the cluster's settings files say.
    pub fn read(heaps: &dyn Heaps, database: &Database, lc_monetary: Option<&str>) -> Result<Self> {
        let reader = Reader::open(heaps, database)?;
        let formatter = NameFormatter::read(&reader)?;
        let relations = relations::read(&reader, &formatter.schemas)?;
        Ok(Self {
            types: Types::read(&reader, &relations, formatter, lc_monetary)?,
            relations,
            virtual_columns: virtual_columns::read(&reader)?,
            keys: relations::keys(&reader)?,
            full: reader
                .classes
                .values()
                .filter(|class| class.identity == b'f')
                .map(|class| class.row.oid)
                .collect(),
            comments: read_comments(&reader)?,
            files: reader.files,
            attributes: reader.attributes,
            encoding: database.encoding,
        })
    }

    /// The main file of any permanent relation that has one.
    pub fn file(&self, oid: u32) -> Option<RelFileLocator> {
        self.files.get(&oid).copied()
    }

    pub fn files(&self) -> impl Iterator<Item = (u32, RelFileLocator)> {
        self.files.iter().map(|(oid, file)| (*oid, *file))
    }

    /// The oid of the index that makes a table's key unique.
    pub fn key_index(&self, table: u32) -> Option<u32> {
        self.keys.get(&table).map(|key| key.index)
    }

    /// A table's comments and key. A table that has been dropped since has only its key.
    pub fn describe(&self, table: &DiskTable) -> Description {
        let comments = self.comments.get(&table.oid).cloned().unwrap_or_default();
        let names = table.attributes.iter().map(|attribute| &attribute.column.name);
        Description { key: table.key_names(), ..comments }.restrict(names)
    }

    /// The columns that have not been dropped, as a server gives them, except that `generated` is empty.
    pub fn attributes(&self, table: u32) -> Result<Vec<Attribute>> {
        self.name(table)?;
        let attribute = |row: &AttributeRow| Attribute {
            number: row.number,
            column: self.column(row),
            type_oid: row.used.oid,
            typmod: row.used.typmod,
            generated: None,
        };
        Ok(self.rows(table).iter().filter(|row| !row.dropped).map(attribute).collect())
    }

    /// A decoder for the tuples of `leaf`, which is `table` or a partition of it. It gives the columns of
    /// `table` that `rules` keep.
    pub fn decoder(&self, table: u32, leaf: u32, rules: &ColumnRules) -> Result<RowDecoder> {
        let name = self.name(table)?;
        let stored = self.rows(leaf);
        let by_name: HashMap<&str, usize> = stored
            .iter()
            .enumerate()
            .filter(|(_, row)| !row.dropped)
            .map(|(at, row)| (row.name.as_str(), at))
            .collect();
        let unread = |row| {
            forms::slot(row, Form::Unread).map(|slot| HeapColumn { slot, place: None, expression: None })
        };
        let mut sources = stored.iter().map(unread).collect::<Result<Vec<_>>>()?;
        let mut columns = Vec::new();
        for row in self.rows(table).iter().filter(|row| !row.dropped && !rules.excludes(name, &row.name)) {
            let at = by_name.get(row.name.as_str()).copied();
            let at = at
                .filter(|&at| stored[at].used.oid == row.used.oid && sources[at].place.is_none())
                .ok_or_else(|| damaged(format!("a partition of {name} lacks its column {}", row.name)))?;
            let (column, source) = self.source(name, self.column(row), &stored[at], rules)?;
            // The default of an input is needed even if that column is not given.
            for input in source.expression.iter().flat_map(|expression| expression.inputs()) {
                let found = sources.get_mut(input).zip(stored.get(input));
                let (input, row) =
                    found.ok_or_else(|| damaged(format!("{name} lacks a generated column's input")))?;
                input.slot.missing.clone_from(&row.missing);
            }
            sources[at] = HeapColumn { place: Some(columns.len()), ..source };
            columns.push(column);
        }
        let place = |number: &i16| sources.get(usize::try_from(*number).ok()?.checked_sub(1)?)?.place;
        let key =
            self.keys.get(&leaf).and_then(|key| key.numbers.iter().map(place).collect::<Option<Vec<_>>>());
        let mut key = key.unwrap_or_default();
        key.sort_unstable();
        key.dedup();
        Ok(RowDecoder::new(name.clone(), columns, sources, key, self.full.contains(&leaf), self.encoding))
    }

    /// The columns of `table` that `rules` keep and that cannot be read in one of its `leaves`, each with why.
    pub fn unreadable_columns(
        &self,
        table: u32,
        leaves: &[u32],
        rules: &ColumnRules,
    ) -> Vec<(String, Error)> {
        let Ok(name) = self.name(table) else { return Vec::new() };
        let refusal = |row: &AttributeRow| {
            let mut stored =
                leaves.iter().flat_map(|&leaf| self.rows(leaf)).filter(|own| own.name == row.name);
            let error = stored.find_map(|stored| self.source(name, self.column(row), stored, rules).err())?;
            (error.kind() == ErrorKind::Refused).then(|| (row.name.clone(), error))
        };
        let kept = self.rows(table).iter().filter(|row| !row.dropped && !rules.excludes(name, &row.name));
        kept.filter_map(refusal).collect()
    }

    /// How a column is read from the heap that has it as `row`, and the type that it then has.
    fn source(
        &self,
        table: &TableName,
        column: Column,
        row: &AttributeRow,
        rules: &ColumnRules,
    ) -> Result<(Column, HeapColumn)> {
        let doing = || format!("cannot read the column {} of {table} from its pages", row.name);
        let argument = |suffix| column_argument(table, &row.name, suffix);
        let expression = row.is_virtual.then(|| {
            let found = self.virtual_columns.get(&(row.relation, row.number)).cloned();
            found.unwrap_or_else(|| Err(damaged("it has no expression")))
        });
        let expression = expression.transpose().map_err(|error| {
            error.context(doing()).hint(format!("Leave it out with --exclude-column {}.", argument("")))
        })?;
        let (column, form) = if rules.wants_bytes(table, &column) && !column.has_text_bytes() {
            (Column { pg_type: PgType::Bytea, ..column }, Form::Base(PgType::Bytea))
        } else {
            let column = rules.cast_for_reading(table, &column)?;
            let encoding =
                if column.pg_type.is_text_as_bytes() { Encoding::SQL_ASCII } else { self.encoding };
            let form =
                FormResolver::of(&self.types, &self.attributes, encoding, row.used).map_err(|error| {
                    error.context(doing()).hint(format!(
                        "Take its bytes with --cast {}, or leave it out with --exclude-column {}.",
                        argument("=bytes"),
                        argument("")
                    ))
                })?;
            (column, form)
        };
        Ok((column, HeapColumn { slot: forms::slot(row, form)?, place: None, expression }))
    }

    fn name(&self, table: u32) -> Result<&TableName> {
        let relation = self
            .relations
            .get(table)
            .ok_or_else(|| Error::refused(format!("there is no table with oid {table}")))?;
        Ok(&relation.name)
    }

    fn rows(&self, relation: u32) -> &[AttributeRow] {
        self.attributes.get(&relation).map_or(&[], Vec::as_slice)
    }

    fn column(&self, row: &AttributeRow) -> Column {
        Column {
            name: row.name.clone(),
            type_name: self.types.name(row.used),
            pg_type: self.types.catalog.pg_type(row.used),
        }
    }
}

impl DiskTable {
    /// The columns that identify one row in the whole table, if any do.
    pub fn key_names(&self) -> Vec<String> {
        let key = self.leaves.first().filter(|_| self.is_unique).map_or(&[][..], |leaf| leaf.decoder.key());
        key.iter().map(|&at| self.attributes[at].column.name.clone()).collect()
    }
}
